"""Comparing an arm with the control by regression on covariates, for many data sets at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.common.arrays import TIE, Flags, Floats, Ints
from app.inference.effects import (
    CautiousEffect,
    Effect,
    EitherEffect,
    Measure,
    SeparatelyTested,
    WaldEffect,
    contrast,
)
from app.inference.estimates import ratio
from app.inference.fitting.logistic import expit
from app.inference.fitting.stratified import (
    Strata,
    StratifiedFit,
    WeightedDesign,
    fit_linear,
    fit_logit,
    rescaled,
)
from app.inference.means import FULL_LEVERAGE

# The rows of what a regression hands back, each (sets,) and NaN where it does not exist.
Z, VALUE, VARIANCE, FREEDOM, STANDARDIZED, STANDARDIZED_VARIANCE, SHRINKAGE = range(7)
OBSERVED, EXPECTED, EVENTS = range(7, 10)  # of a log-rank test: on the arm, and on both
ROWS = range(10)

LEAST_INFORMATION = 1e-4  # about the arm's coefficient; under separation it tends to 0
PATIENTS_PER_COLUMN = 3
_ROUNDING = 1e-20


@dataclass(frozen=True)
class Sample:
    """Arrays are (sets, patients). A set is padded with patients who are on neither arm and not `present`."""

    values: Floats
    raw_columns: Floats  # (sets, columns, patients)
    strata: Strata
    on_control: Flags
    on_arm: Flags
    present: Flags  # on any arm: those over whom an estimate is standardized

    @cached_property
    def used(self) -> Flags:
        return self.on_control | self.on_arm

    @cached_property
    def columns(self) -> Floats:
        return rescaled(self.raw_columns, self.strata, self.used)

    @cached_property
    def with_arm(self) -> Floats:
        return np.concatenate([self.on_arm[:, None], self.columns], axis=1)

    @cached_property
    def shared(self) -> Flags:
        """Those present in the strata that have both arms."""
        both = np.minimum(self.strata.sums(self.on_arm), self.strata.sums(self.on_control))
        return self.present & (self.strata.spread(both) > 0)

    def freedom(self, used: Flags) -> Floats:
        """What is left after the strata's intercepts."""
        sizes = self.strata.sums(used)
        return np.asarray(sizes.sum(1) - (sizes > 0).sum(1))


def linear_adjustment(sample: Sample, standardize: bool) -> Floats:
    """Least squares with an HC3 variance."""
    found = np.full((len(ROWS), len(sample.values)), np.nan)
    # Measured from one of the outcomes, so that a large mean costs no digits.
    values = sample.values - np.take_along_axis(sample.values, sample.used.argmax(1, keepdims=True), 1)
    without_arm = fit_linear(values, sample.columns, sample.strata, sample.used)
    arm = sample.used * without_arm.design.unexplained(sample.on_arm.astype(float))
    information = (arm**2).sum(1, keepdims=True)
    influence = ratio(arm, np.where(information > LEAST_INFORMATION, information, 0))
    value = (influence * without_arm.residuals).sum(1)
    residuals, leverage = (
        without_arm.residuals - arm * value[:, None],
        without_arm.design.leverage + arm * influence,
    )
    freedom = sample.freedom(sample.used) - without_arm.design.rank - 1
    alone = ((leverage > FULL_LEVERAGE) & (np.abs(arm) > 1e-6)).any(1)
    varies = (residuals**2).sum(1) > _ROUNDING * ((sample.used * values) ** 2).sum(1)
    usable = varies & ~alone & (freedom > without_arm.design.rank)
    variance = ((influence * _deleted(residuals, leverage)) ** 2).sum(1)
    found[[VALUE, VARIANCE, FREEDOM]] = np.where(usable, [value, variance, freedom], np.nan)
    found[Z] = WaldEffect(found[VALUE], found[VARIANCE], "", found[FREEDOM]).z
    if standardize:
        fits = [
            fit_linear(values, sample.columns, sample.strata, own)
            for own in (sample.on_control, sample.on_arm)
        ]
        parts = [
            _mean_of(
                fit,
                fit.predictor,
                np.ones(values.shape),
                _deleted(fit.residuals, fit.design.leverage),
                sample.shared,
            )
            for fit in fits
        ]
        found[[STANDARDIZED, STANDARDIZED_VARIANCE]] = _contrast_of("difference", parts)
    return found


def _deleted(residuals: Floats, leverage: Floats) -> Floats:
    """Each patient's residual from the fit without them."""
    return np.asarray((leverage < FULL_LEVERAGE) * residuals / (1 - np.minimum(leverage, FULL_LEVERAGE)))


def logistic_adjustment(sample: Sample, measure: Measure, standardize: bool, estimate: bool) -> Floats:
    """The score test of logistic regression and, if asked for, the estimate."""
    found = np.full((len(ROWS), len(sample.values)), np.nan)
    null = fit_logit(sample.values, sample.columns, sample.strata, sample.used)
    arm = null.design.unexplained(sample.on_arm.astype(float))
    information, columns = (null.design.weights * arm**2).sum(1), null.design.rank
    enough = sample.freedom(sample.used) >= PATIENTS_PER_COLUMN * columns
    usable = enough & (information > LEAST_INFORMATION)
    found[SHRINKAGE] = kept = shrinkage(sample, null.design.weights > 0, columns)
    found[Z] = ratio((arm * null.residuals).sum(1), np.sqrt(usable * information / kept))
    if estimate:
        found[[VALUE, VARIANCE]] = np.where(usable, _logistic_estimate(sample, measure, kept), np.nan)
    if standardize:
        fits = [
            fit_logit(sample.values, sample.columns, sample.strata, own)
            for own in (sample.on_control, sample.on_arm)
        ]
        parts = [_rate_of(fit, fit.predictor, sample.shared) for fit in fits]
        found[[STANDARDIZED, STANDARDIZED_VARIANCE]] = _contrast_of(measure, parts)
    return found


