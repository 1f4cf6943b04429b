"""Adding a site, also to a trial that is under way."""

from app.definition.errors import InvalidInput, quoted
from app.definition.model import Model
from app.definition.text import Name
from app.trials.access import Action, Actor
from app.trials.errors import Conflict
from app.trials.rebuild import rebuild
from app.trials.replies import TrialScoped
from app.trials.service import Service


class NewSite(Model):
    name: Name


class SiteReply(TrialScoped):
    name: str
    sites: list[str]


def add_site(service: Service, actor: Actor, trial_id: str, site: NewSite) -> SiteReply:
    with service.changing(actor, Action.MANAGE_TRIALS, trial_id) as change:
        change.require_unlocked()
        opened = change.row.status != "draft"
        if change.trial.site_choices.find(site.name) is not None:
            raise Conflict("site-exists", f"The trial has the site {quoted(site.name)} already.")
        if opened and not change.trial.sites:
            raise Conflict("sites-fixed", "The trial opened without sites, so its participants have none.")
        if opened and change.trial.monitors_sites:
            raise Conflict(
                "sites-fixed", "Each site is monitored as a stratum, so another would change every boundary."
            )
        try:
            change.set_definition(change.trial.with_sites([site.name]))
        except InvalidInput as error:
            if error.faults[0].field == "sites":
                raise InvalidInput("name", error.faults[0].message) from None
            raise Conflict("sites-fixed", f"The definition does not allow another site. {error}") from None
        change.record("site_added", site=site.name)
        if opened:
            rebuild(change)
    return SiteReply(name=site.name, sites=change.trial.sites, rehearsal=change.trial.rehearsal)
