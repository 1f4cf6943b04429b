"""The stored releases, and what is asked of a trial both when it is stored and in every later version."""

import json
import random
from contextlib import contextmanager
from pathlib import Path

import pytest

from app.cli.operator import operator
from app.operations.backups import restore
from tests.operations.places import new_place, running
from tests.support.client import body
from tests.support.designs import outcome_for

FOLDER = Path(__file__).parent
VERSIONS = sorted(path.parent.name for path in FOLDER.glob("*/backup.zip"))


def stored(version, name):
    return json.loads((FOLDER / version / f"{name}.json").read_text("utf-8"))


def store(path, document):
    path.write_text(json.dumps(document, indent=1, ensure_ascii=False) + "\n", "utf-8")


@contextmanager
def restored(backup, tokens, service, folder, keep_draws=True):
    """An installation made from a release's backup, and called with the tokens that the release issued."""
    with new_place(service, folder) as settings:
        restore(settings, operator(), backup, keep_draws=keep_draws)
        with running(settings) as unit:
            unit.token = lambda role, *_: tokens[role]
            yield unit


def methods_offered(version):
    """From the release's OpenAPI document, which is made apart from its stored trials."""
    design = stored(version, "openapi")["components"]["schemas"]["Trial"]["properties"]["design"]
    return set(design["discriminator"]["mapping"])


def readings(trial):
    described = body(trial.admin.get())
    return {
        "definition": described["definition"],
        "status": described["status"],
        "participants": trial.statistician.everything("/participants"),
        "state": trial.state(),
        "statistics": body(trial.statistician.get("/statistics")),
        "looks": trial.statistician.everything("/looks"),
    }


def carry_on(trial):
    """Records the pending outcomes and enrolls two more. The trial's key fixes what they must get."""
    definition, rng = body(trial.admin.get())["definition"], random.Random(3)
    for row in trial.site.everything("/participants", awaiting_outcome=True):
        if row["first_outcome"] is None:
            trial.record(row["id"], outcome_for(definition, rng))
    for participant, sex in (("N1", "F"), ("N2", "M")):
        trial.enroll(participant, (definition.get("sites") or [None])[-1], sex=sex)
    events = trial.events(type="participant_randomized")[-2:]
    return [{name: event["sealed"][name] for name in ("arm", "probabilities", "draws")} for event in events]


def assert_kept(then, now, where="record"):
    """Fields may have been added. Numbers may differ by rounding, as between builds of NumPy."""
    if isinstance(then, dict) and isinstance(now, dict):
        for name, value in then.items():
            assert name in now, f"{where}.{name} is gone"
            assert_kept(value, now[name], f"{where}.{name}")
    elif isinstance(then, list) and isinstance(now, list):
        assert len(now) == len(then), where
        for position, pair in enumerate(zip(then, now, strict=True)):
            assert_kept(*pair, f"{where}[{position}]")
    else:
        assert now == (pytest.approx(then, rel=1e-9, abs=1e-12) if isinstance(then, float) else then), where
