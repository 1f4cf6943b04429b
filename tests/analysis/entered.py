"""Trials with chosen data. They are defined and read over HTTP; their patients are entered in one transaction."""

from typing import NamedTuple

from app.accounts.permissions import Action, Actor
from app.trials.enrollment import Manual, assign
from app.trials.outcomes import count_outcomes
from tests.support.client import body

PLAIN = {"covariates": [], "strata": [], "design": {"method": "permuted_blocks"}}
CONTINUOUS = {"type": "continuous", "better": "higher"}
ANY_TIME = "the board met"


class Patient(NamedTuple):
    arm: str | None  # None is drawn
    value: str | float | None
    covariates: dict | None = None
    site: str | None = None


def plain_trial(unit, **changes):
    return unit.trial(**PLAIN | changes)


def deaths(arm, dead, total, site=None, **covariates):
    return [Patient(arm, "dead" if number < dead else "alive", covariates, site) for number in range(total)]


def measured(arm, values, **covariates):
    return [Patient(arm, float(value), covariates) for value in values]


def enter(trial, patients, assigned_at=None):
    """Their ids are P1, P2 and so on."""
    with trial.unit.service.changing(
        Actor(None, "a test", "statistician"), Action.MONITOR, trial.id
    ) as change:
        rows = [
            assign(
                change,
                f"P{change.row.enrolled + 1}",
                one.site,
                one.covariates or {},
                one.arm and Manual(arm=one.arm, reason="an outage", assigned_at=assigned_at),
            )
            for one in patients
        ]
        known = [(row, one.value) for row, one in zip(rows, patients, strict=True) if one.value is not None]
        count_outcomes(change, known)
    return rows


def statistics(trial, **query):
    return body(trial.statistician.get("/statistics", **query))


def analysis(trial, other=0, **query):
    return statistics(trial, **query)["overall"]["comparisons"][other]["analysis"]


def look(trial, number=1, **more):
    return trial.look(number, reason=ANY_TIME, **more)["comparisons"]


def figures(found):
    return [found["estimate"], *found["ci"], found["z"]]
