"""Planning without simulation: a plan's boundaries, and its power at the design's limiting allocation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from math import ceil, sqrt
from typing import Annotated, Literal, Protocol

import numpy as np
from pydantic import BaseModel, Field

from app.analysis.data import TrialData
from app.analysis.findings import finite
from app.analysis.monitoring.boundaries import boundaries, fixed_drift, raised_bounds_warning
from app.analysis.monitoring.power import PowerCurve
from app.analysis.monitoring.statistic import Contrasts
from app.analysis.results import Absence
from app.common.arrays import TIE, Floats
from app.common.errors import InvalidInput, listed
from app.common.model import Model
from app.outcomes.base import OutcomeType, Responses, Tally
from app.outcomes.distributions import OutcomeDistribution
from app.protocol.trial import Trial
from app.simulation.looks import SINGLE_TEST
from app.simulation.population import Population
from app.simulation.scenario import Numbers, PlannedResponse, Scenario, SteeringScenario
from app.simulation.theory import Theory, Truth, theory_of
from app.spec.monitoring import Monitoring
from app.spec.trial import MAX_PARTICIPANTS, MAX_STRATA, Stratum

# The statistics of an expected trial this large are their limits, with no small-sample correction left.
_LIMIT = 1e15
_LEAST_SD = 0.5
_NO_EFFECT = 1e-7  # in standard deviations of the outcome
MAX_INTEGRATIONS = 1200
_NO_SHARE = "In the limit the design gives one of the two arms no share of the patients; simulate it."
_NO_SPREAD = "The outcomes do not vary, so the statistic has no normal approximation."

Cell = tuple[int, int, int]  # the arm among the others, the stratum or 0, and 0


class PlannedBoundaries(BaseModel):
    critical_values: list[float | None] = Field(description="By look; null for an infinite bound")
    cumulative_alpha: list[float] = Field(description="By look, over both sides if there are two")
    futility_bounds: list[float | None] | None = Field(
        None, description="With futility: for each look before the last; null for an infinite bound"
    )
    drift: float | None = Field(None, description="With futility: the mean of the last z for power 1 - beta")
    inflation_factor: float | None = Field(
        None, description="With futility: the sample size over that of a single test with the same power"
    )
    harm_bounds: list[float | None] | None = Field(
        None,
        description="With harm: by look, for the statistic without the margin; null for an infinite bound",
    )
    warnings: list[str] | None = Field(None, description="Present if the plan cannot work as it is written")


class PowerRequest(Model):
    trial: Trial = Field(description="Without `monitoring`, its analysis is tested once, two-sided at 5%")
    response: dict[str, PlannedResponse] = Field(
        description="By arm: its rate or mean, or a list by stratum. For an ordinal outcome or a time to event, as in "
        "a scenario"
    )
    sd: Numbers | None = Field(
        None, description="Of a continuous outcome, for all arms or each; 1 by default"
    )
    stratum_probabilities: list[Annotated[float, Field(ge=0, le=1)]] | None = Field(
        None, max_length=MAX_STRATA, description="In the trial's order of strata; equal if left out"
    )
    steering: SteeringScenario | None = Field(
        None, description="With `design.adapts_on`, as in a scenario. Its responses give the allocation"
    )
    power: float = Field(0.8, ge=0.5, le=0.9999, description="What `sample_size` in the reply is to reach")


class ComparisonPower(BaseModel):
    stratum: Stratum | None = Field(description="Null when the plan's scope is overall")
    arm: str
    control: str
    drift: float | None = Field(None, description="The mean of benefit_z at the trial's sample_size")
    finding: Literal["efficacy", "harm"] | None = Field(None, description="The decision that `power` is for")
    power: float | None = Field(None, description="At the trial's sample_size, with futility bounds obeyed")
    crossing_probabilities: list[float] | None = Field(None, description="By look; they sum to `power`")
    sample_size: int | None = Field(None, description="Patients in the whole trial for the wanted power")
    events: int | None = Field(
        None,
        description="For a time to event: the events in the whole trial for the wanted power. `sample_size` then "
        "keeps the planned number of patients for each event",
    )
    reason: Absence = None


class Power(BaseModel):
    """Large-sample figures: every outcome arrives, no arm is closed and `min_outcomes` is always met."""

    level: float = Field(description="The alpha of one comparison")
    looks: list[float] = Field(description="The planned information fractions")
    comparisons: list[ComparisonPower] = Field(description="By stratum, and then by arm")
    notes: list[str] = Field([], description="What the figures leave out of this trial's plan and analysis")


def planned_boundaries(plan: Monitoring) -> PlannedBoundaries:
    """For a trial with one comparison."""
    bounds = boundaries(plan, plan.working_alpha, plan.looks, True)
    reply = PlannedBoundaries(
        critical_values=list(map(finite, bounds.critical_values)),
        cumulative_alpha=bounds.cumulative_alpha.tolist(),
    )
    if plan.futility and bounds.drift:
        reply.futility_bounds = list(map(finite, bounds.futility_bounds[:-1]))
        reply.drift = bounds.drift
        reply.inflation_factor = (bounds.drift / fixed_drift(plan.working_alpha, 1 - plan.futility.beta)) ** 2
    if plan.harm:
        reply.harm_bounds = list(map(finite, bounds.harm_bounds))
    if raised := raised_bounds_warning(plan, plan.working_alpha):
        reply.warnings = [raised]
    return reply


def power_of(request: PowerRequest) -> Power:
    trial = _within_design_strata(request.trial)
    population = Population.of(
        trial, Scenario.parse(request.model_dump(include={"response", "sd", "steering"}))
    )
    plan, truth = trial.monitoring or SINGLE_TEST, _truth(request, population)
    theory = theory_of(trial, _truth(request, population.told))
    shares = _shares(trial, theory) * truth.stratum_probabilities

    @cache
    def curve(sd: float) -> tuple[PowerCurve, float]:
        found = PowerCurve.of(plan, plan.level(trial), sd)
        return found, found.drift_for(request.power)

    limit: _Limit
    if population.distribution:
        limit = _RatioLimit(trial, plan, population.distribution, shares)
    else:
        data = TrialData(trial, _expected_tally(trial.outcome, truth, shares), trial.method.uses_outcomes)
        limit = _TallyLimit(trial, Contrasts(data, plan))
        limit.check_runtime_limit()
    planner = _Planner(trial, plan, truth, theory, limit, curve)
    strata = range(trial.stratum_count if plan.scope == "strata" else 1)
    found = [planner.comparison(arm, stratum) for stratum in strata for arm in range(len(trial.arms) - 1)]
    return Power(
        level=plan.level(trial), looks=plan.looks, comparisons=found, notes=list(_notes(request.trial))
    )


def _notes(trial: Trial) -> Iterator[str]:
    plan = trial.monitoring or SINGLE_TEST
    ignored = sorted(
        {*trial.method.adjustment(trial), *set(trial.analysis_stratifiers) - set(trial.stratifiers)}
    )
    if ignored and plan.statistic == "analysis":
        yield (
            f"The analysis allows for {listed(trial.variables[at].name for at in ignored)}, but these figures take "
            "the responses to vary only by arm and by the design's strata. Simulate the trial to see what "
            "covariates that predict the outcome do to the power."
        )
    if plan.harm:
        yield "The harm boundary is advice, and these figures take no trial to stop at it."


def _within_design_strata(trial: Trial) -> Trial:
    """The responses vary only by the design's strata, so other strata in the analysis would change nothing."""
    if trial.group_count == trial.stratum_count or trial.analysis is None:
        return trial
    kept = [trial.variables[at].name for at in trial.analysis_stratifiers if at in trial.stratifiers]
    document = trial.document()
    return Trial.load(document | {"analysis": document["analysis"] | {"strata": kept, "adjust": None}})


