"""The plan and what has been done under it: alpha spent, earlier decisions and closures."""

from math import ceil, inf, isfinite

from app.analysis.monitoring.boundaries import boundaries
from app.inference.estimates import two_sided_p
from app.protocol.calibration import calibration_status
from app.reports.board.document import (
    Blocks,
    Column,
    Paragraph,
    Row,
    Section,
    Table,
    facts,
    note,
    text_column,
)
from app.reports.board.effects import EffectScale, analysis_facts
from app.reports.board.evidence import adjusted_results
from app.reports.board.findings import Looked, crossed, crossings_table, place, plan_of
from app.reports.board.words import (
    capitalized,
    counted,
    fixed,
    moment,
    p_value,
    percent,
    planned_information,
    written_out,
)
from app.reports.sources import ClosedSource
from app.trials.looks import ON_SCHEDULE, Look

_FAMILIES = {
    "obrien_fleming": "O'Brien–Fleming type: very strict early, and lenient at the end",
    "pocock": "Pocock type: about equally strict at every look",
    "power": "Power family, {:g}",
    "hwang_shih_decani": "Hwang–Shih–DeCani family, {:g}",
    "haybittle_peto": "Haybittle–Peto: an interim look needs a z of at least {:g}, "
    "and the final look spends the alpha that is left",
}


def _chance(alpha: float) -> str:
    return "<0.001%" if 0 < alpha < 1e-5 else f"{100 * alpha:.3g}%"


def plan(source: Looked) -> Blocks:
    trial, rule = source.trial, plan_of(source)
    scope = "within each stratum" if rule.scope == "strata" else "over all participants"
    margin = EffectScale.of_analysis(trial).margin(rule)
    planned = rule.planned_effect
    yield facts(
        ("Randomization", written_out(trial.design.method)),
        ("Comparisons", f"{rule.comparisons(trial):,}: each arm against the control, {scope}"),
        *analysis_facts(trial),
        ("Tested", f"Once both arms have {counted(rule.min_outcomes, 'outcome')}"),
        (
            "Chance of a false finding",
            f"{100 * rule.alpha:g}% in all (alpha), {('one', 'two')[rule.sided - 1]}-sided",
        ),
        ("Calibration", _calibration(source)),
        (
            "Boundaries",
            _FAMILIES[rule.spending].format(rule.parameter),
        ),
        (
            "Planned looks",
            f"At {', '.join(map(percent, rule.looks))} of {planned_information(trial)}",
        ),
        *_effect("Non-inferiority margin", EffectScale.of_analysis(trial), margin),
        *_effect("Planned effect", EffectScale.of_statistic(trial, rule), planned),
        *([("Futility", f"Non-binding, with beta {100 * rule.futility.beta:g}%")] if rule.futility else []),
        *(
            [("Harm", f"Advisory, with Pocock-type spending of {_chance(rule.harm.alpha)}")]
            if rule.harm
            else []
        ),
    )


def _effect(name: str, scale: EffectScale, value: float | None) -> list[tuple[str, str]]:
    return [] if value is None else [(name, capitalized(scale.amount(value)))]


def _calibration(source: Looked) -> str:
    found = calibration_status(source.trial, source.calibration)
    assert found is not None
    return found.summary.removesuffix(".")


def spending(source: Looked) -> Blocks:
    titles = (
        f"Share of the {source.trial.outcome.information_name}",
        "Planned",
        "Boundary (z)",
        "Alpha spent so far",
        "Boundaries crossed",
    )
    columns = [text_column("Look", 0.7), text_column("Taken (UTC)", 1.4), *map(Column, titles)]
    yield Table(columns, list(map(_look_row, source.looks)))
    yield note(
        f"Alpha is a budget for false findings: {_chance(plan_of(source).working_alpha)} for the whole trial, shared "
        "evenly by the comparisons. Each look uses some, and the final look uses what is left."
        + " A closed comparison has a boundary of its own, and leaves the rest of its share unspent."
        * any(found.closed and found.analysis is not None for found in source.looks[-1].comparisons)
    )
    for look in source.looks:
        off = abs(look.information - look.planned_information) > ON_SCHEDULE + 1e-9
        if look.reason:
            yield Paragraph(
                f"Look {look.number}{' was off schedule' if off else ''}. The reason given: {look.reason}"
            )


