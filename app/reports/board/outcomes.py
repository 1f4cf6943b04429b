"""Each outcome's results, the safety signals, and whether follow-up is up to date."""

from collections.abc import Iterator, Sequence

import numpy as np

from app.analysis.results import ComparedOutcomes, ComparisonAnalysis, OverallStatistics
from app.common.arrays import Floats
from app.reports.board import arms
from app.reports.board.document import Blocks, Column, Paragraph, Row, Section, Table, note, text_column
from app.reports.board.effects import EffectScale, counts, estimate, favoured, methods, reasons, results_of
from app.reports.board.words import ABSENT, counted, p_value, percent, portion, sentences, some
from app.reports.outcomes import SIGNAL_BELOW, OutcomeResults, Signal

_MAX_AT_A_GLANCE = 6  # rows of secondary outcomes on the first page
_STALE_DAYS, _STALE_SHARE = 90, 0.2
_RULE = (
    f"The rule is a two-sided p under {SIGNAL_BELOW:g}, as randomized or by treatment received. It spends no alpha "
    "and allows for no other outcome or look"
)
_NO_ALPHA = (
    "These outcomes spend no alpha. Their p-values and intervals allow neither for the other outcomes nor for "
    "repeated looks, so they describe the data and prove nothing by themselves."
)


def _scale(results: OutcomeResults) -> EffectScale:
    return EffectScale.of_analysis(results.spec, results.masked)


def _named(results: OutcomeResults, overall: OverallStatistics) -> list[tuple[str, ComparisonAnalysis]]:
    found = [_scale(results).reworded(one) for one in results_of(overall)]
    return list(zip(results.spec.arm_names[1:], found, strict=True))


def _title(results: OutcomeResults, kind: str) -> str:
    outcome = results.spec.outcome
    return f"{kind}: {outcome.heading}" if outcome.label or outcome.name else kind


def safety_signals(all_results: Sequence[OutcomeResults]) -> Blocks:
    """Nothing for a trial without safety outcomes."""
    safety = [results for results in all_results if results.spec.outcome.safety]
    told = [text for results in safety for text in _signals(results)]
    if told:
        ending = f"{_RULE}, so it is a reason to look closer, and no proof."
        yield Paragraph(f"{some(told, 6)}. {ending}", "warning", "Safety signal.")
    elif safety:
        empty = [one.spec.outcome.heading for one in safety if not any(a.outcomes for a in one.overall.arms)]
        yield Paragraph(
            sentences(
                empty and f"Nothing has been reported for: {some(empty)}.",
                f"{_RULE}. A rare harm can be real without a signal.",
            ),
            lead=f"No safety signal in {counted(len(safety), 'safety outcome')}.",
        )


def _signals(results: OutcomeResults) -> Iterator[str]:
    heading = results.spec.outcome.heading
    if results.masked and len(results.spec.arms) > 2:
        if results.hidden_signal:
            yield f"“{heading}” differs between the control and another arm, which the mask hides"
        return
    yield from (f"“{heading}” {_signal(results, signal)}" for signal in results.signals)


def _p(p: float | None) -> str:
    text = p_value(p)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def _bad_result(results: OutcomeResults) -> str:
    event = results.spec.outcome.event(failures=True)
    return f"“{event}”" if event else "events"


def _of_bad_result(results: OutcomeResults, found: ComparisonAnalysis) -> ComparisonAnalysis:
    """A signal counts those who came to harm, even where the analysis counts the others."""
    if found.events is None or found.event == results.spec.outcome.event(failures=True):
        return found
    rest = [found.patients.control - found.events.control, found.patients.arm - found.events.arm]
    return found.model_copy(update={"events": ComparedOutcomes.of(rest)})


def _signal(results: OutcomeResults, signal: Signal) -> str:
    found, control = signal.found, results.spec.arm_names[0]
    order = 1 if found.favours == control else -1
    (worse, better), (more, fewer) = (
        (signal.arm, control)[::order],
        counts(_of_bad_result(results, found))[::order],
    )
    size = f"{_bad_result(results)} in {more} against {fewer}, " if found.events else ""
    basis = ", by treatment received" if signal.as_treated else ""
    return f"is worse on {worse} than on {better}{basis} ({size}{_p(found.p)})"


