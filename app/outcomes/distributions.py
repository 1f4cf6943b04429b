"""How a scenario describes the outcomes that no one mean describes, and how they are drawn.

The control's distribution is given whole. Another arm's is given whole too, or as a ratio against the control's.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import comb, log
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Discriminator, Field, Tag

from app.common.arrays import Floats, Ints
from app.common.errors import InvalidInput, listed
from app.common.model import Model
from app.common.text import Choices, require_distinct
from app.inference.fitting.logistic import expit

_ROUNDING = 1e-6
_LARGEST_SHIFT = 50.0  # of a log hazard

SMALLEST_POSITIVE, LARGEST_POSITIVE = 1e-6, 1e6

Positive = Annotated[float, Field(ge=SMALLEST_POSITIVE, le=LARGEST_POSITIVE)]
Chance = Annotated[float, Field(ge=0, le=1)]
PositiveByStratum = Annotated[
    Annotated[Positive, Tag("(number)")] | Annotated[list[Positive], Field(fail_fast=True), Tag("(list)")],
    Discriminator(lambda value: "(list)" if isinstance(value, list) else "(number)"),
]


def _table_form(value: object) -> str:
    if isinstance(value, list):
        return "(lists)" if value and isinstance(value[0], list) else "(list)"
    return "(object)" if isinstance(value, dict) else "(list)"


class LevelProbabilities(Model):
    probabilities: Annotated[
        Annotated[list[Chance], Field(fail_fast=True), Tag("(list)")]
        | Annotated[dict[str, Chance], Tag("(object)")]
        | Annotated[
            list[Annotated[list[Chance], Field(fail_fast=True)]], Field(fail_fast=True), Tag("(lists)")
        ],
        Discriminator(_table_form),
    ] = Field(description="Of an ordinal outcome's levels: a list, by name, or one list for each stratum")


class OddsRatio(Model):
    odds_ratio: PositiveByStratum = Field(
        description="Of a higher level, against the control: one number, or a list by stratum"
    )


class MedianTime(Model):
    median: PositiveByStratum = Field(
        description="The median time to the event, in the outcome's unit: one number, or a list by stratum"
    )
    shape: float = Field(
        1,
        ge=0.1,
        le=20,
        description="Of a Weibull distribution. Above 1 the hazard rises, and below 1 it falls",
    )


class HazardRatio(Model):
    hazard_ratio: PositiveByStratum = Field(
        description="Against the control: one number, or a list by stratum"
    )


@dataclass(frozen=True)
class OutcomeDistribution:
    """An outcome's true distribution on each arm and in each stratum. Properties are (arms, strata)."""

    whole: ClassVar[str]  # the key of a response that gives a distribution
    ratio: ClassVar[str]  # and of one that gives a ratio
    centre_name: ClassVar[str]
    null_words: ClassVar[str]  # what `centred_on` assumes

    @classmethod
    def of(cls, given: Mapping[str, object], strata: int, labels: list[str]) -> Self:
        """From the arms' responses by their fields, the control's first."""
        raise NotImplementedError

    @classmethod
    def centred_on(cls, centre: float, labels: list[str]) -> dict[str, object]:
        """The control's response in a calibration."""
        raise NotImplementedError

    @classmethod
    def parts(cls, labels: list[str]) -> Iterator[tuple[tuple[str, ...], str]]:
        """For a form: the path and the words of each number that gives the control's distribution."""
        raise NotImplementedError

    @property
    def centres(self) -> Floats:
        raise NotImplementedError

    @property
    def means(self) -> Floats:
        """The responses, by which the arms are ranked."""
        raise NotImplementedError

    @property
    def log_ratios(self) -> Floats:
        """Against the control, and NaN where no one ratio holds."""
        raise NotImplementedError

    def draw(self, uniform: Floats, stratum: Ints, shift: Floats | None) -> Floats:
        """(steps, arms, trials), from arrays (steps, trials). A larger random number gives a higher response.

        `shift` is added to the log odds or the log hazard on every arm.
        """
        raise NotImplementedError

    def evidence(self, shares: Floats, known: float) -> tuple[Floats, Floats]:
        """The log ratio that the test sees, and its information for each outcome or event of the whole trial.

        `shares` are those of all patients, and `known` is the share who have their outcome or event at the end.
        """
        raise NotImplementedError

    @classmethod
    def _wrong_form(cls, field: str, is_control: bool) -> InvalidInput:
        if is_control:
            return InvalidInput(field, f"must be {{{cls.whole}}} for the control of this outcome")
        return InvalidInput(field, f"must be {{{cls.whole}}} or {{{cls.ratio}}} for this outcome")


