"""Dropping an arm in one stratum or in all, and stopping a stratum. A closure is for good."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from pydantic import Field

from app.accounts.permissions import Action, Actor
from app.audit.events import ArmClosed
from app.common.arrays import Flags
from app.common.errors import Conflict, InvalidInput
from app.common.model import Model
from app.common.paging import Paging, TrialPage, TrialScoped, split
from app.common.text import Name, Reason
from app.protocol.trial import Trial
from app.spec.trial import Stratum
from app.store.chain import Event
from app.trials.service import Service, TrialChange, TrialView


class ClosureRequest(Model):
    arm: Name | None = Field(None, description="Leave it out, with a stratum, to stop that stratum")
    stratum: dict[str, Name] | None = Field(
        None, description="As replies give it; leave it out for every stratum"
    )
    reason: Reason


class Closure(TrialScoped):
    arm: str | None = Field(description="Null means every arm")
    stratum: Stratum | None = Field(description="Null means every stratum")
    reason: str
    at: datetime


@dataclass(frozen=True)
class Consequences:
    arm: str | None
    stratum: Stratum | None
    closes_any: bool  # false if earlier closures cover it
    stopping: list[Stratum]
    still_enrolling: int  # strata
    earlier: int  # closures


def closure_of(view: TrialView, event: Event) -> Closure:
    return Closure(**event.secret, at=datetime.fromisoformat(event.at), rehearsal=view.trial.rehearsal)


def close(
    service: Service, actor: Actor, trial_id: str, request: ClosureRequest, previewed_after: int | None = None
) -> tuple[Closure, bool]:
    """The closure, and whether this request made it. `previewed_after` is the `earlier` of its consequences."""
    with service.changing(actor, Action.MONITOR, trial_id) as change:
        (arm, stratum), earlier = _read(change.trial, request), change.events(ArmClosed)
        for event in earlier:
            closed = ArmClosed.read(event)
            if (closed.arm, closed.stratum) == (arm, stratum):
                change.log_read("closures")
                return closure_of(change, event), False
        _require_closable(change)
        if previewed_after not in (None, len(earlier)):
            raise InvalidInput(
                "",
                "Another closure was made meanwhile. Review this one again before you confirm.",
            )
        change.allocator.close(change.trial.cells(arm, stratum))
        change.save_state()
        return closure_of(
            change, change.record(ArmClosed(arm=arm, stratum=stratum, reason=request.reason))
        ), True


def preview_closure(service: Service, actor: Actor, trial_id: str, request: ClosureRequest) -> Consequences:
    """What `close` would do. It tells of earlier closures, so it is a logged read if there are any."""
    with service.disclosing(actor, Action.MONITOR, trial_id) as change:
        trial, earlier = change.trial, len(change.events(ArmClosed))
        arm, stratum = _read(trial, request)
        _require_closable(change)
        if earlier:
            change.log_read("closures")
        state = change.allocator.state
    before = trial.cells(None, None) if state.open is None else state.open
    after = before & ~trial.cells(arm, stratum)
    was, stays = enrolling(before), enrolling(after)
    stopping = [labels for labels, stops in zip(trial.stratum_labels, was & ~stays, strict=True) if stops]
    return Consequences(arm, stratum, bool((before != after).any()), stopping, int(stays.sum()), earlier)


def enrolling(open_cells: Flags) -> Flags:
    """By stratum: whether it still has two arms to choose between."""
    return np.asarray(open_cells[..., 0].sum(0) >= 2)


def _read(trial: Trial, request: ClosureRequest) -> tuple[str | None, Stratum | None]:
    arm = request.arm and trial.arm_choices.label("arm", request.arm)
    stratum = trial.read_stratum("stratum", request.stratum) if request.stratum else None
    if arm is None and stratum is None:
        raise InvalidInput("arm", "is required, unless a stratum is to stop; an admin closes the whole trial")
    return arm, stratum


def _require_closable(change: TrialChange) -> None:
    change.require_unlocked()
    if change.row.status == "draft":
        raise Conflict("trial-not-open", "The trial is a draft; change its definition instead.")


def list_closures(service: Service, actor: Actor, trial_id: str, paging: Paging) -> TrialPage[Closure]:
    with service.disclosing(actor, Action.READ_RESULTS, trial_id) as change:
        (after,) = paging.numbers()
        later = [event for event in change.events(ArmClosed) if event.number > after]
        if later:
            change.log_read("closures")
    found, cursor = split(later, paging.limit, lambda event: event.number)
    return TrialPage(
        items=[closure_of(change, event) for event in found], next=cursor, rehearsal=change.trial.rehearsal
    )


def require_open_stratum(view: TrialView, stratum: int) -> None:
    open_cells = view.allocator.state.open
    if open_cells is not None and not enrolling(open_cells[:, stratum]):
        # Which arm closed, and why, would tell a site the interim results.
        raise Conflict("stratum-not-enrolling", "The trial no longer enrolls patients like this one.")


def require_open_arm(view: TrialView, stratum: int, arm: str, at: datetime) -> None:
    """For a manual assignment, which counts if its arm was open when it was made."""
    if view.allocator.state.open is None:
        return
    then = view.timeline().at_time(at)
    # A draft had nothing closed, though it may have had other arms.
    if then.status != "draft" and arm not in then.arms_on_offer(view.trial.stratum_labels[stratum]):
        raise Conflict(
            "stratum-not-enrolling",
            "That arm or stratum is closed. If the patient was assigned before it closed, give manual.assigned_at.",
        )
