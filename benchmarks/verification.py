"""How verification grows with the log: python -m benchmarks.verification"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from app.audit.bundle import verify_bundle
from app.store.database import Database
from app.store.master_key import MasterKey
from app.trials.audit import write_bundle
from app.trials.service import Service
from app.trials.verification import verify_trial
from benchmarks.clients import peak_megabytes
from benchmarks.trials import STATISTICIAN, fill, open_trial, throwaway


def measured(url: str, key: str, trial: str, bundle: Path | None) -> tuple[int, float, float]:
    start = time.process_time()
    if bundle:
        with bundle.open("rb") as file:
            result = verify_bundle(file)
    else:
        result = verify_trial(Service(Database(url), MasterKey(key)), STATISTICIAN, trial)
    assert result.valid
    return result.events, time.process_time() - start, peak_megabytes()


def main() -> None:
    with throwaway() as installation:
        service, bundle = installation.service, installation.data_dir / "bundle.zip"
        for participants in (5_000, 50_000):
            trial = open_trial(service, f"of-{participants}")
            fill(service, trial, participants)
            bundle.write_bytes(b"".join(write_bundle(service, STATISTICIAN, trial.id)[1]))
            for name, source in (("route", None), ("bundle", bundle)):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    job = process.submit(
                        measured, service.database.url, service.master_key.text, trial.id, source
                    )
                    events, seconds, megabytes = job.result()
                print(
                    f"{name:7}{events:8,} events {seconds / events * 1e6:5.0f} µs each, peak {megabytes:4.0f} MB"
                )


if __name__ == "__main__":
    main()
