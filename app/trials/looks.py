"""Interim looks. A look freezes the data at an event, never changes, and stops nothing by itself."""

from dataclasses import dataclass
from datetime import datetime

from pydantic import Field

from app.accounts.permissions import Action, Actor
from app.analysis.data import TrialData
from app.analysis.frozen import freeze, read_frozen
from app.analysis.monitoring.look import LookAnalysis, LookComparison, analyse_look
from app.analysis.results import Statistics
from app.audit.events import (
    DATA_EVENTS,
    TIMELINE_EVENTS,
    DeviationRecorded,
    LookTaken,
    OutcomeCorrected,
)
from app.common.errors import Conflict, InvalidInput, NotFound
from app.common.model import Model
from app.common.paging import Paging, TrialPage, TrialScoped, split
from app.common.text import Reason
from app.spec.monitoring import Monitoring
from app.store import events, looks
from app.store.chain import Event
from app.store.events import EventFilter
from app.trials.data import data_of, data_with_conduct, snapshot
from app.trials.results import statistics_of
from app.trials.service import Service, TrialChange, TrialView

MAX_TAKEN = 50
ON_SCHEDULE = 0.05
# After one of these, a look with an earlier cut-off could not be verified.
_UNSETTLING = [*TIMELINE_EVENTS, OutcomeCorrected.type_name]
_DATA = [*DATA_EVENTS, DeviationRecorded.type_name]  # deviations decide the per-protocol result
_PAGE_CELLS = 20_000  # arms × strata × looks


class LookRequest(Model):
    number: int = Field(ge=1, le=MAX_TAKEN, description="The next number, from 1. It is the idempotency key")
    final: bool = Field(
        False, description="Spends all the alpha that is left. A look with every outcome in is final"
    )
    reason: Reason | None = Field(None, description="Needed over 0.05 from the planned fraction")


class LookNotice(TrialScoped):
    """What anyone who may read the open report may know of a look."""

    number: int
    at: datetime
    final: bool
    information: float = Field(description="outcomes / sample_size")
    planned_information: float
    cutoff: int = Field(description="The number of the last event whose data it uses")
    head: str = Field(description="That event's hash")


class Look(LookNotice):
    reason: str | None
    comparisons: list[LookComparison]
    statistics: Statistics


@dataclass(frozen=True)
class NextLook:
    """What a look would be if it were taken now. It holds nothing by arm."""

    number: int
    outcomes: int  # or events
    information: float
    planned: float

    @property
    def must_be_final(self) -> bool:
        return self.information >= 1 or self.number == MAX_TAKEN

    @property
    def off_schedule(self) -> bool:
        return abs(self.information - self.planned) > ON_SCHEDULE + 1e-9


@dataclass(frozen=True)
class _Prepared:
    """A look as it would be at a cut-off."""

    cutoff: int
    head: str
    coming: NextLook
    reason: str | None
    analysis: LookAnalysis
    statistics: str  # those of 2,000 strata are too large for an event, which holds their digest
    digest: str


def notice_of(view: TrialView, event: Event) -> LookNotice:
    look = LookTaken.read(event)
    return LookNotice(
        **event.data | {"cutoff": look.cutoff or event.number - 1},
        at=datetime.fromisoformat(event.at),
        head=look.cutoff_hash or event.previous,
        rehearsal=view.trial.rehearsal,
    )


def look_of(view: TrialView, event: Event) -> Look:
    taken = LookTaken.read(event)
    return Look(
        **vars(notice_of(view, event)),
        reason=taken.reason,
        comparisons=taken.analysis["comparisons"],
        statistics=read_frozen(looks.statistics(view.connection, view.row.id, taken.number) or ""),
    )


def look_event(view: TrialView, number: int) -> Event:
    taken = view.events(LookTaken)
    if not 1 <= number <= len(taken):
        raise NotFound(f"There is no look {number}; {len(taken)} have been taken.")
    return taken[number - 1]


def take_look(service: Service, actor: Actor, trial_id: str, request: LookRequest) -> tuple[Look, bool]:
    """The look, and whether this request took it."""
    event, created = _find_or_take(service, actor, trial_id, request)
    return _loaded(service, actor, trial_id, [event])[0], created


def _find_or_take(service: Service, actor: Actor, trial_id: str, request: LookRequest) -> tuple[Event, bool]:
    """The work can take seconds, so it is done without the trial's lock, and once more if data arrive meanwhile.

    If they do so again, the look keeps its earlier cut-off rather than hold up enrollment.
    """
    for last_try in (False, True):
        with snapshot(service, actor, Action.MONITOR, trial_id) as view:
            ready = _prepare(view, request) if request.number > len(view.events(LookTaken)) else None
        with service.changing(actor, Action.MONITOR, trial_id) as change:
            taken = change.events(LookTaken)
            if request.number <= len(taken):
                change.log_read("look")
                return taken[request.number - 1], False
            assert ready is not None
            if last_try or not _any_since(change, ready, [*_DATA, *_UNSETTLING]):
                return _take(
                    change, _prepare(change, request) if _any_since(change, ready, _UNSETTLING) else ready
                ), True
    raise AssertionError("the last try takes the look")


