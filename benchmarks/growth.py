"""How each request's cost grows with the trial: python -m benchmarks.growth [survival] [SMALL MIDDLE LARGE]"""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from statistics import median
from typing import Any

import numpy as np

from benchmarks.clients import Request, Server, enrolling, serving
from benchmarks.trials import fill, open_trial, settle, throwaway

SIZES = tuple(int(word) for word in sys.argv[1:] if word != "survival") or (1_000, 10_000, 100_000)
ROUNDS, EACH = 20, 15
ADJUSTED: dict[str, Any] = {
    "covariates": [
        {"name": "group", "levels": list("01234")},
        {"name": "age", "min": 18, "max": 110},
        {"name": "risk", "min": 0, "max": 10},
        {"name": "sex", "levels": ["F", "M"]},
    ],
    "analysis": {"adjust": ["age", "risk", "sex"]},
    "monitoring": {"looks": [1]},
}
SURVIVAL: dict[str, Any] = {
    "outcome": {"type": "time_to_event", "better": "longer", "due_after_days": 365},
    "design": {"method": "permuted_blocks"},
}


def steady(server: Server, role: str, request: Callable[[str, int], Request]) -> list[float]:
    """The median milliseconds by size. The sizes take turns, so that all meet the same moods of the machine."""
    numbers = {size: count() for size in SIZES}

    def turn(size: int) -> float:
        timings = server.run(role, [lambda: request(f"/v1/trials/of-{size}", next(numbers[size]))], EACH)
        return timings.milliseconds()

    return [
        median(turns) for turns in zip(*([turn(size) for size in SIZES] for _ in range(ROUNDS)), strict=True)
    ]


def once(server: Server, role: str, method: str, path: str, document: object = None) -> list[float]:
    def timed(size: int) -> float:
        return server.run(role, [lambda: (method, f"/v1/trials/of-{size}{path}", document)], 1).milliseconds()

    return [timed(size) for size in SIZES]


def show(name: str, milliseconds: list[float]) -> None:
    figures = "".join(f"{one:11,.1f}" for one in milliseconds)
    print(
        f"{name:16}{figures}{milliseconds[-1] / milliseconds[0]:10.2f}{milliseconds[-1] / milliseconds[1]:10.2f}"
    )


def enrollment(trial: str, number: int) -> Request:
    return "POST", f"{trial}/participants", {"id": f"N{number}", "covariates": {"group": str(number % 5)}}


def outcome(trial: str, number: int) -> Request:
    return "POST", f"{trial}/outcomes", {"participant": f"N{number}", "value": "success"}


def correction(participant: str) -> dict[str, str]:
    return {"participant": participant, "value": "failure", "previous": "success", "reason": "a benchmark"}


def statistics(trial: str, _: int) -> Request:
    return "GET", f"{trial}/statistics", None


def longest_enrollment(server: Server, enroll: Callable[[], Request], role: str, during: Request) -> float:
    longest = 0.0
    with ThreadPoolExecutor(1) as thread:
        other = thread.submit(server.run, role, [lambda: during], 1)
        while not (longest and other.done()):
            longest = max(longest, server.run("site", [enroll], 1).milliseconds())
    other.result()
    return longest


def longest_enrollment_during_a_correction(server: Server, size: int) -> float:
    request = "POST", f"/v1/trials/of-{size}/outcomes", correction("N1")
    return longest_enrollment(server, enrolling(f"of-{size}"), "site", request)


def show_adjusted(server: Server) -> None:
    """A regression on three covariates, at the largest size."""
    trial, numbers = "/v1/trials/adjusted", count()
    covariates = {"group": "0", "age": 50, "risk": 5, "sex": "F"}

    def enroll() -> Request:
        return "POST", f"{trial}/participants", {"id": f"N{next(numbers)}", "covariates": covariates}

    def timed(path: str) -> float:
        return server.run("statistician", [lambda: ("GET", trial + path, None)], 1).milliseconds()

    export, adjusted = map(
        median, zip(*((timed("/export"), timed("/statistics")) for _ in range(3)), strict=True)
    )
    print(
        f"Adjusted statistics at {SIZES[-1]:,}: {adjusted:,.0f} ms, {adjusted / export:.2f} times an export"
    )
    look = "POST", f"{trial}/looks", {"number": 1, "reason": "a benchmark"}
    for name, request in (("them", statistics(trial, 0)), ("a look", look)):
        longest = longest_enrollment(server, enroll, "statistician", request)
        print(
            f"The longest enrollment during {name}: {longest:,.0f} ms, {longest / adjusted:.2f} of their time"
        )


def follow_up(trial: str, number: int) -> Request:
    """Each participant's first follow-up, and then two longer ones."""
    value = {"time": 10 + number % 3, "event": False}
    return "POST", f"{trial}/outcomes", {"participant": f"N{number // 3}", "value": value}


def survival() -> None:
    """The statistics of a time to event read every participant, so they are set against an export."""
    with throwaway() as installation:
        service = installation.service
        for size in SIZES:
            fill(service, open_trial(service, f"of-{size}", **SURVIVAL), size)
        settle(service)
        with serving(service) as server:
            show_sizes()
            show("enrollment", steady(server, "site", enrollment))
            show("follow-up", steady(server, "site", follow_up))
            paths = "/statistics", "/export", "/participants?outcome_status=overdue"
            turns = [[once(server, "statistician", "GET", path) for path in paths] for _ in range(3)]
            analysis, export, overdue = np.median(turns, axis=0).tolist()
            show("statistics", analysis)
            show("export", export)
            show("overdue list", overdue)
            print(f"Survival statistics at {SIZES[-1]:,}: {analysis[-1] / export[-1]:.2f} times an export")
            print(f"The worker's peak memory: {server.peak_megabytes():.0f} MB")


def show_sizes() -> None:
    print(f"{'milliseconds':16}{''.join(f'{size:11,}' for size in SIZES)}  /smallest   /middle")


def main() -> None:
    with throwaway() as installation:
        service = installation.service
        for size in SIZES:
            fill(service, open_trial(service, f"of-{size}", monitoring={"looks": [1]}), size)
        fill(service, open_trial(service, "adjusted", **ADJUSTED), SIZES[-1])
        settle(service)
        with serving(service) as server:
            show_sizes()
            show("enrollment", steady(server, "site", enrollment))
            show("outcome", steady(server, "site", outcome))
            show("statistics", steady(server, "statistician", statistics))
            show("export", once(server, "statistician", "GET", "/export"))
            show("correction", once(server, "site", "POST", "/outcomes", correction("N0")))
            show("longest wait", [longest_enrollment_during_a_correction(server, size) for size in SIZES])
            show("verification", once(server, "statistician", "GET", "/audit/verification"))
            once(server, "statistician", "POST", "/looks", {"number": 1, "reason": "a benchmark"})
            once(server, "statistician", "GET", "/looks/1/report?format=pdf")  # loads matplotlib and Typst
            show(
                "closed report",
                once(server, "statistician", "GET", "/looks/1/report?edition=closed&format=pdf"),
            )
            closure = {"arm": "treatment", "stratum": {"group": "0"}, "reason": "a benchmark"}
            once(server, "statistician", "POST", "/closures", closure)
            show("after a closure", steady(server, "statistician", statistics))
            show_adjusted(server)
            print(f"The worker's peak memory: {server.peak_megabytes():.0f} MB")


if __name__ == "__main__":
    (survival if "survival" in sys.argv else main)()
