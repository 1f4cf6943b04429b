"""The drop-the-loser urn."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import Flags, Floats, Ints
from app.common.errors import InvalidInput
from app.methods.state import State
from app.methods.urns import Urn
from app.spec.patients import Patients

_TABLED_TOTALS = 512
_NEGLIGIBLE = 1e-17


class DropTheLoser(Urn):
    """Draws from an urn that loses a ball with every failure, which keeps the allocation's variance low.

    A patient's ball stays out until the outcome, and only a success returns it. Drawing one of the a
    immigration balls adds a ball of every open arm and draws again, so with b balls by arm the probability
    of arm k is p(b) = (b[k] + a × p(b + 1))/(sum of b + a). An assignment made by the burn-in or the floor
    counts as if the urn had drawn that arm. A manual one takes a ball, after one immigration if its arm
    has none. A closed arm's balls are removed.
    """

    method: Literal["drop_the_loser"]
    immigration_balls: float = Field(
        1, ge=0.01, le=100, description="Balls that refill the urn when drawn. More of them adapt more slowly"
    )

    source = "Ivanova (2003)"
    binary_only = True
    examples: ClassVar[list[dict[str, Any]]] = [
        {},
        {"initial_balls": 0, "immigration_balls": 2.5, "burn_in": 2, "min_probability": 0.2},
        {"initial_balls": [300, 210]},
    ]

    def check(self) -> None:
        super().check()
        if (self.first_balls % 1).any():
            raise InvalidInput(
                "design.initial_balls", "must be whole numbers, since whole balls are drawn out"
            )

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        yield "An outcome that never arrives counts as a failure. If many may be missing, change design.method."

    @property
    def uses_spare_draw(self) -> bool:
        return True

    def weights(self, state: State, patients: Patients) -> Floats:
        balls = patients.here(state["balls"])
        return np.asarray(balls + self._credit(balls.sum(0), self._open_count(state, patients)))

    def assigned(self, state: State, patients: Patients, arm: Ints, spare: Floats | None) -> None:
        assert spare is not None
        urns, cell = state["balls"].ravel(), patients.arm_cell(state["balls"], arm)
        total = patients.here(state["balls"]).sum(0)
        immigrations = self._immigrations(urns.take(cell), total, self._open_count(state, patients), spare)
        taken = 1.0 if state.open is None else state.open.take(cell).astype(float)
        self.add(state, patients, (immigrations * taken)[None].repeat(len(self.spec.arms), 0))
        np.subtract.at(urns, cell, taken)

    def observed(
        self, state: State, patients: Patients, arm: Ints, value: Floats, memo: Floats | None
    ) -> None:
        cell = patients.arm_cell(state["balls"], arm)
        np.add.at(
            state["balls"].ravel(), cell, value if state.open is None else value * state.open.take(cell)
        )

    def closed(self, state: State, closing: Flags) -> None:
        state["balls"][closing] = 0

    def _open_count(self, state: State, patients: Patients) -> int | Ints:
        open_arms = state.open_for(patients)
        return len(self.spec.arms) if open_arms is None else np.maximum(open_arms.sum(0), 1)

    def _credit(self, total: Floats, arms: int | Ints) -> Floats:
        if total.max(initial=0) >= _TABLED_TOTALS:
            return _credit(total, arms, self.immigration_balls)
        table = _credit_table(len(self.spec.arms), self.immigration_balls)
        return np.asarray(table.take(total.astype(np.intp) + (arms - 1) * _TABLED_TOTALS))

    def _immigrations(self, own: Floats, total: Floats, arms: int | Ints, spare: Floats) -> Floats:
        """The immigrations before the draw, given that it found an arm which had `own` balls: their quantile."""
        credit = self._credit(total, arms)
        size = total + self.immigration_balls
        # What is left of the spare draw, in units of one ball's chance of ending the draw at this step.
        left = spare * (own + credit) / (total + arms * credit) * size - own
        immigrations, going = np.zeros(len(own)), np.flatnonzero(left >= 0)
        left = left.take(going)
        for step in range(1, _longest_run(self.immigration_balls)):
            if not going.size:
                break
            immigrations[going] = step
            grown = size.take(going) + step * (arms if isinstance(arms, int) else arms.take(going))
            left = left * grown / self.immigration_balls - (own.take(going) + step)
            still = np.flatnonzero(left >= 0)
            going, left = going.take(still), left.take(still)
        return immigrations


def _credit(total: Floats, arms: int | Ints, immigration: float) -> Floats:
    """What immigration is worth to each arm, in balls: probabilities are proportional to balls + credit.

    After m immigrations an arm's b + m balls each have a chance that depends only on m and the total.
    The credit is the mean of m, weighted by that chance.
    """
    chance, chances, moment = np.ones(()), np.ones(()), np.zeros(())
    for step in range(1, _longest_run(immigration)):
        chance = chance * immigration / (total + (step * arms + immigration))
        chances, moment = chances + chance, moment + step * chance
    return moment / chances


@lru_cache(maxsize=64)
def _credit_table(arms: int, immigration: float) -> Floats:
    """(open arms − 1, total)."""
    return _credit(np.arange(float(_TABLED_TOTALS)), np.arange(1, arms + 1)[:, None], immigration)


@lru_cache(maxsize=64)
def _longest_run(immigration: float) -> int:
    """A number of immigrations in a row that even an empty urn of one arm all but never reaches."""
    chance, run = 1.0, 1
    while chance > _NEGLIGIBLE:
        chance *= immigration / (run + immigration)
        run += 1
    return run
