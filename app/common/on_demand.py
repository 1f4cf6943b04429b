"""A list whose items are made as they are read. As objects, the statistics of 2,000 strata fill the memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from pydantic import GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

Item = TypeVar("Item")


class OnDemand(Sequence[Item]):
    def __init__(self, count: int, make: Callable[[int], Item]) -> None:
        self._positions, self._make = range(count), make

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, at: Any) -> Any:
        found = self._positions[at]
        return list(map(self._make, found)) if isinstance(found, range) else self._make(found)

    def __iter__(self) -> Iterator[Item]:
        return map(self._make, self._positions)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)


class MayBeOnDemand:
    """Marks a model's field that keeps an OnDemand as it is, and writes its JSON an item at a time."""

    @staticmethod
    def __get_pydantic_core_schema__(source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_wrap_validator_function(
            lambda items, validate: items if isinstance(items, OnDemand) else validate(items),
            handler(source),
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda items, info: iter(items) if info.mode_is_json() else list(items), info_arg=True
            ),
        )
