"""One trial's interim statistics, put together from the array code."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from app.analysis import wording
from app.analysis.comparisons import Comparisons
from app.analysis.data import TrialData
from app.analysis.figures import Fields, Figure, chi_squared_tests, comparisons, figures, lacking
from app.analysis.findings import Analyses, interactions
from app.analysis.results import Homogeneity, Statistics, StratumStatistics
from app.analysis.wald import (
    concurrent_rows,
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

Borrowing = Callable[[Tally], tuple[Floats, Floats] | None]  # the urns' estimates, and the counts behind them
Estimator = Callable[[Tally], Estimates]


def summarize(data: TrialData, control: int = 0, borrowed: Borrowing | None = None) -> Statistics:
    """For a batch of one."""
    if data.batch != 1:
        raise ValueError("summarize takes a batch of one trial; choose it with of_trials")
    outcomes, by_stratum = int(data.tally.outcomes.sum()), Analyses(Comparisons(data, "strata", control))
    return Statistics.model_validate(
        {
            "outcome": data.spec.outcome.key,
            "enrolled": int(data.tally.assigned.sum()),
            "outcomes": outcomes,
            "information": data.information(),
            "overall": _overall(data, control, by_stratum),
            "strata": _strata(data, control, by_stratum, borrowed),
        }
    )


def _strata(
    data: TrialData, control: int, analyses: Analyses, borrowed: Borrowing | None
) -> OnDemand[StratumStatistics]:
    spec = data.spec
    own = _by_stratum(data, lambda tally: tally.estimates(), _counts(spec, data.tally), control)
    shared = borrowed and _borrowed(data, borrowed, control)

    def stratum(at: int) -> StratumStatistics:
        block = own[at]
        for other, comparison in enumerate(block["comparisons"]):
            comparison["analysis"] = analyses.analysis(other, at)
        return StratumStatistics.model_validate(
            {"stratum": spec.stratum_labels[at], **block, "borrowed": shared and shared[at]}
        )

    return OnDemand(spec.stratum_count, stratum)


def _borrowed(data: TrialData, borrowed: Borrowing, control: int) -> Sequence[Fields] | None:
    if (whole := borrowed(data.tally)) is None:
        return None
    rows = whole[1][..., 0].T.tolist()

    def arms(at: int) -> list[Fields]:
        cells = zip(data.spec.arm_names, rows[at], strict=True)
        return [{"arm": arm, "effective_outcomes": count} for arm, count in cells]

    def estimates(tally: Tally) -> Estimates:
        return rate_estimates(*(whole if tally is data.tally else borrowed(tally) or whole))

    return _by_stratum(data, estimates, OnDemand(len(rows), arms), control)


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
    data: TrialData, estimates: Estimator, counts: Sequence[list[Fields]], control: int
) -> Sequence[Fields]:
    spec, strata, together = (
        data.spec,
        figures(estimates(data.tally)),
        estimates(data.concurrent(slice(None))),
    )
    found = concurrent_rows(data, lambda tally: differences(estimates(tally), control).stacked(), control)
    contrasts = figures(Estimates(*found))
    tests = chi_squared_tests(homogeneity(together), [lacking(spec, arms) for arms in figures(together)])

    def block(at: int) -> Fields:
        arms = strata[at]
        return {
            "arms": [
                count | arm.as_estimate(outcome=spec.outcome)
                for count, arm in zip(counts[at], arms, strict=True)
            ],
            "homogeneity": tests[at],
            "comparisons": comparisons(spec, arms, contrasts[at], control),
        }

    return OnDemand(len(strata), block)


def _overall(data: TrialData, control: int, by_stratum: Analyses) -> Fields:
    spec, tally = data.spec, data.tally
    stratified = bool(stratifies(tally, data.stratified)[0])
    [arms] = figures(pooled_estimates(tally))
    wald = concurrent_rows(data, lambda own: overall_differences(own, stratified, control).stacked(), control)
    [found] = figures(Estimates(*wald))
    [shared] = concurrent_rows(data, lambda own: shared_strata(own, control).astype(float)[None], control)
    left_out = np.delete(shared[..., 0] == 0, control, 0) & stratified
    patients = tally.assigned[..., 0].sum(0)
    same = spec.stratum_count == 1 and not data.has_closures.any()
    analyses = by_stratum if same else Analyses(Comparisons(data, "overall", control))
    rows = zip(
        comparisons(spec, arms, found, control),
        left_out,
        interactions(data, control, by_stratum.comparisons),
        strict=True,
    )
    return {
        "estimator": "stratified" if stratified else "pooled",
        "patients_left_out": int(patients[left_out.any(0)].sum()),
        "arms": [
            arm | more
            for arm, more in zip(_overall_arms(spec, tally, arms, stratified), _described(data), strict=True)
        ],
        "homogeneity": _overall_test(spec, data.concurrent(slice(None)), stratified),
        "comparisons": [
            comparison
            | {
                "patients_left_out": int(patients[strata].sum()),
                "analysis": analyses.analysis(other),
                "interaction": test,
            }
            for other, (comparison, strata, test) in enumerate(rows)
        ],
    }


def _described(data: TrialData) -> Iterator[Fields]:
    patients, outcome = data.patients, data.spec.outcome
    for arm in range(len(data.spec.arms)):
        yield (
            outcome.describe(patients.value[(patients.arm == arm) & ~np.isnan(patients.value)])
            if patients
            else {}
        )


def _overall_arms(spec: TrialSpec, tally: Tally, arms: list[Figure], stratified: bool) -> list[Fields]:
    [counts], [standardized] = _counts(spec, tally.pooled()), figures(standardized_estimates(tally))
    across = strata_homogeneity(tally.estimates())
    tests = chi_squared_tests(across, [None if df else wording.TOO_FEW_STRATA for df in across.df[:, 0]])
    result = []
    for count, arm, mixed, test in zip(counts, arms, standardized, tests, strict=True):
        absent = wording.NO_OUTCOMES if arm.value is None else wording.NO_COMMON_STRATUM
        beside = mixed.as_estimate(absent, spec.outcome) if stratified else None
        result.append(
            count
            | arm.as_estimate(outcome=spec.outcome)
            | {"standardized": beside, "strata_homogeneity": test}
        )
    return result


def _overall_test(spec: TrialSpec, tally: Tally, stratified: bool) -> Homogeneity:
    [arms] = figures(pooled_estimates(tally))
    [[_, *found]] = figures(overall_differences(tally, stratified))
    if any(arm.value is None for arm in arms):
        obstacle = lacking(spec, arms)
    elif any(difference.value is None for difference in found):
        obstacle = wording.NO_COMMON_STRATUM
    else:
        obstacle = wording.ONE_OUTCOME if any(difference.variance is None for difference in found) else None
    return chi_squared_tests(overall_homogeneity(tally, stratified), [obstacle])[0]
