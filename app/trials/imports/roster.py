"""From a cell to a participant. Other sites' participants are treated as if they did not exist."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property

from app.common.csv_text import unguarded
from app.common.errors import InvalidInput, listed, quoted
from app.common.model import LARGEST_NUMBER, plain
from app.common.text import fold
from app.store import participants
from app.store.participants import ParticipantFilter, ParticipantRow
from app.trials.imports.cells import Cell, Unreadable, text_of
from app.trials.imports.decoding import respellings
from app.trials.service import TrialView

_AS_TEXT = "format the column as text and type the id again"


class Roster:
    def __init__(self, view: TrialView, code_pages: list[str]) -> None:
        self.view, self.code_pages = view, code_pages
        self._rows: dict[str, ParticipantRow] = {}

    def load(self, cells: Iterable[Cell]) -> None:
        """Fetches those whom `find` will be asked for next."""
        ids = {spelling for cell in cells for spelling in self._spellings(cell)}
        found = participants.find_many(self.view.connection, self.view.row.id, ids)
        self._rows = {key: row for key, row in found.items() if self.view.visibility.site in (None, row.site)}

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
