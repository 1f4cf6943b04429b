"""The API reference: the OpenAPI document, arranged for reading. It needs no token, and no database."""

import json
import re
from contextlib import suppress
from typing import Any, NamedTuple

from fastapi import Response
from markupsafe import Markup, escape

from app.accounts.sessions import resume
from app.common.errors import UrnwiseError
from app.web.context import SESSION_COOKIE
from app.web.guard import Context, needs, router

routes = router("")
Schema = dict[str, Any]
_LIMITS = {
    "minimum": "at least {}",
    "exclusiveMinimum": "over {}",
    "maximum": "at most {}",
    "exclusiveMaximum": "under {}",
    "maxLength": "up to {} characters",
    "maxItems": "up to {} items",
}


class SchemaField(NamedTuple):
    name: str
    required: bool
    schema: Schema
    description: str
    place: str | None = None


class Route(NamedTuple):
    method: str
    path: str
    operation: Schema
    parameters: list[SchemaField]
    body: list[SchemaField]
    curl: str


def routes_by_tag(document: Schema) -> dict[str, list[Route]]:
    found: dict[str, list[Route]] = {}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = _route(method.upper(), path, operation, document["components"]["schemas"])
            found.setdefault(operation["tags"][0], []).append(route)
    return found


def _route(method: str, path: str, operation: Schema, schemas: Schema) -> Route:
    parameters = [
        SchemaField(
            one["name"], one.get("required", False), one["schema"], one.get("description", ""), one["in"]
        )
        for one in operation.get("parameters", [])
    ]
    content = operation.get("requestBody", {}).get("content", {})
    model = _model_name(_choices(content.get("application/json", {}).get("schema", {}))[0])
    body = fields_of(schemas[model]) if model else []
    lines = [_command(method, path, parameters, operation)]
    if "security" in operation:
        lines.append('-H "Authorization: Bearer $TOKEN"')
    if content:
        lines += [
            f"-H 'Content-Type: {next(iter(content))}'",
            _example(body) if model else "--data-binary @FILE",
        ]
    return Route(method, path, operation, parameters, body, " \\\n  ".join(lines))


def _command(method: str, path: str, parameters: list[SchemaField], operation: Schema) -> str:
    address = re.sub(r"\{(\w+)\}", lambda found: f"${found[1].upper()}", path)
    query = "&".join(
        f"{one.name}={_sample(one)}" for one in parameters if one.required and one.place == "query"
    )
    replies = operation["responses"].get("200", {}).get("content", {})
    saving = " -OJ" if replies and "application/json" not in replies else ""
    verb = "" if method == "GET" else f" -X {method}"
    url = f"{address}?{query}" if query else address
    return f'curl{verb}{saving} "$URL{url}"'


def _example(body: list[SchemaField]) -> str:
    """The required fields if they are all simple, and otherwise a file."""
    sample = {field.name: _sample(field) for field in body if field.required}
    return "--data-binary @body.json" if None in sample.values() else f"-d '{json.dumps(sample)}'"


def _sample(field: SchemaField) -> object:
    schema = _choices(field.schema)[0]
    if "enum" in schema:
        return "|".join(schema["enum"])
    return {"string": field.name.upper(), "integer": 1}.get(schema.get("type", ""))


def fields_of(schema: Schema) -> list[SchemaField]:
    required = schema.get("required", [])
    return [
        SchemaField(name, name in required, field, field.get("description", ""))
        for name, field in schema.get("properties", {}).items()
    ]


def _model_name(schema: Schema) -> str:
    return str(schema.get("$ref", "")).rpartition("/")[2]


def _choices(schema: Schema) -> list[Schema]:
    if isinstance(schema.get("type"), list):
        return [{"type": name} for name in schema["type"]]
    options = schema.get("anyOf") or schema.get("oneOf")
    return [choice for option in options for choice in _choices(option)] if options else [schema]


def title_of(model: str) -> str:
    """`Page_Event_` reads as "Page of Event"."""
    return model.rstrip("_").replace("_", " of ")


def type_of(schema: Schema) -> Markup:
    names = dict.fromkeys(map(_one_type, _choices(schema)))
    return Markup(" or " if len(names) < 4 else ", ").join(names)


def _one_type(schema: Schema) -> Markup:
    if model := _model_name(schema):
        return Markup('<a href="#schema-{}">{}</a>').format(model, title_of(model))
    if "enum" in schema or "const" in schema:
        values = schema.get("enum") or [schema["const"]]
        return Markup(", ").join(Markup("<code>{}</code>").format(value) for value in values)
    if "prefixItems" in schema:
        return Markup("[{}]").format(Markup(", ").join(map(type_of, schema["prefixItems"])))
    if inner := schema.get("items") or schema.get("additionalProperties"):
        shape = "list" if "items" in schema else "object"
        if isinstance(inner, dict):
            return Markup("{} of ({})" if len(_choices(inner)) > 1 else "{} of {}").format(
                shape, type_of(inner)
            )
    return escape(schema.get("format") or schema.get("type", "any"))


def limits_of(schema: Schema) -> str:
    found = [
        wording.format(f"{choice[key]:,.10g}")
        for choice in _choices(schema)
        for key, wording in _LIMITS.items()
        if key in choice
    ]
    if schema.get("default") not in (None, [], {}):
        found.append(f"default {json.dumps(schema['default'])}")
    return "; ".join(dict.fromkeys(found))


def prose(text: str) -> Markup:
    """Descriptions mark code with backticks."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text)))


@routes.get("/docs", **needs(None))
def docs(ctx: Context) -> Response:
    if SESSION_COOKIE in ctx.request.cookies:
        with suppress(UrnwiseError):
            ctx.session = resume(ctx.service, ctx.secret)
    document = ctx.request.app.openapi()
    return ctx.page(
        "reference/page.html",
        document=document,
        tags=routes_by_tag(document),
        fields_of=fields_of,
        title_of=title_of,
        type_of=type_of,
        limits_of=limits_of,
        prose=prose,
    )
