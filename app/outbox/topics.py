"""What a subscriber can be told. Anyone may read mail, so each topic's words must be safe for all."""

from collections.abc import Callable
from dataclasses import dataclass

from app.audit.events import (
    ArmClosed,
    BackupRestored,
    DeviationRecorded,
    FollowUpExtended,
    LookTaken,
    OutcomeCorrected,
    OutcomeRecorded,
    ParticipantRandomized,
    ParticipantTransferred,
    ParticipantUnblinded,
    SiteAdded,
    SiteStatusChanged,
    StatusChanged,
    TrialOpened,
)
from app.common.errors import InvalidInput, listed, quoted
from app.store.chain import Event
from app.store.subscriptions import OVERDUE


@dataclass(frozen=True)
class Topic:
    label: str
    headline: Callable[[Event], str]  # from the event's public part
    many: str = ""  # completes "120 …". Without it, each event is urgent and has its own message
    by_site: bool = False  # a subscription for one site hears only of that site's
    imported: bool = False  # a file can bring thousands at once


def _randomized(event: Event) -> str:
    return f"{event.participant} was {'assigned by hand' if event.data['manual'] else 'randomized'}"


def _status(event: Event) -> str:
    status = event.data["status"]
    return f"The trial was {'reopened' if status == 'open' else status}"


def _site_status(event: Event) -> str:
    return f"The site {event.data['site']} was {'reopened' if event.data['status'] == 'open' else 'paused'}"


# No headline says which outcome or which kind of deviation: either can hint at a result or a treatment.
TOPICS = {
    ParticipantRandomized.type_name: Topic(
        "A participant is randomized", _randomized, "participants were randomized", by_site=True
    ),
    ParticipantUnblinded.type_name: Topic(
        "A participant is unblinded in an emergency",
        lambda event: f"{event.participant} was unblinded in an emergency",
        by_site=True,
    ),
    LookTaken.type_name: Topic("A look is taken", lambda event: f"Look {event.data['number']} was taken"),
    StatusChanged.type_name: Topic("The trial is paused, reopened, closed or locked", _status),
    SiteStatusChanged.type_name: Topic("A site is paused or reopened", _site_status, by_site=True),
    ParticipantTransferred.type_name: Topic(
        "A participant is transferred",
        lambda event: f"{event.participant} was transferred to {event.data['site']}",
        by_site=True,
    ),
    DeviationRecorded.type_name: Topic(
        "A deviation is recorded",
        lambda event: f"A deviation of {event.participant} was recorded",
        "deviations were recorded",
        by_site=True,
    ),
    OutcomeRecorded.type_name: Topic(
        "An outcome is recorded",
        lambda event: f"An outcome of {event.participant} was recorded",
        "outcomes were recorded",
        by_site=True,
        imported=True,
    ),
    OutcomeCorrected.type_name: Topic(
        "An outcome is corrected",
        lambda event: f"An outcome of {event.participant} was corrected",
        "outcomes were corrected",
        by_site=True,
        imported=True,
    ),
    TrialOpened.type_name: Topic("The trial is opened", lambda event: "The trial was opened"),
    SiteAdded.type_name: Topic("A site is added", lambda event: f"The site {event.data['site']} was added"),
    BackupRestored.type_name: Topic(
        "The service is restored from a backup", lambda event: "The service was restored from a backup"
    ),
}
LABELS = {name: topic.label for name, topic in TOPICS.items()} | {
    OVERDUE: "Outcomes are overdue (once a day)"
}
_REVEALING = {
    ArmClosed.type_name: "a closure tells of interim results, and of the arms that are left",
    FollowUpExtended.type_name: "longer follow-up shows that the participant had had no event",
}


def checked_topics(names: list[str]) -> list[str]:
    """Each once, in the order of `LABELS`."""
    for name in names:
        if name in _REVEALING:
            raise InvalidInput("events", f"{quoted(name)} is never sent, because {_REVEALING[name]}")
        if name not in LABELS:
            raise InvalidInput(
                "events", f"{quoted(name)} cannot be subscribed to; use any of {listed(LABELS)}"
            )
    if not names:
        raise InvalidInput("events", "choose at least one")
    return [name for name in LABELS if name in names]