def _by_stratum(field: str, given: float | Sequence[float], strata: int) -> Floats:
    if isinstance(given, Sequence) and len(given) != strata:
        raise InvalidInput(field, f"has {len(given)} numbers; give one for each of the {strata:,} strata")
    return np.broadcast_to(np.array(given, dtype=float), strata)


def _own(array: Floats, stratum: Ints) -> Floats:
    """From (arms, strata) to each patient's own stratum, (steps, arms, trials) or what broadcasts to it."""
    return array[None] if array.shape[1] == 1 else array.take(stratum, axis=1).swapaxes(0, 1)


def _pair_information(weights: Floats, shares: Floats) -> Floats:
    """Of a comparison with the control that has this weight, and that divides its patients as `shares` do."""
    return np.asarray(weights * shares * shares[0] / np.maximum(shares + shares[0], 1e-150) ** 2)


@dataclass(frozen=True)
class LevelDistribution(OutcomeDistribution):
    cuts: Floats  # (levels - 1, arms, strata): the log odds of a level up to each

    whole, ratio, centre_name = "probabilities", "odds_ratio", "mean level"
    null_words = "The control's levels, counted from 0, had a binomial distribution."

    @classmethod
    def of(cls, given: Mapping[str, object], strata: int, labels: list[str]) -> Self:
        cuts: list[Floats] = []
        for field, response in given.items():
            if isinstance(response, LevelProbabilities):
                table = _table(f"{field}.probabilities", response, strata, labels)
                with np.errstate(divide="ignore"):
                    cuts.append(np.log(table.cumsum(0)[:-1]) - np.log(table[::-1].cumsum(0)[-2::-1]))
            elif isinstance(response, OddsRatio) and cuts:
                cuts.append(cuts[0] - np.log(_by_stratum(f"{field}.odds_ratio", response.odds_ratio, strata)))
            else:
                raise cls._wrong_form(field, not cuts)
        return cls(np.stack(cuts, axis=1))

    @classmethod
    def centred_on(cls, centre: float, labels: list[str]) -> dict[str, object]:
        """A binomial distribution."""
        top = len(labels) - 1
        chance = centre / top
        return {
            "probabilities": [comb(top, k) * chance**k * (1 - chance) ** (top - k) for k in range(top + 1)]
        }

    @classmethod
    def parts(cls, labels: list[str]) -> Iterator[tuple[tuple[str, ...], str]]:
        return ((("probabilities", label), f"Probability of “{label}”") for label in labels)

    @property
    def centres(self) -> Floats:
        return np.asarray(expit(-self.cuts).sum(0))

    @property
    def means(self) -> Floats:
        return self.centres

    @property
    def log_ratios(self) -> Floats:
        with np.errstate(invalid="ignore"):  # a level that neither arm reaches says nothing
            gaps = self.cuts[:, :1] - self.cuts
            low, high = (
                np.nan_to_num(end.reduce(gaps), posinf=np.inf, neginf=-np.inf) for end in (np.fmin, np.fmax)
            )
            return np.where(high - low < _ROUNDING, low, np.nan)

    def draw(self, uniform: Floats, stratum: Ints, shift: Floats | None) -> Floats:
        if shift is not None:
            odds = uniform * np.exp(shift.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT))
            uniform = np.minimum(odds / (odds + (1 - uniform)), np.nextafter(1, 0))
        levels = np.zeros((len(uniform), self.cuts.shape[1], uniform.shape[1]), np.uint8)
        for below in expit(self.cuts):
            levels += uniform[:, None] >= _own(below, stratum)
        return levels.astype(float)

    def evidence(self, shares: Floats, known: float) -> tuple[Floats, Floats]:
        """Whitehead's formula. Where the odds are not proportional, the ratio is that of the rank test's mean."""
        upto = np.pad(expit(self.cuts), [(1, 1), (0, 0), (0, 0)], constant_values=(0, 1))
        chances, pair = np.diff(upto, axis=0), shares + shares[0]
        pooled = (chances * shares + chances[:, :1] * shares[0]) / np.maximum(pair, 1e-150)
        untied = 1 - (pooled**3).sum(0)
        untied *= untied > 1e-12
        wins = (chances * (upto[:-1, :1] + upto[1:, :1]) / 2).sum(0)
        ratios = np.where(
            np.isnan(self.log_ratios), 6 * (wins - 0.5) / np.maximum(untied, 1e-12), self.log_ratios
        )
        return ratios, _pair_information(pair * untied / 3, shares)


