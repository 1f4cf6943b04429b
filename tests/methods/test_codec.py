import struct

import numpy as np
import pytest

from app.methods.allocator import Allocator
from app.methods.codec import dump_memo, dump_state, load_memo, load_state, named_arrays
from tests.methods.support import trial_of


@pytest.mark.parametrize("order", "<>")
def test_format_1_reads_from_either_byte_order(order):
    header = f'[["memo", "{order}f8", [2, 1]]]'.encode()
    stored = b"\x01" + struct.pack(">I", len(header)) + header + struct.pack(f"{order}2d", 0.1, -3)
    assert load_memo(stored).tolist() == [[0.1], [-3]]


def test_no_memo_is_stored_as_nothing():
    assert dump_memo(None) is None
    assert load_memo(None) is None


@pytest.mark.parametrize("outcome", [{"type": "binary"}, {"type": "continuous", "better": "lower"}])
def test_state_comes_back_exactly_writable_and_without_its_cache(outcome):
    allocator = Allocator.start(trial_of({"method": "complete"}, outcome=outcome).method, 3)
    allocator.close(np.array([True, False])[:, None, None])
    state = allocator.state
    state.own |= {"thirds": np.arange(3) / 3, "last": np.arange(3), "empty": np.zeros((0, 3))}
    state.cache["fit"] = 1
    loaded = load_state(dump_state(state), allocator.method.spec.outcome)
    assert (type(loaded.tally), loaded.cache) == (type(state.tally), {})
    for name, array in named_arrays(state).items():
        np.testing.assert_array_equal(named_arrays(loaded)[name], array, strict=True)
        assert named_arrays(loaded)[name].flags.writeable


def test_unknown_format_and_cut_off_bytes_are_refused():
    trial = trial_of({"method": "complete"})
    stored = dump_state(Allocator.start(trial.method).state)
    with pytest.raises(ValueError, match="format"):
        load_state(b"\x02" + stored[1:], trial.outcome)
    with pytest.raises(ValueError, match="smaller"):
        load_state(stored[:-1], trial.outcome)
