"""Urns whose balls change with the outcomes. Each stratum has its own urn."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import TIE, Array, Flags, Floats, Ints
from app.common.errors import InvalidInput
from app.methods.base import AdaptiveMethod, State, normalized
from app.methods.parameters import per_arm
from app.methods.predictability import MAX_ADVANTAGE, predictable, predictable_urn
from app.methods.response_adaptive.failures import Matrix, SplittingMethod, connected, square
from app.methods.targets import TargetedMethod
from app.spec.patients import Patients

Balls = Annotated[float, Field(ge=0, le=1e6)]
_TABLED_TOTALS = 512
_NEGLIGIBLE = 1e-17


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

    def predictability_of_start(self) -> str | None:
        first = normalized(self.first_balls, self.spec.shares)
        if first.max() - self.spec.shares.max() > MAX_ADVANTAGE:
            return predictable("the urn favours one arm from the start", "Check design.initial_balls.")
        return None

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
        if not self.spec.outcome.scorable:
            raise InvalidInput("outcome", f"{self.method} needs min and max to score a continuous outcome")

    def predictability_of_rule(self) -> str | None:
        return self.predictability_of_start() or predictable_urn(self.first_balls.min())

    def observed(
        self, state: State, patients: Patients, arm: Ints, value: Floats, memo: Floats | None
    ) -> None:
        added = self.rewards(state, patients, arm, self.spec.outcome.score(value))
        self.add(state, patients, added)


class PolyaUrn(Urn):
    """Draws from an urn that grows by your own tables.

    An outcome on the k-th arm adds the balls in row k of `on_success` or of `on_failure`.
    """

    method: Literal["polya_urn"]
    on_success: Matrix = Field(description="A row per arm: the balls of each arm that a success on it adds")
    on_failure: Matrix = Field(description="A row per arm: the balls of each arm that a failure on it adds")

    source = "Athreya and Karlin (1968); Wei (1979)"
    outcome_types = ("binary",)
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

    def predictability_of_rule(self) -> str | None:
        # Between equal arms: (arms, arms), the mean balls that a patient on each arm adds.
        added = np.add(self.on_success, self.on_failure) / 2
        if np.ptp(added) > TIE:
            return predictable(
                "the tables can fill the urn with one arm",
                "Check design.on_success.",
            )
        most = self.additions.sum(0).max()
        return self.predictability_of_start() or (
            predictable_urn(self.first_balls.min() / most) if most else None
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

    def predictability_of_rule(self) -> str | None:
        return super().predictability_of_rule() or self.predictability_of_start()

    def observed(
        self, state: State, patients: Patients, arm: Ints, value: Floats, memo: Floats | None
    ) -> None:
        added = self.shares_for(self.responses_here(state, patients), state.open_for(patients))
        self.add(state, patients, added)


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
    outcome_types = ("binary",)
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

    def predictability_of_rule(self) -> str | None:
        if self.site_sees_stratum and self.immigration_balls < 4:
            return predictable("it can count the few balls in the urn", "Raise design.immigration_balls.")
        return self.predictability_of_start()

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
