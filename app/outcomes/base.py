"""What a type of outcome is, and the tally that sums it up."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol, Self

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from app.common.arrays import Array, Flags, Floats, Ints
from app.common.model import LARGEST_NUMBER, Model, plain
from app.common.text import Name, Title
from app.inference.adjustment import Sample, linear_adjustment
from app.inference.effects import Effect, Measure
from app.inference.estimates import Estimates
from app.inference.means import compare_means
from app.outcomes.analysis_plan import AnalysisPlan
from app.outcomes.distributions import OutcomeDistribution

Reader = Callable[[Floats], Floats]  # from (arms, strata, batch) to some patients' own strata, (arms, n)
Smoother = Callable[[Floats, Floats], Floats]  # shares sums and their counts between neighbouring strata


PRIMARY = "primary"  # the name of a primary outcome that is given none
ChartKind = Literal["means", "bars", "curves"]  # dots with their spread, stacked bars, or survival curves
Description = dict[str, object]  # fields of an arm's statistics


class FollowUp(TypedDict):
    """How long a patient was followed, and whether that ended with the event."""

    time: float
    event: bool


Value = str | float | FollowUp


class RandomNumbers(Protocol):
    def uniform(self, *shape: int) -> Floats: ...
    def normal(self, *shape: int) -> Floats: ...


@dataclass(frozen=True)
class Responses:
    """The rates or means that a method steers by, (arms, ...). The other arrays broadcast against them."""

    means: Floats
    sds: Floats | None = None  # where the outcome's spread has to be estimated too
    freedom: Floats | None = None  # the residual degrees of freedom behind each standard deviation

    def usable(self, open_arms: Flags | None) -> Flags:
        """(...): whether every open arm has enough outcomes to steer by."""
        if self.sds is None or self.freedom is None:
            return np.array(True)
        known = (self.freedom >= 2) & (self.sds > 0)
        return np.asarray((known if open_arms is None else known | ~open_arms).all(0))


@dataclass(frozen=True)
class Tally:
    """Every field is (arms, strata, batch), and is stored. Counts are floats, since they go into formulas."""

    assigned: Floats
    outcomes: Floats

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> Self:
        return cls(*np.zeros((len(cls.__dataclass_fields__), *shape)))

    @classmethod
    def expected(cls, counts: Floats, means: Floats, sds: Floats) -> Self:
        """On average, for so many outcomes with these true responses."""
        raise NotImplementedError

    @classmethod
    def of_values(cls, cell: Ints, values: Floats, shape: tuple[int, ...]) -> Self:
        """Of many outcomes at once, each with its position in the flattened arrays. It counts no assignment."""
        single = cls.empty(values.shape)
        single.count_outcome(np.arange(len(values)), values)
        return single._merged(cell, shape)

    def arrays(self) -> dict[str, Floats]:
        return dict(vars(self))

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        return type(self)(**{name: change(array) for name, array in self.arrays().items()})

    def of_trials(self, columns: slice | Ints) -> Self:
        return self.mapped(lambda array: array[..., columns])

    def only(self, kept: Flags) -> Self:
        """With the other cells emptied."""
        return self.mapped(lambda array: array * kept)

    def merged(self, label: Ints, count: int) -> Self:
        """Joins the strata that have the same label, (strata, batch or 1), into `count` new ones."""
        if label.shape == (count, 1) and (label[:, 0] == np.arange(count)).all():
            return self
        arms, _, batch = self.outcomes.shape
        cell = (np.arange(arms)[:, None, None] * count + label) * batch + np.arange(batch)
        return self._merged(cell, (arms, count, batch))

    def _merged(self, cell: Ints, shape: tuple[int, ...]) -> Self:
        """`cell` is each cell's position in the new arrays, flattened."""
        return self.mapped(lambda array: summed_into(array, cell, shape))

    def count_assignment(self, cell: Ints) -> None:
        """`cell` holds positions in the flattened arrays, each at most once."""
        np.add.at(self.assigned.ravel(), cell, 1.0)

    def count_outcome(self, cell: Ints, value: Floats) -> None:
        raise NotImplementedError

    def pooled(self) -> Self:
        """The same patients as one stratum."""
        return self.mapped(over_strata)

    def observed(self) -> Floats:
        """Each cell's rate or mean, and 0 in an empty cell."""
        raise NotImplementedError

    def moments(self) -> tuple[Floats, Floats, Floats]:
        """For a type that is compared by its mean: the counts, the means and the summed squared deviations."""
        raise NotImplementedError

    def estimates(self) -> Estimates:
        """Each cell's rate or mean with its Wald variance, and NaN where there is none."""
        raise NotImplementedError

    def steady_variances(self) -> Floats:
        """Variances of the cells' estimates that do not vanish in small cells."""
        raise NotImplementedError

    def unbiased_variances(self) -> Floats:
        """Variances of the cells' estimates that are right on average, so that many small cells can be summed."""
        return self.steady_variances()

    def null_variances(self, difference: Floats | float) -> Floats:
        """For a type with a score test: of arm minus control, if the true difference is this."""
        raise NotImplementedError

    def events(self) -> Floats | None:
        """For a type that counts them."""
        return None

    def informative(self) -> Floats:
        """What a look's information is the share of."""
        return self.outcomes

    def reported_counts(self) -> dict[str, Floats]:
        """What a reply gives for each arm."""
        return {"assigned": self.assigned, "outcomes": self.outcomes}

    def responses(self, prior: Floats, smoother: Smoother | None = None) -> Responses:
        """In every stratum, for a method that sees them all. `prior` is a first guess for each arm."""
        raise NotImplementedError

    def responses_here(self, here: Reader, prior: Floats, spread_from: slice | Ints | None) -> Responses:
        """In some patients' own strata. `spread_from` names their trials, to pool an sd over the strata."""
        raise NotImplementedError