def _truth(request: PowerRequest, population: Population) -> Truth:
    count = request.trial.stratum_count
    if population.random_rates or population.predictors or population.scenario.drift:
        raise InvalidInput("steering", "must give each arm one number or a list by stratum, and no drift")
    given = request.stratum_probabilities
    chances = np.full(count, 1 / count) if given is None else np.array(given)
    if len(chances) != count or abs(chances.sum() - 1) > 1e-6:
        raise InvalidInput(
            "stratum_probabilities", f"must be {count:,} numbers, one per stratum, that sum to 1"
        )
    means = np.array([np.broadcast_to(np.asarray(response), count) for response in population.responses])
    return Truth(chances / chances.sum(), means, population.sds)


def _shares(trial: Trial, theory: Theory) -> Floats:
    """(arms, strata): the limiting allocation, and 0 where there is none."""
    shares = np.zeros((len(trial.arms), trial.stratum_count))
    for position, stratum in enumerate(theory.strata):
        if stratum.allocation:
            shares[:, position] = [stratum.allocation[arm] for arm in trial.arm_names]
    return shares


def _expected_tally(outcome: OutcomeType, truth: Truth, shares: Floats) -> Tally:
    counts, means = np.where(shares > TIE, _LIMIT * shares, 0)[..., None], truth.means[..., None]
    sds = None if truth.sds is None else truth.sds[:, None, None]
    return outcome.tally.expected(counts, means, outcome.spread(Responses(means, sds)))


