"""A trial's sites: adding one, also mid-trial, and pausing its enrollment."""

from app.accounts.permissions import Action, Actor
from app.audit.events import SiteAdded, SiteStatusChanged
from app.common.errors import Conflict, InvalidInput, NotFound, listed, quoted
from app.common.model import Model
from app.common.paging import TrialScoped
from app.common.text import Name, Reason
from app.protocol.timeline import SiteStatus
from app.protocol.trial import Trial
from app.trials.rebuild import checkpoint, rebuild
from app.trials.service import Service, TrialView


class NewSite(Model):
    name: Name


class SiteReply(TrialScoped):
    name: str
    sites: list[str]


class SiteStatusChange(Model):
    status: SiteStatus
    reason: Reason


class SiteStatusReply(TrialScoped):
    site: str
    status: SiteStatus


def acting_site(view: TrialView, given: str | None) -> str | None:
    """The site that a request names, or else the actor's own."""
    trial = view.trial
    if not trial.sites:
        if given is not None:
            raise InvalidInput("site", "this trial has no sites; leave it out")
        return None
    site = view.visibility.site if given is None else trial.site_choices.label("site", given)
    if site is None:
        raise InvalidInput("site", f"is required; use one of {listed(trial.sites)}")
    view.visibility.require_site(site)
    return site


def add_site(service: Service, actor: Actor, trial_id: str, site: NewSite) -> SiteReply:
    with service.reading(actor, Action.MANAGE_TRIALS, trial_id) as view:
        start = None if view.row.status == "draft" else checkpoint(view, _with_site(view, site.name))
    with service.changing(actor, Action.MANAGE_TRIALS, trial_id) as change:
        change.set_definition(_with_site(change, site.name))
        change.record(SiteAdded(site=site.name))
        if change.row.status != "draft":
            rebuild(change, start)
    return SiteReply(name=site.name, sites=change.trial.sites, rehearsal=change.trial.rehearsal)


def change_site_status(
    service: Service, actor: Actor, trial_id: str, name: str, request: SiteStatusChange
) -> SiteStatusReply:
    """Asking for the status that the site already has changes nothing, so a retry is safe."""
    with service.changing(actor, Action.MANAGE_CONDUCT, trial_id) as change:
        site, paused = site_named(change, name), set(change.row.paused_sites or ())
        if (site in paused) != (request.status == "paused"):
            change.require_unlocked()
            if change.row.status not in ("open", "paused"):
                raise Conflict(
                    "trial-not-open", f"The trial is {change.row.status}, so no site is enrolling."
                )
            change.set(paused_sites=sorted(paused ^ {site}) or None)
            change.record(SiteStatusChanged(site=site, status=request.status, reason=request.reason))
    return SiteStatusReply(site=site, status=request.status, rehearsal=change.trial.rehearsal)


def site_named(view: TrialView, name: str) -> str:
    position = view.trial.site_choices.find(name)
    if position is None:
        raise NotFound(f"There is no site {quoted(name)} in this trial.")
    return view.trial.sites[position]


def _with_site(view: TrialView, name: str) -> Trial:
    view.require_unlocked()
    trial, opened = view.trial, view.row.status != "draft"
    if trial.site_choices.find(name) is not None:
        raise Conflict("site-exists", f"The trial has the site {quoted(name)} already.")
    if opened and not trial.sites:
        raise Conflict("sites-fixed", "The trial opened without sites, so its participants have none.")
    if opened and trial.monitors_sites:
        raise Conflict(
            "sites-fixed", "Each site is monitored as a stratum, so another would change every boundary."
        )
    try:
        return trial.with_sites([name])
    except InvalidInput as error:
        if error.faults[0].field == "sites":
            raise InvalidInput("name", error.faults[0].message) from None
        raise Conflict("sites-fixed", f"The definition does not allow another site. {error}") from None
