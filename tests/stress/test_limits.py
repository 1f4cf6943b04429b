"""The limits of docs/reference/limits.md, from both sides, on a real server with capped memory and processor time."""

import json
import re
import resource
import string
import sys
from itertools import product
from pathlib import Path

import pytest

from tests.imports.files import HEADER, SHEET, packed, parts_of, workbook
from tests.support.client import body, definition, refusal
from tests.support.databases import new_database
from tests.support.processes import MASTER_KEY, serving, unit_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads the server's memory from /proc")
MAX_MEGABYTES = 300
LEVELS = ["".join(letters) for letters in product(string.ascii_lowercase, repeat=3)]
PARTS = parts_of(workbook(HEADER, ["A", "alive"]))
YAML = {"Content-Type": "application/yaml"}


@pytest.fixture
def capped(service, data_dir):
    """A fresh server for each test, so that its peak is that test's."""
    url = new_database(service.database.url)
    with (
        serving("--workers", 1, data_dir=data_dir, database_url=url, master_key=MASTER_KEY) as server,
        unit_of(server, url) as unit,
    ):
        pid = server.process.pid
        resource.prlimit(pid, resource.RLIMIT_DATA, (1_500_000_000,) * 2)
        resource.prlimit(pid, resource.RLIMIT_CPU, (60,) * 2)
        assert not Path(f"/proc/{pid}/task/{pid}/children").read_text(), "this process must be the worker"
        unit.peak = lambda: (
            int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6
        )
        yield unit
        print(f"peak {unit.peak():.0f} MB")
        assert unit.peak() < MAX_MEGABYTES


def arms(count):
    return [f"arm {number}" for number in range(count)]


def covariates(count, levels=2):
    return [{"name": f"c{number}", "levels": LEVELS[:levels]} for number in range(count)]


def by_site(count, **changes):
    return {"sites": LEVELS[:count], "strata": ["site"], **changes}


def looks(count):
    return [number / count for number in range(1, count + 1)]


def test_a_definition_at_each_limit_is_taken_and_one_past_it_refused(capped):
    two = [{"name": "a", "levels": LEVELS[:3]}, {"name": "b", "levels": LEVELS[:667]}]
    strata = {"monitoring": {"scope": "strata"}}
    for inside, outside, field in [
        ({"arms": arms(20)}, {"arms": arms(21)}, "arms"),
        ({"covariates": covariates(50), "strata": []}, {"covariates": covariates(51)}, "covariates"),
        (
            {"covariates": covariates(1, 2000), "strata": ["c0"]},
            {"covariates": covariates(1, 2001)},
            "covariates.0.levels",
        ),
        (by_site(2000), by_site(2001), "sites"),
        (by_site(2000), {"covariates": two, "strata": ["a", "b"]}, "strata"),
        (by_site(400, **strata), by_site(401, **strata), "monitoring.scope"),
        ({"monitoring": {"looks": looks(20)}}, {"monitoring": {"looks": looks(21)}}, "monitoring.looks"),
        ({"sample_size": 10**6}, {"sample_size": 10**6 + 1}, "sample_size"),
    ]:
        capped.trial(**inside)
        assert refusal(capped.caller("admin").post("/trials", definition(**outside)), 422).startswith(field)
    refusal(capped.trial(**by_site(2000)).admin.post("/sites", {"name": "new"}), 422)
    widest = capped.trial(covariates=covariates(50, 2000), strata=["c0"], arms=arms(20))
    patient = {"id": "P1", "covariates": {f"c{number}": "aab" for number in range(50)}}
    body(widest.site.post("/participants", patient), 201)
    widest.assert_verifies()


