"""Lists are read a page at a time."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from app.common.errors import InvalidInput, quoted

MAX_ITEMS = 1000
Item = TypeVar("Item")


class Query(BaseModel):
    """Parameters of a read. A misspelt one is refused, since ignoring it would give a wrong answer."""

    model_config = ConfigDict(extra="forbid")


class Paging(Query):
    limit: int = Field(100, ge=1, le=MAX_ITEMS)
    after: str | None = Field(None, max_length=100, description="The `next` of the page before")

    def numbers(self, most: int = 1) -> list[int]:
        """The cursor's whole numbers; [0] on the first page."""
        parts = (self.after or "0").split("-")
        if len(parts) > most or not all(
            part.isascii() and part.isdigit() and int(part) < 2**31 for part in parts
        ):
            raise InvalidInput(
                "after", f"{quoted(self.after)} is not allowed; use the `next` of the page before"
            )
        return [int(part) for part in parts]


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="Pass it as `after` for the next page; null on the last")


def split(
    rows: Sequence[Item], limit: int, cursor: Callable[[Item], object]
) -> tuple[list[Item], str | None]:
    """A page and its `next`, from rows read with one more than the limit."""
    return list(rows[:limit]), str(cursor(rows[limit - 1])) if len(rows) > limit else None


class TrialScoped(BaseModel):
    rehearsal: bool = Field(
        description="True in a practice trial, whose assignments are not for real patients"
    )


class TrialPage(Page[Item], TrialScoped, Generic[Item]):
    pass
