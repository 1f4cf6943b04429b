"""What the board is told of those who run the trial: who saw arms or results."""

from app.reports.board.counts import ParticipantCounts
from app.reports.board.document import Blocks, Column, Paragraph, Row, Table, note, text_column
from app.reports.board.words import ABSENT, counted, moment

_MAX_READS = 30


def reads(counts: ParticipantCounts) -> Blocks:
    if not counts.reads:
        yield Paragraph(
            "The log has no read of arms or results before this look, apart from any earlier looks."
        )
        return
    # Routine reads of single participants come last, so they cannot crowd out a read of the results.
    ranked = sorted(counts.reads.items(), key=lambda entry: (entry[0][2] == "participant", -entry[1].high))
    yield note(
        f"The log has {counted(sum(times.count for _, times in ranked), 'read')} of arms or results before this "
        "look, besides any earlier looks. A look that is timed by someone who has seen the results is likelier "
        "to give a false finding."
    )
    columns = [text_column("Who"), text_column("Role", 1.1), text_column("What", 1.3), Column("Times", 0.7)]
    rows = [
        Row(
            [
                *reader,
                f"{times.count:,}",
                moment(times.low),
                moment(times.high) if times.count > 1 else ABSENT,
            ]
        )
        for reader, times in ranked[:_MAX_READS]
    ]
    yield Table([*columns, Column("First (UTC)", 1.5), Column("Last (UTC)", 1.5)], rows)
    if rest := sum(times.count for _, times in ranked[_MAX_READS:]):
        yield note(
            f"Not listed: {counted(rest, 'read')}, older or of single participants. The audit log has each."
        )
