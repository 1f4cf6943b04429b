"""The unblinded aggregates: the method's state and the interim statistics."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import BaseModel, Field

from app.accounts.permissions import Action, Actor
from app.analysis.data import TrialData
from app.analysis.figures import coefficient_tables
from app.analysis.results import Statistics
from app.analysis.summary import summarize
from app.common.on_demand import MayBeOnDemand, OnDemand
from app.common.paging import Query, TrialScoped
from app.common.text import Name
from app.methods.allocator import Allocator
from app.spec.trial import Stratum
from app.trials.data import data_of, snapshot
from app.trials.service import Service, TrialView

NO_ALPHA = (
    "This is a secondary outcome, and it spends no alpha. Its p-values and intervals allow neither for the other "
    "outcomes nor for repeated looks, so they describe the data and prove nothing by themselves."
)


class ArmState(BaseModel):
    arm: str
    open: bool = Field(description="False once the arm is closed in this stratum")
    assigned: int
    outcomes: int
    observed: float | None = Field(description="The success rate or mean; null without outcomes")
    estimate: float | None = Field(description="The response that the method steers by; else `observed`")
    urn: dict[str, float] | None = Field(description="Balls by kind; null for a method without urns")


class StratumState(BaseModel):
    stratum: Stratum
    arms: list[ArmState]


class TrialState(TrialScoped):
    method: str
    strata: Annotated[Sequence[StratumState], MayBeOnDemand]


class TrialStatistics(Statistics, TrialScoped):
    """Statistics on the outcomes so far. Reading them spends no alpha."""


class StatisticsQuery(Query):
    control: Name | None = Field(None, description="The arm to compare against; the first by default")
    outcome: Name | None = Field(None, description="The name of an outcome; the primary by default")


def read_state(service: Service, actor: Actor, trial_id: str) -> TrialState:
    with service.disclosing(actor, Action.READ_STATE, trial_id) as change:
        change.log_read("state")
    strata = _states(change.allocator)
    return TrialState(method=change.trial.design.method, strata=strata, rehearsal=change.trial.rehearsal)


def describe_state(allocator: Allocator) -> list[StratumState]:
    return list(_states(allocator))


def _states(allocator: Allocator) -> Sequence[StratumState]:
    method, tally = allocator.method, allocator.state.tally
    urns, estimates, means = method.urns(allocator.state), method.estimates(allocator.state), tally.observed()

    def arm_state(arm: int, stratum: int) -> ArmState:
        cell = arm, stratum, 0
        observed = float(means[cell]) if tally.outcomes[cell] else None
        return ArmState(
            arm=method.spec.arm_names[arm],
            open=allocator.state.open is None or bool(allocator.state.open[cell]),
            assigned=int(tally.assigned[cell]),
            outcomes=int(tally.outcomes[cell]),
            observed=observed,
            estimate=observed if estimates is None else float(estimates[cell]),
            urn=None if urns is None else {kind: float(balls[cell]) for kind, balls in urns.items()},
        )

    def stratum_state(stratum: int) -> StratumState:
        arms = [arm_state(arm, stratum) for arm in range(len(method.spec.arms))]
        return StratumState(stratum=method.spec.stratum_labels[stratum], arms=arms)

    return OnDemand(method.spec.stratum_count, stratum_state)


def read_statistics(service: Service, actor: Actor, trial_id: str, query: StatisticsQuery) -> TrialStatistics:
    with service.disclosing(actor, Action.READ_RESULTS, trial_id) as change:
        control = change.trial.arm_choices.position("control", query.control) if query.control else 0
        secondary = change.trial.secondary_named("outcome", query.outcome)
        change.log_read("statistics")
    with snapshot(service, actor, Action.READ_RESULTS, trial_id) as view:
        return outcome_statistics(view, secondary, control)


def outcome_statistics(view: TrialView, secondary: str | None, control: int = 0) -> TrialStatistics:
    """`view` is a snapshot."""
    statistics = statistics_of(view.allocator, data_of(view, secondary), control)
    statistics.note = NO_ALPHA if secondary else None
    if view.trial.spec_of(secondary).outcome.safety:
        statistics.by_treatment_received = summarize(
            data_of(view, secondary, as_treated=True), control
        ).overall
    return TrialStatistics(**vars(statistics), rehearsal=view.trial.rehearsal)


def statistics_of(allocator: Allocator, data: TrialData, control: int = 0) -> Statistics:
    method, state = allocator.method, allocator.state
    if data.spec is not method.spec:
        return summarize(data, control)
    statistics = summarize(data, control, lambda tally: method.borrowed(state.with_tally(tally)))
    if fit := method.coefficients(state):
        statistics.regression = coefficient_tables(method.spec, fit.names, fit.values, fit.variances)
    return statistics
