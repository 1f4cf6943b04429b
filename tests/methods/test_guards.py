import numpy as np
import pytest

from app.common.errors import InvalidInput
from app.methods.allocator import choose
from app.methods.base import normalized, with_burn_in, with_floor
from tests.methods.support import arms_of, trial_of

LAST_CLOSED = np.array([[True], [True], [False]])


def column(*values):
    return np.array(values, dtype=float)[:, None]


def test_open_arms_are_renormalized_or_fall_back_on_their_ratios():
    shares = column(0.5, 0.25, 0.25)
    assert normalized(column(1, 3, 4), shares, LAST_CLOSED) == pytest.approx(column(0.25, 0.75, 0))
    assert normalized(column(0, 0, 4), shares, LAST_CLOSED) == pytest.approx(column(2 / 3, 1 / 3, 0))


@pytest.mark.parametrize(
    ("before", "floor", "open_arms", "after"),
    [
        ((0.1, 0.3, 0.6), 0.1, None, (0.1, 0.3, 0.6)),
        ((0, 0.25, 0.75), 0.1, None, (0.1, 0.225, 0.675)),
        ((0, 0.21, 0.79), 0.2, None, (0.2, 0.2, 0.6)),  # raising the first pushes the second under
        ((0, 0, 1), 1 / 3, None, (1 / 3, 1 / 3, 1 / 3)),
        ((0.05, 0.95, 0), 0.2, LAST_CLOSED, (0.2, 0.8, 0)),
    ],
)
def test_floor(before, floor, open_arms, after):
    assert with_floor(column(*before), floor, open_arms) == pytest.approx(column(*after))


def test_floor_that_cannot_hold_is_refused():
    with pytest.raises(InvalidInput, match=r"design\.min_probability"):
        trial_of({"method": "interacting_urns", "min_probability": 0.4}, arms=arms_of(1, 1, 1))


def test_burn_in_follows_the_places_left_on_open_arms():
    adapted = column(0.9, 0.1, 0)
    assert with_burn_in(adapted, column(-2, 1, 3), None) == pytest.approx(column(0, 0.25, 0.75))
    assert with_burn_in(adapted, column(1, 3, 3), LAST_CLOSED) == pytest.approx(column(0.25, 0.75, 0))
    assert with_burn_in(adapted, column(0, -1, 3), LAST_CLOSED) == pytest.approx(adapted)


def test_choose_takes_the_first_arm_whose_sum_exceeds_the_draw():
    draws = np.array([0, 0.2499, 0.25, 0.9999])
    assert choose(column(0, 0.25, 0, 0.75).repeat(4, 1), draws).tolist() == [1, 1, 3, 3]


def test_rounding_never_chooses_an_impossible_arm():
    assert choose(column(*[0.1] * 10, 0, 0), np.array([1 - 2**-53])).tolist() == [9]
