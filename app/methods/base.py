"""What an allocation method is: its state, the guards on its probabilities, and the class to extend.

A method's pydantic fields are its parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from app.analysis.data import Groups
from app.common.arrays import TIE, Array, Flags, Floats, Ints
from app.common.errors import InvalidInput, listed
from app.common.model import Model
from app.common.text import Name
from app.methods.predictability import MAX_ADVANTAGE, MAX_FORCED, forced_places, predictable, site_sees
from app.outcomes.base import Tally
from app.outcomes.binary import BinaryTally
from app.spec.columns import Columns
from app.spec.patients import Patients
from app.spec.trial import SITE, TrialSpec


@dataclass
class State:
    """Arrays only, contiguous and with the batch axis last, so that one codec stores any method's state."""

    tally: Tally
    own: dict[str, Array]  # the method's arrays, such as an urn's balls
    open: Flags | None = None  # (arms, strata, batch), or None while no arm has been closed
    groups: Groups | None = None  # for the analysis, where `tally` is not enough
    # Never stored: a method may keep what it can derive here, and must work when it is empty.
    cache: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        return self.own[name]

    @property
    def batch(self) -> int:
        return int(self.tally.assigned.shape[-1])

    @property
    def binary_tally(self) -> BinaryTally:
        """For a method, or a parameter, that declares no other type."""
        assert isinstance(self.tally, BinaryTally)
        return self.tally

    def with_tally(self, tally: Tally) -> "State":
        """For working out a figure from some of the patients."""
        return self if tally is self.tally else State(tally, self.own, self.open)

    def open_for(self, patients: Patients) -> Flags | None:
        """The arms open to each patient, (arms, n), or None while no arm has been closed."""
        return None if self.open is None else patients.here(self.open)


def normalized(weights: Floats, shares: Floats, open_arms: Flags | None = None) -> Floats:
    """Weights (arms, ...) scaled to sum to 1 over the open arms; their ratios where all of them have 0."""
    if open_arms is not None:
        weights = weights * open_arms
    total = weights.sum(0)
    if total.all():
        return np.asarray(weights / total)
    fallback = shares.reshape(-1, *[1] * (weights.ndim - 1))
    if open_arms is not None:
        # A stratum with no open arm enrolls nobody, but a batch still computes its column.
        fallback = fallback * (open_arms | ~open_arms.any(0))
    weights = np.where(total > 0, weights, fallback)
    return np.asarray(weights / weights.sum(0))


def with_floor(probabilities: Floats, floor: float, open_arms: Flags | None) -> Floats:
    """Raises arms to the floor and scales the others down in proportion, until none is below."""
    raised = np.zeros(probabilities.shape, dtype=bool)
    while True:
        below = (probabilities < floor) & ~raised
        if open_arms is not None:
            below &= open_arms
        if not below.any():
            return probabilities
        raised |= below
        free = probabilities * ~raised
        room = np.maximum(1 - floor * raised.sum(0), 0)
        probabilities = np.where(raised, floor, free * (room / np.maximum(free.sum(0), 1e-300)))


def with_burn_in(probabilities: Floats, places: Floats, open_arms: Flags | None) -> Floats:
    """Proportional to the places left in the burn-in, wherever an open arm still has one."""
    places = np.maximum(places, 0)
    if open_arms is not None:
        places *= open_arms
    total = places.sum(0)
    if not total.any():
        return probabilities
    return np.where(total > 0, places / np.maximum(total, 1), probabilities)


MAX_ADJUSTED_COLUMNS = 100

Family = Literal[
    "past assignments", "covariates", "Markov chains", "urns", "targeted coins", "outcomes and covariates"
]


@dataclass(frozen=True)
class Coefficients:
    """Each arm's maximum likelihood fit, without the ridge that steadies the allocation.

    They are in log odds of success, or in the outcome's units. The intercept stands at every first level
    and at the middle of every numeric range; a numeric covariate's slope is per half of its range.
    """

    names: list[str]
    values: Floats  # (arms, columns, batch), NaN where the data do not identify them
    variances: Floats  # likewise, and NaN while a linear model has no residual spread


