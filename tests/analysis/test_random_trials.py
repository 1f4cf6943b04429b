"""Small random trials of every shape, with closures, late entries, corrections and awkward outcomes."""

import random
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from app.accounts.permissions import Action, Actor
from app.analysis.comparisons import Comparisons
from app.analysis.monitoring.statistic import Contrasts
from app.audit.events import OutcomeCorrected
from app.audit.replay import Corrections, steps_of
from app.common.errors import Conflict
from app.simulation.history import EnrollmentStep, History
from app.simulation.streams import Part
from app.store import events
from app.trials.data import data_with_conduct, snapshot
from tests.analysis.entered import ANY_TIME, Patient, enter, statistics
from tests.analysis.textbook import Z_975
from tests.support.client import body

SEEDS = range(11)
RATIO_SEEDS = range(100, 106)
COVARIATES = [
    {"name": "sex", "levels": ["F", "M"]},
    {"name": "age", "min": 0, "max": 110, "cuts": [65]},
    {"name": "kind", "levels": ["a", "b", "c"]},
]


def random_definition(rng):
    is_binary, method = rng.random() < 0.6, rng.choice(["permuted_blocks", "dbcd"])
    strata, scope = rng.choice([[], ["sex"], ["sex", "site"]]), rng.choice(["overall", "overall", "strata"])
    analysis = {"adjust": rng.choice([[], [], ["age"], ["age", "kind"]])}
    analysis["strata"] = rng.choice([strata, [*strata, "kind"], strata if method == "dbcd" else []])
    plan = {"scope": scope, "min_outcomes": rng.choice([0, 2]), "sided": rng.choice([1, 2])}
    if is_binary:
        analysis |= {"measure": rng.choice(["difference", "risk_ratio", "odds_ratio"]), "event": "failure"}
    if plan["sided"] == 1 and rng.random() < 0.6:
        plan["margin"] = 0.1 if analysis.get("measure", "difference") == "difference" else 1.3
    elif rng.random() < 0.3:
        plan["statistic"] = rng.choice(["wald", "score"] if is_binary else ["wald"])
    return {
        "arms": ["A", "B", "C", "D"][: rng.choice([2, 3, 3, 4])],
        "sites": ["x", "y"],
        "covariates": COVARIATES,
        "strata": strata,
        "outcome": {"type": "binary"}
        if is_binary
        else {"type": "continuous", "better": rng.choice(["higher", "lower"])},
        "sample_size": 200,
        "design": {"method": method} | ({"target": "neyman"} if method == "dbcd" else {}),
        "analysis": analysis,
        "monitoring": plan,
    }


def with_ratio_outcome(rng, definition):
    """The same trial with levels or a time to event. An adaptive design is steered by a secondary outcome."""
    outcome = rng.choice(
        [
            {"type": "ordinal", "levels": list(map(str, range(rng.choice([3, 30])))), "better": "lower"},
            {"type": "time_to_event", "better": "longer", "events": 150},
        ]
    )
    plan = {key: value for key, value in definition["monitoring"].items() if key != "statistic"}
    steered = {"adapts_on": "early"} if definition["design"]["method"] == "dbcd" else {}
    return definition | {
        "outcome": outcome,
        "secondary_outcomes": [{"name": "early", "type": "binary"}],
        "design": definition["design"] | steered,
        "analysis": {key: definition["analysis"][key] for key in ("adjust", "strata")},
        "monitoring": plan | ({"margin": 1.3} if "margin" in plan else {}),
    }


def random_outcomes(rng, definition):
    """From an arm and an age to an outcome."""
    rates = {arm: rng.choice([0, 0.1, 0.5, 0.5, 1]) for arm in definition["arms"]}
    lost = {arm: rng.choice([0, 0, 0.2, 0.2, 1]) for arm in definition["arms"]}
    by_age, noise = rng.random() < 0.15, rng.choice([0, 1, 1])
    offset, scale = rng.choice([(0, 1), (0, 1), (0.1, 0), (0, 1e13), (0, 1e-170), (0, 1e-30), (1e6, 0.1)])

    def outcome(arm, age):
        rate = float(age > 50) if by_age else rates[arm]
        if rng.random() < lost[arm]:
            return None
        if definition["outcome"]["type"] == "binary":
            return "success" if rng.random() < rate else "failure"
        if definition["outcome"]["type"] == "ordinal":
            return str(min(max(round(2 * rate + noise * rng.gauss(0, 1)), 0), 2))
        if definition["outcome"]["type"] == "time_to_event":
            time = 3 * (1 - rate) + noise * rng.expovariate(0.5)
            return {"time": round(time, 0 if scale == 1 else 6), "event": rng.random() < rate}
        return offset + scale * (rate + noise * rng.gauss(0, 1))

    return outcome


def analyses_in(reply):
    if isinstance(reply, dict) and "method" in reply and "measure" in reply:
        yield reply
    elif isinstance(reply, dict | list):
        for part in reply.values() if isinstance(reply, dict) else reply:
            yield from analyses_in(part)


