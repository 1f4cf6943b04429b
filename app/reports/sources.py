"""What a look's reports are made from. The open edition is handed nothing sealed, so it can leak nothing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

from app.accounts.permissions import Action, Actor
from app.audit.events import ArmClosed, LookTaken
from app.jobs.rerandomizations import recorded_for
from app.protocol.calibration import AppliedCalibration
from app.protocol.trial import Trial
from app.simulation.rerandomization import RerandomizationResult
from app.store import tokens, users
from app.store.chain import Document, Event
from app.store.events import EventFilter
from app.trials.audit import stream_events
from app.trials.closures import Closure, closure_of
from app.trials.lifecycle import applied_calibration
from app.trials.looks import Look, look_event, look_of, notice_of
from app.trials.rebuild import replay_stored
from app.trials.results import StratumState, describe_state
from app.trials.service import Service, TrialView


@dataclass(frozen=True)
class OpenSource:
    trial: Trial  # with the sites that it had at the cut-off
    number: int
    final: bool
    at: datetime
    cutoff: int
    head: str
    information: float
    events: Callable[[], Iterator[Event]]
    calibration: AppliedCalibration | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class ClosedSource(OpenSource):
    looks: list[Look]  # from the first to this one
    state: list[StratumState]
    closures: list[Closure]
    rerandomization: RerandomizationResult | None
    issuers: dict[str, Document] = field(
        default_factory=dict
    )  # the actor who issued each token or grant, by its id


def open_source(service: Service, actor: Actor, trial_id: str, number: int) -> OpenSource:
    with service.reading(actor, Action.READ_OPEN_REPORT, trial_id) as view:
        return _source(view, number, sealed=False)


def closed_source(service: Service, actor: Actor, trial_id: str, number: int) -> ClosedSource:
    """Whoever shows the report logs the read."""
    with service.reading(actor, Action.READ_RESULTS, trial_id) as view:
        source = _source(view, number, sealed=True)
        return ClosedSource(
            **vars(source),
            looks=[look_of(view, event) for event in view.events(LookTaken)[:number]],
            state=describe_state(replay_stored(view.connection, source.trial, source.cutoff).allocator),
            closures=[
                closure_of(view, event) for event in view.events(ArmClosed) if event.number <= source.cutoff
            ],
            rerandomization=recorded_for(view, number),
            issuers={row.id: issuer for row, issuer in tokens.with_issuers(view.connection, None)}
            | users.grantors(view.connection),
        )


def _source(view: TrialView, number: int, sealed: bool) -> OpenSource:
    look = notice_of(view, look_event(view, number))
    events = partial(
        stream_events, view.service, view.row.id, EventFilter(), 0, look.cutoff, sealed, view.row.events
    )
    return OpenSource(
        view.timeline().at_event(look.cutoff).trial,
        number,
        look.final,
        look.at,
        look.cutoff,
        look.head,
        look.information,
        events,
        calibration=applied_calibration(view),
    )
