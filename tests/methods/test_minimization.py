from itertools import product

import numpy as np
import pytest

from app.common.errors import InvalidInput
from app.methods.covariate_adaptive.minimization import ranges_after
from tests.methods.by_hand import FACTORS, Queue, assert_mean

WOMAN = {"sex": "f", "stage": "1"}
BOTH = pytest.mark.parametrize("method", ["minimization", "hu_hu"])
MEASURES = pytest.mark.parametrize("measure", ["variance", "range"])


def queue_of(method, ratios=(1, 1), batch=1, strata=("sex", "stage"), **parameters):
    return Queue({"method": method} | parameters, ratios, batch, covariates=FACTORS, strata=list(strata))


def test_ranges_follow_their_definition():
    counts = np.array(list(product([0, 0.5, 1, 3], repeat=4))).T[:, None]
    for opened in ([0, 1, 2, 3], [1, 3], [2]):
        found = ranges_after(counts, np.isin(np.arange(4), opened)[:, None])
        for arm in opened:
            assert (found[arm] == np.ptp((counts + np.eye(4)[arm, :, None, None])[opened], axis=0)).all()


@BOTH
@MEASURES
@pytest.mark.parametrize("ratios", [(2, 1), (1, 2, 3)])
def test_ratio_holds_at_every_position(method, measure, ratios):
    queue = queue_of(method, ratios, 3000, measure=measure)
    for _ in range(10):
        before = queue.counts.sum(1)
        for taken, ratio in zip(queue.run(1).counts.sum(1) - before, ratios, strict=True):
            assert_mean(taken, ratio / sum(ratios))


def test_spare_draw_picks_the_virtual_arm_by_its_chance():
    # After the first virtual arm, it has 0.1 and the other two 0.45 each.
    queue = queue_of("minimization", (2, 1), 2, p=0.8).give(0, **WOMAN)
    assert queue.chances(**WOMAN) == pytest.approx([0.55, 0.45])
    woman = queue.patient(**WOMAN)
    queue.allocator.assign(woman, np.zeros(2, int), 0.1 / 0.55 + np.array([-1e-6, 1e-6]))
    assert queue.allocator.probabilities(woman)[1] == pytest.approx([0.45, 0.8])


def test_ratios_count_in_lowest_terms():
    first, second = (queue_of("minimization", ratios, 50).run(30).counts for ratios in [(2, 1), (4, 2)])
    assert (first == second).all()


def test_manual_assignments_in_the_ratio_leave_balance():
    queue = queue_of("minimization", (2, 1)).give(*[0, 0, 1] * 4, **WOMAN)
    assert queue.chances(**WOMAN) == pytest.approx([2 / 3, 1 / 3])


def test_one_factor_reaches_efrons_chance_of_exact_balance():
    queue = queue_of("minimization", batch=2000, strata=["sex"], factors=["sex"], p=0.75).run(100)
    assert_mean(queue.lead[queue.counts.sum(0) % 2 == 0] == 0, (2 * 0.75 - 1) / 0.75)


@pytest.mark.parametrize(("method", "cells_balanced"), [("minimization", False), ("hu_hu", True)])
def test_margins_stay_bounded_and_cells_only_with_hu_hu(method, cells_balanced):
    queue = queue_of(method, batch=2000)
    early, late = (queue.run(more).lead.reshape(2, 3, -1) for more in (150, 300))
    for axis in (0, 1):
        assert_mean((late.sum(axis) ** 2 - early.sum(axis) ** 2).mean(0), 0)
    growth = (late**2).mean() / (early**2).mean()
    assert growth == pytest.approx(1 if cells_balanced else 3, rel=0.2)  # bounded, or a random walk


@BOTH
@MEASURES
def test_arm_closed_everywhere_is_as_if_it_were_not_there(method, measure):
    closed = queue_of(method, (1, 1, 1), 20, measure=measure).give(0, 0, **WOMAN).close(0).run(40)
    assert (closed.counts[1:] == queue_of(method, (1, 1), 20, measure=measure).run(40).counts).all()


@BOTH
def test_arm_closed_in_one_stratum_does_not_catch_up_in_the_other(method):
    queue = queue_of(method, (1, 1, 1), 300, strata=["sex"], factors=["stage"]).close(2, stratum=0).run(300)
    assert not queue.counts[2, 0].any()
    # Catching up would give it two thirds of the men. One patient in 150 is the start's bounded effect.
    assert (queue.counts[2, 1] / queue.counts[:, 1].sum(0)).mean() == pytest.approx(1 / 3, abs=1 / 150)
    assert np.abs(queue.lead.sum(0)).mean() < 3  # 12 without balancing


def test_stratum_with_no_open_arm_gives_no_error():
    queue = queue_of("minimization", (2, 1), measure="range").close(slice(None), 0).give(0, **WOMAN)
    assert queue.chances(**WOMAN).sum() == pytest.approx(1)


def test_unit_of_the_weights_does_not_matter():
    tiny, plain = ({"SEX": 2 * unit, "stage": unit} for unit in (1e-12, 1))
    first, second = (queue_of("minimization", batch=20, weights=w).run(30).counts for w in (tiny, plain))
    assert (first == second).all()


@pytest.mark.parametrize(
    ("parameters", "field"),
    [
        ({"factors": []}, "design.factors"),
        ({"factors": ["sex", "Sex"]}, "design.factors"),
        ({"factors": ["site"]}, "design.factors"),
        ({"factors": ["sex"], "weights": {"stage": 2}}, "design.weights"),
        ({"weights": {"sex": 1, "Sex": 2}}, "design.weights"),
        ({"weights": {"sex": 0, "stage": 0}}, "design.weights"),
        ({"factor_weights": {"sex": 2}}, "design.factor_weights"),
        ({"p": 0.4}, "design.p"),
        ({"ratios": (100, 99)}, "arms"),
    ],
)
def test_undefined_designs_are_refused(parameters, field):
    with pytest.raises(InvalidInput, match=f"^{field}:"):
        queue_of("minimization", **parameters)


def test_too_many_cells_are_refused():
    covariates = [{"name": f"factor {number}", "levels": list("abcd")} for number in range(50)]
    with pytest.raises(InvalidInput, match="groups to balance"):
        Queue({"method": "hu_hu"}, covariates=covariates)
