"""A scenario checked against a trial's spec, as arrays. It knows nothing of the design."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.common.arrays import Floats
from app.common.errors import InvalidInput
from app.methods.parameters import per_arm
from app.simulation.distributions import Law, keys_in_order, law_of
from app.simulation.responses import ArmResponse, Predictor, response_of, variable_keys
from app.simulation.scenario import GeometricDelay, RandomRates, Scenario
from app.spec.trial import TrialSpec


@dataclass(frozen=True)
class Population:
    spec: TrialSpec
    scenario: Scenario
    laws: list[Law]  # in the order of `TrialSpec.variables`
    responses: list[ArmResponse]  # by arm
    sds: Floats | None  # (arms,), for a continuous outcome

    @classmethod
    def of(cls, spec: TrialSpec, scenario: Scenario) -> Self:
        keys = variable_keys("covariates", spec, dict(scenario.covariates))
        laws = [
            law_of(f"covariates.{key}", variable, None if key is None else scenario.covariates[key])
            for variable, key in zip(spec.variables, keys, strict=True)
        ]
        responses = [
            response_of(f"response.{key}", spec, scenario.response[str(key)], scenario.drift)
            for key in keys_in_order("response", spec.arm_choices, scenario.response, required=True)
        ]
        return cls(spec, scenario, laws, responses, _sds(spec, scenario))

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
        probabilities = np.ones(self.spec.stratum_count)
        for position, levels in zip(self.spec.stratifiers, self.spec.stratum_levels, strict=True):
            probabilities *= self.laws[position].probabilities[levels]
        return probabilities


def _sds(spec: TrialSpec, scenario: Scenario) -> Floats | None:
    if spec.binary:
        if scenario.sd is not None:
            raise InvalidInput("sd", "is for a continuous outcome, and this one is binary; remove it")
        return None
    if isinstance(scenario.sd, dict):
        keys_in_order("sd", spec.arm_choices, scenario.sd, required=True)
    sds = per_arm(spec, "sd", 1 if scenario.sd is None else scenario.sd)
    if sds.min() < 1e-100:
        raise InvalidInput("sd", "must be above 0")
    return sds
