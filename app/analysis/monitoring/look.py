"""One look at one trial: every comparison against its boundaries."""

from dataclasses import dataclass
from functools import cached_property
from math import isfinite, sqrt

import numpy as np

from app.analysis import wording as absent
from app.analysis.figures import Fields, comparisons, figures
from app.analysis.monitoring import wording
from app.analysis.monitoring.boundaries import DECISIONS, Boundaries, boundaries, decide
from app.analysis.monitoring.results import ComparedOutcomes, LookAnalysis, LookComparison
from app.analysis.monitoring.statistic import Contrasts, direction
from app.analysis.wald import pooled_estimates
from app.common.arrays import Flags, Floats
from app.outcomes.base import Tally
from app.spec.monitoring import Monitoring
from app.spec.trial import Stratum, TrialSpec

__all__ = ["LookAnalysis", "LookComparison", "analyse_look"]

Cell = tuple[int, int, int]  # the arm, the stratum or 0, and the one trial


def analyse_look(
    spec: TrialSpec,
    plan: Monitoring,
    tally: Tally,
    *,
    stratified: bool,
    open_cells: Flags | None,
    earlier: list[LookAnalysis],
    final: bool,
) -> LookAnalysis:
    """For a batch of one. A look at full information is final, whatever `final` says."""
    if tally.outcomes.shape[-1] != 1:
        raise ValueError("analyse_look takes a batch of one trial; choose it with of_trials")
    information = float(tally.outcomes.sum()) / spec.sample_size
    contrasts = Contrasts(spec, plan, tally, stratified)
    look = _Look(spec, plan, contrasts, open_cells, earlier, information, final or information >= 1)
    return LookAnalysis(
        information=information, final=look.final, alpha=plan.working_alpha, comparisons=look.comparisons()
    )


def finite(value: float) -> float | None:
    """As JSON can hold it: with no NaN, infinity or negative zero."""
    return float(value) + 0.0 if isfinite(value) else None


@dataclass(frozen=True)
class _Look:
    spec: TrialSpec
    plan: Monitoring
    contrasts: Contrasts
    open_cells: Flags | None
    earlier: list[LookAnalysis]
    information: float
    final: bool

    def comparisons(self) -> list[LookComparison]:
        by_stratum, tally = self.plan.scope == "strata", self.contrasts.tally
        arms = figures(tally.estimates() if by_stratum else pooled_estimates(tally))
        return [
            self._comparison((arm, stratum, 0), described)
            for stratum, found in enumerate(figures(self.contrasts.differences))
            for arm, described in enumerate(comparisons(self.spec, arms[stratum], found, 0), 1)
        ]

    def _comparison(self, cell: Cell, described: Fields) -> LookComparison:
        z, bounds = self.contrasts.benefit_z[cell], self._bounds
        critical, futility = bounds.critical_values[-1], bounds.futility_bounds[-1]
        stratum = self.spec.stratum_labels[cell[1]] if self.plan.scope == "strata" else None
        on_arm, on_control = (int(counts[cell]) for counts in self.contrasts.outcomes)
        outcomes = ComparedOutcomes(arm=on_arm, control=on_control)
        untested = None if isfinite(z) else self._why_untested(described, outcomes)
        found = LookComparison(
            **{key: described[key] for key in ("arm", "control", "difference", "se", "favours")},
            stratum=stratum,
            z=finite(direction(self.spec) * z),
            benefit_z=finite(z),
            information=self.information,
            critical_value=finite(critical),
            futility_bound=finite(futility),
            alpha_spent=bounds.cumulative_alpha[-1],
            decision=DECISIONS[int(decide(z, critical, futility, sided=self.plan.sided, final=self.final))],
            outcomes=outcomes,
            repeated_ci=None if untested else self._repeated_ci(cell),
            conditional_power=None if untested or self.final else self._conditional_power(z),
            closed=self._closed(cell),
            crossed_at=self._crossed_at(described["arm"], stratum),
            reason=self._reason(untested, described),
            summary="",
        )
        found.summary = wording.summary(self.spec, self.plan, found, untested, self.final)
        return found

    @cached_property
    def _fractions(self) -> list[float]:
        return [*(look.information for look in self.earlier), self.information]

    @cached_property
    def _bounds(self) -> Boundaries:
        return boundaries(self.plan, self.plan.level(self.spec), self._fractions, self.final)

    @cached_property
    def _intervals(self) -> tuple[Floats, Floats]:
        return self.contrasts.interval(self._bounds.critical_values[-1])

    def _repeated_ci(self, cell: Cell) -> tuple[float, float] | None:
        if not isfinite(self._bounds.critical_values[-1]):
            return None
        return float(self._intervals[0][cell]), float(self._intervals[1][cell])

    @cached_property
    def _last_critical_value(self) -> float:
        """If the looks still to come take place as planned."""
        to_come = [look for look in self.plan.looks[len(self._fractions) : -1] if look > self.information]
        bounds = boundaries(self.plan, self.plan.level(self.spec), [*self._fractions, *to_come, 1], True)
        return float(bounds.critical_values[-1])

    def _conditional_power(self, z: float) -> float:
        from scipy.special import ndtr

        trend = z / sqrt(self.information)
        return float(ndtr((trend - self._last_critical_value) / sqrt(1 - self.information)))

    def _closed(self, cell: Cell) -> bool:
        if self.open_cells is None:
            return False
        both = np.ravel(self.open_cells[cell[0]] & self.open_cells[0])
        return not (both[cell[1]] if self.plan.scope == "strata" else both.any())

    @cached_property
    def _crossings(self) -> list[tuple[int, LookComparison]]:
        return [
            (number, found)
            for number, look in enumerate(self.earlier, 1)
            for found in look.comparisons
            if found.decision in ("efficacy", "harm")
        ]

    def _crossed_at(self, arm: str, stratum: Stratum | None) -> int | None:
        same = (number for number, found in self._crossings if (found.arm, found.stratum) == (arm, stratum))
        return next(same, None)

    def _why_untested(self, described: Fields, outcomes: ComparedOutcomes) -> str:
        minimum = self.plan.min_outcomes
        if described["difference"] is not None and min(outcomes.arm, outcomes.control) < minimum:
            return wording.too_few(
                minimum, described["arm"], outcomes.arm, described["control"], outcomes.control
            )
        return described["reason"] or absent.NO_SPREAD

    def _reason(self, untested: str | None, described: Fields) -> str | None:
        causes = [
            untested,
            not untested and described["se"] is None and wording.NO_WALD_ERROR,
            not isfinite(self._bounds.critical_values[-1]) and wording.NO_BOUND,
            self.final and wording.NO_LATER_LOOK,
        ]
        return "; ".join(cause for cause in causes if cause) or None
