"""Target allocations, which give each arm a share for its responses, and the rule that steers to them."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import TIE, Flags, Floats
from app.common.errors import InvalidInput
from app.methods.base import AdaptiveMethod, State, normalized
from app.methods.parameters import per_arm
from app.methods.predictability import BEHIND, predictable, pulls_too_hard
from app.outcomes.base import Responses
from app.spec.patients import Patients
from app.spec.trial import TrialSpec

Target = Literal["ratio", "urn", "rsihr", "odds", "neyman", "zhang_rosenberger", "probit", "best"]
Guess = Annotated[float, Field(ge=1e-6, le=1 - 1e-6)]

_FAILURE_FLOOR = 1e-12  # a fitted model's rate can round to 1
_OF_RATES: dict[Target, Callable[[Floats], Floats]] = {
    "urn": lambda rate: 1 / np.maximum(1 - rate, _FAILURE_FLOOR),
    "rsihr": np.sqrt,
    "odds": lambda rate: rate / np.maximum(1 - rate, _FAILURE_FLOOR),
}

# How strongly chance differences between equal arms move a target, as `pulls_too_hard` counts it.
_PULLS: dict[Target, float] = {
    "ratio": 0,
    "rsihr": 0.5,
    "neyman": 0.5,
    "zhang_rosenberger": 0.5,
    "urn": 2,
    "odds": 10,
}


# For the targets that need one type of outcome: that type, and how a refusal ends.
_NEEDS: dict[Target, tuple[str, str]] = {
    **dict.fromkeys(_OF_RATES, ("binary", "; use neyman, probit or best")),
    "zhang_rosenberger": ("continuous", " with better: lower"),
    "probit": ("continuous", " and two arms"),
}


def check_target(target: Target, spec: TrialSpec) -> None:
    if target not in _NEEDS:
        return
    outcome_type, ending = _NEEDS[target]
    unfit = {"zhang_rosenberger": spec.outcome.higher_is_better, "probit": len(spec.arms) != 2}
    if unfit.get(target) or not spec.outcome.among([outcome_type]):
        raise InvalidInput("design.target", f"{target} needs a {outcome_type} outcome{ending}")


def target_shares(
    target: Target, responses: Responses, spec: TrialSpec, open_arms: Flags | None = None, scale: float = 1
) -> Floats:
    """(arms, ...), summing to 1 over the open arms. It is the ratio until the estimates are usable."""
    means = responses.means
    if target == "ratio":
        weights = np.zeros(means.shape)
    elif target == "best":
        weights = _best(means if spec.outcome.higher_is_better else -means, open_arms)
    elif target == "neyman":
        weights = spec.outcome.spread(responses)
    elif target in _OF_RATES:
        weights = _OF_RATES[target](means)
    else:
        weights = _of_means(target, responses, spec, open_arms, scale)
    if responses.sds is not None:
        weights = weights * responses.usable(open_arms)
    return normalized(weights, spec.shares, open_arms)


def _best(merit: Floats, open_arms: Flags | None) -> Floats:
    contenders = merit if open_arms is None else np.where(open_arms, merit, -np.inf)
    return np.asarray(merit >= contenders.max(0) - TIE, dtype=float)


def _of_means(
    target: Target, responses: Responses, spec: TrialSpec, open_arms: Flags | None, scale: float
) -> Floats:
    means, sds = responses.means, responses.sds
    assert sds is not None
    if target == "probit":
        from scipy.special import ndtr

        lead = (means - means[::-1]) / scale
        return np.asarray(ndtr(lead if spec.outcome.higher_is_better else -lead))
    positive = means > 0
    defined = (positive if open_arms is None else positive | ~open_arms).all(0)
    return np.asarray(defined * sds / np.sqrt(np.where(positive, means, 1)))


class EstimatingMethod(AdaptiveMethod):
    """A method that steers by estimated responses."""

    prior: Guess | list[Guess] | dict[str, Guess] = Field(
        0.5,
        description="Binary outcomes: a first guess at the success rate, or one per arm, worth one patient",
    )

    parameter_outcome_types: ClassVar[dict[str, tuple[str, ...]]] = {"prior": ("binary",)}

    def check(self) -> None:
        super().check()
        _ = self.priors

    @cached_property
    def priors(self) -> Floats:
        return per_arm(self.spec, "design.prior", self.prior)

    def estimates(self, state: State) -> Floats | None:
        return state.tally.responses(self.priors).means if self.spec.outcome.is_rate else None

    def responses_here(self, state: State, patients: Patients, pools_spread: bool = False) -> Responses:
        return state.tally.responses_here(
            patients.here, self.priors, patients.columns if pools_spread else None
        )


class TargetedMethod(EstimatingMethod):
    """A method that steers toward a target. A subclass that needs none in some settings makes it optional."""

    target: Target = Field(description="The allocation to steer toward")
    scale: float = Field(
        1, ge=1e-9, le=1e15, description="For `probit`: the lead that earns an arm 84% of patients"
    )

    pools_spread: ClassVar[bool] = False

    def check(self) -> None:
        super().check()
        if self.target is not None:
            check_target(self.target, self.spec)
        if self.target != "probit":
            self.refuse_unused("scale", "target: probit")
        if self.target == "ratio":
            self.refuse_unused("prior", "a target that depends on outcomes")

    def takes_unequal_ratios(self) -> bool:
        return self.target == "ratio"

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self.target == "neyman":
            yield "The target neyman serves precision, and can send more patients to the worse arm."

    def predictability_of_rule(self) -> str | None:
        if self.target == "best" and not self.min_probability:
            return (
                "The target best forces every assignment to the leading arm, so a site can predict them. "
                "Set design.min_probability."
            )
        if pulls_too_hard(self.spec, self.target_pull):
            return predictable("the target swings with the outcomes", "Consider another design.target.")
        return None

    @property
    def target_pull(self) -> float:
        """Infinite for `best`, and for `probit`, which is as steep if its scale is small for the outcome."""
        return _PULLS.get(self.target, np.inf) * self.estimates_per_arm

    @property
    def estimates_per_arm(self) -> int:
        return self.spec.stratum_count

    def predictability_of_pull(self, gamma: float, groups: int, parameter: str) -> str | None:
        """For `pulled`, applied in each of so many groups of patients."""
        if gamma and pulls_too_hard(self.spec, gamma * groups + (1 + gamma) * self.target_pull):
            return predictable(BEHIND, f"Lower design.{parameter}.")
        return None

    def shares_for(self, responses: Responses, open_arms: Flags | None) -> Floats:
        return target_shares(self.target, responses, self.spec, open_arms, self.scale)

    def targets(self, state: State) -> Floats | None:
        trials, unread = np.arange(state.batch), np.zeros((0, state.batch), dtype=np.intp)

        def target_in(stratum: int) -> Floats:
            patients = Patients(
                state.batch, trials, np.full(state.batch, stratum), unread, unread.astype(float)
            )
            responses = self.responses_here(state, patients, self.pools_spread)
            return self.shares_for(responses, state.open_for(patients))

        return np.stack([target_in(stratum) for stratum in range(self.spec.stratum_count)], axis=1)


def open_counts(assigned: Floats, open_arms: Flags | None) -> Floats:
    """Patients on a closed arm no longer count, or the open arms would all look short of their target."""
    return assigned if open_arms is None else assigned * open_arms


def pulled(
    weights: Floats, target: Floats, counts: Floats, gamma: float | Floats, cap: float | None = None
) -> Floats:
    """Proportional to min(cap, weights × (target/share)^gamma), all (arms, n). An empty arm counts as one patient."""
    shortfall = target / np.maximum(counts, 1)
    if cap is None:
        # Only ratios matter, so dividing by the largest keeps any power finite.
        return np.asarray(weights * (shortfall / np.maximum(shortfall.max(0), 1e-300)) ** gamma)
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(cap, weights * (shortfall * counts.sum(0)) ** gamma))
