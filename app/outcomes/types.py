"""The trial's one outcome, and how a reported value becomes a number."""

from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.common.errors import InvalidInput
from app.common.model import Model, Number, number_in
from app.common.text import Choices, Name, require_distinct


class BinaryOutcome(Model):
    """`success` labels the result that is good for the patient."""

    type: Literal["binary"]
    success: Name = "success"
    failure: Name = "failure"

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_distinct("failure", [self.success, self.failure])
        return self

    @property
    def higher_is_better(self) -> bool:
        return True

    @cached_property
    def choices(self) -> Choices:
        return Choices([self.success, self.failure])

    def read(self, field: str, value: object) -> str:
        return self.choices.label(field, value)

    def number(self, value: str | float) -> float:
        """1 for a success and 0 for a failure, given a value that `read` returned."""
        return float(value == self.success)


class ContinuousOutcome(Model):
    """`better` says which direction is good for the patient. Values outside `min` and `max` are refused."""

    type: Literal["continuous"]
    better: Literal["higher", "lower"]
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise InvalidInput("max", "must be above min")
        return self

    @property
    def higher_is_better(self) -> bool:
        return self.better == "higher"

    def read(self, field: str, value: object) -> float:
        return number_in(field, value, self.min, self.max)

    def number(self, value: str | float) -> float:
        return float(value)


Outcome = Annotated[BinaryOutcome | ContinuousOutcome, Field(discriminator="type")]
