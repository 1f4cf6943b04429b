"""Covariates as the columns of a regression."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from app.common.arrays import Floats, Ints
from app.common.errors import InvalidInput
from app.spec.covariates import Covariate
from app.spec.trial import TrialSpec

MAX_COLUMNS = 300


@dataclass(frozen=True)
class Columns:
    """An intercept, an indicator for each level after the first, and numeric covariates scaled to [-1, 1]."""

    spec: TrialSpec
    positions: list[int]  # in `TrialSpec.variables`
    interactions: bool = False  # the full product of the factors' columns
    scaled: bool = True  # False leaves numeric covariates in their own units

    @cached_property
    def count(self) -> int:
        widths = [len(_names(self.spec.variables[position])) for position in self.positions]
        return prod(width + 1 for width in widths) if self.interactions else 1 + sum(widths)

    @cached_property
    def names(self) -> list[str]:
        """Without interactions."""
        return ["intercept", *(name for at in self.positions for name in _names(self.spec.variables[at]))]

    @property
    def beyond_strata(self) -> list[int]:
        """The positions of the variables of which a patient's stratum does not tell everything."""
        spec = self.spec
        return [at for at in self.positions if at not in spec.stratifiers or spec.variables[at].numeric]

    def check(self, field: str) -> None:
        if self.count > MAX_COLUMNS:
            raise InvalidInput(
                field, f"the model would have {self.count:,} columns; the limit is {MAX_COLUMNS}"
            )

    def of(self, levels: Ints, values: Floats) -> Floats:
        """(columns, n), from levels and values (variables, n)."""
        rows = [np.ones((1, levels.shape[1]))]
        for position in self.positions:
            variable = self.spec.variables[position]
            if variable.numeric:
                own = (variable.scaled(values[position]) if self.scaled else values[position])[None]
            else:
                own = (levels[position] == np.arange(1, len(variable.labels))[:, None]).astype(float)
            if self.interactions:
                own = (own[:, None] * np.concatenate(rows)).reshape(-1, levels.shape[1])
            rows.append(own)
        return np.concatenate(rows)


def _names(variable: Covariate) -> list[str]:
    return (
        [variable.name]
        if variable.numeric
        else [f"{variable.name}: {label}" for label in variable.labels[1:]]
    )
