"""Trials that a release left in mid-course go on as that release itself went on."""

from copy import deepcopy

import pytest

from tests.support.client import RunningTrial, body
from tests.support.console import signed_in, text_of
from tests.upgrades.releases import FOLDER, VERSIONS, assert_kept, methods_offered, restored, stored
from tests.upgrades.under_way import Clinic, carry_on_design, carry_on_monitored, past_looks

RECORDS = {version: stored(version, "under-way/record") for version in VERSIONS}


@pytest.fixture(scope="module")
def release(request, service, tmp_path_factory):
    record, backup = RECORDS[request.param], FOLDER / request.param / "under-way/backup.zip"
    with restored(backup, record["tokens"], service, tmp_path_factory.mktemp("release")) as unit:
        yield unit, record


def over(part):
    trials = [(version, trial) for version, record in RECORDS.items() for trial in record[part]]
    return pytest.mark.parametrize(("release", "trial_id"), trials, indirect=["release"], scope="module")


@pytest.mark.parametrize(
    ("release", "version"), [(each, each) for each in VERSIONS], indirect=["release"], scope="module"
)
def test_every_method_of_the_release_is_under_way(release, version):
    unit, record = release
    definitions = [body(RunningTrial(unit, name).admin.get())["definition"] for name in record["designs"]]
    assert {each["design"]["method"] for each in definitions} == methods_offered(version)


@over("designs")
def test_the_next_patients_get_what_the_release_gave_them(release, trial_id):
    unit, record = release
    trial = RunningTrial(unit, trial_id)
    assert_kept(record["designs"][trial_id], carry_on_design(trial))
    trial.assert_verifies()


@over("monitored")
def test_old_looks_stand_and_the_next_follows_the_same_plan(release, trial_id):
    unit, record = release
    trial = RunningTrial(unit, trial_id)
    assert_kept(record["definitions"][trial_id], body(trial.admin.get())["definition"])
    assert_kept(record["past_looks"][trial_id], past_looks(trial))
    trial.assert_verifies()
    then, now = deepcopy(record["monitored"][trial_id]), carry_on_monitored(trial)
    # The release went on comparing a closed arm with later controls, at ever lower boundaries.
    for old, new in zip(then["comparisons"], now["comparisons"], strict=True):
        if old["closed"]:
            assert new["outcomes"]["control"] <= old["outcomes"]["control"]
            assert (new["closed"], new["conditional_power"]) == (True, None)
            old.clear()
    assert_kept(then, now)
    assert_kept(record["past_looks"][trial_id], past_looks(trial))
    trial.assert_verifies()


@pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
def test_looks_from_before_the_analysis_are_shown_as_wald(release):
    unit, _ = release
    board = signed_in(unit, "board")
    for trial_id in ("wald-margin", "continuous-strata", "closed-arm"):
        text = text_of(board.get(f"/trials/{trial_id}/looks/2"))
        assert "Wald test and interval, as version 0.1.0 stored them" in text
    assert "It compared a closed arm with patients who were enrolled after it closed" in text


@pytest.mark.parametrize("release", VERSIONS, indirect=True)
def test_a_draft_opens_with_the_plan_that_it_was_given(release):
    unit, record = release
    draft = RunningTrial(unit, "draft")
    draft.become("open")
    assert_kept(record["definitions"]["draft"], body(draft.admin.get())["definition"])
    Clinic(draft, "start").treat("A", 12)
    assert [each["arm"] for each in draft.look(1)["comparisons"]] == ["treatment"]
    draft.assert_verifies()
