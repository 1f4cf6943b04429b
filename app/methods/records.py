"""A few numbers kept of every patient, for the methods that look at all of them again."""

from dataclasses import dataclass

import numpy as np

from app.common.arrays import Array, Floats, Ints
from app.common.errors import InvalidInput
from app.methods.state import State
from app.spec.patients import Patients
from app.spec.trial import TrialSpec

MAX_NUMBERS = 1_100_000  # 10 MB of state, with the room to grow


@dataclass(frozen=True)
class Records:
    """One array per arm, (width, room, batch), with zeros after each trial's last patient."""

    name: str
    arms: int
    width: int

    def start(self, batch: int) -> dict[str, Array]:
        rows = {f"{self.name}.{arm}": np.zeros((self.width, 0, batch)) for arm in range(self.arms)}
        return rows | {f"{self.name}.counts": np.zeros((self.arms, batch), dtype=np.int64)}

    def counts(self, state: State) -> Ints:
        """(arms, batch)"""
        return state[f"{self.name}.counts"]

    def add(self, state: State, patients: Patients, arm: Ints, numbers: Floats) -> None:
        counts = self.counts(state)
        for each in np.flatnonzero(np.bincount(arm)).tolist():
            chosen = np.flatnonzero(arm == each)
            trials = patients.trial[chosen]
            places = counts[each, trials]
            self._with_room(state, each, places.max())[:, places, trials] = numbers[:, chosen]
            counts[each, trials] = places + 1

    def of_arm(self, state: State, arm: int, trials: slice | Ints) -> Floats:
        """(width, patients, trials), as long as the longest of these trials needs."""
        return state[f"{self.name}.{arm}"][:, : self.counts(state)[arm, trials].max(), trials]

    def _with_room(self, state: State, arm: int, place: int) -> Floats:
        name = f"{self.name}.{arm}"
        if place >= state[name].shape[1]:
            more = np.zeros((self.width, 16 + place // 8, state.batch))
            state.own[name] = np.concatenate([state[name], more], axis=1)
        return state[name]


def check_room(spec: TrialSpec, kept: list[Records]) -> None:
    width = sum(records.width for records in kept)
    if width * spec.sample_size > MAX_NUMBERS:
        raise InvalidInput(
            "sample_size",
            f"must be at most {MAX_NUMBERS // width:,}, since this design keeps {width} numbers of every "
            "patient to fit its model again; lower it or choose a smaller model",
        )
