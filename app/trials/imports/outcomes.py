"""Importing a file of outcomes: all of its rows or none."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice, takewhile
from typing import NamedTuple

from pydantic import BaseModel, Field

from app.accounts.permissions import Action, Actor
from app.common.csv_text import unguarded
from app.common.errors import FieldError, InvalidInput, listed, quoted
from app.common.model import LARGEST_NUMBER, plain
from app.common.paging import TrialScoped
from app.common.text import fold
from app.outcomes.base import OutcomeType, Value
from app.store import participants
from app.store.participants import PAGE, ParticipantFilter, ParticipantRow, find_many
from app.trials.imports import headings
from app.trials.imports.cells import UNDECODED, Cell, OutcomeCells, Unreadable, row_field, text_of
from app.trials.imports.delimited import FoldedLine
from app.trials.imports.encodings import respellings
from app.trials.imports.table import MAX_BAD_ROWS, Entries, ImportOptions, OutcomeTable, read_table
from app.trials.imports.values import Values
from app.trials.missing_codes import code_warning, number_of, suspects
from app.trials.outcomes import corrected_values, count_outcomes
from app.trials.service import Service, TrialChange, TrialView

PREVIEWED = 500
_AS_TEXT = "format the column as text and type the id again"
_UNDECODED = (
    "has a character that is not valid UTF-8 in its id or its outcome; type that cell again, "
    "or name the file's `encoding`, such as windows-1252"
)


class LikelyCodes(InvalidInput):
    """The file's only fault is values that look like missing-data codes."""

    codes: list[str]


class ImportedOutcome(BaseModel):
    row: int
    participant: str
    value: Value


class ImportResult(TrialScoped):
    recorded: int = Field(description="Participants whose outcome is new; in a dry run, would be")
    extended: int = Field(0, description="Those among `recorded` who had a shorter follow-up before")
    unchanged: int = Field(description="Participants who already have the outcome that the file gives")
    missing: int = Field(description="Participants in the file for whom it gives no outcome")
    dry_run: bool
    preview: list[ImportedOutcome] = Field(
        description=f"The first {PREVIEWED} new outcomes, in the file's order"
    )
    warnings: list[str] = Field([], description="Rows that were taken for headings, and doubtful values")


def import_outcomes(
    service: Service, actor: Actor, trial_id: str, content: bytes, options: ImportOptions
) -> ImportResult:
    with service.reading(actor, Action.RECORD, trial_id) as view:
        chosen = _chosen(view, options)
    # Parsing takes the longest, and enrollment must not wait for it.
    table = read_table(content, options, *chosen)
    values = Values(chosen[0], options, table)
    with service.changing(actor, Action.RECORD, trial_id, lock=not options.dry_run) as change:
        if _chosen(change, options) != chosen:  # a draft can be edited meanwhile
            chosen = _chosen(change, options)
            table = read_table(content, options, *chosen)
            values = Values(chosen[0], options, table)
        plan = _Plan(Roster(change, table.code_pages), values, chosen[1])
        plan.check(table)
        plan.check_codes(options.confirm)
        if plan.new:
            change.require_unlocked()
            if not options.dry_run:
                plan.record(change)
    return plan.result(options.dry_run, change.trial.rehearsal)


def _chosen(view: TrialView, options: ImportOptions) -> tuple[OutcomeType, str | None]:
    secondary = view.trial.secondary_named("outcome", options.outcome)
    return view.trial.spec_of(secondary).outcome, secondary


