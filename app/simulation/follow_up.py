"""Trials whose primary outcome is not told to the method: a time to event, or any outcome with `design.adapts_on`.

Each patient's outcome becomes known at some time, and a look sees what is known by then. Time is the calendar's for
a time to event, and is otherwise counted in enrollments.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from app.analysis.data import TrialData
from app.common.arrays import Flags, Floats, Ints
from app.methods.allocator import Allocator
from app.simulation.cohorts import Cohort, PatientSource
from app.simulation.engine import NO_ARM, EnrolledCohort, Recorder
from app.simulation.looks import Board, Schedule, Watcher
from app.simulation.patient_log import PatientLog
from app.simulation.population import Population


class FollowUpLog(PatientLog):
    """It is a recorder of the run. Its arrays are (patients, trials)."""

    def __init__(self, allocator: Allocator, population: Population, schedule: Schedule) -> None:
        spec, scenario, trials = population.spec, population.scenario, allocator.state.batch
        super().__init__(allocator, spec.sample_size, spec)
        self.outcome, self.limit = spec.outcome, scenario.max_duration or np.inf
        self.entries = np.arange(spec.sample_size, dtype=float)
        if self.outcome.grows:
            self.entries = (self.entries + 0.5) * population.accrual / spec.sample_size
        self.thresholds = np.array([*schedule.interim, spec.planned_information])
        self.values = np.full((spec.sample_size, trials), np.nan)  # as they will be in the end
        self.ends = np.full(self.values.shape, -np.inf)  # when each of them is known
        self.counted = np.zeros(self.values.shape, dtype=bool)  # whether it adds to the information
        self.now = np.zeros(trials)  # the time of each trial's last look
        # By look, and NaN for one that is not taken.
        self.look_times, self.look_counts = np.full((2, len(self.thresholds), trials), np.nan)
        self._arriving: Ints | None = None  # (patients + 1, trials): what is counted just before each patient

    def record(self, enrolled: EnrolledCohort) -> None:
        steps, primary = enrolled.cohort.steps, enrolled.cohort.primary
        assert primary is not None
        rows, entered = slice(steps.start, steps.stop), enrolled.arm != NO_ARM
        values = primary.outcomes[:, 0].astype(float)
        for arm in range(1, primary.outcomes.shape[1]):
            values = np.where(enrolled.arm == arm, primary.outcomes[:, arm], values)
        # The other recorders sum up the primary outcome, and not the one that steers.
        enrolled.value[...] = values * entered
        counted = known = entered if primary.reported is None else entered & primary.reported
        if self.outcome.grows:
            if primary.lost is not None:
                counted = known & (values <= primary.lost)
                values = np.where(counted, values, self.outcome.pending(primary.lost))
            ends = self.entries[rows, None] + np.abs(values)
        else:
            # Outcomes that are due together arrive before the next patient, the earliest enrolled first.
            turn = self.entries[rows, None]
            ends = (turn if primary.due is None else primary.due) + (turn + 1) / (len(self.entries) + 1)
        self.values[rows] = np.where(known, values, np.nan)
        self.ends[rows], self.counted[rows] = np.where(known, ends, self.entries[rows, None]), counted
        if self._arriving is not None:
            place = self.entries.searchsorted(self.ends[rows]).clip(steps.stop)
            np.add.at(self._arriving, (place, np.arange(len(self.now))), counted)

    def data_of(self, trials: Ints) -> TrialData:
        """As it is known at these trials' last look."""
        now = self.now[trials]
        rows = slice(min(int(self.entries.searchsorted(now.max(), "right")), self._enrolled))
        columns = slice(None) if len(trials) == len(self.now) else trials
        pending = self.outcome.pending(now - self.entries[rows, None])
        values = np.where(self.ends[rows, columns] <= now, self.values[rows, columns], pending)
        patients = replace(self._rows.first(rows.stop).of_trials(columns), value=values)
        return self.allocator.of_trials(columns).data(patients, self._spec)

    def final_data(self) -> TrialData:
        """With the outcomes that were still on their way."""
        return self.data(self.values)

    def admitted(self, source: PatientSource, board: Board) -> Iterator[Cohort]:
        """One step at a time, each after the looks that fall before it."""
        arriving = self._arriving = np.zeros((len(self.entries) + 1, len(self.now)), np.intp)
        count, steps = np.zeros(len(self.now), np.intp), iter(range(len(self.entries)))

        def enrolling() -> Flags | None:
            count[:] += arriving[next(steps)]
            while len(due := np.flatnonzero(board.unsettled & (count >= self._next_threshold(board)))):
                self._take_next(board, due, self._counted_times(due))
            return board.enrolling

        return source.admitted(enrolling)

    def finish(self, watcher: Watcher) -> None:
        """Takes the looks that are left once the last patient is in."""
        times = self._counted_times(slice(None))
        while len(due := np.flatnonzero(watcher.unsettled & (watcher.taken < len(self.thresholds)))):
            self._take_next(watcher, due, times if len(due) == len(times) else times[due])

    def _next_threshold(self, watcher: Watcher) -> Ints:
        return self.thresholds.take(watcher.taken, mode="clip")

    def _counted_times(self, trials: Ints | slice) -> Floats:
        """(trials, patients), rising. Infinite for what never counts."""
        ends = self.ends[:, trials]
        times = np.where(self.counted[:, trials] & (ends <= self.limit), ends, np.inf).T.copy()
        times.sort()
        return times

    def _take_next(self, watcher: Watcher, trials: Ints, times: Floats) -> None:
        """A trial that falls short of its next look has its final one, when nothing more can become known."""
        counts, last = self._next_threshold(watcher)[trials], len(self.thresholds) - 1
        now = times[np.arange(len(trials)), counts - 1]
        if (short := np.isinf(now)).any():
            now[short] = np.minimum(self.ends[:, trials[short]].max(0), self.limit)
            counts[short] = np.isfinite(times[short]).sum(1)
        looks = np.where(short, last, watcher.taken[trials])
        self.now[trials] = self.look_times[looks, trials] = now
        watcher.outcomes[trials] = self.look_counts[looks, trials] = counts
        if (interim := looks < last).any():
            watcher.look(trials[interim], looks[interim])
        if not interim.all():
            watcher.final_look(trials[~interim])
        watcher.taken[trials] = looks + 1

    def enrolled_by(self, times: Floats) -> Floats:
        return np.where(np.isnan(times), np.nan, self.entries.searchsorted(times, "right"))

    def undo_after_last_look(self, held: "HeldCohorts", recorders: Sequence[Recorder]) -> None:
        """Leaves out the patients who came after their trial had ended, and passes on the others."""
        sizes, assigned = self.enrolled_by(self.now), self.allocator.state.tally.assigned
        for enrolled in held:
            steps = enrolled.cohort.steps
            if steps.stop > sizes.min():
                late = np.array(steps)[:, None] >= sizes
                cell = (enrolled.arm[late] * assigned.shape[1] + enrolled.cohort.stratum[late]) * len(sizes)
                np.subtract.at(assigned.ravel(), cell + np.nonzero(late)[1], 1.0)
                enrolled.arm[late] = self._rows.arm[steps.start : steps.stop][late] = NO_ARM
                enrolled.value[late] = enrolled.likeliest[late] = 0
            for recorder in recorders:
                recorder.record(enrolled)


class HeldCohorts(list[EnrolledCohort]):
    """Where a look can only end the trial, all looks wait until the last patient. That lets them share one batch."""

    def record(self, enrolled: EnrolledCohort) -> None:
        self.append(replace(enrolled, cohort=replace(enrolled.cohort, primary=None, outcomes=np.empty(0))))
