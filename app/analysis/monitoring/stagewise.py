"""Inference after a sequential test has stopped, under stagewise ordering.

A trial that crosses the upper bound at an earlier look is more extreme than any that goes on, and one that
crosses the lower bound is less so. Trials that end at the same look are ordered by z.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from math import inf, isfinite, sqrt

from app.inference.paths import Continuation, Paths

# `Paths` resolves z near 0 only, so a large drift is taken out of the bounds, in steps of this much z.
_SHIFT = 8
_OUT_OF_REACH = 100.0
_LEAST_INFORMATION = 1e-12


@dataclass(frozen=True)
class Stagewise:
    """A drift is the mean of z at full information: z / sqrt(fraction) is its plain estimate."""

    p_upper: float  # one-sided: with no drift, the chance of an ending at least as high
    p_lower: float  # and of one at least as low. They sum to 1, but each keeps its digits when it is small
    drift: float  # median-unbiased
    ci: tuple[float, float]

    @property
    def p_two_sided(self) -> float:
        return min(2 * self.p_upper, 2 * self.p_lower, 1.0)


def stagewise(
    fractions: Sequence[float],
    upper: Sequence[float],
    lower: Sequence[float],
    z: float,
    confidence: float = 0.95,
) -> Stagewise:
    """For a trial that ended with this z at the last of these looks, whose own bounds play no part.

    A bound that the board need not obey, as for futility, is given as infinite.
    """
    if not isfinite(z) or len(fractions) == 0 or list(fractions) != sorted(fractions):
        raise ValueError("z must be finite, and information must not fall from one look to the next")
    *passed, last = (
        Continuation(max(float(fraction), _LEAST_INFORMATION), float(low), float(high))
        for fraction, low, high in zip(fractions, lower, upper, strict=True)
    )
    looks = [*passed, Continuation(last.fraction, z, z)]
    mirrored = [Continuation(look.fraction, -look.high, -look.low) for look in looks]
    upward, downward = _chance_of_ending_higher(looks), _chance_of_ending_higher(mirrored)
    scale, tail = sqrt(last.fraction), (1 - confidence) / 2
    ci = _solve(upward, tail, z) / scale, -_solve(downward, tail, -z) / scale
    return Stagewise(upward(0), downward(0), _solve(upward, 0.5, z) / scale, ci)


def _chance_of_ending_higher(looks: list[Continuation]) -> Callable[[float], float]:
    """Of crossing an upper bound, as a function of the mean of z at the last look."""
    scale = sqrt(looks[-1].fraction)

    @cache
    def shifted(mean: int) -> list[tuple[Paths, float, float]]:
        found: list[tuple[Paths, float, float]] = []
        for look in looks:
            paths = (
                found[-1][0].onward(*found[-1][1:], look.fraction) if found else Paths.first(look.fraction)
            )
            low, high = (_near(bound - mean * sqrt(look.fraction) / scale) for bound in (look.low, look.high))
            found.append((paths, low, high))
        return found

    def chance(mean: float) -> float:
        shift = _SHIFT * round(mean / _SHIFT)
        drift = (mean - shift) / scale
        return min(sum(paths.chance(high, inf, drift) for paths, _, high in shifted(shift)), 1.0)

    return chance


def _near(bound: float) -> float:
    return min(max(bound, -_OUT_OF_REACH), _OUT_OF_REACH)


def _solve(rising: Callable[[float], float], chance: float, start: float) -> float:
    from scipy.optimize import brentq

    low, high, step = start - 2, start + 2, max(2.0, abs(start) / 8)
    while rising(low) > chance:
        low, high, step = low - step, low, 2 * step
    while rising(high) < chance:
        low, high, step = high, high + step, 2 * step
    return float(brentq(lambda mean: rising(mean) - chance, low, high, xtol=1e-8, maxiter=500))
