"""What the board is told of those who run the trial: who saw arms, who was refused, and what sites took back."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from app.accounts.permissions import issued_by_admin
from app.reports.board.document import Blocks, Column, Paragraph, Row, Section, Table, note, text_column
from app.reports.board.oversight_counts import (
    ENROLLMENT,
    LOOK,
    SOON_DAYS,
    UNBLINDING,
    Holder,
    Occasions,
    OversightCounts,
)
from app.reports.board.words import ABSENT, counted, moment
from app.reports.sources import ClosedSource

Entry = tuple[tuple[Holder, str], Occasions]
_MAX_ROWS = 30
_MAX_SITES = 40
_MAX_IN_SUMMARY = 3
_ROUTINE = ("participant", ENROLLMENT)


def summary(source: ClosedSource, counts: OversightCounts) -> Blocks:
    if sentences := list(_concerns(source, counts)):
        yield Paragraph(" ".join([*sentences, "The report's last sections give the details."]), "warning")


def sections(source: ClosedSource, counts: OversightCounts) -> list[Section]:
    return [
        Section(f"Who saw unblinded data before {_occasion(source)}", list(_reads(source, counts))),
        Section("Refused requests", list(_refusals(source, counts))),
        Section("Changes soon after an enrollment, by site", list(_reversals(counts))),
    ]


def _occasion(source: ClosedSource) -> str:
    return "this look" if source.number else "this report"


def _concerns(source: ClosedSource, counts: OversightCounts) -> Iterator[str]:
    if counts.unblindings:
        sites = _largest(counts.unblindings) if source.trial.sites else []
        yield (
            f"The log has {counted(counts.unblindings.total(), 'emergency unblinding')}, of "
            f"{counted(len(counts.unblinded), 'participant')}{': ' if sites else ''}{', '.join(sites)}."
        )
    records: Counter[Holder] = Counter()
    for (holder, what), times in counts.seen.items():
        if issued_by_admin(holder.role) and what not in (UNBLINDING, ENROLLMENT):
            records[holder] += times.records
    if records:
        widest, shown = records.most_common(1)[0]
        yield (
            f"Participants' arms were read by {counted(len(records), 'holder')} of a role that an admin can give. "
            f"The most, {counted(shown, 'record')}, were shown to {widest.name}, "
            f"who got that access from {_issuer(source, widest)}."
        )
    sites_ = counts.sites.values()
    changed, ineligible = sum(s.changed_soon for s in sites_), sum(s.ineligible_soon for s in sites_)
    if changed or ineligible:
        yield (
            f"Soon after an enrollment, sites changed {counted(changed, 'outcome')} and declared "
            f"{counted(ineligible, 'participant')} ineligible."
        )
    if refused := sum(times.count for times in counts.refusals.values()):
        yield f"The log has {counted(refused, 'refused request')}."


def _largest(by_site: Counter[str]) -> list[str]:
    largest = by_site.most_common(_MAX_IN_SUMMARY)
    rest = by_site.total() - sum(count for _, count in largest)
    return [f"{count:,} at {site}" for site, count in largest] + ([f"{rest:,} elsewhere"] if rest else [])


def _issuer(source: ClosedSource, holder: Holder) -> str:
    actor = source.issuers.get(holder.access_id or "")
    return Holder.of(actor).name if actor else ABSENT


def _reads(source: ClosedSource, counts: OversightCounts) -> Blocks:
    reads = sum(
        times.count for (_, what), times in counts.seen.items() if what not in (UNBLINDING, LOOK, ENROLLMENT)
    )
    found = [counted(reads, "read") + " of arms or results"] if reads else []
    found += [counted(counts.unblindings.total(), "emergency unblinding")] if counts.unblindings else []
    yield Paragraph(
        f"The log has {' and '.join(found) or 'no read of arms or results'} before {_occasion(source)}"
        + (", apart from any earlier looks." if source.trial.monitoring else ".")
        + (
            " The trial is open-label, so whoever enrolled a participant saw the arm."
            if counts.open_label
            else ""
        )
    )
    if counts.seen:
        # Routine reads come last, so they cannot crowd out a read of the results.
        ranked = sorted(counts.seen.items(), key=lambda entry: (entry[0][1] in _ROUTINE, -entry[1].last))
        yield from _listing(source, "What", ranked)
        yield note(
            "A look that is timed by someone who has seen the results is likelier to give a false finding. "
            "Whoever issues a token, or is shown the link to an account, can also use it."
        )


def _refusals(source: ClosedSource, counts: OversightCounts) -> Blocks:
    if not counts.refusals:
        yield Paragraph("The trial's log has no refused request.")
        return
    refusals = [((who, why.replace("-", " ")), times) for (who, why), times in counts.refusals.items()]
    yield from _listing(source, "Why", sorted(refusals, key=lambda entry: -entry[1].last))
    yield note("Nothing was shown to them. A request that is repeated within an hour is counted once.")


def _listing(source: ClosedSource, subject: str, ranked: list[Entry]) -> Blocks:
    """Every holder is named, however many there are."""
    columns = [
        text_column("Who", 1.7),
        text_column("Role", 1.2),
        text_column(subject, 1.5),
        Column("Times", 0.7),
    ]
    columns += [Column("First (UTC)", 1.2), Column("Last (UTC)", 1.2), text_column("Access given by", 1.7)]
    yield Table(columns, [_row(source, *entry) for entry in ranked[:_MAX_ROWS]])
    rest: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for (holder, _), times in ranked[_MAX_ROWS:]:
        rest[holder.role, _issuer(source, holder)][holder.name] += times.count
    for (role, issuer), holders in rest.items():
        names = "; ".join(f"{name} ({count:,})" for name, count in holders.items())
        yield note(f"Also, in the {role} role that {issuer} gave, and how many times: {names}.")


def _row(source: ClosedSource, key: tuple[Holder, str], times: Occasions) -> Row:
    holder, what = key
    if times.records and what not in _ROUTINE:
        what += f" ({counted(times.records, 'record')})"
    first, last = moment(times.first), moment(times.last) if times.count > 1 else ABSENT
    return Row([holder.name, holder.role, what, f"{times.count:,}", first, last, _issuer(source, holder)])


def _reversals(counts: OversightCounts) -> Blocks:
    found = [
        (name, site) for name, site in counts.sites.items() if site.changed or site.ineligible or site.soon
    ]
    if not found:
        yield Paragraph("No outcome was changed, and no participant was declared ineligible.")
        return
    found.sort(key=lambda entry: (-entry[1].soon, entry[0]))
    figures = [
        [s.enrolled, s.changed, s.changed_soon, s.ineligible, s.ineligible_soon, s.removed_soon]
        for _, s in found
    ]
    lines = [(name or "All participants", line) for (name, _), line in zip(found, figures, strict=True)]
    if rest := figures[_MAX_SITES:]:
        lines[_MAX_SITES:] = [
            (f"{counted(len(rest), 'other site')}, together", list(map(sum, zip(*rest, strict=True))))
        ]
    titles = ["Randomized", "Outcomes changed", "Of those, soon", "Declared ineligible", "Of those, soon"]
    yield Table(
        [text_column("Site", 1.6), *map(Column, titles), Column("Withdrawn or duplicate, soon", 1.3)],
        [Row([name, *(f"{count:,}" for count in line)]) for name, line in lines],
    )
    yield note(
        "A site could steer an adaptive design by entering a false outcome, enrolling a patient, and then "
        "correcting or retracting the outcome. It could also reject a patient whose arm it dislikes. A change of "
        "outcome is soon if the same site or person enrolled someone while the old value was on record, at most "
        f"{SOON_DAYS} days before the change. The other two are soon within {SOON_DAYS} days of that participant's "
        "own enrollment. Honest mistakes count too, so ask about a site that stands out. Sites with none are left out."
    )
