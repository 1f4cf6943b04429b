"""Urns to which outcomes add balls. An arm's probability is its part of the stratum's urn."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import Array, Floats, Ints
from app.common.errors import InvalidInput
from app.methods.base import AdaptiveMethod
from app.methods.estimates import in_own_stratum
from app.methods.failures import Matrix, SplittingMethod, connected, square
from app.methods.parameters import per_arm
from app.methods.state import State
from app.methods.targets import TargetedMethod
from app.outcomes.types import ContinuousOutcome
from app.spec.patients import Patients

Balls = Annotated[float, Field(ge=0, le=1e6)]


class Urn(AdaptiveMethod):
    """One urn per stratum."""

    initial_balls: Balls | list[Balls] | dict[str, Balls] = Field(
        1.0, description="Balls of each arm at the start, or one number per arm. More balls adapt more slowly"
    )

    family = "urns"

    def check(self) -> None:
        super().check()
        _ = self.first_balls

    @cached_property
    def first_balls(self) -> Floats:
        return per_arm(self.spec, "design.initial_balls", self.initial_balls)

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if not (self.first_balls.all() or self.min_probability):
            yield "An arm starts with no balls, so a few outcomes can all but exclude it. Raise design.initial_balls."
        elif np.ptp(self.first_balls / self.spec.ratios) > 1e-6:
            yield "The urn does not start in the arms' ratio. Check design.initial_balls."

    def start(self, batch: int) -> dict[str, Array]:
        return {"balls": np.tile(self.first_balls[:, None, None], (1, self.spec.stratum_count, batch))}

    def weights(self, state: State, patients: Patients) -> Floats:
        return patients.here(state["balls"])

    def add(self, state: State, patients: Patients, balls: Floats) -> None:
        """Adds (arms, n) to the patients' urns. A closed arm gains nothing."""
        if (open_arms := state.open_for(patients)) is not None:
            balls = balls * open_arms
        for urns, gained in zip(state["balls"], balls, strict=True):
            np.add.at(urns.ravel(), patients.cell, gained)

    def urns(self, state: State) -> dict[str, Floats]:
        return {"balls": state["balls"].copy()}


class RandomizedPlayTheWinner(Urn, SplittingMethod):
    """Draws from an urn in which a success adds a ball of the same arm, and a failure one of the others.

    A failure's ball is split over the other open arms in proportion to
    ((successes + 1)/(outcomes + 1))^alpha. A continuous outcome is scaled from its `min` and `max` to a
    score between 0 and 1, the best: that part of a ball counts as a success and the rest as a failure.
    """

    method: Literal["randomized_play_the_winner"]

    source = "Wei and Durham (1978); for more arms, Wei (1979) and Bai, Hu and Shen (2002)"
    examples: ClassVar[list[dict[str, Any]]] = [
        {},
        {"alpha": 1, "initial_balls": [0, 1, 2.5]},
        {"initial_balls": 0, "burn_in": 1, "min_probability": 0.1},
    ]

    def check(self) -> None:
        super().check()
        outcome = self.spec.outcome
        if isinstance(outcome, ContinuousOutcome) and None in (outcome.min, outcome.max):
            raise InvalidInput("outcome", f"{self.method} needs min and max to score a continuous outcome")

    def observed(
        self, state: State, patients: Patients, arm: Ints, value: Floats, memo: Floats | None
    ) -> None:
        added = self.rewards(state, patients, arm, self._score(value))
        self.add(state, patients, added)

    def _score(self, value: Floats) -> Floats:
        outcome = self.spec.outcome
        if not isinstance(outcome, ContinuousOutcome):
            return value
        assert outcome.min is not None
        assert outcome.max is not None
        # Simulated outcomes can fall outside the range.
        score = (np.clip(value, outcome.min, outcome.max) - outcome.min) / (outcome.max - outcome.min)
        return score if outcome.higher_is_better else 1 - score


class PolyaUrn(Urn):
    """Draws from an urn that grows by your own tables.

    An outcome on the k-th arm adds the balls in row k of `on_success` or of `on_failure`.
    """

    method: Literal["polya_urn"]
    on_success: Matrix = Field(description="A row per arm: the balls of each arm that a success on it adds")
    on_failure: Matrix = Field(description="A row per arm: the balls of each arm that a failure on it adds")

    source = "Athreya and Karlin (1968); Wei (1979)"
    binary_only = True
    examples: ClassVar[list[dict[str, Any]]] = [
        {"on_success": [[2, 0.5], [0, 1]], "on_failure": [[0, 1], [3, 0]]},
        {"on_success": np.eye(3).tolist(), "on_failure": np.zeros((3, 3)).tolist(), "initial_balls": 2},
    ]

    def check(self) -> None:
        super().check()
        _ = self.additions

    @cached_property
    def additions(self) -> Floats:
        """(arms, 2 × arms): a column for a failure on each arm, then one for a success on each."""
        tables = [square(self.spec, field, getattr(self, field)) for field in ("on_failure", "on_success")]
        return np.vstack(tables).T.copy()

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if not connected(np.add(self.on_success, self.on_failure)):
            yield (
                "Some arms never add balls for the others, so early luck can decide the allocation or one arm "
                "can take it all. Check design.on_failure."
            )

    def observed(
        self, state: State, patients: Patients, arm: Ints, value: Floats, memo: Floats | None
    ) -> None:
        added = self.additions.take(value.astype(np.intp) * len(self.additions) + arm, axis=1)
        self.add(state, patients, added)


class EstimationAdjustedUrn(Urn, TargetedMethod):
    """Draws from an urn that every outcome moves toward a target allocation.

    Each outcome adds one ball, split over the arms as the target that was estimated just before it.
    """

    method: Literal["estimation_adjusted_urn"]

    source = "Hu and Zhang (2001)"
    examples: ClassVar[list[dict[str, Any]]] = [
        {"target": "rsihr", "prior": 0.3},
        {"target": "neyman", "burn_in": 2},
        {"target": "ratio"},
    ]

    def observed(
        self, state: State, patients: Patients, arm: Ints, value: Floats, memo: Floats | None
    ) -> None:
        added = self.shares_for(in_own_stratum(state.tally, patients, self.priors), state.open_for(patients))
        self.add(state, patients, added)
