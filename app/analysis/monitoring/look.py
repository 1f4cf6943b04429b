"""One look at one trial: every comparison against its boundaries."""

from dataclasses import dataclass
from functools import cached_property
from math import inf, isfinite, isnan, sqrt

import numpy as np

from app.analysis import wording as absent
from app.analysis.data import NEVER, TrialData
from app.analysis.figures import Fields, comparisons, figures
from app.analysis.findings import Analyses, finite, shown
from app.analysis.monitoring import wording
from app.analysis.monitoring.boundaries import DECISIONS, Boundaries, boundaries, decide
from app.analysis.monitoring.power import PowerCurve
from app.analysis.monitoring.results import AdjustedResult, LookAnalysis, LookComparison
from app.analysis.monitoring.sensitivity import Conduct, Sensitivities
from app.analysis.monitoring.stagewise import stagewise
from app.analysis.monitoring.statistic import Contrasts
from app.analysis.results import ComparedOutcomes
from app.analysis.wald import pooled_estimates
from app.common.arrays import Floats
from app.inference.estimates import SMALLEST
from app.spec.monitoring import Harm, Monitoring

__all__ = ["LookAnalysis", "LookComparison", "analyse_look"]

VERSION = 2  # version 1 compared all patients, also those enrolled after one of the two arms had closed
PLANNED_POWER = 0.8  # for a plan that states no effect

Cell = tuple[int, int, int]  # the arm among the others, the stratum or 0, and the one trial


def analyse_look(
    data: TrialData,
    plan: Monitoring,
    *,
    earlier: list[LookAnalysis],
    final: bool,
    conduct: Conduct | None = None,
) -> LookAnalysis:
    """For a batch of one. A look at full information is final, whatever `final` says."""
    if data.batch != 1:
        raise ValueError("analyse_look takes a batch of one trial; choose it with of_trials")
    information = data.information()
    look = _Look(Contrasts(data, plan), earlier, information, final or information >= 1, conduct)
    return LookAnalysis(
        version=VERSION,
        information=information,
        final=look.final,
        alpha=plan.working_alpha,
        comparisons=look.comparisons(),
    )


@dataclass(frozen=True)
class _Course:
    """One comparison's looks, up to this one."""

    before: list[LookComparison]
    fractions: list[float]
    final: bool
    closed: bool
    bounds: Boundaries


