"""The demo's two trials."""

from collections import Counter
from datetime import datetime, timedelta
from random import Random
from typing import Any

from app.accounts.permissions import Actor
from app.operations.demo.unit import DemoTrial, Unit, rehearsal_of
from app.outcomes.base import FollowUp
from app.protocol.trial import Trial
from app.store.tokens import Role
from app.trials.deviations import DeviationReport, UnblindingRequest, record_deviation, unblind
from app.trials.looks import LookRequest, take_look

_SITES = {"Aberdeen": 0.4, "Bergen": 0.3, "Coimbra": 0.2, "Dresden": 0.1}
_SEVERITIES = {"minor": 0.4, "moderate": 0.4, "major": 0.2}
_INDEPENDENT = {"minor": 0.75, "moderate": 0.55, "major": 0.25}  # whatever the arm
_GOOD, _POOR = "independent", "dependent or dead"
_PATIENTS, _DAYS, _DAYS_TO_VISIT = 90, 270, 90
# The mishaps are at the site whose sign-in is handed out.
_HOME = "Aberdeen"
_MANUAL, _CORRECTED, _UNBLINDED, _WITHDRAWN, _MISTYPED = "ABE-012", "ABE-003", "ABE-007", "ABE-009", "ABE-015"
# nominal_alpha is what `urnwise calibrate` gives for this trial with its default options.
BASKET_MONITORING = {
    "scope": "strata",
    "looks": [0.35, 0.7, 1],
    "nominal_alpha": 0.0378,
}
_SHARES = {"lung": 0.38, "colon": 0.24, "thyroid": 0.14, "ovary": 0.12, "bile duct": 0.12}
_ON_TARGETED = {"lung": 0.85, "colon": 0.55, "thyroid": 0.5, "ovary": 0.35, "bile duct": 0.15}
_ON_STANDARD = 0.15
_BASKET_OUTCOMES = [
    {"name": "survival", "label": "Overall survival", "type": "time_to_event", "better": "longer"},
    {
        "name": "toxicity",
        "label": "Severe toxicity by day 28",
        "type": "binary",
        "success": "no",
        "failure": "yes",
        "safety": True,
        "analysis": {"event": "failure"},
    },
]
_MEAN_DAYS_LEFT = {True: 700, False: 250}  # after the scan, with a response and without
_PATIENTS, _DAYS, _DAYS_TO_SCAN = 160, 400, 28


class Stroke(DemoTrial):
    """Double-blind, with the mishaps that any multi-centre trial has."""

    def __init__(self, unit: Unit, staff: dict[Role, Actor]) -> None:
        super().__init__(unit, staff, rehearsal_of("minimization"), _DAYS)
        self.nurses = {site: self._hire(site) for site in _SITES}
        invitation = f"look up the codes that the {_HOME} site is given"
        unit.hire(f"{_HOME} pharmacist", "pharmacy", invitation, trial=self.trial.id, site=_HOME)
        enrolled: Counter[str] = Counter()
        days = {}
        for day in self.arrivals(_PATIENTS):
            enrolled[site := self.pick(_SITES)] += 1
            days[participant := f"{site[:3].upper()}-{enrolled[site]:03}"] = day
            self._plan_patient(day, participant, site)
        self._plan_mishaps(days)

    def _hire(self, site: str) -> Actor:
        invitation = f"randomize and record outcomes at {site}, in the double-blind stroke trial"
        handed_out = invitation if site == _HOME else None
        return self.unit.hire(f"{site} research nurse", "site", handed_out, trial=self.trial.id, site=site)

    def _plan_patient(self, day: float, participant: str, site: str) -> None:
        severity = self.pick(_SEVERITIES)
        covariates = {
            "age": round(self.random.triangular(40, 96, 76)),
            "severity": severity,
            "diabetes": "no" if participant == _MISTYPED else self.pick({"no": 0.75, "yes": 0.25}),
        }
        self.on(day, self._assign, participant, site, covariates)
        good = participant == _CORRECTED or self.random.random() < _INDEPENDENT[severity]
        if participant != _WITHDRAWN:
            visit = day + _DAYS_TO_VISIT + self.random.uniform(0, 10)
            self.on(visit, self.record, self.nurses[site], participant, _GOOD if good else _POOR)

    def _plan_mishaps(self, days: dict[str, float]) -> None:
        self.on(days[_CORRECTED] + _DAYS_TO_VISIT + 20, self._correct)
        self.on(days[_UNBLINDED] + 4.3, self._unblind)
        withdrawal = {"kind": "withdrawn", "reason": "Moved abroad and withdrew consent"}
        self.on(days[_WITHDRAWN] + 30, self._deviate, _WITHDRAWN, withdrawal)
        correction = {
            "kind": "covariates_corrected",
            "reason": "The discharge letter lists diabetes",
            "covariates": {"diabetes": "yes"},
        }
        self.on(days[_MISTYPED] + 6, self._deviate, _MISTYPED, correction)

    def _assign(self, participant: str, site: str, covariates: dict[str, Any]) -> None:
        actor, manual = self.nurses[site], None
        if participant == _MANUAL:
            actor = self.staff["statistician"]
            manual = {
                "arm": self.trial.arm_names[1],
                "reason": "The hospital's network was down, so the backup envelope was opened",
                "assigned_at": self.at - timedelta(hours=3),
            }
        self.enroll(actor, id=participant, site=site, covariates=covariates, manual=manual)

    def _correct(self) -> None:
        reason = "Monitoring found that the score was read from the wrong visit"
        self.record(self.nurses[_HOME], _CORRECTED, _POOR, previous=_GOOD, reason=reason)

    def _unblind(self) -> None:
        request = UnblindingRequest(participant=_UNBLINDED, reason="Major bleed; surgery is needed tonight")
        unblind(self.service, self.nurses[_HOME], self.trial.id, request)

    def _deviate(self, participant: str, details: dict[str, Any]) -> None:
        report = DeviationReport.parse({"participant": participant, **details})
        record_deviation(self.service, self.nurses[_HOME], self.trial.id, report)


