"""Ordered levels, numbered from 0: Wilcoxon's and van Elteren's tests, and proportional odds regression."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from app.common.arrays import Flags, Floats, Ints
from app.inference.adjustment import (
    EVENTS,
    EXPECTED,
    LEAST_INFORMATION,
    OBSERVED,
    PATIENTS_PER_COLUMN,
    ROWS,
    SHRINKAGE,
    VALUE,
    VARIANCE,
    Sample,
    Z,
    shrinkage,
)
from app.inference.effects import Effect, EitherEffect, SeparatelyTested, WaldEffect
from app.inference.estimates import ratio
from app.inference.fitting.logistic import expit
from app.inference.fitting.newton import first_alone, inverse, maximize
from app.inference.fitting.stratified import Strata
from app.inference.survival import EventShare

_FAR = 700.0  # the cut-point below the first level, and above the last


def _table(sample: Sample, levels: int) -> tuple[Floats, Floats]:
    """(sets, strata, levels): the patients on both arms, and on the arm."""
    cells = Strata(sample.strata.label * levels + sample.values.astype(np.intp), sample.strata.count * levels)
    both, on_arm = (cells.sums(own).reshape(len(own), -1, levels) for own in (sample.used, sample.on_arm))
    return both, on_arm


def _beyond(both: Floats, on_arm: Floats, arm_is_higher: Flags) -> Floats:
    """For arms that overlap in one level at most: the rows of `EventShare`.

    Its events are the patients whose level lies beyond all those of the other arm. Where that is everyone, the two
    arms say the same thing, so only the smaller counts.
    """
    high = np.where(arm_is_higher[:, None, None], on_arm, both - on_arm)
    low, sizes = both - high, np.maximum(both.sum(2), 1)
    mixed = high.any(2) & low.any(2)
    above = (high * (low[..., ::-1].cumsum(2)[..., ::-1] == 0)).sum(2) * mixed
    below = (low * (high.cumsum(2) == 0)).sum(2) * mixed
    apart = above + below == sizes
    above, below = above * ~(apart & (above > below)), below * ~(apart & (above <= below))
    events, by_chance = (above + below).sum(1), ((above * high.sum(2) + below * low.sum(2)) / sizes).sum(1)
    return np.array([events * arm_is_higher, np.where(arm_is_higher, by_chance, events - by_chance), events])


def _rank_test(both: Floats, on_arm: Floats) -> Floats:
    """With midranks. Each stratum's ranks are divided by its size plus one, which is van Elteren's weighting."""
    sizes, treated = both.sum(2, keepdims=True), on_arm.sum(2)
    scores = (both.cumsum(2) - (both + sizes) / 2) / (sizes + 1)
    pairs = treated * (sizes[..., 0] - treated) / np.maximum(sizes * (sizes - 1), 1)[..., 0]
    return ratio((on_arm * scores).sum((1, 2)), np.sqrt((pairs * (both * scores**2).sum(2)).sum(1)))


@dataclass(frozen=True)
class _Levels:
    """The patients whose strata say something, with the levels that occur among them numbered afresh."""

    used: Flags
    level: Ints
    counts: Floats  # (sets, levels)
    strata: Strata

    @classmethod
    def of(cls, sample: Sample, levels: int) -> "_Levels":
        given, used, strata = Strata(sample.values.astype(np.intp), levels), sample.used, sample.strata
        while True:
            seen = given.sums(used) > 0
            level = np.take_along_axis(seen.cumsum(1) - 1, given.label, 1).clip(0)
            # A stratum with everyone at the lowest level, or the highest, has an infinite intercept.
            above, below = (
                strata.sums(used & (level > 0)),
                strata.sums(used & (level < seen.sum(1)[:, None] - 1)),
            )
            kept = used & (strata.spread(above * below) > 0)
            if (kept == used).all():
                return cls(used, level * used, Strata(level, levels).sums(used), strata)
            used = kept

    @property
    def inflation_power(self) -> Floats:
        """Intercepts for small strata inflate the log odds ratio by the inverse of `shrinkage` to this power.

        It is 1 for two levels, as in logistic regression, and tends to 1/2 for many, as for a scale parameter.
        """
        tied = (self.counts**2).sum(1) / np.maximum(self.counts.sum(1), 1) ** 2
        return np.asarray(0.5 / (1 - np.minimum(tied, 0.5)))

    @property
    def first_guess(self) -> Floats:
        """The cut-points that fit all patients as one group, and an intercept of 0 for each stratum."""
        below = self.counts.cumsum(1)[:, :-1]
        cuts = np.log(np.maximum(below, 0.5) / np.maximum(self.counts.sum(1, keepdims=True) - below, 0.5))
        return np.hstack([cuts, np.zeros((len(cuts), self.strata.count))])


@dataclass(frozen=True)
class _ProportionalOdds:
    """The parameters are the slopes, the cut-points and the strata's intercepts, which are absorbed."""

    data: _Levels
    columns: Floats
    parameters: Floats

    @cached_property
    def _chances(self) -> tuple[Floats, Floats]:
        """Of a level up to the patient's own, and of one under it."""
        data, width = self.data, self.columns.shape[1]
        slopes, cuts, intercepts = np.split(
            self.parameters, [width, width + data.counts.shape[1] - 1], axis=1
        )
        cuts = np.where(data.counts[:, 1:] > 0, cuts, _FAR)
        edges = np.pad(cuts, [(0, 0), (1, 1)], constant_values=(-_FAR, _FAR))
        predictor = (slopes[:, None] @ self.columns)[:, 0] + data.strata.spread(intercepts)
        upper, lower = (expit(np.take_along_axis(edges, data.level + up, 1) - predictor) for up in (1, 0))
        return np.where(data.used, upper, 1), np.where(data.used, lower, 0)

    @cached_property
    def log_likelihood(self) -> Floats:
        upper, lower = self._chances
        return np.asarray(np.log(np.maximum(upper - lower, 1e-300)).sum(1))

    @cached_property
    def _absorbed(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The other parameters' score and information; the intercepts' own step, and their reply to the others'."""
        (upper, lower), data = self._chances, self.data
        chance = np.maximum(upper - lower, 1e-12)
        at_upper, at_lower = upper * (1 - upper), lower * (1 - lower)
        cuts = np.arange(data.counts.shape[1] - 1)[:, None]
        to_upper, to_lower = (np.hstack([-self.columns, data.level[:, None] == cuts + up]) for up in (0, 1))
        # The information is a sum of three squares: one for each cut-point, and one for the gap between them.
        gap = (to_upper - to_lower) * np.sqrt(at_upper * at_lower)[:, None] / chance[:, None]
        weighted = to_upper * at_upper[:, None], to_lower * at_lower[:, None]
        information = sum(
            a @ b.swapaxes(1, 2) for a, b in zip((*weighted, gap), (to_upper, to_lower, gap), strict=True)
        )
        score = ((weighted[0] - weighted[1]) / chance[:, None]).sum(2)
        totals = np.maximum(data.strata.sums(at_upper + at_lower), 1e-12)
        own = data.strata.sums((at_lower - at_upper) / chance) / totals
        shared = np.stack(
            [data.strata.sums(part) for part in (weighted[0] + weighted[1]).swapaxes(0, 1)], axis=1
        )
        reply = shared / totals[:, None]
        return (
            score + (shared @ own[..., None])[..., 0],
            information - shared @ reply.swapaxes(1, 2),
            own,
            reply,
        )

    @property
    def derivatives(self) -> tuple[Floats, Floats]:
        return self._absorbed[:2]

    @property
    def step(self) -> Floats:
        score, information, own, reply = self._absorbed
        step = (inverse(information) @ score[..., None])[..., 0]
        return np.hstack([step, own + (step[:, None] @ reply)[:, 0]])


def compare_levels(sample: Sample, levels: int, estimate: bool) -> Floats:
    """A rank test or, with covariates, the regression's score test; and if asked for, the log odds ratio."""
    found, covariates = np.full((len(ROWS), len(sample.values)), np.nan), sample.raw_columns.shape[1]
    table = _table(sample, levels)
    found[Z] = _rank_test(*table)
    if not (covariates or estimate):
        return found
    data, rank = _Levels.of(sample, levels), sample.columns.any(2).sum(1)
    found[SHRINKAGE] = kept = shrinkage(sample, data.used, rank)
    start = np.hstack([np.zeros((len(kept), covariates)), data.first_guess])
    if covariates:
        start, _ = maximize(partial(_ProportionalOdds, data, sample.columns), start)
    start = np.insert(start, 0, 0, axis=1)
    if covariates:
        score, information = first_alone(*_ProportionalOdds(data, sample.with_arm, start).derivatives)
        usable = (sample.freedom(sample.used) >= PATIENTS_PER_COLUMN * rank) & (
            information > LEAST_INFORMATION
        )
        found[Z] = ratio(score, np.sqrt(np.where(usable, information / kept, 0)))
    if estimate:
        parameters, fit = maximize(partial(_ProportionalOdds, data, sample.with_arm), start)
        information = first_alone(*fit.derivatives)[1]
        finite = information > LEAST_INFORMATION
        power = data.inflation_power
        found[VALUE] = np.where(finite, parameters[:, 0] * kept**power, np.copysign(np.inf, found[Z]))
        found[VALUE, np.isnan(found[Z])] = np.nan
        found[VARIANCE] = ratio(kept ** (2 * power - 1), finite * information)
        found[[OBSERVED, EXPECTED, EVENTS]] = _beyond(*table, found[Z] > 0)
    return found


def levels_effect(found: Floats, stratified: Flags) -> Effect:
    """From the rows of `compare_levels` without covariates."""
    model = WaldEffect(found[VALUE], found[VARIANCE], "a proportional odds estimate")
    share = EventShare(found[OBSERVED], found[EXPECTED], found[EVENTS], "the proportional odds estimate")
    odds = EitherEffect(np.isinf(model.value) & share.compared, share, model)
    within = SeparatelyTested(odds, found[Z], "Van Elteren's rank test, with {}")
    small = SeparatelyTested(within, found[Z], "{}, corrected for small strata")
    plain = SeparatelyTested(odds, found[Z], "Wilcoxon's rank test, with {}")
    return EitherEffect(stratified, EitherEffect(found[SHRINKAGE] < 1, small, within), plain)
