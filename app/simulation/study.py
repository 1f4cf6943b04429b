"""One design under one scenario: all that a worker needs to run any part of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from app.common.arrays import Floats
from app.methods.allocator import Allocator
from app.methods.base import Method
from app.simulation import figures
from app.simulation.arrivals import arrivals_for
from app.simulation.board import Board
from app.simulation.engine import Run
from app.simulation.expected import over_the_trial
from app.simulation.looks import SINGLE_TEST, Schedule
from app.simulation.moments import Bins, Moments, Totals
from app.simulation.population import Population
from app.simulation.recorders import Balance, Course
from app.simulation.sizing import cohort_steps
from app.simulation.source import Cohort, PatientSource
from app.simulation.streams import Part
from app.spec.monitoring import Monitoring

_LARGEST_Z = 50
_STANDARD_ERRORS = 8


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

    def figures(self, part: Part, tick: Callable[[int], None]) -> figures.Figures:
        spec, source = self.population.spec, PatientSource(self.population, part)
        allocator = Allocator.start(self.method, part.trials)
        course, balance = Course(spec, part.trials), Balance(spec, allocator.state.tally)
        board = None if self.plan is None else Board(self.schedule, allocator)
        arrivals = arrivals_for(self.population, part.trials)
        run = Run(allocator, self.population.scenario.seed, part, arrivals, [course, balance], tick, board)
        for cohort in self._cohorts(source, board):
            run.enroll(cohort)
        if board is not None:
            board.final_look()
        truth, chances = self._truth(source), self.population.stratum_probabilities
        nulls = figures.true_nulls(spec, self.plan or SINGLE_TEST, truth, chances)
        return (
            figures.of_course(spec, course, balance)
            | figures.of_allocation(spec, allocator.state.tally, truth)
            | figures.of_estimates(allocator, truth, chances)
            | (figures.of_final_test(allocator, nulls) if board is None else figures.of_looks(board, nulls))
        )

    def bins(self) -> dict[str, Bins]:
        """By the figure's name."""
        size = self.population.spec.sample_size
        bins = {"allocation": Bins.of_counts(size, 1 / size), "z": Bins.between(-_LARGEST_Z, _LARGEST_Z)}
        if self.population.sds is None:
            return bins | {"failures": Bins.of_counts(size)}
        spreads = [
            np.ptp(found.extremes(self.population.spec)) for found in self.population.predictors.values()
        ]
        margin = _STANDARD_ERRORS * (self.population.sds.max() + max(spreads, default=0) / 2) / size**0.5
        return bins | {"mean_response": Bins.between(self.means.min() - margin, self.means.max() + margin)}

    def _cohorts(self, source: PatientSource, board: Board | None) -> Iterator[Cohort]:
        if board is not None and board.schedule.interim:
            return source.admitted(lambda: board.enrolling)
        return source.cohorts(cohort_steps(self.method, source.trials))

    def _truth(self, source: PatientSource) -> Floats:
        fixed = self.means[..., None]
        if not self.population.random_rates:
            return fixed
        return np.where(np.isnan(fixed), over_the_trial(self.population, source.means), fixed)
