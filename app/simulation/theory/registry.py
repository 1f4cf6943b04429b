"""Each method's theory, and the step from its limits in each stratum to the theory of the whole trial."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from app.common.arrays import Floats
from app.methods.base import Method
from app.methods.registry import METHODS
from app.protocol.trial import Trial
from app.simulation.theory import balancing, chains, modelled, targeted, urns
from app.simulation.theory.limits import Limits, NoLimit, Setting, Truth
from app.simulation.theory.results import ByArm, StratumTheory, Theory, no_theory

_BY_NAME: dict[str, Callable[[Any, Setting], Limits]] = {
    "complete": balancing.complete,
    "permuted_blocks": balancing.bounded,
    "block_urn": balancing.bounded,
    "big_stick": balancing.bounded,
    "efron": balancing.efron,
    "wei_coin": balancing.wei_coin,
    "urn_design": balancing.urn_design,
    "adjustable_coin": balancing.adjustable_coin,
    "covariate_adjustable_coin": balancing.bounded,
    "minimization": balancing.minimization,
    "hu_hu": balancing.minimization,
    "atkinson": balancing.atkinson,
    "play_the_winner": chains.play_the_winner,
    "markov_chain": chains.markov_chain,
    "up_and_down": chains.up_and_down,
    "randomized_play_the_winner": urns.randomized_play_the_winner,
    "polya_urn": urns.polya_urn,
    "estimation_adjusted_urn": targeted.estimation_adjusted_urn,
    "drop_the_loser": targeted.drop_the_loser,
    "dbcd": targeted.dbcd,
    "erade": targeted.erade,
    "reinforced_dbcd": targeted.reinforced_dbcd,
    "power_coin": targeted.power_coin,
    "dawd": targeted.dawd,
    "thompson": targeted.thompson,
    "cara": modelled.cara,
    "interacting_urns": targeted.interacting_urns,
    "functional_urn": modelled.functional_urn,
}

THEORIES: dict[type[Method], Callable[[Any, Setting], Limits]] = {
    METHODS[name]: theory for name, theory in _BY_NAME.items()
}


_IMPRECISE = "The scenario is too extreme for the figure to be computed precisely."


def theory_of(trial: Trial, truth: Truth) -> Theory:
    # A figure that overflows is reported as absent, as is one whose theorem does not apply.
    with np.errstate(all="ignore"):
        try:
            setting = _setting(trial, truth)
            limits = THEORIES[type(trial.method)](trial.method, setting)
        except NoLimit as absence:
            return no_theory(str(absence))
        except np.linalg.LinAlgError:
            return no_theory(_IMPRECISE)
        return _combined(trial, setting, _with_conditions(limits, trial, truth))


def _setting(trial: Trial, truth: Truth) -> Setting:
    if trial.method.uses_outcomes and truth.missing >= 1:
        raise NoLimit("No outcome ever arrives, so the method cannot adapt.")
    occurring = np.flatnonzero(truth.stratum_probabilities > 0)
    means = np.array(truth.means[:, occurring], dtype=float)
    present = replace(
        truth,
        stratum_probabilities=truth.stratum_probabilities[occurring],
        means=means.clip(*trial.method.spec.outcome.response_range),
        sds=None if truth.sds is None else np.array(truth.sds, dtype=float),
    )
    return Setting(**vars(present), occurring=occurring, spec=trial.method.spec)


def _with_conditions(limits: Limits, trial: Trial, truth: Truth) -> Limits:
    adaptive = trial.method.uses_outcomes
    limits.noting(
        "A variance of 0 means that the imbalance stays bounded.", not adaptive and _has_zero(limits)
    )
    limits.noting(
        "These are limits as the trial grows, with no arm closed; a small trial can be far from them."
    )
    limits.noting(
        "Delay slows the approach to the limit, but does not change it.", adaptive and truth.delayed
    )
    limits.noting(
        f"The limits follow from {trial.steering_outcome}, which steers the allocation.",
        trial.steering_outcome is not None,
    )
    return limits.noting("Outcomes are taken to go missing at random.", adaptive and truth.missing > 0)


def _has_zero(limits: Limits) -> bool:
    return 0 in (limits.variance if limits.overall_variance is None else limits.overall_variance)


def _combined(trial: Trial, setting: Setting, limits: Limits) -> Theory:
    weights = setting.stratum_probabilities
    allocation = limits.allocation @ weights
    # The strata's sizes are random, which matters as far as their limits differ.
    mix = (limits.allocation - allocation[:, None]) ** 2 @ weights
    variance = limits.overall_variance
    if variance is None:
        variance = limits.variance * weights @ weights + limits.variance_between + mix
    bound = limits.lower_bound * weights @ weights + limits.bound_between + mix
    failures = trial.sample_size * (limits.allocation * (1 - setting.means)).sum(0) @ weights
    counts_failures = trial.outcome.counts_failures and not trial.steering_outcome
    figures = [_by_arm(trial, figure) for figure in (allocation, variance, bound)]
    return Theory(
        allocation=figures[0],
        variance=figures[1],
        lower_bound=figures[2],
        failures=float(failures) if counts_failures and np.isfinite(failures) else None,
        reason=_reason(figures, [reason for reasons in limits.reasons for reason in reasons]),
        notes=limits.notes,
        strata=_strata(trial, setting, limits),
    )


def _strata(trial: Trial, setting: Setting, limits: Limits) -> list[StratumTheory]:
    columns = {stratum: column for column, stratum in enumerate(setting.occurring.tolist())}
    arrays, found = (limits.allocation, limits.variance, limits.lower_bound), []
    for stratum, label in enumerate(trial.stratum_labels):
        column = columns.get(stratum)
        figures = [None if column is None else _by_arm(trial, array[:, column]) for array in arrays]
        reason = _reason(
            figures, ["The stratum has probability 0."] if column is None else limits.reasons[column]
        )
        found.append(
            StratumTheory(
                stratum=label,
                allocation=figures[0],
                variance=figures[1],
                lower_bound=figures[2],
                reason=reason,
            )
        )
    return found


def _by_arm(trial: Trial, figure: Floats) -> ByArm:
    if not np.isfinite(figure).all():
        return None
    return dict(zip(trial.arm_names, np.maximum(figure, 0).tolist(), strict=True))


def _reason(figures: list[ByArm], reasons: list[str]) -> str | None:
    return " ".join(dict.fromkeys(reasons)) or _IMPRECISE if None in figures else None
