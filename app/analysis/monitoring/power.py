"""The power of a set of boundaries, under the canonical joint distribution."""

from dataclasses import dataclass
from math import sqrt
from typing import Self

import numpy as np

from app.analysis.monitoring.boundaries import boundaries
from app.inference.paths import Paths
from app.spec.monitoring import Monitoring


@dataclass(frozen=True)
class PowerCurve:
    """The planned looks as a function of the drift, with any futility bound obeyed."""

    looks: list[tuple[Paths, float, float]]  # each with its lower and upper bound

    @classmethod
    def of(cls, plan: Monitoring, level: float, sd: float = 1.0) -> Self:
        """`sd` is that of z. A score statistic's is not 1 away from the null. The drift is in units of it."""
        bounds = boundaries(plan, level, plan.looks, True)
        lower = -bounds.critical_values if plan.sided == 2 else bounds.futility_bounds
        looks: list[tuple[Paths, float, float]] = []
        for fraction, low, high in zip(plan.looks, lower / sd, bounds.critical_values / sd, strict=True):
            paths = looks[-1][0].onward(*looks[-1][1:], fraction) if looks else Paths.first(fraction)
            looks.append((paths, low, high))
        return cls(looks)

    def crossings(self, drift: float) -> list[float]:
        """By look: the chance of stopping there at the upper bound."""
        going, chances = 1.0, []
        for paths, low, high in self.looks:
            if drift * sqrt(paths.fraction) > high:
                # A huge drift takes z past the range that `Paths` resolves, so count those that stay below.
                chances.append(max(going - paths.chance(-np.inf, high, drift), 0.0))
            else:
                chances.append(min(paths.chance(high, np.inf, drift), going))
            going = max(going - chances[-1] - paths.chance(-np.inf, low, drift), 0.0)
        return chances

    def drift_for(self, power: float) -> float:
        """0 if that many cross without any effect, as a score statistic can under a huge alpha."""
        from scipy.optimize import brentq

        if sum(self.crossings(0)) >= power:
            return 0.0
        high = 4.0
        while sum(self.crossings(high)) < power:
            high *= 2
        return float(brentq(lambda drift: sum(self.crossings(drift)) - power, 0, high, xtol=1e-9))
