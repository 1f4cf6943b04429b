"""The interacting urns design, in which an arm's strata share their outcomes.

Arrays are (arms, strata, batch) unless they say otherwise.
"""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import TIE, Floats, Ints
from app.inference.fitting.beta_binomial import fit_beta_binomial
from app.methods.base import AdaptiveMethod, State
from app.methods.predictability import LEADING, predictable, predictable_urn
from app.outcomes.binary import BinaryTally
from app.spec.patients import Patients

Counts = tuple[Floats, Floats]  # successes, and all outcomes


def reach(tally: BinaryTally, threshold: float) -> Floats:
    """How far apart two rates may be and count as alike, (batch,). Below two outcomes, any are."""
    outcomes = tally.outcomes.sum((0, 1))
    return np.where(outcomes < 2, 2, threshold / np.log(np.maximum(outcomes, 2)) + TIE)


def similar_here(tally: BinaryTally, within: Floats, patients: Patients) -> Counts:
    """The sums over the strata whose rate is near that of each patient's own, (arms, n)."""
    rates, columns = tally.observed(), patients.columns
    own = patients.here(rates)[:, None]
    rates, within = rates[..., columns], within[columns]
    near = (rates >= own - within) & (rates <= own + within)
    return (tally.successes[..., columns] * near).sum(1), (tally.outcomes[..., columns] * near).sum(1)


def similar(tally: BinaryTally, within: Floats) -> Counts:
    """`similar_here` for every stratum: the rates are sorted together with the ends of their windows."""
    rates = tally.observed()
    order = np.concatenate([rates - within, rates, rates + within], axis=1).argsort(axis=1, kind="stable")

    def pooled(counts: Floats) -> Floats:
        marks = np.concatenate([np.zeros_like(counts), counts, np.zeros_like(counts)], axis=1)
        np.put_along_axis(marks, order, np.take_along_axis(marks, order, 1).cumsum(1), 1)
        below, _, through = np.split(marks, 3, axis=1)
        return np.asarray(through - below)

    return pooled(tally.successes), pooled(tally.outcomes)


def clusters(tally: BinaryTally, within: Floats) -> tuple[Counts, Counts]:
    """Joins strata whose rates are neighbours. Returns the sums by cluster, and each stratum's cluster's."""
    # Empty strata sort last, out of reach of any rate, and so form a cluster that sums to 0.
    slot = _cluster_slots(np.where(tally.outcomes > 0, tally.observed(), 2 + within), within)
    successes, outcomes = (
        np.bincount(slot.ravel(), counts.ravel(), slot.size).astype(float).reshape(slot.shape)
        for counts in (tally.successes, tally.outcomes)
    )
    return (successes, outcomes), (successes.take(slot), outcomes.take(slot))


def _cluster_slots(rates: Floats, within: Floats) -> Ints:
    """Each cell's flat position once its stratum is replaced by the rank of its cluster."""
    arms, strata, batch = rates.shape
    start = np.arange(arms)[:, None, None] * (strata * batch) + np.arange(batch)
    order = start + rates.argsort(axis=1) * batch
    rank = np.zeros(rates.shape, dtype=np.intp)
    rank[:, 1:] = (np.diff(rates.take(order), axis=1) > within).cumsum(1)
    slot = np.empty_like(rank)
    slot.put(order, start + rank * batch)
    return slot


def fitted_shapes(groups: Counts, cache: dict[str, Any]) -> Floats:
    """Each arm's α and β, (2, arms, batch). Only those whose counts changed are fitted again."""
    successes, outcomes = groups
    if "beta_binomial" not in cache:
        shapes = np.full((2, len(outcomes), outcomes.shape[-1]), np.inf)
        cache["beta_binomial"] = shapes, np.zeros((2, *outcomes.shape))
    shapes, seen = cache["beta_binomial"]
    arm, trial = np.nonzero(((successes != seen[0]) | (outcomes != seen[1])).any(1))
    if len(arm):
        shapes[:, arm, trial] = fit_beta_binomial(successes[arm, :, trial].T, outcomes[arm, :, trial].T)
        seen[0], seen[1] = groups
    return np.asarray(shapes)