class Roster:
    """From a cell to a participant. Other sites' participants are treated as if they did not exist."""

    def __init__(self, view: TrialView, code_pages: list[str]) -> None:
        self.view, self.code_pages = view, code_pages
        self._rows: dict[str, ParticipantRow] = {}

    def load(self, cells: Iterable[Cell]) -> None:
        """Fetches those whom `find` will be asked for next."""
        ids = {spelling for cell in cells for spelling in self._spellings(cell)}
        found = participants.find_many(self.view.connection, self.view.row.id, ids, self.view.id_key)
        self._rows = {
            key: row for key, row in found.items() if self.view.visibility.site in (None, row.current_site)
        }

    def knows(self, cell: Cell) -> bool:
        return any(key in self._rows for key in self._spellings(cell))

    def find(self, cell: Cell) -> ParticipantRow:
        if isinstance(cell, Unreadable):
            raise InvalidInput("", cell.cause)
        if isinstance(cell, float):
            self._require_intact(cell)
        rows = [self._rows[key] for key in sorted(self._spellings(cell)) if key in self._rows]
        if not rows:
            raise InvalidInput("", self._unknown(text_of(cell).strip()))
        if len(rows) > 1:
            mend = "name the file's `encoding`" if self.code_pages else "record this outcome on its own"
            raise InvalidInput("", f"the id could be any of {listed(row.id for row in rows)}; {mend}")
        return rows[0]

    def _spellings(self, cell: Cell) -> set[str]:
        texts = respellings(text_of(cell), self.code_pages)
        return {fold(form) for text in texts for form in (text, unguarded(text)) if "\x00" not in form}

    def _unknown(self, text: str) -> str:
        if not text:
            return "has an outcome but no participant"
        site = self.view.visibility.site
        message = f"there is no participant {quoted(text)} " + (
            f"at {quoted(site)}" if site else "in this trial"
        )
        if text.isdecimal():
            return f"{message}; check that the id has kept any leading zeros"
        if self.code_pages and not text.isascii():
            return f"{message}; if the id looks garbled, name the file's `encoding`"
        return message

    def _require_intact(self, number: float) -> None:
        if not abs(number) < LARGEST_NUMBER:
            raise InvalidInput("", f"the id is stored as a number, which keeps only 15 digits; {_AS_TEXT}")
        if others := self._lookalikes.get(number):
            raise InvalidInput(
                "",
                f"the id is stored as the number {plain(number)}, which could be {listed(others, 5)} "
                f"with its leading zeros or its spelling lost; {_AS_TEXT}",
            )

    @cached_property
    def _lookalikes(self) -> dict[float, list[str]]:
        """Ids that a spreadsheet changes as they are typed, such as 001017, 1.10 and 1E5, by what they become."""
        found: dict[float, list[str]] = {}
        for row in self._everyone():
            with suppress(ValueError):
                number = float(fold(row.id).replace(",", "."))
                if plain(number) != fold(row.id) and "_" not in row.id:
                    found.setdefault(number, []).append(row.id)
        return found

    def _everyone(self) -> Iterator[ParticipantRow]:
        view, wanted, after = self.view, ParticipantFilter(site=self.view.visibility.site), 0
        while rows := participants.page(view.connection, view.row.id, wanted, after, participants.PAGE):
            yield from rows
            after = rows[-1].sequence


class _Given(NamedTuple):
    row: int
    value: Value


