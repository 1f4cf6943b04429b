"""A throwaway service, and trials of any size in it."""

import random
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg

from app.accounts.permissions import Action, Actor
from app.operations.startup import Installation, started
from app.outcomes.base import OutcomeType, Value
from app.protocol.trial import Trial
from app.settings import Settings
from app.trials.enrollment import assign
from app.trials.lifecycle import StatusChange, change_status, create_trial
from app.trials.outcomes import count_outcomes
from app.trials.service import Service

ADMIN, SITE, STATISTICIAN = (Actor(None, "benchmark", role) for role in ("admin", "site", "statistician"))
_BATCH = 200


@contextmanager
def throwaway() -> Iterator[Installation]:
    with (
        tempfile.TemporaryDirectory(prefix="urnwise-benchmark-") as folder,
        started(Settings(data_dir=Path(folder) / "data", database_url=None, master_key=None)) as installation,
    ):
        yield installation


def open_trial(service: Service, trial_id: str, strata: int = 5, **changes: Any) -> Trial:
    """By default interacting urns with two arms. Its one covariate is `group`."""
    document = {
        "id": trial_id,
        "arms": ["control", "treatment"],
        "covariates": [{"name": "group", "levels": [str(level) for level in range(strata)]}],
        "strata": ["group"],
        "outcome": {"type": "binary"},
        "sample_size": 200_000,
        "design": {"method": "interacting_urns"},
    }
    trial = Trial.parse(document | changes)
    create_trial(service, ADMIN, trial)
    change_status(service, ADMIN, trial_id, StatusChange(status="open"))
    return trial


def fill(service: Service, trial: Trial, participants: int, outcomes: bool = True) -> None:
    """Adds participants P<sequence>, many to a transaction so that it takes minutes, not hours."""
    rng = random.Random(participants)
    for start in range(0, participants, _BATCH):
        with service.changing(SITE, Action.RANDOMIZE, trial.id) as change:
            rows = [
                assign(
                    change,
                    f"P{change.row.enrolled + 1}",
                    None,
                    {
                        one.name: rng.uniform(one.edges[0], one.edges[-1])
                        if one.numeric
                        else rng.choice(one.labels)
                        for one in trial.covariates
                    },
                    None,
                )
                for _ in range(min(_BATCH, participants - start))
            ]
            if outcomes:
                count_outcomes(change, [(row, _any_value(trial.outcome, rng)) for row in rows])


def _any_value(outcome: OutcomeType, rng: random.Random) -> Value:
    if outcome.grows:  # whole days, as in a real trial, so that many times are tied
        return {"time": float(round(rng.expovariate(1 / 365))), "event": rng.random() < 0.7}
    return rng.choice(outcome.labels)


def settle(service: Service) -> None:
    """Does now the housekeeping that would otherwise fall on whatever is timed first after `fill`."""
    with psycopg.connect(service.database.url, autocommit=True) as connection:
        connection.execute("VACUUM ANALYZE")
