from datetime import date

import pytest

from tests.imports.files import HEADER, counts, faults, previewed, send, workbook
from tests.support.client import body, refusal

SCORE = {"outcome": {"type": "continuous", "better": "lower"}, "design": {"method": "complete"}}
CODED = {"type": "binary", "success": "1", "failure": "0"}


def trial_with(unit, *ids, **changes):
    trial = unit.trial(**changes)
    for participant in ids:
        trial.enroll(participant)
    return trial


def recorded(trial):
    return [(row["id"], row["outcome"]) for row in trial.site.everything("/participants")]


@pytest.fixture(scope="module")
def scores(unit):
    """Only dry runs and refusals touch it."""
    return trial_with(unit, "7", "8", "001017", "1017", "100000", "0042", "1E3", **SCORE)


def test_a_dry_run_and_a_repeat_change_nothing(unit):
    trial = trial_with(unit, "A", "B", "C", rehearsal=True)
    file, before = "participant,outcome\nA,\nb,DEAD\nC,\nA,alive\na,Alive\n", trial.stored()
    preview = [
        {"row": 3, "participant": "B", "value": "dead"},
        {"row": 5, "participant": "A", "value": "alive"},
    ]
    expected = {
        "recorded": 2,
        "extended": 0,
        "unchanged": 0,
        "missing": 1,
        "rehearsal": True,
        "preview": preview,
        "warnings": [],
    }
    assert body(send(trial.site, file, dry_run=True)) == expected | {"dry_run": True}
    assert trial.stored() == before
    assert body(send(trial.site, file)) == expected | {"dry_run": False}
    assert recorded(trial) == [("A", "alive"), ("B", "dead"), ("C", None)]
    assert [event["participant"] for event in trial.events(type="outcome_recorded")] == ["B", "A"]
    after = trial.stored()
    assert counts(send(trial.site, file)) == (0, 2, 1)
    assert trial.stored() == after


def test_a_file_of_several_batches_is_recorded_in_its_order_or_not_at_all(unit, monkeypatch):
    monkeypatch.setattr("app.trials.imports.outcomes.PAGE", 2)
    trial = trial_with(unit, *"ABCDE")
    file, before = "participant,outcome\ne,dead\nB,alive\nD,alive\nE,Dead\nA,dead\nC,alive\n", trial.stored()
    assert list(faults(send(trial.site, file + "E,alive"))) == ["row 8"]
    assert trial.stored() == before
    assert counts(send(trial.site, file)) == (5, 0, 0)
    assert [event["participant"] for event in trial.events(type="outcome_recorded")] == list("EBDAC")
    assert [value for _, value in recorded(trial)] == ["dead", "alive", "alive", "alive", "dead"]
    trial.assert_verifies()


def test_every_bad_row_is_named_and_nothing_is_stored(unit):
    trial = trial_with(unit, "A", "B", "C", "D")
    trial.record("B", "dead")
    trial.record("C", "dead")
    body(trial.report("C", None, previous="dead", reason="The wrong patient"))
    before = trial.stored()
    file = 'sep=;\nTitle\n\nparticipant;outcome;note\nA;alive;"two\nlines"\n'
    file += "A;dead\nB;alive\nC;dead\nD;ill\nZ;dead\n;dead"
    found = faults(send(trial.site, file))
    causes = ["row 4 gives 'alive'", "already has", "retracted", "'alive', 'dead'", "'Z'", "no participant"]
    assert list(found) == [f"row {number}" for number in range(5, 11)]
    assert all(cause in message for cause, message in zip(causes, found.values(), strict=True))
    assert trial.stored() == before


def test_another_sites_participant_looks_unknown(unit):
    trial = unit.trial(sites=["Leeds", "York"])
    leeds, files = (
        trial.caller("site", "Leeds"),
        ["participant,outcome\n07,ill", workbook(HEADER, [7, "dead"])],
    )
    unknown = [faults(send(leeds, file)) for file in files]
    trial.enroll("07", "York")
    trial.record("07", "alive")
    assert [faults(send(leeds, file)) for file in files] == unknown


def test_a_locked_trial_takes_only_what_it_has(unit):
    trial = trial_with(unit, "A", "B")
    trial.record("A", "dead")
    trial.become("closed", "locked")
    assert counts(send(trial.site, "participant,outcome\nA,dead\nB,")) == (0, 1, 1)
    for dry_run in (True, False):
        refusal(send(trial.site, "participant,outcome\nB,dead", dry_run=dry_run), 409, "trial-locked")


def test_ids_stay_as_typed(scores):
    expected = {"001017": 1, "1017": 2, "100000": 3}
    assert previewed(scores, "participant,outcome\n001017,1\n1017,2\n100000,3") == expected
    assert previewed(scores, workbook(HEADER, ["001017", 1], ["1017", 2], [100000, 3])) == expected


def test_cells_that_a_spreadsheet_changed_are_refused(scores):
    rows = [[1017, 1], [42, 1], [1000, 1], [12345678901234567, 1], [date(2026, 3, 1), 1]]
    rows += [[7, date(2026, 5, 1)], [7, "#DIV/0!"], [7, "=1+1"], ["#REF!", "#REF!"]]
    causes = ["'001017'", "'0042'", "'1E3'", "15 digits", "date", "date", "#DIV/0!", "formula", "#REF!"]
    found = faults(send(scores.site, workbook([], HEADER, *rows)))
    assert list(found) == [f"row {number}" for number in range(3, 12)]
    assert all(cause in message for cause, message in zip(causes, found.values(), strict=True))


