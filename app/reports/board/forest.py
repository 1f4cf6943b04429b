"""The size of the effect, overall and by stratum: the forest plot and its figures."""

from collections.abc import Iterator, Sequence
from math import exp, isfinite, log

from app.analysis.results import ComparisonAnalysis, Homogeneity, Statistics
from app.protocol.trial import Trial
from app.reports.board.document import Blocks, Chart, Column, Row, Table, note, text_column
from app.reports.board.effects import (
    EffectScale,
    counts,
    estimate,
    favoured,
    limits,
    methods,
    reasons,
    results_of,
)
from app.reports.board.findings import place
from app.reports.board.words import batches, fixed, p_value
from app.reports.charts import Panel, Scale, Series
from app.reports.charts.data import Annotation
from app.spec.monitoring import Monitoring
from app.spec.trial import TrialSpec

_FARTHEST_RATIO = 100  # a wider interval ends in an arrow, so that it does not squeeze the others

# A place's name, its test of equal arms, and each arm's result there.
Part = tuple[str, Homogeneity, list[ComparisonAnalysis]]


def effect_sizes(
    trial: TrialSpec, statistics: Statistics, shown: Sequence[int], tests: bool = False, masked: bool = False
) -> Blocks:
    """Overall, and for the strata at these positions."""
    overall, scale = statistics.overall, EffectScale.of_analysis(trial, masked)
    parts: list[Part] = [(place(None), overall.homogeneity, results_of(overall))]
    for stratum in (statistics.strata[at] for at in shown if trial.stratum_count > 1):
        parts.append((place(stratum.stratum), stratum.homogeneity, results_of(stratum)))
    yield from _forests(scale, parts)
    yield note(
        f"These figures make no allowance for repeated looks or many comparisons, so some intervals will miss "
        f"{scale.no_effect} by chance." + " Only a crossed boundary is a finding." * bool(_plan(scale))
    )
    if tests or len(parts) > 1:  # the summary has the overall figures
        yield _table(scale, parts, tests)
    named = [
        (where if len(trial.arms) == 2 else f"{arm} ({where})", scale.reworded(one))
        for where, _, found in parts
        for arm, one in zip(trial.arm_names[1:], found, strict=True)
    ]
    yield from methods(named)
    yield from reasons(named)
    yield from _interactions(trial, statistics)


def _plan(scale: EffectScale) -> Monitoring | None:
    """Masked groups have none: a margin would show which is the control."""
    return scale.trial.monitoring if isinstance(scale.trial, Trial) else None


def _forests(scale: EffectScale, parts: list[Part]) -> Blocks:
    """One for each arm, with a row for each place. With one place, the arms share a plot."""
    arms = scale.trial.arm_names[1:]
    if len(parts) == 1 and len(arms) > 1:
        yield _forest(scale, f"Against {scale.trial.arm_names[0]}", arms, parts[0][2], True)
        return
    for at, arm in enumerate(arms):
        for number, batch in enumerate(batches(parts, 25)):
            names, results = [name for name, *_ in batch], [found[at] for *_, found in batch]
            yield _forest(
                scale, f"{arm} against {scale.trial.arm_names[0]}", names, results, at == number == 0
            )


def _table(scale: EffectScale, parts: list[Part], tests: bool) -> Table:
    arms = scale.trial.arm_names[1:]

    def row(name: str, found: ComparisonAnalysis) -> Row:
        benefit = None if found.z is None else scale.trial.analysis_direction * found.z
        test = [fixed(benefit), p_value(found.p)] if tests else []
        return Row([name, *scale.cells(found), *test, favoured(found)])

    def rows(where: str, equal: Homogeneity, found: list[ComparisonAnalysis]) -> Iterator[Row]:
        if len(arms) == 1:
            yield row(where, found[0])
        else:
            yield Row([where + (f" · Wald test of equal arms: {_test(equal)}" if tests and equal.df else "")])
            yield from map(row, arms, found)

    columns = [
        text_column("Arm" if len(arms) > 1 else f"{arms[0]}, against {scale.control}"),
        *scale.columns(),
        *(map(Column, ("Evidence for the arm (z)", "p-value")) if tests else []),
        text_column("Better so far", 1.4),
    ]
    return Table(columns, [one for part in parts for one in rows(*part)])


def _test(test: Homogeneity) -> str:
    return f"χ² {fixed(test.chi2)} on {test.df} df, p {p_value(test.p)}"


def _interactions(trial: TrialSpec, statistics: Statistics) -> Blocks:
    found = [
        f"{one.arm}, {_test(one.interaction)}"
        for one in statistics.overall.comparisons
        if one.interaction and one.interaction.p is not None
    ]
    if found:
        strata = " and ".join(trial.variables[at].name for at in trial.analysis_stratifiers)
        yield note(
            f"Test of treatment by stratum ({strata}): {'; '.join(found)}. A small p suggests that the effect "
            "differs between strata. A large p does not show that it is the same."
        )


def _forest(
    scale: EffectScale, title: str, rows: list[str], results: list[ComparisonAnalysis], explained: bool
) -> Chart:
    trial = scale.trial
    sides = [side.removeprefix("the ") for side in (scale.control, scale.arm)]
    margin, (left, right) = scale.margin(_plan(scale)), sides[:: trial.analysis_direction]
    cells = zip(*map(counts, results), strict=True)
    dots = [value for value in map(estimate, results) if value is not None]
    ends = [end for one in results if one.ci for end in limits(one.ci)]
    low, high = _axis(scale, [*dots, *([] if margin is None else [margin])], ends)
    caption = [
        explained and f"Each dot is an estimate, and its line is the ordinary 95% interval. {scale.meaning}",
        explained and scale.is_ratio and "The axis is logarithmic.",
        any(not low <= end <= high for end in ends) and "An arrow marks an interval that runs past the axis.",
        any(not low <= dot <= high for dot in dots)
        and "A hollow dot at the edge stands for an estimate of 0 or infinity.",
    ]
    return Chart(
        " ".join(sentence for sentence in caption if sentence),
        [Panel(title, [_series(results, margin)])],
        x=Scale(
            f"← {left} better | {right} better →",
            scale.in_points,
            low,
            high,
            mark=scale.no_effect,
            log=scale.is_ratio,
        ),
        rows=rows,
        reference="Non-inferiority margin",
        annotations=[
            Annotation(column.title, own) for column, own in zip(scale.columns(), cells, strict=False)
        ],
    )


def _series(found: list[ComparisonAnalysis], margin: float | None) -> Series:
    ends = [limits(one.ci) if one.ci else (None, None) for one in found]
    return Series(
        "",
        list(map(estimate, found)),
        ([low for low, _ in ends], [high for _, high in ends]),
        reference=None if margin is None else [margin] * len(found),
    )


def _axis(scale: EffectScale, points: list[float], ends: list[float]) -> tuple[float, float]:
    """No effect stays in the middle, above the label's divide."""
    if not scale.is_ratio:
        reach = 1.08 * max((abs(value) for value in points + ends if isfinite(value)), default=0) or 1
        return -reach, reach

    def distances(values: list[float]) -> list[float]:
        return [abs(log(value)) for value in values if value > 0 and isfinite(value)]

    reach = 1.15 * max([*distances(points), min(max(distances(ends), default=0), log(_FARTHEST_RATIO))]) or 1
    return exp(-reach), exp(reach)
