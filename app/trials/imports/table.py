"""The columns of ids and outcomes in a file, read without the database, and the options that say how to read it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from app.common.errors import InvalidInput, TooLarge, quoted
from app.common.model import Model
from app.common.text import Name, Title, fold
from app.outcomes.base import OutcomeType
from app.trials.imports.cells import Header, HeaderSearch, Headings, Pair, Row, text_of
from app.trials.imports.delimited import FoldedLine, read_delimited
from app.trials.imports.encodings import decode, known_encoding
from app.trials.imports.workbook import read_workbook

MAX_BYTES = 20_000_000
MAX_ENTRIES = 100_000
_MAX_REPEATS = 100_000  # whose row numbers are kept, for error messages
MAX_BAD_ROWS = 1000
_ARCHIVE = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def _codes(given: list[str]) -> list[str]:
    codes = [code.strip() for part in given for code in part.split(",") if fold(code)]
    if len(codes) > 100:
        raise ValueError("must name at most 100 codes")
    return codes


class ImportOptions(Model):
    model_config = ConfigDict(strict=False)  # they arrive as text, in an address or a form

    dry_run: bool = Field(False, description="Check the file and store nothing")
    participant_column: Title = Field("participant", description="The heading of the column of ids")
    outcome: Name | None = Field(None, description="The name of the outcome; the primary by default")
    outcome_column: Title = Field(
        "outcome",
        description="The heading of the column of outcomes, or of times. With the default, a column that is "
        "headed as in an export is read if there is one",
    )
    event_column: Title | None = Field(
        None,
        description="For a time to event: the heading of the column with 1/0, yes/no or true/false. By default "
        "it is the heading in an export, or else `event`",
    )
    missing: Annotated[list[Annotated[str, Field(max_length=500)]], AfterValidator(_codes)] = Field(
        [], description="Codes that stand for no outcome; repeat it, or separate them with commas"
    )
    decimal: Literal["point", "comma"] | None = Field(
        None, description="The decimal mark, where the file leaves 1,234 or 1.234 open"
    )
    encoding: Annotated[Name, AfterValidator(known_encoding)] | None = Field(
        None, description="The encoding of a CSV file with no byte-order mark, such as `windows-1251`"
    )
    sheet: Name | None = Field(None, description="The sheet to read, where several have the two columns")
    confirm: bool = Field(False, description="Record values that look like missing-data codes, such as -99")

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("outcome_column", "event_column"):
            if (heading := getattr(self, name)) and fold(heading) == fold(self.participant_column):
                raise InvalidInput(name, f"{quoted(heading)} is the column of ids")
        if self.event_column and fold(self.event_column) == fold(self._named("outcome_column")):
            raise InvalidInput("event_column", f"{quoted(self.event_column)} is the column of times")
        return self

    def headings(self, outcome: OutcomeType | None, secondary: str | None) -> Headings:
        """An export's own headings come first, so that its `outcome` is never read as a secondary outcome."""
        own = [f"outcome_{secondary}", secondary] if secondary else ["outcome"]
        if outcome is None or not outcome.grows:
            if self.event_column:
                raise InvalidInput("event_column", "is only for a time to event, and this outcome is not one")
            return [[self.participant_column], self._column("outcome_column", [*own, "outcome"])]
        times = [*(f"{name}_time" for name in own), *own, "outcome", "time"]
        events = [*(f"{name}_event" for name in own), "event"]
        return [
            [self.participant_column],
            self._column("outcome_column", times),
            self._column("event_column", events),
        ]

    def _named(self, option: str) -> str:
        """Empty for the default, which generated clients send as if it were chosen."""
        given: str = getattr(self, option) or ""
        return "" if given == type(self).model_fields[option].default else given

    def _column(self, option: str, defaults: list[str]) -> list[str]:
        if given := self._named(option):
            return [given]
        taken = {
            fold(self.participant_column),
            fold(self._named("outcome_column")),
            fold(self.event_column or ""),
        }
        if not (free := [heading for heading in defaults if fold(heading) not in taken]):
            raise InvalidInput(option, f"is required, since {quoted(defaults[-1])} is another column")
        return free


Entries = dict[Pair, list[int]]


@dataclass(frozen=True)
class OutcomeTable:
    entries: Entries  # each different (participant, outcome) in the file's order, with the rows that say it
    separator: str | None = None
    code_pages: list[str] = field(default_factory=list)  # those that it may be in, if it does not say
    folded: list[FoldedLine] = field(default_factory=list)


def read_table(
    content: bytes, options: ImportOptions, outcome: OutcomeType | None = None, secondary: str | None = None
) -> OutcomeTable:
    """The outcome says which columns are read, and its labels help to tell the file's code page."""
    if len(content) > MAX_BYTES:
        raise TooLarge(f"The file is over the limit of {MAX_BYTES // 1_000_000} MB.")
    if content.startswith(_OLD_OFFICE):
        raise InvalidInput(
            "file", "is an old xls workbook or has a password; save it as plain xlsx or CSV UTF-8"
        )
    search = HeaderSearch(options.headings(outcome, secondary))
    if content.startswith(_ARCHIVE):
        return OutcomeTable(_entries(*read_workbook(content, search, options.sheet)))
    words = [
        *(heading for column in search.columns for heading in column),
        *(outcome.labels if outcome else []),
    ]
    text, code_pages = decode(content, options.encoding, [*words, *options.missing])
    file, rows = read_delimited(text, search)
    return OutcomeTable(_entries(file.header, rows), file.separator, code_pages, file.folded)


def _folded(pair: Pair) -> tuple[str, str]:
    return fold(text_of(pair[0])), fold(text_of(pair[1]))


def _entries(header: Header, rows: Iterator[Row]) -> Entries:
    entries: Entries = {}
    # Files that were joined repeat their header.
    ignored = [("", ""), _folded(header.pair(header.names))]
    repeats = 0
    for number, cells in rows:
        pair = header.pair(cells)
        if numbers := entries.get(pair):
            if len(numbers) < MAX_BAD_ROWS and repeats < _MAX_REPEATS:
                numbers.append(number)
                repeats += 1
        elif _folded(pair) not in ignored:
            entries[pair] = [number]
            if len(entries) > MAX_ENTRIES:
                raise TooLarge(
                    f"The file is over the limit of {MAX_ENTRIES:,} different rows. Send it in parts."
                )
    return entries
