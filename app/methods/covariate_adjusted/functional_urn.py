"""The functional urn, in which one patient's draw and outcome carry over to every arm of every urn.

Both rest on one coupling: a single uniform number stands behind the draw from every urn, and another behind
the outcome on every arm in every stratum. Arrays are (arms, strata, n) unless they say otherwise.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import TIE, Array, Flags, Floats, Ints
from app.common.errors import InvalidInput
from app.common.model import Number
from app.methods.base import State, normalized
from app.methods.covariate_adjusted.modelled import ModelledMethod
from app.methods.covariate_adjusted.response_models import Records
from app.methods.parameters import per_stratum
from app.methods.predictability import predictable_urn
from app.methods.targets import Target
from app.outcomes.base import Responses
from app.spec.patients import Patients
from app.spec.trial import SITE

_OUTCOME_TYPES = {
    "play_the_winner": ["binary"],
    "normal_score": ["continuous"],
    "target": ["binary", "continuous"],
}
_SCORE = {"reinforcement": "normal_score", "reference_mean": 5, "reference_sd": 2}


class FunctionalUrn(ModelledMethod):
    """Keeps an urn for each stratum, and lets every outcome update all of them.

    A patient's probabilities are proportional to the balls in their stratum's urn. Each outcome adds one
    ball to every urn. That ball is split among the arms by the chance that the patient's draw would have
    given each of them there. An arm keeps the fraction G of its part and the other arms share the rest,
    where G judges the outcome at the same quantile for that arm and stratum, as `model` estimates it:

    - `play_the_winner`: G is the chance that it would have been a success;
    - `normal_score`: G is Φ of its lead over `reference_mean`, in units of `reference_sd`;
    - `target`: there is no G, and the ball is split by the stratum's estimated target.
    """

    method: Literal["functional_urn"]
    reinforcement: Literal["play_the_winner", "normal_score", "target"] = Field(
        description="How an outcome becomes balls: `play_the_winner` is for binary outcomes, "
        "`normal_score` for continuous ones, and `target` for both"
    )
    target: Target | None = Field(  # type: ignore[assignment]
        None, description="For `reinforcement: target`: the allocation to steer toward"
    )
    initial_balls: float = Field(1, ge=0.001, le=1e6, description="Balls of each arm in every urn at first")
    reference_mean: Number | list[Number] | None = Field(
        None, description="For `normal_score`: an outcome that is neither good nor bad, or one per stratum"
    )
    reference_sd: float | None = Field(
        None, ge=1e-9, le=1e15, description="For `normal_score`: the lead that keeps 84% of a ball"
    )
    quantiles: Literal["normal", "empirical"] = Field(
        "normal",
        description="For `normal_score`: whether an outcome carries over to other arms by their standard "
        "deviations, or by the ranks of their residuals",
    )

    source = "Aletti, Ghiglietti and Rosenberger (2018)"
    examples: ClassVar[list[dict[str, Any]]] = [
        {"reinforcement": "play_the_winner", "prior": 0.3, "burn_in": 2, "min_probability": 0.1},
        {"reinforcement": "play_the_winner", "model": "regression", "initial_balls": 0.001},
        {"reinforcement": "target", "target": "neyman", "model": "kernel"},
        _SCORE | {"model": "regression"},
        _SCORE | {"quantiles": "empirical"},
    ]

    @cached_property
    def references(self) -> Floats:
        """(strata, 1)"""
        assert self.reference_mean is not None
        return per_stratum(self.spec, "design.reference_mean", self.reference_mean)[:, None]

    @cached_property
    def outcomes(self) -> Records | None:
        """Each outcome and its stratum, since residuals change with every estimate."""
        return Records("outcomes", len(self.spec.arms), 2) if self.quantiles == "empirical" else None

    @property
    def kept(self) -> list[Records]:
        return super().kept + ([self.outcomes] if self.outcomes else [])

    def check(self) -> None:
        suited = [name for name, types in _OUTCOME_TYPES.items() if self.spec.outcome.among(types)]
        if suited and self.reinforcement not in suited:
            raise InvalidInput(
                "design.reinforcement",
                f"{self.reinforcement} is not defined for a {self.spec.outcome.type} outcome; "
                f"use {' or '.join(suited)}",
            )
        self._check_only_with("target", "target")
        self._check_only_with("normal_score", "reference_mean", "reference_sd", "quantiles")
        if self.reinforcement == "normal_score":
            _ = self.references
        super().check()

    def _check_only_with(self, reinforcement: str, *parameters: str) -> None:
        for parameter in parameters:
            if self.reinforcement != reinforcement:
                self.refuse_unused(parameter, f"reinforcement: {reinforcement}")
            elif getattr(self, parameter) is None:
                raise InvalidInput(f"design.{parameter}", f"is required with reinforcement: {reinforcement}")

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        by_site = any(self.spec.variables[at].name == SITE for at in self.spec.stratifiers)
        if by_site and isinstance(self.reference_mean, list):
            yield "With design.reference_mean given by stratum, no site can be added later. Give one number."

    def predictability_of_rule(self) -> str | None:
        return super().predictability_of_rule() if self.target else predictable_urn(self.initial_balls)

    def start(self, batch: int) -> dict[str, Array]:
        shape = (len(self.spec.arms), self.spec.stratum_count, batch)
        return super().start(batch) | {"balls": np.full(shape, float(self.initial_balls))}

    def weights(self, state: State, patients: Patients) -> Floats:
        return patients.here(state["balls"])

    @property
    def keeps_memo(self) -> bool:
        return self.reinforcement != "target"

    def assigned(self, state: State, patients: Patients, arm: Ints, spare: Floats | None) -> Floats | None:
        if not self.keeps_memo:
            return None
        balls = state["balls"][..., patients.columns]
        shares = normalized(balls, self.spec.shares, _open_everywhere(state, patients))
        return overlaps(shares, arm, patients.stratum)

    def observed(
        self, state: State, patients: Patients, arm: Ints, value: Floats, memo: Floats | None
    ) -> None:
        responses = self.response_model.everywhere(state, patients.columns)
        open_arms = _open_everywhere(state, patients)
        if self.reinforcement == "target":
            gained = self.shares_for(responses, open_arms)
        else:
            assert memo is not None
            gained = rewards(memo, self._merit(state, patients, arm, value, responses), open_arms)
        state["balls"][..., patients.columns] += gained if open_arms is None else gained * open_arms
        self.response_model.observe(state, patients, arm, value)
        if self.outcomes:
            self.outcomes.add(state, patients, arm, np.vstack([value, patients.stratum]))

    def urns(self, state: State) -> dict[str, Floats]:
        return {"balls": state["balls"].copy()}

    def _merit(self, state: State, patients: Patients, arm: Ints, value: Floats, fit: Responses) -> Floats:
        """G, (arms, strata, n)."""
        if self.reinforcement == "play_the_winner":
            return success_chances(fit.means, arm, patients.stratum, value)
        from scipy.special import ndtr

        assert self.reference_sd is not None
        residual = value - own(fit.means, arm, patients.stratum)
        translated = fit.means + self._on_every_arm(state, patients, arm, residual, fit)[:, None]
        usable = translatable(fit, arm, _open_everywhere(state, patients))
        lead = (np.where(usable, translated, value) - self.references) / self.reference_sd
        return np.asarray(ndtr(lead if self.spec.outcome.higher_is_better else -lead))

    def _on_every_arm(
        self, state: State, patients: Patients, arm: Ints, residual: Floats, fit: Responses
    ) -> Floats:
        """(arms, n): the residual at the same quantile."""
        if not self.outcomes:
            assert fit.sds is not None
            return normal_residuals(fit.sds[:, 0], arm, residual)
        earlier = []
        for each, means in enumerate(fit.means):
            values, strata = self.outcomes.of_arm(state, each, patients.columns)
            earlier.append(values - np.take_along_axis(means, strata.astype(np.intp), axis=0))
        counts = self.outcomes.counts(state)[:, patients.columns]
        return empirical_residuals(earlier, counts, arm, residual)


def _open_everywhere(state: State, patients: Patients) -> Flags | None:
    return None if state.open is None else state.open[..., patients.columns]


def own(array: Floats, arm: Ints, stratum: Ints) -> Floats:
    """(n,): each patient's own cell."""
    _, strata, count = array.shape
    return np.asarray(array.take((arm * strata + stratum) * count + np.arange(count)))


