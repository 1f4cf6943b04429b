"""Complete randomization."""

from typing import Literal

from app.common.arrays import Floats
from app.methods.base import Method, State
from app.spec.patients import Patients


class Complete(Method):
    """Every patient gets each arm with the chance that its ratio gives, whatever came before."""

    method: Literal["complete"]

    family = "past assignments"
    source = "Classical"
    unequal_ratios = True

    def predictability(self) -> None:
        return None

    def weights(self, state: State, patients: Patients) -> Floats:
        return self.spec.shares.repeat(len(patients), 1)
