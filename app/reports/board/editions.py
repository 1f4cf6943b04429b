"""What each edition holds, and in what order."""

from app import __version__
from app.reports.board import conduct, evidence, oversight, record, restores, sensitivity, strata
from app.reports.board.counts import ParticipantCounts
from app.reports.board.document import Blocks, Document, Paragraph, Section, note
from app.reports.board.evidence import rerandomization
from app.reports.board.findings import calibration, findings
from app.reports.board.words import counted, moment, percent
from app.reports.sources import ClosedSource, OpenSource

_NO_ADVERSE_EVENTS = (
    "Adverse events are not covered by this report. The board needs them from another source."
)


def document_of(source: OpenSource) -> Document:
    trial, counts, closed = source.trial, ParticipantCounts(source), isinstance(source, ClosedSource)
    edition = "CLOSED REPORT · unblinded, for the board only" if closed else "OPEN REPORT · all arms pooled"
    return Document(
        title=trial.title or trial.id,
        subtitle=f"{'Final' if source.final else 'Interim'} look {source.number} · trial {trial.id}",
        closed=closed,
        edition=f"REHEARSAL · {edition}" if trial.rehearsal else edition,
        cutoff=f"Look {source.number} · data cut-off {moment(source.at)} UTC",
        head=f"Audit head at event {source.cutoff:,}: {source.head}",
        at=source.at,
        sections=_closed(source, counts) if isinstance(source, ClosedSource) else _open(source, counts),
    )


def _open(source: OpenSource, counts: ParticipantCounts) -> list[Section]:
    pooled = Paragraph(
        "This edition shows how the trial is running, with all arms pooled. It holds no outcome values and "
        "no comparison of treatments, so the sponsor and the investigators may read it."
    )
    return [
        Section("Summary", [*_opening(source, counts), pooled, *calibration(source)]),
        Section("Accrual", list(conduct.accrual(counts, source.at))),
        Section("Participant flow, deviations and unblindings", list(conduct.flow(counts))),
        Section("Completeness and delay of outcomes", list(conduct.delays(counts, source.at))),
        Section("Sites", list(conduct.sites(counts))),
        Section("Baseline", list(conduct.baseline(counts))),
        Section("About this report", list(_about())),
    ]


def _closed(source: ClosedSource, counts: ParticipantCounts) -> list[Section]:
    return [
        Section(
            "Summary for the board",
            [
                *_opening(source, counts),
                *findings(source),
                *oversight.summary(source, counts.oversight),
                *restores.warning(counts),
            ],
        ),
        Section("Participant flow by arm", list(conduct.flow(counts)), new_page=True),
        Section("Baseline by arm", list(conduct.baseline(counts))),
        Section("The comparisons at this look", list(evidence.comparisons(source))),
        Section("The evidence against its boundaries", list(evidence.across_looks(source))),
        Section("The size of the effect", list(strata.forest(source))),
        *sensitivity.sections(source),
        Section("Allocation over time", list(strata.allocation(source, counts))),
        Section("Counts and urns at the cut-off", list(strata.urns(source))),
        Section("The monitoring plan", list(record.plan(source))),
        Section("Looks and alpha spent", list(record.spending(source))),
        Section("Earlier decisions and closures", list(record.decisions(source))),
        *restores.sections(counts),
        Section("Re-randomization test", list(rerandomization(source))),
        *oversight.sections(source, counts.oversight),
        Section("About this report", list(_about())),
    ]


def _opening(source: OpenSource, counts: ParticipantCounts) -> Blocks:
    members = counts.everyone.members
    if source.trial.rehearsal:
        yield Paragraph(
            "This is a rehearsal: a practice trial, whose data must guide no one's care.", "warning"
        )
    yield Paragraph(
        f"Randomized so far: {counted(len(members), 'participant')} of the {source.trial.sample_size:,} planned. "
        f"Outcomes are in for {sum(member.has_outcome for member in members):,}, which is "
        f"{percent(source.information)} of the planned total. {_NO_ADVERSE_EVENTS}"
    )


def _about() -> Blocks:
    yield note(
        "The data are as they stood at the cut-off; later corrections do not change this report. The audit head "
        "is a fingerprint of the trial's log up to then. Keep it: with it an auditor can show that the log has "
        f"not been rewritten. A dash stands for a figure that does not exist. Made by Urnwise {__version__}."
    )
