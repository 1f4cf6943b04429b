"""Arms compared over all strata, pooled or stratified.

Where allocation differs between strata, pooling confounds arm with stratum. The stratified estimator
compares arms only within a stratum, and weights each stratum by its outcomes on all arms.
"""

from collections.abc import Callable

import numpy as np

from app.analysis.data import TrialData
from app.common.arrays import Flags, Floats
from app.inference.estimates import Estimates, differences, ratio
from app.inference.homogeneity import ChiSquared, correlated_zeros, homogeneity
from app.outcomes.base import Tally


def concurrent_rows(data: TrialData, figure: Callable[[Tally], Floats], control: int = 0) -> Floats:
    """A figure (parts, arms, ...), with each arm's row from the patients who could have had it or the control."""
    found = figure(data.tally)
    for arm in range(len(data.spec.arms) if data.has_closures.any() else 0):
        if (tally := data.concurrent([arm, control])) is not data.tally:
            found[:, arm] = figure(tally)[:, arm]
    return found


def stratifies(tally: Tally, stratified: bool | Flags) -> Flags:
    """(batch,): the trials that use the stratified estimator. With one stratum none does."""
    _, strata, batch = tally.outcomes.shape
    return np.broadcast_to(np.logical_and(stratified, strata > 1), batch)


def pooled_estimates(tally: Tally) -> Estimates:
    """(arms, batch): each arm's response, ignoring the strata."""
    arms = tally.pooled().estimates()
    return Estimates(arms.value[:, 0], arms.variance[:, 0])


def overall_differences(tally: Tally, stratified: bool | Flags, control: int = 0) -> Estimates:
    """(arms, batch): arm minus control. The control's own row is NaN."""
    chosen = stratifies(tally, stratified)
    if chosen.all():
        return _stratified_differences(tally, control)
    plain = differences(pooled_estimates(tally), control)
    if not chosen.any():
        return plain
    within = _stratified_differences(tally, control)
    return Estimates(
        np.where(chosen, within.value, plain.value), np.where(chosen, within.variance, plain.variance)
    )


def overall_homogeneity(tally: Tally, stratified: bool | Flags) -> ChiSquared:
    """(batch,): the test that all arms are equal. With two arms it is the overall z squared."""
    chosen = stratifies(tally, stratified)
    plain = homogeneity(pooled_estimates(tally))
    if not chosen.any():
        return plain
    return ChiSquared(np.where(chosen, _stratified_chi2(tally), plain.chi2), plain.df)


def shared_strata(tally: Tally, control: int = 0) -> Flags:
    """(arms, strata, batch): where both the arm and the control have an outcome."""
    seen = tally.outcomes > 0
    return np.asarray(seen & seen[control])


def standardized_estimates(tally: Tally) -> Estimates:
    """(arms, batch): each arm's rate or mean in one mix of strata, the same for all arms.

    The mix is of the strata that have outcomes on every arm that has any.
    """
    seen = tally.outcomes > 0
    started = seen.any(1, keepdims=True)
    weights = _weights(tally, np.asarray(started & (seen | ~started).all(0)))
    return _weighted(weights, tally.observed(), tally.steady_variances())


def _weights(tally: Tally, used: Flags) -> Floats:
    """(arms, strata, batch): they sum to 1 over the strata used, and are NaN if there is none."""
    sizes = used * tally.outcomes.sum(0)
    return ratio(sizes, sizes.sum(1, keepdims=True))


def _weighted(weights: Floats, values: Floats, variances: Floats) -> Estimates:
    return Estimates((weights * values).sum(1), (weights**2 * variances).sum(1))


def _stratified_differences(tally: Tally, control: int) -> Estimates:
    cells = differences(Estimates(tally.observed(), tally.steady_variances()), control)
    return _weighted(_weights(tally, shared_strata(tally, control)), cells.value, cells.variance)


def _stratified_chi2(tally: Tally) -> Floats:
    """Tests the differences from the first arm jointly. They are correlated through that arm's cells."""
    found = _stratified_differences(tally, 0)
    shared_errors = _weights(tally, shared_strata(tally)) * np.sqrt(tally.steady_variances()[0])
    loadings = (shared_errors / found.se[:, None])[1:]
    correlations = np.einsum("asb,csb->acb", loadings, loadings)
    diagonal = np.arange(len(loadings))
    correlations[diagonal, diagonal] = 1
    return correlated_zeros(found.z[1:], correlations)
