"""What a statistician would point out about a trial's analysis and monitoring plan."""

from collections.abc import Iterator
from math import log

from app.analysis.monitoring.boundaries import raised_bounds_warning
from app.common.errors import listed
from app.methods.base import MAX_ADJUSTED_COLUMNS, Method
from app.protocol.measured import ALPHA, TOLERATED, worst_near
from app.spec.columns import Columns
from app.spec.monitoring import Monitoring
from app.spec.trial import SITE, TrialSpec

_USUAL_ONE_SIDED = 0.025
_WIDE_RATIO = 2
# Below these, simulated trials with rare events exceeded alpha by a fifth or more.
_PATIENTS_PER_COLUMN = 20
_SMALL_ARM = 150
_CALIBRATE = "A statistician can apply a calibration to the draft, which sets monitoring.nominal_alpha."


def analysis_warnings(spec: TrialSpec, method: Method) -> Iterator[str]:
    if method.adjustment(spec) or (spec.analysis and spec.analysis.adjust is not None):
        return
    balanced = [spec.variables[at] for at in method.covariates_used if at not in spec.analysis_stratifiers]
    if names := [variable.name for variable in balanced if variable.name != SITE]:
        yield (
            f"The analysis is not adjusted for {listed(names)}, which the design balances: they need more than "
            f"{MAX_ADJUSTED_COLUMNS} columns. That can cost power. Name the most important in analysis.adjust."
        )


def plan_warnings(spec: TrialSpec, method: Method, plan: Monitoring) -> Iterator[str]:
    yield from _of_statistic(spec, method, plan)
    if plan.sided == 1 and plan.alpha > _USUAL_ONE_SIDED:
        yield (
            f"A one-sided alpha of {plan.alpha:g} asks for no more evidence than a two-sided {2 * plan.alpha:g}. "
            f"The usual one-sided monitoring.alpha is {_USUAL_ONE_SIDED}."
        )
    if plan.is_ratio(spec) and abs(plan.null(spec)) > log(_WIDE_RATIO) + 1e-12:
        yield (
            f"A margin of {plan.margin:g} accepts an arm that is worse than the control by a factor of over "
            f"{_WIDE_RATIO}. Here monitoring.margin is a ratio, on which 1 means no difference."
        )
    if raised := raised_bounds_warning(plan, plan.level(spec)):
        yield raised


def _of_statistic(spec: TrialSpec, method: Method, plan: Monitoring) -> Iterator[str]:
    steering = [
        spec.variables[at]
        for at in method.covariates_used
        if method.uses_outcomes and (at not in spec.stratifiers or spec.variables[at].numeric)
    ]
    if steering and plan.statistic != "analysis":
        yield (
            f"The design steers by the outcomes and by {listed(variable.name for variable in steering)}, for which "
            f"the {plan.statistic} statistic does not adjust. It can find an effect in most trials that have none, "
            "even after calibration. Set monitoring.statistic to analysis."
        )
    elif plan.statistic == "wald":
        yield (
            "The Wald statistic gives too many false findings when arms are small or events are rare, and no test "
            "when neither arm's outcomes vary. Leave out monitoring.statistic to use the default."
        )
    elif plan.statistic == "score" and (plan.scope == "strata" or method.uses_outcomes):
        yield (
            "The score statistic can give too many false findings within strata, or when the design follows the "
            "outcomes. Leave out monitoring.statistic to use the default."
        )


def error_rate_warnings(spec: TrialSpec, method: Method, plan: Monitoring) -> Iterator[str]:
    """For a plan that is not calibrated. Only the method and the size choose the figure, so its setting is stated."""
    worst = worst_near(method.method, spec.sample_size)
    if spec.outcome.is_rate and worst.error > TOLERATED:
        yield (
            f"The monitoring plan is not calibrated, and with {method.method} the error rate can be over alpha: "
            f"{worst.error:.1%} of simulated trials made a false finding where {ALPHA:.0%} was planned (two arms, "
            f"{worst.size} patients, success rate {worst.rate:g}, default settings). {_CALIBRATE}"
        )
    elif cause := _beyond_measured(spec, method, plan):
        yield f"The monitoring plan is not calibrated, and the error rate can be over alpha {cause}. {_CALIBRATE}"


def _beyond_measured(spec: TrialSpec, method: Method, plan: Monitoring) -> str | None:
    if method.spec is not spec:
        return "when the outcome that steers the design is correlated with the primary outcome"
    if method.uses_outcomes:
        return "when the design follows the outcomes"
    if plan.statistic == "wald":
        return "with the Wald statistic"
    if plan.scope == "strata" and spec.stratum_count > 1:
        return "when arms are compared within strata"
    if not spec.outcome.is_rate:
        return None
    columns = Columns(spec, list(method.adjustment(spec))).count - 1
    if plan.statistic == "analysis" and spec.sample_size < _PATIENTS_PER_COLUMN * columns:
        return f"when the analysis fits {columns} covariate terms to only {spec.sample_size:,} patients"
    if plan.sided == 1 and not spec.equal_ratios and spec.sample_size * spec.shares.min() < _SMALL_ARM:
        return "in a one-sided test of small, unequal arms"
    return None