def at_a_glance(all_results: Sequence[OutcomeResults], overall: OverallStatistics | None = None) -> Blocks:
    """For the first page. `overall` is what a look stored of the primary outcome."""
    primary, *others = all_results
    scale, named = _scale(primary), _named(primary, overall or primary.overall)
    yield Paragraph(_title(primary, "Primary outcome"), "heading")
    yield arms.table(primary)
    # The counts are repeated only where the table above does not have them.
    yield Table(
        [
            text_column("Comparison", 3),
            Column(scale.title, 1.9),
            Column("95% interval", 1.5),
            text_column("Better so far", 1.4),
        ],
        [
            Row([f"{arm} against {primary.spec.arm_names[0]}", *scale.cells(found)[2:], favoured(found)])
            for arm, found in named
        ],
    )
    is_wald = any(one.analysis is None for one in (overall or primary.overall).comparisons)
    caveats = not is_wald and _caveats(primary)
    yield note(sentences(scale.meaning, "The interval makes no allowance for repeated looks.", caveats))
    if is_wald:  # otherwise the method can wait for the forest plot
        yield from methods(named)
    yield from reasons(named)
    yield from _others_at_a_glance(others)


def _caveats(results: OutcomeResults) -> str:
    spec, overall = results.spec, results.overall
    left_out = sum(arm.outcomes for arm in overall.arms) != sum(map(len, results.cohorts[0].values()))
    adjusted = spec.analysis_stratifiers or overall.estimator == "stratified" or results.adjusted
    return sentences(
        left_out and "Each comparison counts only the patients who could have been given either of its arms.",
        adjusted and "The estimate compares like patients with like, so it need not match the raw figures.",
    )


def _others_at_a_glance(others: Sequence[OutcomeResults]) -> Blocks:
    if not others:
        return
    spec, scale = others[0].spec, _scale(others[0])
    entries = [(results, *entry) for results in others for entry in _named(results, results.overall)]

    def stands_out(found: ComparisonAnalysis) -> bool:
        return found.p is not None and found.p < SIGNAL_BELOW

    def row(results: OutcomeResults, arm: str, found: ComparisonAnalysis) -> Row:
        outcome, own = results.spec.outcome, _scale(results)
        name = outcome.heading + " (safety)" * bool(outcome.safety) + f", on {arm}" * (len(spec.arms) > 2)
        cells = [name, own.title, own.number(estimate(found)), own.interval(found.ci), favoured(found)]
        return Row(cells, marked=bool(outcome.safety) and stands_out(found))

    ranked = sorted(entries, key=lambda entry: (not stands_out(entry[2]), not entry[0].spec.outcome.safety))
    shown = entries if len(entries) <= _MAX_AT_A_GLANCE else ranked[:_MAX_AT_A_GLANCE]
    yield Paragraph(f"Other outcomes, which spend no alpha: {scale.arm} against {scale.control}", "heading")
    columns = [
        text_column("Outcome", 2.5),
        text_column("Measure", 2.2),
        Column("Estimate"),
        Column("95% interval", 1.4),
    ]
    yield Table([*columns, text_column("Better so far", 1.4)], [row(*entry) for entry in shown])
    if len(shown) < len(entries):
        yield note(
            f"Shown: {len(shown)} of {len(entries):,} comparisons, first those with p under {SIGNAL_BELOW:g}, then "
            "safety outcomes. Later sections have them all."
        )


def primary_section(results: OutcomeResults) -> Section:
    blocks = [*arms.charts(results), arms.table(results), *arms.level_table(results), *_follow_up(results)]
    return Section(_title(results, "The primary outcome"), blocks)


def secondary_sections(all_results: Sequence[OutcomeResults]) -> list[Section]:
    sections = []
    for title, safety in (("Safety outcomes", True), ("Secondary outcomes", False)):
        chosen = [results for results in all_results[1:] if bool(results.spec.outcome.safety) == safety]
        if blocks := [block for results in chosen for block in _secondary(results)]:
            sections.append(Section(title, [note(_NO_ALPHA), *blocks]))
    return sections