def shrinkage(sample: Sample, informative: Flags, columns: Ints) -> Floats:
    """The share of the degrees of freedom that the strata and covariates leave, or 1 if that is nearly all.

    An intercept for each small stratum inflates the log odds ratio by about the inverse of this share. For
    matched pairs the correction is exact, and gives the estimate of conditional logistic regression.
    """
    freedom, patients = sample.freedom(informative), np.maximum(informative.sum(1), 1)
    left = freedom - columns
    small = (freedom < 0.95 * (patients - 1)) | (left < 0.9 * (patients - 1))
    return np.where(small, np.maximum(left / patients, 0.25), 1.0)


def _logistic_estimate(sample: Sample, measure: Measure, kept: Floats) -> Floats:
    """NaN where the arm separates the outcomes, since the model's variance then means nothing."""
    fit = fit_logit(sample.values, sample.with_arm, sample.strata, sample.used)
    slope, variance = fit.slopes[:, 0], fit.design.inverse[:, 0, 0]
    # The direction of a separation has dropped out of the inverse, or is about to.
    others = WeightedDesign(sample.columns, sample.strata, fit.design.weights)
    finite = (others.weights * others.unexplained(sample.on_arm.astype(float)) ** 2).sum(
        1
    ) > LEAST_INFORMATION
    if measure == "odds_ratio":
        return np.where(finite, [slope * kept, variance * kept], np.nan)
    changes = [given - sample.on_arm.astype(np.float64) for given in (0, 1)]
    parts = [
        _rate_of(fit, fit.predictor + slope[:, None] * change, sample.shared & sample.used, change)
        for change in changes
    ]
    value, robust = _contrast_of(measure, parts)
    return np.where(finite, [value, robust / kept], np.nan)


def _rate_of(
    fit: StratifiedFit, predictor: Floats, over: Flags, arm_change: Floats | None = None
) -> tuple[Floats, Floats]:
    rates = expit(predictor)
    rates = np.where(np.abs(predictor) > 17, rates.round(), rates)  # where the fit stopped short of certainty
    return _mean_of(fit, rates, rates * (1 - rates), fit.residuals, over, arm_change)


def _mean_of(
    fit: StratifiedFit,
    predicted: Floats,
    slopes: Floats,
    residuals: Floats,
    over: Flags,
    arm_change: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The mean prediction, and each patient's influence on it: through the fit, and as one of the mean's terms.

    `arm_change` is what was added to the first column to make the predictions.
    """
    design, shares = fit.design, ratio(over, over.sum(1, keepdims=True))
    mean, gradient = (over * predicted).sum(1) / np.where(over.any(1), over.sum(1), np.nan), shares * slopes
    through_fit = design.solve(gradient)[1]
    if arm_change is not None:
        through_fit += (gradient * arm_change).sum(1, keepdims=True) * (
            design.inverse[:, :1] @ design.centred
        )[:, 0]
    return mean, through_fit * residuals + shares * (predicted - mean[:, None])


def _contrast_of(measure: Measure, parts: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    means, influences = (np.array(arrays) for arrays in zip(*parts, strict=True))
    return contrast(measure, means, lambda slopes: ((slopes[..., None] * influences).sum(0) ** 2).sum(1))


def adjusted_effect(found: Floats, unadjusted: Effect, names: tuple[str, str], confounded: bool) -> Effect:
    """From a regression's rows. `names` are those of its test and its estimate."""
    test, estimate = names
    freedom = None if np.isnan(found[FREEDOM]).all() else found[FREEDOM]
    model = WaldEffect(found[VALUE], found[VARIANCE], estimate, freedom)
    effect: Effect = EitherEffect(
        ~np.isnan(model.se),
        SeparatelyTested(model, found[Z], f"{test}, with {{}}"),
        SeparatelyTested(
            unadjusted,
            found[Z],
            f"{test}. The model gives no finite estimate, so that and its interval are unadjusted",
        ),
    )
    nothing = np.full(found[Z].shape, np.nan)
    absent = WaldEffect(nothing, nothing, test)
    if not confounded:
        # An unadjusted estimate must not stand beside a test that points the other way.
        contradicts = np.isnan(model.se) & (np.sign(unadjusted.value) * found[Z] < -TIE)
        effect = EitherEffect(contradicts, SeparatelyTested(absent, found[Z], "{}"), effect)
    small = SeparatelyTested(effect, found[Z], "{}, corrected for small strata or many covariates")
    effect = EitherEffect(found[SHRINKAGE] < 1, small, effect)
    if confounded:
        name = "Standardized over all patients by a regression for each arm"
        own = WaldEffect(found[STANDARDIZED], found[STANDARDIZED_VARIANCE], name)
        effect = EitherEffect(~np.isnan(own.value), CautiousEffect(effect, own), effect)
        # Without the covariates, the allocation would pass for an effect.
        return EitherEffect(~np.isnan(found[Z]), effect, absent)
    fallback = SeparatelyTested(
        unadjusted, unadjusted.z, "{}; unadjusted, since the regression cannot be fitted"
    )
    return EitherEffect(~np.isnan(found[Z]), effect, fallback)
