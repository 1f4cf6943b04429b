"""The closed edition's first page: what crossed, and which arm it favours."""

from collections import Counter
from collections.abc import Iterator

from app.analysis.monitoring.look import LookComparison
from app.protocol.calibration import calibration_status
from app.reports.board import outcomes
from app.reports.board.document import Blocks, Column, Paragraph, Row, Table, note, text_column
from app.reports.board.effects import (
    EffectScale,
    estimate_at_look,
    favoured,
    statistic_in_words,
)
from app.reports.board.words import counted, percent
from app.reports.outcomes import OutcomeResults
from app.reports.oversight import LookHistory
from app.reports.sources import ClosedSource, OpenSource
from app.spec.monitoring import Monitoring
from app.spec.trial import Stratum, stratum_name

Looked = ClosedSource | LookHistory
_CROSSINGS = ("harm", "efficacy", "futility")
_MAX_TOLD = 3
ADVICE = (
    "A boundary is the strength of evidence that the plan asks for before a result is acted on. A decision "
    "here is advice to the board: nothing stops by itself."
)


def plan_of(source: Looked) -> Monitoring:
    assert source.trial.monitoring is not None
    return source.trial.monitoring


def crossed(found: LookComparison) -> bool:
    return found.decision in _CROSSINGS


def notable(found: LookComparison) -> bool:
    return crossed(found) or found.crossed_at is not None


def place(stratum: Stratum | None) -> str:
    return stratum_name(stratum) if stratum else "All participants"


def name_of(found: LookComparison) -> str:
    return f"{found.arm} in {place(found.stratum)}" if found.stratum else found.arm


def untested(found: LookComparison) -> bool:
    """Harm needs only the statistic without the margin."""
    return found.benefit_z is None and not crossed(found)


def _worse_within_margin(found: LookComparison) -> bool:
    return found.decision == "efficacy" and found.worse


def verdict(plan: Monitoring, found: LookComparison) -> str:
    if untested(found):
        return "Not tested"
    if _worse_within_margin(found):
        return "Non-inferiority and harm boundaries crossed"
    return {
        "efficacy": "Non-inferiority boundary crossed" if plan.margin else "Efficacy boundary crossed",
        "harm": "Harm boundary crossed",
        "futility": "Futility boundary crossed",
        "no_difference": "Not shown",
        "continue": "No boundary crossed" if found.closed else "Continue",
    }[found.decision]


def gist(source: Looked) -> Paragraph:
    comparisons = source.looks[-1].comparisons
    return Paragraph(_tally(plan_of(source), comparisons), "finding", _headline(source, comparisons))


def findings(source: Looked, results: list[OutcomeResults]) -> Blocks:
    comparisons = source.looks[-1].comparisons
    yield gist(source)
    told = comparisons if len(comparisons) <= _MAX_TOLD else list(filter(notable, comparisons))
    told = sorted(told, key=lambda found: not crossed(found))
    if len(told) <= _MAX_TOLD:
        yield from (Paragraph(_decision(found)) for found in told)
        if any(found.stratum for found in told):  # the size of an overall effect follows below
            yield crossings_table(source, told)
    yield note(ADVICE)
    yield from outcomes.safety_signals(results)
    if len(told) > _MAX_TOLD:  # it can run past the first page, so it comes after the signals
        yield crossings_table(source, told)
    yield from (Paragraph(caution, "warning") for caution in _comparison_cautions(source))
    yield from outcomes.follow_up_warnings(results)
    yield from outcomes.at_a_glance(results, source.looks[-1].statistics.overall)
    yield from _cautions(source)


def _decision(found: LookComparison) -> str:
    """The summary without its cautions, which are set apart."""
    return found.summary.removesuffix(" ".join(found.cautions)).rstrip()


def _headline(source: Looked, comparisons: list[LookComparison]) -> str:
    crossings = list(filter(crossed, comparisons))
    if len(crossings) > 1:
        return f"{len(crossings):,} of the {len(comparisons):,} comparisons crossed a boundary."
    if not crossings:
        return f"No boundary is crossed at this {'final ' if source.final else ''}look."
    (found,) = crossings
    plan = plan_of(source)
    said, where = verdict(plan, found), f" in {place(found.stratum)}" if found.stratum else ""
    if _worse_within_margin(found):
        return f"{said} for {name_of(found)}: it is worse than {found.control}, though within the margin."
    if found.decision == "harm":
        who = f" for {found.arm}" if len(source.trial.arms) > 2 else ""
        return f"{said}{who}{where}: the result favours {found.control}."
    if found.decision == "futility" or plan.margin:
        return f"{said} for {name_of(found)}."
    return f"{said}{where}: the result favours {found.arm}."