class _Plan:
    """What a file would change."""

    def __init__(self, roster: Roster, values: Values, secondary: str | None) -> None:
        self.roster, self.values, self.secondary = roster, values, secondary
        self._extended = 0
        self.new: list[str] = []  # only ids: whole records of a large file would take hundreds of megabytes
        self._named: set[str] = set()
        self._given: dict[str, _Given] = {}
        self._warnings: list[str] = []

    def check(self, table: OutcomeTable) -> None:
        entries, swallowing = table.entries, self._swallowing(table.folded)
        bad: list[tuple[int, str]] = []
        remaining = islice(entries, self._skip_headings(entries), None)
        while len(bad) < MAX_BAD_ROWS and (batch := list(islice(remaining, PAGE))):
            self.roster.load(participant for participant, _ in batch)
            for pair in batch:
                try:
                    self._add(entries[pair][0], *pair)
                except InvalidInput as error:
                    cause = _UNDECODED if any(UNDECODED in text_of(cell) for cell in pair) else str(error)
                    bad += [(number, cause) for number in entries[pair]]
        if bad or swallowing:
            raise InvalidInput.of(_faults(dict(bad) | swallowing))

    def _swallowing(self, lines: list[FoldedLine]) -> dict[int, str]:
        """Rows whose quotation marks enclose what reads as a row of this trial, and not as a note."""
        found: dict[int, str] = {}
        for start in range(0, len(lines), PAGE):
            batch = lines[start : start + PAGE]
            self.roster.load(line.alone[0] for line in batch)
            for line in filter(self._is_row, batch):
                found.setdefault(
                    line.number,
                    "has a quotation mark that closes only on a later line, which joins the row of "
                    f"{quoted(text_of(line.alone[0]).strip())} to others; remove the mark or, if the cell is "
                    "one note, its line breaks",
                )
        return found

    def _is_row(self, line: FoldedLine) -> bool:
        (participant, outcome), values = line.alone, self.values
        if not self.roster.knows(participant):
            return False
        if fold(text_of(participant)) == fold(text_of(line.row[0])):
            return line.among_rows and outcome != line.row[1] and values.readable(outcome)
        return line.whole or (outcome != "" and values.readable(outcome))

    def _skip_headings(self, entries: Entries) -> int:
        first = list(islice(entries, 2 * headings.MAX_ROWS))
        self.roster.load(participant for participant, _ in first)
        strangers = list(
            takewhile(
                lambda pair: (
                    not self.roster.knows(pair[0]) and (pair[1] == "" or not self.values.readable(pair[1]))
                ),
                first[: headings.MAX_ROWS],
            )
        )
        count = headings.heading_rows(strangers, first[len(strangers) :], bool(self.values.outcome.labels))
        self._warnings += [
            f"Row {entries[pair][0]} was taken for headings and left out: {listed(map(text_of, pair))}."
            for pair in first[:count]
        ]
        return count

    def check_codes(self, confirmed: bool) -> None:
        """A value that is on record already is not questioned again."""
        if confirmed:
            return
        new = [(self._given[one].row, number_of(self._given[one].value)) for one in self.new]
        likely, possible = suspects(self.values.outcome, [given.value for given in self._given.values()])
        if doubted := {row: number for row, number in new if number is not None and number in likely}:
            advice = "name it in `missing` if it means no outcome, or set `confirm` to true if it is a result"
            causes = {
                row: f"{plain(value)} looks like a missing-data code; {advice}"
                for row, value in doubted.items()
            }
            first, *more = _faults(causes)
            error = LikelyCodes(first.field, first.message, more)
            error.codes = [plain(code) for code in sorted(set(doubted.values()))]
            raise error
        self._warnings += [code_warning(code) for code in sorted(possible & {number for _, number in new})]

    def _add(self, number: int, participant: Cell, outcome: OutcomeCells) -> None:
        if participant == "" and self.values.read(outcome) is None:
            return
        row = self.roster.find(participant)
        self._named.add(row.id)
        if (value := self.values.read(outcome)) is None:
            return
        self._require_no_correction(row, value)
        first_number, first = self._given.setdefault(row.id, _Given(number, value))
        if first != value:
            raise InvalidInput(
                "",
                f"gives {quoted(row.id)} the outcome {self._shown(value)}, "
                f"but row {first_number} gives {self._shown(first)}",
            )
        if first_number == number and (known := row.value_of(self.secondary)) != value:
            self.new.append(row.id)
            self._extended += known is not None

    def _shown(self, value: Value) -> str:
        return quoted(self.values.outcome.in_words(value) if isinstance(value, dict) else value)

    @cached_property
    def _corrected(self) -> dict[str, list[Value | None]]:
        return corrected_values(self.roster.view, self.secondary)

    def _require_no_correction(self, row: ParticipantRow, value: Value) -> None:
        """An old file must not undo a correction or a retraction."""
        outcome, known = self.values.outcome, row.value_of(self.secondary)
        if known is None and row.ever_had(self.secondary):
            raise InvalidInput(
                "", f"the outcome of {quoted(row.id)} was retracted; clear this cell, or record it on its own"
            )
        if known is None or known == value:
            return
        rule = "follow-up can only lengthen, and it ends with the event; " if outcome.grows else ""
        if outcome.extends(known, value):
            if value not in self._corrected.get(row.id, []):
                return
            rule = "that was corrected earlier; "
        raise InvalidInput(
            "",
            f"{quoted(row.id)} already has the outcome {self._shown(known)}, not {self._shown(value)}; {rule}"
            "a correction is recorded on its own, with a reason",
        )

    def record(self, change: TrialChange) -> None:
        for start in range(0, len(self.new), PAGE):
            ids = self.new[start : start + PAGE]
            rows = find_many(change.connection, change.row.id, ids)
            new = [(rows[fold(one)], self._given[one].value) for one in ids]
            count_outcomes(change, new, secondary=self.secondary)

    def result(self, dry_run: bool, rehearsal: bool) -> ImportResult:
        return ImportResult(
            recorded=len(self.new),
            extended=self._extended,
            unchanged=len(self._given) - len(self.new),
            missing=len(self._named) - len(self._given),
            dry_run=dry_run,
            rehearsal=rehearsal,
            warnings=self._warnings,
            preview=[
                ImportedOutcome(participant=one, **self._given[one]._asdict()) for one in self.new[:PREVIEWED]
            ],
        )


def _faults(causes: dict[int, str]) -> list[FieldError]:
    return [FieldError(row_field(number), causes[number]) for number in sorted(causes)[:MAX_BAD_ROWS]]
