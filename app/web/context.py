"""One request to the console: who it is from, where they can go, what they typed, and what went wrong."""

import hmac
import re
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, tzinfo
from functools import cached_property
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote, unquote

from pydantic import BaseModel, ValidationError
from starlette.datastructures import FormData, ImmutableMultiDict
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from app.accounts.permissions import Action, Actor, Visibility
from app.accounts.sessions import Session
from app.common.errors import FieldError, InvalidInput, NotSignedIn, UrnwiseError, classify, quoted
from app.common.model import invalid_input
from app.http.requests import service_of
from app.protocol.trial import Trial
from app.store.users import UserRow
from app.trials.notices import Notice, read_notices
from app.trials.service import Service, TrialView
from app.web.rendering import render

SESSION_COOKIE = "urnwise_session"
_NOTICE_COOKIES = {"good": "urnwise_notice", "warning": "urnwise_warning"}
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class MenuItem(NamedTuple):
    label: str
    path: str
    action: Action


SERVICE_PLACES = [
    MenuItem("Trials", "/trials", Action.READ_TRIALS),
    MenuItem("Simulations", "/jobs", Action.SIMULATE),
    MenuItem("People", "/people", Action.MANAGE_USERS),
    MenuItem("Roles held", "/roles", Action.READ_GRANTS),
    MenuItem("Tokens", "/tokens", Action.MANAGE_TOKENS),
    MenuItem("Mail", "/mail", Action.MANAGE_SUBSCRIPTIONS),
    MenuItem("Service log", "/log", Action.READ_SERVICE_LOG),
]
# Under /trials/{trial}/. A role lands on the first that it may open.
TRIAL_PLACES = [
    MenuItem("Overview", "overview", Action.MANAGE_TRIALS),
    MenuItem("Participants", "roster", Action.READ_BLINDED_LISTS),
    MenuItem("Randomize", "randomize", Action.RANDOMIZE),
    MenuItem("Look up", "lookup", Action.DISPENSE),
    MenuItem("Live state", "state", Action.READ_STATE),
    MenuItem("Looks", "looks", Action.READ_RESULTS),
    MenuItem("Closures", "closures", Action.MONITOR),
    MenuItem("Participants", "participants", Action.READ_PARTICIPANTS),
    MenuItem("Outcomes due", "due", Action.RECORD),
    MenuItem("Upload outcomes", "upload", Action.RECORD),
    MenuItem("Audit log", "audit", Action.READ_LOG),
    MenuItem("Verify", "verify", Action.READ_LOG),
    MenuItem("Open reports", "reports", Action.READ_OPEN_REPORT),
    MenuItem("E-mail", "mail", Action.MANAGE_SUBSCRIPTIONS),
    MenuItem("Redact", "redact", Action.REDACT),
    MenuItem("Definition", "definition", Action.READ_TRIALS),
]
# Those who may do this reach the page from another: the list of looks, or of people.
_LINKED_FOR = {"reports": Action.READ_RESULTS, "/roles": Action.MANAGE_USERS}


def places_for(actor: Actor | Session, places: list[MenuItem]) -> list[MenuItem]:
    """A link shows if its action is allowed; the use cases do the refusing."""
    allowed = [place for place in places if actor.may(place.action)]
    return [one for one in allowed if not (one.path in _LINKED_FOR and actor.may(_LINKED_FOR[one.path]))]


Parameters = TypeVar("Parameters", bound=BaseModel)


