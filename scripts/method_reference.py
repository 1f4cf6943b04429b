"""Writes docs/reference/methods.md from the registry: python -m scripts.method_reference"""

import json
from pathlib import Path
from typing import Any

from app.methods.base import AdaptiveMethod
from app.methods.registry import MethodDescription, catalogue

PAGE = Path(__file__).parents[1] / "docs/reference/methods.md"
INTRODUCTION = """# Method reference

<!-- Made from the registry by `make docs`. -->

`GET /v1/methods` gives the same list, with each parameter's range.
[Choosing a method](../explanation/choosing-a-method.md) compares them.
[Options of adaptive methods](adaptive-options.md) defines the targets, the estimates and the two guards, `burn_in` and
`min_probability`, that every method using outcomes takes. A source credits those who proposed the method. Urnwise
computes the formula given here, which in a few places [departs from the source](../explanation/departures.md).
"""


def page() -> str:
    methods = catalogue()
    rows = [
        f"| [`{method.name}`](#{method.name}) | {method.family} | {_cell(_summary(method))} |"
        for method in methods
    ]
    table = "\n".join(["| Method | Family | Summary |", "|---|---|---|", *rows])
    return "\n".join([INTRODUCTION, table, "", *map(_section, methods)])


def _summary(method: MethodDescription) -> str:
    return method.description.partition("\n\n")[0]


def _section(method: MethodDescription) -> str:
    rows = [
        f"| `{name}` | {_default(name, method.parameters)} | {_cell(_meaning(schema))} |"
        for name, schema in method.parameters["properties"].items()
        if name not in AdaptiveMethod.model_fields
    ]
    table = ["| Parameter | Default | Meaning |", "|---|---|---|", *rows, ""] if rows else []
    return "\n".join(
        [f"## {method.name}", "", method.description, "", *table, f"Source: {method.source}.", ""]
    )


def _default(name: str, parameters: dict[str, Any]) -> str:
    if name in parameters["required"]:
        return "required"
    default = parameters["properties"][name].get("default")
    if isinstance(default, float):
        return f"`{default:.4g}`"
    return "" if default is None else f"`{json.dumps(default).strip(chr(34))}`"


def _meaning(schema: dict[str, Any]) -> str:
    choices = [f"`{choice}`" for option in schema.get("anyOf", [schema]) for choice in option.get("enum", [])]
    return str(schema["description"]) + (f". One of {', '.join(choices)}" if choices else "")


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
