"""Unblinded results gathered for one page, so that showing them is one logged read."""

from dataclasses import dataclass

from app.accounts.permissions import Action, Actor
from app.analysis.results import Statistics
from app.audit.events import ArmClosed, LookTaken
from app.jobs.rerandomizations import recorded_for
from app.methods.allocator import Allocator
from app.protocol.calibration import AppliedCalibration
from app.protocol.trial import Trial
from app.reports.outcomes import OutcomeResults
from app.reports.sources import outcomes_upto
from app.simulation.rerandomization import RerandomizationResult
from app.trials.closures import Closure, closure_of
from app.trials.data import data_of, snapshot
from app.trials.lifecycle import applied_calibration
from app.trials.looks import Look, look_event, look_of
from app.trials.results import StratumState, describe_state, statistics_of
from app.trials.service import Service, TrialView


@dataclass(frozen=True)
class LookHistory:
    trial: Trial
    looks: list[Look]  # from the first
    calibration: AppliedCalibration | None = None

    @property
    def final(self) -> bool:
        return self.looks[-1].final

    def upto(self, number: int) -> "LookHistory":
        return LookHistory(self.trial, self.looks[:number], self.calibration)


@dataclass(frozen=True)
class LiveState:
    history: LookHistory
    allocator: Allocator
    strata: list[StratumState]
    statistics: Statistics
    outcomes: list[OutcomeResults]  # none where the statistics say it all


def read_live_state(service: Service, actor: Actor, trial_id: str) -> LiveState:
    with snapshot(service, actor, Action.READ_STATE, trial_id) as view:
        history, allocator, data = _history(view), view.allocator, data_of(view)
        plain = len(view.trial.outcomes) == 1 and not view.trial.outcome.needs_patients
        outcomes = [] if plain else outcomes_upto(view, view.row.events, service.time_in(view.trial))
    _log(service, actor, trial_id, "live state")
    return LiveState(history, allocator, describe_state(allocator), statistics_of(allocator, data), outcomes)


def read_decisions(service: Service, actor: Actor, trial_id: str) -> tuple[LookHistory, list[Closure]]:
    with service.reading(actor, Action.READ_RESULTS, trial_id) as view:
        history, closures = _history(view), [closure_of(view, event) for event in view.events(ArmClosed)]
    if history.looks or closures:
        _log(service, actor, trial_id, "looks" if history.looks else "closures")
    return history, closures


def read_look_in_full(
    service: Service, actor: Actor, trial_id: str, number: int
) -> tuple[LookHistory, list[OutcomeResults], RerandomizationResult | None]:
    """A look after those before it, its outcomes, and its re-randomization test."""
    with snapshot(service, actor, Action.READ_RESULTS, trial_id) as view:
        look_event(view, number)
        history = _history(view, number)
        look = history.looks[-1]
        found = history, outcomes_upto(view, look.cutoff, look.at), recorded_for(view, number)
    _log(service, actor, trial_id, "look")
    return found


def _history(view: TrialView, upto: int | None = None) -> LookHistory:
    return LookHistory(
        view.trial,
        [look_of(view, event) for event in view.events(LookTaken)[:upto]],
        applied_calibration(view),
    )


def _log(service: Service, actor: Actor, trial_id: str, what: str) -> None:
    # Apart from the read, so that enrollment does not wait for it.
    with service.disclosing(actor, Action.READ_RESULTS, trial_id) as change:
        change.log_read(what)
