"""The form's fields. Each is named by its path in the definition; a method's come from its schema.

A value is the text of one field. What cannot be read stays text, for the definition to refuse.
"""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Literal

from app.common.documents import read_json, read_yaml
from app.common.errors import InvalidInput
from app.common.model import shown
from app.common.text import looks_like_list
from app.methods.registry import MethodDescription, catalogue
from app.outcomes.analysis_plan import AnalysisPlan
from app.outcomes.base import PRIMARY, OutcomeType
from app.outcomes.registry import OUTCOME_TYPES
from app.reports.board.words import written_out
from app.spec.monitoring import Futility, Harm, Monitoring

Kind = Literal["text", "flag", "number", "lines", "numbers", "integers", "table", "named", "mixed", "zones"]
_NUMERAL = re.compile(r"[-+.\deE]{1,40}")
_QUOTED = re.compile('["“„]([^"“”]+)["”“]')
_HOW: dict[Kind, str] = {
    "lines": "One on each line.",
    "numbers": "Separate the numbers with a comma and a space.",
    "integers": "Separate the numbers with commas.",
    "table": "One row on each line, such as 0.8, 0.2.",
    "named": "One on each line, such as age: 2.",
    "mixed": "Write several in order, such as 0.4, 0.6.",
}
_LABELS = {
    "burn_in": "Burn-in",
    "min_probability": "Lowest probability",
    "min_outcomes": "Fewest outcomes",
    "strata": "Compare within",
    "adjust": "Adjust for",
    "event": "Counted result",
    "due_after_days": "Due after (days)",
    "safety": "Safety outcome",
    "site": "site",  # as it must be typed
    "sided": "Sides of the test",
    "parameter": "Spending parameter",
    "obrien_fleming": "O’Brien–Fleming",
    "hwang_shih_decani": "Hwang–Shih–DeCani",
    "haybittle_peto": "Haybittle–Peto",
}


def _number(text: str) -> object:
    with suppress(InvalidInput):
        if _NUMERAL.fullmatch(text) and isinstance(number := read_yaml(text.encode()), int | float):
            return number
    return text


def _lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def _names(text: str) -> object:
    """A single line with commas may be one name or several, so the person is asked. Quotes say that it is one."""
    lines = [line.rstrip(",;").rstrip() for line in _lines(text)]
    quoted = [_QUOTED.fullmatch(line) for line in lines]
    if len(lines) == 1 and not quoted[0] and looks_like_list(lines[0]):
        return text
    return [found[1] if found else line for line, found in zip(lines, quoted, strict=True)]


def _numbers(text: str) -> list[object]:
    # A comma alone does not separate: 2,5 may mean two and a half.
    return [_number(part.removesuffix(",")) for part in text.split()]


def _named(text: str) -> object:
    pairs = [line.rpartition(":") for line in _lines(text)]
    named = {name.strip(): _number(value.strip()) for name, _, value in pairs}
    return named if len(named) == len(pairs) and "" not in named else text


def _mixed(text: str) -> object:
    if ":" in text:
        return _named(text)
    return numbers[0] if len(numbers := _numbers(text)) == 1 else numbers


def _zones(text: str) -> object:
    named = _named(text)
    return {site: {"timezone": zone} for site, zone in named.items()} if isinstance(named, dict) else text


_READERS: dict[Kind, Callable[[str], object]] = {
    "text": str,
    "flag": lambda text: {"true": True, "false": False}.get(text, text),
    "number": _number,
    "lines": _names,
    "numbers": _numbers,
    "integers": lambda text: _numbers(text.replace(",", " ")),
    "table": lambda text: [_numbers(line) for line in _lines(text)],
    "named": _named,
    "mixed": _mixed,
    "zones": _zones,
}


def read(kind: Kind, text: str) -> object:
    """Lists and objects may be JSON too, which covers whatever has no plainer spelling."""
    if kind != "text" and text.startswith(("[", "{")):
        with suppress(InvalidInput):
            return read_json(text.encode())
    return _READERS[kind](text)


def write(kind: Kind, value: Any) -> str:
    if value is None:
        return ""
    text = _plain({site: own.get("timezone") for site, own in value.items()} if kind == "zones" else value)
    return text if text and read(kind, text) == value else json.dumps(value, ensure_ascii=False)


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return "\n".join(f"{name}: {_plain(item)}" for name, item in value.items())
    if isinstance(value, list):
        return ("\n" if value and isinstance(value[0], str | list) else ", ").join(map(_plain, value))
    return json.dumps(value) if isinstance(value, bool) else str(shown(value))


