"""Each method's simulated error rate and power with the default plan. `make error-rates` writes the file."""

import json
from dataclasses import dataclass
from functools import cache
from math import log
from pathlib import Path

FILE = Path(__file__).with_suffix(".json")
SIZES = (60, 300)
ALPHA = 0.05
TOLERATED = 0.06


@dataclass(frozen=True)
class Measurement:
    method: str
    size: int
    rate: float  # the control's chance of success
    error: float
    power: float


@cache
def measurements() -> tuple[Measurement, ...]:
    return tuple(Measurement(**row) for row in json.loads(FILE.read_text(encoding="utf-8")))


def worst_near(method: str, size: int) -> Measurement:
    """At the nearest measured size, and over all rates, since a definition holds none."""
    nearest = min(SIZES, key=lambda one: abs(log(one / size)))
    near = (row for row in measurements() if (row.method, row.size) == (method, nearest))
    return max(near, key=lambda row: row.error)