class Method(Model):
    """A subclass narrows `method` to its name, adds parameters, and writes `weights`.

    Its docstring is shown to users: a one-line summary, then the formula.
    """

    method: str

    family: ClassVar[Family]
    source: ClassVar[str]
    # Logged when a trial opens. Verification refuses any other number, so released probabilities never change.
    version: ClassVar[int] = 1
    uses_outcomes: ClassVar[bool] = False
    unequal_ratios: ClassVar[bool] = False
    two_arms_only: ClassVar[bool] = False
    # The types of outcome that it is defined for. None, for a method that never reads one, takes them all.
    outcome_types: ClassVar[tuple[str, ...] | None] = None
    parameter_outcome_types: ClassVar[dict[str, tuple[str, ...]]] = {}  # for those that take fewer
    # False where the next arm follows from the last outcome, so that codes would hide nothing.
    can_be_blinded: ClassVar[bool] = True
    # Parameters that between them reach every branch. The contract tests run each on the trials that take it.
    examples: ClassVar[list[dict[str, Any]]] = [{}]

    @cached_property
    def spec(self) -> TrialSpec:
        raise RuntimeError("a method is bound to a trial before it is used")

    def bind(self, spec: TrialSpec) -> Self:
        """A copy that works for this trial, or InvalidInput with a field relative to the whole definition."""
        bound = self.model_copy()
        for cached in vars(self).keys() - type(self).model_fields.keys():
            del vars(bound)[cached]
        vars(bound)["spec"] = spec
        bound.check()
        return bound

    def check(self) -> None:
        """Refuses what the method does not define. Subclasses extend it."""
        if not (self.spec.equal_ratios or self.takes_unequal_ratios()):
            raise InvalidInput("arms", f"{self.method} is not defined for unequal ratios; make them equal")
        if self.two_arms_only and len(self.spec.arms) != 2:
            raise InvalidInput("arms", f"{self.method} is defined for two arms only")
        if self.outcome_types and not self.spec.outcome.among(self.outcome_types):
            raise InvalidInput("outcome", f"{self.method} needs a {' or '.join(self.outcome_types)} outcome")
        for parameter, types in self.parameter_outcome_types.items():
            if not self.spec.outcome.among(types):
                self.refuse_unused(parameter, f"a {' or '.join(types)} outcome")

    @property
    def covariates_used(self) -> list[int]:
        """The positions in `spec.variables` of those that bear on a patient's chances, beyond the strata."""
        return []

    @cached_property
    def adjusted_for(self) -> tuple[int, ...]:
        """For the outcome that it is bound to."""
        return self.adjustment(self.spec)

    def adjustment(self, spec: TrialSpec) -> tuple[int, ...]:
        """The positions of the covariates in the regression for one of the trial's outcomes, or InvalidInput."""
        used = self.covariates_used
        if spec.analysis is None or spec.analysis.adjust is None:
            chosen = [at for at in used if self.uses_outcomes or spec.variables[at].name != SITE]
            too_many = Columns(spec, chosen).count > MAX_ADJUSTED_COLUMNS and not self.uses_outcomes
            chosen = [] if too_many else chosen
        else:
            chosen = spec.positions("analysis.adjust", spec.analysis.adjust, need_levels=False)
            if (count := Columns(spec, chosen).count) > max(
                MAX_ADJUSTED_COLUMNS, self.uses_outcomes * Columns(spec, used).count
            ):
                raise InvalidInput(
                    "analysis.adjust", f"gives {count:,} columns, over the limit of {MAX_ADJUSTED_COLUMNS}"
                )
        if self.uses_outcomes:
            self._require_unconfounded(spec, chosen)
        # The strata already hold all of a categorical covariate.
        return tuple(at for at in chosen if at not in spec.analysis_stratifiers or spec.variables[at].numeric)

    def _require_unconfounded(self, spec: TrialSpec, adjusted: list[int]) -> None:
        covered = {*adjusted, *(at for at in spec.analysis_stratifiers if not spec.variables[at].numeric)}
        for key, missing in (
            ("analysis.strata", set(spec.stratifiers) - {*adjusted, *spec.analysis_stratifiers}),
            ("analysis.adjust", set(self.covariates_used) - covered),
        ):
            if missing:
                names = listed(spec.variables[at].name for at in sorted(missing))
                raise InvalidInput(
                    key,
                    f"must include {names}: the design steers by the outcomes and by this, so without it a difference "
                    "between the patients would pass for an effect of the arm",
                )

    def refuse_unused(self, parameter: str, used_with: str) -> None:
        """For a parameter that the chosen options do not read. Its default passes: documents fill it in."""
        if getattr(self, parameter) != type(self).model_fields[parameter].default:
            raise InvalidInput(f"design.{parameter}", f"is used only with {used_with}; remove it")

    def takes_unequal_ratios(self) -> bool:
        return self.unequal_ratios

    def warnings(self) -> Iterator[str]:
        """What a statistician would point out, in whole sentences that name the parameter to change."""
        return iter(())

    def predictability(self) -> str | None:
        """The warning for an open-label trial, if a site can foresee arms. A method states its own limits."""
        if self.site_sees_stratum:
            return predictable("they follow from the earlier ones", "Consider another design.method.")
        return None

    @property
    def site_sees_stratum(self) -> bool:
        """Whether all the earlier patients of a stratum were at the next one's site."""
        return site_sees(self.spec, self.spec.stratifiers)

    @property
    def uses_spare_draw(self) -> bool:
        """Whether an assignment needs a second random number, such as for the size of a new block."""
        return False

    @property
    def counts_unseen_levels(self) -> bool:
        """Whether adding a site that has no patient yet can change other patients' probabilities."""
        return False

    @property
    def refits(self) -> bool:
        """Whether it stores every patient to fit a model to them again, so that its state grows."""
        return False

    @property
    def keeps_memo(self) -> bool:
        """Whether `assigned` returns something to keep until the outcome arrives."""
        return False

    def start(self, batch: int) -> dict[str, Array]:
        """The method's own arrays before the first patient."""
        return {}

    def weights(self, state: State, patients: Patients) -> Floats:
        """(arms, n), finite and not negative: the probabilities are proportional to them.

        The caller zeroes closed arms and applies the guards. It changes nothing but `state.cache`.
        """
        raise NotImplementedError

    def guarded(self, state: State, patients: Patients, probabilities: Floats) -> Floats:
        return probabilities

    def assigned(self, state: State, patients: Patients, arm: Ints, spare: Floats | None) -> Floats | None:
        """Updates the method's arrays; the tally does not count this patient yet.

        `spare` is uniform on [0, 1) if `uses_spare_draw`, and 0 for a manual assignment. A manual
        assignment may be to any arm, even one that is closed or has probability 0.
        Returns what must be kept with the patient until the outcome arrives, (..., n), or None.
        """
        return None

    def observed(
        self, state: State, patients: Patients, arm: Ints, value: Floats, memo: Floats | None
    ) -> None:
        """Updates the method's arrays; the tally does not count this outcome yet."""

    def closed(self, state: State, closing: Flags) -> None:
        """Updates the method's arrays after `state.open` has lost `closing`, (arms, strata, batch)."""

    def urns(self, state: State) -> dict[str, Floats] | None:
        """The urns' contents by name, such as `balls`, each (arms, strata, batch). None without urns."""
        return None

    def estimates(self, state: State) -> Floats | None:
        """The responses that the method believes in, (arms, strata, batch). None means the observed means."""
        return None

    def targets(self, state: State) -> Floats | None:
        """The shares that it steers toward now, (arms, strata, batch). None if a stratum has no one target."""
        return None if self.uses_outcomes else self.planned_shares(state)

    def planned_shares(self, state: State) -> Floats:
        """The allocation ratio over the open arms, (arms, strata, batch)."""
        return normalized(np.zeros(state.tally.assigned.shape), self.spec.shares, state.open)

    def borrowed(self, state: State) -> tuple[Floats, Floats] | None:
        """Estimates that borrow across strata, and the outcomes behind each one's variance. None without."""
        return None

    def coefficients(self, state: State) -> Coefficients | None:
        """Each arm's regression, for Wald intervals. None without one."""
        return None


