"""The methods that model the responses, whose limit holds only if the model can fit the truth.

The functional urn follows Theorems 3.1 and 3.2 of Aletti, Ghiglietti and Rosenberger (2018).
"""

import numpy as np

from app.common.arrays import Floats, Ints
from app.methods.covariate_adjusted.cara import Cara
from app.methods.covariate_adjusted.functional_urn import FunctionalUrn, overlaps, rewards, success_chances
from app.methods.covariate_adjusted.modelled import ModelledMethod
from app.simulation.theory.limits import (
    EXTREME_RATE,
    FLOOR_BINDS,
    TOO_LARGE,
    Limits,
    NoLimit,
    Setting,
    at_floor,
)
from app.simulation.theory.rules import splitting, weighted_products
from app.simulation.theory.targeted import SLOW_URN, Steering, toward_target, tracked, urn_aim
from app.simulation.theory.urns import NORMAL_BOUND, SLOW_MIXING, Equilibrium, equilibrium, fluctuations
from app.spec.columns import Columns

SHARED_FIT = "The regression does not fit each stratum on its own"
_FIT = 1e-7
KNOWN_RESPONSES = (
    "The variance assumes known response distributions, and so understates the limit for a real trial, "
    "which has to estimate them."
)
_MAX_CELLS = 120  # arms × strata: every pair of urns is correlated
_NORMAL_NODES = np.linspace(-6, 6, 241)


def cara(method: Cara, setting: Setting) -> Limits:
    limits = toward_modelled_target(method, setting, Steering(method.gamma))
    if method.gamma and len(setting.occurring) > 1 and method.target != "best":
        # A floor in one stratum moves the trial's shares off target, and so the pull in every other.
        limits.no_limit(FLOOR_BINDS, at_floor(np.nan_to_num(limits.allocation), method.min_probability).any())
        limits.no_variance(
            "With design.gamma the strata pull on one another, and the variance is not worked out."
        )
    return limits


def toward_modelled_target(method: ModelledMethod, setting: Setting, steering: Steering) -> Limits:
    saturated = fits_each_stratum_alone(method, setting)
    limits = toward_target(method, setting, steering, pools_spread=True)
    limits.limit_only(f"{SHARED_FIT}, and its variance and bound are not worked out.", not saturated)
    return limits.noting(
        "The kernel narrows slowly; the limit ignores its smoothing.", method.model == "kernel"
    )


def fits_each_stratum_alone(method: ModelledMethod, setting: Setting) -> bool:
    """Whether the model comes to each stratum's own means in the end. NoLimit if it cannot fit the truth."""
    if method.model != "regression":
        return True
    if setting.varies_within_strata:
        raise NoLimit("The regression follows covariates within a stratum, and that limit is not worked out.")
    if setting.extreme.any():
        raise NoLimit(EXTREME_RATE)
    spec = setting.spec
    # Only these columns are constant within a stratum, as the truth is.
    usable = [at for at in method.regressors if at in spec.stratifiers and not spec.variables[at].numeric]
    levels = np.zeros((len(spec.variables), len(setting.occurring)), dtype=np.intp)
    levels[spec.stratifiers] = spec.stratum_levels[:, setting.occurring]
    columns = Columns(spec, usable).of(levels, np.zeros(levels.shape)).T
    linear = spec.outcome.to_linear(setting.means).T
    linear = linear - linear[0]
    coefficients, _, rank, _ = np.linalg.lstsq(columns, linear)
    unit = 1 if (sds := setting.sds_if_any) is None else sds[:, 0]
    if (np.abs(columns @ coefficients - linear) > _FIT * (unit + np.abs(linear).max(0))).any():
        raise NoLimit("The regression cannot fit the scenario's responses, so its estimates miss the truth.")
    return bool(rank == len(columns)) and len(usable) == len(method.regressors)


def functional_urn(method: FunctionalUrn, setting: Setting) -> Limits:
    if method.reinforcement == "target":
        return toward_modelled_target(method, setting, Steering(through_urn=True)).noting(SLOW_URN)
    saturated = fits_each_stratum_alone(method, setting)
    if setting.extreme.any():
        raise NoLimit(EXTREME_RATE)
    urn = equilibrium(splitting(len(setting.means), 0).mean(_mean_merit(method, setting)))
    limits = urn.limits(0)
    # Forced assignments in one stratum skew the updates of every urn.
    limits.no_limit(FLOOR_BINDS, bool(at_floor(urn.shares.T, method.min_probability).any()))
    limits.no_limit(
        "Another stratum's urn has no known limit, and it feeds this one.", bool(urn.reducible.any())
    )
    if np.isnan(limits.allocation).all():
        return limits
    if method.reinforcement == "play_the_winner":
        limits.lower_bound = tracked(urn_aim(setting), Steering(), 0, setting).lower_bound
        limits.no_bound(f"{SHARED_FIT}, and its bound is not worked out.", not saturated)
    else:
        limits.no_bound(NORMAL_BOUND)
    if setting.means.size > _MAX_CELLS:
        return limits.no_variance(TOO_LARGE)
    _add_variance(limits, _covariance(method, urn, setting), setting.stratum_probabilities)
    limits.no_variance(SLOW_MIXING, urn.slow)
    return limits.noting(KNOWN_RESPONSES, len(setting.occurring) > 1 and not urn.slow.all())


