"""One trial's interim statistics, put together from the array code."""

from collections.abc import Sequence

import numpy as np

from app.analysis import wording
from app.analysis.figures import Fields, Figure, chi_squared_tests, comparisons, figures, lacking
from app.analysis.results import Homogeneity, Statistics, StratumStatistics
from app.analysis.wald import (
    overall_differences,
    overall_homogeneity,
    pooled_estimates,
    shared_strata,
    standardized_estimates,
    stratifies,
)
from app.common.arrays import Floats
from app.common.on_demand import OnDemand
from app.inference.estimates import (
    Estimates,
    differences,
    rate_estimates,
)
from app.inference.homogeneity import homogeneity, strata_homogeneity
from app.outcomes.base import Tally
from app.spec.trial import TrialSpec


def summarize(
    spec: TrialSpec,
    tally: Tally,
    *,
    stratified: bool,
    control: int = 0,
    borrowed: tuple[Floats, Floats] | None = None,
) -> Statistics:
    """For a batch of one. `borrowed` is the urns' estimates and the counts behind their variance."""
    if tally.outcomes.shape[-1] != 1:
        raise ValueError("summarize takes a batch of one trial; choose it with of_trials")
    outcomes = int(tally.outcomes.sum())
    return Statistics.model_validate(
        {
            "enrolled": int(tally.assigned.sum()),
            "outcomes": outcomes,
            "information": outcomes / spec.sample_size,
            "overall": _overall(spec, tally, bool(stratifies(tally, stratified)[0]), control),
            "strata": _strata(spec, tally, control, borrowed),
        }
    )


def _strata(
    spec: TrialSpec, tally: Tally, control: int, borrowed: tuple[Floats, Floats] | None
) -> OnDemand[StratumStatistics]:
    own = _by_stratum(spec, tally.estimates(), _counts(spec, tally), control)
    shared = None if borrowed is None else _borrowed(spec, *borrowed, control)
    return OnDemand(
        spec.stratum_count,
        lambda at: StratumStatistics.model_validate(
            {"stratum": spec.stratum_labels[at], **own[at], "borrowed": shared and shared[at]}
        ),
    )


def _borrowed(spec: TrialSpec, rates: Floats, counts: Floats, control: int) -> Sequence[Fields]:
    rows = counts[..., 0].T.tolist()

    def arms(at: int) -> list[Fields]:
        cells = zip(spec.arm_names, rows[at], strict=True)
        return [{"arm": arm, "effective_outcomes": count} for arm, count in cells]

    return _by_stratum(spec, rate_estimates(rates, counts), OnDemand(len(rows), arms), control)


def _counts(spec: TrialSpec, tally: Tally) -> Sequence[list[Fields]]:
    """By stratum and then arm."""
    counts = tally.reported_counts()
    strata = np.concatenate(list(counts.values()), axis=-1).swapaxes(0, 1)
    return OnDemand(
        len(strata),
        lambda at: [
            {"arm": arm, "successes": None} | dict(zip(counts, cell, strict=True))
            for arm, cell in zip(spec.arm_names, strata[at].tolist(), strict=True)
        ],
    )


def _by_stratum(
    spec: TrialSpec, cells: Estimates, counts: Sequence[list[Fields]], control: int
) -> Sequence[Fields]:
    strata, contrasts = figures(cells), figures(differences(cells, control))
    tests = chi_squared_tests(homogeneity(cells), [lacking(spec, arms) for arms in strata])

    def block(at: int) -> Fields:
        arms = strata[at]
        return {
            "arms": [count | arm.as_estimate() for count, arm in zip(counts[at], arms, strict=True)],
            "homogeneity": tests[at],
            "comparisons": comparisons(spec, arms, contrasts[at], control),
        }

    return OnDemand(len(strata), block)


def _overall(spec: TrialSpec, tally: Tally, stratified: bool, control: int) -> Fields:
    [arms] = figures(pooled_estimates(tally))
    [found] = figures(overall_differences(tally, stratified, control))
    left_out = np.delete(~shared_strata(tally, control)[..., 0], control, 0) & stratified
    patients = tally.assigned[..., 0].sum(0)
    return {
        "estimator": "stratified" if stratified else "pooled",
        "patients_left_out": int(patients[left_out.any(0)].sum()),
        "arms": _overall_arms(spec, tally, arms, stratified),
        "homogeneity": _overall_test(spec, tally, arms, stratified),
        "comparisons": [
            comparison | {"patients_left_out": int(patients[strata].sum())}
            for comparison, strata in zip(comparisons(spec, arms, found, control), left_out, strict=True)
        ],
    }


def _overall_arms(spec: TrialSpec, tally: Tally, arms: list[Figure], stratified: bool) -> list[Fields]:
    [counts], [standardized] = _counts(spec, tally.pooled()), figures(standardized_estimates(tally))
    across = strata_homogeneity(tally.estimates())
    tests = chi_squared_tests(across, [None if df else wording.TOO_FEW_STRATA for df in across.df[:, 0]])
    result = []
    for count, arm, mixed, test in zip(counts, arms, standardized, tests, strict=True):
        absent = wording.NO_OUTCOMES if arm.value is None else wording.NO_COMMON_STRATUM
        beside = mixed.as_estimate(absent) if stratified else None
        result.append(count | arm.as_estimate() | {"standardized": beside, "strata_homogeneity": test})
    return result


def _overall_test(spec: TrialSpec, tally: Tally, arms: list[Figure], stratified: bool) -> Homogeneity:
    [[_, *found]] = figures(overall_differences(tally, stratified))
    if any(arm.value is None for arm in arms):
        obstacle = lacking(spec, arms)
    elif any(difference.value is None for difference in found):
        obstacle = wording.NO_COMMON_STRATUM
    else:
        obstacle = wording.ONE_OUTCOME if any(difference.variance is None for difference in found) else None
    return chi_squared_tests(overall_homogeneity(tally, stratified), [obstacle])[0]