def basket_definition() -> Trial:
    return rehearsal_of(
        "basket", monitoring=BASKET_MONITORING, secondary_outcomes=_BASKET_OUTCOMES, enrollment_months=18
    )


class Basket(DemoTrial):
    """The drug works well in lung tumours, less in others, and not in the rarest."""

    def __init__(self, unit: Unit, staff: dict[Role, Actor]) -> None:
        super().__init__(unit, staff, basket_definition(), _DAYS)
        invitation = "randomize in the open-label basket trial"
        self.nurse = unit.hire("Oncology research nurse", "site", invitation, trial=self.trial.id)
        self._arms: dict[str, str | None] = {}
        self._scanned: Counter[tuple[str, str | None]] = Counter()
        self._fates = Random(2)
        self._alive: dict[str, tuple[datetime, int]] = {}  # since when, and the days until death
        arrivals = self.arrivals(_PATIENTS)
        for number, day in enumerate(arrivals, 1):
            patient = f"B-{number:03}", self.pick(_SHARES)
            self.on(day, self._randomize, *patient)
            self.on(day + _DAYS_TO_SCAN, self._scan, *patient)
        for number, fraction in enumerate([0.35, 0.7], 1):
            last_needed = arrivals[round(fraction * self.trial.sample_size) - 1]
            self.on(last_needed + _DAYS_TO_SCAN + 0.01, self._look, number)

    def _randomize(self, participant: str, tumour: str) -> None:
        self._arms[participant] = self.enroll(self.nurse, id=participant, covariates={"tumour": tumour})

    def _scan(self, participant: str, tumour: str) -> None:
        """Responses are dealt out at each cell's rate, not drawn, so that any allocation tells the same story."""
        arm = self._arms[participant]
        rate = _ON_TARGETED[tumour] if arm == "targeted" else _ON_STANDARD
        before = self._scanned[tumour, arm]
        self._scanned[tumour, arm] += 1
        responds = int(rate * (before + 1) + 0.2) > int(rate * before + 0.2)
        self.record(self.nurse, participant, "response" if responds else "progression")
        toxic = self._fates.random() < (0.3 if arm == "targeted" else 0.1)
        self.record(self.nurse, participant, "yes" if toxic else "no", outcome="toxicity")
        days = _DAYS_TO_SCAN + round(self._fates.expovariate(1 / _MEAN_DAYS_LEFT[responds]))
        self._alive[participant] = self.at - timedelta(days=_DAYS_TO_SCAN), days

    def _follow_up(self) -> None:
        for participant, (since, days) in list(self._alive.items()):
            followed = (self.at - since).days
            value: FollowUp = {"time": min(days, followed), "event": days <= followed}
            self.record(self.nurse, participant, value, outcome="survival")
            if value["event"]:
                del self._alive[participant]

    def _look(self, number: int) -> None:
        self._follow_up()
        take_look(self.service, self.staff["statistician"], self.trial.id, LookRequest(number=number))
