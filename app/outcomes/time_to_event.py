"""The time from randomization to an event, such as death, or to the end of follow-up."""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from app.common.arrays import Flags, Floats, Ints
from app.common.errors import InvalidInput, join_fields, quoted
from app.common.model import number_in, plain
from app.inference.adjustment import Sample
from app.inference.effects import Effect, Measure
from app.inference.estimates import Estimates, ratio
from app.inference.survival import KaplanMeier, compare_survival, follow_up, had_event, survival_effect
from app.outcomes.base import Description, FollowUp, OutcomeType, Tally, Value
from app.outcomes.distributions import TimeDistribution

LONGEST_TIME = 1e6
MAX_EVENTS = 1_000_000
_DAYS = {"hours": 1 / 24, "days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}


@dataclass(frozen=True)
class SurvivalTally(Tally):
    """Its response is the event rate: events over the time that patients were followed."""

    occurred: Floats
    exposure: Floats

    @classmethod
    def expected(cls, counts: Floats, means: Floats, sds: Floats) -> Self:
        return cls(counts, counts, counts, counts / means)

    def count_outcome(self, cell: Ints, value: Floats) -> None:
        np.add.at(self.outcomes.ravel(), cell, 1.0)
        np.add.at(self.occurred.ravel(), cell, had_event(value).astype(float))
        np.add.at(self.exposure.ravel(), cell, np.abs(value))

    @classmethod
    def of_values(cls, cell: Ints, values: Floats, shape: tuple[int, ...]) -> Self:
        tally = cls.empty(shape)
        tally.count_outcome(cell, values)
        return tally

    def observed(self) -> Floats:
        return np.nan_to_num(ratio(self.occurred, self.exposure))

    def estimates(self) -> Estimates:
        rates = ratio(self.occurred, self.exposure)
        return Estimates(rates, ratio(rates, self.exposure))

    def steady_variances(self) -> Floats:
        return np.nan_to_num(ratio(np.maximum(self.occurred, 0.5), self.exposure**2))

    def events(self) -> Floats:
        return self.occurred

    def informative(self) -> Floats:
        return self.occurred

    def reported_counts(self) -> dict[str, Floats]:
        return super().reported_counts() | {"events": self.occurred}


class TimeToEventOutcome(OutcomeType):
    """A value is `{time, event}`: how long the patient was followed, and whether that ended with the event."""

    type: Literal["time_to_event"]
    better: Literal["longer", "shorter"] = Field(
        title="Better for the patient",
        description="`longer` for an event such as death, `shorter` for recovery",
    )
    unit: Literal["hours", "days", "weeks", "months", "years"] = Field("days", title="Unit of time")
    events: int | None = Field(
        None,
        ge=1,
        le=MAX_EVENTS,
        title="Planned events",
        description="A monitored trial's looks are timed by them",
    )

    tally = SurvivalTally
    examples: ClassVar[list[dict[str, object]]] = [
        {"better": "longer", "events": 20},
        {"better": "shorter", "unit": "months", "events": 20},
    ]
    statistics = ("analysis",)
    measures = ("hazard_ratio",)
    needs_patients = True
    grows = True
    distribution = TimeDistribution
    title = "Time to event: how long until something happens"
    response_name = "event rate"
    chart = "curves"
    information_name = "events"
    reasons: ClassVar[dict[str, str]] = {
        "no data": "the arm has no time of follow-up here",
        "no data on": "there is no time of follow-up here on",
        "no spread": "there is no standard error, since there are no events",
        "no test": "there is no test, since no event came while both arms had patients at risk and one of them "
        "stayed free of it",
        "no ratio": "the hazard ratio does not exist without an event at a time when both arms had patients at risk",
        "infinite ratio": "the hazard ratio is infinite, since the control had no event while the arm had patients "
        "at risk",
    }

    def read(self, field: str, value: object) -> FollowUp:
        if not isinstance(value, dict) or value.keys() != {"time", "event"}:
            raise InvalidInput(
                field,
                f"{quoted(value)} is not allowed; give `time`, in {self.unit} since randomization, and `event`, "
                "true or false",
            )
        time = number_in(join_fields(field, "time"), value["time"], 0, LONGEST_TIME)
        if not isinstance(value["event"], bool):
            raise InvalidInput(
                join_fields(field, "event"),
                "must be true if the event happened at that time, or false if it had not",
            )
        return {"time": time, "event": value["event"]}

    def number(self, value: Value) -> float:
        assert isinstance(value, dict)
        return float(follow_up(value["time"], value["event"]))

    @property
    def days_per_unit(self) -> float:
        return _DAYS[self.unit]

    def extends(self, old: Value, new: Value) -> bool:
        assert isinstance(old, dict)
        assert isinstance(new, dict)
        return not old["event"] and new["time"] >= old["time"]

    def in_words(self, value: Value) -> str:
        assert isinstance(value, dict)
        time = f"{plain(value['time'])} {self.unit.removesuffix('s') if value['time'] == 1 else self.unit}"
        return f"event at {time}" if value["event"] else f"no event by {time}"

    @property
    def higher_is_better(self) -> bool:
        return self.better == "shorter"

    @property
    def response_range(self) -> tuple[float, float]:
        return 0, np.inf

    def extremes(self, seen: Floats) -> tuple[float, float]:
        """No event in the longest follow-up so far, and an event at once."""
        return float(follow_up(np.abs(seen).max(initial=0), False)), 0.0

    def value_of(self, number: float) -> Value:
        return {"time": abs(number), "event": bool(had_event(np.array(number)))}

    def planned_information(self, sample_size: int) -> int:
        return self.events or sample_size

    def check_size(self, sample_size: int, monitored: bool) -> None:
        if monitored and self.events is None:
            raise InvalidInput(
                "outcome.events", "is required with monitoring: the looks are timed by the events"
            )
        if (self.events or 0) > sample_size:
            raise InvalidInput(
                "outcome.events", "must be at most sample_size, since a patient has the event once"
            )

    def regress(
        self, sample: Sample, measure: Measure, failures: bool, standardize: bool, estimate: bool
    ) -> Floats:
        return compare_survival(sample, estimate)

    def unadjusted_effect(self, rows: Floats, stratified: Flags) -> Effect:
        return survival_effect(rows)

    def regression_words(self, measure: Measure) -> tuple[str, str]:
        return "Score test of Cox regression on the covariates", "the model's hazard ratio"

    @property
    def time_unit(self) -> str:
        return self.unit

    def pending(self, elapsed: Floats) -> Floats:
        return np.where(elapsed > 0, -elapsed, np.nan)

    def null_range(
        self, lowest: float | None, highest: float | None, sd: float | None
    ) -> tuple[float, float]:
        medians = [median for median in (lowest, highest) if median is not None] or [1]
        return medians[0], medians[-1]

    def null_count(self, lowest: float, highest: float) -> int:
        return 3  # a rank test hardly depends on the scale of time

    def describe(self, values: Floats) -> Description:
        curve = KaplanMeier.of(values)
        return {"median": curve.median, "median_ci": curve.median_interval}

    @property
    def description(self) -> str:
        planned = f"; {self.events:,} events are planned" if self.events else ""
        return f"The time to an event, in {self.unit}; {self.better} is better{planned}"

    @property
    def measure(self) -> str:
        return f"event rate per {self.unit.removesuffix('s')}"

    def summary_words(self, difference: float) -> tuple[str, str]:
        return f"The {self.measure}", f"{difference:.3g}"
