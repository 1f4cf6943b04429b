"""What `cara` and `functional_urn` share: a choice of model for the responses."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal

from pydantic import Field

from app.common.arrays import Array, Floats
from app.common.errors import InvalidInput
from app.methods.base import Coefficients, State
from app.methods.covariate_adjusted.response_models import (
    MAX_NUMBERS,
    KernelModel,
    LinearRegression,
    LogisticRegression,
    Records,
    RegressionModel,
    ResponseModel,
    StrataModel,
    check_room,
)
from app.methods.targets import TargetedMethod
from app.spec.columns import Columns
from app.spec.trial import SITE

_PATIENTS_PER_ESTIMATE = 10


class ModelledMethod(TargetedMethod):
    """A method that estimates each arm's response as a function of the covariates."""

    model: Literal["strata", "regression", "kernel"] = Field(
        "strata",
        description="How responses are estimated: in each stratum alone, by a logistic or linear regression "
        "for each arm, or by smoothing over neighbouring intervals of the numeric covariates",
    )
    bandwidth: float = Field(
        0.6,
        ge=0.001,
        le=100,
        description="For `kernel`: how far the first outcome reaches, in halves of a covariate's range. "
        "It narrows as outcomes come in",
    )

    family = "outcomes and covariates"
    burn_in_over_trial = True

    @cached_property
    def regressors(self) -> list[int]:
        """The positions in `TrialSpec.variables` of a regression's factors."""
        return self.spec.stratifiers

    @cached_property
    def response_model(self) -> ResponseModel:
        if self.model == "strata":
            return StrataModel(self.spec, self.priors)
        if self.model == "kernel":
            return KernelModel(self.spec, self.priors, self.bandwidth)
        kind = {"logistic": LogisticRegression, "linear": LinearRegression}[self.spec.outcome.regression]
        return kind(self.spec, Columns(self.spec, self.regressors))

    @property
    def kept(self) -> list[Records]:
        """What it stores of every patient."""
        return self.response_model.kept

    def check(self) -> None:
        super().check()
        if self.target == "ratio":
            self.refuse_unused("model", "a target that depends on outcomes")
        if self.model != "kernel":
            self.refuse_unused("bandwidth", "model: kernel")
        elif not any(self.spec.variables[position].numeric for position in self.spec.stratifiers):
            raise InvalidInput("design.model", "kernel needs a numeric covariate with cuts under strata")
        if isinstance(self.response_model, RegressionModel):
            self.refuse_unused("prior", "model: strata or kernel")
            self._check_columns(self.response_model.columns)
        check_room(self.spec, self.kept)

    def _check_columns(self, columns: Columns) -> None:
        columns.check("design.model")
        if len(self.spec.arms) * columns.count**2 > MAX_NUMBERS:
            raise InvalidInput(
                "design.model", f"{columns.count} columns are too many for this many arms; use fewer levels"
            )

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        model = self.response_model
        per_arm = model.columns.count if isinstance(model, RegressionModel) else self.spec.stratum_count
        estimates = per_arm * len(self.spec.arms)
        if per_arm == 1:
            yield "No covariate enters the model, so all patients are treated alike. Name some under strata."
        elif self.model != "kernel" and self.spec.sample_size < _PATIENTS_PER_ESTIMATE * estimates:
            yield (
                f"The model has {estimates:,} estimates and fewer than {_PATIENTS_PER_ESTIMATE} patients for "
                "each, so it will mostly follow noise. Use fewer levels or another design.model."
            )

    @property
    def refits(self) -> bool:
        return bool(self.kept)

    @property
    def counts_unseen_levels(self) -> bool:
        # Every column of a linear model takes a degree of freedom from its standard deviation.
        return isinstance(self.response_model, LinearRegression) and any(
            self.spec.variables[position].name == SITE for position in self.regressors
        )

    def start(self, batch: int) -> dict[str, Array]:
        arrays = self.response_model.start(batch)
        for records in self.kept:
            arrays |= records.start(batch)
        return arrays

    def estimates(self, state: State) -> Floats | None:
        if self.model == "regression" and not set(self.regressors) <= set(self.spec.stratifiers):
            return None  # the response varies within a stratum
        return self.response_model.everywhere(state, slice(None)).means

    def targets(self, state: State) -> Floats | None:
        if self.target is None or self.estimates(state) is None:
            return None
        return self.shares_for(self.response_model.everywhere(state, slice(None)), state.open)

    def coefficients(self, state: State) -> Coefficients | None:
        """Each arm's regression, for Wald intervals. None for the other models."""
        model = self.response_model
        return model.coefficients(state) if isinstance(model, RegressionModel) else None
