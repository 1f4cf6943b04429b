"""How each covariate is distributed. Covariates are independent of one another."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.common.arrays import Array, Floats, Ints
from app.common.errors import InvalidInput, join_fields, listed
from app.common.model import plain
from app.common.text import Choices, require_distinct
from app.spec.covariates import Covariate

_ROUNDING = 1e-6
_FEW_LEVELS = 16  # up to here, comparing with every threshold is faster than a search
_SDS_FROM_RANGE = 5  # further out, the range holds too little of a normal distribution to sample it well


@dataclass(frozen=True)
class Distribution:
    """Maps a uniform number to a level and a value. A numeric covariate without cuts has one level."""

    variable: Covariate
    probabilities: Floats  # (levels,)
    normal: tuple[float, float] | None = None  # mean and sd; without them, uniform within each interval

    @cached_property
    def cumulative(self) -> Floats:
        """(levels + 1,), from exactly 0 to exactly 1."""
        sums = np.cumsum([0, *self.probabilities])
        return np.asarray(sums / sums[-1])

    def levels(self, uniform: Floats) -> Array:
        if len(self.probabilities) > _FEW_LEVELS:
            return np.searchsorted(self.cumulative[1:-1], uniform, side="right")
        levels = np.zeros(uniform.shape, dtype=np.uint8)
        for threshold in self.cumulative[1:-1]:
            levels += (uniform >= threshold).view(np.uint8)
        return levels

    def values(self, uniform: Floats, levels: Ints) -> Floats:
        """Numeric only."""
        edges = np.array(self.variable.edges)
        if self.normal is None:
            slopes = np.diff(edges) / np.maximum(np.diff(self.cumulative), 1e-200)
            return np.asarray(edges[levels] + (uniform - self.cumulative[levels]) * slopes[levels])
        from scipy.special import ndtri

        (mean, sd), (low, *_, high) = self.normal, _normal_mass_below(self.variable, *self.normal)
        return np.asarray(np.clip(mean + sd * ndtri(low + uniform * (high - low)), edges[0], edges[-1]))


def distribution_of(
    field: str, variable: Covariate, given: list[float] | Mapping[str, float] | None
) -> Distribution:
    if given is None:
        widths = np.diff(variable.edges) if variable.numeric else np.ones(len(variable.labels))
        return Distribution(variable, widths / widths.sum())
    if variable.numeric and isinstance(given, Mapping) and given.keys() & {"mean", "sd"}:
        return _normal(field, variable, given)
    if not variable.labels:
        raise InvalidInput(field, "is numeric and has no cuts; give its mean and sd")
    probabilities = by_level(field, variable, given)
    if probabilities.min() < 0:
        raise InvalidInput(field, f"has the probability {plain(probabilities.min())}; none may be negative")
    if abs(probabilities.sum() - 1) > _ROUNDING:
        raise InvalidInput(
            field, f"has probabilities that sum to {probabilities.sum():.8g}; they must sum to 1"
        )
    return Distribution(variable, probabilities / probabilities.sum())


def by_level(
    field: str, variable: Covariate, given: list[float] | Mapping[str, float], default: float | None = None
) -> Floats:
    """(levels,), from a list in the levels' order or numbers by name."""
    labels = variable.labels
    if isinstance(given, Mapping):
        keys = keys_in_order(field, variable.choices, given, required=default is None)
        return np.array([default if key is None else given[key] for key in keys], dtype=float)
    if len(given) != len(labels):
        raise InvalidInput(field, f"has {len(given)} numbers; give one for each level ({listed(labels)})")
    return np.array(given, dtype=float)


def keys_in_order(
    field: str, choices: Choices, given: Mapping[str, object], required: bool
) -> list[str | None]:
    """The key that stands for each choice, as the user spelt it."""
    require_distinct(field, given)
    keys = {choices.position(join_fields(field, _shown(key)), key): key for key in given}
    for position, label in enumerate(choices.labels):
        if required and position not in keys:
            raise InvalidInput(join_fields(field, label), "is required")
    return [keys.get(position) for position in range(len(choices.labels))]


def _shown(key: str) -> str:
    return key if key.isprintable() and len(key) <= 100 else ""


def _normal(field: str, variable: Covariate, given: Mapping[str, float]) -> Distribution:
    mean, sd = (
        given[str(key)] for key in keys_in_order(field, Choices(["mean", "sd"]), given, required=True)
    )
    low, high = variable.edges[0], variable.edges[-1]
    if not 1e-12 * (high - low) <= sd <= 1e6 * (high - low):
        raise InvalidInput(f"{field}.sd", f"must be above 0, and in scale with {variable.allowed}")
    if not low - _SDS_FROM_RANGE * sd <= mean <= high + _SDS_FROM_RANGE * sd:
        raise InvalidInput(f"{field}.mean", f"is far outside the covariate's range; use {variable.allowed}")
    masses = np.diff(_normal_mass_below(variable, mean, sd))
    return Distribution(variable, masses / masses.sum(), (mean, sd))


def _normal_mass_below(variable: Covariate, mean: float, sd: float) -> Floats:
    from scipy.special import ndtr

    return np.asarray(ndtr((np.array(variable.edges) - mean) / sd))
