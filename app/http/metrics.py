"""Prometheus metrics. No label names a trial, a participant or an arm."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_LABELS = ("method", "route", "status")
_BUCKETS = (0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


@dataclass(frozen=True)
class Vitals:
    """Read from the database at each scrape, so they are the same from every process."""

    database_up: bool
    jobs: dict[str, int]
    deliveries: dict[str, int]
    longest_wait: float | None

    def collect(self) -> Iterable[Metric]:
        yield GaugeMetricFamily("urnwise_database_up", "1 if the database takes writes", self.database_up)
        jobs = GaugeMetricFamily("urnwise_jobs", "Jobs by status", labels=["status"])
        for status, count in self.jobs.items():
            jobs.add_metric([status], count)
        yield jobs
        deliveries = GaugeMetricFamily("urnwise_deliveries", "Messages by status", labels=["status"])
        for status, count in self.deliveries.items():
            deliveries.add_metric([status], count)
        yield deliveries
        if self.longest_wait is not None:
            words = "The age of the oldest message that should have left"
            yield GaugeMetricFamily("urnwise_delivery_wait_seconds", words, self.longest_wait)


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        self._requests = Counter("urnwise_requests", "Requests answered", _LABELS, registry=registry)
        self._durations = Histogram(
            "urnwise_request_duration_seconds",
            "Time to the end of the reply, rounded up to 10 ms",
            _LABELS,
            buckets=_BUCKETS,
            registry=registry,
        )
        self.unavailable = Counter(
            "urnwise_unavailable", "503 replies by cause", ["cause"], registry=registry
        )
        for cause in ("database", "trial-busy", "overloaded"):
            self.unavailable.labels(cause)
        self._series: dict[tuple[str, str, int], tuple[Counter, Histogram]] = {}

    def count(self, labels: tuple[str, str, int], seconds: float) -> None:
        if labels not in self._series:
            self._series[labels] = self._requests.labels(*labels), self._durations.labels(*labels)
        requests, durations = self._series[labels]
        requests.inc()
        durations.observe(seconds)

    def text(self, vitals: Vitals) -> bytes:
        shared = "PROMETHEUS_MULTIPROC_DIR" in os.environ
        counts = MultiProcessCollector(None) if shared else self._registry  # type: ignore[no-untyped-call]
        return generate_latest(counts) + generate_latest(vitals)
