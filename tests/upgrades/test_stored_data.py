"""Every release's database and bundles, in this version."""

import io
import zipfile

import pytest

from app import __version__
from app.audit.bundle import verify_bundle
from app.methods.registry import METHODS
from tests.support.client import RunningTrial, body
from tests.upgrades.releases import (
    FOLDER,
    VERSIONS,
    assert_kept,
    carry_on,
    methods_offered,
    readings,
    restored,
    stored,
)

RECORDS = {version: stored(version, "record") for version in VERSIONS}


@pytest.fixture(scope="module")
def release(request, service, tmp_path_factory):
    record, backup = RECORDS[request.param], FOLDER / request.param / "backup.zip"
    with restored(backup, record["tokens"], service, tmp_path_factory.mktemp("release")) as unit:
        yield unit, record


@pytest.mark.parametrize(
    ("release", "version"), [(each, each) for each in VERSIONS], indirect=["release"], scope="module"
)
def test_a_release_is_stored_with_every_method_that_it_offered(release, version):
    unit, record = release
    carried_on = [body(RunningTrial(unit, name).admin.get())["definition"] for name in record["next"]]
    assert {each["design"]["method"] for each in carried_on} == methods_offered(version)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_method_is_added_only_with_a_new_version(version):
    offered = methods_offered(version)
    assert offered == set(METHODS) if version == __version__ else offered <= set(METHODS)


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
def test_a_stored_trial_takes_a_new_key_and_keeps_its_reports(version, service, tmp_path):
    record, backup = RECORDS[version], FOLDER / version / "backup.zip"
    with restored(backup, record["tokens"], service, tmp_path, keep_draws=False) as unit:
        trial = RunningTrial(unit, "permuted-blocks")
        assert carry_on(trial)[0]["draws"] != record["next"][trial.id][0]["draws"]
        trial.assert_verifies()
        report = RunningTrial(unit, "monitored").board.get("/looks/1/report", edition="open")
        assert report.text == record["report"]


@pytest.mark.parametrize("version", VERSIONS)
def test_stored_bundles_verify_offline(version):
    with zipfile.ZipFile(FOLDER / version / "bundles.zip") as archive:
        results = {name: verify_bundle(io.BytesIO(archive.read(name))) for name in archive.namelist()}
    assert len(results) > len(methods_offered(version))
    assert {name: result.problems for name, result in results.items() if not result.valid} == {}
    assert "draws" in results["locked.zip"].checks
    assert [name for name, result in results.items() if "probabilities" not in result.checks] == [
        "monitored-blinded.zip"
    ]


@pytest.mark.parametrize("now", [{"a": [0.5001]}, {"a": []}, {"a": None}, {"b": [0.5]}])
def test_the_comparison_notices_a_change(now):
    with pytest.raises(AssertionError):
        assert_kept({"a": [0.5]}, now)
