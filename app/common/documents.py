"""Reads users' JSON and YAML, refusing what would have to be guessed at or could not be stored."""

import json
import re
from collections.abc import Iterator
from itertools import count
from math import isfinite
from typing import Any

import yaml

from app.common import yaml_mistakes
from app.common.errors import InvalidInput, quoted

MAX_BYTES = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 120_000  # each can cost a kilobyte as a YAML node or a validation error

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_TOO_DEEP = f"the document is nested more than {MAX_DEPTH} levels deep"
_TOO_MANY = f"the document holds more than {MAX_VALUES:,} keys and values"
# Where a trial definition holds text, so that a level written 010, 1.0 or true stays as written.
_TEXT_PATHS = re.compile(
    r"(trial\.)?(id|id_format|title|sites|strata|(site_settings\..{1,100}\.)?arms(\.name)?|factorial\..{1,100}"
    r"|covariates\.(name|levels|label|unit|help)|eligibility\.(name|question)|design\.(factors|adapts_on)"
    r"|(outcome|secondary_outcomes)\.(success|failure|levels|name|label|unit)"
    r"|(secondary_outcomes\.)?analysis\.(strata|adjust))"
)
_PROSE = ("title", "label", "help", "question", "reason")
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
        cause = (
            _json_mistake(error)
            if isinstance(error, json.JSONDecodeError)
            else "a number has too many digits"
        )
        raise InvalidInput("", f"the document is not valid JSON: {cause}") from None
    _check(document, [], count(1))
    return document


def _json_mistake(error: json.JSONDecodeError) -> str:
    rest = error.doc[error.pos : error.pos + 100]
    if rest.startswith(tuple("'“”„‘’")):
        return f'{error}; use straight double quotes (")'
    if rest.startswith("```"):
        return f"{error}; remove the code fence (```)"
    if rest.startswith(("/", "#")):
        return f"{error}; remove the comment"
    if rest.startswith(("]", "}")) and error.doc[: error.pos].rstrip().endswith(","):
        return f"{error}; remove the comma before the closing bracket"
    if rest and not rest[0].isprintable() and rest[0] not in "\r\n":
        return f"{error}; remove the invisible character U+{ord(rest[0]):04X}"
    return str(error)


def read_yaml(content: bytes) -> Any:
    """Only JSON's types, and no aliases. Keys are always text."""
    text = _decoded(content).lstrip("\ufeff")
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        _check_shape(text, loader)
        document = _from_node(yaml.compose(text, loader), "", text)
    except yaml.YAMLError as error:
        raise InvalidInput(
            "", f"the document is not valid YAML: {yaml_mistakes.syntax_error(error, text)}"
        ) from None
    _check(document, [], count(1))
    return document


def _decoded(content: bytes) -> str:
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InvalidInput(
            "", f"byte {error.start}, in line {line}, is not valid UTF-8; save the document as UTF-8"
        ) from None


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
            raise InvalidInput(
                "",
                "YAML aliases are not supported; write the value out, or put a name that starts with * in quotes",
            )
        values += isinstance(event, yaml.NodeEvent)
        if values > MAX_VALUES:
            raise InvalidInput("", _TOO_MANY)
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise InvalidInput("", _TOO_DEEP)


def _from_node(node: yaml.Node | None, path: str, text: str) -> Any:
    if node is None:
        return None
    if isinstance(node, yaml.SequenceNode):
        if _TEXT_PATHS.fullmatch(path) and yaml_mistakes.splits_number(node.value, text):
            _refuse(
                node,
                path,
                "has a comma that may be a decimal mark; put that item in quotes, or a space after the comma",
            )
        return [_from_node(item, path, text) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        return _from_mapping(node, path, text)
    assert isinstance(node, yaml.ScalarNode)
    _refuse(node, path, yaml_mistakes.misread_scalar(node, text, prose=path.endswith(_PROSE)))
    if _TEXT_PATHS.fullmatch(path):
        _refuse(node, path, yaml_mistakes.cut_short(node, text))
    return node.value if node.style else _plain_scalar(node.value, path)


def _from_mapping(node: yaml.MappingNode, path: str, text: str) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, item in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise InvalidInput(path, "keys must be plain text")
        _refuse(key, path, yaml_mistakes.misread_key(key, text))
        if key.value in mapping:
            raise InvalidInput(
                "", f"the key {quoted(key.value)} is given twice; see line {key.start_mark.line + 1}"
            )
        if node.flow_style and item.value == "" and not item.style:
            _refuse(key, path, yaml_mistakes.lone_key(key, text))
        mapping[key.value] = _from_node(item, f"{path}.{key.value}" if path else key.value, text)
    return mapping


def _refuse(node: yaml.Node, path: str, cause: str | None) -> None:
    if cause:
        raise InvalidInput(
            path[:200] if path.isprintable() else "", f"line {node.start_mark.line + 1} {cause}"
        )


def _plain_scalar(text: str, path: str) -> object:
    if _TEXT_PATHS.fullmatch(path) and text not in ("", "~", "null"):
        return text
    text = (
        text.strip() if _YAML_NUMBER.fullmatch(text.strip()[:101]) else text
    )  # a no-break space may surround it
    if len(text) <= 100 and _YAML_NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return _YAML_WORDS.get(text.lower(), text)