def overlaps(shares: Floats, arm: Ints, stratum: Ints) -> Floats:
    """The chance that each urn would have given each arm, given the arm that the patient's own urn gave."""
    edges = np.zeros((len(shares) + 1, *shares.shape[1:]))
    for row, share in enumerate(shares):
        np.add(edges[row], share, out=edges[row + 1])
    start = own(edges, arm, stratum)
    width = own(edges, arm + 1, stratum) - start
    edges[1:-1] = _part_below(edges[1:-1], start, np.maximum(width, 1e-300))
    edges[-1] = 1
    found = edges[1:] - edges[:-1]
    # No draw gives an arm whose interval is empty, so such an assignment says nothing about the draw.
    return found if width.all() else np.where(width > 0, found, shares)


def success_chances(rates: Floats, arm: Ints, stratum: Ints, success: Floats) -> Floats:
    """The chance that the patient would have had a success, given the outcome that they had."""
    rate = own(rates, arm, stratum)
    start = rate * (1 - success)
    return _part_below(rates, start, rate * success + (1 - rate) * (1 - success))


def _part_below(edges: Floats, start: Floats, width: Floats) -> Floats:
    part = edges - start
    part /= width
    return part.clip(0, 1, out=part)


def translatable(responses: Responses, arm: Ints, open_arms: Flags | None) -> Flags:
    """(strata or 1, n): whether the estimates are usable, for the open arms and for the patient's own."""
    own_arm = (np.arange(len(responses.means))[:, None] == arm)[:, None]
    return responses.usable(None if open_arms is None else open_arms | own_arm)