def test_documents_jobs_and_lists_at_their_limits(capped):
    admin, planner = capped.caller("admin"), capped.caller("statistician")
    body(admin.post("/trials", content=json.dumps(definition()).ljust(1_000_000)), 201)
    refusal(admin.post("/trials", content=json.dumps(definition()).ljust(1_000_001)), 413)
    for headers in ({}, YAML):
        tiny = '{"looks":[' + "0," * 499_000 + "0]}"
        assert "120,000" in refusal(admin.post("/boundaries", content=tiny, headers=headers), 422)
        unknown = json.dumps(dict.fromkeys(map(str, range(59_000)), 0))
        assert len(body(admin.post("/trials", content=unknown, headers=headers), 422)["errors"]) == 200
    wrong = [None] * 119_000
    for path, document in [
        ("/power", {"trial": definition(), "response": {"control": wrong}}),
        ("/power", {"trial": definition(), "response": {}, "sd": wrong}),
        ("/simulations", {"trial": definition(covariates=[{"levels": wrong[:2000]}] * 50), "scenario": {}}),
        ("/simulations", {"trial": definition(), "scenario": {"response": {"control": wrong}}}),
    ]:
        refusal(planner.post(path, document), 422)

    def job(replications):
        scenario = {"replications": replications, "response": {"control": 0.3, "treatment": 0.5}}
        return planner.post("/simulations", {"trial": definition(), "scenario": scenario})

    hours = float(re.search(r"about ([\d.]+) hours", refusal(job(10**8), 422))[1])
    assert "one hour" in refusal(job(int(1.05e8 / hours)), 422)
    for _ in range(100):
        body(job(int(0.95e8 / hours)), 202)
    refusal(job(10), 409, "queue-full")
    assert len(body(planner.get("/jobs", limit=1000))["items"]) == 100
    refusal(planner.get("/jobs", limit=1001), 422)


def test_power_with_the_most_comparisons(capped):
    def power(count, statistic):
        plan = {"scope": "strata", "statistic": statistic, "looks": looks(count)}
        trial = definition(**by_site(400, monitoring=plan, design={"method": "complete"}))
        response = {"control": 0.2, "treatment": [0.3 + number / 1000 for number in range(400)]}
        return capped.caller("board").post("/power", {"trial": trial, "response": response})

    for inside in (power(20, "wald"), power(3, "score")):
        assert [0 < found["power"] < 1 for found in body(inside)["comparisons"]] == [True] * 400
    assert "at most 3" in refusal(power(4, "score"), 422)


def test_results_with_the_most_arms_and_strata(capped):
    trial = capped.trial(**by_site(2000, arms=arms(20), monitoring={"looks": [1]}))
    for number in (1, 2):
        trial.record(trial.enroll(f"P{number}", "aaa")["id"], "alive")
        look = trial.look(number, reason="early")
    assert len(trial.state()) == len(look["statistics"]["strata"]) == 2000
    assert body(trial.board.get("/statistics"))["strata"] == look["statistics"]["strata"]
    page = body(trial.board.get("/looks"))
    assert ([found["number"] for found in page["items"]], page["next"]) == ([1], "1")
    trial.assert_verifies()


def upload(trial, content):
    return trial.site.post("/outcomes/import", content=content)


def test_csv_files_at_their_limits(capped):
    trial = capped.trial()
    trial.enroll("A")

    def rows(count, padding=""):
        return "participant,outcome,note\n" + "".join(
            f"P{number},alive,{padding}\n" for number in range(count)
        )

    assert "no participant" in refusal(upload(trial, rows(100_000, "x" * 180) + ",,😀"), 422)
    for count in (100_001, 800_000):
        assert "100,000" in refusal(upload(trial, rows(count)), 413)
    repeated = "participant,outcome,note\n" + f"A,alive,{'x' * 41}\n" * 399_000
    assert body(upload(trial, repeated.ljust(20_000_000, "\n")))["recorded"] == 1
    refusal(upload(trial, repeated.ljust(20_000_001, "\n")), 413)


def with_rows(rows):
    return packed(PARTS | {SHEET: PARTS[SHEET].replace(b"</sheetData>", rows.encode() + b"</sheetData>")})


def test_workbooks_at_their_limits(capped):
    trial = capped.trial()
    trial.enroll("A")
    cell = '<c t="str"><v>' + "x" * 70 + "</v></c>"
    row = f"<row><c/><c/>{cell * 3}</row>"
    assert body(upload(trial, with_rows(row * 99_998)))["recorded"] == 1
    assert "cells" in refusal(
        upload(trial, with_rows('<row r="100001"><c r="E100001"><v>1</v></c></row>')), 413
    )
    assert "unpacks" in refusal(upload(trial, with_rows(" " * 30_000_000)), 413)
    assert "an error" in refusal(upload(trial, with_rows('<row><c t="e"/></row>' * 100_001)), 413)
