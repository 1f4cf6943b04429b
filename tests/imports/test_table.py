import csv
import io
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.common.errors import InvalidInput, TooLarge
from app.trials.imports.table import ImportOptions, OutcomeTable, read_table
from tests.imports.files import HEADER, SHEET, packed, parts_of, workbook

PARTS = parts_of(workbook(HEADER, ["A", 1.5], ["B", "#N/A"]))
STRINGS = "xl/sharedStrings.xml"
PIECES = [
    b"participant",
    b"outcome",
    b"sep=",
    b"PK\x03\x04",
    b"\xff\xfe",
    *(bytes([c]) for c in b',;\t"\r\n\0\x81 1'),
]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
CELLS = st.text("aZ09é€,;|\t\"'\n .", max_size=6).map(lambda text: f"x{text}")


def read(content):
    return read_table(content, ImportOptions())


def sheet_of(cells):
    return f"<worksheet><sheetData><row>{cells}</row></sheetData></worksheet>"


@settings(max_examples=200)
@given(st.binary() | st.lists(st.sampled_from([*PIECES, b"participant,outcome\n"])).map(b"".join))
def test_any_bytes_give_a_table_or_a_refusal(content):
    with suppress(InvalidInput, TooLarge):
        assert isinstance(read(content), OutcomeTable)


@given(st.sampled_from(sorted(PARTS)), st.integers(0, 2000), st.text('09AZ"<>/-', max_size=9))
def test_a_damaged_workbook_gives_a_table_or_a_refusal(name, place, text):
    place %= len(PARTS[name])
    content = packed(PARTS | {name: PARTS[name][:place] + text.encode() + PARTS[name][place + 1 :]})
    with suppress(InvalidInput, TooLarge):
        assert isinstance(read(content), OutcomeTable)
    with pytest.raises(InvalidInput, match="damaged"):
        read(content[: place + 4])


@given(st.integers(-700, 700), st.binary(max_size=4), st.integers(0, 4))
def test_a_damaged_archive_gives_the_same_table_or_a_refusal(place, inserted, removed):
    content = packed(PARTS)
    place %= len(content)
    with suppress(InvalidInput, TooLarge):
        assert read(content[:place] + inserted + content[place + removed :]) == read(content)


@given(st.lists(st.text(), max_size=4), st.sampled_from([None, *ENCODINGS, "cp932", "euc_kr", "gb18030"]))
def test_a_refusal_repeats_no_control_character(headings, encoding):
    with pytest.raises(InvalidInput) as refused:
        read_table(
            ",".join(["\x1b[2J", *headings]).encode(), ImportOptions(encoding=encoding, outcome_column="?!")
        )
    assert str(refused.value).isprintable()


@given(
    pairs=st.lists(st.tuples(CELLS, CELLS), max_size=5, unique=True),
    separator=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(ENCODINGS),
    above=st.sampled_from([[], [["Outcomes, March; final"], []]]),
    declared=st.booleans(),
)
def test_a_table_survives_every_dialect(pairs, separator, ending, quoting, encoding, above, declared):
    text = io.StringIO()
    text.write(f"sep={separator}{ending}" * declared)
    writer = csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting)
    writer.writerows([*above, ["PARTICIPANT", " Outcome"], *pairs, []])
    expected = [(pair, [number]) for number, pair in enumerate(pairs, len(above) + 2)]
    assert list(read(text.getvalue().encode(encoding)).entries.items()) == expected


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({SHEET: sheet_of('<c r="A1"><v>1</v></c><c r="XFD1048576"><v>1</v></c>')}, "spans"),
        ({STRINGS: '<sst uniqueCount="99999999999"/>'}, "declares"),
        (
            {
                STRINGS: f"<sst><si><t>{'x' * 10**6}</t></si></sst>",
                SHEET: sheet_of('<c t="s"><v>0</v></c>' * 101),
            },
            "characters",
        ),
    ],
)
def test_a_small_workbook_that_would_fill_the_memory_is_refused(parts, cause):
    with pytest.raises(TooLarge, match=cause):
        read(packed(PARTS | parts))


def test_a_workbook_that_unpacks_to_something_huge_is_refused():
    with pytest.raises(TooLarge, match="unpacks"):
        read(packed(PARTS | {SHEET: bytes(30_000_001)}))


def test_formatting_far_from_the_table_takes_no_room():
    far = PARTS[SHEET].replace(
        b"</sheetData>", b'<row r="1048576"><c r="XFD1048576" s="0"/></row></sheetData>'
    )
    assert read(packed(PARTS | {SHEET: far})).entries == read(packed(PARTS)).entries
