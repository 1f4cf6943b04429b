"""A covariate: categorical with levels, or numeric with a range and optional cuts."""

from bisect import bisect_right
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from app.common.arrays import Floats
from app.common.errors import InvalidInput, listed
from app.common.model import Model, Number, NumberList, number_in, plain
from app.common.text import Choices, Name, Title, require_distinct

MAX_LEVELS = 2000


class Covariate(Model):
    """Give `levels`, or `min` and `max`. A value on a cut belongs to the interval above it."""

    name: Name
    levels: Annotated[list[Name], Field(fail_fast=True)] | None = Field(
        None, min_length=1, max_length=MAX_LEVELS
    )
    min: Number | None = None
    max: Number | None = None
    cuts: NumberList | None = Field(None, max_length=MAX_LEVELS - 1)
    label: Name | None = Field(None, description="What a site reads in place of the name")
    unit: Name | None = Field(None, description="Such as years or mmHg")
    help: Title | None = Field(None, description="Shown under the field on the enrollment form")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.levels is not None:
            if (self.min, self.max, self.cuts) != (None, None, None):
                raise InvalidInput("levels", "give levels, or min, max and cuts, but not both")
            require_distinct("levels", self.levels)
        elif self.min is None or self.max is None:
            raise InvalidInput(
                "", "give levels for a categorical covariate, or min and max for a numeric one"
            )
        elif self.min >= self.max:
            raise InvalidInput("max", "must be above min")
        elif any(low >= high for low, high in pairwise(self.edges)):
            raise InvalidInput("cuts", "must rise, and lie strictly between min and max")
        return self

    @property
    def heading(self) -> str:
        return (self.label or self.name) + (f" ({self.unit})" if self.unit else "")

    @property
    def numeric(self) -> bool:
        return self.levels is None

    @cached_property
    def edges(self) -> list[float]:
        """Numeric only: min, the cuts, max."""
        assert self.min is not None
        assert self.max is not None
        return [self.min, *(self.cuts or []), self.max]

    @cached_property
    def labels(self) -> list[str]:
        """Its levels, or the names of its intervals. Empty for a numeric covariate without cuts."""
        if self.levels is not None:
            return self.levels
        cuts = [plain(cut) for cut in self.cuts or []]
        if not cuts:
            return []
        return [f"<{cuts[0]}", *(f"{low} to <{high}" for low, high in pairwise(cuts)), f">={cuts[-1]}"]

    @cached_property
    def choices(self) -> Choices:
        return Choices(self.labels)

    @cached_property
    def midpoints(self) -> Floats:
        """Numeric only: the middle of each interval."""
        edges = np.array(self.edges)
        return np.asarray((edges[:-1] + edges[1:]) / 2)

    @property
    def allowed(self) -> str:
        if self.numeric:
            return f"a number from {plain(self.edges[0])} to {plain(self.edges[-1])}"
        return f"one of {listed(self.labels)}"

    def scaled(self, values: Floats) -> Floats:
        """Numeric only: from [min, max] to [-1, 1]."""
        low, high = self.edges[0], self.edges[-1]
        return (values - low) / (high - low) * 2 - 1

    def read(self, field: str, value: object) -> str | float:
        """A user's value, checked and in its declared spelling."""
        if self.numeric:
            return number_in(field, value, self.min, self.max)
        return self.choices.label(field, value)

    def level_of(self, value: str | float) -> int:
        if isinstance(value, str):
            return self.choices.position(self.name, value)
        return bisect_right(self.cuts or [], value)