class AdaptiveMethod(Method):
    """A method that uses outcomes, with the two guards that all of them take."""

    uses_outcomes = True
    outcome_types: ClassVar[tuple[str, ...]] = ("binary", "continuous")
    burn_in_over_trial: ClassVar[bool] = False

    burn_in: int = Field(0, ge=0, le=1_000_000, description="Patients per arm to assign before adapting")
    min_probability: float = Field(0, ge=0, le=0.5, description="No open arm's probability falls below this")
    adapts_on: Name | None = Field(
        None, description="A secondary outcome that steers the allocation, in place of the primary outcome"
    )

    def check(self) -> None:
        super().check()
        if self.min_probability * len(self.spec.arms) > 1 + TIE:
            raise InvalidInput(
                "design.min_probability",
                f"must be at most 1/{len(self.spec.arms)}, one over the number of arms",
            )

    def warnings(self) -> Iterator[str]:
        needed = self.burn_in * int(self.spec.ratios.sum())
        if not self.burn_in:
            yield "No burn-in: the first few outcomes can steer many assignments. Consider design.burn_in."
        elif needed * (1 if self.burn_in_over_trial else self.spec.stratum_count) >= self.spec.sample_size:
            yield "The burn-in takes the whole sample, so the design may never adapt. Lower design.burn_in."
        if not self.min_probability:
            yield "No probability floor: an arm can be starved of patients. Consider design.min_probability."

    def predictability(self) -> str | None:
        highest = 1 - self.min_probability * (len(self.spec.arms) - 1)
        if highest - self.spec.shares.max() > MAX_ADVANTAGE and (warning := self.predictability_of_rule()):
            return warning
        groups, positions = (
            (1, []) if self.burn_in_over_trial else (self.spec.stratum_count, self.spec.stratifiers)
        )
        places, size = self.burn_in * self.spec.ratios, self.spec.sample_size / groups
        if (
            site_sees(self.spec, positions)
            and places.sum() <= size
            and forced_places(places) > MAX_FORCED * size
        ):
            return (
                "The last places of a burn-in are forced, so a site can predict them. Check design.burn_in."
            )
        return None

    def predictability_of_rule(self) -> str | None:
        """As `predictability`, without the burn-in and the floor."""
        return predictable("they follow from the earlier outcomes", "Consider another design.method.")

    def guarded(self, state: State, patients: Patients, probabilities: Floats) -> Floats:
        open_arms = state.open_for(patients)
        if self.min_probability:
            probabilities = with_floor(probabilities, self.min_probability, open_arms)
        if self.burn_in:
            assigned = state.tally.assigned
            counts = (
                assigned[..., patients.columns].sum(1) if self.burn_in_over_trial else patients.here(assigned)
            )
            places = float(self.burn_in) * self.spec.ratios[:, None] - counts
            probabilities = with_burn_in(probabilities, places, open_arms)
        return probabilities
