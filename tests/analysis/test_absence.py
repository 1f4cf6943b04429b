"""Whatever the data, a figure is a finite number, or null with a reason."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.analysis.trials import binary, continuous

EXTREMES = [0, 0.1, 1e15, -1e15, 1e15 - 0.125, 1e-150, 3e-154, 1e-160, 1e-300, 5e-324]
VALUES = st.lists(st.sampled_from(EXTREMES) | st.floats(-1e15, 1e15), max_size=3)
COUNTS = st.tuples(*[st.sampled_from([0, 1, 2, 400_000])] * 2).map(sorted)
FIGURES = {"estimate", "difference", "se", "z", "p", "ci", "chi2"}


def table_of(cell):
    def arms(strata):
        return st.lists(st.lists(cell, min_size=strata, max_size=strata), min_size=2, max_size=3)

    return st.integers(1, 3).flatmap(arms)


def check_block(block):
    if "reason" in block:
        assert bool(block["reason"]) == any(block[name] is None for name in FIGURES & set(block))
        assert 0 not in (block.get("se"), block.get("p"))
    return block


def check(statistics):
    json.loads(json.dumps(statistics.model_dump(), allow_nan=False), object_hook=check_block)
    for block in (statistics.overall, *statistics.strata):
        if len(block.arms) == 2 and block.homogeneity.chi2 is not None:
            assert block.homogeneity.chi2 == pytest.approx(block.comparisons[0].z ** 2)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(table_of(COUNTS), st.booleans(), st.integers(0, 1))
def test_binary_figures_are_finite_or_explained(cells, stratified, control):
    check(binary(cells, stratified=stratified, control=control))


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(table_of(VALUES), st.booleans(), st.integers(0, 1))
def test_continuous_figures_are_finite_or_explained(cells, stratified, control):
    check(continuous(cells, stratified=stratified, control=control))


@pytest.mark.parametrize("stratified", [False, True])
def test_a_chi2_too_large_for_a_float_is_explained(stratified):
    found = continuous([[[0, 1e-150]] * 2, [[1e15, 1e15]] * 2], stratified=stratified)
    check(found)
    assert found.overall.homogeneity.chi2 is None
