"""Each comparison against its boundaries, at this look and across looks, and the re-randomization test."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

from app.analysis.monitoring.look import LookComparison
from app.protocol.trial import Trial
from app.reports.board.document import Blocks, Chart, Column, Paragraph, Row, Table, note, text_column
from app.reports.board.findings import (
    Looked,
    crossed,
    difference_title,
    finding,
    notable,
    place,
    plan_of,
)
from app.reports.board.words import batches, counted, difference, figure, fixed, interval, percent
from app.reports.charts import Panel, Scale, Series
from app.reports.sources import ClosedSource
from app.simulation.rerandomization import RerandomizationResult
from app.spec.monitoring import Monitoring

_MAX_CHARTED = 36
_MAX_REASONS = 6
_EVIDENCE = "Evidence for the arm (z)"


def comparisons(source: Looked) -> Blocks:
    found, plan = source.looks[-1].comparisons, plan_of(source)
    yield note(
        f"Each arm is compared with “{source.trial.arm_names[0]}”, the control. {_bounds(plan, found[0])}"
    )
    columns = [
        text_column("Arm", 2.2),
        Column("Outcomes: arm / control", 1.15),
        Column(difference_title(source.trial), 1.15),
        Column("Repeated interval", 1.6),
        Column("Evidence (z)"),
        *([] if source.final else [Column("Conditional power", 1.25)]),
        text_column("Advice", 1.9),
    ]
    yield Table(columns, list(_rows(source)))
    yield from map(note, _key(source))
    yield from _untested(found)


def _bounds(plan: Monitoring, found: LookComparison) -> str:
    if found.critical_value is None:
        bounds = ["This look is too early for any result to cross for efficacy"]
    else:
        goal = "non-inferiority" if plan.margin else "efficacy"
        bounds = [f"At this look, z crosses for {goal} at {fixed(found.critical_value)} or more"]
        if plan.sided == 2:
            bounds.append(f"for harm at {fixed(-found.critical_value)} or less")
    if found.futility_bound is not None:
        bounds.append(f"z crosses for futility at {fixed(found.futility_bound)} or less")
    one_sided = " The plan is one-sided: it has no boundary for harm." if plan.sided == 1 else ""
    return f"{'; '.join(bounds)}.{one_sided}"


def _rows(source: Looked) -> Iterator[Row]:
    trial = source.trial
    for stratum, together in groupby(source.looks[-1].comparisons, lambda found: found.stratum):
        if stratum:
            yield Row([place(stratum)])
        for found in together:
            cells = [
                found.arm,
                f"{found.outcomes.arm:,} / {found.outcomes.control:,}",
                difference(trial, found.difference),
                interval(trial, found.repeated_ci),
                fixed(found.benefit_z),
                *([] if source.final else [_power(found.conditional_power)]),
                finding(plan_of(source), found),
            ]
            yield Row(cells, marked=crossed(found))


def _power(chance: float | None) -> str:
    """A forecast is never certain, however it rounds."""
    return percent(None if chance is None else min(max(chance, 0.001), 0.999))


def _key(source: Looked) -> Iterator[str]:
    claim = (
        "is within the margin of the control" if plan_of(source).margin else "does better than the control"
    )
    yield (
        f"The difference is the arm's {source.trial.outcome.measure} minus the control's. The repeated interval holds "
        "the differences that the data still allow; it is widened for the number of looks and comparisons. "
        f"The higher z is, the stronger the evidence that the arm {claim}."
    )
    if not source.final:
        yield (
            "Conditional power is the chance that the arm is past its upper boundary at the end of the trial, if "
            "the trend so far is the truth. Early in a trial it swings widely."
        )


def _untested(comparisons: list[LookComparison]) -> Blocks:
    untested = [found for found in comparisons if found.benefit_z is None]
    if len(untested) > _MAX_REASONS:
        yield note(
            f"{counted(len(untested), 'comparison')} could not be tested: an arm has fewer outcomes than the plan "
            "needs, or the outcomes do not vary. That is no evidence that the arms are alike."
        )
    else:
        yield from (note(f"Not tested: {_name(found)}, since {found.reason}.") for found in untested)


def _name(found: LookComparison) -> str:
    return f"{found.arm} in {place(found.stratum)}" if found.stratum else found.arm


def across_looks(source: Looked) -> Blocks:
    latest = source.looks[-1].comparisons
    ranked = sorted(
        range(len(latest)), key=lambda at: (not notable(latest[at]), -abs(latest[at].benefit_z or 0))
    )
    tested = [at for at in ranked if any(look.comparisons[at].benefit_z is not None for look in source.looks)]
    if not tested:
        yield note("No comparison could be tested yet, so there is nothing to draw.")
    shown = sorted(tested[:_MAX_CHARTED], key=lambda at: (source.trial.arm_names.index(latest[at].arm), at))
    for arm, same_arm in groupby(shown, lambda at: latest[at].arm if latest[at].stratum else None):
        if arm:
            yield Paragraph(f"{arm}, against the control", "heading")
        for batch in batches(list(same_arm), 12):
            yield _lines(source, batch) if len(source.looks) > 1 else _dots(source, batch)
    if 0 < len(shown) < len(latest):
        choice = (
            "first those that crossed, then the strongest"
            if len(tested) > len(shown)
            else "all that were tested"
        )
        yield note(
            f"Drawn: {len(shown):,} of the {len(latest):,} comparisons ({choice}). The table above has all."
        )


def _series(plan: Monitoring, points: Sequence[LookComparison]) -> list[Series]:
    def line(name: str, value: Callable[[LookComparison], float | None]) -> Series:
        return Series(name, list(map(value, points)))

    lines = [
        line(
            "Harm boundary", lambda at: -at.critical_value if at.critical_value and plan.sided == 2 else None
        ),
        line("Futility boundary", lambda at: at.futility_bound),
        line(f"{'Non-inferiority' if plan.margin else 'Efficacy'} boundary", lambda at: at.critical_value),
    ]
    drawn = (found for found in lines if any(value is not None for value in found.values))
    return [line(_EVIDENCE, lambda at: at.benefit_z), *drawn]


def _reading(plan: Monitoring, beyond: str, short: str) -> str:
    claim = "not worse than the control by the margin or more" if plan.margin else "better than the control"
    goal = "non-inferiority" if plan.margin else "efficacy"
    text = f"A circle on or {beyond} the {goal} boundary says that the arm is {claim}."
    if plan.sided == 2:
        return f"{text} One on or {short} the harm boundary says that it is worse."
    if plan.futility:
        return f"{text} One on or {short} the futility boundary says that success is unlikely."
    return text


def _title(found: LookComparison) -> str:
    """A chart has one arm in several strata, or several arms overall."""
    name = place(found.stratum) if found.stratum else found.arm
    return f"CROSSED: {name}" if crossed(found) else name


def _lines(source: Looked, batch: Sequence[int]) -> Chart:
    plan, titles = plan_of(source), [_title(source.looks[-1].comparisons[at]) for at in batch]
    series = (_series(plan, [look.comparisons[at] for look in source.looks]) for at in batch)
    return Chart(
        f"The circles follow the evidence from look to look. {_reading(plan, 'above', 'below')}",
        list(map(Panel, titles, series)),
        x=Scale("Share of the planned outcomes", percent=True, low=0, high=max(1, source.information) * 1.04),
        y=Scale(_EVIDENCE, mark=0),
        positions=[look.information for look in source.looks],
    )


def _dots(source: Looked, batch: Sequence[int]) -> Chart:
    plan, found = plan_of(source), [source.looks[-1].comparisons[at] for at in batch]
    return Chart(
        f"Each circle is the evidence at this first look. {_reading(plan, 'right of', 'left of')}",
        [Panel("", _series(plan, found))],
        x=Scale(_EVIDENCE, mark=0),
        rows=list(map(_title, found)),
    )


def rerandomization(source: ClosedSource) -> Blocks:
    result = source.rerandomization
    if result is None:
        yield Paragraph("The re-randomization test had not been run for this look when this report was made.")
    else:
        yield from p_values(source.trial, result)


def p_values(trial: Trial, result: RerandomizationResult) -> Blocks:
    has_margin = trial.monitoring and trial.monitoring.margin
    yield note(
        f"The same patients, with the same outcomes, were assigned afresh {result.repeats:,} times by the trial's "
        "own method. The p-value is how often chance alone gave a result as extreme as the real one. The adjusted "
        "p-value allows for the number of comparisons. Neither allows for repeated looks, so they do not replace "
        "the boundaries." + (" They test for a difference, not for non-inferiority." if has_margin else "")
    )
    columns = [
        text_column("Where"),
        text_column("Arm, against the control"),
        Column("p-value"),
        Column("Adjusted"),
    ]
    cells = ([place(c.stratum), c.arm, figure(c.p, 2), figure(c.adjusted_p, 2)] for c in result.comparisons)
    yield Table(columns, list(map(Row, cells)))
    yield from map(note, result.notes)
