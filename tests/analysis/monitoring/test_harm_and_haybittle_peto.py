from math import sqrt

import numpy as np
import pytest

from app.analysis.monitoring.boundaries import DECISIONS, boundaries, decide
from app.common.errors import InvalidInput
from app.protocol.trial import Trial
from app.simulation.planning import planned_boundaries
from app.spec.monitoring import Monitoring
from app.web.defining.form import DefinitionForm

PETO = {"spending": "haybittle_peto", "looks": [0.25, 0.5, 0.75, 1]}


def definition(**plan):
    return {
        "id": "t",
        "arms": ["a", "b"],
        "sites": ["x"],
        "outcome": {"type": "binary"},
        "sample_size": 100,
        "design": {"method": "complete"},
        "monitoring": plan,
    }


def test_haybittle_peto_agrees_with_rpact():
    found = planned_boundaries(Monitoring.parse(PETO))
    assert found.critical_values == pytest.approx([3, 3, 3, 1.982751], abs=1e-5)
    assert found.cumulative_alpha[::3] == pytest.approx([0.0026998, 0.05], abs=1e-7)
    assert found.warnings is None


@pytest.mark.parametrize("level", [0.05, 0.02, 0.002])
def test_haybittle_peto_keeps_its_level_however_many_looks_are_taken(level):
    fractions = np.arange(1, 31) / 31
    bounds = boundaries(Monitoring.parse(PETO), level, fractions, True)
    z = np.random.default_rng(2).normal(size=(200_000, 30)).cumsum(1) / np.sqrt(np.arange(1, 31))
    crossed = np.logical_or.accumulate(np.abs(z) >= bounds.critical_values, 1).mean(0)
    assert crossed == pytest.approx(bounds.cumulative_alpha, abs=4 * sqrt(level / len(z)))
    assert bounds.cumulative_alpha[-1] == level
    assert np.isfinite(bounds.critical_values).all()
    assert bounds.critical_values[:-1].min() >= 3


@pytest.mark.parametrize("looks", [[0.25, 0.5, 0.75, 1], [0.05, 0.06, 0.9, 0.91, 0.99, 1]])
def test_no_haybittle_peto_bound_falls_as_the_level_falls(looks):
    levels = [*np.geomspace(0.05, 0.002, 30), 1e-4, 1e-9]
    bounds = [boundaries(Monitoring.parse(PETO), level, looks, True).critical_values for level in levels]
    assert np.diff(bounds, axis=0).min() >= 0


def test_a_plan_that_cannot_afford_its_bound_is_told_so():
    def warned(**more):
        return any("interim bound of 3" in one for one in Trial.parse(definition(**PETO) | more).warnings())

    assert warned(arms=list("abcdefghijk"))
    assert not warned()
    assert (
        "looks 1, 2, 3" in planned_boundaries(Monitoring.parse(PETO | {"nominal_alpha": 0.001})).warnings[0]
    )


@pytest.mark.parametrize(
    ("plan", "field"),
    [
        ({"sided": 1, "futility": {"beta": 0.2, "spending": "haybittle_peto"}}, "futility.spending"),
        (PETO | {"parameter": 0.001}, "parameter"),
        ({"harm": {}}, "harm"),
        ({"sided": 1, "harm": {"alpha": 0.5}}, "harm.alpha"),
    ],
)
def test_refusals_name_the_field(plan, field):
    with pytest.raises(InvalidInput) as refused:
        Monitoring.parse(plan)
    assert refused.value.faults[0].field == field


@pytest.mark.parametrize(
    "more", [{}, {"nominal_alpha": 0.003}, {"spending": "haybittle_peto", "margin": 0.1}]
)
def test_harm_bounds_are_of_pocock_type_whatever_the_efficacy_bounds(more):
    plan = {"sided": 1, "looks": [0.2, 0.4, 0.6, 0.8, 1], **more}
    expected = [-2.438, -2.427, -2.410, -2.397, -2.386]  # Lan and DeMets's Pocock type at 2.5%, five looks
    found, without = (planned_boundaries(Monitoring.parse(plan | off)) for off in ({}, {"harm": None}))
    assert found.harm_bounds == pytest.approx(expected, abs=1e-3)
    assert (without.harm_bounds, without.critical_values) == (None, found.critical_values)
    three = Trial.parse(definition(**plan, harm={"alpha": 0.05}) | {"arms": ["a", "b", "c"]})
    split = boundaries(three.monitoring, three.monitoring.level(three), plan["looks"], True)
    assert split.harm_bounds.tolist() == found.harm_bounds


def test_efficacy_wins_over_harm_and_harm_over_futility():
    z, plain = np.array([3, -1, -1, 1, np.nan]), np.array([-3, -3, -1, -3, np.nan])
    found = decide(z, 2.0, 0.0, sided=1, final=False, z_without_margin=plain, harm_bound=-2.5)
    assert [DECISIONS[one] for one in found] == ["efficacy", "harm", "futility", "harm", "continue"]


@pytest.mark.parametrize(
    ("plan", "stored"),
    [
        ({"sided": 1}, {"alpha": 0.025}),
        ({"sided": 1, "harm": {"alpha": 0.1}}, {"alpha": 0.1}),
        ({"sided": 1, "harm": None}, None),
        ({"harm": None}, "absent"),
        (PETO, "absent"),
    ],
)
def test_harm_survives_storage_and_the_form(plan, stored):
    trial = Trial.parse(definition(**plan))
    document = trial.document()
    assert document["monitoring"].get("harm", "absent") == stored
    for again in (
        Trial.load(document),
        Trial.parse(document),
        Trial.parse(DefinitionForm.of(trial).document()),
    ):
        assert again.document() == document


def test_a_plan_stored_without_harm_gains_none():
    document = Trial.parse(definition(sided=1)).document()
    del document["monitoring"]["harm"]
    trial = Trial.load(document)
    assert trial.monitoring.harm is None
    assert trial.document() == document
    assert trial.with_sites(["y"]).document() == document | {"sites": ["x", "y"]}
