import multiprocessing
import os
import socket
import sys
import tracemalloc
from concurrent.futures import Executor, Future

import pytest

from app.common.errors import InvalidInput
from app.simulation.executors import executor_for
from app.simulation.run import simulate
from tests.simulation.studies import BY_SEX, scenario_of, trial_of

TRIAL = trial_of("interacting_urns", **BY_SEX, sample_size=20)
SCENARIO = scenario_of(replications=11_000, delay={"mean": 2}, missing=0.1)


class Cancelled(Exception):
    pass


def cancel(fraction):
    raise Cancelled


def test_a_pool_gives_the_same_result_and_stops_when_left(monkeypatch):
    monkeypatch.setattr("app.simulation.batches._WORTH_A_POOL_SECONDS", 0)
    with executor_for(2, None) as pool:
        assert simulate(TRIAL, SCENARIO, pool) == simulate(TRIAL, SCENARIO)
        assert pool.submit(os.getenv, "OPENBLAS_NUM_THREADS").result() == "1"
        workers = list(pool._processes.values())
        with pytest.raises(Cancelled):
            simulate(trial_of(sample_size=10**6), SCENARIO, pool, cancel)
    assert workers
    assert not any(worker.is_alive() for worker in workers)


def test_a_tiny_run_starts_no_process():
    before = set(multiprocessing.active_children())
    with executor_for(2, None) as pool:
        simulate(TRIAL, SCENARIO, pool)
        assert set(multiprocessing.active_children()) <= before


def test_a_dask_cluster_gives_the_same_result():
    from distributed import LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        executor_for(None, cluster.scheduler_address) as executor,
    ):
        assert simulate(TRIAL, SCENARIO, executor) == simulate(TRIAL, SCENARIO)


def test_a_missing_or_unreachable_dask_is_explained(monkeypatch):
    monkeypatch.setattr("app.simulation.executors.CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(InvalidInput, match="no Dask scheduler answers"), executor_for(None, address):
            pass
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(InvalidInput, match=r"urnwise\[cluster\]"), executor_for(None, address):
            pass


def test_cancelling_drops_a_bounded_number_of_waiting_batches():
    futures = []

    class Stalled(Executor):
        workers = 2

        def submit(self, work):
            futures.append(Future())
            return futures[-1]

    with pytest.raises(Cancelled):
        simulate(TRIAL, scenario_of(replications=10**8), Stalled(), cancel)
    assert 2 <= len(futures) < 10
    assert all(future.cancelled() for future in futures)


def test_progress_rises_within_a_batch_and_ends_at_one(monkeypatch):
    monkeypatch.setattr("app.simulation.batches._REPORT_SECONDS", 0)
    seen = []
    simulate(TRIAL, scenario_of(replications=3000), progress=seen.append)
    assert seen == sorted(seen)
    assert len(set(seen)) > TRIAL.sample_size
    assert (seen[0], seen[-1]) == (0, 1)


def test_memory_does_not_grow_with_replications():
    def peak(replications):
        tracemalloc.start()
        simulate(TRIAL, scenario_of(replications=replications))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert 1.1 * peak(7500) > peak(75_000)
