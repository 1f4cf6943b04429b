"""The theory as users read it. What no theorem gives is null, and `reason` says why."""

from pydantic import BaseModel, Field

from app.spec.trial import Stratum

ByArm = dict[str, float] | None


class StratumTheory(BaseModel):
    stratum: Stratum
    allocation: ByArm = Field(description="By arm: the limit of its share of the stratum's patients")
    variance: ByArm = Field(
        description="By arm: the limit of n × the variance of that share, with n the patients of the whole "
        "trial, not of the stratum"
    )
    lower_bound: ByArm = Field(
        description="By arm: the least `variance` of a design that must learn the responses to reach this limit"
    )
    reason: str | None = Field(description="Why a figure here is null; null if none is")


class Theory(BaseModel):
    """Limits as the trial grows, with no arm closed. A trial of the planned size can be far from them."""

    allocation: ByArm = Field(description="By arm: the limit of its share of all patients")
    variance: ByArm = Field(
        description="By arm: the limit of n × the variance of that share, with n the patients of the trial"
    )
    lower_bound: ByArm = Field(
        description="By arm: the least `variance` of a design with the same limit in every stratum that must "
        "learn the responses and the strata's probabilities"
    )
    failures: float | None = Field(
        description="Failures in a trial of `sample_size` patients at the limit, seen or missing; "
        "null unless the primary outcome is binary and no other one steers"
    )
    reason: str | None = Field(description="Why a figure here is null; null if none is")
    notes: list[str] = Field(description="The conditions under which the figures hold")
    strata: list[StratumTheory] = Field(description="The same in each stratum; empty if no theorem applies")


def no_theory(reason: str) -> Theory:
    return Theory(
        allocation=None, variance=None, lower_bound=None, failures=None, reason=reason, notes=[], strata=[]
    )
