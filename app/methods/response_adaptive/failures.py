"""What the Markov chains and the urns share: the split of a failure, and rules given as matrices."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from app.common.arrays import Floats, Ints
from app.common.errors import InvalidInput
from app.methods.base import AdaptiveMethod, State
from app.spec.patients import Patients
from app.spec.trial import MAX_ARMS, TrialSpec

Row = Annotated[list[Annotated[float, Field(ge=0, le=1e6)]], Field(max_length=MAX_ARMS)]
Matrix = Annotated[list[Row], Field(max_length=MAX_ARMS)]


class SplittingMethod(AdaptiveMethod):
    """A method in which a failure on one arm counts for the others."""

    alpha: float = Field(
        0,
        ge=0,
        le=20,
        description="With three or more arms: how strongly a failure favours the better of the other arms. "
        "0 splits it evenly",
    )

    parameter_outcome_types: ClassVar[dict[str, tuple[str, ...]]] = {"alpha": ("binary",)}

    def check(self) -> None:
        super().check()
        if len(self.spec.arms) == 2:
            self.refuse_unused("alpha", "three or more arms")

    def rewards(self, state: State, patients: Patients, arm: Ints, success: Floats) -> Floats:
        """(arms, n): `success` for the patient's arm, and 1 − `success` split over the other open arms."""
        own = arm == np.arange(len(self.spec.arms))[:, None]
        open_arms = state.open_for(patients)
        if open_arms is None and not self.alpha:
            each_other = (1 - success) / (len(own) - 1)
            return np.asarray(each_other + own * (success - each_other))
        claims = (~own if open_arms is None else ~own & open_arms).astype(float)
        if self.alpha:
            tally = state.binary_tally
            claims *= (
                (patients.here(tally.successes) + 1) / (patients.here(tally.outcomes) + 1)
            ) ** self.alpha
        return np.asarray(own * success + claims * ((1 - success) / np.maximum(claims.sum(0), 1e-300)))


def square(spec: TrialSpec, field: str, matrix: list[list[float]]) -> Floats:
    arms = len(spec.arms)
    if len(matrix) != arms or any(len(row) != arms for row in matrix):
        raise InvalidInput(f"design.{field}", f"must have {arms} rows of {arms} numbers, in the arms' order")
    return np.array(matrix, dtype=float)


def connected(links: Floats) -> bool:
    """Whether a chain of positive entries leads from every arm to every other."""
    return bool(np.linalg.matrix_power(np.eye(len(links)) + (links > 0), len(links)).all())
