"""Covariate-adjusted response-adaptive randomization."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import Floats, Ints
from app.common.text import Name
from app.methods.base import State
from app.methods.covariate_adjusted.modelled import ModelledMethod
from app.methods.covariate_adjusted.response_models import Records, RegressionModel
from app.methods.parameters import factor_positions
from app.methods.predictability import site_sees
from app.methods.targets import open_counts, pulled
from app.spec.patients import Patients
from app.spec.trial import MAX_COVARIATES


class Cara(ModelledMethod):
    """Gives each patient the target allocation for their own covariates, from a model of the responses.

    The probability is the target π at the responses that `model` predicts for this patient. With `gamma`
    above 0, once every arm has a patient, it is proportional to π × (ρ/x)^gamma, where x is the arm's share
    of the trial and ρ is today's target averaged over all earlier patients.
    """

    method: Literal["cara"]
    factors: list[Name] | None = Field(
        None,
        max_length=MAX_COVARIATES + 1,
        description="For `regression`: the covariates in the model, or `site`. By default every covariate",
    )
    gamma: float = Field(
        0, ge=0, le=100, description="How hard to pull the arms' shares of the trial toward the target"
    )

    source = "Zhang, Hu, Cheung and Chan (2007); with gamma, Zhang and Hu (2009)"
    examples: ClassVar[list[dict[str, Any]]] = [
        {"target": "ratio", "gamma": 2},
        {"target": "urn", "prior": 0.3, "burn_in": 2, "min_probability": 0.1},
        {"target": "neyman", "model": "kernel", "gamma": 1},
        {"target": "odds", "model": "regression", "gamma": 2},
        {"target": "probit", "model": "regression", "factors": ["age"], "gamma": 2},
        {"target": "neyman", "model": "regression", "factors": ["site"]},
    ]

    @cached_property
    def regressors(self) -> list[int]:
        return factor_positions(self.spec, self.factors, need_levels=False)

    @property
    def covariates_used(self) -> list[int]:
        model = self.response_model
        return model.columns.beyond_strata if isinstance(model, RegressionModel) else []

    @cached_property
    def enrolled(self) -> Records | None:
        """Each patient's columns and then their stratum, where the tally cannot give the average target."""
        if not (self.gamma and isinstance(self.response_model, RegressionModel)):
            return None
        return Records("enrolled", len(self.spec.arms), self.response_model.columns.count + 1)

    @property
    def kept(self) -> list[Records]:
        return super().kept + ([self.enrolled] if self.enrolled else [])

    def check(self) -> None:
        if self.model != "regression":
            self.refuse_unused("factors", "model: regression")
        super().check()

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self.gamma and self.target == "best":
            yield "The target best leaves design.gamma nothing to pull on, except in ties. Remove it."

    def predictability_of_rule(self) -> str | None:
        by_pull = self.predictability_of_pull(self.gamma, 1, "gamma") if site_sees(self.spec, []) else None
        return super().predictability_of_rule() or by_pull

    @property
    def estimates_per_arm(self) -> int:
        model = self.response_model
        return model.columns.count if isinstance(model, RegressionModel) else self.spec.stratum_count

    def weights(self, state: State, patients: Patients) -> Floats:
        open_arms = state.open_for(patients)
        target = self.shares_for(self.response_model.at(state, patients), open_arms)
        if not self.gamma:
            return target
        assigned = open_counts(state.tally.assigned, state.open)[..., patients.columns]
        counts = assigned.sum(1)
        weights = pulled(target, self._due(state, patients.columns, assigned), counts, self.gamma)
        started = (counts > 0 if open_arms is None else (counts > 0) | ~open_arms).all(0)
        return np.where(started & weights.any(0), weights, target)

    def targets(self, state: State) -> Floats | None:
        if self.model == "regression" and any(self.spec.variables[at].numeric for at in self.regressors):
            return None  # it varies within a stratum
        return super().targets(state)

    def assigned(self, state: State, patients: Patients, arm: Ints, spare: Floats | None) -> None:
        if self.enrolled and isinstance(self.response_model, RegressionModel):
            columns = self.response_model.columns.of(patients.levels, patients.values)
            self.enrolled.add(state, patients, arm, np.vstack([columns, patients.stratum]))

    def observed(
        self, state: State, patients: Patients, arm: Ints, value: Floats, memo: Floats | None
    ) -> None:
        self.response_model.observe(state, patients, arm, value)

    def _due(self, state: State, trials: slice | Ints, assigned: Floats) -> Floats:
        """(arms, n): today's target summed over the earlier patients, but for those on a closed arm."""
        if self.enrolled:
            return np.asarray(sum(self._due_from(state, trials, arm) for arm in range(len(assigned))))
        open_arms = None if state.open is None else state.open[..., trials]
        targets = self.shares_for(self.response_model.everywhere(state, trials), open_arms)
        return np.asarray((targets * assigned.sum(0)).sum(1))

    def _due_from(self, state: State, trials: slice | Ints, arm: int) -> Floats:
        assert self.enrolled
        assert isinstance(self.response_model, RegressionModel)
        records = self.enrolled.of_arm(state, arm, trials)
        counted, open_arms = records[0], None  # the intercept is 1 for a patient and 0 in the padding
        if state.open is not None:
            open_arms = state.open[:, records[-1].astype(np.intp), np.arange(state.batch)[trials]]
            counted = counted * open_arms[arm]
        targets = self.shares_for(self.response_model.predicted(state, records[:-1], trials), open_arms)
        return np.asarray((targets * counted).sum(1))
