"""Typed errors. The edges (API, console, command line) turn them into messages."""

from collections.abc import Iterable
from dataclasses import dataclass


class UrnwiseError(Exception):
    """Something the user can mend. The message names the cause and the mend."""


@dataclass(frozen=True)
class Fault:
    field: str
    message: str

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message


class InvalidInput(UrnwiseError, ValueError):
    """Bad input. It is a ValueError so that pydantic validators may raise it, with a field relative to them."""

    SHOWN = 10

    def __init__(self, field: str, message: str, more: Iterable[Fault] = ()) -> None:
        self.faults = [Fault(field, message), *more]
        super().__init__(field, message, self.faults[1:])

    @classmethod
    def of(cls, faults: list[Fault]) -> "InvalidInput":
        return cls(faults[0].field, faults[0].message, faults[1:])

    def under(self, parent: str) -> "InvalidInput":
        """The same faults, seen from the object that holds their fields."""
        return self.of([Fault(join_fields(parent, fault.field), fault.message) for fault in self.faults])

    def __str__(self) -> str:
        text = "; ".join(map(str, self.faults[: self.SHOWN]))
        hidden = len(self.faults) - self.SHOWN
        return f"{text}; and {hidden} more" if hidden > 0 else text


def join_fields(*parts: object) -> str:
    return ".".join(str(part) for part in parts if part != "")


def quoted(value: object, width: int = 60) -> str:
    """A user's value, short and printable, for a message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 1] + "…"


def listed(values: Iterable[object], most: int = 30) -> str:
    names = [quoted(value) for value in values]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
