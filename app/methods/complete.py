"""Complete randomization."""

from typing import Literal

from app.definition.arrays import Floats
from app.definition.patients import Patients
from app.methods.base import Method
from app.methods.state import State


class Complete(Method):
    """Every patient gets each arm with the chance that its ratio gives, whatever came before."""

    method: Literal["complete"]

    family = "past assignments"
    source = "Classical"
    unequal_ratios = True

    def weights(self, state: State, patients: Patients) -> Floats:
        return self.outline.shares.repeat(len(patients), 1)
