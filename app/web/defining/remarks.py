"""Puts each of a definition's errors and warnings beside the field that mends it, in the form's words."""

import re

from app.common.errors import FieldError, InvalidInput
from app.web.defining.fields import ROWS, label_of
from app.web.defining.form import DefinitionForm

_NAMED = re.compile(r"\b(?:design|monitoring)\.\w+|\bsample_size\b")
_MEANT = re.compile(rf"{_NAMED.pattern}|(?<=under )(?:strata|arms)\b|(?<=fewer )strata\b")
_PLAINER = {
    "must be a valid number": "must be a number, with a point for decimals",
    "must be a valid integer": "must be a whole number, in digits only",
    "must be an object": "must give each name once, with a colon and a number",
    "string should match pattern '^[a-z0-9][a-z0-9-]*$'": "must be lower-case letters, digits and hyphens",
}


def in_words(warning: str) -> str:
    return _NAMED.sub(lambda found: f"“{label_of(found[0].rpartition('.')[2])}”", warning).replace("`", "")


def _places(form: DefinitionForm) -> set[str]:
    return {*ROWS, *(field.name for field in form.fields())}


def placed_warnings(form: DefinitionForm, warnings: list[str]) -> dict[str, list[str]]:
    places = _places(form)
    placed: dict[str, list[str]] = {}
    for warning in warnings:
        name = next((name for name in _MEANT.findall(warning) if name in places), "design.method")
        placed.setdefault(name, []).append(in_words(warning))
    return placed


def placed_faults(form: DefinitionForm, error: InvalidInput) -> InvalidInput:
    places = _places(form)
    return InvalidInput.of(list(dict.fromkeys(_placed(fault, places) for fault in error.faults)))


def _placed(fault: FieldError, places: set[str]) -> FieldError:
    message, steps = _PLAINER.get(fault.message, fault.message), fault.field.split(".")
    for whole in (f"{fault.field}.{part}" for part in ("name", "method", "type")):
        if whole in places:
            return FieldError(whole, message)
    if fault.field == "monitoring.futility":
        return fault
    for length in range(len(steps), 0, -1):
        if (name := ".".join(steps[:length])) in places:
            within = [
                f"entry {int(step) + 1}" if re.fullmatch("[0-9]+", step) else step for step in steps[length:]
            ]
            return FieldError(name, f"{', '.join(within)} {message}".strip())
    return FieldError(fault.field, message)
