"""The stored form of a state and of a participant's memo.

Format 1: a version byte, a 4-byte length, a JSON list of [name, dtype, shape], then each array's bytes in
that order. Dtypes name their byte order, so the bytes read the same on any machine.
"""

import json
from collections.abc import Mapping
from math import prod

import numpy as np

from app.analysis.data import Groups
from app.common.arrays import Array, Floats
from app.methods.base import State
from app.outcomes.base import OutcomeType

FORMAT = 1


def named_arrays(state: State) -> dict[str, Array]:
    arrays: dict[str, Array] = {f"tally.{name}": array for name, array in state.tally.arrays().items()}
    arrays |= {f"own.{name}": array for name, array in state.own.items()}
    if groups := state.groups:
        arrays |= {f"groups.{name}": array for name, array in vars(groups).items() if name != "tally"}
        arrays |= {f"group_tally.{name}": array for name, array in groups.tally.arrays().items()}
    return arrays if state.open is None else arrays | {"open": state.open}


def dump_state(state: State) -> bytes:
    return _dump(named_arrays(state))


def load_state(stored: bytes, outcome: OutcomeType) -> State:
    arrays = _load(stored)
    tally, own, groups, group_tally = (
        {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        for prefix in ("tally.", "own.", "groups.", "group_tally.")
    )
    kept = Groups(tally=outcome.tally(**group_tally), **groups) if groups else None
    return State(outcome.tally(**tally), own, arrays.get("open"), kept)


def dump_memo(memo: Floats | None) -> bytes | None:
    return None if memo is None else _dump({"memo": memo})


def load_memo(stored: bytes | None) -> Floats | None:
    return None if stored is None else _load(stored)["memo"]


def _dump(arrays: Mapping[str, Array]) -> bytes:
    header = json.dumps([[name, array.dtype.str, array.shape] for name, array in arrays.items()]).encode()
    start = bytes([FORMAT]) + len(header).to_bytes(4, "big") + header
    return b"".join([start, *(array.tobytes() for array in arrays.values())])


def _load(stored: bytes) -> dict[str, Array]:
    if stored[:1] != bytes([FORMAT]):
        raise ValueError("the stored state is in a format that this version of Urnwise does not know")
    offset = 5 + int.from_bytes(stored[1:5], "big")
    arrays = {}
    for name, dtype, shape in json.loads(stored[5:offset]):
        arrays[name] = np.frombuffer(stored, dtype, prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    return arrays
