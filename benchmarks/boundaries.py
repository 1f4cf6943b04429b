"""How long boundaries take when they are not cached: python -m benchmarks.boundaries"""

import time
from itertools import count
from statistics import median
from typing import Any

from app.analysis.monitoring.boundaries import boundaries
from app.spec.monitoring import Monitoring


def even(looks: int) -> list[float]:
    return [look / looks for look in range(1, looks + 1)]


PLANS: dict[str, dict[str, Any]] = {
    "10 looks, two-sided": {"looks": even(10)},
    "10 looks, one-sided": {"looks": even(10), "sided": 1},
    "10 looks, nine of them a millionth apart": {"looks": [0.5 + n / 1e6 for n in range(9)] + [1]},
    "20 looks, two-sided": {"looks": even(20)},
    "10 looks with futility, and the search for the drift": {
        "looks": even(10),
        "sided": 1,
        "futility": {"beta": 0.2},
    },
}


def seconds(plan: Monitoring, level: float) -> float:
    start = time.process_time()
    boundaries(plan, level, plan.looks, True)
    return time.process_time() - start


def main() -> None:
    plans = [Monitoring.parse(keys) for keys in PLANS.values()]
    # The plans take turns, so that a busy spell slows all alike. No level recurs, which keeps the cache out of it.
    levels = (0.025 + step / 1e7 for step in count())
    rounds = [[seconds(plan, next(levels)) for plan in plans] for _ in range(25)]
    times = dict(zip(PLANS, map(median, zip(*rounds, strict=True)), strict=True))
    first = next(iter(times.values()))
    for name, taken in times.items():
        print(f"{name:55}{taken * 1000:6.1f} ms {taken / first:5.1f} ×")


if __name__ == "__main__":
    main()