def _add_variance(limits: Limits, covariance: Floats, probabilities: Floats) -> None:
    limits.variance = np.einsum("kss->ks", covariance).copy()
    limits.variance_between = covariance @ probabilities @ probabilities - limits.variance @ probabilities**2


def _mean_merit(method: FunctionalUrn, setting: Setting) -> Floats:
    """(arms, strata): the part of its ball that an arm keeps, on average."""
    if method.reinforcement == "play_the_winner":
        return setting.means
    assert method.reference_sd is not None
    return _score(method, setting, 0, np.hypot(setting.normal_sds, method.reference_sd)[..., None])[..., 0]


def _score(method: FunctionalUrn, setting: Setting, residuals: Floats | float, sd: Floats | float) -> Floats:
    """(arms, strata, residuals)"""
    from scipy.special import ndtr

    lead = (setting.means[..., None] + residuals - method.references[setting.occurring]) / sd
    return np.asarray(ndtr(lead if setting.spec.outcome.higher_is_better else -lead))


def _covariance(method: FunctionalUrn, urn: Equilibrium, setting: Setting) -> Floats:
    """(arms, strata, strata), of the shares of patients. The state is every urn, then every stratum's shares."""
    from scipy.linalg import block_diag

    strata, arms = urn.shares.shape
    # No urn's drift involves another's, so an urn without a variance can be left out.
    feedback = block_diag(*(urn.feedback - urn.shares[:, None]) * ~urn.slow[:, None, None])
    zero = np.zeros(feedback.shape)
    drift = np.block([[feedback, np.eye(len(zero))], [zero, zero]])
    noise = sum(_noise(method, urn, setting, stratum) for stratum in range(strata))
    found = fluctuations(drift, np.asarray(noise))[len(zero) :, len(zero) :]
    return np.asarray(np.einsum("sktk->kst", found.reshape(strata, arms, strata, arms)))


def _noise(method: FunctionalUrn, urn: Equilibrium, setting: Setting, stratum: int) -> Floats:
    """What the patients of one stratum add to the covariance of a step, over every arm and outcome."""
    arm, chances, merit = _outcomes(method, setting, stratum)
    shares, probability = urn.shares.T[..., None], setting.stratum_probabilities[stratum]
    drawn = overlaps(shares.repeat(len(arm), -1), arm, np.full(len(arm), stratum))
    balls = (rewards(drawn, merit, None) - shares).T.reshape(len(arm), -1)
    assigned = np.zeros((len(arm), *urn.shares.shape))
    assigned[:, stratum] = (np.eye(len(shares))[arm] - urn.shares[stratum]) / probability
    steps = np.hstack([balls, assigned.reshape(len(arm), -1)])
    noise = weighted_products(steps, probability * urn.shares[stratum, arm] * chances, steps)
    noise[: shares.size, : shares.size] /= setting.seen
    return noise


def _outcomes(method: FunctionalUrn, setting: Setting, stratum: int) -> tuple[Ints, Floats, Floats]:
    """For every arm and outcome: the arm, the outcome's chance on it, and its merit (arms, strata, outcomes)."""
    arms = len(setting.means)
    if method.reinforcement == "play_the_winner":
        arm, success = np.tile(np.arange(arms), 2), np.repeat([0.0, 1.0], arms)
        rates, rate = setting.means[..., None].repeat(len(arm), -1), setting.means[arm, stratum]
        merit = success_chances(rates, arm, np.full(len(arm), stratum), success)
        return arm, np.where(success, rate, 1 - rate), merit
    assert method.reference_sd is not None
    density = np.exp(-(_NORMAL_NODES**2) / 2)
    merit = _score(method, setting, setting.normal_sds[..., None] * _NORMAL_NODES, method.reference_sd)
    return np.arange(arms).repeat(len(density)), np.tile(density / density.sum(), arms), np.tile(merit, arms)
