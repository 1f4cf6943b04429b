"""Files as other programs write them, and files that would store something that nobody meant."""

import csv
import io
import re

import pytest

from tests.imports.files import HEADER, SHEET, counts, faults, packed, parts_of, previewed, send, workbook
from tests.support.client import body

WOUND = {"type": "binary", "success": "healed", "failure": "open"}
SCORE = {"type": "continuous", "better": "lower"}
BOTH = {"P1": "healed", "P2": "open"}
BOOK = "xl/workbook.xml"


def trial_of(unit, outcome):
    trial = unit.trial(outcome=outcome, design={"method": "complete"})
    for number in range(1, 5):
        trial.enroll(f"P{number}")
    return trial


@pytest.fixture(scope="module")
def wounds(unit):
    return trial_of(unit, WOUND)


@pytest.fixture(scope="module")
def scores(unit):
    return trial_of(unit, SCORE)


def column(*values):
    return "participant;outcome\n" + "".join(f"P{row};{value}\n" for row, value in enumerate(values, 1))


def with_cells(calculation, *cells, **parts):
    """A workbook with this XML in its outcome cells, and these attributes on its calculation settings."""
    book = parts_of(workbook(HEADER, *([f"P{row}", 123] for row in range(1, len(cells) + 1))))
    sheet = book[SHEET].decode()
    for row, cell in enumerate(cells, 2):
        sheet = re.sub(f'<c r="B{row}".*?</c>', f'<c r="B{row}"{cell}</c>', sheet)
    settings = re.sub("<calcPr.*?/>", f"<calcPr {calculation}/>", book[BOOK].decode())
    return packed(
        book | {SHEET: sheet, BOOK: settings} | {f"xl/{name}.xml": xml for name, xml in parts.items()}
    )


ZERO, FIVE = "><f>C2-D2</f><v>0</v>", "><f>C3-D3</f><v>5</v>"


@pytest.mark.parametrize(
    ("calculation", "cells", "cause"),
    [
        ('fullCalcOnLoad="1"', [ZERO], "asks to be recalculated"),
        ('fullCalcOnLoad="true"', [FIVE, ZERO], "asks to be recalculated"),
        ('calcMode="manual" calcOnSave="0"', [ZERO], "asks to be recalculated"),
        ('calcCompleted="0"', [FIVE], "asks to be recalculated"),
        ('fullCalcOnLoad="1"', [' t="str"><f>C2</f><v></v>'], "asks to be recalculated"),
        ('fullCalcOnLoad="1"', ['><f t="array" ref="B2:B3">C2:C3</f><v>0</v>', "><v>0</v>"], "recalculated"),
        ("", [ZERO, ZERO], "every formula"),
        ("", [' t="str"><f>C2</f>'], "no result"),
        ("", [' t="e"><f>C2</f><v>#SPILL!</v>'], "#SPILL!"),
    ],
)
def test_a_formula_that_was_not_calculated_is_refused(scores, calculation, cells, cause):
    found = faults(send(scores.site, with_cells(calculation, *cells), dry_run=True))
    assert [cause in found[f"row {row}"] for row in range(2, len(cells) + 2)] == [True] * len(found)


def test_calculated_formulas_and_those_in_other_columns_are_read(scores):
    assert previewed(scores, with_cells("", ZERO, FIVE)) == {"P1": 0, "P2": 5}
    assert previewed(scores, with_cells("", ZERO, ZERO, calcChain="<calcChain/>")) == {"P1": 0, "P2": 0}
    beside = '><v>3</v></c><c r="C2"' + ZERO
    assert previewed(scores, with_cells('fullCalcOnLoad="1"', beside)) == {"P1": 3}


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize(
    ("file", "row"),
    [
        ('participant;note;outcome\nP1;"fine now;healed\nP2;;open\nP3;scar 2";open', 2),
        ('participant;note;outcome\nP4;;open\nP1;"fine;healed\r\nP9;scar 2";open', 3),
        ('participant;outcome;note\nP1;healed;"fine\nP2;open;scar 2"', 2),
        ('participant;outcome;note\nP1;healed;"fine\nP2;open\nP9;open;scar 2"', 2),
        ('note;participant;outcome\n"fine;P1;healed\nscar 2";P2;open', 2),
        ('outcome;note;participant\nhealed;"fine;P9\nopen;scar 2";P2', 2),
        ('participant;a;b;outcome\nP1;"fine;;healed\nP2;;scar 2";open', 2),
        ('participant;outcome\n"P1;healed\nP2";open', 2),
        ('participant;outcome;"note\nP1;healed;scar 2"\nP2;open;', 1),
        ('participant;a;b;outcome;before\nP1;"fine;scar 2";healed;open', 2),
    ],
)
def test_stray_quotes_never_move_or_hide_an_outcome(wounds, file, row, separator):
    found = faults(send(wounds.site, file.replace(";", separator), dry_run=True))
    assert "quotation mark" in found[f"row {row}"]


@pytest.mark.parametrize(
    "note", ["well, thanks\nCall, later", "see\nP2", "a\n\nb, c, d\n", 'a 2" scar\\', '\\",\\"']
)
@pytest.mark.parametrize("place", range(3))
def test_a_real_note_is_read_whatever_it_holds(wounds, note, place):
    rows = [[*HEADER], ["P1", "healed"], ["P2", "open"]]
    for row, cell in zip(rows, ["note", note, ""], strict=True):
        row.insert(place, cell)
    csv.writer(text := io.StringIO()).writerows(rows)
    assert previewed(wounds, text.getvalue()) == BOTH


