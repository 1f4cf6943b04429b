"""What would break a client written against an earlier OpenAPI document.

A request must still accept all that it did. A reply must keep its fields and their types; it may gain fields,
enum values and kinds of object.
"""

_LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
_UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
_RULES = ("pattern", "format", "multipleOf", "uniqueItems")
_ANY = ["string", "number", "boolean", "null", "array", "object"]


def breaks(old, new):
    for path, operations in old["paths"].items():
        for method, before in operations.items():
            where, after = f"{method.upper()} {path}", new["paths"].get(path, {}).get(method)
            if after is None:
                yield f"{where}: route removed"
                continue
            yield from _requests(_Schemas(old, new, request=True), before, after, where)
            yield from _replies(_Schemas(old, new, request=False), before, after, where)


def _requests(schemas, old, new, where):
    yield from (
        f"{where}: role {role} removed" for role in old.get("x-roles", []) if role not in new["x-roles"]
    )
    before, after = _inputs(old), _inputs(new)
    for name in before | after:
        if name not in after:
            yield f"{where}: {name} removed"
            continue
        if after[name].get("required") and not before.get(name, {}).get("required"):
            yield f"{where}: {name} newly required"
        if name in before:
            yield from schemas.compare(
                before[name].get("schema", {}), after[name].get("schema", {}), f"{where} {name}"
            )
            yield from _contents(schemas, before[name], after[name], f"{where} {name}")


def _inputs(operation):
    found = {f"{each['in']} parameter {each['name']}": each for each in operation.get("parameters", [])}
    return found | ({"body": operation["requestBody"]} if "requestBody" in operation else {})


def _replies(schemas, old, new, where):
    for status, before in old["responses"].items():
        if status in new["responses"]:
            yield from _contents(schemas, before, new["responses"][status], f"{where} {status}")
        else:
            yield f"{where}: status {status} removed"


def _contents(schemas, old, new, where):
    for media, before in old.get("content", {}).items():
        if media in new.get("content", {}):
            yield from schemas.compare(
                before.get("schema", {}), new["content"][media].get("schema", {}), where
            )
        else:
            yield f"{where}: media type {media} removed"


def _forms(document, schema):
    """The alternatives that a schema allows, each with one type."""
    if "$ref" in schema:
        return _forms(document, document["components"]["schemas"][schema["$ref"].rpartition("/")[2]])
    if union := schema.get("anyOf") or schema.get("oneOf"):
        limits = {key: schema[key] for key in (*_LOWER, *_UPPER, *_RULES) if key in schema}
        return [form | limits for each in union for form in _forms(document, each)]
    types = schema.get("type", _ANY)
    return [schema | {"type": each} for each in ([types] if isinstance(types, str) else types)]


def _within(narrow, wide):
    return narrow["type"] == wide["type"] or (narrow["type"], wide["type"]) == ("integer", "number")


def _values(schema):
    return [schema["const"]] if "const" in schema else schema.get("enum")


class _Schemas:
    def __init__(self, old, new, request):
        self.old, self.new, self.request = old, new, request
        self._entered = []

    def compare(self, old, new, where):
        if old == new == {} or (pair := (id(old), id(new))) in self._entered:
            return []
        self._entered.append(pair)
        found = list(self._compare(old, new, where))
        self._entered.pop()
        return found

    def _compare(self, old, new, where):
        before, after = _forms(self.old, old), _forms(self.new, new)
        if self.request and "default" in old and old["default"] != new.get("default"):
            yield f"{where}: default changed"
        if not self.request and any(not any(_within(form, was) for was in before) for form in after):
            yield f"{where}: type changed"
        for was in before:
            alike = [form for form in after if (_within(was, form) if self.request else _within(form, was))]
            if alike:
                yield from self._closest(was, alike, where)
            elif self.request:
                yield f"{where}: type changed"

    def _closest(self, was, alike, where):
        attempts = []
        for form in sorted(alike, key=lambda form: form.get("title") != was.get("title")):
            attempts.append(list(self._form(was, form, where)))
            if not attempts[-1]:
                break
        return min(attempts, key=len)

    def _form(self, old, new, where):
        if self.request:
            yield from _narrowed(old, new, where)
        if old["type"] == "object":
            yield from self._fields(old, new, where)
        for key in ("items", "additionalProperties", "propertyNames"):
            parts = [part if isinstance(part := each.get(key), dict) else {} for each in (old, new)]
            if any(parts) and old.get(key) is not False:
                yield from self.compare(*parts, f"{where}[]")
        for key in old.get("patternProperties", {}):
            changed = new.get("patternProperties", {}).get(key, {})
            yield from self.compare(old["patternProperties"][key], changed, f"{where}[]")
        for pair in zip(old.get("prefixItems", []), new.get("prefixItems", []), strict=False):
            yield from self.compare(*pair, f"{where}[]")

    def _fields(self, old, new, where):
        for name, field in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self.compare(field, new["properties"][name], f"{where}.{name}")
            else:
                yield f"{where}.{name}: field removed"
        before, after = set(old.get("required", [])), set(new.get("required", []))
        if self.request:
            yield from (f"{where}.{name}: newly required" for name in after - before)
        else:
            yield from (f"{where}.{name}: no longer always sent" for name in before - after)


def _narrowed(old, new, where):
    for key in (*_LOWER, *_UPPER):
        if key in new and (key not in old or (new[key] > old[key] if key in _LOWER else new[key] < old[key])):
            yield f"{where}: {key} narrowed"
    yield from (f"{where}: {key} narrowed" for key in _RULES if key in new and new[key] != old.get(key))
    if new.get("additionalProperties") is False and old.get("additionalProperties") is not False:
        yield f"{where}: additionalProperties narrowed"
    if (now := _values(new)) is not None and (
        _values(old) is None or any(each not in now for each in _values(old))
    ):
        yield f"{where}: accepted value removed"
