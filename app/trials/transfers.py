"""Moving a participant's care to another site. The arm, the stratum and the site of enrollment stay."""

from pydantic import Field

from app.accounts.permissions import Action, Actor
from app.audit.events import ParticipantTransferred
from app.common.errors import InvalidInput, quoted
from app.common.model import Model
from app.common.paging import TrialScoped
from app.common.text import Name, Reason
from app.trials.service import Service


class Transfer(Model):
    participant: Name
    site: Name = Field(description="The site that takes over")
    reason: Reason


class TransferReply(TrialScoped):
    participant: str
    site: str = Field(description="The site of enrollment, which never changes")
    current_site: str


def transfer(service: Service, actor: Actor, trial_id: str, request: Transfer) -> tuple[TransferReply, bool]:
    """The participant's sites, and whether this request moved them. A repeat changes nothing."""
    with service.changing(actor, Action.MANAGE_CONDUCT, trial_id) as change:
        row = change.participant(request.participant)
        if row.site is None or row.current_site is None:
            raise InvalidInput("site", "this trial has no sites, so nobody can be transferred")
        site = change.trial.site_choices.label("site", request.site)
        moved = site != row.current_site
        if moved:
            change.require_unlocked()
            change.record(
                ParticipantTransferred(
                    participant=row.id, site=site, previous_site=row.current_site, reason=request.reason
                )
            )
            row.transferred_to = site
            change.save_participants([row], ["transferred_to"])
        elif row.transferred_to is None:
            raise InvalidInput("site", f"{quoted(row.id)} is at {quoted(site)} already; name the new site")
    reply = TransferReply(
        participant=row.id, site=row.site, current_site=site, rehearsal=change.trial.rehearsal
    )
    return reply, moved
