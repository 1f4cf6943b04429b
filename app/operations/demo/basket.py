"""The basket trial: the drug works well in lung tumours, less in others, and not in the rarest."""

from collections import Counter

from app.accounts.permissions import Actor
from app.operations.demo.unit import Story, Unit, rehearsal_of
from app.protocol.trial import Trial
from app.store.tokens import Role
from app.trials.looks import LookRequest, take_look

# nominal_alpha is what `urnwise calibrate` gives for this trial with its default options.
MONITORING = {"scope": "strata", "statistic": "score", "looks": [0.35, 0.7, 1], "nominal_alpha": 0.0258}
_SHARES = {"lung": 0.38, "colon": 0.24, "thyroid": 0.14, "ovary": 0.12, "bile duct": 0.12}
_ON_TARGETED = {"lung": 0.85, "colon": 0.55, "thyroid": 0.5, "ovary": 0.35, "bile duct": 0.15}
_ON_STANDARD = 0.15
_PATIENTS, _DAYS, _DAYS_TO_SCAN = 160, 400, 28


def definition() -> Trial:
    return rehearsal_of("basket", monitoring=MONITORING)


class Basket(Story):
    def __init__(self, unit: Unit, staff: dict[Role, Actor]) -> None:
        super().__init__(unit, staff, definition(), _DAYS)
        invitation = "randomize in the open-label basket trial"
        self.nurse = unit.hire("Oncology research nurse", "site", invitation, trial=self.trial.id)
        self._arms: dict[str, str | None] = {}
        self._scanned: Counter[tuple[str, str | None]] = Counter()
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

    def _look(self, number: int) -> None:
        take_look(self.service, self.staff["statistician"], self.trial.id, LookRequest(number=number))