def assert_sound(found):
    low, high = found["ci"] or (None, None)
    assert bool(found["reason"]) == (None in (found["estimate"], low, high, found["z"], found["p"])), found
    if None not in (found["estimate"], low, high):
        slack = 1e-9 * max(abs(low), abs(high))
        assert low - slack <= found["estimate"] <= high + slack, found
    one_source = (
        "egression" not in found["method"]
        and "Robins" not in found["method"]
        and "rank test" not in found["method"]
    )
    if one_source and found["ci"] and found["z"] is not None:
        null = 0 if found["measure"] == "difference" else 1
        assert (low > null, high is not None and high < null) == (found["z"] > Z_975, found["z"] < -Z_975), (
            found
        )


def assert_mirrored(data):
    """Counting the other result, or negating the measurements, changes only signs."""
    values, outcome = data.patients.value, data.spec.outcome
    if outcome.grows:  # only the order of the times matters
        one, other = (Comparisons(data.with_values(each)).effect for each in (values, values**3))
        assert [other.z, other.limit(Z_975)] == [
            pytest.approx(own, nan_ok=True) for own in (one.z, one.limit(Z_975))
        ]
        return
    mirror = data.with_values(len(outcome.labels) - 1 - values if outcome.labels else -values)
    one, other = (Comparisons(each).effect for each in (data.with_values(values), mirror))
    if data.spec.measure == "risk_ratio" and data.adaptive:
        return  # its standardized test is of the ratio itself, and a ratio of failures is another one
    assert other.z == pytest.approx(-one.z, rel=1e-4, abs=1e-4, nan_ok=True)
    if data.spec.measure != "risk_ratio":
        assert other.limit(Z_975) == pytest.approx(-one.limit(-Z_975), rel=1e-3, abs=1e-6, nan_ok=True)


def simulated(view, data):
    """The same trial by the path that simulations take, in a batch."""
    log = list(events.stream(view.connection, view.trial.id, events.EventFilter(), view.row.events))
    arms = iter(data.patients.arm[:, 0].tolist())
    steps = [
        replace(step, fixed_arm=next(arms)) if isinstance(step, EnrollmentStep) else step
        for step in steps_of(view.trial, Corrections.of(view.trial, view.events(OutcomeCorrected)), log)
    ]
    return History.of(steps).redrawn(
        view.trial.method, 0, Part(0, 2, 0, 2), lambda _: None, None if view.trial.steers(None) else data
    )


def go_on(trial, rng, definition, outcome, assigned_at=None):
    patients = []
    for _ in range(rng.choice([1, 4, 15, 40])):
        arm, age = rng.choice(definition["arms"]), rng.choice([50.0, rng.uniform(0, 110)])
        covariates = {"sex": rng.choice("FM"), "age": age, "kind": rng.choice("aabc")}
        patients.append(Patient(arm, outcome(arm, age), covariates, rng.choice("xy")))
    try:
        return enter(trial, patients, assigned_at), patients
    except Conflict:
        entered = []
        for patient in patients[:15]:
            with suppress(Conflict):  # the arm or the stratum was closed by then
                entered += [(enter(trial, [patient], assigned_at)[0], patient)]
        return [row for row, _ in entered], [patient for _, patient in entered]


@pytest.mark.parametrize("seed", [*SEEDS, *RATIO_SEEDS])
def test_every_figure_is_sound_and_the_same_by_every_path(unit, seed):
    rng = random.Random(seed)
    definition = random_definition(rng)
    if seed in RATIO_SEEDS:
        definition = with_ratio_outcome(rng, definition)
    trial, outcome = unit.trial(**definition), random_outcomes(rng, definition)
    times, taken = [None], []
    for _ in range(3):
        times.append(datetime.now(UTC).isoformat())
        if rng.random() < 0.5:
            stratum = {"sex": rng.choice("FM"), "site": rng.choice("xy")}
            stratum = {name: stratum[name] for name in definition["strata"]}
            closing = trial.try_close(rng.choice(definition["arms"]), rng.choice([None, stratum or None]))
            assert closing.status_code in (201, 200, 409), closing.text
        rows, patients = go_on(trial, rng, definition, outcome, rng.choice([None, rng.choice(times)]))
        if not rows:
            continue
        if patients[0].value is not None and (value := outcome(rows[0].arm, 50)) != patients[0].value:
            trial.correct(rows[0].id, value, patients[0].value)
        body(trial.deviate(rows[-1].id, "withdrawn"), 201)
        reply = trial.try_look(len(taken) + 1, reason=ANY_TIME)
        if reply.status_code != 409:
            taken.append(body(reply, 201))
    for found in analyses_in([taken, statistics(trial, control=rng.choice(definition["arms"]))]):
        assert_sound(found)
    for found in (one for look in taken for one in look["comparisons"]):
        assert found["benefit_z"] is not None or found["reason"]
    trial.assert_verifies()
    with snapshot(unit.service, Actor(None, "a test", "statistician"), Action.MONITOR, trial.id) as view:
        if not view.row.enrolled:
            return
        data, plan = data_with_conduct(view)[0], view.trial.monitoring
        batch = simulated(view, data)
    live = Contrasts(data, plan).benefit_z
    assert Contrasts(batch, plan, False).benefit_z == pytest.approx(
        np.repeat(live, 2, -1), abs=1e-6, nan_ok=True
    )
    assert_mirrored(data)