TallyClass = type[Tally]
DistributionClass = type[OutcomeDistribution]


def summed_into(array: Floats, cell: Ints, shape: tuple[int, ...]) -> Floats:
    return np.bincount(cell.ravel(), array.ravel(), np.prod(shape)).astype(float).reshape(shape)


def over_strata(cells: Floats) -> Floats:
    return np.asarray(cells.sum(1, keepdims=True))


class OutcomeType(Model):
    """A subclass narrows `type` to its name, and its other fields are what a definition says of it.

    A "response" is the outcome's mean on an arm, such as a success rate.
    """

    type: str
    name: Name | None = Field(
        None, description="For programs and files. A primary outcome is `primary` by default"
    )
    label: Title | None = Field(None, description="What people read, such as: Alive at day 28")
    due_after_days: float | None = Field(
        None, ge=0, le=36_500, description="When it falls due, in days after randomization"
    )
    safety: bool | None = Field(
        None, description="Whether a secondary outcome is also shown by treatment received"
    )
    analysis: AnalysisPlan | None = Field(
        None, description="A secondary outcome's own. Its strata and covariates are the trial's by default"
    )

    tally: ClassVar[TallyClass]
    examples: ClassVar[list[dict[str, object]]]  # the contract tests run each

    def warnings(self) -> Iterator[str]:
        """What is allowed in a definition but probably a mistake."""
        yield from ()

    # Reading a value

    grows: ClassVar[bool] = (
        False  # whether a value is follow-up, which lengthens. No method steers by such a one
    )

    @property
    def labels(self) -> list[str]:
        """The values that can be reported, or none if a number is."""
        return []

    def read(self, field: str, value: object) -> Value:
        """A user's value, checked and in its declared spelling."""
        raise NotImplementedError

    def number(self, value: Value) -> float:
        """What is tallied, given a value that `read` returned."""
        assert not isinstance(value, dict)
        return float(value)

    def value_of(self, number: float) -> Value:
        """The reverse of `number`."""
        return next((label for label in self.labels if self.number(label) == number), number)

    @property
    def days_per_unit(self) -> float:
        return 1

    def extends(self, old: Value, new: Value) -> bool:
        """Whether the new value only adds to the old one, so that it is no correction."""
        return False

    # Analysis and allocation

    statistics: ClassVar[tuple[str, ...]] = ("analysis", "wald")  # those that a plan may monitor
    measures: ClassVar[tuple[Measure, ...]] = ("difference",)  # the first is the default
    regression: ClassVar[Literal["logistic", "linear"]] = "linear"

    @property
    def higher_is_better(self) -> bool:
        raise NotImplementedError

    @property
    def response_range(self) -> tuple[float, float]:
        raise NotImplementedError

    needs_patients: ClassVar[bool] = (
        False  # whether even the unadjusted analysis is a regression, not `compare`
    )
    information_name: ClassVar[str] = "outcomes"  # what the tally's `informative` counts

    def planned_information(self, sample_size: int) -> int:
        return sample_size

    def check_size(self, sample_size: int, monitored: bool) -> None:
        """Raises InvalidInput unless it suits such a trial as its primary outcome."""

    def extremes(self, seen: Floats) -> tuple[float, float]:
        """The numbers of the lowest response and of the highest: as declared, or else as seen so far."""
        low, high = self.response_range
        seen = seen if len(seen) else np.zeros(1)
        return low if low > -LARGEST_NUMBER else seen.min(), high if high < LARGEST_NUMBER else seen.max()

    def describe(self, values: Floats) -> Description:
        """With `needs_patients`: what an arm's statistics give beyond its tally."""
        return {}

    def unadjusted_effect(self, rows: Floats, stratified: Flags) -> Effect:
        """With `needs_patients`: from what `regress` gives without covariates."""
        raise NotImplementedError

    def event(self, failures: bool) -> str | None:
        """The result that the analysis counts, for a type that counts one."""
        return None

    def counting(self, tally: Tally, failures: bool) -> Tally:
        """The tally of that result."""
        return tally

    def compare(self, pairs: Tally, measure: Measure) -> Effect:
        """The unadjusted analysis, from arrays (2, strata, ...) that hold the control and then the arm."""
        return compare_means(*pairs.moments())

    def compare_by_arcsine(self, pairs: Tally) -> Effect:
        """For a type that lists this among its `statistics`."""
        raise NotImplementedError

    def regress(
        self, sample: Sample, measure: Measure, failures: bool, standardize: bool, estimate: bool
    ) -> Floats:
        """The adjusted analysis, as the rows that `adjusted_effect` takes."""
        return linear_adjustment(sample, standardize)

    def regression_words(self, measure: Measure) -> tuple[str, str]:
        """The names of its test and its estimate."""
        return "Least squares regression on the covariates", "an HC3 variance and a t test"

    def check_margin(self, margin: float) -> None:
        """Raises InvalidInput for a non-inferiority margin that makes no sense."""

    def spread(self, responses: Responses) -> Floats:
        """The standard deviation of one outcome."""
        raise NotImplementedError

    @property
    def scorable(self) -> bool:
        """Whether the definition says enough for `score`."""
        return True

    def score(self, values: Floats) -> Floats:
        """Puts outcomes between 0, the worst, and 1, the best. Simulated ones may lie outside the range."""
        low, high = self.response_range
        score = (np.clip(values, low, high) - low) / (high - low)
        return score if self.higher_is_better else 1 - score

    def among(self, types: Collection[str]) -> bool:
        """For checking what a method declares that it takes."""
        return self.type in types

    # Simulation

    # For a type that a mean does not describe. It then draws the outcomes, in place of `draw`.
    distribution: ClassVar[DistributionClass | None] = None
    rises_with_draw: ClassVar[bool] = True  # whether a larger random number gives a higher response
    takes_sd: ClassVar[bool] = False  # whether a scenario gives a standard deviation beside the response
    counts_failures: ClassVar[bool] = False  # whether a trial's toll is its failures, or its mean response
    empty_response: ClassVar[float] = np.nan  # what the estimation error takes for an arm without outcomes

    def draw(self, random: RandomNumbers, steps: int, means: Floats, sds: Floats | None) -> Array:
        """(steps, arms, trials), as `means` is. One random number stands behind a patient's every arm."""
        raise NotImplementedError

    def pending(self, elapsed: Floats) -> Floats:
        """What is known, so long after randomization, of an outcome that is still to come."""
        return np.full(elapsed.shape, np.nan)

    @property
    def time_unit(self) -> str:
        """Of the trial's calendar."""
        return "days"

    @property
    def null_name(self) -> str:
        """What a calibration's range is of."""
        return self.distribution.centre_name if self.distribution else self.response_name

    def drawn_mean(self, means: Floats, sds: Floats | None) -> Floats:
        """The true mean of what `draw` gives."""
        return np.clip(means, *self.response_range)

    def from_linear(self, predictor: Floats) -> Floats:
        """The response, from a regression's linear predictor."""
        return predictor

    def to_linear(self, responses: Floats) -> Floats:
        return responses

    def degenerate(self, means: Floats) -> Flags:
        """Where these responses leave the outcome no room to vary."""
        return np.zeros(means.shape, dtype=bool)

    def typical_sd(self) -> float | None:
        """For a calibration that is given none."""
        return None

    def null_range(
        self, lowest: float | None, highest: float | None, sd: float | None
    ) -> tuple[float, float]:
        """The control's responses that a calibration covers, from those that it was given."""
        raise NotImplementedError

    def null_count(self, lowest: float, highest: float) -> int:
        """How many responses in that range it simulates."""
        return 11

    # Wording

    title: ClassVar[str]  # where a type is chosen
    reasons: ClassVar[
        dict[str, str]
    ] = {}  # its own words for why a figure is absent; see analysis/wording.py
    response_name: ClassVar[str] = "mean"
    chart: ClassVar[ChartKind] = "means"  # how a report shows it by arm
    is_rate: ClassVar[bool] = False  # whether responses are shares of patients, read as percentages

    @property
    def description(self) -> str:
        raise NotImplementedError

    @property
    def ratio_of(self) -> str:
        """What the odds or the hazard in its measure are of."""
        return "the event"

    @property
    def key(self) -> str:
        return self.name or PRIMARY

    @property
    def heading(self) -> str:
        return self.label or self.name or "Outcome"

    def in_words(self, value: Value) -> str:
        return value if isinstance(value, str) else plain(self.number(value))

    @property
    def measure(self) -> str:
        """The response in this trial's own words."""
        return "mean outcome"

    def amount(self, difference: float) -> str:
        """A difference between responses, with its unit."""
        return f"{difference:g}"

    def summary_words(self, difference: float) -> tuple[str, str]:
        """What differs and by how much, for a comparison's one-sentence summary."""
        return "The mean", f"{difference:.4g}"
