"""Who may do and see what. Every surface goes through this module, and nothing else looks at a role."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

from app.common.errors import WrongRole, WrongScope, quoted
from app.protocol.timeline import Status
from app.protocol.trial import Trial
from app.spec.trial import EVERY_SITE
from app.store.tokens import Role, TokenRow
from app.store.users import GrantRow, UserRow

ROLES: list[Role] = ["admin", "site", "pharmacy", "statistician", "board", "auditor"]
_SITE_ROLES: list[Role] = ["site", "pharmacy"]
# An admin is blinded, so it cannot issue a token that sees arms.
_ISSUES: dict[Role, list[Role]] = {
    "admin": ["admin", "site", "auditor"],
    "statistician": ["statistician", "pharmacy", "board"],
}


def works_at_site(role: Role) -> bool:
    return role in _SITE_ROLES


def issued_by_admin(role: str) -> bool:
    """Whether those who run the trial, and should stay blind, can give themselves this role."""
    return role in _ISSUES["admin"]


def on_opposite_sides(one: Role, other: Role) -> bool:
    """Whether one role is blinded and the other is not."""
    return issued_by_admin(one) != issued_by_admin(other)


def needs_second_factor(role: Role) -> bool:
    """A site sees only its own patients, and must be able to unblind one without a phone at hand."""
    return role != "site"


def is_waiting(user: UserRow, grant: GrantRow) -> bool:
    """Whoever was shown an account's link may have used it. So it opens only the roles that they could give anyway."""
    seen_by = user.link_seen_by
    return seen_by is not None and not Actor(None, "", seen_by["role"], seen_by["trial"]).could_give(grant)


# The log's actor for someone who has not signed in.
NOBODY = {"token_id": None, "name": "sign-in page", "role": "nobody", "on_behalf_of": None}


def logged_person(user: UserRow) -> dict[str, Any]:
    """The log's actor for what a person does to their own account, in none of their roles."""
    return {"token_id": None, "name": user.name, "role": "person", "on_behalf_of": None, "user_id": user.id}


class Action(Enum):
    """What is asked, in words that complete "may not ...", and the roles that may."""

    READ_TRIALS = ("read trials and methods", *ROLES)
    MANAGE_TRIALS = ("define trials or change their status", "admin")
    REDACT = ("redact an id or a reason", "admin")
    MANAGE_TOKENS = ("manage tokens", "admin", "statistician")
    MANAGE_USERS = ("manage people", "admin", "statistician")
    READ_GRANTS = ("read who held which role", "admin", "auditor", "statistician")
    OWN_ACCOUNT = ("see their own account", *ROLES)
    ENROLL = ("enroll participants", "site", "statistician")
    RANDOMIZE = ("randomize participants", "site")
    ENTER_MANUAL = ("enter manual assignments", "statistician")
    UNBLIND = ("unblind a participant in an emergency", "site")
    RECORD = ("record outcomes or deviations", "site")
    SCREEN = ("record screenings", "site")
    READ_SCREENINGS = ("read the screening counts", "admin", "site", "statistician")
    MANAGE_CONDUCT = ("pause sites or transfer participants", "admin")
    READ_BLINDED_LISTS = ("read the trial manager's lists", "admin")
    EDIT_DESIGN = ("edit a draft", "admin", "statistician")
    READ_PARTICIPANTS = ("read participants", "site", "pharmacy", "statistician")
    DISPENSE = ("look up a code to dispense", "pharmacy")
    READ_STATE = ("read the method's state", "statistician")
    READ_RESULTS = ("read interim results", "statistician", "board")
    SIMULATE = ("run or read simulations and other jobs", "statistician")
    APPLY_CALIBRATION = ("apply a calibration to a draft", "statistician")
    MONITOR = ("take looks or close arms", "statistician")
    PLAN = ("plan boundaries or power", "admin", "statistician", "board")
    READ_OPEN_REPORT = ("read a look's reports", "admin", "auditor", "statistician", "board")
    READ_NOTICES = ("read a trial's notices", "admin", "statistician")
    MANAGE_SUBSCRIPTIONS = ("manage subscriptions and their messages", "admin")
    READ_METRICS = ("read the metrics", "admin")
    READ_LOG = ("read the audit log", "auditor", "statistician")
    READ_SERVICE_LOG = ("read the service's log", "admin", "auditor", "statistician")

    def __init__(self, words: str, *roles: Role) -> None:
        self.words = words
        self.roles = roles


