"""How an arm's strata share their outcomes. Arrays are (arms, strata, batch) unless said otherwise."""

from typing import Any

import numpy as np

from app.common.arrays import TIE, Floats, Ints
from app.inference.fitting.beta_binomial import fit_beta_binomial
from app.outcomes.tally import BinaryTally
from app.spec.patients import Patients

Counts = tuple[Floats, Floats]  # successes, and all outcomes


def reach(tally: BinaryTally, threshold: float) -> Floats:
    """How far apart two rates may be and count as alike, (batch,). Below two outcomes, any are."""
    outcomes = tally.outcomes.sum((0, 1))
    return np.where(outcomes < 2, 2, threshold / np.log(np.maximum(outcomes, 2)) + TIE)


def similar_here(tally: BinaryTally, within: Floats, patients: Patients) -> Counts:
    """The sums over the strata whose rate is near that of each patient's own, (arms, n)."""
    rates, columns = tally.means, patients.columns
    own = patients.here(rates)[:, None]
    rates, within = rates[..., columns], within[columns]
    near = (rates >= own - within) & (rates <= own + within)
    return (tally.successes[..., columns] * near).sum(1), (tally.outcomes[..., columns] * near).sum(1)


def similar(tally: BinaryTally, within: Floats) -> Counts:
    """`similar_here` for every stratum: the rates are sorted together with the ends of their windows."""
    rates = tally.means
    order = np.concatenate([rates - within, rates, rates + within], axis=1).argsort(axis=1, kind="stable")

    def pooled(counts: Floats) -> Floats:
        marks = np.concatenate([np.zeros_like(counts), counts, np.zeros_like(counts)], axis=1)
        np.put_along_axis(marks, order, np.take_along_axis(marks, order, 1).cumsum(1), 1)
        below, _, through = np.split(marks, 3, axis=1)
        return np.asarray(through - below)

    return pooled(tally.successes), pooled(tally.outcomes)


def clusters(tally: BinaryTally, within: Floats) -> tuple[Counts, Counts]:
    """Joins strata whose rates are neighbours. Returns the sums by cluster, and each stratum's cluster's."""
    # Empty strata sort last, out of reach of any rate, and so form a cluster that sums to 0.
    slot = _cluster_slots(np.where(tally.outcomes > 0, tally.means, 2 + within), within)
    successes, outcomes = (
        np.bincount(slot.ravel(), counts.ravel(), slot.size).astype(float).reshape(slot.shape)
        for counts in (tally.successes, tally.outcomes)
    )
    return (successes, outcomes), (successes.take(slot), outcomes.take(slot))


def _cluster_slots(rates: Floats, within: Floats) -> Ints:
    """Each cell's flat position once its stratum is replaced by the rank of its cluster."""
    arms, strata, batch = rates.shape
    start = np.arange(arms)[:, None, None] * (strata * batch) + np.arange(batch)
    order = start + rates.argsort(axis=1) * batch
    rank = np.zeros(rates.shape, dtype=np.intp)
    rank[:, 1:] = (np.diff(rates.take(order), axis=1) > within).cumsum(1)
    slot = np.empty_like(rank)
    slot.put(order, start + rank * batch)
    return slot


def fitted_shapes(groups: Counts, cache: dict[str, Any]) -> Floats:
    """Each arm's α and β, (2, arms, batch). Only those whose counts changed are fitted again."""
    successes, outcomes = groups
    if "beta_binomial" not in cache:
        shapes = np.full((2, len(outcomes), outcomes.shape[-1]), np.inf)
        cache["beta_binomial"] = shapes, np.zeros((2, *outcomes.shape))
    shapes, seen = cache["beta_binomial"]
    arm, trial = np.nonzero(((successes != seen[0]) | (outcomes != seen[1])).any(1))
    if len(arm):
        shapes[:, arm, trial] = fit_beta_binomial(successes[arm, :, trial].T, outcomes[arm, :, trial].T)
        seen[0], seen[1] = groups
    return np.asarray(shapes)