class _Limit(Protocol):
    """The statistic of a very large trial."""

    def no_statistic(self, cell: Cell) -> str | None: ...

    def drift(self, cell: Cell) -> float:
        """The mean of z at the trial's planned size."""

    def sd(self, cell: Cell) -> float:
        """Of z: the true standard error over the one that the statistic divides by."""


@dataclass(frozen=True)
class _RatioLimit:
    """By the formula of the outcome's distribution. Strata are weighted by their information, as the tests do."""

    trial: Trial
    plan: Monitoring
    distribution: OutcomeDistribution
    shares: Floats

    @cached_property
    def _evidence(self) -> tuple[Floats, Floats]:
        planned = self.trial.planned_information
        ratios, information = self.distribution.evidence(self.shares, planned / self.trial.sample_size)
        return ratios, information * planned

    def _own(self, array: Floats, cell: Cell) -> Floats:
        """Its values in the comparison's strata that have patients on both arms."""
        arm, strata = cell[0] + 1, slice(cell[1], cell[1] + 1) if self.plan.scope == "strata" else slice(None)
        return np.asarray(array[arm, strata][self.shares[[0, arm], strata].min(0) > TIE])

    def no_statistic(self, cell: Cell) -> str | None:
        ratios, information = (self._own(array, cell) for array in self._evidence)
        if not len(ratios):
            return _NO_SHARE
        if not information.any():
            return _NO_SPREAD
        if np.isnan(self._own(self.distribution.log_ratios, cell) if self.plan.margin else ratios).any():
            measure = self.trial.measure.replace("_", " ")
            return f"No one {measure} describes these responses, so the formula does not hold; simulate it."
        return None

    def drift(self, cell: Cell) -> float:
        ratios, information = (self._own(array, cell) for array in self._evidence)
        effect = float(ratios @ information / information.sum()) - self.plan.null(self.trial)
        return (
            self.plan.direction(self.trial) * effect * sqrt(information.sum())
            if abs(effect) > _NO_EFFECT
            else 0.0
        )

    def sd(self, cell: Cell) -> float:
        return 1.0