NOTED = "participant,note,outcome\n{}\nP2,,open\n"
MARKED = "\n".join(
    "\t".join(f'\ufeff"{cell}"' for cell in row) for row in [HEADER, ["P1", "healed"], ["P2", "open"]]
)
STRAY = NOTED.format("P1,café?,healed").encode("utf-8-sig").replace(b"?", b"\xa0")


@pytest.mark.parametrize(
    "file",
    [
        NOTED.format(r'"P1","says \"much better\" today","healed"'),
        NOTED.format(r'"P1","\"a\",\"b\" in C:\\","healed"'),
        NOTED.format(r'"P1","a\\"b","healed"'),
        "'participant';'note';'outcome'\n'P1';'it\\'s; \"ok';'healed'\n'P2';'';'open'",
        MARKED.encode("utf-16-le"),
        MARKED.encode("utf-16-be"),
        MARKED.encode(),
        STRAY,
    ],
)
def test_other_programs_quotes_and_marks_are_read(wounds, file):
    assert previewed(wounds, file) == BOTH


def test_the_advice_for_a_stray_byte_works(wounds):
    assert previewed(wounds, STRAY, encoding="utf-8") == BOTH
    file = b"\xef\xbb\xbfparticipant,outcome\nP1,healed\xa0\nP2,open"
    assert "windows-1252" in faults(send(wounds.site, file))["row 2"]
    assert previewed(wounds, file, encoding="windows-1252") == BOTH
    assert "`encoding`" not in faults(send(wounds.site, MARKED.encode("utf-16") + b"x"))["file"]


def test_a_stray_byte_in_a_file_with_no_mark_does_not_garble_the_ids(unit):
    trial = trial_of(unit, WOUND)
    trial.enroll("Zoë")
    file = "participant,note,outcome\nZoë,réglé à Liège?,open".encode().replace(b"?", b"\xa0")
    assert previewed(trial, file) == {"Zoë": "open"}


QUALTRICS = [
    ["Your study number (6 digits)", "Has it healed?"],
    ['{"ImportId":"QID1_TEXT"}', '{"ImportId":"QID2"}'],
]


@pytest.mark.parametrize(
    "extra",
    [
        QUALTRICS,
        QUALTRICS[:1],
        [["Q1", "Q2"], QUALTRICS[1]],
        [["Open-Ended Response", "Response"]],
        [["", "Response"]],
        [["Teilnehmer", "Wundheilung"], ["text", "category"]],
    ],
)
def test_further_rows_of_headings_are_left_out_and_reported(wounds, extra):
    rows = [HEADER, *extra, *map(list, BOTH.items())]
    csv.writer(text := io.StringIO()).writerows(rows)
    for file in (text.getvalue(), workbook(*rows)):
        result = body(send(wounds.site, file, dry_run=True))
        assert [(new["row"] - len(extra), new["value"]) for new in result["preview"]] == [
            (2, "healed"),
            (3, "open"),
        ]
        assert len(result["warnings"]) == len(extra)


def test_a_row_of_units_is_left_out(scores):
    assert previewed(scores, "participant,outcome\n,mmHg\nP1,120") == {"P1": 120}


@pytest.mark.parametrize("row", ["P9,heald", "P 9,", "Ann Lee,healed", "P1,Has it healed?", ",heald"])
def test_a_mistyped_first_row_is_not_taken_for_headings(wounds, row):
    assert list(faults(send(wounds.site, f"participant,outcome\n{row}\nP2,open"))) == ["row 2"]


@pytest.mark.parametrize(
    "code", ["-99", "-90", "-95,0", "-999", "-9999", "-88", "-998", "-99999", "-99,9", "9999"]
)
def test_a_likely_missing_data_code_needs_an_answer(scores, code):
    file, number = column(412, code, 388), float(code.replace(",", "."))
    for content in (file, workbook(HEADER, ["P1", 412], ["P2", number], ["P3", 388])):
        assert "missing-data code" in faults(send(scores.site, content, dry_run=True))["row 3"]
        assert previewed(scores, content, missing=number) == {"P1": 412, "P3": 388}
        assert previewed(scores, content, confirm=True)["P2"] == number


def test_codes_do_not_vouch_for_each_other_and_are_confirmed_once(unit):
    trial, file = trial_of(unit, SCORE), column(412, -99, -98)
    assert list(faults(send(trial.site, file))) == ["row 3", "row 4"]
    assert counts(send(trial.site, file, confirm=True)) == (3, 0, 0)
    assert counts(send(trial.site, file)) == (0, 3, 0)


@pytest.mark.parametrize(
    ("values", "warned"),
    [
        ((-80, -95, 12), False),
        ((97, 99, 95), False),
        ((4, -9), False),
        ((-3, -999), True),
        ((412, 999, 3), True),
    ],
)
def test_a_value_that_may_be_a_result_is_read(scores, values, warned):
    result = body(send(scores.site, column(*values), dry_run=True))
    assert (result["recorded"], bool(result["warnings"])) == (len(values), warned)


def test_a_declared_range_settles_it(unit):
    trial = trial_of(unit, SCORE | {"min": -100, "max": 500})
    assert previewed(trial, column(412, -99))["P2"] == -99
    assert "`missing`" in faults(send(trial.site, column(-999)))["row 2"]
    assert body(trial.report("P1", -99), 201)["warnings"] == []


def test_a_single_code_is_stored_with_a_warning(unit):
    trial = trial_of(unit, SCORE)
    assert "missing-data code" in body(trial.report("P1", -99), 201)["warnings"][0]
    assert body(trial.report("P2", 99), 201)["warnings"] == []
