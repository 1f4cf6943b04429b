"""The methods that model the responses, whose limit holds only if the model can fit the truth."""

import numpy as np

from app.methods.columns import Columns
from app.methods.covariate_adjusted.cara import Cara
from app.methods.covariate_adjusted.modelled import ModelledMethod
from app.simulation.theory.limits import EXTREME_RATE, FLOOR_BINDS, Limits, NoLimit, Setting, at_floor
from app.simulation.theory.targeted import toward_target
from app.simulation.theory.tracking import Steering

SHARED_FIT = "The regression does not fit each stratum on its own"
_FIT = 1e-7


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
    linear = np.log(setting.means / (1 - setting.means)).T if spec.binary else setting.means.T
    linear = linear - linear[0]
    coefficients, _, rank, _ = np.linalg.lstsq(columns, linear)
    unit = 1 if spec.binary else setting.positive_sds[:, 0]
    if (np.abs(columns @ coefficients - linear) > _FIT * (unit + np.abs(linear).max(0))).any():
        raise NoLimit("The regression cannot fit the scenario's responses, so its estimates miss the truth.")
    return bool(rank == len(columns)) and len(usable) == len(method.regressors)
