"""A CSV file of new outcomes, sent to a fresh worker: python -m benchmarks.imports"""

from app.trials.service import Service
from benchmarks.clients import serving
from benchmarks.trials import fill, open_trial, throwaway

SIZES = (10_000, 100_000)


def measure(service: Service, size: int) -> None:
    fill(service, open_trial(service, f"of-{size}"), size, outcomes=False)
    rows = (f"P{number},{'success' if number % 3 else 'failure'}" for number in range(1, size + 1))
    request = "POST", f"/v1/trials/of-{size}/outcomes/import", "\n".join(["participant,outcome", *rows])
    with serving(service) as server:
        server.run("site", [lambda: ("GET", "/health", None)], 1)
        seconds = server.run("site", [lambda: request], 1).seconds
        print(f"{size:9,}{seconds:9.1f}{server.peak_megabytes():9.0f}")


def main() -> None:
    with throwaway() as installation:
        print("     rows  seconds  peak MB")
        for size in SIZES:
            measure(installation.service, size)


if __name__ == "__main__":
    main()
