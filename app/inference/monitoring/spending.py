"""Spending functions: how much of a one-sided error rate is used by an information fraction."""

import numpy as np

from app.common.arrays import Floats
from app.spec.monitoring import Spending


def spent(rule: Spending, total: float, fractions: Floats, final: bool) -> Floats:
    """Cumulative, at each look. A final look takes all that is left."""
    cumulative = np.minimum(total * _shares(rule, total, fractions), total)
    cumulative[fractions >= 1] = total
    if final:
        cumulative[-1] = total
    return cumulative


def _shares(rule: Spending, total: float, fractions: Floats) -> Floats:
    from scipy.special import ndtr, ndtri

    parameter = rule.parameter or 0.0
    match rule.spending:
        case "obrien_fleming":
            shares = 2 * ndtr(ndtri(total / 2) / np.sqrt(fractions)) / total
        case "pocock":
            shares = np.log1p((np.e - 1) * fractions)
        case "power":
            shares = fractions**parameter
        case "hwang_shih_decani" if abs(parameter) > 1e-12:
            shares = np.expm1(-parameter * fractions) / np.expm1(-parameter)
        case _:
            shares = fractions
    return np.asarray(shares)
