"""Writes tables into the marked places of a Markdown page, whose prose stays as it is."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def filled(template: str, parts: dict[str, str]) -> str:
    """Each part goes between the comments that name it."""
    for name, text in parts.items():
        before, _, after = re.split(f"<!-- /?{name} -->", template)
        template = f"{before}<!-- {name} -->\n\n{text}\n\n<!-- /{name} -->{after}"
    return template


def write(folder: Path, template: str, parts: dict[str, str]) -> None:
    """A part whose name ends in .svg is an image, and any other goes between the comments that name it."""
    (folder / "images").mkdir(parents=True, exist_ok=True)
    for name, text in parts.items():
        if name.endswith(".svg"):
            (folder / "images" / name).write_text(text, encoding="utf-8")
        else:
            template = filled(template, {name: text})
    (folder / "studies.md").write_text(template, encoding="utf-8")
