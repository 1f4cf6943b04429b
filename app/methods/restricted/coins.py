"""Biased coins, which favour the arm that is behind in the patient's stratum."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import TIE, Array, Floats, Ints
from app.common.errors import InvalidInput
from app.common.text import fold
from app.methods.base import Method, State
from app.methods.parameters import per_stratum
from app.methods.predictability import BEHIND, MAX_ADVANTAGE, MAX_FORCED, predictable, pulls_too_hard
from app.spec.patients import Patients
from app.spec.trial import SITE

# Stratum probabilities are usually given to two decimals.
_ROUNDED_SUM = 0.01 + TIE


class Coin(Method):
    """A method whose weights follow from the counts in the patient's stratum."""

    family = "past assignments"
    two_arms_only = True

    def weights(self, state: State, patients: Patients) -> Floats:
        return self.from_counts(patients.here(state.tally.assigned))

    def from_counts(self, counts: Floats) -> Floats:
        raise NotImplementedError


class BigStick(Coin):
    """Tosses a fair coin until the two arms differ by `limit`, then gives the arm that is behind."""

    method: Literal["big_stick"]
    limit: int = Field(3, ge=1, le=1000, description="The largest difference between the arms in a stratum")

    source = "Soares and Wu (1983)"

    def predictability(self) -> str | None:
        often = 1 / (2 * self.limit) >= MAX_FORCED and self.limit < self.spec.sample_size
        if self.limit < 3 or (often and self.site_sees_stratum):
            return f"One assignment in {2 * self.limit} is forced and can be predicted. Raise design.limit."
        return None

    def from_counts(self, counts: Floats) -> Floats:
        return (counts - counts[::-1] < self.limit).astype(float)


class Efron(Coin):
    """Favours the arm that is behind with a fixed chance, however small its lag.

    The first arm's probability is `p` while it has less than its share of the stratum, `p_tied` when it has
    exactly its share, and `p_ahead` when it has more.
    """

    method: Literal["efron"]
    p: float = Field(2 / 3, ge=0, le=1, description="The first arm's chance when it is behind")
    p_ahead: float | None = Field(None, ge=0, le=1, description="Its chance when ahead. By default 1 − p")
    p_tied: float | None = Field(None, ge=0, le=1, description="Its chance on a tie. By default its share")

    source = "Efron (1971)"
    unequal_ratios = True
    examples: ClassVar[list[dict[str, Any]]] = [{}, {"p": 1, "p_ahead": 0.4, "p_tied": 0.6}]

    @property
    def share(self) -> float:
        return float(self.spec.shares[0, 0])

    @cached_property
    def chances(self) -> Floats:
        """(arms, 3): when the first arm is behind, tied and ahead."""
        tied = self.share if self.p_tied is None else self.p_tied
        first = np.array([self.p, tied, 1 - self.p if self.p_ahead is None else self.p_ahead])
        return np.array([first, 1 - first])

    def check(self) -> None:
        super().check()
        share = f"{self.share:.4g}, the first arm's share"
        if self.p < self.share - TIE:
            raise InvalidInput("design.p", f"must be at least {share}")
        if self.chances[0, 2] > self.share + TIE:
            raise InvalidInput("design.p_ahead", f"must be at most {share}; if left out it is 1 − p")

    def predictability(self) -> str | None:
        if not self.chances.all():
            return (
                "A chance of 0 or 1 forces assignments, so they can be predicted. "
                "Move design.p, design.p_ahead and design.p_tied away from them."
            )
        if self.site_sees_stratum and np.abs(self.chances[0] - self.share).max() > MAX_ADVANTAGE:
            return predictable(BEHIND, "Move design.p and the other chances toward the first arm's share.")
        return None

    def warnings(self) -> Iterator[str]:
        behind, tied, ahead = self.chances[0]
        if behind < self.share + TIE:
            yield "Nothing helps the first arm to catch up when it is behind. Raise design.p."
        if ahead > self.share - TIE:
            yield "Nothing holds the first arm back when it is ahead. Lower design.p_ahead."
        if not self.spec.equal_ratios or abs(behind + ahead - 1) + abs(tied - 0.5) > TIE:
            yield (
                "This coin is not symmetric, so an arm's chance varies with the patient's place in the queue. "
                "If that matters, use permuted_blocks as design.method."
            )

    def from_counts(self, counts: Floats) -> Floats:
        first, second = self.spec.ratios
        side = np.sign(counts[0] * second - counts[1] * first)
        return np.asarray(self.chances.take(side.astype(np.intp) + 1, axis=1))


class WeiCoin(Coin):
    """Favours the arm that is behind by its relative lag, so the coin grows fairer as the stratum fills.

    Each arm's probability is proportional to (the other arm's patients)^rho.
    """

    method: Literal["wei_coin"]
    rho: float = Field(1, ge=0, le=40, description="Larger values balance more tightly; 1 is Wei's coin")

    source = "Wei (1978); Smith (1984)"
    examples: ClassVar[list[dict[str, Any]]] = [{}, {"rho": 40}]

    def predictability(self) -> str | None:
        if self.site_sees_stratum and pulls_too_hard(self.spec, self.rho * self.spec.stratum_count):
            return predictable(BEHIND, "Lower design.rho, or use fewer strata.")
        if self.rho:
            return (
                "Each stratum's second assignment is forced and can be predicted. "
                "To avoid that, use urn_design as design.method."
            )
        return None

    def warnings(self) -> Iterator[str]:
        if not self.rho:
            yield _unbalanced("rho")

    def from_counts(self, counts: Floats) -> Floats:
        return counts[::-1] ** self.rho


