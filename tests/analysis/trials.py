"""Small trials for the tests of the statistics. Data are given by arm and then by stratum."""

import numpy as np

from app.analysis.data import TrialData
from app.analysis.summary import summarize
from app.outcomes.binary import BinaryTally
from app.spec.patients import Patients
from app.spec.trial import TrialSpec


def spec_for(cells, outcome, arms=None, **more):
    sites = [f"s{number}" for number in range(len(cells[0]))]
    arms = arms or list("ABCDE"[: len(cells)])
    return TrialSpec.parse(
        {"arms": arms, "sites": sites, "strata": ["site"], "outcome": outcome, "sample_size": 1000} | more
    )


def _summary(spec, tally, stratified, control=0, borrowed=None):
    return summarize(TrialData(spec, tally, stratified), control, lambda _: borrowed)


def binary(cells, *, stratified=False, arms=None, waiting=0, measure=None, **options):
    """Each cell is (successes, outcomes), and has `waiting` more patients without an outcome."""
    successes, outcomes = np.array(cells, dtype=float).transpose(2, 0, 1)[..., None]
    tally = BinaryTally(outcomes + waiting, outcomes, successes)
    return _summary(
        spec_for(cells, {"type": "binary"}, arms, analysis={"measure": measure}), tally, stratified, **options
    )


def continuous(cells, *, stratified=False, better="higher", **options):
    """Each cell is a list of outcomes."""
    spec = spec_for(cells, {"type": "continuous", "better": better})
    tally = spec.outcome.tally.empty((len(cells), len(spec.sites), 1))
    for arm, strata in enumerate(cells):
        for site, values in zip(spec.sites, strata, strict=True):
            patient = Patients.one(spec, {}, site)
            for value in values:
                tally.count_assignment(patient.arm_cell(tally.assigned, np.array([arm])))
                tally.count_outcome(
                    patient.arm_cell(tally.assigned, np.array([arm])), np.array([value], dtype=float)
                )
    return _summary(spec, tally, stratified, **options)