class InteractingUrns(AdaptiveMethod):
    """Favours the arms that do well in the patient's stratum, and borrows evidence from the other strata.

    Each arm has an urn in each stratum: `initial_balls` of each colour, a white ball per success, a red
    ball per failure, and the borrowed balls. With P its share of white, the arm's probability is
    proportional to 1/(1 − P), or to exp(steepness × P). An urn borrows:

    - `vanishing`: ψ(m) balls, at the success rate of the arm's m outcomes in other strata;
    - `similarity`: the outcomes of strata whose rate is within threshold/ln(outcomes in the trial);
    - `model`: α white and β red balls, from a beta-binomial fit to the arm's strata, or all of the arm's
      outcomes if one common rate fits best;
    - `clustered_model`: as `model`, after joining strata whose rates are neighbours within that distance.
    """

    method: Literal["interacting_urns"]
    borrowing: Literal["vanishing", "similarity", "model", "clustered_model"] = Field(
        "vanishing", description="How an urn uses the arm's outcomes in other strata"
    )
    initial_balls: float = Field(1, ge=0, le=1e6, description="Balls of each colour that stay in every urn")
    allocation: Literal["inverse_failure", "exponential"] = Field(
        "inverse_failure", description="How the urns' shares of white balls become probabilities"
    )
    steepness: float = Field(3, gt=0, le=100, description="For `exponential`: how much a lead counts")
    psi: Literal["rational", "min", "exp"] = Field(
        "rational", description="For `vanishing`: how the number of borrowed balls approaches `psi_max`"
    )
    psi_max: float = Field(10, ge=1e-6, le=1e6, description="For `vanishing`: the most balls an urn borrows")
    threshold: float = Field(
        1, gt=0, le=100, description="For `similarity` and `clustered_model`: larger values pool more strata"
    )

    family = "outcomes and covariates"
    source = "Aletti et al., the interacting urns design"
    outcome_types = ("binary",)
    burn_in_over_trial = True
    examples: ClassVar[list[dict[str, Any]]] = [
        {},
        {"psi": "min", "psi_max": 3, "initial_balls": 0},
        {"psi": "exp", "allocation": "exponential", "burn_in": 2, "min_probability": 0.2},
        {"borrowing": "similarity", "threshold": 0.5},
        {"borrowing": "model", "initial_balls": 0},
        {"borrowing": "clustered_model", "threshold": 0.5},
    ]

    def check(self) -> None:
        super().check()
        if self.allocation != "exponential":
            self.refuse_unused("steepness", "allocation: exponential")
        if self.borrowing != "vanishing":
            self.refuse_unused("psi", "borrowing: vanishing")
            self.refuse_unused("psi_max", "borrowing: vanishing")
        if self.borrowing not in ("similarity", "clustered_model"):
            self.refuse_unused("threshold", "borrowing: similarity or clustered_model")

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self.spec.stratum_count == 1:
            yield "With one stratum the urns have nothing to borrow. Name covariates under strata."

    def predictability_of_rule(self) -> str | None:
        if self.allocation == "exponential" and self.steepness > 3:
            return predictable(LEADING, "Lower design.steepness.")
        return predictable_urn(self.initial_balls)

    def weights(self, state: State, patients: Patients) -> Floats:
        white = self._white_share(*self._gained(state, patients))
        if self.allocation == "exponential":
            return np.exp(self.steepness * white)
        red = 1 - white
        if red.min(initial=1) >= TIE:
            return 1 / red
        certain = red < TIE
        if (open_arms := state.open_for(patients)) is not None:
            certain &= open_arms
        return np.where(certain.any(0), certain, 1 / np.maximum(red, TIE))

    def urns(self, state: State) -> dict[str, Floats]:
        white, total = self._gained(state)
        return {"white": self.initial_balls + white, "red": self.initial_balls + (total - white)}

    def estimates(self, state: State) -> Floats:
        return self._white_share(*self._gained(state))

    def borrowed(self, state: State) -> tuple[Floats, Floats]:
        """The estimates, and the number of outcomes behind each one's variance (the paper's Theorem 4.2)."""
        white, total = self._gained(state)
        counts = state.tally.outcomes.copy()
        if self.borrowing == "similarity":
            # An empty cell is pooled with the strata whose rate is near 0, which is no evidence about it.
            counts = np.where(counts > 0, total, 0)
        elif self.borrowing == "clustered_model":
            _, (_, counts) = clusters(state.binary_tally, reach(state.binary_tally, self.threshold))
        return self._white_share(white, total), counts

    def _white_share(self, white: Floats, total: Floats) -> Floats:
        if self.initial_balls:
            return (white + self.initial_balls) / (total + 2 * self.initial_balls)
        return np.asarray(np.divide(white, total, out=np.full(white.shape, 0.5), where=total > 0))

    def _gained(self, state: State, patients: Patients | None = None) -> Counts:
        """White and all balls beyond the initial ones: in every urn, or in the patients' own, (arms, n)."""
        tally = state.binary_tally
        if self.borrowing == "similarity":
            within = reach(tally, self.threshold)
            return similar(tally, within) if patients is None else similar_here(tally, within, patients)
        groups = own = (tally.successes, tally.outcomes)
        if self.borrowing == "clustered_model":
            groups, own = clusters(tally, reach(tally, self.threshold))
        successes, outcomes = own if patients is None else map(patients.here, own)
        all_successes, all_outcomes = (_by_urn(counts.sum(1), patients) for counts in groups)
        if self.borrowing == "vanishing":
            outside = all_outcomes - outcomes
            balls = self._borrowed_balls(outside)
            return successes + balls * (
                (all_successes - successes) / np.maximum(outside, 1)
            ), outcomes + balls
        alpha, beta = _by_urn(fitted_shapes(groups, state.cache), patients)
        common = np.isinf(alpha)
        return (
            np.where(common, all_successes, alpha + successes),
            np.where(common, all_outcomes, alpha + beta + outcomes),
        )

    def _borrowed_balls(self, outside: Floats) -> Floats:
        if self.psi == "rational":
            return outside * self.psi_max / (outside + self.psi_max)
        if self.psi == "min":
            return np.minimum(outside, self.psi_max)
        return -self.psi_max * np.expm1(outside / -self.psi_max)


def _by_urn(by_arm: Floats, patients: Patients | None) -> Floats:
    """Lines up (..., arms, batch) with every urn, or with the patients' own."""
    return by_arm[..., None, :] if patients is None else by_arm[..., patients.columns]