@dataclass
class RequestContext:
    request: Request
    secret: str  # the session's; before sign-in, one that serves only for the form's CSRF token
    session: Session | None = None
    signed_in: Actor | None = None  # the token, or the one of a person's grants in which this request is made
    form: FormData = field(default_factory=FormData)
    error: UrnwiseError | None = None

    @property
    def service(self) -> Service:
        return service_of(self.request)

    @property
    def actor(self) -> Actor:
        assert self.signed_in is not None
        return self.signed_in

    @property
    def own_session(self) -> Session:
        assert self.session is not None
        return self.session

    @property
    def user(self) -> UserRow | None:
        return self.session.user if self.session else None

    @property
    def csrf_token(self) -> str:
        return hmac.digest(self.secret.encode(errors="replace"), b"csrf", "sha256").hex()

    @cached_property
    def view(self) -> TrialView:
        """The trial in the address. Its transaction is over: read only `trial`, `row.status` and the like."""
        with self.service.reading(self.actor, Action.READ_TRIALS, self.request.path_params["trial"]) as view:
            return view

    @property
    def trial(self) -> Trial:
        return self.view.trial

    @property
    def visibility(self) -> Visibility:
        return self.view.visibility

    @property
    def zone(self) -> tzinfo:
        """On a trial's pages, that of the reader's site or else of the trial."""
        return self.trial.zone(self.visibility.site) if "trial" in self.request.path_params else UTC

    def trial_notices(self, trial: str) -> list[Notice]:
        """For the pages that an admin or a statistician meets first."""
        told = self.own_session.able(Action.READ_NOTICES, trial)
        return read_notices(self.service, told[0], trial, local=True).items if told else []

    def at(self, page: str) -> str:
        """The path of one of this trial's pages."""
        return f"/trials/{self.trial.id}/{page}"

    @property
    def given(self) -> ImmutableMultiDict[str, Any]:
        """The form of a POST, or the query of a GET."""
        return self.form if self.request.method == "POST" else self.request.query_params

    def text(self, name: str) -> str | None:
        """What was typed in a field; None if it was left blank."""
        value = self.given.get(name)
        return value.strip() or None if isinstance(value, str) else None

    def typed(self, name: str) -> str:
        """A posted field exactly as it was typed, for a password or a code."""
        value = self.form.get(name)
        return value if isinstance(value, str) else ""

    def moment(self, name: str, time_of_day: time) -> datetime | None:
        """A typed date, at this time in the reader's zone."""
        if (text := self.text(name)) is None:
            return None
        try:
            return datetime.combine(date.fromisoformat(text), time_of_day, self.zone)
        except ValueError:
            raise InvalidInput(name, f"{quoted(text)} is not a date; write it like 2026-03-31") from None

    def number(self, name: str) -> int | float | str | None:
        """A typed number, with a decimal point or comma. Anything else stays text, for the use case to refuse."""
        text = self.text(name)
        if text is None or len(text) > 40 or not _NUMBER.fullmatch(text) or _THOUSANDS.fullmatch(text):
            return text
        return int(text) if text.lstrip("+-").isdigit() else float(text.replace(",", "."))

    def filled(self, *names: str) -> dict[str, str]:
        return {name: text for name in names if (text := self.text(name)) is not None}

    def parameters(self, model: type[Parameters], **more: Any) -> Parameters:
        """A use case's query, from the fields of the same names."""
        document = self.filled(*model.model_fields) | more
        try:
            return model.model_validate(document)
        except ValidationError as error:
            raise invalid_input(error.errors(), document) from None

    def attempt(self) -> "_Attempt":
        """Keeps a refusal, so that the code after the block can show the form again with it."""
        return _Attempt(self)

    @property
    def faults(self) -> list[FieldError]:
        if isinstance(self.error, InvalidInput):
            return self.error.faults
        return [FieldError("", str(self.error))] if self.error else []

    def faults_of(self, name: str) -> list[str]:
        return [fault.message for fault in self.faults if fault.field == name]

    @property
    def notices(self) -> dict[str, str]:
        """What the last step left to be said, by its tone."""
        cookies = self.request.cookies
        return {tone: unquote(cookies[name]) for tone, name in _NOTICE_COOKIES.items() if cookies.get(name)}

    @property
    def places(self) -> list[MenuItem]:
        return places_for(self.session, SERVICE_PLACES) if self.session else []

    @property
    def trial_places(self) -> list[MenuItem]:
        return places_for(self.actor, TRIAL_PLACES)

    def page(self, template: str, **values: Any) -> Response:
        response = render(template, classify(self.error)[0] if self.error else 200, ctx=self, **values)
        for tone in self.notices:
            response.delete_cookie(_NOTICE_COOKIES[tone])
        return response

    def redirect(self, address: str, notice: str | None = None, warning: str | None = None) -> Response:
        """After a change, so that a reload repeats nothing.

        A notice says what was done, and a warning what was not. Both travel in a cookie: keep arms out of them.
        """
        response = RedirectResponse(address, 303)
        for tone, text in (("good", notice), ("warning", warning)):
            if text:
                self.set_cookie(response, _NOTICE_COOKIES[tone], quote(text[:300]), max_age=60)
        return response

    def set_cookie(self, response: Response, name: str, value: str, max_age: int | None = None) -> None:
        secure = self.request.url.scheme == "https"
        response.set_cookie(name, value, max_age, httponly=True, samesite="lax", secure=secure)


@dataclass
class _Attempt:
    ctx: RequestContext

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        signed_out = isinstance(error, NotSignedIn) and self.ctx.session is not None
        if isinstance(error, UrnwiseError) and not signed_out:
            self.ctx.error = error
        return error is not None and error is self.ctx.error
