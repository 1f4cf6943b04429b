"""Each comparison against its boundaries, at this look and across looks, and the re-randomization test."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from math import inf

from app.analysis.monitoring.look import PLANNED_POWER, LookComparison
from app.protocol.trial import Trial
from app.reports.board.document import Blocks, Chart, Column, Paragraph, Row, Table, note, text_column
from app.reports.board.effects import EffectScale, estimate_at_look, statistic_in_words
from app.reports.board.findings import (
    Looked,
    crossed,
    finding,
    name_of,
    notable,
    place,
    plan_of,
    untested,
)
from app.reports.board.words import ABSENT, batches, counted, figure, fixed, p_value, percent, some
from app.reports.charts import Panel, Scale, Series
from app.reports.sources import ClosedSource
from app.simulation.rerandomization import RerandomizationResult
from app.spec.monitoring import Monitoring

_MAX_CHARTED = 36
_MAX_REASONS = 6
_EVIDENCE = "Evidence for the arm (z)"
_WITHOUT_MARGIN = "Evidence without the margin (z)"


def comparisons(source: Looked) -> Blocks:
    found, plan = source.looks[-1].comparisons, plan_of(source)
    yield note(
        " ".join(
            [
                f"Each arm is compared with “{source.trial.arm_names[0]}”, the control.",
                *_all_bounds(plan, found, source.trial.outcome.information_name),
            ]
        )
    )
    columns = _columns(source)
    yield Table([column for column, _ in columns], list(_rows(found, [cell for _, cell in columns])))
    yield from map(note, _key(source))
    yield from _untested(found)
    yield from adjusted_results(source, found)


def _all_bounds(plan: Monitoring, comparisons: list[LookComparison], counted_in: str) -> Iterator[str]:
    """A closed comparison has its own information, and so its own boundaries."""
    groups: dict[str, list[LookComparison]] = {}
    for found in sorted(comparisons, key=lambda found: found.closed):
        groups.setdefault(_bounds(plan, found), []).append(found)
    for bounds, group in groups.items():
        if all(found.closed and found.analysis for found in group):
            yield (
                f"For {some(list(map(name_of, group)))}, closed with {percent(group[0].information)} of the "
                f"planned {counted_in}, {bounds}."
            )
        else:
            yield f"At this look, {bounds}."
    if plan.sided == 1 and not plan.harm:
        yield "The plan is one-sided, and has no boundary for harm."


def _harm_bound(plan: Monitoring, found: LookComparison) -> float | None:
    return -found.critical_value if plan.sided == 2 and found.critical_value else found.harm_bound


def _harm_apart(plan: Monitoring) -> bool:
    """Whether harm is judged by another z than efficacy."""
    return bool(plan.margin and plan.harm)


def _bounds(plan: Monitoring, found: LookComparison) -> str:
    goal = "non-inferiority" if plan.margin else "efficacy"
    if found.critical_value is None:
        bounds = [f"it is too early for any result to cross for {goal}"]
    else:
        bounds = [f"z crosses for {goal} at {fixed(found.critical_value)} or more"]
    if found.futility_bound is not None:
        bounds.append(f"z crosses for futility at {fixed(found.futility_bound)} or less")
    if (harm := _harm_bound(plan, found)) is not None:
        which = "z without the margin" if _harm_apart(plan) else "z"
        bounds.append(f"{which} crosses for harm at {fixed(harm)} or less")
    return "; ".join(bounds)


Cell = Callable[[LookComparison], str]


def _columns(source: Looked) -> list[tuple[Column, Cell]]:
    """Those that say something at this look."""
    trial, plan, found = source.trial, plan_of(source), source.looks[-1].comparisons
    scale, tested = EffectScale.of_analysis(trial), EffectScale.of_statistic(trial, plan)
    repeated = "Repeated interval" + (
        f" of the {tested.name}{tested.unit}" if tested.name != scale.name else ""
    )
    columns: list[tuple[bool, Column, Cell]] = [
        (True, text_column("Arm", 1.6), lambda c: c.arm),
        (
            True,
            Column(f"{trial.outcome.information_name.capitalize()}: arm / control", 1.25),
            lambda c: _informative(trial, c),
        ),
        (
            True,
            Column(scale.title + " (Wald)" * (found[0].analysis is None), 1.25),
            lambda c: scale.number(estimate_at_look(c)),
        ),
        (True, Column(repeated, 1.7), lambda c: tested.interval(c.repeated_ci)),
        (True, Column("Evidence (z)", 1.1), lambda c: fixed(c.benefit_z)),
        (_harm_apart(plan), Column("z without the margin"), lambda c: fixed(c.harm_z)),
        (
            len({c.critical_value for c in found}) > 1,
            Column("Boundary (z)", 1.2),
            lambda c: fixed(c.critical_value),
        ),
        (
            any(c.conditional_power is not None for c in found),
            Column("Conditional power" + ": trend / planned" * _has_planned(found), 1.45),
            _powers,
        ),
        (True, text_column("Advice", 2.2), lambda c: finding(plan, c)),
    ]
    return [(column, cell) for shown, column, cell in columns if shown]


def _informative(trial: Trial, found: LookComparison) -> str:
    counts = (trial.outcome.grows and found.analysis and found.analysis.events) or found.outcomes
    return f"{counts.arm:,} / {counts.control:,}"


def _rows(comparisons: list[LookComparison], cells: list[Cell]) -> Iterator[Row]:
    for stratum, together in groupby(comparisons, lambda found: found.stratum):
        if stratum:
            yield Row([place(stratum)])
        yield from (Row([cell(found) for cell in cells], marked=crossed(found)) for found in together)


def _has_planned(comparisons: list[LookComparison]) -> bool:
    return any(found.conditional_power_planned is not None for found in comparisons)


def _powers(found: LookComparison) -> str:
    """A forecast is never certain, however it rounds."""
    chances = (found.conditional_power, found.conditional_power_planned)
    return " / ".join(percent(min(max(one, 0.001), 0.999)) for one in chances if one is not None) or ABSENT


def _key(source: Looked) -> Iterator[str]:
    plan, found = plan_of(source), source.looks[-1].comparisons
    claim = "is within the margin of the control" if plan.margin else "does better than the control"
    other = f" {statistic_in_words(plan)} gives z and that interval." if plan.statistic != "analysis" else ""
    yield (
        f"{EffectScale.of_analysis(source.trial).meaning} The repeated interval holds the effects that the data "
        "still allow; it is widened for the number of looks and comparisons, and is left out if a limit is "
        f"infinite.{other} The higher z is, the stronger the evidence that the arm {claim}."
    )
    if any(one.conditional_power is not None for one in found):
        planned = f", and if the planned effect is true{_planned(source)}" if _has_planned(found) else ""
        yield (
            "Conditional power is the chance that the arm is past its upper boundary at the end of the trial, if "
            f"the trend so far is true{planned}. Early in a trial it swings widely."
        )


def _planned(source: Looked) -> str:
    plan = plan_of(source)
    scale = EffectScale.of_statistic(source.trial, plan)
    if plan.planned_effect is not None:
        return f" ({scale.amount(plan.planned_effect)})"
    effects = {one.planned_effect for one in source.looks[-1].comparisons if one.planned_effect is not None}
    size = f" ({scale.amount(min(effects))})" if len(effects) == 1 else ""
    power = percent(1 - plan.futility.beta if plan.futility else PLANNED_POWER)
    return f". The plan states none, so it is the effect that the trial has a power of {power} to find{size}"


def _untested(comparisons: list[LookComparison]) -> Blocks:
    missed = list(filter(untested, comparisons))
    if len(missed) > _MAX_REASONS:
        yield note(
            f"{counted(len(missed), 'comparison')} could not be tested: an arm has fewer outcomes than the plan "
            "needs, or the outcomes do not vary. That is no evidence that the arms are alike."
        )
    else:
        yield from (note(f"Not tested: {name_of(found)}, since {found.reason}.") for found in missed)


def adjusted_results(source: Looked, comparisons: list[LookComparison]) -> Blocks:
    stopped = [
        (f"{name_of(found)}, against the control", found.adjusted) for found in comparisons if found.adjusted
    ]
    if not stopped:
        return
    plan = plan_of(source)
    scale = EffectScale.of_statistic(source.trial, plan)
    titles = (scale.title, "95% interval", "p-value")
    cells = (
        [
            name,
            scale.number(inf if one.estimate is None else one.estimate),
            scale.interval(one.ci),
            p_value(one.p),
        ]
        for name, one in stopped
    )
    yield Table(
        [text_column("On stopping here, adjusted for the looks", 2.4), *map(Column, titles)],
        list(map(Row, cells)),
    )
    test = (
        "two-sided"
        if plan.sided == 2
        else f"one-sided, for {'non-inferiority' if plan.margin else 'benefit'}"
    )
    harmed = plan.sided == 1 and any(found.decision == "harm" and found.adjusted for found in comparisons)
    yield note(
        "A trial that stops on a strong result tends to overstate it. These figures allow for the earlier looks, by "
        f"stagewise ordering, but not for other comparisons. The p-value is {test}."
        + " It does not measure the evidence of harm."
        * harmed
    )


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
        *([line(_WITHOUT_MARGIN, lambda at: at.harm_z)] if _harm_apart(plan) else []),
        line("Harm boundary", lambda at: _harm_bound(plan, at)),
        line("Futility boundary", lambda at: at.futility_bound),
        line(f"{'Non-inferiority' if plan.margin else 'Efficacy'} boundary", lambda at: at.critical_value),
    ]
    drawn = (found for found in lines if any(value is not None for value in found.values))
    return [line(_EVIDENCE, lambda at: at.benefit_z), *drawn]


def _reading(plan: Monitoring, beyond: str, short: str) -> str:
    claim = "not worse than the control by the margin or more" if plan.margin else "better than the control"
    goal = "non-inferiority" if plan.margin else "efficacy"
    text = f"A circle on or {beyond} the {goal} boundary says that the arm is {claim}."
    if plan.futility:
        text += f" One on or {short} the futility boundary says that success is unlikely."
    if _harm_apart(plan):
        text += f" The evidence without the margin, on or {short} the harm boundary, says that it is worse."
    elif plan.sided == 2 or plan.harm:
        text += f" One on or {short} the harm boundary says that it is worse."
    return text


def _title(found: LookComparison) -> str:
    """A chart has one arm in several strata, or several arms overall."""
    name = place(found.stratum) if found.stratum else found.arm
    return f"CROSSED: {name}" if crossed(found) else name


def _lines(source: Looked, batch: Sequence[int]) -> Chart:
    plan, titles = plan_of(source), [_title(source.looks[-1].comparisons[at]) for at in batch]
    series = (_series(plan, [look.comparisons[at] for look in source.looks]) for at in batch)
    latest = (source.looks[-1].comparisons[at] for at in batch)
    closed = " A closed comparison gains no new patients, so its boundaries stop moving."
    return Chart(
        f"The circles follow the evidence from look to look. {_reading(plan, 'above', 'below')}"
        + closed * any(found.closed and found.analysis is not None for found in latest),
        list(map(Panel, titles, series)),
        x=Scale(
            f"Share of the planned {source.trial.outcome.information_name}",
            percent=True,
            low=0,
            high=max(1, source.looks[-1].information) * 1.04,
        ),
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
