"""What the board's reports are made from. The open edition is handed nothing sealed, so it can leak nothing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from string import ascii_uppercase

from app.accounts.permissions import Action, Actor
from app.audit import draws
from app.audit.events import ArmClosed, LookTaken
from app.common.errors import Conflict
from app.jobs.rerandomizations import recorded_for
from app.protocol.calibration import AppliedCalibration
from app.protocol.trial import Trial
from app.reports.outcomes import OUTCOME_EVENTS, LoggedOutcomes, Mask, OutcomeResults
from app.simulation.rerandomization import RerandomizationResult
from app.store import events, tokens, users
from app.store.chain import Document, Event
from app.store.events import EventFilter
from app.trials.audit import stream_events
from app.trials.closures import Closure, closure_of
from app.trials.data import snapshot
from app.trials.lifecycle import applied_calibration
from app.trials.looks import Look, look_event, look_of, notice_of
from app.trials.rebuild import replay_stored
from app.trials.results import StratumState, describe_state
from app.trials.service import Service, TrialView


@dataclass(frozen=True)
class OpenSource:
    trial: Trial  # with the sites that it had at the cut-off
    number: int | None  # of the look; None for a report of the trial as it stands
    final: bool
    at: datetime  # of the cut-off's event
    cutoff: int
    head: str
    information: float | None  # the look's
    events: Callable[[], Iterator[Event]]
    calibration: AppliedCalibration | None = field(default=None, kw_only=True)
    taken: datetime = field(kw_only=True)  # when the look was taken, or else the present
    enrolling: bool = field(default=True, kw_only=True)  # False once the trial is closed


@dataclass(frozen=True)
class ClosedSource(OpenSource):
    looks: list[Look]  # from the first to the cut-off
    state: list[StratumState]
    closures: list[Closure]
    outcomes: list[OutcomeResults] = field(kw_only=True)  # the primary first
    mask: Mask | None = field(default=None, kw_only=True)
    rerandomization: RerandomizationResult | None
    issuers: dict[str, Document] = field(
        default_factory=dict
    )  # the actor who issued each token or grant, by its id


def open_source(service: Service, actor: Actor, trial_id: str, number: int | None) -> OpenSource:
    with service.reading(actor, Action.READ_OPEN_REPORT, trial_id) as view:
        return _source(view, number, sealed=False)


def closed_source(
    service: Service, actor: Actor, trial_id: str, number: int | None, masked: bool = False
) -> ClosedSource:
    """Whoever shows the report logs the read."""
    with snapshot(service, actor, Action.READ_RESULTS, trial_id) as view:
        source = _source(view, number, sealed=True)
        mask = mask_of(view) if masked else None
        return ClosedSource(
            **vars(source),
            looks=[look_of(view, event) for event in view.events(LookTaken)[:number]],
            state=describe_state(replay_stored(view.connection, source.trial, source.cutoff).allocator),
            closures=[
                closure_of(view, event) for event in view.events(ArmClosed) if event.number <= source.cutoff
            ],
            outcomes=outcomes_upto(view, source.cutoff, source.taken, mask),
            mask=mask,
            rerandomization=recorded_for(view, number) if number else None,
            issuers={row.id: issuer for row, issuer in tokens.with_issuers(view.connection, None)}
            | users.grantors(view.connection),
        )


def outcomes_upto(
    view: TrialView, cutoff: int, now: datetime, mask: Mask | None = None
) -> list[OutcomeResults]:
    """`view` is a snapshot, so that no redaction changes an id halfway."""
    timeline = view.timeline()
    logged = events.stream(view.connection, view.row.id, EventFilter(OUTCOME_EVENTS), cutoff)
    return LoggedOutcomes(timeline.at_event(cutoff).trial, timeline, logged).results(now, mask)


def mask_of(view: TrialView) -> Mask:
    """Drawn from the trial's first key, so it is secret, and the same at every meeting and after a restore."""
    _require_opened(view)
    arms = sorted(view.trial.arm_names, key=lambda arm: draws.signature(view.keys[0], f"mask {arm}"))
    return {arm: f"Group {letter}" for arm, letter in zip(arms, ascii_uppercase, strict=False)}


def _require_opened(view: TrialView) -> None:
    if view.row.status == "draft":
        raise Conflict("trial-not-open", "The trial is a draft, so there is nothing to report yet.")


def _source(view: TrialView, number: int | None, sealed: bool) -> OpenSource:
    look = None if number is None else notice_of(view, look_event(view, number))
    _require_opened(view)
    cutoff = look.cutoff if look else view.row.events
    (last,) = events.page(view.connection, view.row.id, EventFilter(), cutoff - 1, cutoff, 1)
    phase = view.timeline().at_event(cutoff)
    return OpenSource(
        phase.trial,
        number,
        bool(look and look.final),
        datetime.fromisoformat(last.at),
        cutoff,
        look.head if look else view.row.head,
        look.information if look else None,
        partial(stream_events, view.service, view.row.id, EventFilter(), 0, cutoff, sealed, view.row.events),
        calibration=applied_calibration(view),
        taken=look.at if look else view.service.time_in(view.trial),
        enrolling=phase.status in ("open", "paused"),
    )
