"""Coins that steer each stratum's allocation toward a target."""

from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import TIE, Floats
from app.methods.base import State
from app.methods.predictability import BEHIND, MAX_ADVANTAGE, MAX_FORCED, predictable, pulls_too_hard
from app.methods.targets import EstimatingMethod, TargetedMethod, open_counts, pulled
from app.spec.patients import Patients


class TargetedCoin(TargetedMethod):
    family = "targeted coins"

    def standing(self, state: State, patients: Patients) -> tuple[Floats, Floats]:
        """The estimated target, and the patients so far on each open arm, in each patient's stratum."""
        open_arms = state.open_for(patients)
        responses = self.responses_here(state, patients, self.pools_spread)
        return self.shares_for(responses, open_arms), open_counts(
            patients.here(state.tally.assigned), open_arms
        )

    def predictability_of_rule(self) -> str | None:
        by_target = super().predictability_of_rule()
        return by_target or (self.predictability_of_steering() if self.site_sees_stratum else None)

    def predictability_of_steering(self) -> str | None:
        """To someone who knows the stratum's counts."""
        raise NotImplementedError

    def predictability_of_empty_arms(self) -> str | None:
        if not self.burn_in and self.spec.stratum_count > MAX_FORCED * self.spec.sample_size:
            return predictable("an arm with no patient in the stratum goes first", "Use fewer strata.")
        return None


def _empty_arms_first(
    weights: Floats, target: Floats, counts: Floats, state: State, patients: Patients
) -> Floats:
    """An arm with no patient is infinitely far below its target, so such arms share all the probability."""
    if counts.all():
        return weights
    empty, open_arms = counts == 0, state.open_for(patients)
    if open_arms is not None:
        empty &= open_arms
    return np.where(counts.any(0), np.where(empty.any(0), empty, weights), target)


def _gap(target: Floats, counts: Floats) -> Floats:
    """Each arm's share less its target; 0 before the first patient."""
    total = counts.sum(0)
    return np.where(total > 0, counts / np.maximum(total, 1) - target, 0)


class Dbcd(TargetedCoin):
    """The doubly adaptive biased coin: estimates a target, and pulls harder the further the trial is from it.

    With ρ an arm's target and x its share so far, its probability is proportional to
    min(cap, ρ (ρ/x)^gamma). An arm with no patient yet goes first. `gamma: 0` assigns by the target itself,
    which is the sequential maximum likelihood design.
    """

    method: Literal["dbcd"]
    gamma: float = Field(
        2, ge=0, le=100, description="Larger values keep closer to the target, and are easier to guess"
    )
    cap: float | None = Field(None, gt=1, le=1e6, description="The largest weight that an arm can have")

    source = "Eisele (1994); Hu and Zhang (2004)"
    examples: ClassVar[list[dict[str, Any]]] = [
        {"target": "rsihr", "prior": 0.3, "burn_in": 1},
        {"target": "odds", "gamma": 100, "cap": 1.5},
        {"target": "ratio", "gamma": 0.5},
        {"target": "neyman", "gamma": 0},
        {"target": "zhang_rosenberger"},
        {"target": "probit", "scale": 2},
        {"target": "best", "min_probability": 0.1},
    ]

    def check(self) -> None:
        super().check()
        if not self.gamma:
            self.refuse_unused("cap", "a gamma above 0")

    def predictability_of_steering(self) -> str | None:
        if not self.gamma:
            return None
        by_pull = self.predictability_of_pull(self.gamma, self.spec.stratum_count, "gamma")
        return by_pull or self.predictability_of_empty_arms()

    def weights(self, state: State, patients: Patients) -> Floats:
        target, counts = self.standing(state, patients)
        if not self.gamma:
            return target
        return _empty_arms_first(
            pulled(target, target, counts, self.gamma, self.cap), target, counts, state, patients
        )


class ReinforcedDbcd(TargetedCoin):
    """A doubly adaptive coin that pulls harder in rare strata, where chance imbalance costs most.

    It is `dbcd` with gamma = epsilon × (patients in the trial)/(patients in the stratum). For a continuous
    outcome each arm's standard deviation is pooled over all strata.
    """

    method: Literal["reinforced_dbcd"]
    epsilon: float = Field(0.5, gt=0, le=100, description="The pull in a stratum that holds every patient")

    source = "Baldi Antognini and Zagoraiou (2012)"
    pools_spread = True
    examples: ClassVar[list[dict[str, Any]]] = [{"target": "urn"}, {"target": "neyman", "epsilon": 100}]

    def predictability_of_steering(self) -> str | None:
        strata = self.spec.stratum_count
        by_pull = self.predictability_of_pull(self.epsilon * strata, strata, "epsilon")
        return by_pull or self.predictability_of_empty_arms()

    def weights(self, state: State, patients: Patients) -> Floats:
        target, counts = self.standing(state, patients)
        assigned = state.tally.assigned
        rarity = assigned[..., patients.columns].sum((0, 1)) / np.maximum(patients.here(assigned).sum(0), 1)
        return _empty_arms_first(
            pulled(target, target, counts, self.epsilon * rarity), target, counts, state, patients
        )


