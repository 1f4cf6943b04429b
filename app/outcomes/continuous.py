"""A measured number."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from app.common.arrays import Array, Floats, Ints
from app.common.errors import InvalidInput
from app.common.model import LARGEST_NUMBER, Number, number_in, plain
from app.inference.estimates import Estimates, ratio, standard_deviation
from app.outcomes.base import (
    OutcomeType,
    RandomNumbers,
    Reader,
    Responses,
    Smoother,
    Tally,
    over_strata,
    summed_into,
)

_LEAST_WEIGHT = 1e-200  # below it, smoothed sums lose their digits to underflow
_SDS_FROM_LIMIT = 4  # so that by default a calibration clips hardly any outcome


@dataclass(frozen=True)
class ContinuousTally(Tally):
    means: Floats  # 0 in an empty cell
    squares: Floats  # summed squared deviations from the cell's mean

    @classmethod
    def expected(cls, counts: Floats, means: Floats, sds: Floats) -> Self:
        return cls(counts, counts, means * (counts > 0), counts * sds**2)

    def count_outcome(self, cell: Ints, value: Floats) -> None:
        # Welford's update: exact for constant outcomes, and accurate when the mean dwarfs the spread.
        count = self.outcomes.ravel()[cell] + 1
        before = self.means.ravel()[cell]
        after = before + (value - before) / count
        self.outcomes.ravel()[cell] = count
        self.means.ravel()[cell] = after
        self.squares.ravel()[cell] += (value - before) * (value - after)

    def pooled(self) -> Self:
        outcomes = over_strata(self.outcomes)
        # Measured from one of the means, so that constant outcomes keep a spread of exactly 0.
        origin = np.take_along_axis(self.means, self.outcomes.argmax(1, keepdims=True), 1)
        offsets = self.means - origin
        centre = over_strata(self.outcomes * offsets) / np.maximum(outcomes, 1)
        squares = over_strata(self.squares + self.outcomes * (offsets - centre) ** 2)
        return type(self)(over_strata(self.assigned), outcomes, origin + centre, squares)

    def _merged(self, cell: Ints, shape: tuple[int, ...]) -> Self:
        origin, seen = np.zeros(np.prod(shape)), self.outcomes > 0
        origin[cell[seen]] = self.means[seen]
        offsets, outcomes = self.means - origin[cell], summed_into(self.outcomes, cell, shape)
        centre = summed_into(self.outcomes * offsets, cell, shape) / np.maximum(outcomes, 1)
        squares = summed_into(
            self.squares + self.outcomes * (offsets - centre.ravel()[cell]) ** 2, cell, shape
        )
        return type(self)(
            summed_into(self.assigned, cell, shape), outcomes, origin.reshape(shape) + centre, squares
        )

    def moments(self) -> tuple[Floats, Floats, Floats]:
        return self.outcomes, self.means, self.squares

    def observed(self) -> Floats:
        return self.means

    def estimates(self) -> Estimates:
        counts = self.outcomes
        return Estimates(np.where(counts > 0, self.means, np.nan), ratio(self.squares, counts * (counts - 1)))

    def steady_variances(self) -> Floats:
        counts = np.maximum(self.outcomes, 1)
        return ratio(over_strata(self.squares), over_strata(counts - 1)) / counts

    def responses(self, prior: Floats, smoother: Smoother | None = None) -> Responses:
        arm, sds, freedom = self._by_arm()
        own = Responses(np.where(self.outcomes > 0, self.means, arm), sds, freedom)
        if smoother is None:
            return own
        # Deviations from one stratum's mean keep constant outcomes exact, and large ones accurate.
        origin = own.means[:, :1]
        sums, outcomes = smoother(self.outcomes * (self.means - origin), self.outcomes)
        means = origin + sums / np.maximum(outcomes, _LEAST_WEIGHT)
        return replace(own, means=np.where(outcomes > _LEAST_WEIGHT, means, own.means))

    def responses_here(self, here: Reader, prior: Floats, spread_from: slice | Ints | None) -> Responses:
        outcomes, means = here(self.outcomes), here(self.means)
        if spread_from is None:
            return Responses(means, standard_deviation(here(self.squares), outcomes - 1), outcomes - 1)
        arm, sds, freedom = self.of_trials(spread_from)._by_arm()
        return Responses(np.where(outcomes > 0, means, arm[:, 0]), sds[:, 0], freedom[:, 0])

    def _by_arm(self) -> tuple[Floats, Floats, Floats]:
        """(arms, 1, batch): each arm's mean, its standard deviation within strata, and that one's freedom."""
        total = over_strata(self.outcomes)
        freedom = total - (self.outcomes > 0).sum(1, keepdims=True)
        means = over_strata(self.outcomes * self.means) / np.maximum(total, 1)
        return means, standard_deviation(over_strata(self.squares), freedom), freedom


class ContinuousOutcome(OutcomeType):
    """`better` says which direction is good for the patient. Values outside `min` and `max` are refused."""

    type: Literal["continuous"]
    better: Literal["higher", "lower"] = Field(title="Better for the patient")
    min: Number | None = Field(None, title="Lowest possible value", description="Optional")
    max: Number | None = Field(None, title="Highest possible value", description="Optional")

    tally = ContinuousTally
    examples: ClassVar[list[dict[str, object]]] = [
        {"better": "higher"},
        {"better": "lower", "min": 0, "max": 10},
    ]
    takes_sd = True
    title = "Continuous: a number"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise InvalidInput("max", "must be above min")
        return self

    def warnings(self) -> Iterator[str]:
        if self.min is None and self.max is None:
            yield (
                "The outcome has no range, so a typing mistake or a missing-data code such as 999 can be stored "
                "as a result. Set outcome.min and outcome.max."
            )

    def read(self, field: str, value: object) -> float:
        return number_in(field, value, self.min, self.max)

    @property
    def higher_is_better(self) -> bool:
        return self.better == "higher"

    @property
    def response_range(self) -> tuple[float, float]:
        return (
            -LARGEST_NUMBER if self.min is None else self.min,
            LARGEST_NUMBER if self.max is None else self.max,
        )

    def spread(self, responses: Responses) -> Floats:
        assert responses.sds is not None
        return np.broadcast_to(responses.sds, responses.means.shape)

    @property
    def scorable(self) -> bool:
        return self.min is not None and self.max is not None

    def draw(self, random: RandomNumbers, steps: int, means: Floats, sds: Floats | None) -> Array:
        assert sds is not None
        return np.asarray(np.clip(means + sds[:, None] * random.normal(steps, 1), *self.response_range))

    def drawn_mean(self, means: Floats, sds: Floats | None) -> Floats:
        assert sds is not None
        low, high = self.response_range
        return np.clip(means, low, high) + sds * (
            _overshoot((means - low) / sds) - _overshoot((means - high) / sds)
        )

    @property
    def _bounded(self) -> bool:
        return max(map(abs, self.response_range)) < LARGEST_NUMBER

    def typical_sd(self) -> float:
        low, high = self.response_range
        return (high - low) / (2 * _SDS_FROM_LIMIT) if self._bounded else 1

    def null_range(
        self, lowest: float | None, highest: float | None, sd: float | None
    ) -> tuple[float, float]:
        (low, high), room = self.response_range, _SDS_FROM_LIMIT * (sd or 1)
        typical = (low + high) / 2 if self._bounded else min(max(0, low + room), high - room)
        means = [mean for mean in (lowest, highest) if mean is not None] or [typical]
        return means[0], means[-1]

    @property
    def description(self) -> str:
        start = "" if self.min is None else f" from {plain(self.min)}"
        end = "" if self.max is None else f" up to {plain(self.max)}"
        return f"A number{start}{end}; {self.better} is better"


def _overshoot(distance: Floats) -> Floats:
    """The mean of how far a standard normal passes this distance, counting 0 if it does not."""
    from scipy.special import ndtr

    distance = np.minimum(np.abs(distance), 40)
    return np.asarray(np.exp(-(distance**2) / 2) / np.sqrt(2 * np.pi) - distance * ndtr(-distance))
