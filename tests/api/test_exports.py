import csv
import json
import re
from codecs import BOM_UTF8
from hashlib import sha256
from itertools import count

import pytest
import rfc8785
from hypothesis import given
from hypothesis import strategies as st

from app.common.csv_text import CHUNK_BYTES, Json, write_csv
from app.store import participants
from tests.support.client import body, refusal

CONTINUOUS = {"outcome": {"type": "continuous", "better": "lower"}, "design": {"method": "complete"}}


def lines(content, delimiter=","):
    assert content.startswith(BOM_UTF8)
    return list(csv.reader(content.decode("utf-8-sig").splitlines(), delimiter=delimiter))


def table(caller, path="/export", **params):
    reply = caller.get(path, **params)
    assert reply.status_code == 200, reply.text
    header, *rows = lines(reply.content)
    assert len({name.casefold() for name in header}) == len(header)
    return header, [dict(zip(header, row, strict=True)) for row in rows]


def deviate(trial, participant, kind, reason="a slip", **details):
    report = {"participant": participant, "kind": kind, "reason": reason, **details}
    body(trial.site.post("/deviations", report), 201)


def enter_manual(trial, participant, arm):
    manual = {"arm": arm, "reason": "an outage", "assigned_at": "2026-03-01T23:30-08:00"}
    request = {"id": participant, "covariates": {"sex": "F", "age": 50}, "manual": manual}
    return body(trial.statistician.post("/participants", request), 201)


def test_a_row_has_the_values_as_randomized_and_as_corrected(unit):
    trial = unit.rehearsal_since("2026-01-01T00:00Z", blinding="double")
    code, kit = (
        enter_manual(trial, *pair)["code"] for pair in [("001017", "control"), ("1017", "treatment")]
    )
    trial.record("001017", "dead")
    corrected = body(trial.report("001017", "alive", previous="dead", reason="misread"))
    deviate(trial, "001017", "covariates_corrected", "wrong\r\nchart", covariates={"sex": "M"})
    deviate(trial, "001017", "treatment_received", code=kit)
    deviate(trial, "001017", "duplicate", duplicate_of="1017")
    unblinding = body(trial.site.post("/unblindings", {"participant": "001017", "reason": "shock"}), 201)
    first, second = table(trial.statistician)[1]
    assert first.pop("outcome_recorded_at")[:19] == corrected["recorded_at"][:19]
    assert first.pop("unblinded_at")[:19] == unblinding["at"][:19]
    assert first == {
        "participant": "001017",
        "sequence": "1",
        "randomized_at": "2026-03-02T07:30:00.000000Z",
        "manual": "true",
        "code": code,
        "arm": "control",
        "code_received": kit,
        "arm_received": "treatment",
        "stratum": "sex F",
        "sex": "F",
        "sex_corrected": "M",
        "age": "50",
        "age_corrected": "50",
        "outcome": "alive",
        "first_outcome": "dead",
        "deviations": "covariates_corrected treatment_received duplicate",
        "deviation_reasons": "covariates_corrected: wrong chart | treatment_received: a slip | duplicate: a slip",
        "duplicate_of": "1017",
        "rehearsal": "true",
    }
    assert [second[name] for name in ("participant", "arm_received", "outcome")] == ["1017", "treatment", ""]
    disposition = trial.site.get("/export", format="csv").headers["content-disposition"]
    assert disposition == f'attachment; filename="REHEARSAL-{trial.id}-participants.csv"'


def test_an_unknown_treatment_is_not_exported_as_the_assigned_one(unit):
    trial = unit.trial()
    arm = trial.enroll("P1")["arm"]
    deviate(trial, "P1", "treatment_received")
    (row,) = table(trial.site)[1]
    assert (row["arm"], row["arm_received"], row["manual"]) == (arm, "", "false")


def test_columns_follow_the_reader_and_not_the_data(unit):
    trial = unit.trial(blinding="double", sites=["paris"])
    readers = [trial.statistician, trial.site, trial.pharmacy]
    everything, site, pharmacy = empty = [table(reader)[0] for reader in readers]
    trial.record(trial.enroll("P1", "paris")["id"], "dead")
    deviate(trial, "P1", "withdrawn")
    assert [table(reader)[0] for reader in readers] == empty
    assert set(everything) - set(site) == {"arm", "arm_received"}
    follow_up = {"outcome", "first_outcome", "outcome_recorded_at", "deviation_reasons"}
    assert set(everything) - set(pharmacy) == follow_up