def normal_residuals(sds: Floats, arm: Ints, residual: Floats) -> Floats:
    """(arms, n): the residual as many standard deviations out on each arm, from sds (arms, n)."""
    own_sd = sds[arm, np.arange(len(arm))]
    return sds * (residual / np.where(own_sd > 0, own_sd, 1))


def empirical_residuals(earlier: list[Floats], counts: Ints, arm: Ints, residual: Floats) -> Floats:
    """(arms, n): the residual of the same rank on each arm.

    `earlier` holds each arm's residuals, (patients, n), of which the first `counts` (arms, n) are real.
    The i-th smallest of m stands at quantile (i − ½)/m, with straight lines between; a tie counts half.
    """
    trials = np.arange(len(arm))
    ordered = [_in_order(residuals, count) for residuals, count in zip(earlier, counts, strict=True)]
    ranks = np.array([(row < residual - TIE).sum(0) + (row <= residual + TIE).sum(0) for row in ordered]) / 2
    quantile = (ranks / np.maximum(counts, 1))[arm, trials]
    found = []
    for row, count in zip(ordered, counts, strict=True):
        last = np.maximum(count - 1, 0)
        place = np.clip(quantile * count - 0.5, 0, last)
        below = place.astype(np.intp)
        low, high = np.where(count > 0, row[[below, np.minimum(below + 1, last)], trials], 0)
        found.append(low + (place - below) * (high - low))
    return np.array(found)


def _in_order(residuals: Floats, count: Ints) -> Floats:
    if not len(residuals):
        return np.full((1, len(count)), np.inf)
    return np.sort(np.where(np.arange(len(residuals))[:, None] < count, residuals, np.inf), axis=0)


def rewards(drawn: Floats, merit: Floats, open_arms: Flags | None) -> Floats:
    """The balls that each urn gains: each arm keeps the `merit` of its part, and the others share the rest."""
    if open_arms is not None:
        drawn = drawn * open_arms
    kept = drawn * merit
    passed = drawn - kept
    received = passed.sum(0) - passed
    if open_arms is None:
        return np.asarray(kept + received / (len(drawn) - 1))
    return np.asarray(kept + received * open_arms / np.maximum(open_arms.sum(0) - 1, 1))
