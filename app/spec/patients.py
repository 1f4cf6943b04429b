"""One patient from each of several parallel trials, as arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from app.common.arrays import Array, Floats, Ints
from app.spec.trial import SITE, Covariates, TrialSpec


@dataclass(frozen=True)
class Patients:
    """At most one patient per trial, so that updates by index never collide.

    An enrollment usually covers the whole batch; an outcome may arrive in only some of its trials.
    """

    batch: int  # how many trials the state holds
    trial: Ints  # (n,) rising: each patient's trial
    stratum: Ints  # (n,)
    levels: Ints  # (variables, n): the level or interval, in the order of `TrialSpec.variables`
    values: Floats  # (variables, n): a numeric covariate's value; other rows are not read

    @classmethod
    def one(cls, spec: TrialSpec, covariates: Covariates, site: str | None, batch: int = 1) -> Self:
        """The same checked patient in every trial of the batch."""
        known = [(v, site or "" if v.name == SITE else covariates[v.name]) for v in spec.variables]
        levels = np.array([variable.level_of(value) for variable, value in known], dtype=np.intp)
        values = np.array([value if variable.numeric else 0 for variable, value in known], dtype=float)
        levels, values = levels[:, None].repeat(batch, 1), values[:, None].repeat(batch, 1)
        return cls(batch, np.arange(batch), spec.stratum_of(levels), levels, values)

    def __len__(self) -> int:
        return len(self.trial)

    def only(self, chosen: Array) -> "Patients":
        """The patients picked by a mask or by rising positions."""
        return Patients(
            self.batch,
            self.trial[chosen],
            self.stratum[chosen],
            self.levels[:, chosen],
            self.values[:, chosen],
        )

    @cached_property
    def columns(self) -> slice | Ints:
        """Selects these patients' trials on an array's last axis, without a copy if that is all of them."""
        return slice(None) if len(self) == self.batch else self.trial

    @cached_property
    def cell(self) -> Ints:
        """Each patient's position in a flattened (strata, batch) array."""
        return self.stratum * self.batch + self.trial

    def here(self, array: Array) -> Array:
        """From (..., strata, batch) to a copy (..., n), read in each patient's own stratum."""
        return array.reshape(*array.shape[:-2], -1).take(self.cell, axis=-1)

    def set_here(self, array: Array, values: Array) -> None:
        """The reverse of `here`. The array must be contiguous, as every state array is."""
        for row, new in zip(
            array.reshape(-1, array.shape[-2] * self.batch), np.atleast_2d(values), strict=True
        ):
            row[self.cell] = new

    def arm_cell(self, array: Array, arm: Ints) -> Ints:
        """Each patient's position, on the given arm, in `array.ravel()` for an (arms, strata, batch) array."""
        return np.asarray(arm * (array.shape[1] * self.batch) + self.cell)
