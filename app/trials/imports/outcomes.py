"""Importing a file of outcomes: all of its rows or none."""

from itertools import islice
from typing import NamedTuple

from pydantic import BaseModel, Field

from app.accounts.permissions import Action, Actor
from app.common.errors import FieldError, InvalidInput, quoted
from app.common.paging import TrialScoped
from app.common.text import fold
from app.store.participants import PAGE, ParticipantRow, find_many
from app.trials.imports.cells import Cell, row_field
from app.trials.imports.options import ImportOptions
from app.trials.imports.roster import Roster
from app.trials.imports.table import MAX_BAD_ROWS, Entries, read_table
from app.trials.imports.values import Values, labels_of
from app.trials.outcomes import count_outcomes
from app.trials.service import Service, TrialChange

PREVIEWED = 500


class ImportedOutcome(BaseModel):
    row: int
    participant: str
    value: str | float


class ImportResult(TrialScoped):
    recorded: int = Field(description="Participants whose outcome is new; in a dry run, would be")
    unchanged: int = Field(description="Participants who already have the outcome that the file gives")
    missing: int = Field(description="Participants in the file for whom it gives no outcome")
    dry_run: bool
    preview: list[ImportedOutcome] = Field(
        description=f"The first {PREVIEWED} new outcomes, in the file's order"
    )


def import_outcomes(
    service: Service, actor: Actor, trial_id: str, content: bytes, options: ImportOptions
) -> ImportResult:
    with service.reading(actor, Action.RECORD, trial_id) as view:
        outcome = view.trial.outcome
    # Parsing takes the longest, and enrollment must not wait for it.
    table = read_table(content, options, labels_of(outcome))
    values = Values(outcome, options, table)
    with service.changing(actor, Action.RECORD, trial_id, lock=not options.dry_run) as change:
        if change.trial.outcome != outcome:  # a draft can be edited meanwhile
            values = Values(change.trial.outcome, options, table)
        plan = _Plan(Roster(change, table.code_pages), values)
        plan.check(table.entries)
        if plan.new:
            change.require_unlocked()
            if not options.dry_run:
                plan.record(change)
    return plan.result(options.dry_run, change.trial.rehearsal)


class _Given(NamedTuple):
    row: int
    value: str | float


class _Plan:
    """What a file would change."""

    def __init__(self, roster: Roster, values: Values) -> None:
        self.roster, self.values = roster, values
        self.new: list[str] = []  # only ids: whole records of a large file would take hundreds of megabytes
        self._named: set[str] = set()
        self._given: dict[str, _Given] = {}

    def check(self, entries: Entries) -> None:
        bad: list[tuple[int, str]] = []
        remaining = iter(entries)
        while len(bad) < MAX_BAD_ROWS and (batch := list(islice(remaining, PAGE))):
            self.roster.load(participant for participant, _ in batch)
            for pair in batch:
                try:
                    self._add(entries[pair][0], *pair)
                except InvalidInput as error:
                    cause = str(error)
                    bad += [(number, cause) for number in entries[pair]]
        if bad:
            raise InvalidInput.of(
                [FieldError(row_field(number), why) for number, why in sorted(bad)[:MAX_BAD_ROWS]]
            )

    def _add(self, number: int, participant: Cell, outcome: Cell) -> None:
        if participant == "" and self.values.read(outcome) is None:
            return
        row = self.roster.find(participant)
        self._named.add(row.id)
        if (value := self.values.read(outcome)) is None:
            return
        _require_no_correction(row, value)
        first_number, first = self._given.setdefault(row.id, _Given(number, value))
        if first != value:
            raise InvalidInput(
                "",
                f"gives {quoted(row.id)} the outcome {quoted(value)}, but row {first_number} gives {quoted(first)}",
            )
        if first_number == number and row.outcome is None:
            self.new.append(row.id)

    def record(self, change: TrialChange) -> None:
        for start in range(0, len(self.new), PAGE):
            ids = self.new[start : start + PAGE]
            rows = find_many(change.connection, change.row.id, ids)
            count_outcomes(change, [(rows[fold(one)], self._given[one].value) for one in ids])

    def result(self, dry_run: bool, rehearsal: bool) -> ImportResult:
        return ImportResult(
            recorded=len(self.new),
            unchanged=len(self._given) - len(self.new),
            missing=len(self._named) - len(self._given),
            dry_run=dry_run,
            rehearsal=rehearsal,
            preview=[
                ImportedOutcome(participant=one, **self._given[one]._asdict()) for one in self.new[:PREVIEWED]
            ],
        )


def _require_no_correction(row: ParticipantRow, value: str | float) -> None:
    """An old file must not undo a correction or a retraction."""
    if row.outcome is None and row.first_outcome is not None:
        raise InvalidInput(
            "", f"the outcome of {quoted(row.id)} was retracted; clear this cell, or record it on its own"
        )
    if row.outcome not in (None, value):
        raise InvalidInput(
            "",
            f"{quoted(row.id)} already has the outcome {quoted(row.outcome)}, not {quoted(value)}; "
            "a correction is recorded on its own, with a reason",
        )
