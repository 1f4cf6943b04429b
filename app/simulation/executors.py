"""Where batches run: in this process, on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from app.common.errors import InvalidInput, UrnwiseError, quoted

MAX_WORKERS = 1024
CONNECT_SECONDS = 10
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_GRACE_SECONDS = 5

_abandoned = threading.Event()  # only ever set in a pool's worker


class ClusterLost(UrnwiseError):
    """No fault of the work's, which can be run again."""


class LocalPool(ProcessPoolExecutor):
    """Its processes start with the first batch, and stop work when it is left or its owner dies."""

    def __init__(self, workers: int) -> None:
        context = multiprocessing.get_context("spawn")
        self.workers = workers
        self._watched, self._held = context.Pipe(duplex=False)
        super().__init__(workers, context, initializer=_serve_until_closed, initargs=(self._watched,))

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        with _as_workers_inherit():
            return super().submit(fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._held.close()
        super().shutdown(wait, cancel_futures=True)
        self._watched.close()


@contextmanager
def executor_for(workers: int | None = None, scheduler: str | None = None) -> Iterator[Executor | None]:
    """What `simulate` takes. By default all usable cores; for one worker None, which means this process."""
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InvalidInput("workers", f"must be from 1 to {MAX_WORKERS}")
    if scheduler is not None:
        if workers is not None:
            raise InvalidInput("workers", "cannot be set with a scheduler, whose cluster has its own")
        with _cluster(scheduler) as executor:
            yield executor
    elif (workers := workers or usable_cores()) == 1:
        yield None
    else:
        with LocalPool(workers) as pool:
            yield pool


def stop_if_abandoned(step: int) -> None:
    if _abandoned.is_set():
        raise CancelledError


def usable_cores() -> int:
    """Those this process may run on, or fewer under a container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, -(-quota // period))
    return cores


@contextmanager
def _as_workers_inherit() -> Iterator[None]:
    """A process started here has one BLAS thread, and leaves Ctrl-C to its parent from its first moment."""
    before = {name: os.environ.get(name) for name in _THREAD_SETTINGS}
    os.environ.update(dict.fromkeys(before, "1"))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT]) if os.name == "posix" else None
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
        if mask is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _serve_until_closed(pipe: Connection) -> None:
    def watch() -> None:
        with suppress(OSError):
            pipe.poll(None)
        _abandoned.set()
        # A living owner ends its workers itself, as soon as their parts have stopped.
        time.sleep(_GRACE_SECONDS)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        import distributed
    except ImportError:
        raise InvalidInput(
            "scheduler", "needs Dask; install it with: pip install 'urnwise[cluster]'"
        ) from None
    connect: Any = distributed.Client
    try:
        client = connect(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InvalidInput("scheduler", f"no Dask scheduler answers at {quoted(address)}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError:
            raise InvalidInput("scheduler", f"the cluster at {quoted(address)} has no workers") from None
        yield _ClusterExecutor(client)


class _ClusterExecutor(Executor):
    """Dask's own executor waits for ever if the scheduler stops while a result is being fetched."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.workers = sum(client.nthreads().values())

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        local: Future[Any] = Future()
        with self._scheduler_needed():
            remote = self._client.submit(fn, *args, pure=False, **kwargs)  # or Dask would merge equal calls
            remote.add_done_callback(partial(self._deliver, local))
        # Dask drops a call once nothing refers to it.
        local.add_done_callback(lambda _: remote.release())
        return local

    def _deliver(self, local: Future[Any], remote: Any) -> None:
        if local.set_running_or_notify_cancel():
            try:
                with self._scheduler_needed():
                    if remote.status == "error":  # the call's own
                        local.set_exception(remote.exception())
                    else:
                        local.set_result(remote.result())
            except ClusterLost as lost:
                local.set_exception(lost)

    @contextmanager
    def _scheduler_needed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise ClusterLost("The Dask scheduler stopped or restarted. Try again.") from error