def test_a_covariate_keeps_its_name_unless_another_column_has_it(unit):
    headings = {
        "ARM": "covariate_covariate_ARM",
        "covariate_arm": "covariate_arm",
        "outcome": "covariate_outcome",
        "Age_Corrected": "covariate_Age_Corrected",
        "age": "age",
        "dose_corrected": "dose_corrected",
        "=sum": "'=sum",
        "'=sum": "''=sum",
    }
    covariates = [{"name": name, "min": 0, "max": 10} for name in headings]
    trial = unit.trial(covariates=covariates, strata=[], blinding="double")
    values = {name: number for number, name in enumerate(headings)}
    body(trial.site.post("/participants", {"id": "P1", "covariates": values}), 201)
    for reader in (trial.statistician, trial.site, trial.pharmacy):
        (row,) = table(reader)[1]
        for name, heading in headings.items():
            assert row[heading] == row[f"{heading}_corrected"] == str(values[name])


def test_text_is_no_formula_and_negative_numbers_stay_numbers(unit):
    trial = unit.trial(**CONTINUOUS)
    for participant in ["=1+1", "+1", "-1", "@A1", "'=1+1", 'a,"b"', "Zoë/患者", "001017"]:
        trial.record(trial.enroll(participant)["id"], -2.5)
    rows = table(trial.site)[1]
    expected = ["'=1+1", "'+1", "'-1", "'@A1", "''=1+1", 'a,"b"', "Zoë/患者", "001017"]
    assert [row["participant"] for row in rows] == expected
    assert {row["outcome"] for row in rows} == {"-2.5"}


@given(st.text("=+-@\t\r\n\u2028;,\"' a1", min_size=1, max_size=8))
def test_any_text_is_one_harmless_cell_also_where_semicolons_separate(text):
    content = b"".join(write_csv({text: str, "document": lambda _: Json({text: text})}, [text]))
    (heading, _), (cell, document) = lines(content)
    assert json.loads(document) == {text: text}
    assert re.sub(r"['\s]", "", heading) == re.sub(r"['\s]", "", cell) == re.sub(r"['\s]", "", text)
    cells = [cell for delimiter in ",;" for row in lines(content, delimiter) for cell in row]
    assert [cell for cell in cells if cell.startswith(tuple("=+-@\t\r"))] == []


def test_rows_are_sent_in_chunks_before_the_last_is_read():
    endless = write_csv({"number": float}, count())
    assert all(CHUNK_BYTES <= len(next(endless)) < CHUNK_BYTES + 20 for _ in range(2))


def test_an_export_of_several_pages_has_each_participant_once(unit, monkeypatch):
    monkeypatch.setattr(participants, "PAGE", 2)
    trial = unit.trial(sites=["paris", "lyon"])
    for number in range(7):
        trial.enroll(f"P{number}", "lyon" if number % 3 == 0 else "paris")
    assert [row["sequence"] for row in table(trial.statistician)[1]] == list("1234567")
    assert [row["sequence"] for row in table(trial.caller("site", "paris"))[1]] == list("2356")


@pytest.mark.parametrize("params", [{"format": "xlsx"}, {"limit": 1}])
def test_another_format_or_parameter_is_refused(unit, params):
    assert next(iter(params)) in refusal(unit.trial().site.get("/export", **params), 422)


def test_the_audit_file_has_a_line_per_event_and_keeps_the_seals_checkable(unit):
    trial = unit.trial(**CONTINUOUS)
    arm = trial.enroll("001017")["arm"]
    trial.record("001017", -1)
    correction = {"participant": "001017", "value": -2.5, "previous": -1, "reason": "=one\ntwo;=three\u2028."}
    body(trial.site.post("/outcomes", correction, headers={"X-On-Behalf-Of": "@nurse"}))
    header, rows = table(trial.statistician, "/audit", format="csv")
    assert [row["hash"] for row in rows] == [event["hash"] for event in trial.events()]
    for row in rows:
        sealed, texts = json.loads(row["sealed"]), json.loads(row["texts"])
        if entry := texts.get("sealed.reason"):
            sealed["reason"] = {"commitment": sha256((entry["salt"] + sealed["reason"]).encode()).hexdigest()}
        assert sha256(rfc8785.dumps(sealed)).hexdigest() == row["seal"]
    assert (rows[2]["participant"], rows[2]["arm"]) == ("001017", arm)
    shown = [rows[4][name] for name in ("outcome", "previous_outcome", "reason", "actor_on_behalf_of")]
    assert shown == ["-2.5", "-1", "'=one two;'=three .", "'@nurse"]
    blinded, matches = table(trial.auditor, "/audit", format="csv", type="outcome_corrected")
    assert set(header) - set(blinded) == {"arm", "outcome", "previous_outcome", "reason", "sealed"}
    assert [row["number"] for row in matches] == ["5"]
