"""Reads users' JSON and YAML, refusing what would have to be guessed at or could not be stored."""

import json
import re
from collections.abc import Iterator
from itertools import count
from math import isfinite
from typing import Any

import yaml

from app.common.errors import InvalidInput, quoted

MAX_BYTES = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 120_000  # each can cost a kilobyte as a YAML node or a validation error

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_TOO_DEEP = f"the document is nested more than {MAX_DEPTH} levels deep"
_TOO_MANY = f"the document holds more than {MAX_VALUES:,} keys and values"
# Where a trial definition holds text, so that a level written 010, 1.0 or true stays as written.
_TEXT_PATHS = re.compile(
    r"(trial\.)?(id|title|sites|strata|arms(\.name)?|covariates\.(name|levels)|outcome\.(success|failure)"
    r"|design\.factors)"
)
_YAML_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_YAML_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}


def read_json(content: bytes) -> Any:
    try:
        document = json.loads(_decoded(content), object_pairs_hook=without_repeats)
    except InvalidInput:
        raise
    except RecursionError:
        raise InvalidInput("", _TOO_DEEP) from None
    except ValueError as error:
        cause = error if isinstance(error, json.JSONDecodeError) else "a number has too many digits"
        raise InvalidInput("", f"the document is not valid JSON: {cause}") from None
    _check(document, [], count(1))
    return document


def read_yaml(content: bytes) -> Any:
    """Only JSON's types, and no aliases. Keys are always text."""
    text = _decoded(content)
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        _check_shape(text, loader)
        document = _from_node(yaml.compose(text, loader), "")
    except yaml.YAMLError as error:
        raise InvalidInput("", f"the document is not valid YAML: {' '.join(str(error).split())}") from None
    _check(document, [], count(1))
    return document


def _decoded(content: bytes) -> str:
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        raise InvalidInput("", f"byte {error.start} is not valid UTF-8; save the document as UTF-8") from None


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise InvalidInput("", f"the key {quoted(key)} is given twice")
        mapping[key] = value
    return mapping


def _check(value: object, path: list[object], counter: Iterator[int]) -> None:
    if next(counter) > MAX_VALUES:
        raise InvalidInput("", _TOO_MANY)
    if len(path) > MAX_DEPTH:
        raise InvalidInput("", _TOO_DEEP)
    if isinstance(value, str) and _UNSTORABLE.search(value):
        raise InvalidInput(_field(path), f"{quoted(value)} holds a NUL or half of a surrogate pair")
    if isinstance(value, float) and not isfinite(value):
        raise InvalidInput(_field(path), "must be a finite number, not NaN or infinity")
    if isinstance(value, dict):
        for key, item in value.items():
            _check(key, path, counter)
            _check(item, [*path, key], counter)
    elif isinstance(value, list):
        for position, item in enumerate(value):
            _check(item, [*path, position], counter)


def _field(path: list[object]) -> str:
    return ".".join(str(step)[:100] for step in path)


def _check_shape(text: str, loader: Any) -> None:
    depth = values = 0
    for event in yaml.parse(text, loader):
        if isinstance(event, yaml.AliasEvent):
            raise InvalidInput("", "YAML aliases are not supported; write the value out")
        values += isinstance(event, yaml.NodeEvent)
        if values > MAX_VALUES:
            raise InvalidInput("", _TOO_MANY)
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise InvalidInput("", _TOO_DEEP)


def _from_node(node: yaml.Node | None, path: str) -> Any:
    if node is None:
        return None
    if isinstance(node, yaml.SequenceNode):
        return [_from_node(item, path) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        if not all(isinstance(key, yaml.ScalarNode) for key, _ in node.value):
            raise InvalidInput(path, "keys must be plain text")
        prefix = f"{path}." if path else ""
        return without_repeats(
            [(key.value, _from_node(item, prefix + key.value)) for key, item in node.value]
        )
    assert isinstance(node, yaml.ScalarNode)
    return node.value if node.style else _plain_scalar(node.value, path)


def _plain_scalar(text: str, path: str) -> object:
    if _TEXT_PATHS.fullmatch(path) and text not in ("", "~", "null"):
        return text
    if len(text) <= 100 and _YAML_NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return _YAML_WORDS.get(text.lower(), text)
