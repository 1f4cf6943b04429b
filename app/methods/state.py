"""What a batch of trials remembers between patients."""

from dataclasses import dataclass, field
from typing import Any

from app.common.arrays import Array, Flags
from app.outcomes.tally import AnyTally, BinaryTally
from app.spec.patients import Patients


@dataclass
class State:
    """Arrays only, contiguous and with the batch axis last, so that one codec stores any method's state."""

    tally: AnyTally
    own: dict[str, Array]  # the method's arrays, such as an urn's balls
    open: Flags | None = None  # (arms, strata, batch), or None while no arm has been closed
    # Never stored: a method may keep what it can derive here, and must work when it is empty.
    cache: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        return self.own[name]

    @property
    def batch(self) -> int:
        return int(self.tally.assigned.shape[-1])

    @property
    def binary(self) -> BinaryTally:
        assert isinstance(self.tally, BinaryTally)
        return self.tally

    def open_for(self, patients: Patients) -> Flags | None:
        """The arms open to each patient, (arms, n), or None while no arm has been closed."""
        return None if self.open is None else patients.here(self.open)
