"""A trial without its design: arms, sites, covariates, strata, outcome and size."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from math import gcd, prod
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from app.common.arrays import Flags, Floats, Ints
from app.common.errors import FieldError, InvalidInput, join_fields, listed, quoted
from app.common.model import Model
from app.common.text import Choices, Name, fold, require_distinct
from app.inference.effects import Measure
from app.outcomes.analysis_plan import AnalysisPlan
from app.outcomes.registry import Outcome
from app.spec.covariates import MAX_LEVELS, Covariate

MAX_ARMS = 20
MAX_COVARIATES = 50
MAX_STRATA = 2000
MAX_PARTICIPANTS = 1_000_000
SITE = "site"
EVERY_SITE = "*"

Covariates = dict[str, str | float]
Stratum = dict[str, str]


class Arm(Model):
    name: Name
    ratio: int = Field(1, ge=1, le=100, description="The arm's part of the allocation ratio")


def _named(arm: object) -> object:
    if not isinstance(arm, str | dict | Arm):
        raise ValueError("must be text, or an object with name and ratio")
    return {"name": arm} if isinstance(arm, str) else arm


class TrialSpec(Model):
    arms: list[Annotated[Arm, BeforeValidator(_named, json_schema_input_type=Name | Arm)]] = Field(
        min_length=2, max_length=MAX_ARMS, description="The first arm is the control"
    )
    sites: list[Name] = Field([], max_length=MAX_LEVELS, description="If given, enrollment names one")
    covariates: list[Covariate] = Field([], max_length=MAX_COVARIATES)
    strata: list[Name] = Field(
        [], max_length=MAX_COVARIATES + 1, description="Covariates with levels or cuts, or `site`"
    )
    outcome: Outcome
    sample_size: int = Field(ge=1, le=MAX_PARTICIPANTS, description="Enrollment stops here")
    analysis: AnalysisPlan | None = Field(
        None, description="How the arms are compared; by default as the design suggests"
    )

    @model_validator(mode="after")
    def _check_spec(self) -> Self:
        require_distinct("arms", self.arm_names)
        require_distinct("sites", self.sites)
        require_distinct("covariates", [covariate.name for covariate in self.covariates])
        if any(fold(site) == EVERY_SITE for site in self.sites):
            raise InvalidInput("sites", f"{EVERY_SITE!r} stands for every site and cannot name one")
        if any(fold(covariate.name) == SITE for covariate in self.covariates):
            raise InvalidInput("covariates", f"{SITE!r} is reserved; list the sites under sites")
        if self.stratum_count > MAX_STRATA:
            raise InvalidInput(
                "strata", f"give {self.stratum_count:,} strata, over the limit of {MAX_STRATA:,}; use fewer"
            )
        self._check_analysis()
        return self

    def _check_analysis(self) -> None:
        if self.measure not in self.outcome.measures:
            raise InvalidInput(
                "analysis.measure",
                f"{self.measure} is not defined for this outcome; use {listed(self.outcome.measures)}",
            )
        if self.analysis and self.analysis.event and self.counted_event is None:
            raise InvalidInput("analysis.event", "is for an outcome that counts events; remove it")
        if self.group_count > MAX_STRATA:
            raise InvalidInput(
                "analysis.strata",
                f"give {self.group_count:,} strata together with the trial's own, over the limit of {MAX_STRATA:,}",
            )

    @cached_property
    def arm_names(self) -> list[str]:
        return [arm.name for arm in self.arms]

    @cached_property
    def arm_choices(self) -> Choices:
        return Choices(self.arm_names)

    @cached_property
    def site_choices(self) -> Choices:
        return Choices(self.sites)

    @cached_property
    def ratios(self) -> Ints:
        """The ratios in lowest terms, so that 4:2 behaves as 2:1."""
        ratios = [arm.ratio for arm in self.arms]
        return np.array(ratios, dtype=np.intp) // gcd(*ratios)

    @cached_property
    def shares(self) -> Floats:
        """Each arm's share of the ratio, as a column: (arms, 1)."""
        return np.asarray(self.ratios / self.ratios.sum())[:, None]

    @cached_property
    def equal_ratios(self) -> bool:
        return bool((self.ratios == 1).all())

    @cached_property
    def variables(self) -> list[Covariate]:
        """What is known of a patient at enrollment: the covariates, then the site if there are sites."""
        return [*self.covariates, *([Covariate(name=SITE, levels=self.sites)] if self.sites else [])]

    def positions(self, field: str, names: list[str], need_levels: bool = True) -> list[int]:
        """Where each name stands in `variables`."""
        require_distinct(field, names)
        choices = Choices([variable.name for variable in self.variables])
        positions = [choices.position(field, name) for name in names]
        for position in positions:
            if need_levels and not self.variables[position].labels:
                raise InvalidInput(field, f"{quoted(self.variables[position].name)} is numeric; give it cuts")
        return positions

    @cached_property
    def stratifiers(self) -> list[int]:
        """The positions in `variables` of those that make the strata."""
        return self.positions("strata", self.strata)

    @cached_property
    def stratum_shape(self) -> list[int]:
        return self.shape_of(self.stratifiers)

    def shape_of(self, positions: list[int]) -> list[int]:
        return [len(self.variables[position].labels) for position in positions]

    @cached_property
    def stratum_count(self) -> int:
        return prod(self.stratum_shape)

    @cached_property
    def stratum_levels(self) -> Ints:
        """Each stratum's level of each stratifier: (stratifiers, strata), the last stratifier fastest."""
        return np.indices(self.stratum_shape, dtype=np.intp).reshape(len(self.strata), self.stratum_count)

    @cached_property
    def stratum_labels(self) -> list[Stratum]:
        variables = [self.variables[position] for position in self.stratifiers]
        names = [variable.name for variable in variables]
        return [dict(zip(names, labels, strict=True)) for labels in product(*(v.labels for v in variables))]

    def stratum_of(self, levels: Ints) -> Ints:
        """From levels (variables, ...) to strata (...)."""
        return self._combination(self.stratifiers, levels)

    def _combination(self, positions: list[int], levels: Ints) -> Ints:
        combination = np.zeros(levels.shape[1:], dtype=np.intp)
        for position, size in zip(positions, self.shape_of(positions), strict=True):
            combination = combination * size + levels[position]
        return combination

    @cached_property
    def analysis_stratifiers(self) -> list[int]:
        if self.analysis is None or self.analysis.strata is None:
            return self.stratifiers
        return self.positions("analysis.strata", self.analysis.strata)

    @cached_property
    def group_variables(self) -> list[int]:
        """Those that make the design's strata, and then any others that make the analysis's."""
        return list(dict.fromkeys([*self.stratifiers, *self.analysis_stratifiers]))

    @cached_property
    def group_count(self) -> int:
        return prod(self.shape_of(self.group_variables))

    def group_of(self, levels: Ints) -> Ints:
        return self._combination(self.group_variables, levels)

    @property
    def measure(self) -> Measure:
        return (self.analysis and self.analysis.measure) or self.outcome.measures[0]

    @property
    def counts_failures(self) -> bool:
        return self.analysis is not None and self.analysis.event == "failure"

    @property
    def counted_event(self) -> str | None:
        return self.outcome.event(self.counts_failures)

    @property
    def planned_information(self) -> int:
        return self.outcome.planned_information(self.sample_size)

    @property
    def direction(self) -> int:
        """What turns a difference in responses into a benefit, and back."""
        return 1 if self.outcome.higher_is_better else -1

    @property
    def analysis_direction(self) -> int:
        """The same for the analysis's effect."""
        return -self.direction if self.counts_failures else self.direction

    def read_stratum(self, field: str, given: Mapping[str, object]) -> Stratum:
        """A user's stratum, checked and in its declared spelling."""
        variables = [self.variables[position] for position in self.stratifiers]
        if set(given) != {variable.name for variable in variables}:
            needed = listed(variable.name for variable in variables)
            raise InvalidInput(
                field, f"must give a level for each of {needed}" if needed else "the trial has no strata"
            )
        return {v.name: v.choices.label(join_fields(field, v.name), given[v.name]) for v in variables}

    def cells(self, arm: str | None, stratum: Stratum | None) -> Flags:
        """(arms, strata, 1): marks one arm or all, in one stratum or all."""
        marked = np.zeros((len(self.arms), self.stratum_count, 1), dtype=bool)
        arms = slice(None) if arm is None else self.arm_names.index(arm)
        marked[arms, slice(None) if stratum is None else self.stratum_labels.index(stratum)] = True
        return marked

    def read_covariates(self, given: Mapping[str, object], partial: bool = False) -> Covariates:
        """A patient's covariates, checked and in their declared spelling. Every fault is reported."""
        declared = {covariate.name: covariate for covariate in self.covariates}
        values: Covariates = {}
        faults = [
            FieldError(
                "covariates", f"{quoted(name)} is unknown; this trial has {listed(declared) or 'none'}"
            )
            for name in given
            if name not in declared
        ]
        for name, covariate in declared.items():
            field = join_fields("covariates", name)
            if name not in given and partial:
                continue
            if given.get(name) is None:
                faults.append(FieldError(field, f"is required; use {covariate.allowed}"))
                continue
            try:
                values[name] = covariate.read(field, given[name])
            except InvalidInput as error:
                faults += error.faults
        if faults:
            raise InvalidInput.of(faults)
        return values


def stratum_name(stratum: Stratum) -> str:
    """A stratum in words."""
    return ", ".join(f"{name} {label}" for name, label in stratum.items()) or "all participants"
