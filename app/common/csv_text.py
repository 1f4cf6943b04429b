"""CSV that spreadsheets and statistics packages read alike, and in which text never becomes a formula."""

import json
import re
from codecs import BOM_UTF8
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar

from app.common.model import plain
from app.common.times import timestamp

CHUNK_BYTES = 64_000
# Where the decimal mark is a comma, Excel starts a cell at each semicolon, even between quotes.
# Text that has apostrophes there gets one more, so that two ids never come out the same.
_FORMULA = re.compile(r"""^(?='*[-=+@\t\r])|(?<=;)(?=['"]*[-=+@])""")
_GUARD = re.compile(r"""^'(?='*[-=+@])|(?<=;)'(?=['"]*[-=+@])""")
_BREAKS = re.compile(r"[\t\n\v\f\r\x85\u2028\u2029]+")
_ESCAPED_IN_JSON = re.compile(r"[;\x85\u2028\u2029]")


@dataclass(frozen=True)
class Json:
    """A document in one cell. It parses back exactly, so its hash can be checked."""

    document: dict[str, Any] | list[str] | None


Cell = str | float | bool | datetime | Json | None
Record = TypeVar("Record")
Columns = Mapping[str, Callable[[Record], Cell]]


def write_csv(columns: Columns[Record], records: Iterable[Record]) -> Iterator[bytes]:
    """Many rows to a chunk, since the server changes threads for each."""
    chunk, readers = bytearray(BOM_UTF8 + _line(columns)), list(columns.values())
    for record in records:
        chunk += _line([read(record) for read in readers])
        if len(chunk) >= CHUNK_BYTES:
            yield bytes(chunk)
            chunk.clear()
    yield bytes(chunk)


def _line(cells: Iterable[Cell]) -> bytes:
    return (",".join(map(_field, cells)) + "\r\n").encode()


def _field(cell: Cell) -> str:
    match cell:
        case None | "":
            return ""
        case str():
            return _quoted(_BREAKS.sub(" ", _FORMULA.sub("'", cell)))
        case bool():
            return "true" if cell else "false"
        case datetime():
            return timestamp(cell)
        case Json():
            return _quoted(_json(cell.document))
        case _:
            return plain(cell)


def unguarded(text: str) -> str:
    """A cell's text without the apostrophes that an export added to it."""
    return _GUARD.sub("", text.strip())


def _quoted(text: str) -> str:
    """The csv module cannot quote 001017 as text and yet leave numbers and empty cells bare."""
    return text if text.isidentifier() else '"' + text.replace('"', '""') + '"'


def _json(document: object) -> str:
    text = json.dumps(document, ensure_ascii=False, separators=(",", ":"))
    return _ESCAPED_IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text)
