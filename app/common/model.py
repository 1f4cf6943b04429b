"""The base of every input model, and how its errors are put into words."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo

from app.common.errors import FieldError, InvalidInput, join_fields, listed, quoted

# Squares and sums of a million such numbers stay finite, and whole ones are exact in JSON.
LARGEST_NUMBER = 1e15
Number = Annotated[float, Field(ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]

# For lists that can be long: only the first bad item is reported, since each error takes a kilobyte.
NumberList = Annotated[list[Number], Field(fail_fast=True)]


_STORED = "stored"

_PATTERNS = {"^[a-z0-9][a-z0-9-]*$": "must be lower-case letters, digits and hyphens, with no hyphen first"}
_NUMERAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_COMMA_IN_NUMBER = re.compile(r"\s*[-+]?[\d.]+,[\d,.]+\s*", re.ASCII)


class Model(BaseModel):
    """Strict input: no unknown key, no NaN, and no value read as another type."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, document: object) -> Self:
        """From what a user gives now."""
        return cls._read(document, None)

    @classmethod
    def load(cls, document: object) -> Self:
        """From what the service stored. It gains no default that came after it was written."""
        return cls._read(document, _STORED)

    @classmethod
    def _read(cls, document: object, context: str | None) -> Self:
        try:
            return cls.model_validate(document, context=context)
        except ValidationError as error:
            raise invalid_input(error.errors(), document) from None


def is_stored(info: ValidationInfo) -> bool:
    """In a validator: whether the document is being read by `Model.load`."""
    return bool(info.context == _STORED)


def invalid_input(errors: Iterable[Mapping[str, Any]], document: object) -> InvalidInput:
    """Pydantic's errors as faults whose fields are paths in the user's own document."""
    faults: dict[FieldError, None] = {}
    for error in errors:
        field = _path(error["loc"], document, keep_last=error["type"] == "missing")
        cause = error.get("ctx", {}).get("error")
        found = cause.under(field).faults if isinstance(cause, InvalidInput) else [_fault(field, error)]
        faults.update(dict.fromkeys(found))
    return InvalidInput.of(list(faults))


def _path(location: tuple[int | str, ...], document: object, keep_last: bool) -> str:
    """Drops the steps that name a union's branch and not a place in the document."""
    steps: list[object] = []
    for position, step in enumerate(location, 1):
        if (isinstance(document, Mapping) and step in document) or (
            isinstance(document, list) and isinstance(step, int) and step < len(document)
        ):
            document = document[step]  # type: ignore[index]
        elif not (keep_last and position == len(location)):
            continue
        steps.append(step if str(step).isprintable() and len(str(step)) <= 100 else quoted(step))
    return join_fields(*steps)


def _fault(field: str, error: Mapping[str, Any]) -> FieldError:
    context = error.get("ctx", {})
    match error["type"]:
        case "missing":
            message = "is required"
        case "extra_forbidden":
            message = "is not a known field here; remove it or check its spelling"
        case "value_error":
            message = str(context["error"])
        case "model_type" | "model_attributes_type" | "dict_type":
            message = "must be an object"
        case "string_type":
            message = "must be text; put it in quotes"
        case "string_pattern_mismatch" if context["pattern"] in _PATTERNS:
            message = _PATTERNS[context["pattern"]]
        case "union_tag_not_found":
            return FieldError(join_fields(field, context["discriminator"].strip("'")), "is required")
        case "union_tag_invalid":
            return FieldError(
                join_fields(field, context["discriminator"].strip("'")),
                f"{listed([context['tag']])} is not allowed; use one of {context['expected_tags']}",
            )
        case _:
            message = error["msg"].replace("Input should", "must").replace(" after validation", "")
            if cause := _wrong_type(error["type"], error.get("input")):
                message += f"; {cause}"
    return FieldError(field, message[0].lower() + message[1:])


def _wrong_type(kind: str, given: object) -> str | None:
    """Why a value that looks right to its writer is not."""
    if kind in ("int_type", "float_type") and isinstance(given, str):
        return _not_a_number(given)
    if kind == "int_type" and isinstance(given, float):
        return "write it in digits only, with no decimal point or exponent"
    if kind == "bool_type":
        return "write true or false, with no quotes"
    if kind == "list_type" and isinstance(given, str):
        return "put its items in square brackets, as in [a, b]"
    if kind in ("int_type", "float_type", "list_type") and given is None:
        return "it has no value, so give one or leave the field out"
    return None


def _not_a_number(text: str) -> str:
    if len(text) <= 100 and _NUMERAL.fullmatch(text):
        return f"{quoted(text)} is text, so send the number without quotes"
    if len(text) <= 100 and _COMMA_IN_NUMBER.fullmatch(text):
        return f"{quoted(text)} has a comma, so write decimals with a point, and thousands with no mark"
    return f"{quoted(text)} is not a number, so write digits only, with a point for decimals and no unit"


def number_in(field: str, value: object, low: float | None, high: float | None) -> float:
    """A JSON number inside a declared range."""
    lowest = -LARGEST_NUMBER if low is None else low
    highest = LARGEST_NUMBER if high is None else high
    if isinstance(value, bool) or not isinstance(value, int | float) or not lowest <= value <= highest:
        wanted = f"a number from {plain(lowest)} to {plain(highest)}"
        if isinstance(value, str):
            limits = "" if low is None and high is None else f"; it must be {wanted}"
            raise InvalidInput(field, _not_a_number(value) + limits)
        raise InvalidInput(field, f"{quoted(value)} is not allowed; use {wanted}")
    return float(value) + 0.0  # JSON's canonical form has no negative zero


def plain(number: float) -> str:
    """A number as people write it: 65, not 65.0."""
    return repr(float(number)).removesuffix(".0")


def shown(value: object) -> object:
    """A covariate's or an outcome's value, as it was typed."""
    if isinstance(value, dict) and "time" in value:
        return f"{'event at' if value.get('event') else 'no event by'} {shown(value['time'])}"
    return "–" if value is None else plain(value) if isinstance(value, float) else value
