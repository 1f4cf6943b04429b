"""Stores in tests/upgrades/<version>/ what every later version must go on reading: python -m scripts.freeze_release

The trials are synthetic, and the keys and tokens in the files open nothing else.
"""

import io
import random
import shutil
import zipfile
from contextlib import contextmanager

from fastapi.testclient import TestClient

from app import __version__
from app.api.application import create_application
from app.jobs.worker import Worker
from app.methods.registry import METHODS
from app.operations.backups import back_up
from app.operations.startup import started
from app.settings import Settings
from tests.support.bundles import bundle_of
from tests.support.client import Unit, body, definition
from tests.support.databases import scratch_folder
from tests.support.designs import designs_of, outcome_for, run_history
from tests.upgrades import under_way
from tests.upgrades.commands import command_line
from tests.upgrades.releases import FOLDER, carry_on, readings, store


def method_trial(unit, name):
    """A correction, a manual assignment, a deviation, an added site and outcomes that are still to come."""
    changes = designs_of(name)[-1]
    trial = unit.trial(id=name.replace("_", "-"), sites=["north"], **changes)
    recorded = run_history(trial, changes, range(6), site="north")
    participant, value = next(iter(recorded.items()))
    rng = random.Random(2)
    while (corrected := outcome_for(changes, rng)) == value:
        pass
    trial.correct(participant, corrected, value)
    trial.manual("M1", "control", "north")
    body(trial.deviate("P1", "withdrawn"), 201)
    body(trial.admin.post("/sites", {"name": "south"}), 201)
    trial.enroll("S1", "south")
    return trial


def monitored_trial(unit):
    """Double-blind, with a look, its reports, a closure and the rarer events."""
    changes = {"arms": ["control", "treatment", "third"], "outcome": definition()["outcome"]}
    plan = {"looks": [0.5, 1], "min_outcomes": 2}
    trial = unit.trial(
        id="monitored",
        blinding="double",
        sample_size=48,
        monitoring=plan,
        design={"method": "permuted_blocks"},
        **changes,
    )
    participant, value = next(iter(run_history(trial, changes, range(26)).items()))
    trial.look(1)
    body(trial.statistician.post("/looks/1/rerandomizations"), 202)
    assert Worker(unit.service).run_one()
    trial.correct(participant, None, value)
    body(trial.deviate("P2", "covariates_corrected", covariates={"age": 70}), 201)
    body(trial.deviate("P3", "duplicate", duplicate_of="P4"), 201)
    body(trial.deviate("P5", "ineligible"), 201)
    body(trial.site.post("/unblindings", {"participant": "P6", "reason": "a reaction"}), 201)
    body(trial.try_close("third", {"sex": "F"}), 201)
    trial.become("paused", "open")
    return trial


def locked_trial(unit):
    """Its auditor's bundle holds the key, so the draws can be checked offline."""
    trial = unit.trial(id="locked")
    run_history(trial, definition(), range(6))
    trial.become("closed", "locked")
    return trial


def run_jobs(unit):
    trial = definition(id="planned", sample_size=40, strata=[], monitoring={"looks": [0.5, 1]})
    scenario = {"replications": 50, "response": {"control": 0.3, "treatment": 0.6}}
    statistician = unit.caller("statistician")
    body(statistician.post("/simulations", {"trial": trial, "scenario": scenario}), 202)
    body(statistician.post("/calibrations", {"trial": trial, "replications": 500}), 202)
    while Worker(unit.service).run_one():
        pass
    jobs = [body(statistician.get(f"/jobs/{job['id']}")) for job in statistician.everything("/jobs")]
    assert {job["status"] for job in jobs} == {"done"}
    return jobs


def zipped(bundles):
    """Each bundle exactly as it was served."""
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, bundle in bundles.items():
            archive.writestr(f"{name}.zip", bundle)
    return content.getvalue()


def freeze(unit, settings, folder):
    trials = [*(method_trial(unit, name) for name in METHODS), monitored_trial(unit), locked_trial(unit)]
    *running, monitored, locked = trials
    unit.draft(id="draft")
    bundles = {trial.id: bundle_of(trial.statistician) for trial in [*running, monitored]}
    bundles |= {"monitored-blinded": bundle_of(monitored.auditor), "locked": bundle_of(locked.auditor)}
    roles = ("admin", "statistician", "board", "auditor")
    record = {
        "tokens": {role: unit.token(role, None, None) for role in roles}
        | {role: unit.token(role, None, "*") for role in ("site", "pharmacy")},
        "jobs": run_jobs(unit),
        "report": monitored.board.get("/looks/1/report", edition="open").raise_for_status().text,
        "trials": {trial.id: readings(trial) for trial in trials},
    }
    back_up(settings, folder / "backup.zip")
    record["next"] = {trial.id: carry_on(trial) for trial in [*running, monitored]}
    (folder / "bundles.zip").write_bytes(zipped(bundles))
    store(folder / "record.json", record)
    store(folder / "openapi.json", body(unit.client.get("/openapi.json")))
    store(folder / "commands.json", command_line())


def freeze_under_way(unit, settings, folder):
    store(folder / "record.json", under_way.freeze(unit, lambda: back_up(settings, folder / "backup.zip")))


@contextmanager
def new_installation():
    with scratch_folder() as data_dir:
        settings = Settings(data_dir=data_dir, database_url=None, master_key=None)
        with (
            started(settings) as installation,
            TestClient(create_application(installation.service)) as client,
        ):
            yield Unit(client, installation.service), settings


def main():
    # Made aside, so that a failure leaves no half of a release.
    with scratch_folder() as made:
        for write, folder in ((freeze, made), (freeze_under_way, made / "under-way")):
            folder.mkdir()
            with new_installation() as (unit, settings):
                write(unit, settings, folder)
        shutil.copytree(made, FOLDER / __version__, dirs_exist_ok=True, copy_function=shutil.copyfile)
    size = sum(path.stat().st_size for path in (FOLDER / __version__).rglob("*.*"))
    print(f"Wrote tests/upgrades/{__version__}: {size / 1000:,.0f} kB")


if __name__ == "__main__":
    main()
