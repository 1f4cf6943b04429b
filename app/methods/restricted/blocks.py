"""Permuted blocks and the block urn design."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from app.common.arrays import Array, Flags, Floats, Ints
from app.common.errors import InvalidInput
from app.methods.base import Method, State
from app.methods.predictability import forced_places, predictable
from app.spec.patients import Patients
from app.spec.trial import MAX_PARTICIPANTS, TrialSpec

LARGEST_BLOCK = 10_000
# Blocks of 4 for two arms force a third of the assignments; the default sizes force a quarter.
_MANY_FORCED = 0.3
_MANY_SETS = 10


class PermutedBlocks(Method):
    """Each stratum is filled in blocks that hold the arms in their exact ratio, in random order.

    An arm's probability is its part of the places left in the block. Each block's size is drawn from
    `block_sizes` with equal chances. A manual assignment to an arm with no place left takes one of that
    arm's places in a later block. A closed arm's places are dropped.
    """

    method: Literal["permuted_blocks"]
    block_sizes: list[Annotated[int, Field(ge=2, le=LARGEST_BLOCK)]] | None = Field(
        None,
        min_length=1,
        max_length=20,
        description="Multiples of the sum of the ratios in lowest terms. "
        "By default 2, 3 and 4 times that sum, or 1, 2 and 3 times a sum above 4",
    )

    family = "past assignments"
    source = "Classical"
    unequal_ratios = True
    examples: ClassVar[list[dict[str, Any]]] = [{}, {"block_sizes": [6]}]

    def bind(self, spec: TrialSpec) -> Self:
        if self.block_sizes is not None:
            return super().bind(spec)
        total = int(spec.ratios.sum())
        sizes = [total * sets for sets in ((2, 3, 4) if total <= 4 else (1, 2, 3))]
        return self.model_copy(update={"block_sizes": sizes}).bind(spec)

    def check(self) -> None:
        super().check()
        total, sizes = int(self.spec.ratios.sum()), self.block_sizes or []
        for size in sizes:
            if size % total:
                raise InvalidInput(
                    "design.block_sizes",
                    f"{size} cannot hold the arms in their ratio; use multiples of {total}",
                )
            if sizes.count(size) > 1:
                raise InvalidInput("design.block_sizes", f"{size} is given twice")

    @cached_property
    def blocks(self) -> Floats:
        """The places in a block of each size, (arms, sizes), the smallest first."""
        ratios = self.spec.ratios
        return np.outer(ratios, np.sort(self.block_sizes or []) / ratios.sum())

    @property
    def forced_share(self) -> float:
        """The expected part of the assignments that are made with one arm left in the block."""
        return float(forced_places(self.blocks).sum() / self.blocks.sum())

    def predictability(self) -> str | None:
        forced = f"{self.forced_share:.0%} of the assignments are forced"
        if not self.uses_spare_draw:
            return (
                f"With one block size, {forced}, and anyone who knows the earlier ones can predict them. "
                "Give several design.block_sizes."
            )
        if self.forced_share > _MANY_FORCED:
            return (
                f"With blocks this small, {forced} and many are predictable. Use larger design.block_sizes."
            )
        if not self.site_sees_stratum:
            return None
        if len(self.spec.sites) > 1:
            return predictable(
                f"it fills its own blocks, and {forced}", "Consider taking site out of strata."
            )
        return predictable(f"it sees every block, and {forced}", "Consider larger design.block_sizes.")

    @property
    def uses_spare_draw(self) -> bool:
        return len(self.block_sizes or []) > 1

    def start(self, batch: int) -> dict[str, Array]:
        # Negative places are owed to later blocks. A closed arm always has 0.
        return {"places": np.zeros((len(self.spec.arms), self.spec.stratum_count, batch))}

    def weights(self, state: State, patients: Patients) -> Floats:
        places = patients.here(state["places"])
        # The next block's size is not drawn yet. An arm with a place in the smallest has one in any.
        return np.asarray(np.maximum(places + self.blocks[:, :1] * _finished(places), 0))

    def assigned(self, state: State, patients: Patients, arm: Ints, spare: Floats | None) -> None:
        places = patients.here(state["places"])
        taken = arm == np.arange(len(places))[:, None]
        block = self.blocks
        if spare is not None:
            block = block.take((spare * block.shape[1]).astype(np.intp), axis=1)
        if (open_arms := state.open_for(patients)) is not None:
            taken &= open_arms
            block = block * (open_arms & taken.any(0))
        patients.set_here(state["places"], places + block * _finished(places) - taken)

    def closed(self, state: State, closing: Flags) -> None:
        assert state.open is not None
        places, ratios = state["places"], self.spec.ratios[:, None, None]
        # Whole sets that every open arm owes are in balance already, and would leave the next block empty.
        owed = np.where(state.open, -places // ratios, np.inf).min(0)
        places[...] = np.where(state.open, places + ratios * np.maximum(owed, 0), 0)


def _finished(places: Floats) -> Flags:
    return np.asarray(places.max(0) <= 0)


class BlockUrn(Method):
    """Limits each stratum's imbalance as permuted blocks do, with fewer forced assignments.

    A set holds the arms in their ratio. The urn starts with `sets` of them, and drawn balls go back as soon
    as they make a whole set: an arm's probability is proportional to
    ratio × (sets + whole sets assigned) − its patients. Closed arms are no part of a set.
    """

    method: Literal["block_urn"]
    sets: int = Field(
        2, ge=1, le=1000, description="Sets in the urn: more allow more imbalance and force less"
    )

    family = "past assignments"
    source = "Zhao and Weng (2011)"
    unequal_ratios = True
    examples: ClassVar[list[dict[str, Any]]] = [{}, {"sets": 1}]

    def predictability(self) -> str | None:
        if self.sets == 1:
            return "One set gives permuted blocks of the smallest size, which are predictable. Raise design.sets."
        if self.site_sees_stratum and self.sets < _MANY_SETS:
            return predictable(
                "the arm that is behind is likelier, and at times forced", "Raise design.sets."
            )
        return None

    def warnings(self) -> Iterator[str]:
        if self.sets > 1 and not self.spec.equal_ratios:
            yield (
                "With unequal ratios an arm's chance varies a little with the patient's place in the queue. "
                "If that matters, use permuted_blocks as design.method."
            )

    def weights(self, state: State, patients: Patients) -> Floats:
        counts, ratios = patients.here(state.tally.assigned), self.spec.ratios[:, None].astype(float)
        filled = counts / ratios
        if (open_arms := state.open_for(patients)) is not None:
            filled = np.where(open_arms, filled, MAX_PARTICIPANTS)
        # Manual assignments can take more balls than the urn holds.
        return np.asarray(np.maximum(ratios * (self.sets + np.floor(filled.min(0))) - counts, 0))
