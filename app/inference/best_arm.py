"""Each arm's chance of having the highest success rate, under independent beta distributions.

It is the integral of the arm's density times the others' distribution functions, taken over the log odds,
where all of them are smooth. Every arm cuts the axis at its own scale, so that a narrow distribution is
resolved beside a wide one. Each panel has Gauss-Legendre nodes, and the distribution functions come from
integrating the densities through those same nodes.
"""

from functools import cache
from math import ceil, sqrt

import numpy as np
from numpy.polynomial import legendre

from app.common.arrays import Flags, Floats

_NODES = 6
_LOG_FLOOR = -230.0  # clear of subnormal numbers, which are slow
_WORKING_SIZE = 60_000  # numbers in one array, to stay in the processor's cache


def chance_of_best(wins: Floats, losses: Floats, open_arms: Flags | None, power: float) -> Floats:
    """(arms, n) for Beta(wins, losses), both at least 1, accurate enough to be raised to `power`."""
    scores = _scores(power)
    width = max(1, _WORKING_SIZE // (len(wins) ** 2 * len(scores) * _NODES))
    chances = np.empty(wins.shape)
    for first in range(0, wins.shape[1], width):
        part = np.s_[:, first : first + width]
        rivals = None if open_arms is None else open_arms[part]
        chances[part] = _integrate(wins[part], losses[part], rivals, scores)
    return chances


@cache
def _rule() -> tuple[Floats, Floats, Floats]:
    """On [0, 1]: the nodes, their weights, and the matrix that integrates from 0 to each node."""
    nodes, weights = legendre.leggauss(_NODES)
    basis = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    partial = legendre.legvander(nodes, _NODES) @ legendre.legint(basis, lbnd=-1)
    return (nodes + 1) / 2, weights / 2, partial / 2


def _scores(power: float) -> Floats:
    """Where an arm cuts the axis, as normal scores. A low power magnifies the tails: go further, and finer."""
    reach = max(5.5, sqrt(23 / power))
    step = min(2, 16 / reach)
    return np.linspace(-reach, reach, 2 * ceil(reach / step + 0.5))[:, None]


def _cuts(wins: Floats, total: Floats, scores: Floats) -> Floats:
    """(cuts, n), rising: about where each arm's log density lies score²/2 below its peak."""
    rate = wins / total
    offset = np.sign(scores) * np.log1p(np.abs(scores) / np.sqrt(wins * (1 - rate)))
    for _ in range(3):  # Newton's method, on a convex function
        grown = rate * np.expm1(np.minimum(offset, 600))
        drop = total * np.log1p(grown) - wins * offset
        offset -= (drop - scores**2 / 2) / (total * (rate + grown) / (1 + grown) - wins)
    return np.sort((offset + np.log(wins / (total - wins))).reshape(-1, wins.shape[-1]), axis=0)


def _densities(wins: Floats, total: Floats, log_odds: Floats) -> Floats:
    """(arms, nodes, panels, n), each 1 at its peak."""
    peak = wins * np.log(wins / total) + (total - wins) * np.log1p(-wins / total)
    logs = wins * log_odds
    logs -= total * np.log1p(np.exp(log_odds))
    logs -= peak
    return np.exp(np.maximum(logs, _LOG_FLOOR, out=logs), out=logs)


def _integrate(wins: Floats, losses: Floats, open_arms: Flags | None, scores: Floats) -> Floats:
    nodes, weights, partial = _rule()
    arms, total = len(wins), wins + losses
    cuts = _cuts(wins[:, None], total[:, None], scores)
    widths = np.diff(cuts, axis=0)
    mass = _densities(wins[:, None, None], total[:, None, None], cuts[:-1] + widths * nodes[:, None, None])
    mass *= widths
    by_node = mass.reshape(arms, _NODES, -1)
    panels = (weights @ by_node).reshape(arms, *widths.shape)
    below = (partial @ by_node).reshape(mass.shape)
    below[:, :, 1:] += panels[:, :-1].cumsum(1)[:, None]
    whole = panels.sum(1)
    below *= 1 / whole[:, None, None]
    np.maximum(below, np.exp(_LOG_FLOOR), out=below)
    if open_arms is not None:
        below = np.where(open_arms[:, None, None], below, 1)
    mass /= below
    mass *= below.prod(0)
    return np.asarray((weights @ by_node).reshape(panels.shape).sum(1) / whole)
