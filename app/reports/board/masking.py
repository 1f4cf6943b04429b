"""What a masked report says of a look. It holds nothing that would change if the groups swapped their arms."""

from app.analysis.monitoring.results import LookComparison
from app.reports.board.document import Blocks, Column, Paragraph, Row, Section, Table, note, text_column
from app.reports.board.findings import ADVICE, crossed, place, plan_of
from app.reports.board.words import ABSENT, counted, fixed, sentences
from app.reports.outcomes import SIGNAL_BELOW
from app.reports.sources import ClosedSource

_MAX_ROWS = 6


def _symmetric(source: ClosedSource) -> bool:
    """Whether the plan treats the two arms alike, so that a crossing may be told with its direction."""
    return len(source.trial.arms) == 2 and plan_of(source).sided == 2


def _favoured(source: ClosedSource, found: LookComparison) -> str:
    assert source.mask is not None
    if not found.benefit_z:
        return ABSENT
    return source.mask[found.arm if found.benefit_z > 0 else found.control]


def findings(source: ClosedSource) -> Blocks:
    comparisons = source.looks[-1].comparisons
    crossings = list(filter(crossed, comparisons))
    earlier = any(found.crossed_at for found in comparisons) and "A boundary was crossed at an earlier look."
    if not crossings:
        lead, text = f"No boundary is crossed at this {'final ' if source.final else ''}look.", ""
    elif _symmetric(source) and len(comparisons) == 1:
        lead = f"A boundary is crossed: the result favours {_favoured(source, crossings[0])}."
        text = "Whether that is benefit or harm depends on the key. Ask for it before you advise."
    else:
        lead = f"A boundary is crossed in {len(crossings):,} of {counted(len(comparisons), 'comparison')}."
        text = "To say more would give the arms away. Ask for the unmasked report before you advise."
    untested = sum(found.benefit_z is None and not crossed(found) for found in comparisons)
    yield Paragraph(
        sentences(text, earlier, untested and f"{counted(untested, 'comparison')} could not be tested."),
        "finding",
        lead,
    )
    if _symmetric(source) and (shown := comparisons if len(comparisons) <= _MAX_ROWS else crossings):
        rows = [
            Row(
                [
                    place(found.stratum),
                    fixed(found.benefit_z and abs(found.benefit_z)),
                    fixed(found.critical_value),
                    _favoured(source, found),
                ],
                marked=crossed(found),
            )
            for found in shown
        ]
        titles = ("Evidence of a difference (z)", "Boundary (z)")
        yield Table([text_column("Where", 1.5), *map(Column, titles), text_column("Better so far", 1)], rows)
    yield note(ADVICE)
    yield from _cautions(source, comparisons)


def _cautions(source: ClosedSource, comparisons: list[LookComparison]) -> Blocks:
    """The look's own cautions name arms, and that of harm is given in one direction only."""
    tests = [found.analysis.p for found in comparisons if found.analysis and not crossed(found)]
    losses = [one for found in comparisons if (s := found.sensitivity) for one in (s.missing, s.withdrawn)]
    if any(p is not None and p < SIGNAL_BELOW for p in tests):
        yield Paragraph(
            f"A comparison that crosses no boundary has a p under {SIGNAL_BELOW:g}. That could be early harm as well "
            "as benefit, and only the unmasked report can tell.",
            "warning",
        )
    if any(one.differ for one in losses):
        yield Paragraph(
            "Missing outcomes or withdrawals differ between the groups. This can bias the result.", "warning"
        )


def notice(source: ClosedSource) -> Paragraph:
    assert source.mask is not None
    return note(
        f"The arms are masked. The letters were drawn at random, so {next(iter(source.mask.values()))} need not be "
        "the control. They are the same in every report of this trial, and the statistician has the key."
    )


def section(source: ClosedSource) -> Section:
    trial, plan = source.trial, source.trial.monitoring
    limits = sentences(
        not trial.equal_ratios and "The arms have unequal ratios, so the sizes of the groups give them away.",
        trial.method.uses_outcomes
        and "A design that favours an arm from the start shows in the sizes of the groups.",
        len(trial.arms) > 2
        and "The effects are against the first group, so they need not be the comparisons that the plan tests.",
        source.closures
        and "An arm or a stratum was closed, and a group that stopped growing can be recognized.",
        plan
        and source.number
        and not _symmetric(source)
        and "The plan treats the control differently from the other arms, so whether a boundary is crossed, set "
        "beside the groups' results, can show which group it is.",
        "A known side effect of a treatment can show which group has it. The mask is no lock: a board member may "
        "also open the unmasked report, and that read is logged.",
    )
    left_out = (
        "Left out, because they single out the control or may name an arm: the direction of a one-sided boundary, "
        "conditional power, repeated and adjusted intervals, the best and worst case, the allocation and urns, the "
        "re-randomization test, and the reasons given for looks and closures."
    )
    return Section("What the mask cannot hide", [Paragraph(limits), note(left_out)])