Schema = dict[str, Any]


@dataclass(frozen=True)
class FormField:
    name: str
    label: str
    kind: Kind = "text"
    hint: str = ""
    options: list[tuple[str, str]] = field(default_factory=list)
    default: str = ""  # what a blank stands for
    blank: str = "Not chosen"  # the name of no choice, among options without a default
    types: tuple[str, ...] = ()  # the types of outcome that have this field, if only some do

    @property
    def path(self) -> str:
        """Two types of outcome can give one key different choices. The second field's name then has a suffix."""
        return self.name.partition("-")[0]


def label_of(name: str) -> str:
    return _LABELS.get(name, written_out(name))


def _kind(schema: Schema) -> Kind:
    shapes = [shape for shape in schema.get("anyOf", [schema]) if shape.get("type") != "null"]
    kinds: dict[tuple[str | None, str | None], Kind] = {
        ("string", None): "text",
        ("boolean", None): "flag",
        ("number", None): "number",
        ("integer", None): "number",
        ("object", None): "named",
        ("array", "string"): "lines",
        ("array", "number"): "numbers",
        ("array", "integer"): "integers",
        ("array", "array"): "table",
    }
    shape = (shapes[0].get("type"), shapes[0].get("items", {}).get("type"))
    return kinds.get(shape, "mixed") if len(shapes) == 1 else "mixed"


def _field(parent: str, name: str, schema: Schema) -> FormField:
    kind, title = _kind(schema), schema.get("title", name.replace("_", " "))
    described = re.sub(r"`([^`]+)`", lambda found: f"“{label_of(found[1])}”", schema.get("description", ""))
    choices = [str(one) for shape in schema.get("anyOf", [schema]) for one in shape.get("enum", [])]
    options = [(choice, label_of(choice)) for choice in choices]
    return FormField(
        f"{parent}.{name}",
        label_of(name) if title.lower() == name.replace("_", " ") else title,
        kind,
        f"{described}{'.' if described else ''} {_HOW.get(kind, '')}".strip(),
        [("true", "Yes"), ("false", "No")] if kind == "flag" else options,
        write(kind, schema.get("default")),
    )


def _fields(parent: str, schema: Schema, *but: str) -> list[FormField]:
    """Those that must be given come first, and the guards that many methods share last."""
    names = sorted(
        (name for name in schema["properties"] if name not in but),
        key=lambda name: (name not in schema.get("required", []), name in ("burn_in", "min_probability")),
    )
    return [_field(parent, name, schema["properties"][name]) for name in names]


@cache
def methods() -> dict[str, MethodDescription]:
    return {method.name: method for method in catalogue()}


def parameters_of(method: str) -> list[FormField]:
    return _fields("design", methods()[method].parameters, "method") if method in methods() else []


def arm(row: int) -> list[FormField]:
    return [
        FormField(f"arms.{row}.name", "Arm 1 (control)" if row == 0 else f"Arm {row + 1}"),
        FormField(f"arms.{row}.ratio", f"Ratio of arm {row + 1}", "number", default="1"),
    ]


def covariate(row: int) -> list[FormField]:
    return [
        FormField(f"covariates.{row}.name", f"Covariate {row + 1}"),
        FormField(f"covariates.{row}.levels", "Levels", "lines", "One on each line. Blank for a number."),
        FormField(f"covariates.{row}.min", "Lowest", "number"),
        FormField(f"covariates.{row}.max", "Highest", "number"),
        FormField(f"covariates.{row}.cuts", "Cuts", "numbers", "Like 60, 75"),
        FormField(f"covariates.{row}.label", "Label", hint="Sites read it in place of the name."),
        FormField(f"covariates.{row}.unit", "Unit", hint="Like years."),
        FormField(f"covariates.{row}.help", "Help", hint="Shown under the field."),
    ]


def question(row: int) -> list[FormField]:
    answers = [("true", "Yes"), ("false", "No")]
    return [
        FormField(f"eligibility.{row}.name", f"Name {row + 1}", hint="Like consent."),
        FormField(f"eligibility.{row}.question", "Question", hint="To be answered with yes or no."),
        FormField(f"eligibility.{row}.must_be", "Must be", "flag", options=answers, blank="Yes, the default"),
    ]