def _tally(plan: Monitoring, comparisons: list[LookComparison]) -> str:
    """What the headline leaves unsaid. No comparison is counted twice."""
    now = list(filter(crossed, comparisons))
    again = [found.crossed_at for found in now if found.crossed_at]
    earlier = sum(found.crossed_at is not None for found in comparisons) - len(again)
    kinds = Counter(_kind(plan, found) for found in now)
    crossings = ", ".join(f"{kinds[kind]:,} for {kind}" for kind in sorted(kinds))
    missed, cautions = sum(map(untested, comparisons)), sum(len(found.cautions) for found in comparisons)
    sentences = [
        len(now) > 1 and f"Crossed now: {crossings}.",
        len(now) > 1 and again and f"Of these, {len(again):,} had already crossed at an earlier look.",
        len(now) == 1 and again and f"This comparison first crossed a boundary at look {again[0]}.",
        earlier
        and f"{counted(earlier, 'other comparison' if now else 'comparison')} crossed at an earlier look.",
        missed and f"{counted(missed, 'comparison')} of {len(comparisons):,} could not be tested.",
        cautions and f"The look has {counted(cautions, 'caution')} for the board.",
    ]
    return " ".join(sentence for sentence in sentences if isinstance(sentence, str) and sentence)


def _kind(plan: Monitoring, found: LookComparison) -> str:
    if _worse_within_margin(found):
        return "both non-inferiority and harm"
    return "non-inferiority" if plan.margin and found.decision == "efficacy" else found.decision


def crossings_table(source: Looked, comparisons: list[LookComparison]) -> Table:
    scale, plan = EffectScale.of_analysis(source.trial), plan_of(source)
    is_wald = any(found.analysis is None for found in comparisons)
    columns = [
        text_column("Where"),
        text_column("Arm, against the control"),
        text_column("Finding", 2.8),
        text_column("Better so far", 1.6),
        Column(scale.title + " (Wald)" * is_wald, 2.2),
        Column("95% interval", 1.8),
    ]
    cells = (
        [
            place(c.stratum),
            c.arm,
            finding(plan, c),
            favoured(c),
            scale.number(estimate_at_look(c)),
            scale.interval(c.analysis.ci if c.analysis else None),
        ]
        for c in comparisons
    )
    return Table(columns, list(map(Row, cells)))


def finding(plan: Monitoring, found: LookComparison) -> str:
    earlier = f"; crossed earlier, at look {found.crossed_at}" if found.crossed_at else ""
    return verdict(plan, found) + earlier + ("; closed" if found.closed else "")


def _comparison_cautions(source: Looked) -> Iterator[str]:
    comparisons, test = source.looks[-1].comparisons, statistic_in_words(plan_of(source))
    for found in comparisons:
        where = f"In the stratum {place(found.stratum)}: " if found.stratum else ""
        yield from (where + caution for caution in found.cautions)
        leans = found.analysis and found.analysis.favours
        if leans and found.favours and leans != found.favours:
            yield (
                f"{where}{test}, which the plan monitors, leans to {found.favours}. The analysis, which the "
                f"tables show, leans to {leans}."
            )
    if any(found.closed and found.analysis is None for found in comparisons):
        yield (
            "Version 0.1.0 took this look. It compared a closed arm with patients who were enrolled after it "
            "closed, so a change in the patients over time can pass for an effect of that arm."
        )


def _cautions(source: Looked) -> Blocks:
    look = source.looks[-1]
    if look.reason:
        share = f"{percent(look.information)} of the {source.trial.outcome.information_name}"
        timing = f"at {share}, planned for {percent(look.planned_information)}"
        yield Paragraph(f"This look was taken {timing}. The reason given: {look.reason}", "warning")
    yield from calibration(source)


def calibration(source: OpenSource | LookHistory) -> Blocks:
    found, plan = calibration_status(source.trial, source.calibration), source.trial.monitoring
    if found and found.status == "calibrated":
        yield note(found.summary)
    elif found and plan:
        yield Paragraph(
            f"{found.summary} In a small or adaptive trial, the chance of a false finding can then be well above "
            f"the {100 * plan.alpha:g}% that the plan states.",
            "warning",
        )
