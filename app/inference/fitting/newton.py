"""Newton's method for many concave likelihoods at once. Arrays are (sets, ...)."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from app.common.arrays import Floats, Ints

_LAST_GAIN = 1e-8  # in log-likelihood
_MAX_STEPS = 30
_MAX_HALVINGS = 20
_UNSPANNED = 1e-9  # a direction with less information, as between collinear columns, is left out
_ROUNDING = 1e-10


class Point(Protocol):
    """The likelihood at some parameters."""

    @property
    def log_likelihood(self) -> Floats: ...

    @property
    def step(self) -> Floats: ...


At = TypeVar("At", bound=Point)


def maximize(at: Callable[[Floats], At], start: Floats) -> tuple[Floats, At]:
    """Where the maximum lies at infinity, it stops once the likelihood no longer rises."""
    parameters, point = start, at(start)
    for _ in range(_MAX_STEPS if start.size else 0):
        step, floor = point.step, point.log_likelihood - _ROUNDING * np.abs(point.log_likelihood)
        for halving in range(_MAX_HALVINGS + 1):
            further = at(parameters + step)
            if not (overshot := ~(further.log_likelihood >= floor)).any():
                break
            step = np.where(overshot[:, None], step / 2 * (halving < _MAX_HALVINGS - 1), step)
        gain = further.log_likelihood - point.log_likelihood
        parameters, point = parameters + step, further
        if not (gain > _LAST_GAIN).any():
            break
    return parameters, point


def inverse_and_rank(information: Floats) -> tuple[Floats, Ints]:
    """(sets, columns, columns), over the directions that the data span; and how many those are."""
    sizes, axes = np.linalg.eigh(information)
    spanned = sizes > _UNSPANNED * np.maximum(sizes.max(1, keepdims=True, initial=0) / 100, 1)
    scaled = axes * (spanned / np.maximum(sizes, _UNSPANNED))[:, None]
    return np.asarray(scaled @ axes.swapaxes(1, 2)), np.asarray(spanned.sum(1))


def inverse(information: Floats) -> Floats:
    return inverse_and_rank(information)[0]


def first_alone(score: Floats, information: Floats) -> tuple[Floats, Floats]:
    """The first parameter's score and information, once the others are allowed for."""
    through = information[:, :1, 1:] @ inverse(information[:, 1:, 1:])
    own = information[:, 0, 0] - (through @ information[:, 1:, :1])[:, 0, 0]
    return score[:, 0] - (through @ score[:, 1:, None])[:, 0, 0], own
