"""What each edition holds, and in what order."""

from app import __version__
from app.reports.board import (
    accrual,
    conduct,
    evidence,
    masking,
    outcomes,
    oversight,
    record,
    restores,
    sensitivity,
    strata,
)
from app.reports.board.counts import ParticipantCounts
from app.reports.board.document import Blocks, Document, Paragraph, Section, note
from app.reports.board.findings import calibration, findings
from app.reports.board.synopsis import synopsis
from app.reports.board.words import counted, moment, percent, sentences
from app.reports.sources import ClosedSource, OpenSource


def document_of(source: OpenSource) -> Document:
    trial, counts, closed = source.trial, ParticipantCounts(source), isinstance(source, ClosedSource)
    edition = "OPEN REPORT · all arms pooled"
    if isinstance(source, ClosedSource):
        edition = f"CLOSED REPORT · {'arms masked' if source.mask else 'unblinded'}, for the board only"
    occasion = f"{'Final' if source.final else 'Interim'} look {source.number}"
    if source.number is None:
        occasion = f"{'Descriptive' if closed else 'Progress'} report of {moment(source.taken)[:10]}"
    return Document(
        title=trial.title or trial.id,
        subtitle=f"{occasion} · trial {trial.id}",
        closed=closed,
        edition=f"REHEARSAL · {edition}" if trial.rehearsal else edition,
        cutoff=f"{f'Look {source.number} · data' if source.number else 'Data'} cut-off {moment(source.at)} UTC",
        head=f"Audit head at event {source.cutoff:,}: {source.head}",
        at=source.taken,
        sections=_closed(source, counts) if isinstance(source, ClosedSource) else _open(source, counts),
    )


def _open(source: OpenSource, counts: ParticipantCounts) -> list[Section]:
    pooled = Paragraph(
        "This edition shows how the trial is running, with all arms pooled. It holds no outcome values and "
        "no comparison of treatments, so the sponsor and the investigators may read it."
    )
    return [
        Section("Summary", [*_opening(source, counts), pooled, *calibration(source)]),
        Section("Synopsis", list(synopsis(source))),
        Section("Accrual", list(accrual.section(source, counts))),
        Section("Participant flow, deviations and unblindings", list(conduct.flow(counts))),
        Section(
            "Completeness and delay of outcomes",
            [*conduct.completeness(counts, source.taken), *conduct.delays(counts, source.taken)],
        ),
        *([Section("Sites", list(conduct.sites(counts)))] if source.trial.sites else []),
        Section("Baseline", list(conduct.baseline(counts))),
        Section("About this report", list(_about(source))),
    ]


def _closed(source: ClosedSource, counts: ParticipantCounts) -> list[Section]:
    """The conduct of the trial, then its results, then the record. A part with nothing to say is left out."""
    trial, named = source.trial, source.mask is None
    tested = named and source.number is not None
    summary = [
        *_opening(source, counts),
        *_findings(source),
        *oversight.summary(source, counts.oversight),
        *restores.warning(counts),
    ]
    sections = [
        Section("Summary for the board", summary),
        Section("Synopsis", list(synopsis(source)), new_page=True),
        Section("Accrual", [*accrual.section(source, counts), *conduct.completeness(counts, source.taken)]),
        Section("Participant flow by arm", list(conduct.flow(counts))),
        Section("Baseline by arm", list(conduct.baseline(counts))),
        outcomes.primary_section(source.outcomes[0]),
        Section("The size of the effect", list(strata.forest(source))),
    ]
    if tested:
        sections += [
            Section("The comparisons at this look", list(evidence.comparisons(source))),
            Section("The evidence against its boundaries", list(evidence.across_looks(source))),
        ]
    sections += record.boundaries_to_come(source) if source.number else []
    sections += sensitivity.sections(source) if tested else []
    sections += outcomes.secondary_sections(source.outcomes)
    if named and trial.method.uses_outcomes:
        sections.append(Section("Allocation over time", list(strata.allocation(source, counts))))
    has_urns = source.state[0].arms[0].urn is not None
    if named and (trial.method.uses_outcomes or trial.stratum_count > 1 or has_urns):
        sections.append(Section(f"Counts{' and urns' * has_urns} at the cut-off", list(strata.urns(source))))
    if tested:
        sections += [
            Section("The monitoring plan", list(record.plan(source))),
            Section("Looks and alpha spent", list(record.spending(source))),
        ]
    if named and (source.closures or len(source.looks) > tested):
        sections.append(Section("Earlier decisions and closures", list(record.decisions(source))))
    sections += restores.sections(counts)
    if tested:
        sections.append(Section("Re-randomization test", list(evidence.rerandomization(source))))
    return [
        *sections,
        *oversight.sections(source, counts.oversight),
        *([] if named else [masking.section(source)]),
        Section("About this report", list(_about(source))),
    ]


def _findings(source: ClosedSource) -> Blocks:
    if source.mask:
        yield masking.notice(source)
    if source.number is None:
        why = (
            "It is not one of the plan's looks"
            if source.trial.monitoring
            else "The trial has no monitoring plan"
        )
        yield Paragraph(
            f"{why}, so no boundary is tested and no alpha is spent. If such reports are read again and again, a "
            "difference will sooner or later appear by chance.",
            "finding",
            "This report describes the data, and advises nothing.",
        )
    elif source.mask:
        yield from masking.findings(source)
    else:
        yield from findings(source, source.outcomes)
        return
    yield from outcomes.safety_signals(source.outcomes)
    yield from outcomes.follow_up_warnings(source.outcomes)
    yield from outcomes.at_a_glance(source.outcomes)
    if source.number:
        yield from calibration(source)


def _opening(source: OpenSource, counts: ParticipantCounts) -> Blocks:
    trial, members = source.trial, counts.everyone.members
    if trial.rehearsal:
        yield Paragraph(
            "This is a rehearsal: a practice trial, whose data must guide no one's care.", "warning"
        )
    pace = accrual.AccrualPace.of(source, counts)
    yield Paragraph(
        sentences(
            f"Randomized so far: {counted(len(members), 'participant')} of the {trial.sample_size:,} planned.",
            _information(source, sum(member.has_outcome for member in members)),
            *pace.projections()[-1:],
            "Adverse events other than the trial's safety outcomes are not covered."
            if any(outcome.safety for outcome in trial.outcomes)
            else "Adverse events are not covered by this report. The board needs them from another source.",
        )
    )


def _information(source: OpenSource, reported: int) -> str:
    """Between looks, the open edition gives no count of events: two of them could show one patient's outcome."""
    trial, share = source.trial, source.information
    if not trial.outcome.grows:
        part = percent(reported / trial.sample_size)
        return f"Outcomes are in for {reported:,}, which is {part} of the planned total."
    if share is None:
        return f"Follow-up is reported for {reported:,}."
    events = counted(round(share * trial.planned_information), "event")
    return f"The look has {events}, which is {percent(share)} of the {trial.planned_information:,} planned."


def _about(source: OpenSource) -> Blocks:
    kept = (
        "later corrections do not change this report"
        if source.number
        else "the service keeps no copy of this report"
    )
    yield note(
        f"The data are as they stood at the cut-off; {kept}. The audit head "
        "is a fingerprint of the trial's log up to then. Keep it: with it an auditor can show that the log has "
        f"not been rewritten. A dash stands for a figure that does not exist. Made by Urnwise {__version__}."
    )
