"""Atkinson's optimum biased coin."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from app.common.arrays import TIE, Array, Floats, Ints
from app.common.text import Name
from app.inference.fitting.running_fit import empty_fit, include, predict
from app.methods.base import Method, State
from app.methods.parameters import factor_positions
from app.methods.predictability import predictable, pulls_too_hard, site_sees
from app.spec.columns import Columns
from app.spec.patients import Patients

_CODES = np.array([1.0, -1.0])
_FEW_PATIENTS_PER_COLUMN = 10


class Atkinson(Method):
    """Favours the arm that makes the covariate-adjusted treatment effect most precise, over the whole trial.

    Past assignments, coded +1 for the first arm and −1 for the second, are regressed on the factors. With c
    the prediction for this patient, the arms' probabilities are proportional to |1 − c|^rho and |1 + c|^rho.
    While several fits are equally good, as when a level has not occurred, the one with the smallest
    coefficients is used. Patients of a stratum with a closed arm had no choice, and are left out of the fit.
    """

    method: Literal["atkinson"]
    factors: list[Name] | None = Field(
        None, description="Covariates, or `site`. Numeric ones enter as numbers. By default all covariates"
    )
    interactions: bool = Field(False, description="Whether to balance every product of the factors too")
    rho: float = Field(
        2, ge=0, le=100, description="Larger values balance more tightly; 2 is Atkinson's coin"
    )

    family = "covariates"
    source = "Atkinson (1982); Smith (1984)"
    two_arms_only = True
    examples: ClassVar[list[dict[str, Any]]] = [
        {},
        {"factors": ["site", "sex", "age"], "interactions": True, "rho": 0.5},
    ]

    @cached_property
    def columns(self) -> Columns:
        positions = factor_positions(self.spec, self.factors, need_levels=False)
        return Columns(self.spec, positions, self.interactions)

    @property
    def covariates_used(self) -> list[int]:
        return self.columns.beyond_strata

    def check(self) -> None:
        super().check()
        self.columns.check("design.factors")
        if len(self.columns.positions) == 1:
            self.refuse_unused("interactions", "two or more factors")

    def warnings(self) -> Iterator[str]:
        if not self.rho:
            yield "At 0 this is complete randomization, which balances nothing. Raise design.rho."

    def predictability(self) -> str | None:
        if self.rho and self.columns.count * _FEW_PATIENTS_PER_COLUMN > self.spec.sample_size:
            return (
                f"A model of {self.columns.count} columns is large for this sample, so early assignments can "
                "be forced and predicted. Use fewer design.factors."
            )
        pull = self.rho * self.columns.count
        if site_sees(self.spec, self.columns.positions) and pulls_too_hard(self.spec, pull):
            return predictable("it can tell which arm would balance them", "Lower design.rho.")
        return None

    def start(self, batch: int) -> dict[str, Array]:
        return {"fit": empty_fit(self.columns.count, batch)}

    def weights(self, state: State, patients: Patients) -> Floats:
        predicted = predict(
            state["fit"][..., patients.columns], self.columns.of(patients.levels, patients.values)
        )
        distance = np.abs(_CODES[:, None] - predicted) / (1 + np.abs(predicted))
        # A small rho would magnify what the ridge leaves of an exact fit.
        distance *= distance > TIE
        return np.asarray(distance**self.rho)

    def assigned(self, state: State, patients: Patients, arm: Ints, spare: Floats | None) -> None:
        open_arms, fit = state.open_for(patients), state["fit"][..., patients.columns]
        weight = 1.0 if open_arms is None else open_arms.all(0).astype(float)
        include(fit, self.columns.of(patients.levels, patients.values), _CODES.take(arm), weight)
        if len(patients) < patients.batch:
            state["fit"][..., patients.columns] = fit
