"""A definition as the texts of a form's fields, and back, with each error and warning beside its field."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any

from app.common.documents import read_json
from app.common.errors import FieldError, InvalidInput
from app.protocol.conduct import MAX_QUESTIONS
from app.protocol.trial import MAX_SECONDARY_OUTCOMES, Trial
from app.spec.trial import MAX_ARMS, MAX_COVARIATES
from app.trials.lifecycle import DESIGN_KEYS
from app.web.defining import fields
from app.web.defining.fields import ROWS, FormField, label_of, parameters_of, read, write

MAX_ROWS = {
    "arms": MAX_ARMS,
    "covariates": MAX_COVARIATES,
    "secondary_outcomes": MAX_SECONDARY_OUTCOMES,
    "eligibility": MAX_QUESTIONS,
}
_SWITCHES = {"monitoring": fields.MONITORING, "monitoring.futility": fields.FUTILITY}
_KEPT = "kept."
_OTHER_KEYS = f"{_KEPT}keys"  # those of a definition that the form has no fields for, as JSON
_NAMED = re.compile(r"\b(?:analysis|design|monitoring|outcome)\.\w+|\bsample_size\b")
_MEANT = re.compile(rf"{_NAMED.pattern}|(?<=under )(?:strata|arms)\b|(?<=fewer )strata\b")
_ONE_LINE = (
    "has one line that looks like a list. If these are several names, put each on a line of its own. "
    "If it is one name, put it in double quotes"
)
_PLAINER = {
    "must be a valid number": "must be a number, with a point for decimals",
    "must be a valid integer": "must be a whole number, in digits only",
    "must be an object": "must give each name once, with a colon and a number",
}


def value_at(document: Any, path: str) -> Any:
    for step in path.split("."):
        document = document[int(step)] if isinstance(document, list) else (document or {}).get(step)
    return document


def _put(document: Any, path: str, value: object) -> None:
    *parents, last = path.split(".")
    for step in parents:
        document = document[int(step)] if isinstance(document, list) else document.setdefault(step, {})
    document[last] = value


@dataclass
class DefinitionForm:
    typed: dict[str, str]

    @classmethod
    def blank(cls) -> "DefinitionForm":
        return cls({"arms.0.name": "", "arms.1.name": "", "outcome.type": fields.OUTCOME_TYPE.default})

    @classmethod
    def of(cls, trial: Trial) -> "DefinitionForm":
        document, method = trial.document(), trial.design.method
        form = cls({"shown_method": method, "outcome.type": trial.outcome.type})
        form.typed |= {
            f"{group}.{row}.name": "" for group in ROWS for row in range(len(document.get(group, [])))
        }
        for row, outcome in enumerate(trial.outcomes[1:]):
            form.typed[f"secondary_outcomes.{row}.type"] = outcome.type
        form.typed |= {switch: "true" for switch in _SWITCHES if value_at(document, switch)}
        if trial.monitoring and trial.monitoring.sided == 1:
            harm = trial.monitoring.harm
            form.typed[fields.HARM_SWITCH.name] = write("flag", harm is not None)
            form.typed[fields.HARM_ALPHA.name] = write("number", harm and harm.alpha)
        for field in form.fields():
            value = value_at(document, field.path)
            empty = value in ([], {}) and (
                field in (fields.SITES, fields.STRATA) or field.default in ("[]", "{}")
            )
            form.typed[field.name] = "" if empty else write(field.kind, value)
        shown = {*ROWS, *_SWITCHES, *(field.path.partition(".")[0] for field in form.fields())}
        if others := {key: value for key, value in document.items() if key not in shown}:
            form.typed[_OTHER_KEYS] = json.dumps(others)
        return form

    def text(self, name: str) -> str:
        return self.typed.get(name, "").strip()

    @property
    def method(self) -> str:
        """The one whose parameters the form shows."""
        return self.text("shown_method")

    @property
    def _has_harm(self) -> bool | None:
        """None unless the plan is one-sided."""
        if not self.text("monitoring") or read("number", self.text("monitoring.sided")) != 1:
            return None
        return self.text(fields.HARM_SWITCH.name) != "false"

    def rows(self, group: str) -> list[list[FormField]]:
        present = takewhile(
            lambda row: row < MAX_ROWS[group] and f"{group}.{row}.name" in self.typed, count()
        )
        return [ROWS[group](row) for row in present]

    def fields(self) -> list[FormField]:
        """Those that count, given the kind of outcome, the method and what is switched on."""
        switched = takewhile(self.text, _SWITCHES)
        every = [
            *fields.BASICS,
            *(field for group in ROWS for row in self.rows(group) for field in row),
            fields.SITES,
            fields.STRATA,
            *fields.CONDUCT,
            *fields.OUTCOME,
            fields.METHOD,
            *parameters_of(self.method),
            *fields.ANALYSIS,
            *(field for switch in switched for field in _SWITCHES[switch]),
            *([fields.HARM_ALPHA] if self._has_harm else []),
        ]
        return [
            one
            for one in every
            if not one.types or self.text(f"{one.name.rpartition('.')[0]}.type") in one.types
        ]

    def has_any(self, listed: Iterable[FormField]) -> bool:
        return any(self.text(field.name) for field in listed)

    def hides(self, field: FormField) -> bool:
        needless = field.name in fields.FOR_SEVERAL_OUTCOMES and not self.rows("secondary_outcomes")
        return needless and not self.text(field.name)

    def document(self) -> dict[str, Any]:
        document: dict[str, Any] = {group: [{} for _ in self.rows(group)] for group in ROWS}
        document = {
            group: rows for group, rows in document.items() if rows or group in ("arms", "covariates")
        }
        others = read_json((self.text(_OTHER_KEYS) or "{}").encode())
        document = (others if isinstance(others, dict) else {}) | document | {"outcome": {}, "design": {}}
        for switch in takewhile(self.text, _SWITCHES):
            _put(document, switch, {})
        if self._has_harm is False:
            _put(document, fields.HARM_SWITCH.name, None)
        for field in self.fields():
            if text := self.text(field.name):
                _put(document, field.path, read(field.kind, text))
        return document

    def design_on(self, draft: Trial) -> dict[str, Any]:
        """The draft with this form's design, analyses and plan. Its other fields are not read."""
        typed, document = self.document(), draft.document()
        for outcome, own in zip(
            document.get("secondary_outcomes", []), typed.get("secondary_outcomes", []), strict=False
        ):
            outcome["analysis"] = own.get("analysis")
        return document | {key: typed.get(key) for key in DESIGN_KEYS}

    def add_row(self, group: str) -> str:
        """The name of its first field."""
        name = f"{group}.{min(len(self.rows(group)), MAX_ROWS[group] - 1)}.name"
        self.typed.setdefault(name, "")
        return name

    def remove_row(self, name: str) -> None:
        for group in ROWS:
            self._keep(group, [row for row in self.rows(group) if row[0].name != name])

    def drop_blank_rows(self) -> None:
        for group in ROWS:
            self._keep(group, [row for row in self.rows(group) if self.has_any(row)])

    def _keep(self, group: str, rows: list[list[FormField]]) -> None:
        moved = {
            new.name: self.text(old.name)
            for position, row in enumerate(rows)
            for old, new in zip(row, ROWS[group](position), strict=True)
        }
        self.typed = {
            name: text for name, text in self.typed.items() if not name.startswith(f"{group}.")
        } | moved
        while group == "arms" and len(self.rows(group)) < 2:
            self.add_row(group)

    def follow_method(self) -> bool:
        """Shows the chosen method's parameters, and says whether they are others than before.

        A value carries over only where it means the same: one method's `alpha` is not another's.
        The rest is kept for a change back.
        """
        before, chosen = self.method, self.text("design.method")
        if before == chosen:
            return False
        earlier = {(one.name, one.hint): self.typed.pop(one.name, "") for one in parameters_of(before)}
        self.typed |= {f"{_KEPT}{before}.{name}": text for (name, _), text in earlier.items() if text}
        for field in parameters_of(chosen):
            kept = self.typed.pop(f"{_KEPT}{chosen}.{field.name}", "")
            self.typed[field.name] = earlier.get((field.name, field.hint), kept)
        self.typed["shown_method"] = chosen
        return bool(parameters_of(chosen))

    @property
    def kept(self) -> dict[str, str]:
        return {name: text for name, text in self.typed.items() if name.startswith(_KEPT)}


