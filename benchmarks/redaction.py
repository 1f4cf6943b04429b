"""How long a redaction takes, and holds up enrollment: python -m benchmarks.redaction"""

from concurrent.futures import ThreadPoolExecutor
from itertools import count
from statistics import median
from time import perf_counter, sleep

from app.trials.enrollment import Enrollment, enroll
from app.trials.redactions import RedactionRequest, redact
from benchmarks.trials import ADMIN, SITE, fill, open_trial, settle, throwaway

PARTICIPANTS, TURNS = 100_000, 300


def main() -> None:
    with throwaway() as installation:
        service, numbers = installation.service, count()
        fill(service, open_trial(service, "large"), PARTICIPANTS)
        open_trial(service, "untouched")
        settle(service)

        def enrollment(trial: str) -> float:
            request, start = Enrollment(id=f"N{next(numbers)}", covariates={"group": "0"}), perf_counter()
            enroll(service, SITE, trial, request)
            return perf_counter() - start

        def redaction() -> float:
            request, start = (
                RedactionRequest(participant="P50000", new_id="Q1", reason="a name"),
                perf_counter(),
            )
            redact(service, ADMIN, "large", request)
            return perf_counter() - start

        enrollment("large")
        with ThreadPoolExecutor(1) as pool:
            running, waits = pool.submit(redaction), []
            while not running.done():
                waits.append(enrollment("large"))
                sleep(0.005)
        turns = [(enrollment("large"), enrollment("untouched")) for _ in range(TURNS)]
        after, usual = map(median, zip(*turns, strict=True))
        print(f"The redaction: {running.result():.2f} s, or {running.result() / usual:.0f} usual enrollments")
        print(
            f"The slowest enrollment meanwhile: {max(waits) * 1e3:.0f} ms, or {max(waits) / usual:.0f} usual ones"
        )
        print(f"An enrollment afterwards: {after * 1e3:.1f} ms, or {after / usual:.2f} usual ones")


if __name__ == "__main__":
    main()
