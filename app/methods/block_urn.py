"""The block urn design."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import Floats
from app.methods.base import Method
from app.methods.state import State
from app.spec.patients import Patients
from app.spec.trial import MAX_PARTICIPANTS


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

    def warnings(self) -> Iterator[str]:
        if self.sets == 1:
            yield "One set gives permuted blocks of the smallest size, which are predictable. Raise design.sets."
        elif not self.spec.equal_ratios:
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
