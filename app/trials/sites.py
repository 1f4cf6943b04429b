"""Adding a site, also to a trial that is under way."""

from app.accounts.permissions import Action, Actor
from app.audit.events import SiteAdded
from app.common.errors import Conflict, InvalidInput, quoted
from app.common.model import Model
from app.common.paging import TrialScoped
from app.common.text import Name
from app.protocol.trial import Trial
from app.trials.rebuild import checkpoint, rebuild
from app.trials.service import Service, TrialView


class NewSite(Model):
    name: Name


class SiteReply(TrialScoped):
    name: str
    sites: list[str]


def add_site(service: Service, actor: Actor, trial_id: str, site: NewSite) -> SiteReply:
    with service.reading(actor, Action.MANAGE_TRIALS, trial_id) as view:
        start = None if view.row.status == "draft" else checkpoint(view, _with_site(view, site.name))
    with service.changing(actor, Action.MANAGE_TRIALS, trial_id) as change:
        change.set_definition(_with_site(change, site.name))
        change.record(SiteAdded(site=site.name))
        if change.row.status != "draft":
            rebuild(change, start)
    return SiteReply(name=site.name, sites=change.trial.sites, rehearsal=change.trial.rehearsal)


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
