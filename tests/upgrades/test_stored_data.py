"""Every release's database and bundles, in this version."""

import io
import zipfile

import pytest

from app import __version__
from app.audit.bundle import verify_bundle
from app.cli.operator import operator
from app.operations.backups import restore
from tests.operations.places import new_place, running
from tests.support.client import RunningTrial, body
from tests.upgrades.releases import FOLDER, VERSIONS, assert_kept, carry_on, readings, stored

RECORDS = {version: stored(version, "record") for version in VERSIONS}


@pytest.fixture(scope="module")
def release(request, service, tmp_path_factory):
    record = RECORDS[request.param]
    with new_place(service, tmp_path_factory.mktemp("release")) as settings:
        restore(settings, operator(), FOLDER / request.param / "backup.zip")
        with running(settings) as unit:
            unit.token = lambda role, *_: record["tokens"][role]
            yield unit, record


def test_this_version_is_stored_with_every_method():
    assert __version__ in VERSIONS, "run: python -m scripts.freeze_release"
    record = RECORDS[__version__]
    assert {trial["definition"]["design"]["method"] for trial in record["trials"].values()} == set(
        record["methods"]
    )


@pytest.mark.parametrize(
    ("release", "trial_id"),
    [(version, trial) for version, record in RECORDS.items() for trial in record["trials"]],
    indirect=["release"],
    scope="module",
)
def test_a_stored_trial_reads_the_same_carries_on_as_it_would_have_and_verifies(release, trial_id):
    unit, record = release
    trial = RunningTrial(unit, trial_id)
    assert_kept(record["trials"][trial_id], readings(trial))
    if trial_id in record["next"]:
        assert_kept(record["next"][trial_id], carry_on(trial))
    trial.assert_verifies()


@pytest.mark.parametrize("release", VERSIONS, indirect=True)
def test_stored_jobs_reports_and_drafts_still_open(release):
    unit, record = release
    assert {job["kind"] for job in record["jobs"]} >= {"simulation", "calibration", "rerandomization"}
    for job in record["jobs"]:
        assert_kept(job, body(unit.caller("statistician").get(f"/jobs/{job['id']}")))
    assert (
        RunningTrial(unit, "monitored").board.get("/looks/1/report", edition="open").text == record["report"]
    )
    draft = RunningTrial(unit, "draft")
    draft.become("open")
    assert draft.enroll("P1")["sequence"] == 1


@pytest.mark.parametrize("version", VERSIONS)
def test_stored_bundles_verify_offline(version):
    with zipfile.ZipFile(FOLDER / version / "bundles.zip") as archive:
        results = {name: verify_bundle(io.BytesIO(archive.read(name))) for name in archive.namelist()}
    assert len(results) > len(RECORDS[version]["methods"])
    assert {name: result.problems for name, result in results.items() if not result.valid} == {}
    assert "draws" in results["locked.zip"].checks
    assert [name for name, result in results.items() if "probabilities" not in result.checks] == [
        "monitored-blinded.zip"
    ]


@pytest.mark.parametrize("now", [{"a": [0.5001]}, {"a": []}, {"a": None}, {"b": [0.5]}])
def test_the_comparison_notices_a_change(now):
    with pytest.raises(AssertionError):
        assert_kept({"a": [0.5]}, now)