class Erade(TargetedCoin):
    """The efficient randomized adaptive design: reaches its target with the least variance possible.

    An arm above its target ρ gets alpha × ρ, an arm on target gets ρ, and the arms below share the rest in
    proportion to their targets.
    """

    method: Literal["erade"]
    alpha: float = Field(
        0.5, ge=0, lt=1, description="Smaller values keep closer to the target; 0 forces arms"
    )

    source = "Hu, Zhang and He (2009)"
    examples: ClassVar[list[dict[str, Any]]] = [
        {"target": "urn"},
        {"target": "ratio", "alpha": 0},
        {"target": "best"},
    ]

    def predictability_of_rule(self) -> str | None:
        if not (self.alpha or self.min_probability):
            return "With alpha 0 most assignments are forced, so a site can predict them. Raise design.alpha."
        return super().predictability_of_rule()

    def predictability_of_steering(self) -> str | None:
        return predictable(BEHIND, "Raise design.alpha.") if self.alpha < 0.8 else None

    def weights(self, state: State, patients: Patients) -> Floats:
        target, counts = self.standing(state, patients)
        gap = _gap(target, counts)
        above, below = target * (gap >= TIE), target * (gap <= -TIE)
        freed = (1 - self.alpha) * above
        return np.asarray(target - freed + below * (freed.sum(0) / np.maximum(below.sum(0), 1e-300)))


class PowerCoin(TargetedCoin):
    """A two-arm coin that raises its target to a power, lower when the first arm is ahead and higher when not.

    With ρ the first arm's target, that arm gets ρ^tau if its share is above ρ, and ρ^(1/tau) otherwise.
    """

    method: Literal["power_coin"]
    tau: float = Field(2, ge=1, le=100, description="Larger values keep closer to the target")

    source = "Baldi Antognini and Zagoraiou, on the convergence of adaptive designs"
    two_arms_only = True
    examples: ClassVar[list[dict[str, Any]]] = [{"target": "rsihr"}, {"target": "probit", "tau": 3}]

    def predictability_of_steering(self) -> str | None:
        return predictable(BEHIND, "Lower design.tau.") if self.tau > 1.3 else None

    def weights(self, state: State, patients: Patients) -> Floats:
        target, counts = self.standing(state, patients)
        power = np.where(_gap(target, counts)[0] >= TIE, self.tau, 1 / self.tau)
        first = np.where(counts.any(0), target[0] ** power, target[0])
        return np.stack([first, 1 - first])


class Dawd(EstimatingMethod):
    """The doubly adaptive weighted difference design: a mix of favouring the better arm and restoring balance.

    With p the estimated success rates and x the first arm's share so far, the first of two arms gets
    weight × (1 + p₁ − p₂)/2 + (1 − weight)(1 − x).
    """

    method: Literal["dawd"]
    weight: float = Field(0.5, ge=0, le=1, description="1 follows the outcomes only, and 0 the balance only")

    family = "targeted coins"
    source = "Geraldes, Melfi, Page and Zhang (2006)"
    two_arms_only = True
    outcome_types = ("binary",)
    examples: ClassVar[list[dict[str, Any]]] = [{}, {"weight": 1, "prior": [0.2, 0.6]}]

    def predictability_of_rule(self) -> str | None:
        if self.weight * np.ptp(self.priors) > 2 * MAX_ADVANTAGE:
            return predictable("one arm is favoured from the start", "Check design.prior.")
        if pulls_too_hard(self.spec, self.spec.stratum_count):
            return predictable("a stratum's first patients move the coin far", "Use fewer strata.")
        return None

    def weights(self, state: State, patients: Patients) -> Floats:
        rates = self.responses_here(state, patients).means
        ahead = _gap(self.spec.shares, patients.here(state.tally.assigned))
        return np.asarray((1 + self.weight * (rates - rates[::-1])) / 2 - (1 - self.weight) * ahead)
