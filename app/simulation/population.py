"""A scenario checked against a trial's outline, as arrays. It knows nothing of the design."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.definition.arrays import Floats
from app.definition.errors import InvalidInput
from app.definition.outline import Outline
from app.methods.parameters import per_arm
from app.simulation.laws import Law, keys_in_order, law_of
from app.simulation.responses import ArmResponse, Predictor, response_of, variable_keys
from app.simulation.scenario import GeometricDelay, RandomRates, Scenario


@dataclass(frozen=True)
class Population:
    outline: Outline
    scenario: Scenario
    laws: list[Law]  # in the order of `Outline.variables`
    responses: list[ArmResponse]  # by arm
    sds: Floats | None  # (arms,), for a continuous outcome

    @classmethod
    def of(cls, outline: Outline, scenario: Scenario) -> Self:
        keys = variable_keys("covariates", outline, dict(scenario.covariates))
        laws = [
            law_of(f"covariates.{key}", variable, None if key is None else scenario.covariates[key])
            for variable, key in zip(outline.variables, keys, strict=True)
        ]
        responses = [
            response_of(f"response.{key}", outline, scenario.response[str(key)], scenario.drift)
            for key in keys_in_order("response", outline.arm_choices, scenario.response, required=True)
        ]
        return cls(outline, scenario, laws, responses, _sds(outline, scenario))

    @property
    def random_rates(self) -> bool:
        return any(isinstance(response, RandomRates) for response in self.responses)

    @property
    def predictors(self) -> dict[int, Predictor]:
        """By arm, for those whose response is a regression."""
        return {arm: found for arm, found in enumerate(self.responses) if isinstance(found, Predictor)}

    @property
    def mean_delay(self) -> float:
        delay = self.scenario.delay
        return delay.mean if isinstance(delay, GeometricDelay) else delay

    @property
    def stratum_probabilities(self) -> Floats:
        probabilities = np.ones(self.outline.stratum_count)
        for position, levels in zip(self.outline.stratifiers, self.outline.stratum_levels, strict=True):
            probabilities *= self.laws[position].probabilities[levels]
        return probabilities


def _sds(outline: Outline, scenario: Scenario) -> Floats | None:
    if outline.binary:
        if scenario.sd is not None:
            raise InvalidInput("sd", "is for a continuous outcome, and this one is binary; remove it")
        return None
    if isinstance(scenario.sd, dict):
        keys_in_order("sd", outline.arm_choices, scenario.sd, required=True)
    sds = per_arm(outline, "sd", 1 if scenario.sd is None else scenario.sd)
    if sds.min() < 1e-100:
        raise InvalidInput("sd", "must be above 0")
    return sds