class UrnDesign(Method):
    """Draws from an urn that gains balls of the other arms after each assignment.

    An arm's probability is proportional to initial_balls + added_balls × (the stratum's patients on the
    other open arms).
    """

    method: Literal["urn_design"]
    initial_balls: float = Field(1, ge=0, le=1e6, description="Balls of each arm at the start")
    added_balls: float = Field(1, ge=0, le=1e6, description="Balls added for each arm that was not drawn")

    family = "past assignments"
    source = "Wei (1978)"
    examples: ClassVar[list[dict[str, Any]]] = [{}, {"initial_balls": 0, "added_balls": 2}]

    def check(self) -> None:
        super().check()
        if not (self.initial_balls or self.added_balls):
            raise InvalidInput("design.added_balls", "must be above 0, or the urn stays empty")

    def warnings(self) -> Iterator[str]:
        if not self.added_balls:
            yield _unbalanced("added_balls")

    def predictability(self) -> str | None:
        if not self.initial_balls:
            return (
                "A site can predict that a stratum's second patient will not get the first one's arm. "
                "Raise design.initial_balls."
            )
        light = self.initial_balls < self.added_balls
        if light and self.site_sees_stratum and pulls_too_hard(self.spec, self.spec.stratum_count):
            return predictable(BEHIND, "Raise design.initial_balls.")
        return None

    def weights(self, state: State, patients: Patients) -> Floats:
        counts = patients.here(state.tally.assigned)
        if (open_arms := state.open_for(patients)) is not None:
            counts *= open_arms
        return np.asarray(self.initial_balls + self.added_balls * (counts.sum(0) - counts))


class AdjustableCoin(Coin):
    """Favours the arm that is behind more strongly the further it lags.

    The arm that leads by D patients has probability 1/(D^a + 1). The coin is fair at a lead of 0 or 1.
    """

    method: Literal["adjustable_coin"]
    a: float = Field(2, ge=0, le=100, description="Larger values balance more tightly")

    source = "Baldi Antognini and Giovagnoli (2004)"

    def warnings(self) -> Iterator[str]:
        if not self.a:
            yield _unbalanced("a")

    def predictability(self) -> str | None:
        return predictable(BEHIND, "Lower design.a.") if self.site_sees_stratum and self.a > 1 else None

    def from_counts(self, counts: Floats) -> Floats:
        return _against_lead(counts, self.a)


class CovariateAdjustableCoin(Method):
    """The adjustable coin, holding rare strata more tightly than common ones.

    The arm that leads by D patients has probability 1/(D^a + 1), where a is 1/(the stratum's probability).
    """

    method: Literal["covariate_adjustable_coin"]
    stratum_probabilities: list[Annotated[float, Field(ge=1e-6, le=1)]] | None = Field(
        None,
        description="One for each stratum, the last stratifier changing fastest. "
        "By default each stratum's share of the patients so far",
    )

    family = "past assignments"
    source = "Baldi Antognini and Zagoraiou (2011)"
    two_arms_only = True
    examples: ClassVar[list[dict[str, Any]]] = [{}, {"stratum_probabilities": [0.001, 0.299, 0.7]}]

    @cached_property
    def given(self) -> Floats | None:
        if self.stratum_probabilities is None:
            return None
        return per_stratum(self.spec, "design.stratum_probabilities", self.stratum_probabilities)

    def check(self) -> None:
        super().check()
        if self.given is not None and abs(self.given.sum() - 1) > _ROUNDED_SUM:
            raise InvalidInput("design.stratum_probabilities", f"must sum to 1, not {self.given.sum():.4g}")

    def warnings(self) -> Iterator[str]:
        if self.spec.stratum_count == 1:
            yield "With one stratum this is the adjustable coin with a = 1. Name covariates under strata."
        if self.given is not None and SITE in map(fold, self.spec.strata):
            yield "No site can be added while design.stratum_probabilities is given. Consider leaving it out."

    def predictability(self) -> str | None:
        # With one stratum it is the adjustable coin at its limit, and every further stratum tightens it.
        if self.site_sees_stratum and self.spec.stratum_count > 1:
            return predictable(BEHIND, "Consider urn_design as design.method.")
        return None

    def start(self, batch: int) -> dict[str, Array]:
        # Summing the tally instead would cost more with every stratum.
        return {"enrolled": np.zeros(batch)}

    def weights(self, state: State, patients: Patients) -> Floats:
        counts = patients.here(state.tally.assigned)
        if self.given is not None:
            return _against_lead(counts, 1 / self.given.take(patients.stratum))
        return _against_lead(counts, state["enrolled"][patients.columns] / np.maximum(counts.sum(0), 1))

    def assigned(self, state: State, patients: Patients, arm: Ints, spare: Floats | None) -> None:
        state["enrolled"][patients.columns] += 1


def _against_lead(counts: Floats, power: Floats | float) -> Floats:
    """lead^−power for the arm ahead and 1 for the other: a negative power cannot overflow."""
    lead = counts - counts[::-1]
    ahead = np.exp(-power * np.log(np.maximum(np.abs(lead[0]), 1)))
    return np.asarray(np.maximum(ahead, lead <= 0))


def _unbalanced(parameter: str) -> str:
    return f"At 0 this is complete randomization, which balances nothing. Raise design.{parameter}."
