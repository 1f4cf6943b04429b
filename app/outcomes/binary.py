"""A success or a failure."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from app.common.arrays import TIE, Array, Flags, Floats, Ints
from app.common.errors import InvalidInput
from app.common.text import Choices, Name, require_distinct
from app.inference.adjustment import Sample, logistic_adjustment
from app.inference.effects import Effect, Measure
from app.inference.estimates import Estimates, rate_estimates, ratio
from app.inference.proportions import ArcsineEffect, compare_proportions, restricted_rate
from app.outcomes.base import OutcomeType, RandomNumbers, Reader, Responses, Smoother, Tally

_NULL_RATES = (0.05, 0.95)
_NULL_STEP = 0.025


@dataclass(frozen=True)
class BinaryTally(Tally):
    successes: Floats

    @classmethod
    def expected(cls, counts: Floats, means: Floats, sds: Floats) -> Self:
        return cls(counts, counts, counts * means)

    def count_outcome(self, cell: Ints, value: Floats) -> None:
        np.add.at(self.outcomes.ravel(), cell, 1.0)
        np.add.at(self.successes.ravel(), cell, value)

    def observed(self) -> Floats:
        return self.successes / np.maximum(self.outcomes, 1)

    def estimates(self) -> Estimates:
        return rate_estimates(self.observed(), self.outcomes)

    def steady_variances(self) -> Floats:
        counts = np.maximum(self.outcomes, 1)
        extreme = (self.successes == 0) | (self.successes == counts)
        rates = np.where(extreme, (self.successes + 0.5) / (counts + 1), self.observed())
        return ratio(rates * (1 - rates), counts)

    def unbiased_variances(self) -> Floats:
        # One outcome says nothing of its own variance, so the arm's rate over all strata stands in.
        rates = np.where(self.outcomes > 1, self.observed(), self.pooled().observed())
        return np.asarray(rates * (1 - rates) / np.maximum(self.outcomes - 1, 1))

    def null_variances(self, difference: Floats | float) -> Floats:
        counts, rates = np.maximum(self.outcomes, 1), self.observed()
        if np.any(difference):
            arm = restricted_rate(rates, rates[0], counts[0] / counts, difference)
        else:
            arm = (self.successes + self.successes[0]) / (counts + counts[0])
        control = (arm - difference).clip(0, 1)
        return ratio(arm * (1 - arm), self.outcomes) + ratio(control * (1 - control), self.outcomes[0])

    def events(self) -> Floats:
        return self.successes

    def reported_counts(self) -> dict[str, Floats]:
        return self.arrays()

    def responses(self, prior: Floats, smoother: Smoother | None = None) -> Responses:
        counts = self.successes, self.outcomes
        successes, outcomes = smoother(*counts) if smoother else counts
        return _shrunk(successes, outcomes, prior)

    def responses_here(self, here: Reader, prior: Floats, spread_from: slice | Ints | None) -> Responses:
        return _shrunk(here(self.successes), here(self.outcomes), prior)


def _events(tally: Tally) -> Floats:
    assert isinstance(tally, BinaryTally)
    return tally.successes


def _shrunk(successes: Floats, outcomes: Floats, prior: Floats) -> Responses:
    """Toward a first guess for each arm, (arms,), so that no rate is 0 or 1."""
    return Responses((successes + prior.reshape(-1, *[1] * (successes.ndim - 1))) / (outcomes + 1))


class BinaryOutcome(OutcomeType):
    """`success` labels the result that is good for the patient."""

    type: Literal["binary"]
    success: Name = Field(
        "success", title="Word for a success", description="The result that is good for the patient"
    )
    failure: Name = Field("failure", title="Word for a failure")

    tally = BinaryTally
    examples: ClassVar[list[dict[str, object]]] = [{}, {"success": "alive", "failure": "dead"}]
    statistics = ("analysis", "arcsine", "wald", "score")
    measures = ("difference", "risk_ratio", "odds_ratio")
    regression = "logistic"
    counts_failures = True
    rises_with_draw = False
    empty_response = 0.0  # as in the interacting urns paper
    title = "Binary: a success or a failure"
    response_name = "success rate"
    chart = "bars"
    is_rate = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_distinct("failure", self.labels)
        return self

    @property
    def labels(self) -> list[str]:
        return [self.success, self.failure]

    @cached_property
    def _choices(self) -> Choices:
        return Choices(self.labels)

    def read(self, field: str, value: object) -> str:
        return self._choices.label(field, value)

    def number(self, value: object) -> float:
        return float(value == self.success)

    @property
    def higher_is_better(self) -> bool:
        return True

    @property
    def response_range(self) -> tuple[float, float]:
        return 0, 1

    def event(self, failures: bool) -> str:
        return self.failure if failures else self.success

    def counting(self, tally: Tally, failures: bool) -> Tally:
        totals, successes = tally.outcomes, _events(tally)
        return BinaryTally(tally.assigned, totals, totals - successes if failures else successes)

    def compare(self, pairs: Tally, measure: Measure) -> Effect:
        return compare_proportions(measure, _events(pairs), pairs.outcomes)

    def compare_by_arcsine(self, pairs: Tally) -> Effect:
        return ArcsineEffect("difference", _events(pairs), pairs.outcomes)

    def regress(
        self, sample: Sample, measure: Measure, failures: bool, standardize: bool, estimate: bool
    ) -> Floats:
        counted = replace(sample, values=1 - sample.values) if failures else sample
        return logistic_adjustment(counted, measure, standardize, estimate)

    def regression_words(self, measure: Measure) -> tuple[str, str]:
        estimate = (
            "the model's odds ratio"
            if measure == "odds_ratio"
            else "a standardized estimate and a robust variance"
        )
        return "Score test of logistic regression on the covariates", estimate

    def check_margin(self, margin: float) -> None:
        if margin >= 1:
            raise InvalidInput(
                "monitoring.margin", "must be below 1: it is a difference in rates, so 10 points is 0.1"
            )

    def spread(self, responses: Responses) -> Floats:
        return np.sqrt(responses.means * (1 - responses.means))

    def score(self, values: Floats) -> Floats:
        return values

    def draw(self, random: RandomNumbers, steps: int, means: Floats, sds: Floats | None) -> Array:
        return np.asarray(random.uniform(steps, 1) < means)

    def from_linear(self, predictor: Floats) -> Floats:
        return np.asarray(0.5 + 0.5 * np.tanh(predictor / 2))

    def to_linear(self, responses: Floats) -> Floats:
        return np.asarray(np.log(responses / (1 - responses)))

    def degenerate(self, means: Floats) -> Flags:
        return np.asarray(np.minimum(means, 1 - means) < TIE)

    def null_range(
        self, lowest: float | None, highest: float | None, sd: float | None
    ) -> tuple[float, float]:
        return _NULL_RATES[0] if lowest is None else lowest, _NULL_RATES[1] if highest is None else highest

    def null_count(self, lowest: float, highest: float) -> int:
        return ceil((highest - lowest) / _NULL_STEP - 1e-9) + 1

    @property
    def description(self) -> str:
        return f"{self.success} (success) or {self.failure} (failure)"

    @property
    def measure(self) -> str:
        return f"rate of “{self.success}”"

    def amount(self, difference: float) -> str:
        return f"{100 * difference:g} percentage points"

    def summary_words(self, difference: float) -> tuple[str, str]:
        return f'The rate of "{self.success}"', f"{100 * difference:.3g} percentage points"
