"""Enrollment over HTTP beside pgbench on the same server: python -m benchmarks.load"""

from statistics import median

from benchmarks import pgbench
from benchmarks.clients import Timings, enrolling, serving
from benchmarks.trials import open_trial, throwaway

ROUNDS, ENROLLMENTS = 21, 320
CASES = [(1, 1, 1), (2, 16, 1), (2, 16, 16)]  # workers, clients, trials


def main() -> None:
    with throwaway() as installation:
        service = installation.service
        for name in (
            "recorded",
            *(f"{prefix}{number}" for prefix in ("http", "sql") for number in range(16)),
        ):
            open_trial(service, name)
        script = None
        print("workers clients trials  per second  pgbench  ratio  p50 ms  p99 ms")
        for workers, clients, trials in CASES:
            with serving(service, workers) as server:
                script = script or pgbench.script_of(installation, server.tokens["site"], "recorded")
                senders, each = (
                    [enrolling(f"http{client % trials}") for client in range(clients)],
                    ENROLLMENTS // clients,
                )
                server.run("site", senders, each)
                # They take turns, so that all meet the same moods of the disk.
                rounds = [
                    (
                        server.run("site", senders, each),
                        pgbench.rate(installation, script, "sql", trials, clients, each),
                    )
                    for _ in range(ROUNDS)
                ]
            print(f"{workers:7}{clients:8}{trials:7}{_figures(rounds)}")


def _figures(rounds: list[tuple[Timings, float]]) -> str:
    ours = Timings(
        sum(http.seconds for http, _ in rounds), [one for http, _ in rounds for one in http.latencies]
    )
    line = f"{median(http.rate for http, _ in rounds):12.0f}"
    line += f"{median(bare for _, bare in rounds):9.0f}"
    line += f"{median(http.rate / bare for http, bare in rounds):7.2f}"
    return f"{line}{ours.milliseconds(50):8.1f}{ours.milliseconds(99):8.1f}"


if __name__ == "__main__":
    main()
