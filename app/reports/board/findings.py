"""The closed edition's first page: what crossed, and which arm it favours."""

from collections import Counter

from app.analysis.monitoring.look import LookComparison
from app.analysis.results import ArmStatistics
from app.protocol.trial import Trial
from app.reports.board.document import Blocks, Column, Paragraph, Row, Table, note, text_column
from app.reports.board.words import counted, difference, percent, response
from app.reports.oversight import LookHistory
from app.reports.sources import ClosedSource
from app.spec.monitoring import Monitoring
from app.spec.trial import Stratum, stratum_name

Looked = ClosedSource | LookHistory
_CROSSINGS = ("harm", "efficacy", "futility")
_MAX_TOLD = 3


def plan_of(source: Looked) -> Monitoring:
    assert source.trial.monitoring is not None
    return source.trial.monitoring


def crossed(found: LookComparison) -> bool:
    return found.decision in _CROSSINGS


def notable(found: LookComparison) -> bool:
    return crossed(found) or found.crossed_at is not None


def place(stratum: Stratum | None) -> str:
    return stratum_name(stratum) if stratum else "All participants"


def verdict(plan: Monitoring, found: LookComparison) -> str:
    if found.benefit_z is None:
        return "Not tested"
    return {
        "efficacy": "Non-inferiority boundary crossed" if plan.margin else "Efficacy boundary crossed",
        "harm": "Harm boundary crossed",
        "futility": "Futility boundary crossed",
        "no_difference": "Not shown",
        "continue": "Continue",
    }[found.decision]


def difference_title(trial: Trial) -> str:
    return "Difference, % points" if trial.outcome.is_rate else "Difference in means"


def gist(source: Looked) -> Paragraph:
    comparisons = source.looks[-1].comparisons
    return Paragraph(_tally(plan_of(source), comparisons), "finding", _headline(source, comparisons))


def findings(source: Looked) -> Blocks:
    comparisons = source.looks[-1].comparisons
    yield gist(source)
    yield Paragraph(
        "A boundary is the strength of evidence that the plan asks for before a result is acted on. A decision "
        "here is advice to the board: nothing stops by itself."
    )
    told = comparisons if len(comparisons) <= _MAX_TOLD else list(filter(notable, comparisons))
    told = sorted(told, key=lambda found: not crossed(found))
    if len(told) > _MAX_TOLD:
        yield crossings_table(source, told)
    else:
        yield from (Paragraph(found.summary) for found in told)
    yield from _cautions(source)
    yield Paragraph("The outcome so far, over all participants", "heading")
    yield _arms_table(source)
    yield note(_direction(source))


def _headline(source: Looked, comparisons: list[LookComparison]) -> str:
    crossings = list(filter(crossed, comparisons))
    if len(crossings) > 1:
        return f"{len(crossings):,} of the {len(comparisons):,} comparisons crossed a boundary."
    if not crossings:
        return f"No boundary is crossed at this {'final ' if source.final else ''}look."
    (found,) = crossings
    where = f" in {place(found.stratum)}" if found.stratum else ""
    if found.decision == "futility" or plan_of(source).margin:
        return f"{verdict(plan_of(source), found)} for {found.arm}{where}."
    return f"{verdict(plan_of(source), found)}{where}: the result favours {found.favours}."


def _tally(plan: Monitoring, comparisons: list[LookComparison]) -> str:
    untested = sum(found.benefit_z is None for found in comparisons)
    earlier = sum(found.crossed_at is not None for found in comparisons)
    kinds = Counter(found.decision for found in comparisons if crossed(found))
    names = {"efficacy": "non-inferiority"} if plan.margin else {}
    crossings = ", ".join(f"{kinds[kind]:,} for {names.get(kind, kind)}" for kind in sorted(kinds))
    sentences = [
        len(comparisons) > 1 and crossings and f"Crossed now: {crossings}.",
        earlier and f"{counted(earlier, 'comparison')} crossed at an earlier look.",
        untested and f"{counted(untested, 'comparison')} of {len(comparisons):,} could not be tested.",
    ]
    return " ".join(sentence for sentence in sentences if sentence)


def crossings_table(source: Looked, comparisons: list[LookComparison]) -> Table:
    trial, plan = source.trial, plan_of(source)
    columns = [
        text_column("Where"),
        text_column("Arm, against the control"),
        text_column("Finding", 1.8),
        text_column("Observed difference favours"),
        Column(difference_title(trial), 1.3),
    ]
    cells = (
        [place(c.stratum), c.arm, finding(plan, c), c.favours or "neither", difference(trial, c.difference)]
        for c in comparisons
    )
    return Table(columns, list(map(Row, cells)))


def finding(plan: Monitoring, found: LookComparison) -> str:
    earlier = f"; crossed earlier, at look {found.crossed_at}" if found.crossed_at else ""
    return verdict(plan, found) + earlier + ("; closed" if found.closed else "")


def _cautions(source: Looked) -> Blocks:
    look = source.looks[-1]
    if look.reason:
        timing = (
            f"at {percent(look.information)} of the outcomes, planned for {percent(look.planned_information)}"
        )
        yield Paragraph(f"This look was taken {timing}. The reason given: {look.reason}", "warning")
    if plan_of(source).nominal_alpha is None:
        yield Paragraph(
            "The plan was not calibrated by simulation. In a small or adaptive trial, the chance of a false "
            f"finding can then be well above the {100 * plan_of(source).alpha:g}% that it states.",
            "warning",
        )


def _arms_table(source: Looked) -> Table:
    trial = source.trial
    title = trial.outcome.measure
    counts = [Column("Randomized"), Column("With an outcome")]
    counts += [Column(f"“{label}”", 1.25) for label in reversed(trial.outcome.labels)]
    rows = [_arm_row(trial, arm) for arm in source.looks[-1].statistics.overall.arms]
    return Table([text_column("Arm", 2.3), *counts, Column(title[0].upper() + title[1:], 1.25)], rows)


def _arm_row(trial: Trial, arm: ArmStatistics) -> Row:
    counts = [arm.assigned, arm.outcomes]
    if arm.successes is not None:
        counts += [arm.outcomes - arm.successes, arm.successes]
    name = arm.arm
    if name == trial.arm_names[0] and name.lower() != "control":
        name += " (the control)"
    return Row([name, *(f"{count:,}" for count in counts), response(trial, arm.estimate)])


def _direction(source: Looked) -> str:
    outcome = source.trial.outcome
    better = f"A {'higher' if outcome.higher_is_better else 'lower'} {outcome.measure} is better."
    if source.looks[-1].statistics.overall.estimator == "pooled":
        return better
    return (
        f"{better} The arms can hold different mixes of patients, so they are compared within strata. "
        "The differences in this report need not match a subtraction of these totals."
    )
