"""The form's fields. Each is named by its path in the definition; a method's come from its schema."""

import re
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from app.methods.registry import MethodDescription, catalogue
from app.reports.board.words import written_out
from app.spec.monitoring import Futility, Monitoring
from app.web.defining.values import Kind, write

Schema = dict[str, Any]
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
    "sided": "Sides of the test",
    "parameter": "Spending parameter",
    "obrien_fleming": "O’Brien–Fleming",
    "hwang_shih_decani": "Hwang–Shih–DeCani",
}


@dataclass(frozen=True)
class Field:
    name: str
    label: str
    kind: Kind = "text"
    hint: str = ""
    options: list[tuple[str, str]] = field(default_factory=list)
    default: str = ""  # what a blank stands for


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


def _field(parent: str, name: str, schema: Schema) -> Field:
    kind = _kind(schema)
    described = re.sub(r"`([^`]+)`", lambda found: f"“{label_of(found[1])}”", schema.get("description", ""))
    choices = [str(one) for shape in schema.get("anyOf", [schema]) for one in shape.get("enum", [])]
    options = [(choice, label_of(choice)) for choice in choices]
    return Field(
        f"{parent}.{name}",
        label_of(name),
        kind,
        f"{described}{'.' * bool(described)} {_HOW.get(kind, '')}".strip(),
        [("true", "Yes"), ("false", "No")] if kind == "flag" else options,
        write(kind, schema.get("default")),
    )


def _fields(parent: str, schema: Schema, but: str = "") -> list[Field]:
    """Those that must be given come first, and the guards that many methods share last."""
    names = sorted(
        (name for name in schema["properties"] if name != but),
        key=lambda name: (name not in schema.get("required", []), name in ("burn_in", "min_probability")),
    )
    return [_field(parent, name, schema["properties"][name]) for name in names]


@cache
def methods() -> dict[str, MethodDescription]:
    return {method.name: method for method in catalogue()}


def parameters_of(method: str) -> list[Field]:
    return _fields("design", methods()[method].parameters, "method") if method in methods() else []


def arm(row: int) -> list[Field]:
    return [
        Field(f"arms.{row}.name", f"Arm {row + 1}{' (control)' * (row == 0)}"),
        Field(f"arms.{row}.ratio", f"Ratio of arm {row + 1}", "number", default="1"),
    ]


def covariate(row: int) -> list[Field]:
    return [
        Field(f"covariates.{row}.name", f"Covariate {row + 1}"),
        Field(f"covariates.{row}.levels", "Levels", "lines", "One on each line. Blank for a number."),
        Field(f"covariates.{row}.min", "Lowest", "number"),
        Field(f"covariates.{row}.max", "Highest", "number"),
        Field(f"covariates.{row}.cuts", "Cuts", "numbers", "Like 60, 75"),
    ]


ROWS = {"arms": arm, "covariates": covariate}
BASICS = [
    Field("title", "Title"),
    Field("id", "Short id", hint="Lower-case letters, digits and hyphens. It cannot change once saved."),
    Field("sample_size", "Sample size", "number", "Enrollment stops here."),
    Field(
        "blinding",
        "Blinding",
        options=[("open", "Open-label: sites see the arm"), ("double", "Double-blind: sites see a code")],
        default="open",
    ),
    Field(
        "rehearsal",
        "Purpose",
        "flag",
        options=[("false", "A real trial"), ("true", "A rehearsal, not for real patients")],
        default="false",
    ),
]
SITES = Field("sites", "Sites", "lines", "One on each line. Leave blank if the trial does not record sites.")
STRATA = Field(
    "strata",
    "Stratify by",
    "lines",
    "One on each line: a covariate with levels or cuts, or the word site. Leave blank for one stratum.",
)
OUTCOME_TYPE = Field(
    "outcome.type",
    "Kind of outcome",
    options=[("binary", "Binary: a success or a failure"), ("continuous", "Continuous: a number")],
    default="binary",
)
OUTCOMES = {
    "binary": [
        Field(
            "outcome.success",
            "Word for a success",
            hint="The result that is good for the patient.",
            default="success",
        ),
        Field("outcome.failure", "Word for a failure", default="failure"),
    ],
    "continuous": [
        Field("outcome.better", "Better for the patient", options=[("higher", "Higher"), ("lower", "Lower")]),
        Field("outcome.min", "Lowest possible value", "number", "Optional."),
        Field("outcome.max", "Highest possible value", "number", "Optional."),
    ],
}
METHOD = Field("design.method", "Method")
MONITORING = _fields("monitoring", Monitoring.model_json_schema(), "futility")
FUTILITY = _fields("monitoring.futility", Futility.model_json_schema())