def _table(field: str, response: LevelProbabilities, strata: int, labels: list[str]) -> Floats:
    """(levels, strata)"""
    given = response.probabilities
    if isinstance(given, dict):
        require_distinct(field, given)
        choices = Choices(labels)
        named = {choices.label(field, key): chance for key, chance in given.items()}
        given = [named.get(label, 0) for label in labels]
    rows = [row for row in given if isinstance(row, list)]
    if rows and len(rows) != strata:
        raise InvalidInput(field, f"has {len(rows)} lists; give one for each of the {strata:,} strata")
    places: dict[str, Sequence[Any]] = {f"{field}.{at}": row for at, row in enumerate(rows)}
    for place, row in (places or {field: given}).items():
        if len(row) != len(labels):
            raise InvalidInput(place, f"has {len(row)} numbers; give one for each level ({listed(labels)})")
        if abs((total := np.sum(row)) - 1) > _ROUNDING:
            raise InvalidInput(place, f"has probabilities that sum to {total:.8g}; they must sum to 1")
    return np.broadcast_to(np.array(given, dtype=float), (strata, len(labels))).T


@dataclass(frozen=True)
class TimeDistribution(OutcomeDistribution):
    """Weibull times: the cumulative hazard at t is exp(log_scale) × t ** shape."""

    log_scales: Floats  # (arms, strata)
    shapes: Floats  # (arms, 1)

    whole, ratio, centre_name = "median", "hazard_ratio", "median time"
    null_words = "The times to the event were exponential."

    @classmethod
    def of(cls, given: Mapping[str, object], strata: int, labels: list[str]) -> Self:
        scales: list[Floats] = []
        shapes: list[float] = []
        for field, response in given.items():
            if isinstance(response, MedianTime):
                medians = _by_stratum(f"{field}.median", response.median, strata)
                scales.append(log(log(2)) - response.shape * np.log(medians))
                shapes.append(response.shape)
            elif isinstance(response, HazardRatio) and scales:
                ratios = _by_stratum(f"{field}.hazard_ratio", response.hazard_ratio, strata)
                scales.append(scales[0] + np.log(ratios))
                shapes.append(shapes[0])
            else:
                raise cls._wrong_form(field, not scales)
        return cls(np.array(scales), np.array(shapes, dtype=float)[:, None])

    @classmethod
    def centred_on(cls, centre: float, labels: list[str]) -> dict[str, object]:
        return {"median": centre}

    @classmethod
    def parts(cls, labels: list[str]) -> Iterator[tuple[tuple[str, ...], str]]:
        yield ("median",), "Median time to the event"

    @property
    def centres(self) -> Floats:
        return np.asarray(np.exp((log(log(2)) - self.log_scales) / self.shapes))

    @property
    def means(self) -> Floats:
        """The constant event rate that has the same median."""
        return log(2) / self.centres

    @property
    def log_ratios(self) -> Floats:
        return np.where(self.shapes == self.shapes[0], self.log_scales - self.log_scales[0], np.nan)

    def draw(self, uniform: Floats, stratum: Ints, shift: Floats | None) -> Floats:
        hazard = -np.log(np.maximum(uniform, 1e-300))
        if shift is not None:
            hazard *= np.exp(-shift.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT))
        times = hazard[:, None] * _own(np.exp(-self.log_scales), stratum)
        return np.asarray(
            times if (self.shapes == 1).all() else np.minimum(times ** (1 / self.shapes), 1e100)
        )

    def evidence(self, shares: Floats, known: float) -> tuple[Floats, Floats]:
        """Schoenfeld's formula. The events are shared out as if every patient were followed equally long."""
        low, high = -400.0, 400.0
        for _ in range(60):
            log_time = (low + high) / 2
            events = -shares * np.expm1(-np.exp(np.minimum(self.log_scales + self.shapes * log_time, 10)))
            low, high = (log_time, high) if events.sum() < known else (low, log_time)
        return self.log_ratios, _pair_information((events + events[0]) / max(events.sum(), 1e-150), shares)