@dataclass(frozen=True)
class Actor:
    token_id: str | None
    name: str
    role: Role
    trial: str | None = None
    site: str | None = None
    on_behalf_of: str | None = None
    # A person has these in place of a token.
    user_id: str | None = None
    grant_id: str | None = None

    @property
    def holder_id(self) -> str | None:
        return self.token_id or self.user_id

    @property
    def _credential(self) -> str:
        return "Your role" if self.user_id else "This token"

    def logged(self) -> dict[str, Any]:
        person = {"user_id": self.user_id, "grant_id": self.grant_id} if self.user_id else {}
        return {
            "token_id": self.token_id,
            "name": self.name,
            "role": self.role,
            "on_behalf_of": self.on_behalf_of,
            **person,
        }

    def acting_for(self, person: str | None) -> "Actor":
        return replace(self, on_behalf_of=person)

    def may(self, action: Action) -> bool:
        return self.role in action.roles

    def require(self, action: Action, trial: str | None = None) -> None:
        if not self.may(action):
            roles = " or ".join(filter(None, [", ".join(action.roles[:-1]), action.roles[-1]]))
            mend = "It takes" if self.user_id else "Use a token with"
            raise WrongRole(f"The {self.role} role may not {action.words}. {mend} the role {roles}.")
        if trial is not None:
            self.require_trial(trial)

    def covers(self, trial: str | None) -> bool:
        """None stands for what belongs to no one trial."""
        return self.trial in (None, trial)

    def require_trial(self, trial: str | None) -> None:
        if not self.covers(trial):
            raise WrongScope(f"{self._credential} is limited to the trial {quoted(self.trial)}.")

    def require_may_issue(self, role: Role, trial: str | None) -> None:
        self.require(Action.MANAGE_TOKENS)
        if role not in self.issues():
            issuer = next(issuer for issuer, issued in _ISSUES.items() if role in issued)
            raise WrongRole(
                f"The {self.role} role may not issue {role} tokens. "
                f"They come from the {issuer} role, or from `urnwise token create`."
            )
        if not self.covers(trial):
            raise WrongScope(
                f"{self._credential} issues tokens for the trial {quoted(self.trial)} only; name it in `trial`."
            )

    def require_may_manage(self, role: Role, trial: str | None) -> None:
        if role not in self.manages():
            raise WrongRole(f"The {self.role} role may not manage {role} tokens. Ask an admin.")
        if not self.covers(trial):
            raise WrongScope(f"{self._credential} manages tokens of the trial {quoted(self.trial)} only.")

    def require_may_grant(self, role: Role, trial: str | None) -> None:
        self.require(Action.MANAGE_USERS)
        if role not in self.issues():
            giver = next(giver for giver, given in _ISSUES.items() if role in given)
            raise WrongRole(
                f"The {self.role} role may not give the {role} role. "
                f"It comes from the {giver} role, or from `urnwise user invite`."
            )
        if not self.covers(trial):
            raise WrongScope(f"You give roles in the trial {quoted(self.trial)} only; name it in `trial`.")

    def could_give(self, grant: GrantRow) -> bool:
        return grant.role in self.issues() and self.covers(grant.trial)

    def manages_grant(self, grant: GrantRow | TokenRow) -> bool:
        """Whether it may list and end this grant or token."""
        return grant.role in self.manages() and self.covers(grant.trial)

    def require_may_end(self, grants: Sequence[GrantRow]) -> None:
        if not all(map(self.manages_grant, grants)):
            raise WrongRole("That would end a role which you do not manage. Ask an admin of every trial.")

    def reach(self) -> dict[str, Any] | None:
        """What `is_waiting` needs to know of someone who is shown a link. None for the operator."""
        return {"role": self.role, "trial": self.trial} if self.holder_id else None

    def may_send_link(self, held: Sequence[GrantRow], by_mail: bool) -> bool:
        """Whether it may let someone choose the password and second factor of an account with these grants."""
        if self.reach() is None:
            return True
        if not by_mail:
            return bool(held) and all(map(self.could_give, held))
        unblinded = [grant for grant in held if not issued_by_admin(grant.role)]
        return any(map(self.could_give, unblinded or held))

    def issues(self) -> list[Role]:
        return _ISSUES.get(self.role, [])

    def manages(self) -> list[Role]:
        """The roles whose tokens it may list and revoke."""
        return ROLES if self.role == "admin" else self.issues()

    def own_site(self, trial: Trial) -> str | None:
        """The one site that it is limited to in this trial, or None if it covers them all."""
        if self.role not in _SITE_ROLES or self.site == EVERY_SITE or (self.site is None and not trial.sites):
            return None
        if self.site is None:
            kind = "role" if self.user_id else "token"
            raise WrongScope(
                f"This trial has sites, so a {self.role} {kind} must name one, or {EVERY_SITE} for a central system."
            )
        position = trial.site_choices.find(self.site)
        if position is None:
            raise WrongScope(
                f"{self._credential} is limited to the site {quoted(self.site)}, which is not in this trial."
            )
        return trial.sites[position]


@dataclass(frozen=True)
class Visibility:
    """What one reader may see of one trial."""

    site: str | None  # only this site's participants
    design: bool  # the method's parameters, from which a site could predict the next arm
    arms: bool  # individual participants' arms
    outcomes: bool  # individual participants' outcomes
    sealed: bool  # the sealed parts of events
    key: bool
    unblinded: bool  # it sees arms or results, so its reads are logged

    @classmethod
    def of(cls, actor: Actor, trial: Trial, status: Status) -> "Visibility":
        role, locked = actor.role, status == "locked"
        sealed = role == "statistician" or (role == "auditor" and locked)
        arms = sealed or role == "pharmacy" or (role == "site" and trial.blinding == "open")
        return cls(
            site=actor.own_site(trial),
            design=role not in _SITE_ROLES,
            arms=arms,
            outcomes=sealed or role == "site",
            sealed=sealed,
            key=sealed and locked,
            unblinded=arms or role == "board",
        )

    def without_arms(self) -> "Visibility":
        """For a page that shows no arm, and so need not be logged."""
        return replace(self, arms=False, sealed=False, key=False, unblinded=False)

    def require_site(self, site: str | None) -> None:
        if self.site not in (None, site):
            raise WrongScope(f"Your access is limited to the site {quoted(self.site)}.")