@dataclass(frozen=True)
class _TallyLimit:
    """By the trial's own statistic, on the expected tally."""

    trial: Trial
    limit: Contrasts

    def check_runtime_limit(self) -> None:
        """Under the score test, each comparison with rates of its own needs its own pass over the looks."""
        _, strata, _ = self.limit.benefit_z.shape
        cells = [(arm, stratum, 0) for stratum in range(strata) for arm in range(len(self.trial.arms) - 1)]
        curves = len({self.sd(cell) for cell in cells if not self.no_statistic(cell)})
        if curves * len(self.limit.plan.looks) > MAX_INTEGRATIONS:
            raise InvalidInput(
                "trial.monitoring.looks",
                f"must be at most {MAX_INTEGRATIONS // curves} for the score test's power in {curves} comparisons "
                "with different rates; use fewer, or the wald statistic, or simulate it",
            )

    def drift(self, cell: Cell) -> float:
        # Rounding leaves a trace where the rates are equal, or differ by just the margin.
        real = abs(self.limit.benefit_z[cell]) > _NO_EFFECT * sqrt(_LIMIT)
        return float(self.limit.benefit_z[cell]) * sqrt(self.trial.sample_size / _LIMIT) if real else 0.0

    def sd(self, cell: Cell) -> float:
        return float(self._sds[cell])

    @cached_property
    def _sds(self) -> Floats:
        limit, effect = self.limit, self.limit.effect
        steered = (
            limit.data.adaptive & (limit.comparisons.shared_layers > 1) & (limit.plan.statistic == "analysis")
        )
        by_wald = limit.plan.statistic in ("wald", "score")
        se = limit.differences.se if by_wald else (effect.shifted(-1.0) - effect.shifted(1.0)) / 2
        with np.errstate(all="ignore"):
            sds = se * np.abs(limit.benefit_z / (effect.value - limit.plan.null(self.trial)))
        # With no effect the two are equal. The arcsine and standardized statistics divide by the true one.
        plain = (
            steered
            | (limit.plan.statistic == "arcsine")
            | (np.abs(limit.benefit_z) <= _NO_EFFECT * sqrt(_LIMIT))
        )
        return np.where(plain, 1.0, sds.round(6 if by_wald else 4))

    def no_statistic(self, cell: Cell) -> str | None:
        if not min(counts[cell] for counts in self.limit.outcomes):
            return _NO_SHARE
        variance = self.limit.differences.variance[cell] * _LIMIT
        if np.isnan(self.limit.benefit_z[cell]) or (self.trial.outcome.is_rate and variance < TIE):
            return _NO_SPREAD
        if not _LEAST_SD <= self.sd(cell) <= 1 / _LEAST_SD:
            return "The rates are too extreme for a normal approximation of the score test; simulate it."
        return None


@dataclass(frozen=True)
class _Planner:
    trial: Trial
    plan: Monitoring
    truth: Truth
    theory: Theory
    limit: _Limit
    curve: Callable[[float], tuple[PowerCurve, float]]  # by the sd of z; with the drift that is wanted

    def comparison(self, arm: int, stratum: int) -> ComparisonPower:
        trial, plan, cell = self.trial, self.plan, (arm, stratum, 0)
        label = trial.stratum_labels[stratum] if plan.scope == "strata" else None
        found = ComparisonPower(stratum=label, arm=trial.arm_names[arm + 1], control=trial.arm_names[0])
        found.reason = self._no_allocation(stratum) or self.limit.no_statistic(cell)
        if found.reason:
            return found
        found.drift = self.limit.drift(cell)
        found.finding = "harm" if plan.sided == 2 and found.drift < 0 else "efficacy"
        self._add_power(found, abs(found.drift) if plan.sided == 2 else found.drift, self.limit.sd(cell))
        return found

    def _add_power(self, found: ComparisonPower, drift: float, sd: float) -> None:
        curve, wanted = self.curve(sd)
        found.crossing_probabilities = curve.crossings(drift / sd)
        found.power = min(sum(found.crossing_probabilities), 1.0)
        if drift <= 0:
            found.reason = (
                "No sample size gives the power: these responses hold no effect for the test to find."
            )
        elif not wanted:
            found.reason = (
                "With so large an alpha the approximation gives this power at any size; simulate it."
            )
        elif (size := ceil(self.trial.sample_size * (wanted * sd / drift) ** 2)) > MAX_PARTICIPANTS:
            found.reason = (
                f"The power needs more than the {MAX_PARTICIPANTS:,} patients that a trial may have."
            )
        else:
            found.sample_size = size
            if self.trial.outcome.grows:
                found.events = ceil(self.trial.planned_information * (wanted * sd / drift) ** 2)

    def _no_allocation(self, stratum: int) -> str | None:
        if not self.theory.strata:
            return self.theory.reason
        by_stratum = self.plan.scope == "strata"
        needed = [stratum] if by_stratum else np.flatnonzero(self.truth.stratum_probabilities).tolist()
        strata = (self.theory.strata[position] for position in needed)
        return next((one.reason for one in strata if one.allocation is None), None)