def _any_since(view: TrialView, ready: _Prepared, types: list[str]) -> bool:
    return bool(
        events.page(view.connection, view.row.id, EventFilter(types), ready.cutoff, view.row.events, 1)
    )


def _loaded(service: Service, actor: Actor, trial_id: str, taken: list[Event]) -> list[Look]:
    """A look never changes, so it is loaded without the trial's lock."""
    with service.reading(actor, Action.READ_RESULTS, trial_id) as view:
        return [look_of(view, event) for event in taken]


def next_look(service: Service, actor: Actor, trial_id: str) -> NextLook:
    """Refuses as taking it would."""
    with snapshot(service, actor, Action.MONITOR, trial_id) as view:
        taken = view.events(LookTaken)
        plan = _require_next(view, taken, len(taken) + 1)
        return _coming(data_of(view), plan, taken)


def _require_next(change: TrialView, taken: list[Event], number: int) -> Monitoring:
    change.require_unlocked()
    if change.trial.monitoring is None:
        raise Conflict(
            "no-monitoring", "The trial has no monitoring plan, so it has no looks. Read its statistics."
        )
    if taken and LookTaken.read(taken[-1]).final:
        raise Conflict("look-after-final", f"Look {len(taken)} was final, and spent all the alpha.")
    if number != len(taken) + 1:
        raise Conflict("look-number", f"The next look is number {len(taken) + 1}.")
    return change.trial.monitoring


def _coming(data: TrialData, plan: Monitoring, taken: list[Event]) -> NextLook:
    outcomes, information = int(data.tally.informative().sum()), data.information()
    one = data.spec.outcome.information_name.removesuffix("s")
    if information <= (LookTaken.read(taken[-1]).information if taken else 0):
        since = "since the last look" if taken else "yet"
        raise Conflict(
            "no-new-information", f"No further {one} has arrived {since}, so there is nothing to look at."
        )
    return NextLook(len(taken) + 1, outcomes, information, plan.looks[min(len(taken), len(plan.looks) - 1)])


def _prepare(view: TrialView, request: LookRequest) -> _Prepared:
    taken = view.events(LookTaken)
    plan = _require_next(view, taken, request.number)
    data, conduct = data_with_conduct(view)
    coming = _coming(data, plan, taken)
    _require_reason(request, coming)
    earlier = [LookAnalysis.model_validate(LookTaken.read(event).analysis) for event in taken]
    analysis = analyse_look(
        data, plan, earlier=earlier, final=request.final or coming.must_be_final, conduct=conduct
    )
    statistics = freeze(statistics_of(view.allocator, data))
    return _Prepared(view.row.events, view.row.head, coming, request.reason, analysis, *statistics)


def _take(change: TrialChange, look: _Prepared) -> Event:
    overtaken = _any_since(change, look, _DATA)
    looks.add_statistics(change.connection, change.trial.id, look.coming.number, look.statistics)
    return change.record(
        LookTaken(
            number=look.coming.number,
            final=look.analysis.final,
            information=look.coming.information,
            planned_information=look.coming.planned,
            reason=look.reason,
            analysis=look.analysis.model_dump(mode="json"),
            statistics_digest=look.digest,
            cutoff=look.cutoff if overtaken else None,
            cutoff_hash=look.head if overtaken else None,
        )
    )


def _require_reason(request: LookRequest, coming: NextLook) -> None:
    if request.reason is None and coming.off_schedule:
        raise InvalidInput(
            "reason",
            f"is required: the information is {coming.information:.3f}, over {ON_SCHEDULE} from the planned "
            f"{coming.planned:.3g}, and looks timed by the results raise the error rate",
        )


def read_look(service: Service, actor: Actor, trial_id: str, number: int) -> Look:
    with service.disclosing(actor, Action.READ_RESULTS, trial_id) as change:
        event = look_event(change, number)
        change.log_read("look")
    return _loaded(service, actor, trial_id, [event])[0]


def list_looks(service: Service, actor: Actor, trial_id: str, paging: Paging) -> TrialPage[Look]:
    with service.disclosing(actor, Action.READ_RESULTS, trial_id) as change:
        (after,) = paging.numbers()
        fitting = max(_PAGE_CELLS // (len(change.trial.arms) * change.trial.stratum_count), 1)
        taken, cursor = split(
            change.events(LookTaken)[after:],
            min(paging.limit, fitting),
            lambda event: LookTaken.read(event).number,
        )
        if taken:
            change.log_read("looks")
    return TrialPage(
        items=_loaded(service, actor, trial_id, taken), next=cursor, rehearsal=change.trial.rehearsal
    )


def list_notices(service: Service, actor: Actor, trial_id: str) -> list[LookNotice]:
    with service.reading(actor, Action.READ_OPEN_REPORT, trial_id) as view:
        return [notice_of(view, event) for event in view.events(LookTaken)]
