"""People who were screened and not randomized. They are counted, and never named."""

from collections import Counter
from datetime import datetime
from typing import Annotated

from pydantic import BaseModel, Field

from app.accounts.permissions import Action, Actor
from app.audit.events import ScreeningRecorded
from app.common.errors import Conflict
from app.common.model import Model
from app.common.paging import TrialScoped
from app.common.text import Choices, Name, Reason
from app.protocol.conduct import OTHER_REASON
from app.store import screenings
from app.trials.service import Service
from app.trials.sites import acting_site

# It is public in the log, so it has no room for a name.
RequestId = Annotated[str, Field(pattern=r"^[0-9a-fA-F]{8}(-?[0-9a-fA-F]{4}){3}-?[0-9a-fA-F]{12}$")]


class Screening(Model):
    site: Name | None = Field(None, description="Defaults to the token's site")
    reason: Reason = Field(
        description="One of the trial's `screening_reasons`, or the name of an eligibility question. "
        "Any other text is sealed in the log, and counted as `other`"
    )
    request_id: RequestId | None = Field(None, description="A UUID. With it, a retry is not counted again")


class ScreeningReply(TrialScoped):
    site: str | None
    category: str = Field(description="The reason under which it is counted")
    at: datetime


class ScreeningCount(BaseModel):
    site: str | None
    reason: str
    count: int


class ScreeningCounts(TrialScoped):
    total: int
    reasons: dict[str, int] = Field(description="Over the sites that the reader covers")
    items: list[ScreeningCount] = Field(description="By site and reason, leaving out those with none")


def record_screening(
    service: Service, actor: Actor, trial_id: str, request: Screening
) -> tuple[ScreeningReply, bool]:
    """The record, and whether this request made it."""
    with service.changing(actor, Action.SCREEN, trial_id) as change:
        site, categories = acting_site(change, request.site), change.trial.screening_categories
        position = Choices(categories).find(request.reason)
        new = ScreeningRecorded(
            site=site,
            category=OTHER_REASON if position is None else categories[position],
            request_id=request.request_id and request.request_id.lower().replace("-", ""),
            reason=request.reason if position is None else None,
        )
        known = screenings.find(change.connection, trial_id, site, new.request_id) if new.request_id else None
        if known is None:
            change.require_unlocked()
            if change.row.status == "draft":
                raise Conflict("trial-not-open", "The trial is a draft; screening starts when it opens.")
            change.record(new)
        elif known.category != new.category:
            raise Conflict("screening-differs", "This request_id was sent before with another reason.")
    at = known.at if known else change.at
    return ScreeningReply(
        site=site, category=new.category, at=at, rehearsal=change.trial.rehearsal
    ), not known


def count_screenings(service: Service, actor: Actor, trial_id: str) -> ScreeningCounts:
    with service.reading(actor, Action.READ_SCREENINGS, trial_id) as view:
        counts = screenings.counts(view.connection, trial_id, view.row.events, view.visibility.site)
    trial = view.trial
    sites = {site: position for position, site in enumerate(trial.sites)}
    items = [
        ScreeningCount(site=site, reason=reason, count=count) for (site, reason), count in counts.items()
    ]
    items.sort(
        key=lambda item: (sites.get(item.site or "", 0), trial.screening_categories.index(item.reason))
    )
    totals: Counter[str] = Counter()
    for item in items:
        totals[item.reason] += item.count
    return ScreeningCounts(
        total=totals.total(),
        reasons={reason: totals[reason] for reason in trial.screening_categories if totals[reason]},
        items=items,
        rehearsal=trial.rehearsal,
    )
