from typing import Annotated

from fastapi import Query, Response

from app.accounts.permissions import Action
from app.api.guard import Caller, TheService, needs, router
from app.common.paging import TrialPage
from app.trials import roster, screenings, transfers
from app.trials.roster import (
    ListedDeviation,
    ListedEvent,
    ListedTransfer,
    RosterEntry,
    RosterQuery,
    SiteQuery,
)
from app.trials.screenings import Screening, ScreeningCounts, ScreeningReply
from app.trials.transfers import Transfer, TransferReply

routes = router("Conduct")
_MOVED = {200: {"model": TransferReply, "description": "A repeat: the participant is there already"}}
_COUNTED = {200: {"model": ScreeningReply, "description": "A repeat of a `request_id`"}}


@routes.post("/screenings", status_code=201, **needs(Action.SCREEN, 404, 409, 413, responses=_COUNTED))
def record_screening(
    service: TheService, caller: Caller, trial: str, request: Screening, response: Response
) -> ScreeningReply:
    """Counts someone who was screened and not randomized."""
    reply, created = screenings.record_screening(service, caller, trial, request)
    response.status_code = 201 if created else 200
    return reply


@routes.get("/screenings", **needs(Action.READ_SCREENINGS, 404))
def count_screenings(service: TheService, caller: Caller, trial: str) -> ScreeningCounts:
    """How many were screened and not randomized, by site and reason."""
    return screenings.count_screenings(service, caller, trial)


@routes.post("/transfers", status_code=201, **needs(Action.MANAGE_CONDUCT, 404, 409, 413, responses=_MOVED))
def transfer_participant(
    service: TheService, caller: Caller, trial: str, request: Transfer, response: Response
) -> TransferReply:
    """Moves a participant's care and emergency unblinding to another site. The arm and the stratum stay."""
    reply, moved = transfers.transfer(service, caller, trial, request)
    response.status_code = 201 if moved else 200
    return reply


@routes.get("/roster", **needs(Action.READ_BLINDED_LISTS, 404))
def list_roster(
    service: TheService, caller: Caller, trial: str, query: Annotated[RosterQuery, Query()]
) -> TrialPage[RosterEntry]:
    """The participants in order of enrollment, with no arm, outcome or reason."""
    return roster.list_roster(service, caller, trial, query)


@routes.get("/deviations", **needs(Action.READ_BLINDED_LISTS, 404))
def list_deviations(
    service: TheService, caller: Caller, trial: str, query: Annotated[SiteQuery, Query()]
) -> TrialPage[ListedDeviation]:
    """Deviations, newest first, with no arm or reason."""
    return roster.list_deviations(service, caller, trial, query)


@routes.get("/unblindings", **needs(Action.READ_BLINDED_LISTS, 404))
def list_unblindings(
    service: TheService, caller: Caller, trial: str, query: Annotated[SiteQuery, Query()]
) -> TrialPage[ListedEvent]:
    """Emergency unblindings, newest first, with no arm or reason."""
    return roster.list_unblindings(service, caller, trial, query)


@routes.get("/transfers", **needs(Action.READ_BLINDED_LISTS, 404))
def list_transfers(
    service: TheService, caller: Caller, trial: str, query: Annotated[SiteQuery, Query()]
) -> TrialPage[ListedTransfer]:
    """Transfers, newest first, with no arm or reason."""
    return roster.list_transfers(service, caller, trial, query)
