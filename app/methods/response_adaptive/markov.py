"""Markov chains: the latest outcome sets the next assignment's probabilities."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import Array, Flags, Floats, Ints
from app.common.errors import InvalidInput
from app.methods.base import AdaptiveMethod, State
from app.methods.response_adaptive.failures import Matrix, SplittingMethod, connected, square
from app.spec.patients import Patients

ASSIGNMENT, FAILURE, SUCCESS = range(3)
_ROW_ROUNDING = 1e-6


class ChainMethod(AdaptiveMethod):
    """Remembers each stratum's latest event, as its kind × the number of arms + its arm."""

    family = "Markov chains"
    outcome_types = ("binary",)
    can_be_blinded = False

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        yield "Outcomes that arrive together are lost but for the last. Consider an urn as design.method."

    def predictability(self) -> str:
        return "Anyone who knows the latest outcome can predict the next assignment. Consider an urn as design.method."

    def start(self, batch: int) -> dict[str, Array]:
        return {"latest": np.zeros((self.spec.stratum_count, batch), dtype=np.intp)}

    def assigned(self, state: State, patients: Patients, arm: Ints, spare: Floats | None) -> None:
        patients.set_here(state["latest"], arm)

    def observed(
        self, state: State, patients: Patients, arm: Ints, value: Floats, memo: Floats | None
    ) -> None:
        patients.set_here(state["latest"], (FAILURE + value.astype(np.intp)) * len(self.spec.arms) + arm)

    def latest(self, state: State, patients: Patients) -> tuple[Ints, Ints]:
        """The kind of event, and its arm."""
        event = patients.here(state["latest"])
        kind = event // len(self.spec.arms)
        return kind, event - kind * len(self.spec.arms)

    @cached_property
    def positions(self) -> Ints:
        return np.arange(len(self.spec.arms))[:, None]


class PlayTheWinner(ChainMethod, SplittingMethod):
    """Stays on an arm after a success, and leaves it after a failure.

    After a failure the other arms' probabilities are proportional to ((successes + 1)/(outcomes + 1))^alpha,
    or with `cyclic` the next open arm is taken. With no new outcome since the last assignment, the arms
    are equally likely.
    """

    method: Literal["play_the_winner"]
    cyclic: bool = Field(
        False, description="With three or more arms: a failure moves to the next arm in order"
    )

    source = "Zelen (1969); the cyclic rule is from Hoel and Sobel (1972)"
    examples: ClassVar[list[dict[str, Any]]] = [
        {},
        {"cyclic": True},
        {"alpha": 2, "burn_in": 1, "min_probability": 0.1},
    ]

    def check(self) -> None:
        super().check()
        if len(self.spec.arms) == 2:
            self.refuse_unused("cyclic", "three or more arms")
        if self.cyclic:
            self.refuse_unused("alpha", "cyclic: false")

    def weights(self, state: State, patients: Patients) -> Floats:
        kind, arm = self.latest(state, patients)
        if self.cyclic:
            following = self._next_in_cycle(arm, state.open_for(patients))
            moves = (self.positions == np.where(kind == SUCCESS, arm, following)).astype(float)
        else:
            moves = self.rewards(state, patients, arm, (kind == SUCCESS).astype(float))
        return np.asarray(np.maximum(moves, kind == ASSIGNMENT))

    def _next_in_cycle(self, arm: Ints, open_arms: Flags | None) -> Ints:
        arms = len(self.spec.arms)
        if open_arms is None:
            return (arm + 1) % arms
        skipped = np.where(open_arms, (self.positions - arm - 1) % arms, arms).min(0)
        return np.asarray((arm + 1 + skipped) % arms)


