"""The types of event. What a release has written must stay readable: add fields, with a default, but change none."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from typing import TYPE_CHECKING, Literal

from app.audit.payload import EVENT_TYPES, ParticipantEvent, Payload, Public, ServiceEvent, TimelineEvent
from app.common.model import shown
from app.common.times import when
from app.outcomes.base import Value
from app.protocol.calibration import AppliedCalibration, CalibrationRun
from app.protocol.timeline import DefinitionVersion, Gap, Phase, SiteStatus, Status
from app.spec.trial import Covariates, Stratum
from app.store.chain import Chain, Document, Event

DeviationKind = Literal["withdrawn", "ineligible", "duplicate", "treatment_received", "covariates_corrected"]
_DEVIATIONS: dict[DeviationKind, str] = {
    "withdrawn": "{} was withdrawn",
    "ineligible": "{} was found to be ineligible",
    "duplicate": "{} was found to be enrolled twice",
    "treatment_received": "The treatment that {} received was reported",
    "covariates_corrected": "The covariates of {} were corrected",
}
RefusalCause = Literal["wrong-role", "wrong-scope", "token-revoked", "token-expired"]
_REFUSALS: dict[RefusalCause, str] = {
    "wrong-role": "the role may not do that",
    "wrong-scope": "the role does not cover that trial or site",
    "token-revoked": "the token was revoked",
    "token-expired": "the token has expired",
}
_MAX_SEQUENCES_TOLD = 60  # characters; the event's fields have them all
_MAX_EVENTS_TOLD = 10
_READS = {
    "audit": "audit log",
    "bundle": "audit bundle",
    "state": "live state",
    "participant": "record",
}


def _part(template: str, value: object) -> str:
    return "" if value is None else template.format(shown(value))


def _pairs(values: Document | None) -> str | None:
    return ", ".join(f"{name} {shown(value)}" for name, value in values.items()) if values else None


class DefinitionEvent(TimelineEvent):
    definition: Public[Document]

    def advance(self, phase: Phase) -> Phase:
        return replace(phase, definition=DefinitionVersion(self.definition))


class TrialCreated(DefinitionEvent, name="trial_created", label="Trial defined"):
    template = "The trial was defined as a draft"


class TrialUpdated(DefinitionEvent, name="trial_updated", label="Draft changed"):
    template = "The draft's definition was changed"


class CalibrationApplied(DefinitionEvent, name="calibration_applied", label="Calibration applied"):
    job: Public[str]
    nominal_alpha: Public[float]
    lowest: Public[float]
    highest: Public[float]
    replications: Public[int]
    design_digest: Public[str]

    template = "The calibration {job} was applied, which set the plan's level to {nominal_alpha}"

    def calibration(self) -> AppliedCalibration:
        run = CalibrationRun.model_validate(self, from_attributes=True)
        return AppliedCalibration(run, DefinitionVersion(self.definition).trial)


class TrialOpened(DefinitionEvent, name="trial_opened", label="Trial opened"):
    software_version: Public[str]
    method_version: Public[int]
    draw_version: Public[int]
    key_commitment: Public[str]
    reason: str | None

    template = "The trial was opened, which fixed its definition and key"

    def advance(self, phase: Phase) -> Phase:
        return replace(super().advance(phase), status="open", key_commitment=self.key_commitment)


class StatusChanged(TimelineEvent, name="status_changed", label="Status changed"):
    status: Public[Status]
    previous_status: Public[Status]
    reason: str | None

    template = "The trial went from {previous_status} to {status}"

    def advance(self, phase: Phase) -> Phase:
        return replace(phase, status=self.status)


class ParticipantRandomized(ParticipantEvent, name="participant_randomized", label="Assignment"):
    sequence: Public[int]
    site: Public[str | None]
    covariates: Public[Covariates]
    stratum: Public[Stratum]
    code: Public[str | None]
    manual: Public[bool]
    assigned_at: Public[str | None] = None
    eligibility: Public[dict[str, bool] | None] = None  # the answers, by question
    arm: str
    reason: str | None = None
    probabilities: dict[str, float]
    draws: list[float]

    steers_allocation = True

    def omitted(self) -> list[str]:
        unasked = ["eligibility"] if self.eligibility is None else []
        return unasked if self.manual else [*unasked, "assigned_at", "reason"]

    def append_to(self, chain: Chain, at: datetime, actor: Document) -> Event:
        chain.sequences[self.participant] = self.sequence
        return super().append_to(chain, at, actor)

    def heading(self) -> tuple[str, bool]:
        return ("Manual assignment", True) if self.manual else super().heading()

    def sentence(self) -> str:
        return self.local_sentence(UTC)

    def local_sentence(self, zone: tzinfo) -> str:
        at = self.assigned_at and when(self.assigned_at, zone)
        return (
            f"{self.participant} was {'assigned by hand' if self.manual else 'randomized'}"
            f"{_part(' to {}', self.disclosed('arm'))}{_part(' on {}', at)}"
            f"{_part(', with the code {}', self.code)}{_part(' ({})', _pairs(self.covariates))}"
        )


class OutcomeEvent(ParticipantEvent):
    site: Public[str | None]
    value: Value | None
    outcome: Public[str | None] = None  # a secondary outcome's name; absent for the primary outcome

    def omitted(self) -> Iterable[str]:
        return ["outcome"] if self.outcome is None else []

    @property
    def _subject(self) -> str:
        return f"The outcome{_part(' {}', self.outcome)} of {self.participant}"


class OutcomeRecorded(OutcomeEvent, name="outcome_recorded", label="Outcome"):
    value: Value
    reason: str | None

    steers_allocation = True

    def sentence(self) -> str:
        return f"{self._subject} was recorded{_part(': {}', self.disclosed('value'))}"


class FollowUpExtended(OutcomeEvent, name="follow_up_extended", label="Follow-up"):
    value: Value
    previous: Value
    reason: str | None

    def sentence(self) -> str:
        return f"{self._subject} has longer follow-up{_part(': {}', self.disclosed('value'))}"


class OutcomeCorrected(OutcomeEvent, name="outcome_corrected", label="Outcome corrected"):
    retracted: Public[bool]
    previous: Value | None
    reason: str | None

    notable = True

    def sentence(self) -> str:
        values = _part(" from {}", self.disclosed("previous")) + _part(" to {}", self.disclosed("value"))
        return f"{self._subject} was {'retracted' if self.retracted else 'corrected'}{values}"


class DeviationRecorded(ParticipantEvent, name="deviation_recorded", label="Deviation"):
    site: Public[str | None]
    kind: Public[DeviationKind]
    reason: str
    covariates: Public[Covariates | None] = None
    code: str | None = None
    arm: str | None = None
    duplicate_of: Public[str | None] = None

    notable = True

    def omitted(self) -> list[str]:
        return [name for name in ("covariates", "code", "arm", "duplicate_of") if getattr(self, name) is None]

    def sentence(self) -> str:
        detail = _pairs(self.covariates) or self.arm or _part("also as {}", self.duplicate_of)
        return _DEVIATIONS[self.kind].format(self.participant) + _part(": {}", detail or None)


class ParticipantUnblinded(ParticipantEvent, name="participant_unblinded", label="Emergency unblinding"):
    site: Public[str | None]
    issued_by: Public[Document | None] = None  # the actor who issued the token
    reason: str
    arm: str

    allowed_after_lock = notable = True

    def omitted(self) -> list[str]:
        return [] if self.issued_by else ["issued_by"]

    def sentence(self) -> str:
        return f"The arm of {self.participant} was revealed{_part(': {}', self.disclosed('arm'))}"


class SiteAdded(TimelineEvent, name="site_added", label="Site added"):
    site: Public[str]

    template = "The site {site} was added"

    def advance(self, phase: Phase) -> Phase:
        return replace(phase, definition=phase.definition.with_site(self.site))


class SiteStatusChanged(TimelineEvent, name="site_status_changed", label="Site paused or reopened"):
    site: Public[str]
    status: Public[SiteStatus]
    reason: str

    def advance(self, phase: Phase) -> Phase:
        others = phase.paused_sites - {self.site}
        return replace(phase, paused_sites=others | {self.site} if self.status == "paused" else others)

    def sentence(self) -> str:
        return f"Enrollment at {self.site} was {'paused' if self.status == 'paused' else 'opened again'}"


class ParticipantTransferred(ParticipantEvent, name="participant_transferred", label="Transfer"):
    site: Public[str]
    previous_site: Public[str]
    reason: str

    template = "{participant} was transferred from {previous_site} to {site}"
    notable = True


class ScreeningRecorded(Payload, name="screening_recorded", label="Screening"):
    site: Public[str | None]
    category: Public[str]  # one of the definition's `screening_categories`, never a site's own words
    request_id: Public[str | None]
    reason: str | None  # the site's own words, if they name no category

    template = "Someone was screened and not randomized: {category}"


class LookTaken(Payload, name="look_taken", label="Look"):
    number: Public[int]
    final: Public[bool]
    information: Public[float]
    planned_information: Public[float]
    reason: str | None
    analysis: Document
    statistics_digest: str
    # Only if events came in while the look was worked out. Otherwise it uses all that came before it.
    cutoff: Public[int | None] = None
    cutoff_hash: Public[str | None] = None

    def omitted(self) -> Iterable[str]:
        return ["cutoff", "cutoff_hash"] if self.cutoff is None else []

    def sentence(self) -> str:
        final = ", the final one," if self.final else ""
        return f"Look {self.number}{final} was taken with {self.information:.0%} of the planned outcomes"


class RerandomizationRecorded(Payload, name="rerandomization_recorded", label="Re-randomization test"):
    look: Public[int]
    job: Public[str]
    result: Document

    template = "A re-randomization test of look {look} was recorded"


class ArmClosed(TimelineEvent, name="arm_closed", label="Arm closed"):
    arm: str | None
    stratum: Stratum | None
    reason: str

    steers_allocation = notable = True

    def advance(self, phase: Phase) -> Phase:
        return phase.closing(self)

    def sentence(self) -> str:
        if not hasattr(self, "arm"):
            return "An arm was closed"
        return f"The arm {self.arm} was closed in {_pairs(self.stratum) or 'every stratum'}"


class TextRedacted(Payload, name="text_redacted", label="Redaction"):
    participant: str | None  # with the new id, if it was replaced
    id_events: Public[list[int]]  # those in which the participant's id was replaced
    reason_events: Public[list[int]]  # those whose reason was removed
    vouchers: Public[list[Document]]  # for each of these in version 1: `event`, and its new `hash` or `seal`
    reports: Public[list[str]]  # the stored reports that were discarded
    reason: Public[str]

    allowed_after_lock = notable = True

    def sentence(self) -> str:
        numbers = ", ".join(map(str, self.reason_events[:_MAX_EVENTS_TOLD]))
        if more := len(self.reason_events[_MAX_EVENTS_TOLD:]):
            numbers += f" and {more:,} more"
        whose = "reason of event {} was" if len(self.reason_events) == 1 else "reasons of events {} were"
        removed = f"{whose.format(numbers)} removed" if numbers else None
        if not self.id_events:
            return f"The {removed}"
        return f"A participant's id was replaced with {self.participant}{_part(', and the {}', removed)}"


class UnblindedRead(Payload, name="unblinded_read", label="Unblinded read"):
    participant: str | None
    what: Public[str]
    site: Public[str | None]
    count: Public[int | None] = None  # of the participants whose records were shown
    sequences: Public[str | None] = None  # theirs, in a list, such as "1-3, 7"
    issued_by: Public[Document | None] = None  # the actor who issued the token

    allowed_after_lock = True

    def omitted(self) -> list[str]:
        return [name for name in ("count", "sequences", "issued_by") if getattr(self, name) is None]

    def heading(self) -> tuple[str, bool]:
        return ("Nothing shown", False) if self.count == 0 else super().heading()

    def sentence(self) -> str:
        if self.count == 0:
            return f"The {self.what} found nobody, so no arm was shown"
        what = "a look" if self.what == "look" else f"the {_READS.get(self.what, self.what)}"
        if self.count and not self.participant:
            what = "the records" if self.sequences else what
            what += f" of {self.count:,} {'participant' if self.count == 1 else 'participants'}"
            if self.sequences and len(self.sequences) <= _MAX_SEQUENCES_TOLD:
                what += f" (numbers {self.sequences} in order of enrollment)"
        return f"Unblinded data was read: {what}{_part(' of {}', self.participant)}"


class AccessRefused(ServiceEvent, name="access_refused", label="Access refused"):
    cause: Public[RefusalCause]
    request: Public[str]
    trial: Public[str | None]  # in the service's log, the one that the token is limited to
    site: Public[str | None]  # the token's
    limit_reached: Public[bool]

    allowed_after_lock = notable = in_trial_logs = True

    def sentence(self) -> str:
        route = re.sub(r"{(\w+)}", lambda name: name[1].upper(), self.request)
        more = ". Further refusals of this caller may go unlogged for an hour" if self.limit_reached else ""
        return f"The request {route} was refused: {_REFUSALS[self.cause]}{more}"


class TokenEvent(ServiceEvent):
    token_id: Public[str]
    name: Public[str]
    role: Public[str]
    trial: Public[str | None]
    site: Public[str | None]

    def sentence(self) -> str:
        scope = _part(" for the trial {}", self.trial) or " for every trial"
        return f"The {self.role} token “{self.name}”{scope} {self.template}"


class TokenCreated(TokenEvent, name="token_created", label="Token issued"):
    expires_at: Public[str | None]

    template = "was issued"


class TokenRevoked(TokenEvent, name="token_revoked", label="Token revoked"):
    template = "was revoked"


class SignedIn(ServiceEvent, name="signed_in", label="Sign-in"):
    trial: Public[str | None]
    site: Public[str | None]

    template = "A console session was started"


class AccountEvent(ServiceEvent):
    user_id: Public[str]
    name: Public[str]


class UserInvited(AccountEvent, name="user_invited", label="Account made"):
    email: Public[str]

    template = "An account was made for {name}, with the address {email}"


class AccountClosed(AccountEvent, name="account_closed", label="Account closed"):
    template = "The account of {name} was closed"


class GrantEvent(AccountEvent):
    grant_id: Public[str]
    role: Public[str]
    trial: Public[str | None]
    site: Public[str | None]

    def sentence(self) -> str:
        scope = _part(" in the trial {}", self.trial) or " in every trial"
        return f"{self.name} {self.template} the {self.role} role{scope}"


class GrantGiven(GrantEvent, name="grant_given", label="Role given"):
    template = "was given"


class GrantEnded(GrantEvent, name="grant_ended", label="Role ended"):
    template = "no longer has"


class LinkIssued(AccountEvent, name="link_issued", label="Link issued"):
    purpose: Public[str]
    mailed: Public[bool]

    def sentence(self) -> str:
        link = "A link to a new password" if self.purpose == "password" else "An invitation link"
        return f"{link} for {self.name} was {'mailed' if self.mailed else 'shown, to be passed on'}"


class PasswordSet(AccountEvent, name="password_set", label="Password chosen"):
    by_link: Public[bool]
    authenticator_removed: Public[bool]

    def sentence(self) -> str:
        removed = ", which removed their authenticator app" if self.authenticator_removed else ""
        return f"{self.name} chose a password{' through a link' if self.by_link else ''}{removed}"


class IdentityBound(AccountEvent, name="identity_bound", label="Single sign-on first used"):
    issuer: Public[str]

    template = "The account of {name} was bound to their identity at {issuer}"


class AuthenticatorSet(AccountEvent, name="authenticator_set", label="Authenticator set up"):
    template = "{name} set up an authenticator app, and got new recovery codes"


class RecoveryCodeUsed(AccountEvent, name="recovery_code_used", label="Recovery code used"):
    left: Public[int]

    template = "{name} used a recovery code, and has {left} left"


class SignInFailed(ServiceEvent, name="sign_in_failed", label="Sign-in failed"):
    user_id: Public[str | None]
    name: Public[str | None]
    wrong: Public[Literal["password", "code", "identity", "reply"]]
    attempt: Public[int]

    notable = True

    def sentence(self) -> str:
        whom = self.name or "an address that has no account"
        if self.wrong == "reply":
            return "A single sign-on was refused, since its reply did not pass the checks"
        if self.wrong == "identity":
            return f"A single sign-on was refused for {whom} (attempt {self.attempt} in a row)"
        return f"A wrong {self.wrong} was given for {whom} (attempt {self.attempt} in a row)"


class SubscriptionEvent(ServiceEvent):
    subscription: Public[str]
    trial: Public[str]
    recipient: Public[str]
    events: Public[list[str]]
    site: Public[str | None]

    def sentence(self) -> str:
        topics = f"{', '.join(self.events)} in the trial {self.trial}{_part(', at {}', self.site)}"
        return f"{self.recipient} {self.template} {topics}"


class SubscriptionCreated(SubscriptionEvent, name="subscription_created", label="Subscribed"):
    template = "was subscribed to"


class SubscriptionEnded(SubscriptionEvent, name="subscription_ended", label="Unsubscribed"):
    template = "was unsubscribed from"


class DeliveriesRetried(ServiceEvent, name="deliveries_retried", label="Messages tried again"):
    subscription: Public[str | None]  # none for the mail of accounts
    trial: Public[str | None]
    count: Public[int]

    def sentence(self) -> str:
        return f"Messages that were not sent{_part(' in the trial {}', self.trial)} were queued again: {self.count}"


class JobEvent(ServiceEvent):
    job: Public[str]
    kind: Public[str]
    trial: Public[str | None]

    def sentence(self) -> str:
        return f"A {self.kind}{_part(' for the trial {}', self.trial)} {self.template}"


class JobSubmitted(JobEvent, name="job_submitted", label="Job submitted"):
    template = "was submitted"


class JobCancelled(JobEvent, name="job_cancelled", label="Job cancelled"):
    template = "was cancelled"


class BackupRestored(ServiceEvent, TimelineEvent, name="backup_restored", label="Backup restored"):
    backup_created_at: Public[str]
    backup_digest: Public[str]
    software_version: Public[str]
    key_commitment: Public[str | None] = None  # of the trial's new key, if it got one

    in_trial_logs = allowed_after_lock = notable = True

    def omitted(self) -> list[str]:
        return [] if self.key_commitment else ["key_commitment"]

    def advance(self, phase: Phase) -> Phase:
        return replace(phase, key_commitment=self.key_commitment or phase.key_commitment)

    def phase_after(self, phase: Phase, event: Event) -> Phase:
        return replace(super().phase_after(phase, event), last_gap=Gap(self.backup_created_at, event.at))

    def sentence(self) -> str:
        return self.local_sentence(UTC)

    def local_sentence(self, zone: tzinfo) -> str:
        key = ", and the trial got a new key for its draws" if self.key_commitment else ""
        return f"The service was restored from a backup of {when(self.backup_created_at, zone)}{key}"


class MasterKeyRotated(ServiceEvent, name="master_key_rotated", label="Master key replaced"):
    template = "The master key was replaced"


# These follow from the classes above, so they stay last.
ALLOCATION_EVENTS = [name for name, kind in EVENT_TYPES.items() if kind.steers_allocation]
DATA_EVENTS = [
    *ALLOCATION_EVENTS,
    FollowUpExtended.type_name,
    OutcomeCorrected.type_name,
]  # all that is analysed
TIMELINE_EVENTS = [name for name, kind in EVENT_TYPES.items() if issubclass(kind, TimelineEvent)]
if TYPE_CHECKING:
    EventType = str
else:
    EventType = Literal[tuple(EVENT_TYPES)]
