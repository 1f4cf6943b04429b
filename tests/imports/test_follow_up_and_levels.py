"""Follow-up, levels and secondary outcomes in files: imported, exported and described."""

import csv
import io
import json
from datetime import date

import pytest

from tests.imports.files import counts, faults, previewed, send, workbook
from tests.support.client import body

SURVIVAL = {"type": "time_to_event", "better": "longer", "unit": "months", "label": "Death"}
SECONDARY = [
    {"name": "rankin", "type": "ordinal", "levels": list("0123"), "better": "lower", "label": "Rankin score"},
    {"name": "relapse", "type": "time_to_event", "better": "longer"},
    {"name": "age", "type": "continuous", "better": "lower", "min": 0},
    {"name": "site", "type": "binary", "success": "clean", "failure": "infected"},
]
HEADER = "participant,time,event\n"


def enrolled(unit, **changes):
    definition = {"outcome": SURVIVAL, "secondary_outcomes": SECONDARY, "design": {"method": "complete"}}
    trial = unit.trial(**definition | changes)
    for number in range(1, 5):
        trial.enroll(f"P{number}")
    return trial


@pytest.fixture(scope="module")
def trial(unit):
    return enrolled(unit)


def follow_up(time, event):
    return {"time": time, "event": event}


def rows(reply):
    assert reply.status_code == 200, reply.text
    return list(csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig"))))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (HEADER + "P1,1.5,1\nP2,0,0\nP3,,\n", {}),
        ("Event;Participant;Outcome\nYes;P1;1,5\nno ;P2;0\nEvent;Participant;Outcome\n", {}),
        (HEADER + "Study id,Months followed,Did they die?\nP1,1.5,TRUE\nP2,0,false\n", {}),
        (HEADER + "P1,1.5,1.0\nP2,0,0\nP3,-99,0\nP4,NA,NA\n", {"missing": "NA,-99"}),
        ("participant,time,outcome\nP1,1.5,1\nP2,0,0\n", {"event_column": "outcome"}),
        (workbook(["participant", "t", "dead"], ["P1", 1.5, True], ["P2", 0, 0]),
         {"outcome_column": "t", "event_column": "dead"}),
    ],
    ids=range(6),
)  # fmt: skip
def test_follow_up_is_read_as_people_write_it(trial, content, options):
    assert previewed(trial, content, **options) == {"P1": follow_up(1.5, True), "P2": follow_up(0, False)}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("P2,-1,0", "-1.0 is not allowed"),
        ("P2,5,2", "does not say whether the event happened"),
        ("P2,5,", "fill or clear both"),
        ("P2,,1", "has no time"),
        ("P2,,0", "has no time"),
        ("P2,NA,1", "has no time"),
        ("P2,1,5,1", "more cells than the header"),
        ('P2,"1,234",1', "could be 1.234 or 1234"),
        ("P2,2026-03-01,1", "is not a number"),
        ("P2,999,0", "looks like a missing-data code"),
        ("P1,9,1", "but row 2 gives 'event at 4 months'"),
        ('P2,5,"1\nP4,6,1"', "quotation mark"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_stored(trial, row, message):
    before = trial.stored()
    assert message in faults(send(trial.site, f"{HEADER}P1,4,1\n{row}\nP3,7,0\n", missing="NA"))["row 3"]
    assert trial.stored() == before


def test_options_and_values_that_do_not_fit_the_outcome_are_refused(trial):
    content = "participant,outcome\nP1,2\nP2,4\n"
    assert "'rankin'" in faults(send(trial.site, content, outcome="rank"))["outcome"]
    assert "use one of '0'" in faults(send(trial.site, content, outcome="rankin"))["row 3"]
    assert "event_column" in faults(send(trial.site, content, outcome="rankin", event_column="dead"))
    assert "`event_column`" in faults(send(trial.site, content))["file"]
    dated = workbook(["participant", "time", "event"], ["P1", date(2026, 3, 1), 1])
    assert "holds the date" in faults(send(trial.site, dated))["row 2"]


def test_a_file_lengthens_follow_up_but_never_shrinks_it_or_undoes_a_correction(unit):
    trial = enrolled(unit)
    first, second = HEADER + "P1,3,0\nP2,3,0\nP3,3,1\n", HEADER + "P1,60,0\nP2,3,1\nP3,3,1\nP4,1,0\n"
    assert counts(send(trial.site, first)) == (3, 0, 0)
    reply = send(trial.site, second)
    assert (counts(reply), body(reply)["extended"]) == ((3, 1, 0), 2)
    assert counts(send(trial.site, second)) == (0, 4, 0)
    refused = faults(send(trial.site, first))
    assert list(refused) == ["row 2", "row 3"]
    assert "can only lengthen" in refused["row 2"]
    trial.correct("P1", follow_up(6, False), follow_up(60, False))
    assert "corrected earlier" in faults(send(trial.site, second))["row 2"]
    assert trial.report("P1", follow_up(60, False)).status_code == 409
    assert counts(send(trial.site, HEADER + "P1,7,0\n")) == (1, 0, 0)
    trial.assert_verifies()


def test_an_export_holds_every_outcome_and_reads_back_unchanged(unit):
    trial = enrolled(unit)
    values = {
        "primary": follow_up(2.5, False),
        "rankin": "0",
        "relapse": follow_up(9, True),
        "age": 7,
        "site": "clean",
    }
    for name, value in values.items():
        body(trial.report("P1", value, outcome=name), 201)
    trial.correct("P1", follow_up(2, True), values["primary"])
    export = trial.site.get("/export")
    first, second, *_ = rows(export)
    expected = {
        "outcome_time": "2", "outcome_event": "true", "first_outcome_time": "2.5", "first_outcome_event": "false",
        "rankin": "0", "relapse_time": "9", "relapse_event": "true", "age": "7", "outcome_site": "clean",
    }  # fmt: skip
    assert {name: first[name] for name in expected} == expected
    assert {second[name] for name in expected} == {""}
    assert first["covariate_age"] == "50"
    for name in values:
        assert counts(send(trial.site, export.content, outcome=name)) == (0, 1, 3)
    logged = rows(trial.statistician.get("/audit/export", type="outcome_corrected"))
    assert json.loads(logged[0]["previous_outcome"]) == values["primary"]


def test_the_dictionary_describes_exactly_the_readers_columns(trial):
    found = {}
    for role in ("statistician", "site", "pharmacy"):
        caller = getattr(trial, role)
        found[role] = {
            row.pop("column"): list(row.values()) for row in rows(caller.get("/export/dictionary"))
        }
        assert list(found[role]) == list(rows(caller.get("/export"))[0])
    assert found["site"]["rankin"] == ["Rankin score", "category", "", '["0","1","2","3"]', "", ""]
    assert found["site"]["outcome_time"][1:] == ["number", "months", "", "0", ""]
    assert found["site"]["covariate_age"][1:] == ["number", "", "", "18", "110"]
    assert not [
        name for name in found["pharmacy"] if name.startswith(("outcome", "rankin", "relapse", "age"))
    ]