def _outcome(parent: str) -> dict[str, FormField]:
    """By the last part of their names: the fields of every type, with those that several types share once."""
    kinds = [(name, kind.title) for name, kind in OUTCOME_TYPES.items()]
    found = {"type": FormField(f"{parent}.type", "Kind of outcome", options=kinds)}
    for name, kind in OUTCOME_TYPES.items():
        for one in _fields(parent, kind.model_json_schema(), "type", "analysis"):
            key = one.name.rpartition(".")[2]
            if key in found and found[key].options != one.options:
                key = f"{key}-{name}"
            types = () if key in OutcomeType.model_fields else (*found.get(key, one).types, name)
            found[key] = replace(found.get(key, one), name=f"{parent}.{key}", types=types)
    return found


def _analysis(parent: str) -> list[FormField]:
    return [
        replace(one, blank="The default", hint=one.hint + " Write [] for none." * (one.kind == "lines"))
        for one in _fields(parent, AnalysisPlan.model_json_schema())
    ]


@cache
def secondary_outcome(row: int) -> list[FormField]:
    own = _outcome(f"secondary_outcomes.{row}")
    name = replace(own.pop("name"), label=f"Name of outcome {row + 1}", hint="For programs and files.")
    safety = replace(own.pop("safety"), blank="The default: no")
    first = [name, own.pop("label"), own.pop("type"), own.pop("due_after_days")]
    return [*first, *own.values(), safety, *_analysis(f"secondary_outcomes.{row}.analysis")]


ROWS: dict[str, Callable[[int], list[FormField]]] = {
    "arms": arm,
    "covariates": covariate,
    "secondary_outcomes": secondary_outcome,
    "eligibility": question,
}
BASICS = [
    FormField("title", "Title"),
    FormField("id", "Short id", hint="Lower-case letters, digits and hyphens. It cannot change once saved."),
    FormField("sample_size", "Sample size", "number", "Enrollment stops here."),
    FormField(
        "enrollment_months", "Months of enrollment", "number", "Optional. Reports hold accrual against it."
    ),
    FormField(
        "blinding",
        "Blinding",
        options=[("open", "Open-label: sites see the arm"), ("double", "Double-blind: sites see a code")],
        default="open",
    ),
    FormField(
        "rehearsal",
        "Purpose",
        "flag",
        options=[("false", "A real trial"), ("true", "A rehearsal, not for real patients")],
        default="false",
    ),
]
SITES = FormField(
    "sites", "Sites", "lines", "One on each line. Leave blank if the trial does not record sites."
)
STRATA = FormField(
    "strata",
    "Stratify by",
    "lines",
    "One on each line: a covariate with levels or cuts, or the word site. Leave blank for one stratum.",
)
SITE_ZONES = FormField(
    "site_settings",
    "Time zones of sites",
    "zones",
    "For sites in another zone. One on each line, such as porto: Europe/Lisbon.",
)
CONDUCT = [
    FormField(
        "id_format", "Form of an id", hint="A is a letter and 9 a digit, as in AAA-999. Blank allows any."
    ),
    FormField(
        "timezone", "Time zone", hint="For the times that people read, such as Europe/London.", default="UTC"
    ),
    FormField(
        "screening_reasons",
        "Reasons for not randomizing",
        "lines",
        "One on each line. Blank gives ineligible and declined. Each question, and other, is offered too.",
    ),
    SITE_ZONES,
]
_PRIMARY = _outcome("outcome")
OUTCOME_TYPE = replace(_PRIMARY["type"], default=next(iter(OUTCOME_TYPES)))
OUTCOME = [
    OUTCOME_TYPE,
    _PRIMARY["label"],
    *(one for one in _PRIMARY.values() if one.types),
    _PRIMARY["due_after_days"],
    replace(_PRIMARY["name"], hint="For programs and files.", default=PRIMARY),
]
# The form of a trial with one outcome shows these only if they hold something.
FOR_SEVERAL_OUTCOMES = ("outcome.name", "design.adapts_on")
METHOD = FormField("design.method", "Method")
ANALYSIS = _analysis("analysis")
# The default statistic depends on the rest of the definition, so the form must be able to send none.
MONITORING = [
    replace(one, default="", blank="The default") if one.name == "monitoring.statistic" else one
    for one in _fields("monitoring", Monitoring.model_json_schema(), "futility", "harm")
]
HARM_SWITCH = FormField(
    "monitoring.harm",
    "Boundary for harm",
    "flag",
    "For a one-sided plan only: a two-sided plan already tests for harm.",
    [("true", "Yes"), ("false", "No")],
    default="true",
)
HARM_ALPHA = replace(_fields("monitoring.harm", Harm.model_json_schema())[0], label="Alpha for harm")
FUTILITY = _fields("monitoring.futility", Futility.model_json_schema())