def _look_row(look: Look) -> Row:
    return Row(
        [
            f"{look.number}, final" if look.final else str(look.number),
            moment(look.at),
            percent(look.information),
            percent(look.planned_information),
            _boundary(look),
            _chance(sum(found.alpha_spent for found in look.comparisons)),
            f"{sum(map(crossed, look.comparisons)):,}",
        ]
    )


def _boundary(look: Look) -> str:
    """The open comparisons share one, and each closed one has its own."""

    def span(closed: bool) -> str:
        found = {one.critical_value for one in look.comparisons if one.closed == closed}
        ordered = sorted(found, key=lambda value: inf if value is None else value)
        return " to ".join(dict.fromkeys(map(fixed, ordered[:1] + ordered[-1:])))

    going, closed = span(False), span(True)
    return f"{going}; closed: {closed}" if going and closed and going != closed else going or closed


def boundaries_to_come(source: Looked) -> list[Section]:
    """None after the final look, or once every comparison is closed."""
    trial, rule, last = source.trial, plan_of(source), source.looks[-1]
    if last.final or all(found.closed for found in last.comparisons):
        return []
    taken = [look.information for look in source.looks]
    coming = [*(share for share in rule.looks[len(taken) : -1] if share > last.information), 1.0]
    bounds = boundaries(rule, rule.level(trial), [*taken, *coming], True)
    critical = bounds.critical_values[len(taken) :]
    counted_in = trial.outcome.information_name
    lower = {
        "Futility (z)": bounds.futility_bounds[len(taken) :],
        "Harm (z)": -critical if rule.sided == 2 else bounds.harm_bounds[len(taken) :],
    }
    columns = {
        "Look": [f"{len(taken) + at}{', final' * (share == 1)}" for at, share in enumerate(coming, 1)],
        capitalized(counted_in): [
            f"{ceil(share * trial.planned_information - 1e-9):,} ({percent(share)})" for share in coming
        ],
        f"{'Non-inferiority' if rule.margin else 'Efficacy'} (z)": list(map(_bound, critical)),
        f"As a {('one', 'two')[rule.sided - 1]}-sided p-value": [
            p_value(p * rule.sided / 2) if isfinite(z) else fixed(None)
            for z, p in zip(critical, two_sided_p(critical), strict=True)
        ],
        **{title: list(map(_bound, values)) for title, values in lower.items() if any(map(isfinite, values))},
    }
    table = Table(
        [text_column("Look", 0.8), *map(Column, list(columns)[1:])],
        list(map(Row, zip(*columns.values(), strict=True))),
    )
    caveat = (
        f"These hold for each open comparison. They move if a look comes at another number of {counted_in}."
    )
    return [Section("The boundaries still to come", [table, note(caveat)])]


def _bound(value: float) -> str:
    return fixed(value if isfinite(value) else None)


def decisions(source: ClosedSource) -> Blocks:
    earlier = source.looks[:-1] if source.number else source.looks
    if source.number == 1:
        yield Paragraph("This is the first look.")
    for look in earlier:
        if crossings := list(filter(crossed, look.comparisons)):
            yield Paragraph(f"Crossed at look {look.number}", "heading")
            yield crossings_table(source, crossings)
            yield from adjusted_results(source, crossings)
        else:
            yield Paragraph(f"Look {look.number} crossed no boundary.")
    if not source.closures:
        yield Paragraph("No arm or stratum had been closed by the cut-off.")
        return
    yield Paragraph("Closed to new patients", "heading")
    cells = (
        [moment(c.at), c.arm or "Every arm", place(c.stratum) if c.stratum else "Everywhere", c.reason]
        for c in source.closures
    )
    yield Table(
        [text_column("When (UTC)", 1.4), *map(text_column, ("Arm", "Where", "Reason"))], list(map(Row, cells))
    )
