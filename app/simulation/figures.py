"""Each finished trial's figures, with the trials on the last axis. NaN marks what does not exist."""

import numpy as np

from app.definition.arrays import Floats
from app.definition.outline import Outline
from app.definition.tally import AnyTally
from app.inference.overall import overall_differences
from app.inference.wald import cell_estimates, differences, ratio
from app.methods.allocator import Allocator
from app.simulation.recorders import Balance, Course, mean_range

ALPHA = 0.05
_ROUNDING = 1e-12

Figures = dict[str, Floats]


def of_course(outline: Outline, course: Course, balance: Balance) -> Figures:
    size = outline.sample_size
    optional = {"marginal_imbalance": balance.marginal(), "stratum_imbalance": balance.within_cells()}
    return {name: figure for name, figure in optional.items() if figure is not None} | {
        "allocation_over_time": course.shares,
        "correct_guesses": course.guessed / size,
        **({"failures": size - course.total} if outline.binary else {"mean_response": course.total / size}),
    }


def of_allocation(outline: Outline, tally: AnyTally, truth: Floats) -> Figures:
    """`truth` is (arms, strata, trials or 1)."""
    by_arm = tally.assigned.sum(1)
    size = by_arm.sum(0)
    merit = truth if outline.outcome.higher_is_better else -truth
    worse = merit.max(0) - merit > _ROUNDING * np.abs(merit).max(0)
    return {
        "sample_size": size,
        "allocation": by_arm / size,
        "stratum_allocation": ratio(tally.assigned, tally.assigned.sum(0)),
        "worse_arm_share": (tally.assigned * worse).sum((0, 1)) / size,
        "overall_imbalance": mean_range(outline, by_arm),
    }


def of_estimates(allocator: Allocator, truth: Floats, stratum_probabilities: Floats) -> Figures:
    found, true = differences(cell_estimates(allocator.state.tally)), truth - truth[0]
    low, high = found.interval
    errors = (_believed_differences(allocator) - true)[1:, stratum_probabilities > 0]
    return {
        "bias": (found.value - true)[1:],
        "coverage": np.where(np.isnan(low), np.nan, (low <= true) & (true <= high))[1:],
        "estimation_error": np.sqrt((errors**2).sum((0, 1))),
    }


def _believed_differences(allocator: Allocator) -> Floats:
    """A rate without outcomes counts as 0, as in the interacting urns paper. A mean has no such value."""
    method, state = allocator.method, allocator.state
    if (borrowed := method.borrowed(state)) is not None:
        means = borrowed[0]
    else:
        means = state.tally.means if method.outline.binary else cell_estimates(state.tally).value
    return np.asarray(means - means[0])


def of_final_test(allocator: Allocator) -> Figures:
    """Each arm against the control over all strata, two-sided, with the level split evenly among them."""
    from scipy.special import ndtri

    z = overall_differences(allocator.state.tally, allocator.method.uses_outcomes).z[1:]
    rejected = np.abs(z) >= -ndtri(ALPHA / 2 / len(z))
    return {"z": z, "rejections": rejected.astype(float), "rejection_rate": rejected.any(0).astype(float)}
