"""What the demo's trials share: tokens, a calendar, and the daily work of a site."""

from collections.abc import Callable
from datetime import timedelta
from functools import partial
from random import Random
from typing import Any, NamedTuple

from app.accounts.permissions import Actor
from app.accounts.tokens import IssuedToken, TokenRequest, authenticate, issue_as_operator
from app.common.times import now
from app.outcomes.base import Value
from app.protocol.examples import examples
from app.protocol.trial import Trial
from app.store.tokens import Role
from app.trials.enrollment import Enrollment, enroll
from app.trials.lifecycle import StatusChange, change_status, create_trial
from app.trials.outcomes import OutcomeReport, record_outcome
from app.trials.service import Service


class DemoToken(NamedTuple):
    issued: IssuedToken
    invitation: str


class Unit:
    def __init__(self, service: Service, operator: Actor) -> None:
        self.service, self._operator = service, operator
        self.sign_ins: list[DemoToken] = []

    def hire(self, job: str, role: Role, invitation: str | None = None, **scope: str) -> Actor:
        """A token with an invitation is handed out."""
        request = TokenRequest.parse({"name": job, "role": role, **scope})
        issued = issue_as_operator(self.service, self._operator, request)
        if invitation:
            self.sign_ins.append(DemoToken(issued, invitation))
        return authenticate(self.service, issued.token)


def rehearsal_of(example: str, **changes: Any) -> Trial:
    return Trial.parse(examples()[example].document() | changes | {"rehearsal": True})


class DemoTrial:
    """One trial's past. Steps are planned by day, and played in order on a clock that shows that day."""

    def __init__(self, unit: Unit, staff: dict[Role, Actor], trial: Trial, days: int) -> None:
        self.unit, self.staff, self.trial, self.days = unit, staff, trial, days
        # Patients are the same each time. Arms are not: they come from the trial's secret key.
        self.random = Random(1)
        self.at = self._opened = now() - timedelta(days=days)
        self.service = Service(
            unit.service.database, unit.service.master_key, rehearsal_clock=lambda: self.at
        )
        self._steps: list[tuple[float, Callable[[], object]]] = []
        create_trial(self.service, staff["admin"], trial)
        self.at += timedelta(hours=1)
        change_status(self.service, staff["admin"], trial.id, StatusChange(status="open"))

    def on(self, day: float, step: Callable[..., object], *arguments: Any) -> None:
        """A step that falls after today is left for the visitor."""
        if day < self.days:
            self._steps.append((day, partial(step, *arguments)))

    def play(self) -> None:
        for day, step in sorted(self._steps, key=lambda planned: planned[0]):
            self.at = self._opened + timedelta(days=day)
            step()

    def arrivals(self, patients: int) -> list[float]:
        """Days of arrival, slower at first, as in most trials."""
        return sorted(1 + (self.days - 2) * self.random.random() ** 0.8 for _ in range(patients))

    def pick(self, weights: dict[str, float]) -> str:
        return self.random.choices(list(weights), list(weights.values()))[0]

    def enroll(self, actor: Actor, **request: Any) -> str | None:
        return enroll(self.service, actor, self.trial.id, Enrollment.parse(request))[0].arm

    def record(self, actor: Actor, participant: str, value: Value, **more: str) -> None:
        report = OutcomeReport.parse({"participant": participant, "value": value, **more})
        record_outcome(self.service, actor, self.trial.id, report)
