"""Restores from a backup, which the board must know of because the data of a period was lost."""

from app.reports.board.counts import ParticipantCounts
from app.reports.board.document import Blocks, Paragraph, Row, Section, Table, note, text_column
from app.reports.board.words import counted, moment

_TITLE = "Restores from a backup"


def warning(counts: ParticipantCounts) -> Blocks:
    if counts.restores:
        times = counted(len(counts.restores), "time")
        yield Paragraph(
            f"The trial was restored from a backup {times}, so data may have been lost. See “{_TITLE}”.",
            "warning",
        )


def sections(counts: ParticipantCounts) -> list[Section]:
    """None for a trial that was never restored."""
    if not counts.restores:
        return []
    titles = ("Restored (UTC)", "Backup of (UTC)", "By", "Participants in it", "Later draws")
    rows = [
        Row(
            [
                moment(found.at),
                moment(found.backup_at),
                found.by,
                f"{found.enrolled:,}",
                "From a new key" if found.new_key else "No new key",
            ]
        )
        for found in counts.restores
    ]
    explanation = note(
        "What happened between a backup and its restore is in this report only if it was entered again. That "
        "includes looks and reads of results. Without a new key, a trial that was under way repeats the draws "
        "that it made in that time, and sites may have seen their arms."
    )
    return [Section(_TITLE, [Table(list(map(text_column, titles)), rows), explanation])]
