"""Every registered method through the API, where each request loads the state afresh from PostgreSQL."""

import numpy as np
import pytest
from scipy.stats import linregress

from app.methods.allocator import Allocator
from app.methods.registry import METHODS
from app.protocol.trial import Trial
from app.spec.patients import Patients
from tests.support.client import body
from tests.support.designs import designs_of, run_history


@pytest.mark.parametrize("name", METHODS)
def test_the_service_gives_the_probabilities_of_a_run_in_memory(unit, name):
    changes = designs_of(name)[-1]
    running = unit.trial(**changes)
    run_history(running, changes, range(14))
    trial = Trial.parse(body(running.admin.get())["definition"])
    allocator, enrolled = Allocator.start(trial.method), {}
    for event in running.events(type=["participant_randomized", "outcome_recorded"]):
        sealed = event["sealed"]
        if "arm" in sealed:
            patient = Patients.one(trial, event["data"]["covariates"], None)
            assert list(sealed["probabilities"].values()) == pytest.approx(
                allocator.probabilities(patient)[:, 0]
            )
            arm, spare = np.array([trial.arm_names.index(sealed["arm"])]), sealed["draws"][1:]
            enrolled[event["participant"]] = (
                patient,
                arm,
                allocator.assign(patient, arm, np.array(spare) if spare else None),
            )
        else:
            patient, arm, memo = enrolled[event["participant"]]
            allocator.observe(patient, arm, np.array([trial.outcome.number(sealed["value"])]), memo)
    strata = body(running.statistician.get("/state"))["strata"]
    assert sum(arm["assigned"] for stratum in strata for arm in stratum["arms"]) == len(enrolled) == 14
    assert body(running.board.get("/statistics"))["outcomes"] == 12


def test_a_regression_design_reports_its_coefficients(unit):
    design = {"method": "cara", "target": "neyman", "model": "regression", "factors": ["age"], "burn_in": 6}
    changes = {"design": design, "outcome": {"type": "continuous", "better": "lower"}}
    trial = unit.trial(**changes)
    assert body(trial.board.get("/statistics"))["regression"][0]["coefficients"][0]["reason"]
    run_history(trial, changes, range(14))
    rows = [row for row in trial.site.everything("/participants") if row["outcome"] is not None]
    for table in body(trial.board.get("/statistics"))["regression"]:
        own = [row for row in rows if row["arm"] == table["arm"]]
        fit = linregress(
            [(row["covariates"]["age"] - 64) / 46 for row in own], [row["outcome"] for row in own]
        )
        intercept, slope = table["coefficients"]
        assert (intercept["estimate"], slope["estimate"]) == pytest.approx((fit.intercept, fit.slope))
        assert (slope["name"], slope["se"]) == ("age", pytest.approx(fit.stderr))
