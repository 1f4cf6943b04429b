"""Runs parts here or on an executor, and hands back their results in the parts' own order."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from functools import partial
from itertools import islice
from typing import TypeVar

from app.common.errors import UrnwiseError
from app.simulation.executors import LocalPool, stop_if_abandoned, usable_cores
from app.simulation.streams import Part

T = TypeVar("T")
Work = Callable[[Part, Callable[[int], None]], T]  # it calls back with its current step

_REPORT_SECONDS = 0.2
_WORTH_A_POOL_SECONDS = 2  # starting the processes takes about one


class Meter:
    """Counts patients, and passes on the fraction done a few times a second."""

    def __init__(self, trials: int, steps: int, progress: Callable[[float], None] | None) -> None:
        self.trials, self.steps, self.progress = trials, steps, progress
        self.done, self.next_report = 0, 0.0

    def tick(self, part: Part, step: int) -> None:
        if self.progress is not None and time.monotonic() >= self.next_report:
            self.progress((self.done + part.trials * step / self.steps) / self.trials)
            self.next_report = time.monotonic() + _REPORT_SECONDS

    def finish(self, part: Part) -> None:
        self.done += part.trials
        if self.progress is not None and self.done < self.trials:
            self.progress(self.done / self.trials)

    def beat(self) -> None:
        """Lets work that follows the last part be cancelled."""
        if self.progress is not None:
            self.progress((self.trials - 1) / self.trials)


def if_worth_it(executor: Executor | None, seconds: float) -> Executor | None:
    return None if isinstance(executor, LocalPool) and seconds < _WORTH_A_POOL_SECONDS else executor


def in_order(
    work: Work[T], parts: Iterable[Part], executor: Executor | None, meter: Meter
) -> Generator[T, None, None]:
    """Closing the generator cancels the parts that have not begun."""
    if executor is not None:
        yield from _on_executor(work, parts, executor, meter)
        return
    for part in parts:
        yield work(part, partial(meter.tick, part))
        meter.finish(part)


def _on_executor(
    work: Work[T], parts: Iterable[Part], executor: Executor, meter: Meter
) -> Generator[T, None, None]:
    size = 2 * getattr(executor, "workers", usable_cores()) + 2
    waiting = iter(parts)
    window: deque[tuple[Part, Future[T]]] = deque()
    try:
        while True:
            for part in islice(waiting, size - len(window)):
                window.append((part, executor.submit(partial(work, part, stop_if_abandoned))))
            if not window:
                return
            part, future = window[0]
            meter.tick(part, 0)
            if wait([future], _REPORT_SECONDS).done or future.cancelled():
                yield window.popleft()[1].result()
                meter.finish(part)
    except BrokenExecutor:
        raise UrnwiseError(
            "a simulation worker died, perhaps for lack of memory; try fewer workers"
        ) from None
    finally:
        for _, future in window:
            future.cancel()