@dataclass(frozen=True)
class _Look:
    contrasts: Contrasts
    earlier: list[LookAnalysis]
    information: float
    final: bool
    conduct: Conduct | None

    def comparisons(self) -> list[LookComparison]:
        data, wald = self.contrasts.data, self.contrasts.differences
        arms = figures(
            data.tally.estimates() if self.plan.scope == "strata" else pooled_estimates(data.tally)
        )
        described = [
            comparisons(data.spec, arms[stratum], found, 0)
            for stratum, found in enumerate(figures(wald.with_control()))
        ]
        cells = [(other, stratum, 0) for stratum, row in enumerate(described) for other in range(len(row))]
        courses = {cell: self._course(cell, described[cell[1]][cell[0]]["arm"]) for cell in cells}
        found = {cell: self._comparison(cell, described[cell[1]][cell[0]], courses[cell]) for cell in cells}
        self._add_intervals(found, courses)
        return list(found.values())

    @property
    def plan(self) -> Monitoring:
        return self.contrasts.plan

    @cached_property
    def _analyses(self) -> Analyses:
        return Analyses(self.contrasts.comparisons)

    @cached_property
    def _sensitivities(self) -> Sensitivities | None:
        return Sensitivities(self._analyses, self.conduct) if self.conduct else None

    def _stratum(self, cell: Cell) -> dict[str, str] | None:
        return self.contrasts.data.spec.stratum_labels[cell[1]] if self.plan.scope == "strata" else None

    def _outcomes(self, cell: Cell) -> ComparedOutcomes:
        return ComparedOutcomes.of(self.contrasts.outcomes[(slice(None), *cell)])

    def _unchanged(self, cell: Cell, last: LookComparison) -> bool:
        """Whether no outcome or event has come in since that look."""
        events = self._analyses.analysis(*cell[:2]).events if self.contrasts.data.spec.outcome.grows else None
        return last.outcomes == self._outcomes(cell) and events in (
            None,
            last.analysis and last.analysis.events,
        )

    def _course(self, cell: Cell, arm: str) -> _Course:
        """A closed comparison's information stops growing, so its boundary stops falling."""
        data, stratum = self.contrasts.data, self._stratum(cell)
        before = [
            one
            for look in self.earlier
            for one in look.comparisons
            if (one.arm, one.stratum) == (arm, stratum)
        ]
        ends = data.groups.closed_from[[0, cell[0] + 1], :, 0].min(0)
        end = ends[cell[1]] if self.plan.scope == "strata" else ends.max()
        information, final = self.information, self.final
        if end != NEVER:
            information = data.information(int(end))
            if before and self._unchanged(cell, before[-1]):
                information = min(information, before[-1].information)
            final = information >= 1
        fractions = [
            *sorted({one.information for one in before if one.information < information}),
            information,
        ]
        bounds = boundaries(self.plan, self.plan.level(data.spec), fractions, final)
        return _Course(before, fractions, final, bool(end != NEVER), bounds)

    def _comparison(self, cell: Cell, described: Fields, course: _Course) -> LookComparison:
        contrasts, spec, bounds = self.contrasts, self.contrasts.data.spec, course.bounds
        z, harm_z = contrasts.benefit_z[cell], contrasts.harm_z[cell]
        critical, futility, harm = (
            bounds.critical_values[-1],
            bounds.futility_bounds[-1],
            bounds.harm_bounds[-1],
        )
        decision = decide(
            z,
            critical,
            futility,
            sided=self.plan.sided,
            final=self.final,
            z_without_margin=harm_z,
            harm_bound=harm,
        )
        analysis = self._analyses.analysis(*cell[:2])
        crossings = (
            number for number, one in enumerate(course.before, 1) if one.decision in ("efficacy", "harm")
        )
        found = LookComparison(
            **{key: described[key] for key in ("arm", "control", "difference", "se")},
            favours=analysis.favours if self.plan.statistic == "analysis" else described["favours"],
            stratum=self._stratum(cell),
            z=finite(spec.direction * z),
            benefit_z=finite(z),
            harm_z=finite(harm_z) if self.plan.harm else None,
            information=course.fractions[-1],
            critical_value=finite(critical),
            futility_bound=finite(futility),
            harm_bound=finite(harm),
            alpha_spent=bounds.cumulative_alpha[-1],
            decision=DECISIONS[int(decision)],
            worse=bool(harm_z <= (-critical if self.plan.sided == 2 else harm)),
            outcomes=self._outcomes(cell),
            analysis=analysis,
            sensitivity=self._sensitivities and self._sensitivities.of(*cell[:2]),
            repeated_ci=None,
            conditional_power=None,
            closed=course.closed,
            crossed_at=next(crossings, None),
            reason=None,
            summary="",
        )
        untested = None if isfinite(z) else self._why_untested(described, found)
        found.reason = wording.absences(self.plan, found, untested, self.final)
        found.cautions = wording.cautions(
            self.plan, found, self._looks_harmful(cell, course), self._doubted(cell, found)
        )
        found.summary = wording.summary(spec, self.plan, found, untested, self.final)
        return found

    def _why_untested(self, described: Fields, found: LookComparison) -> str:
        assert found.analysis is not None
        minimum, outcomes = self.plan.min_outcomes, found.outcomes
        if 0 < min(outcomes.arm, outcomes.control) < minimum:
            return wording.too_few(minimum, found.arm, outcomes.arm, found.control, outcomes.control)
        if self.plan.statistic in ("wald", "score"):
            return described["reason"] or absent.NO_SPREAD
        return found.analysis.reason or absent.NO_VARIATION

    def _looks_harmful(self, cell: Cell, course: _Course) -> bool:
        """By the analysis and the usual harm boundary, whatever the plan monitors."""
        spec, usual = self.contrasts.data.spec, Monitoring(sided=1, scope=self.plan.scope, harm=Harm())
        bound = boundaries(usual, usual.level(spec), course.fractions, course.final)
        return bool(
            spec.analysis_direction * self.contrasts.comparisons.effect.z[cell] <= bound.harm_bounds[-1]
        )

    def _doubted(self, cell: Cell, found: LookComparison) -> bool:
        """Whether a Wald or score statistic finds efficacy where the analysis would not."""
        spec = self.contrasts.data.spec
        if self.plan.statistic not in ("wald", "score") or found.decision != "efficacy":
            return False
        effect = self.contrasts.comparisons.effect
        z = effect.z_at(-spec.analysis_direction * self.plan.margin) if self.plan.margin else effect.z
        return not spec.analysis_direction * z[cell] >= (found.critical_value or inf)

    def _add_intervals(self, found: dict[Cell, LookComparison], courses: dict[Cell, _Course]) -> None:
        """Each needs the test inverted, which is done for all comparisons at once."""
        tested = {cell: one for cell, one in found.items() if one.benefit_z is not None}
        criticals = {
            cell: one.critical_value for cell, one in tested.items() if one.critical_value is not None
        }
        for cell, (low, high) in self._intervals({cell: (-z, z) for cell, z in criticals.items()}).items():
            if low is not None and high is not None:
                found[cell].repeated_ci = low, high
        for one in (found[cell] for cell in criticals if found[cell].repeated_ci is None):
            one.reason = "; ".join(filter(None, [one.reason, wording.NO_REPEATED_INTERVAL]))
        self._add_adjusted({cell: one for cell, one in tested.items() if self._stops(one)}, courses)
        going = {cell: one for cell, one in tested.items() if not (self.final or one.closed)}
        if going:
            self._add_power(going, courses[next(iter(going))])

    def _filled(self, values: dict[Cell, float]) -> Floats:
        """From the scale of benefit to that of the effect."""
        array = np.ones(self.contrasts.benefit_z.shape)
        for cell, value in values.items():
            array[cell] = value
        return self.contrasts.direction * array

    def _shown(self, value: float) -> float | None:
        return shown(value, self.plan.is_ratio(self.contrasts.data.spec))

    def _intervals(
        self, ends: dict[Cell, tuple[float, float]]
    ) -> dict[Cell, tuple[float | None, float | None]]:
        """The effects at which benefit's z would be these two values."""
        if not ends:
            return {}
        limits = [
            self.contrasts.effect.limit(self._filled({cell: pair[side] for cell, pair in ends.items()}))
            for side in (0, 1)
        ]
        low, high = np.minimum(*limits), np.maximum(*limits)
        return {
            cell: (self._shown(low[cell]), self._shown(high[cell])) for cell in ends if not isnan(low[cell])
        }

    def _stops(self, found: LookComparison) -> bool:
        return found.decision != "continue" and found.crossed_at is None

    def _add_adjusted(self, stopping: dict[Cell, LookComparison], courses: dict[Cell, _Course]) -> None:
        """Under stagewise ordering. Each drift is carried to the effect's scale by the test itself."""
        centres, ends, p_values = {}, {}, {}
        for cell, found in stopping.items():
            course, z = courses[cell], float(self.contrasts.benefit_z[cell])
            tested = {one.information for one in course.before if one.benefit_z is not None}
            upper = [
                bound if at in tested else inf
                for at, bound in zip(course.fractions, course.bounds.critical_values, strict=True)
            ]
            lower = [-bound if self.plan.sided == 2 else -inf for bound in upper]
            result, scale = stagewise(course.fractions, upper, lower, z), sqrt(found.information)
            centres[cell], ends[cell] = (
                z - result.drift * scale,
                (z - result.ci[0] * scale, z - result.ci[1] * scale),
            )
            p_values[cell] = max(result.p_two_sided if self.plan.sided == 2 else result.p_upper, SMALLEST)
        if not stopping:
            return
        effect, intervals = self.contrasts.effect, self._intervals(ends)
        shifted = effect.shifted(self._filled(centres))
        for cell, found in stopping.items():
            # With no earlier look to allow for, the estimate stands as it is, even an infinite one.
            estimate = effect.value[cell] if abs(centres[cell]) < 1e-6 else shifted[cell]
            found.adjusted = AdjustedResult(
                p=p_values[cell], estimate=self._shown(estimate), ci=intervals.get(cell)
            )

    def _add_power(self, going: dict[Cell, LookComparison], course: _Course) -> None:
        from scipy.special import ndtr

        plan, spec, effect = self.plan, self.contrasts.data.spec, self.contrasts.effect
        to_come = [look for look in plan.looks[len(course.fractions) : -1] if look > self.information]
        last = boundaries(plan, plan.level(spec), [*course.fractions, *to_come, 1], True).critical_values[-1]
        done, left = self.information, 1 - self.information
        # The effect for which z would gain 1 on average by full information.
        units = (effect.limit(-1.0) - effect.limit(1.0)) / 2 * sqrt(done) * self.contrasts.direction
        for cell, found in going.items():
            score, unit = float(self.contrasts.benefit_z[cell]) * sqrt(done), float(units[cell])
            found.conditional_power = float(ndtr((score / done - last) / sqrt(left)))
            planned = plan.planned(spec)
            if planned is None:
                drift, planned = self._planned_drift, plan.null(spec) + self._planned_drift * unit
            else:
                drift = (planned - plan.null(spec)) / unit if isfinite(unit) and unit else np.nan
            found.planned_effect = self._shown(planned) if isfinite(planned) else None
            found.conditional_power_planned = finite(ndtr((score + drift * left - last) / sqrt(left)))

    @cached_property
    def _planned_drift(self) -> float:
        level = self.plan.level(self.contrasts.data.spec)
        drift = boundaries(self.plan, level, self.plan.looks, True).drift
        return drift or PowerCurve.of(self.plan, level).drift_for(PLANNED_POWER)
