"""How a method estimates each arm's response at a patient's covariates: by stratum, or with a kernel."""

from dataclasses import dataclass, replace

import numpy as np

from app.common.arrays import Array, Floats, Ints
from app.methods.estimates import Responses, in_every_stratum, in_own_stratum, rates
from app.methods.records import Records
from app.methods.state import State
from app.outcomes.tally import BinaryTally
from app.spec.patients import Patients
from app.spec.trial import TrialSpec

_LEAST_WEIGHT = 1e-200  # below it, smoothed sums lose their digits to underflow


@dataclass(frozen=True)
class ResponseModel:
    spec: TrialSpec

    @property
    def kept(self) -> list[Records]:
        """What it stores of every patient."""
        return []

    def start(self, batch: int) -> dict[str, Array]:
        return {}

    def observe(self, state: State, patients: Patients, arm: Ints, value: Floats) -> None:
        """Keeps what the tally does not."""

    def everywhere(self, state: State, trials: slice | Ints) -> Responses:
        """(arms, strata, trials)"""
        raise NotImplementedError

    def at(self, state: State, patients: Patients) -> Responses:
        """(arms, n), at the patients' own covariates."""
        found = self.everywhere(state, patients.columns)
        means = found.means[:, patients.stratum, np.arange(len(patients))]
        if found.sds is None or found.freedom is None:
            return Responses(means)
        return Responses(means, found.sds[:, 0], found.freedom[:, 0])


@dataclass(frozen=True)
class StrataModel(ResponseModel):
    """Each stratum's own outcomes."""

    priors: Floats

    def everywhere(self, state: State, trials: slice | Ints) -> Responses:
        return in_every_stratum(state.tally.of_trials(trials), self.priors)

    def at(self, state: State, patients: Patients) -> Responses:
        return in_own_stratum(state.tally, patients, self.priors, sees_all=True)


@dataclass(frozen=True)
class KernelModel(ResponseModel):
    """The outcomes of all strata with the same categorical levels, weighted by a Gaussian of their distance."""

    priors: Floats
    bandwidth: float

    def everywhere(self, state: State, trials: slice | Ints) -> Responses:
        tally = state.tally.of_trials(trials)
        if isinstance(tally, BinaryTally):
            successes, outcomes = self._smoothed(tally.successes, tally.outcomes)
            return rates(successes, outcomes, self.priors)
        plain = in_every_stratum(tally, self.priors)
        # Deviations from one stratum's mean keep constant outcomes exact, and large ones accurate.
        origin = plain.means[:, :1]
        sums, outcomes = self._smoothed(tally.outcomes * (tally.means - origin), tally.outcomes)
        means = origin + sums / np.maximum(outcomes, _LEAST_WEIGHT)
        return replace(plain, means=np.where(outcomes > _LEAST_WEIGHT, means, plain.means))

    def _smoothed(self, sums: Floats, outcomes: Floats) -> Floats:
        """The weight is a product over covariates, so they are smoothed one after another."""
        arms, _, trials = outcomes.shape
        decay = -0.5 / self.bandwidth**2 * np.maximum(outcomes.sum(1, keepdims=True), 1) ** 0.4
        cells, earlier = np.stack([sums, outcomes]), 1
        for position, size in zip(self.spec.stratifiers, self.spec.stratum_shape, strict=True):
            if (variable := self.spec.variables[position]).numeric:
                cells = cells.reshape(2, arms, earlier, size, -1, trials)
                cells = _along_intervals(cells, variable.scaled(variable.midpoints), decay)
            earlier *= size
        return cells.reshape(2, *outcomes.shape)


def _along_intervals(cells: Floats, midpoints: Floats, decay: Floats) -> Floats:
    """Spreads one occupied interval at a time, so that no array has two axes of intervals."""
    smoothed = np.zeros(cells.shape)
    for source in np.flatnonzero(cells[1].any(axis=(0, 1, 3, 4))):
        weights = np.exp(decay * ((midpoints - midpoints[source]) ** 2)[:, None])
        smoothed += weights[:, None, :, None] * cells[:, :, :, source, None]
    return smoothed
