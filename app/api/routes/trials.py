from typing import Annotated

from fastapi import Query

from app.accounts.permissions import Action
from app.api.guard import Caller, TheService, needs, router
from app.common.paging import Page, Paging, TrialPage, split
from app.methods.registry import MethodDescription, catalogue
from app.protocol.trial import Trial
from app.trials import lifecycle, sites
from app.trials.lifecycle import StatusChange, TrialReply
from app.trials.notices import Notice, read_notices
from app.trials.sites import NewSite, SiteReply, SiteStatusChange, SiteStatusReply

routes = router("Trials", "/v1")


@routes.get("/methods", **needs(Action.READ_TRIALS))
def list_methods(paging: Annotated[Paging, Query()]) -> Page[MethodDescription]:
    """The allocation methods, each with the schema of its parameters."""
    (after,) = paging.numbers()
    items, cursor = split(catalogue()[after:], paging.limit, lambda _: after + paging.limit)
    return Page(items=items, next=cursor)


@routes.post("/trials", status_code=201, **needs(Action.MANAGE_TRIALS, 409, 413))
def create_trial(service: TheService, caller: Caller, definition: Trial) -> TrialReply:
    """Defines a draft. Send JSON, or YAML with `Content-Type: application/yaml`."""
    return lifecycle.create_trial(service, caller, definition)


@routes.get("/trials", **needs(Action.READ_TRIALS))
def list_trials(service: TheService, caller: Caller, paging: Annotated[Paging, Query()]) -> Page[TrialReply]:
    """The trials that the token covers."""
    return lifecycle.list_trials(service, caller, paging)


@routes.get("/trials/{trial}", **needs(Action.READ_TRIALS, 404))
def read_trial(service: TheService, caller: Caller, trial: str) -> TrialReply:
    """A trial's status and definition."""
    return lifecycle.read_trial(service, caller, trial)


@routes.get("/trials/{trial}/notices", **needs(Action.READ_NOTICES, 404))
def list_notices(service: TheService, caller: Caller, trial: str) -> TrialPage[Notice]:
    """Emergency unblindings, and a lock without a final look. It shows no arm, outcome or reason."""
    return read_notices(service, caller, trial)


@routes.put("/trials/{trial}", **needs(Action.EDIT_DESIGN, 404, 409, 413))
def update_trial(service: TheService, caller: Caller, trial: str, definition: Trial) -> TrialReply:
    """Replaces a draft's definition. A statistician may change only `design`, `analysis` and `monitoring`."""
    return lifecycle.update_trial(service, caller, trial, definition)


@routes.post("/trials/{trial}/status", **needs(Action.MANAGE_TRIALS, 404, 409, 413))
def change_status(service: TheService, caller: Caller, trial: str, request: StatusChange) -> TrialReply:
    """Moves along draft → open ⇄ paused → closed → locked. Opening freezes the definition."""
    return lifecycle.change_status(service, caller, trial, request)


@routes.post("/trials/{trial}/sites", status_code=201, **needs(Action.MANAGE_TRIALS, 404, 409, 413))
def add_site(service: TheService, caller: Caller, trial: str, site: NewSite) -> SiteReply:
    """Adds a site, also mid-trial and where site is a stratum or a factor."""
    return sites.add_site(service, caller, trial, site)


@routes.post("/trials/{trial}/sites/{site:path}/status", **needs(Action.MANAGE_CONDUCT, 404, 409, 413))
def change_site_status(
    service: TheService, caller: Caller, trial: str, site: str, request: SiteStatusChange
) -> SiteStatusReply:
    """Pauses one site's enrollment, or opens it again. Its outcomes and emergency unblinding go on."""
    return sites.change_site_status(service, caller, trial, site, request)
