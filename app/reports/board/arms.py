"""An outcome on each arm, in a table and a chart. The outcome's class names the kind of chart that suits it."""

from collections.abc import Callable
from math import floor, log10
from typing import NamedTuple

import numpy as np

from app.common.arrays import Floats
from app.inference.survival import KaplanMeier, had_event
from app.outcomes.base import ChartKind, OutcomeType
from app.reports.board.document import (
    Chart,
    Column,
    Picture,
    Row,
    StackedBars,
    SurvivalCurves,
    Table,
    text_column,
)
from app.reports.board.words import ABSENT, batches, capitalized, figure, percent, portion
from app.reports.charts import Panel, Scale, Series
from app.reports.charts.data import Bar, Curve
from app.reports.outcomes import Cohort, OutcomeResults
from app.spec.trial import TrialSpec

_MAX_LEVEL_COLUMNS = 7
_MAX_STEPS = 600
_MAX_TICK_MARKS = 250

Figures = dict[str, str]  # by the column's title


def table(results: OutcomeResults) -> Table:
    """Arms that had other controls than the rest stand apart, with those controls."""
    spec, rows, titles = results.spec, [], []
    for cohort in results.cohorts:
        if len(results.cohorts) > 1:
            rows.append(Row([_concurrent(cohort)]))
        for name, values in cohort.items():
            figures = _KINDS[spec.outcome.chart].figures(spec.outcome, values)
            if name == spec.arm_names[0] and name.lower() != "control" and not results.masked:
                name += " (the control)"
            rows.append(Row([name, f"{len(values):,}", *figures.values()]))
            titles = ["Followed up" if spec.outcome.grows else "With an outcome", *figures]
    return Table([text_column("Group" if results.masked else "Arm", 1.6), *map(Column, titles)], rows)


def charts(results: OutcomeResults) -> list[Picture]:
    draw, apart = _KINDS[results.spec.outcome.chart].chart, len(results.cohorts) > 1
    return [
        draw(results.spec, cohort, f"{_concurrent(cohort)}. " * apart)
        for cohort in results.cohorts
        if any(map(len, cohort.values()))
    ]


def _concurrent(cohort: Cohort) -> str:
    control, *others = cohort
    return f"Patients who could have been given {control} or {' or '.join(others)}"


def _counts(outcome: OutcomeType, values: Floats) -> dict[str, int]:
    """From the best level to the worst."""
    labels = sorted(outcome.labels, key=outcome.number, reverse=outcome.higher_is_better)
    return {label: int((values == outcome.number(label)).sum()) for label in labels}


def level_table(results: OutcomeResults) -> list[Table]:
    """For a scale with too many levels to stand side by side."""
    outcome = results.spec.outcome
    if len(outcome.labels) <= _MAX_LEVEL_COLUMNS:
        return []
    tables = []
    for cohort in (dict(part) for whole in results.cohorts for part in batches(list(whole.items()), 6)):
        counts = [(_counts(outcome, values), len(values)) for values in cohort.values()]
        rows = [
            Row([level, *(portion(own[level], total) for own, total in counts)]) for level in counts[0][0]
        ]
        tables.append(Table([text_column("Level, from the best"), *map(Column, cohort)], rows))
    return tables


def _level_figures(outcome: OutcomeType, values: Floats) -> Figures:
    if len(outcome.labels) > _MAX_LEVEL_COLUMNS:
        middle = outcome.value_of(np.quantile(values, 0.5, method="lower")) if len(values) else ABSENT
        return {"Median level": str(middle)}
    return {f"“{level}”": portion(count, len(values)) for level, count in _counts(outcome, values).items()}


def _bars(spec: TrialSpec, cohort: Cohort, lead: str) -> Picture:
    def bar(name: str, values: Floats) -> Bar:
        counts = list(_counts(spec.outcome, values).values())
        return Bar(name, counts, [percent(count / max(len(values), 1)) for count in counts])

    return StackedBars(
        f"{lead}Each bar divides the patients with an outcome, from the best result on the left to the worst on "
        "the right.",
        list(_counts(spec.outcome, np.zeros(0))),
        [bar(*entry) for entry in cohort.items()],
    )


