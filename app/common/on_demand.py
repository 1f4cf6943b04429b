"""A list whose items are made as they are read. As objects, the statistics of 2,000 strata fill the memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, GetCoreSchemaHandler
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


def json_pieces(model: BaseModel, ensure_ascii: bool = False) -> Iterator[bytes]:
    """The model's JSON, an item of each OnDemand at a time. Written in one piece, it is copied several times."""
    if not _holds_on_demand(model):
        yield model.model_dump_json(ensure_ascii=ensure_ascii).encode()
        return
    separator = "{"
    for name in (*type(model).model_fields, *type(model).model_computed_fields):
        if _holds_on_demand(value := getattr(model, name)):
            yield f'{separator}"{name}":'.encode()
            yield from (json_pieces if isinstance(value, BaseModel) else _list_pieces)(value, ensure_ascii)
        elif member := model.model_dump_json(include={name}, ensure_ascii=ensure_ascii)[1:-1]:
            yield (separator + member).encode()
        else:
            continue
        separator = ","
    yield b"}"


def _list_pieces(items: Any, ensure_ascii: bool) -> Iterator[bytes]:
    yield b"["
    for position, item in enumerate(items):
        if position:
            yield b","
        yield from json_pieces(item, ensure_ascii)
    yield b"]"


def _holds_on_demand(value: object) -> bool:
    """Directly, or as a page of looks does. A list's first item stands for the others."""
    if isinstance(value, BaseModel):
        return any(map(_holds_on_demand, vars(value).values()))
    if isinstance(value, list):
        return bool(value) and _holds_on_demand(value[0])
    return isinstance(value, OnDemand)