def _secondary(results: OutcomeResults) -> Blocks:
    yield Paragraph(results.spec.outcome.heading, "heading")
    if not any(arm.outcomes for arm in results.overall.arms):
        yield Paragraph("No value has been reported yet.")
        return
    scale, named = _scale(results), _named(results, results.overall)
    yield from arms.charts(results)
    yield arms.table(results)
    yield from arms.level_table(results)
    parts = {"As randomized": named}
    if results.received and results.moved:
        parts["By treatment received"] = _named(results, results.received)

    def rows() -> Iterator[Row]:
        for basis, part in parts.items():
            if len(parts) > 1:
                yield Row([basis])
            yield from (Row([arm, *scale.cells(one), p_value(one.p), favoured(one)]) for arm, one in part)

    columns = [text_column(f"Against {scale.control}", 1.7), *scale.columns(), Column("p-value", 0.9)]
    yield Table([*columns, text_column("Better so far", 1.5)], list(rows()))
    moved = (
        f"By treatment received, {counted(results.moved, 'patient')} who got something other than the assigned arm "
        "count with what they got, or not at all if that was none of the trial's treatments."
        if results.moved
        else "By treatment received the figures are the same, since no other treatment has been reported."
    )
    yield note(sentences(scale.meaning, _caveats(results), results.received and moved))
    yield from methods(named)
    yield from reasons(named)
    yield from _follow_up(results)


def _stale_after(results: OutcomeResults) -> float:
    """Days. A short follow-up goes stale sooner."""
    return max(min(_STALE_DAYS, (results.spec.outcome.due_after_days or np.inf) // 2), 1)


def _equal_lags(lags: list[Floats]) -> float | None:
    """The p-value of the Kruskal-Wallis test."""
    from scipy.special import chdtrc

    groups, ordered = [own for own in lags if len(own)], np.sort(np.concatenate(lags))
    if len(groups) < 2 or ordered[0] == ordered[-1]:
        return None
    ranks = [
        (ordered.searchsorted(own) + ordered.searchsorted(own, "right") - len(ordered)) / 2 for own in groups
    ]
    between = sum(own.sum() ** 2 / len(own) for own in ranks)
    return float(chdtrc(len(groups) - 1, (len(ordered) - 1) * between / sum((own**2).sum() for own in ranks)))


def _follow_up(results: OutcomeResults) -> Blocks:
    if not results.lags or not any(map(len, results.lags)):
        return
    limit, due = _stale_after(results), results.spec.outcome.due_after_days
    rows = [
        Row(
            [
                arm,
                f"{len(lags):,}",
                f"{np.median(lags):,.0f}" if len(lags) else ABSENT,
                portion(int((lags > limit).sum()), len(lags)),
            ]
        )
        for arm, lags in zip(results.spec.arm_names, results.lags, strict=True)
    ]
    titles = ("No event so far", "Median days behind", f"Over {limit:g} days behind")
    yield Table([text_column("Is follow-up up to date?", 1.6), *map(Column, titles)], rows)
    yield note(
        "Days behind run from the end of a patient's reported follow-up to the time of this report's data"
        + (f", or to day {due:g} if that is earlier" if due else "")
        + ". Withdrawn patients are left out."
    )


def follow_up_warnings(all_results: Sequence[OutcomeResults]) -> Blocks:
    stale, unequal = [], []
    for results in all_results:
        if not results.lags or not len(lags := np.concatenate(results.lags)):
            continue
        heading, limit = results.spec.outcome.heading, _stale_after(results)
        if (share := float((lags > limit).mean())) > _STALE_SHARE:
            stale.append(
                f"for “{heading}”, {percent(share)} of those without an event are over {limit:g} days behind"
            )
        apart = np.ptp([own.mean() for own in results.lags if len(own)]) > limit / 10
        if apart and (p := _equal_lags(results.lags)) is not None and p < SIGNAL_BELOW:
            unequal.append(f"“{heading}” ({_p(p)})")
    if stale or unequal:
        yield Paragraph(
            sentences(
                stale and f"It is stale: {some(stale)}.",
                unequal and f"It is further behind on one arm than on another for {some(unequal)}.",
                "Events tend to be reported sooner than their absence, so this can bias the curves and the hazard "
                "ratio. Ask for an update before acting.",
            ),
            "warning",
            "Follow-up is not up to date.",
        )
