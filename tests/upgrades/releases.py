"""The stored releases, and what is asked of a trial both when it is stored and in every later version."""

import json
import lzma
import random
from pathlib import Path

import pytest

from tests.support.client import body
from tests.support.designs import outcome_for

FOLDER = Path(__file__).parent
VERSIONS = sorted(path.parent.name for path in FOLDER.glob("*/backup.zip"))


def stored(version, name):
    return json.loads(lzma.decompress((FOLDER / version / f"{name}.json.xz").read_bytes()))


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
