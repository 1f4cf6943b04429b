from itertools import permutations

import numpy as np
import pytest

from app.common.errors import InvalidInput
from app.methods.allocator import Allocator, choose
from app.spec.patients import Patients
from tests.methods.support import arms_of, trial_of


class Blocks:
    def __init__(self, ratios, sizes=None, batch=1):
        self.trial = trial_of({"method": "permuted_blocks", "block_sizes": sizes}, arms=arms_of(*ratios))
        self.allocator = Allocator.start(self.trial.method, batch)
        self.patients, self.rng = Patients.one(self.trial, {}, None, batch), np.random.default_rng(1)

    @property
    def chances(self):
        return self.allocator.probabilities(self.patients)

    @property
    def counts(self):
        return self.allocator.state.tally.assigned[:, 0]

    def give(self, *arms):
        for arm in arms:
            self.allocator.assign(self.patients, np.full(len(self.patients), arm))

    def draw(self, patients):
        for _ in range(patients):
            draw, spare = self.rng.random((2, len(self.patients)))
            self.allocator.assign(self.patients, choose(self.chances, draw), spare)

    def close(self, *arms):
        self.allocator.close(np.isin(np.arange(len(self.trial.arms)), arms)[:, None, None])


@pytest.mark.parametrize(
    ("ratios", "sizes"), [((1, 1), [4, 6, 8]), ((4, 2), [6, 9, 12]), ((3, 2), [5, 10, 15])]
)
def test_default_sizes(ratios, sizes):
    assert Blocks(ratios).trial.method.block_sizes == sizes


@pytest.mark.parametrize("sizes", [[4], [3, 3], [], [0], [30_000]])
def test_bad_sizes_are_refused(sizes):
    with pytest.raises(InvalidInput, match=r"design\.block_sizes"):
        Blocks((2, 1), sizes)


def test_spare_draw_picks_each_size_equally():
    blocks = Blocks((1, 1), [6, 2, 4], batch=6)
    assert (blocks.chances == 0.5).all()
    blocks.allocator.assign(
        blocks.patients, np.zeros(6, int), np.array([0, 0.33, 0.34, 0.66, 0.67, 1 - 2**-53])
    )
    assert blocks.chances[0] == pytest.approx([0, 0, 1 / 3, 1 / 3, 2 / 5, 2 / 5])


def test_random_sizes_keep_the_ratio_at_every_position():
    blocks = Blocks((2, 1), [3, 6], batch=4000)
    for _ in range(20):
        # Four standard errors, at the largest variance that a probability with this mean can have
        assert blocks.chances[0].mean() == pytest.approx(2 / 3, abs=4 * np.sqrt(2 / 9 / 4000))
        blocks.draw(1)
        assert np.abs(blocks.counts[0] - 2 * blocks.counts[1]).max() <= 4


def test_manual_assignments_are_repaid():
    blocks = Blocks((1, 1), [4], batch=50)
    blocks.give(0, 0, 0, 0, 0)
    blocks.draw(4)
    assert (blocks.counts.T == [5, 4]).all()
    blocks.draw(3)
    assert (blocks.counts == 6).all()


def test_open_arms_stay_balanced_after_a_closure():
    blocks = Blocks((2, 1, 1), [8], batch=50)
    blocks.give(0, 1, 1)
    blocks.close(2)
    blocks.give(2)
    blocks.draw(3 + 6)
    assert (blocks.counts.T == [8, 4, 1]).all()


def test_debts_of_all_open_arms_do_not_stall_the_next_block():
    blocks = Blocks((1, 1, 1), [3])
    blocks.give(0, 0, 0, 0, 1, 1, 1)
    blocks.close(2)
    assert blocks.chances[:, 0].tolist() == [0, 1, 0]
    blocks.draw(1)
    assert blocks.chances[:, 0].tolist() == [0.5, 0.5, 0]
    blocks.close(0, 1)
    assert not blocks.allocator.state["places"].any()


def test_forced_share_matches_a_count_over_every_order():
    forced = [len(set(order[place:])) == 1 for order in set(permutations("AAAABB")) for place in range(6)]
    assert Blocks((2, 1), [6]).trial.method.forced_share == pytest.approx(np.mean(forced))


def test_warnings_name_predictable_assignments():
    assert "25% of the assignments are forced" in Blocks((1, 1)).trial.warnings()[0]
    assert "one block size, 33%" in Blocks((1, 1), [4]).trial.warnings()[0]
    assert "this small, 39%" in Blocks((1, 1), [2, 4]).trial.warnings()[0]
    by_site = trial_of({"method": "permuted_blocks"}, sites=["north", "south"], strata=["site"])
    assert "its own blocks" in by_site.warnings()[0]