def in_words(warning: str) -> str:
    return _NAMED.sub(lambda found: f"“{label_of(found[0].rpartition('.')[2])}”", warning).replace("`", "")


def _places(form: DefinitionForm) -> dict[str, str]:
    """Where a message can stand, and the kind of field that is there."""
    return dict.fromkeys(ROWS, "rows") | {field.name: field.kind for field in form.fields()}


def placed_warnings(form: DefinitionForm, warnings: list[str]) -> dict[str, list[str]]:
    places = _places(form)
    placed: dict[str, list[str]] = {}
    for warning in warnings:
        name = next((name for name in _MEANT.findall(warning) if name in places), "design.method")
        if " counts as one value of " in warning:
            name = "sites" if " value of 'site'." in warning else "covariates"
        placed.setdefault(name, []).append(in_words(warning))
    return placed


def placed_faults(form: DefinitionForm, error: InvalidInput) -> InvalidInput:
    places, names = _places(form), {field.path: field.name for field in form.fields()}
    faults = (FieldError(names.get(fault.field, fault.field), fault.message) for fault in error.faults)
    return InvalidInput.of(list(dict.fromkeys(_placed(fault, places) for fault in faults)))


def _placed(fault: FieldError, places: dict[str, str]) -> FieldError:
    message, steps = _PLAINER.get(fault.message.partition(";")[0], fault.message), fault.field.split(".")
    for whole in (f"{fault.field}.{part}" for part in ("method", "type", "name")):
        if whole in places:
            return FieldError(whole, message)
    if fault.field == "monitoring.futility":
        return fault
    for length in range(len(steps), 0, -1):
        if (name := ".".join(steps[:length])) in places:
            within = [
                f"entry {int(step) + 1}" if re.fullmatch("[0-9]+", step) else step for step in steps[length:]
            ]
            if places[name] == "lines" and message.startswith("must be a valid list"):
                return FieldError(name, _ONE_LINE)
            return FieldError(name, f"{', '.join(within)} {message}".strip())
    return FieldError(fault.field, message)