class MarkovChain(ChainMethod):
    """Takes the next assignment's probabilities from your own tables.

    After an outcome on the k-th arm they are row k of `on_success` or of `on_failure`. With no new outcome
    since the last assignment, the arms are equally likely.
    """

    method: Literal["markov_chain"]
    on_success: Matrix = Field(description="A row per arm: the next probabilities after a success on it")
    on_failure: Matrix = Field(description="A row per arm: the next probabilities after a failure on it")

    source = "Bai, Chen, Hu and Lin (2001)"
    examples: ClassVar[list[dict[str, Any]]] = [
        {"on_success": [[0.9, 0.1], [0.2, 0.8]], "on_failure": [[0.3, 0.7], [1, 0]]},
        {"on_success": np.eye(3).tolist(), "on_failure": [[0, 1, 0], [0.5, 0, 0.5], [0.2, 0.7, 0.1]]},
    ]

    def check(self) -> None:
        super().check()
        for field in ("on_success", "on_failure"):
            for number, total in enumerate(square(self.spec, field, getattr(self, field)).sum(1), 1):
                if abs(total - 1) > _ROW_ROUNDING * len(self.spec.arms):
                    raise InvalidInput(
                        f"design.{field}", f"row {number} sums to {total:.7g}; it must sum to 1"
                    )

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        links = np.add(self.on_success, self.on_failure)
        if self.min_probability:
            return
        if not connected(links):
            yield "The chain can leave an arm for good. Change design.on_failure or set design.min_probability."
        elif not all(connected(np.delete(np.delete(links, arm, 0), arm, 1)) for arm in range(len(links))):
            yield "Closing one arm would cut the chain's path between others. Set design.min_probability."

    @cached_property
    def moves(self) -> Floats:
        """(arms, events)."""
        return np.vstack(
            [np.ones_like(self.on_failure, dtype=float), self.on_failure, self.on_success]
        ).T.copy()

    def weights(self, state: State, patients: Patients) -> Floats:
        return np.asarray(self.moves.take(patients.here(state["latest"]), axis=1))


class UpAndDown(ChainMethod):
    """Walks over rising doses, and centres on the dose whose rate of toxicity is `quantile`.

    The arms are the doses, lowest first, and a failure is a toxicity. After a failure it goes one dose down.
    After a success it goes one up with probability quantile/(1 − quantile), and otherwise stays. It starts
    at the lowest dose, stays at either end, and repeats the last dose while there is no new outcome.
    It steps over a closed dose, and where it would stay on one, takes the next open dose below if any.
    """

    method: Literal["up_and_down"]
    quantile: float = Field(gt=0, le=0.5, description="The rate of toxicity at the dose that is sought")

    source = "Durham and Flournoy (1995)"
    examples: ClassVar[list[dict[str, Any]]] = [{"quantile": 0.3}, {"quantile": 0.5, "min_probability": 0.05}]

    def predictability(self) -> str:
        return "The next dose is predictable, so this design.method suits dose finding and not a comparison."

    def warnings(self) -> Iterator[str]:
        # The usual advice, to add a burn-in and a floor, would be unsafe here.
        for guard in ("burn_in", "min_probability"):
            if getattr(self, guard):
                yield f"A patient can get any dose before the lower ones are known to be safe. Remove design.{guard}."

    def weights(self, state: State, patients: Patients) -> Floats:
        kind, dose = self.latest(state, patients)
        lower, upper = self._open_doses(dose - (kind == FAILURE), state.open_for(patients))
        rise = (kind == SUCCESS) * (self.quantile / (1 - self.quantile))
        return np.asarray((self.positions == lower) * (1 - rise) + (self.positions == upper) * rise)

    def _open_doses(self, dose: Ints, open_arms: Flags | None) -> tuple[Ints, Ints]:
        """The nearest at or below the dose, and the nearest above it. Each stands in if the other is lacking."""
        doses = len(self.spec.arms)
        if open_arms is None:
            return np.maximum(dose, 0), np.minimum(dose + 1, doses - 1)
        lower = np.where(open_arms & (self.positions <= dose), self.positions, -1).max(0)
        upper = np.where(open_arms & (self.positions > dose), self.positions, doses).min(0)
        return np.where(lower < 0, upper, lower), np.where(upper == doses, lower, upper)
