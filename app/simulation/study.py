"""One design under one scenario, and the figures of each finished trial.

Figures have the trials on the last axis. NaN marks what does not exist.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from app.analysis.data import TrialData
from app.analysis.monitoring.boundaries import EFFICACY, FUTILITY, HARM
from app.analysis.monitoring.statistic import Contrasts
from app.analysis.wald import concurrent_rows, overall_differences
from app.common.arrays import Flags, Floats
from app.inference.estimates import Estimates, differences, ratio
from app.methods.allocator import Allocator
from app.methods.base import Method
from app.outcomes.base import Responses, Tally
from app.simulation.cohorts import Cohort, PatientSource, arrivals_for
from app.simulation.engine import Balance, Course, Recorder, Run, mean_range
from app.simulation.expected import over_the_trial
from app.simulation.follow_up import FollowUpLog, HeldCohorts
from app.simulation.looks import SINGLE_TEST, Board, Schedule
from app.simulation.moments import Bins, Moments, Totals
from app.simulation.patient_log import PatientLog
from app.simulation.population import Population
from app.simulation.sizing import closes_arms, cohort_steps
from app.simulation.streams import Part
from app.spec.monitoring import Monitoring
from app.spec.trial import TrialSpec

_ROUNDING = 1e-12

Figures = dict[str, Floats]
_LARGEST_Z = 50
_STANDARD_ERRORS = 8


def _course_figures(spec: TrialSpec, course: Course, balance: Balance) -> Figures:
    size = course.gained.sum((0, 1))
    optional = {"marginal_imbalance": balance.marginal(), "stratum_imbalance": balance.within_cells()}
    toll = (
        {"failures": size - course.total}
        if spec.outcome.counts_failures
        else {"mean_response": course.total / size}
    )
    return {name: figure for name, figure in optional.items() if figure is not None} | {
        "allocation_over_time": course.shares,
        "correct_guesses": course.guessed / size,
        "likeliest_arm_guesses": course.likeliest / size,
        **({} if spec.outcome.grows else toll),
    }


def _allocation_figures(spec: TrialSpec, tally: Tally, truth: Floats) -> Figures:
    """`truth` is (arms, strata, trials or 1)."""
    by_arm = tally.assigned.sum(1)
    size = by_arm.sum(0)
    merit = truth if spec.outcome.higher_is_better else -truth
    worse = merit.max(0) - merit > _ROUNDING * np.abs(merit).max(0)
    return {
        "sample_size": size,
        "allocation": by_arm / size,
        "stratum_allocation": ratio(tally.assigned, tally.assigned.sum(0)),
        "worse_arm_share": (tally.assigned * worse).sum((0, 1)) / size,
        "overall_imbalance": mean_range(spec, by_arm),
    }


def _estimate_figures(
    allocator: Allocator, data: TrialData, truth: Floats, stratum_probabilities: Floats
) -> Figures:
    found, true = (
        Estimates(*concurrent_rows(data, lambda tally: differences(tally.estimates()).stacked())),
        truth - truth[0],
    )
    low, high = found.interval
    errors = (concurrent_rows(data, partial(_believed_differences, allocator, data.spec))[0] - true)[
        1:, stratum_probabilities > 0
    ]
    return {
        "bias": (found.value - true)[1:],
        "coverage": np.where(np.isnan(low), np.nan, (low <= true) & (true <= high))[1:],
        "estimation_error": np.sqrt((errors**2).sum((0, 1))),
    }


def _believed_differences(allocator: Allocator, spec: TrialSpec, tally: Tally) -> Floats:
    method = allocator.method
    if spec is method.spec and (borrowed := method.borrowed(allocator.state.with_tally(tally))) is not None:
        means = borrowed[0]
    else:
        means = np.where(tally.outcomes > 0, tally.observed(), spec.outcome.empty_response)
    return np.asarray(means - means[0])[None]


def _final_test_figures(data: TrialData, nulls: Flags) -> Figures:
    """Each arm against the control over all strata, two-sided, with the level split evenly among them."""
    from scipy.special import ndtri

    z = Contrasts(data, SINGLE_TEST, estimated=False).benefit_z
    return _rejection_figures(np.abs(z) >= -ndtri(SINGLE_TEST.alpha / 2 / len(z)), nulls)


def _look_figures(board: Board, nulls: Flags) -> Figures:
    rejected, looks = board.rejected, np.arange(len(board.schedule.fractions))[:, None]
    tally = board.allocator.state.tally
    flags = {
        "efficacy": board.decisions == EFFICACY,
        "harm": board.decisions == HARM,
        "futility": board.decisions == FUTILITY,
        "rejections_by_look": rejected & (board.decided_at == looks[..., None, None]),
        "first_rejection": np.where(rejected, board.decided_at, len(looks)).min((0, 1)) == looks,
        "last_look": board.decided_at.max((0, 1)) == looks,
        "stopped_early": tally.assigned.sum((0, 1)) < board.spec.sample_size,
    }
    found = {name: marked.astype(float) for name, marked in flags.items()}
    return found | _rejection_figures(rejected, nulls)


def _calendar_figures(log: FollowUpLog) -> Figures:
    return {
        "look_times": log.look_times,
        "look_events": log.look_counts,
        "look_patients": log.enrolled_by(log.look_times),
        "duration": log.now,
        "events": np.fmax.reduce(log.look_counts),
    }


def _analysis_z(board: Board) -> Floats:
    """At the look that settled each overall comparison, signed as arm against control."""
    z = board.plan.direction(board.spec) * board.z[:, 0]
    return z if board.z.shape[1] == 1 else np.full(z.shape, np.nan)


def _wald_z(data: TrialData) -> Floats:
    return concurrent_rows(data, lambda tally: overall_differences(tally, data.stratified).z[None])[0, 1:]


def true_nulls(spec: TrialSpec, plan: Monitoring, truth: Floats, stratum_probabilities: Floats) -> Flags:
    """(arms but the control, strata or 1, trials or 1): the comparisons in which a rejection is false."""
    if plan.scope == "overall":
        truth = (truth * stratum_probabilities[:, None]).sum(1, keepdims=True)
    benefit = spec.direction * (truth[1:] - plan.null_response(spec, truth[0]))
    return np.asarray((np.abs(benefit) if plan.sided == 2 else benefit) <= _ROUNDING * np.abs(truth).max(0))


def _ratio_nulls(
    spec: TrialSpec, plan: Monitoring, log_ratios: Floats, stratum_probabilities: Floats
) -> Flags:
    """As `true_nulls`. Ratios do not average, so an overall null hypothesis must hold in every stratum."""
    benefit = plan.direction(spec) * (log_ratios[1:, :, None] - plan.null(spec))
    nulls = (np.abs(benefit) if plan.sided == 2 else benefit) <= 1e-9
    return np.asarray(
        nulls if plan.scope == "strata" else nulls[:, stratum_probabilities > 0].all(1, keepdims=True)
    )


def _rejection_figures(rejected: Flags, nulls: Flags) -> Figures:
    return {
        "rejections": rejected.astype(float),
        "rejection_rate": rejected.any((0, 1)).astype(float),
        "false_rejection_rate": np.where(nulls.any((0, 1)), (rejected & nulls).any((0, 1)), np.nan),
    }


@dataclass(frozen=True)
class Study:
    method: Method
    population: Population
    means: Floats  # (arms, strata): the truth, or NaN where each trial draws its own
    plan: Monitoring | None = None

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.population.spec, self.plan or SINGLE_TEST)

    def totals(self, part: Part, tick: Callable[[int], None]) -> Totals:
        found = self.figures(part, tick)
        binned = {
            name: np.array([bins.count(row) for row in np.atleast_2d(found[name])])
            for name, bins in self.bins().items()
        }
        return Totals({name: Moments.of(figure) for name, figure in found.items()}, binned)

    def figures(self, part: Part, tick: Callable[[int], None]) -> Figures:
        population, spec, plan = self.population, self.population.spec, self.schedule.plan
        source, allocator = PatientSource(population, part), Allocator.start(self.method, part.trials)
        course, balance = Course(spec, part.trials), Balance(spec, allocator.state.tally)
        run = self._run_followed if population.followed else self._run
        log, board = run(allocator, source, part, [course, balance], tick)
        truth, chances = self._truth(source), population.stratum_probabilities
        found = _course_figures(spec, course, balance) | _allocation_figures(
            spec, allocator.state.tally, truth
        )
        if population.distribution is None:
            nulls, data = true_nulls(spec, plan, truth, chances), log.final_data()
            found |= _estimate_figures(allocator, data, truth, chances) | {"z": _wald_z(data)}
        else:
            assert board is not None
            nulls = _ratio_nulls(spec, plan, population.distribution.log_ratios, chances)
            found["z"] = _analysis_z(board)
        if isinstance(log, FollowUpLog) and spec.outcome.grows:
            found |= _calendar_figures(log)
        if board is None:
            return found | _final_test_figures(log.data(), nulls)
        return found | (
            _look_figures(board, nulls) if self.plan else _rejection_figures(board.rejected, nulls)
        )

    def _run(
        self,
        allocator: Allocator,
        source: PatientSource,
        part: Part,
        recorders: list[Recorder],
        tick: Callable[[int], None],
    ) -> tuple[PatientLog, Board | None]:
        log = PatientLog(allocator, self.population.spec.sample_size)
        board = Board(self.schedule, log) if self.plan or self.population.distribution else None
        arrivals = arrivals_for(self.population, part.trials)
        run = Run(log, self.population.scenario.seed, part, arrivals, recorders, tick, board)
        for cohort in self._cohorts(source, board):
            run.enroll(cohort)
        if board is not None:
            board.final_look(np.flatnonzero(board.unsettled))
        return log, board

    def _run_followed(
        self,
        allocator: Allocator,
        source: PatientSource,
        part: Part,
        recorders: list[Recorder],
        tick: Callable[[int], None],
    ) -> tuple[PatientLog, Board | None]:
        log, held = FollowUpLog(allocator, self.population, self.schedule), HeldCohorts()
        board = Board(self.schedule, log)
        if closes_arms(self.population, self.plan):
            cohorts, following = log.admitted(source, board), recorders
        else:
            cohorts, following = source.cohorts(cohort_steps(self.method, part.trials)), [held]
        arrivals = arrivals_for(self.population, part.trials)
        run = Run(log, self.population.scenario.seed, part, arrivals, [log, *following], tick)
        for cohort in cohorts:
            run.enroll(cohort)
        log.finish(board)
        log.undo_after_last_look(held, recorders)
        return log, board

    def bins(self) -> dict[str, Bins]:
        """By the figure's name."""
        size = self.population.spec.sample_size
        bins = {"allocation": Bins.of_counts(size, 1 / size), "z": Bins.between(-_LARGEST_Z, _LARGEST_Z)}
        if self.population.spec.outcome.counts_failures:
            return bins | {"failures": Bins.of_counts(size)}
        if self.population.spec.outcome.grows:
            return bins
        if self.population.distribution:
            low, high = self.population.spec.outcome.response_range
            return bins | {"mean_response": Bins.of_counts(round(size * (high - low)), 1 / size)}
        sd = self.population.spec.outcome.spread(Responses(self.means.T, self.population.sds)).max()
        spreads = [
            np.ptp(found.extremes(self.population.spec)) for found in self.population.predictors.values()
        ]
        margin = _STANDARD_ERRORS * (sd + max(spreads, default=0) / 2) / size**0.5
        return bins | {"mean_response": Bins.between(self.means.min() - margin, self.means.max() + margin)}

    def _cohorts(self, source: PatientSource, board: Board | None) -> Iterator[Cohort]:
        if board is not None and board.schedule.interim:
            return source.admitted(lambda: board.enrolling)
        return source.cohorts(cohort_steps(self.method, source.trials))

    def _truth(self, source: PatientSource) -> Floats:
        fixed = self.means[..., None]
        if not self.population.random_rates:
            return fixed
        return np.where(np.isnan(fixed), over_the_trial(self.population, source.primary.means), fixed)
