"""Thompson sampling."""

from collections.abc import Iterator
from functools import cached_property
from math import log
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import Array, Floats, Ints
from app.inference.best_arm import chance_of_best
from app.methods.base import AdaptiveMethod, State
from app.methods.predictability import LEADING, predictable
from app.spec.patients import Patients


class Thompson(AdaptiveMethod):
    """Favours each arm by its chance of being the best.

    An arm's success rate has the posterior Beta(1 + successes, 1 + failures). Its probability is
    proportional to (the chance that its rate is the highest among the open arms)^power.
    """

    method: Literal["thompson"]
    power: float = Field(
        0.5,
        ge=0.1,
        le=10,
        description="1 follows the chances of being best; less stays nearer to equal shares",
    )

    family = "targeted coins"
    source = "Thompson (1933)"
    outcome_types = ("binary",)
    examples: ClassVar[list[dict[str, Any]]] = [{}, {"power": 0.4, "burn_in": 1, "min_probability": 0.1}]

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self.power > 0.5:
            yield "The allocation will swing widely, which costs statistical power. Consider design.power 0.5."

    def predictability_of_rule(self) -> str | None:
        return predictable(LEADING, "Lower design.power.") if self.power > 0.25 else None

    @cached_property
    def running(self) -> bool:
        """Two arms' chances have an exact update. A low power would magnify its rounding in the far tail."""
        return len(self.spec.arms) == 2 and self.power >= 0.5

    def start(self, batch: int) -> dict[str, Array]:
        if not self.running:
            return {}
        shape = (self.spec.stratum_count, batch)
        return {"first_is_best": np.full(shape, 0.5), "log_overlap": np.full(shape, log(1 / 6))}

    def weights(self, state: State, patients: Patients) -> Floats:
        if self.running:
            first = patients.here(state["first_is_best"])
            return np.asarray(np.maximum([first, 1 - first], 0) ** self.power)
        successes = patients.here(state.binary_tally.successes)
        failures = patients.here(state.tally.outcomes) - successes
        return chance_of_best(1 + successes, 1 + failures, state.open_for(patients), self.power) ** self.power

    def observed(
        self, state: State, patients: Patients, arm: Ints, value: Floats, memo: Floats | None
    ) -> None:
        """Raising a shape s of Beta(a, b) or Beta(c, d) by 1 moves the chance by overlap/s.

        The overlap is B(a + c, b + d)/(B(a, b) B(c, d)).
        """
        if not self.running:
            return
        successes, outcomes = patients.here(state.binary_tally.successes), patients.here(state.tally.outcomes)
        alike = 1 + value * successes + (1 - value) * (outcomes - successes)
        shape = alike[0] + arm * (alike[1] - alike[0])
        own_total = 2 + outcomes[0] + arm * (outcomes[1] - outcomes[0])
        move = np.exp(np.maximum(patients.here(state["log_overlap"]), -600)) / shape
        np.add.at(state["first_is_best"].ravel(), patients.cell, move * (2.0 * (value != arm) - 1))
        growth = alike.sum(0) * own_total / ((4 + outcomes.sum(0)) * shape)
        np.add.at(state["log_overlap"].ravel(), patients.cell, np.log(growth))

    def estimates(self, state: State) -> Floats:
        return (state.binary_tally.successes + 1) / (state.tally.outcomes + 2)
