from collections.abc import Sequence
from typing import Annotated

import pytest
from pydantic import BaseModel, Field, computed_field

from app.common.on_demand import MayBeOnDemand, OnDemand, json_pieces


class Item(BaseModel):
    name: str


class Listing(BaseModel):
    hidden: int = Field(0, exclude=True)
    items: Annotated[Sequence[Item], MayBeOnDemand]
    after: float | None = None

    @computed_field
    def count(self) -> int:
        return len(self.items)


class Shelf(BaseModel):
    title: str
    listings: list[Listing]


@pytest.mark.parametrize("ensure_ascii", [False, True])
def test_the_pieces_are_small_and_make_the_models_own_json(ensure_ascii):
    listings = [Listing(items=OnDemand(count, lambda at: Item(name=f'"東京" {at}'))) for count in (100, 0, 1)]
    shelf = Shelf(title="é", listings=listings)
    pieces = list(json_pieces(shelf, ensure_ascii))
    assert b"".join(pieces) == shelf.model_dump_json(ensure_ascii=ensure_ascii).encode()
    assert max(map(len, pieces)) < 40
