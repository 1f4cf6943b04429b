"""The registered methods, described for users."""

from inspect import cleandoc
from typing import Any

from pydantic import BaseModel, Field

from app.methods.base import Family, Method
from app.methods.registry import METHODS


class MethodDescription(BaseModel):
    name: str
    family: Family
    description: str
    source: str
    uses_outcomes: bool
    parameters: dict[str, Any] = Field(description="The JSON Schema of `design` for this method")


def describe(name: str, method: type[Method]) -> MethodDescription:
    return MethodDescription(
        name=name,
        family=method.family,
        description=cleandoc(method.__doc__ or ""),
        source=method.source,
        uses_outcomes=method.uses_outcomes,
        parameters=method.model_json_schema(),
    )


def catalogue() -> list[MethodDescription]:
    return [describe(name, method) for name, method in METHODS.items()]
