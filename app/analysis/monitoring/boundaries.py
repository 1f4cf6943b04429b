"""Critical values by alpha spending, non-binding bounds for futility and harm, and the decisions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, get_args

import numpy as np

from app.common.arrays import Floats, Ints
from app.inference.paths import Paths
from app.spec.monitoring import Futility, Monitoring, Spending


def spent(rule: Spending, total: float, fractions: Floats, final: bool) -> Floats:
    """Cumulative, at each look; under Haybittle-Peto, the most. A final look takes all that is left."""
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
            shares = np.log1p((math.e - 1) * fractions)
        case "power":
            shares = fractions**parameter
        case "hwang_shih_decani" if abs(parameter) > 1e-12:
            shares = np.expm1(-parameter * fractions) / np.expm1(-parameter)
        case "haybittle_peto":
            # A limit that rises leaves something for every later look, however many there are.
            shares = (1 + fractions) / 2
        case _:
            shares = fractions
    return np.asarray(shares)


Decision = Literal["continue", "efficacy", "harm", "futility", "no_difference"]
DECISIONS: tuple[Decision, ...] = get_args(Decision)
CONTINUE, EFFICACY, HARM, FUTILITY, NO_DIFFERENCE = range(len(DECISIONS))

Fractions = tuple[float, ...]
# Until this much may be spent, a bound would lie past 7.9, and is infinite.
_NEGLIGIBLE = 1e-15
_LEAST_INFORMATION = 1e-12
_HARM_SPENDING = Spending(spending="pocock")


@dataclass(frozen=True)
class Boundaries:
    """For one comparison, on the scale of `benefit_z`. Every array is (looks,) and read-only."""

    critical_values: Floats  # inf where a look has nothing to spend
    cumulative_alpha: Floats  # over both sides if there are two
    futility_bounds: Floats  # -inf where there is none, as at a final look
    drift: float | None  # with futility: the mean of z at full information that the plan is powered for
    harm_bounds: Floats  # for the statistic without the margin; -inf where there is none


def boundaries(plan: Monitoring, level: float, fractions: Sequence[float], final: bool) -> Boundaries:
    """For looks at these fractions, the last of them final or not. No bound depends on a later look."""
    taken = tuple(max(float(fraction), _LEAST_INFORMATION) for fraction in fractions)
    if not taken or list(taken) != sorted(taken):
        raise ValueError("there must be a look, and information must not fall from one to the next")
    rule = Spending(spending=plan.spending, parameter=plan.parameter)
    critical, cumulative = _efficacy(rule, plan.sided, level, taken, final)
    absent = _frozen([-np.inf] * len(taken))
    harm = absent
    if plan.harm:
        comparisons = max(round(plan.working_alpha / level), 1)
        harm = _frozen(-_efficacy(_HARM_SPENDING, 1, plan.harm.alpha / comparisons, taken, final)[0])
    if plan.futility is None:
        return Boundaries(critical, cumulative, absent, None, harm)
    drift = _planned_drift(rule, plan.futility, level, tuple(plan.looks))
    futility, _ = _futility(plan.futility, drift, taken, tuple(critical), final or taken[-1] >= 1)
    return Boundaries(critical, cumulative, futility, drift, harm)


def raised_bounds_warning(plan: Monitoring, level: float) -> str | None:
    """Says so if the planned looks cannot afford the Haybittle-Peto bound."""
    if plan.spending != "haybittle_peto":
        return None
    interim = boundaries(plan, level, plan.looks, True).critical_values[:-1]
    raised = [str(look) for look, bound in enumerate(interim, 1) if bound != plan.parameter]
    if not raised:
        return None
    looks = f"looks {', '.join(raised)}" if len(raised) > 1 else f"look {raised[0]}"
    return (
        f"An interim bound of {plan.parameter:g} would spend too much of the {level:.3g} that each comparison has. "
        f"To keep the error rate, the bound is higher at {looks}, and little "
        "is left for the final look. Raise monitoring.parameter, plan fewer looks, or use obrien_fleming."
    )


def decide(
    z: Floats,
    critical_value: Floats | float,
    futility_bound: Floats | float,
    *,
    sided: int,
    final: bool,
    z_without_margin: Floats | float = np.nan,
    harm_bound: Floats | float = -np.inf,
) -> Ints:
    """Positions in DECISIONS, from `benefit_z` and bounds that broadcast with it. NaN crosses nothing.

    Efficacy wins over harm, and harm over futility.
    """
    crossings = [
        z >= critical_value,
        ((z <= -critical_value) & (sided == 2))
        | ((z_without_margin <= harm_bound) & np.isfinite(harm_bound)),
        (z <= futility_bound) & (not final),
    ]
    return np.select(crossings, [EFFICACY, HARM, FUTILITY], NO_DIFFERENCE if final else CONTINUE)


def fixed_drift(level: float, power: float) -> float:
    """The mean of z at which a single one-sided test has this power."""
    from scipy.special import ndtri

    return float(ndtri(power) - ndtri(level))


def _frozen(values: Sequence[float] | Floats) -> Floats:
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


@lru_cache(maxsize=4096)
def _efficacy(
    rule: Spending, sided: int, level: float, fractions: Fractions, final: bool
) -> tuple[Floats, Floats]:
    cumulative = spent(rule, level / sided, np.array(fractions), final)
    paths, used = Paths.first(fractions[0]), 0.0
    bounds: list[float] = []
    least = rule.parameter if rule.spending == "haybittle_peto" else None
    for look, (fraction, allowed) in enumerate(zip(fractions, cumulative, strict=True)):
        if bounds:
            paths = paths.onward(-bounds[-1] if sided == 2 else -np.inf, bounds[-1], fraction)
        interim = fraction < 1 and not (final and look == len(fractions) - 1)
        if least and interim and (then := used + paths.chance(least, np.inf)) <= allowed:
            bounds.append(least)
            cumulative[look] = used = then
        elif allowed > max(used, _NEGLIGIBLE):
            bounds.append(paths.upper_bound(allowed - used))
            used = allowed
        else:
            bounds.append(np.inf)
    return _frozen(bounds), _frozen(cumulative * sided)


@lru_cache(maxsize=4096)
def _futility(
    rule: Futility, drift: float, fractions: Fractions, critical: Fractions, final: bool
) -> tuple[Floats, float]:
    """The bounds, and the chance at this drift of stopping at one of them or ending short of efficacy."""
    cumulative = spent(rule, rule.beta, np.array(fractions), final)
    paths, missed = Paths.first(fractions[0]), 0.0
    bounds: list[float] = []
    for look, fraction in enumerate(fractions):
        if bounds:
            paths = paths.onward(bounds[-1], critical[look - 1], fraction)
        if final and look == len(fractions) - 1:
            return _frozen([*bounds, -np.inf]), missed + paths.chance(-np.inf, critical[look], drift)
        left = cumulative[look] - missed
        bounds.append(min(paths.lower_bound(left, drift), critical[look]) if left > _NEGLIGIBLE else -np.inf)
        spends_all = -np.inf < bounds[-1] < critical[look]
        missed += left if spends_all else paths.chance(-np.inf, bounds[-1], drift)
    return _frozen(bounds), missed


@lru_cache(maxsize=256)
def _planned_drift(rule: Spending, futility: Futility, level: float, looks: Fractions) -> float:
    """The drift at which the planned looks, with their futility bounds obeyed, have power 1 - beta."""
    from scipy.optimize import brentq

    critical = tuple(_efficacy(rule, 1, level, looks, True)[0])

    def excess(drift: float) -> float:
        # On the scale of z this is nearly straight, so the search needs fewer steps.
        missed = _futility(futility, drift, looks, critical, True)[1]
        return fixed_drift(futility.beta, min(max(missed, _NEGLIGIBLE), 1 - _NEGLIGIBLE))

    # No sequential test is more powerful than the single one.
    low = 0.99 * fixed_drift(level, 1 - futility.beta)
    high = 1.15 * low
    while excess(high) > 0:
        low, high = high, 1.5 * high
    return float(brentq(excess, low, high, xtol=1e-7))