def _mean_figures(outcome: OutcomeType, values: Floats) -> Figures:
    count = len(values)
    return {
        capitalized(outcome.measure): figure(values.mean() if count else None, 4),
        "Standard deviation": figure(values.std(ddof=1) if count > 1 else None),
        "Median": figure(float(np.median(values)) if count else None, 4),
    }


def _means(spec: TrialSpec, cohort: Cohort, lead: str) -> Picture:
    def each(statistic: Callable[[Floats], float], fewest: int = 1) -> list[float | None]:
        return [float(statistic(values)) if len(values) >= fewest else None for values in cohort.values()]

    quartiles = each(lambda values: np.quantile(values, 0.25)), each(lambda values: np.quantile(values, 0.75))
    return Chart(
        f"{lead}Each dot is a mean. The thick bar holds the middle half of the patients, and the line all of them.",
        [Panel("", [Series("", each(np.mean), (each(np.min), each(np.max)), box=quartiles)])],
        x=Scale(
            f"{spec.outcome.heading}: {'higher' if spec.outcome.higher_is_better else 'lower'} is better"
        ),
        rows=list(cohort),
    )


def _time(value: float | None) -> str:
    return "not reached" if value is None else figure(value)


def _survival_figures(outcome: OutcomeType, values: Floats) -> Figures:
    curve, known = KaplanMeier.of(values), len(values) > 0
    low, high = curve.median_interval
    return {
        "Events": portion(int(had_event(values).sum()), len(values)),
        f"Median, {outcome.time_unit}": _time(curve.median) if known else ABSENT,
        "Its 95% interval": ABSENT if low is None else f"{_time(low)} to {_time(high)}",
    }


def _ticks(longest: float, unit: str) -> list[float]:
    """Round times from 0, at most nine. Months go in quarters and years."""
    magnitude = 10.0 ** floor(log10(longest / 8))
    steps = (
        [3.0, 6.0, 12.0, 24.0]
        if unit == "months" and 16 < longest <= 192
        else [magnitude * n for n in (1, 2, 5, 10)]
    )
    step = next(step for step in steps if longest <= 8 * step * (1 + 1e-9))
    return [step * at for at in range(floor(longest / step + 1e-9) + 1)]


def _curve(name: str, style: int, values: Floats, ticks: list[float]) -> Curve:
    curve, longest = KaplanMeier.of(values), np.abs(values).max(initial=0)
    steps = curve.times if len(curve.times) <= _MAX_STEPS else np.linspace(0, longest, _MAX_STEPS)
    times = np.concatenate([steps, [longest]]) if len(values) else np.zeros(0)
    censored = np.unique(np.abs(values[~had_event(values)]))
    censored = censored[: len(censored) * (len(censored) <= _MAX_TICK_MARKS)]
    return Curve(
        name,
        style,
        [0.0, *times.tolist()],
        [1.0, *curve.at(times).tolist()],
        (censored.tolist(), curve.at(censored).tolist()),
        curve.at_risk(np.array(ticks)).tolist(),
    )


def _curves(spec: TrialSpec, cohort: Cohort, lead: str) -> Picture:
    outcome, unit = spec.outcome, spec.outcome.time_unit or "time"
    longest = max(float(np.abs(values).max(initial=0)) for values in cohort.values()) or 1
    ticks = _ticks(longest, unit)
    curves = [_curve(name, spec.arm_names.index(name), values, ticks) for name, values in cohort.items()]
    marks = " A tick marks a patient whose follow-up ends there without the event."
    return SurvivalCurves(
        f"{lead}Kaplan-Meier curves. A {'lower' if outcome.higher_is_better else 'higher'} curve is better."
        f"{marks * any(curve.censored[0] for curve in curves)} A curve is uncertain where few are still at risk.",
        curves,
        Scale(f"{capitalized(unit)} since randomization", high=longest * 1.02, ticks=ticks),
        Scale("Without the event", percent=True, ticks=[0, 0.25, 0.5, 0.75, 1]),
    )


class _Display(NamedTuple):
    figures: Callable[[OutcomeType, Floats], Figures]
    chart: Callable[[TrialSpec, Cohort, str], Picture]


_KINDS: dict[ChartKind, _Display] = {
    "bars": _Display(_level_figures, _bars),
    "means": _Display(_mean_figures, _means),
    "curves": _Display(_survival_figures, _curves),
}