@pytest.mark.parametrize(
    ("file", "options", "value"),
    [
        ("\ufeffparticipant;outcome\n7;1,5", {}, 1.5),
        ('participant,outcome\n7,"1,5"', {}, 1.5),
        ("participant,outcome\n7,1.234", {}, 1.234),
        ("participant,outcome\n7,15,", {}, 15),
        ("participant;outcome\n7;1,234\n8;0,5", {}, 1.234),
        ("participant,outcome\n7,１２．５", {}, 12.5),
        ("participant;outcome\n7;0,234", {}, 0.234),
        ("participant;outcome\n7;1.234,5", {}, 1234.5),
        ("participant;outcome\n7;−1\u202f234,5", {}, -1234.5),
        ("participant;outcome\n7;1,5E-03", {}, 0.0015),
        ("participant;outcome\n7;1,234", {"decimal": "point"}, 1234),
        ("participant;outcome\n7;1,234", {"decimal": "comma"}, 1.234),
        ("participant;outcome\n7;-99,0\n7;NA\n7;.\n7;2", {"missing": ["-99,na", "."]}, 2),
        ("Record ID|Pain\n7|2", {"participant_column": "record id", "outcome_column": "PAIN"}, 2),
    ],
)
def test_local_conventions(scores, file, options, value):
    assert previewed(scores, file, **options)["7"] == value


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ("participant;outcome\n7;1,234", "1.234 or 1234"),
        ("participant;outcome\n7;1.234", "1.234 or 1234"),
        ("participant;outcome\n7;1.234\n8;1,5", "1.234 or 1234"),
        ('participant,outcome\n7,"1,234"\n8,2.5', "1.234 or 1234"),
        ("participant,outcome\n7,1,5", "more cells"),
        ("participant,outcome,note\n7,1,5,", "more cells"),
        ('participant,outcome,note\n7,1,"tall\n8,2,"short"', "quotation mark"),
        ("participant,outcome\n7,NaN", "'NaN' is not a number"),
        ("participant,outcome\n7,10²", "not a number"),
        ("participant,outcome\n7,1e999", "not allowed"),
    ],
)
def test_what_is_unclear_is_refused(scores, file, cause):
    assert cause in faults(send(scores.site, file))["row 2"]


def test_missing_data_codes(unit):
    trial = trial_with(unit, "A", "B", "C", "D", outcome=CODED)
    file = "participant,outcome\nA,1\nB,0\nC,UNK\nD,\n"
    assert list(faults(send(trial.site, file))) == ["row 4"]
    assert list(faults(send(trial.site, file, missing="UNK,0"))) == ["missing"]
    assert counts(send(trial.site, file, missing="UNK")) == (2, 0, 2)
    assert recorded(trial) == [("A", "1"), ("B", "0"), ("C", None), ("D", None)]
    book = workbook(HEADER, ["A", 1], ["B", "0.0"], ["C", "#N/A"])
    assert counts(send(trial.site, book, missing="#N/A")) == (0, 2, 1)


def test_a_code_page_is_told_from_the_trials_own_words(unit):
    trial = trial_with(
        unit, "Иван", "é1", "й1", outcome={"type": "binary", "success": "жив", "failure": "dead"}
    )
    assert previewed(trial, "participant;outcome\nй1;ЖИВ".encode("cp1251")) == {"й1": "жив"}
    assert previewed(trial, "participant;outcome\nИван;dead".encode("cp1251")) == {"Иван": "dead"}
    either = "participant;outcome\né1;dead".encode("cp1252")
    assert "`encoding`" in faults(send(trial.site, either))["row 2"]
    assert previewed(trial, either, encoding="windows-1252") == {"é1": "dead"}


def test_one_stray_byte_does_not_garble_the_labels(unit):
    trial = trial_with(unit, "A", "B", outcome={"type": "binary", "success": "guéri", "failure": "dead"})
    file = "participant,outcome,note\nA,guéri,\n".encode() + b"B,dead,caf\xe9\n"
    assert previewed(trial, file) == previewed(trial, file, encoding="utf-8") == {"A": "guéri", "B": "dead"}


def test_the_export_imports_back_unchanged(unit):
    values = {"=1+1": 1.234, "-7": -2.5e-7, "@a,b": 0.1 + 0.2, "007": 1000, "a;-b": 2, "'+c": 3}
    trial = trial_with(unit, *values, "waiting", **SCORE)
    for participant, value in values.items():
        trial.record(participant, value)
    assert counts(send(trial.site, trial.statistician.get("/export", format="csv").content)) == (0, 6, 1)


def test_one_sheet_must_have_the_columns(scores):
    assert previewed(scores, workbook(["Notes"], Empty=[], Data=[HEADER, [7, 1]])) == {"7": 1}
    book = workbook(HEADER, [7, 1], June=[HEADER, [8, 2]])
    assert "'June'" in faults(send(scores.site, book))["sheet"]
    assert previewed(scores, book, sheet="june") == {"8": 2}


def test_requests_that_hold_no_table(scores):
    assert "empty" in faults(send(scores.site, b""))["file"]
    assert "'id', 'result'" in faults(send(scores.site, "id;result\n7;1"))["file"]
    assert "several columns" in faults(send(scores.site, "participant,outcome,Outcome"))["row 1"]
    for option in ({"encoding": "zlib"}, {"dryrun": "true"}, {"outcome_column": "Participant"}):
        assert list(faults(send(scores.site, "participant,outcome", **option))) == list(option)
    assert "--data-binary" in faults(scores.site.post("/outcomes/import", files={"file": b"7,1"}))["body"]
    refusal(send(scores.site, bytes(20_000_001)), 413, "too-large")
