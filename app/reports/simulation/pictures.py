"""The charts of a simulation report."""

from collections.abc import Iterator, Sequence

import numpy as np

from app.reports.charts import Panel, Scale, Series, dot_chart, line_chart
from app.reports.charts.data import Values
from app.reports.simulation.designs import Designs
from app.reports.simulation.tables import limit_in, mean_label, of_arm
from app.simulation.results import Histogram, SimulationResult
from app.spec.trial import stratum_name

_LIMIT = "limit in theory"
_CENTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def _band(means: Values, sds: Values) -> tuple[Values, Values]:
    mean, sd = np.array(means, dtype=float), np.array(sds, dtype=float)
    return np.clip(mean - sd, 0, 1).tolist(), np.clip(mean + sd, 0, 1).tolist()


def _path(name: str, result: SimulationResult, arm: str, banded: bool) -> Series:
    path = result.allocation_over_time.arms[arm]
    limit = [of_arm(result.theory.allocation, arm)] * len(path.mean)
    return Series(name, path.mean, _band(path.mean, path.sd) if banded and path.sd else None, reference=limit)


def over_time(designs: Designs, names: list[str]) -> str:
    """A panel for each arm, and in it a line for each design. Several designs' bands would hide the lines."""
    (trial, first), alone = designs[0], len(designs) == 1
    panels = [
        Panel(
            arm, [_path(name, result, arm, alone) for name, (_, result) in zip(names, designs, strict=True)]
        )
        for arm in trial.arm_names
    ]
    x, y = Scale("Patients enrolled", low=0, whole=True), Scale("Share of patients so far", percent=True)
    return line_chart(first.allocation_over_time.patients, panels, x, y, _LIMIT, 3 if len(panels) < 10 else 4)


def _shares(name: str, result: SimulationResult, arm: str, shown: list[int]) -> Series:
    shares = [result.strata[stratum].allocation[arm] for stratum in shown]
    means, sds = [share.mean if share else None for share in shares], [s.sd if s else None for s in shares]
    return Series(name, means, _band(means, sds), reference=[limit_in(result, s, arm) for s in shown])


def by_stratum(designs: Designs, names: list[str], shown: list[int]) -> str:
    trial = designs[0][0]
    panels = [
        Panel(
            arm, [_shares(name, result, arm, shown) for name, (_, result) in zip(names, designs, strict=True)]
        )
        for arm in trial.arm_names
    ]
    rows = [stratum_name(trial.stratum_labels[stratum]) for stratum in shown]
    return dot_chart(rows, panels, Scale("Share of patients", percent=True), _LIMIT, columns=4)


def centiles(histogram: Histogram | None) -> list[float | None]:
    """The middle of the bin that holds each; None for one that lies outside the bins."""
    if histogram is None or not histogram.counts:
        return [None] * len(_CENTILES)
    reached = np.cumsum([histogram.below, *histogram.counts, histogram.above])
    bins = np.searchsorted(reached, np.array(_CENTILES) * reached[-1]).tolist()
    edges = histogram.edges
    return [(edges[bin - 1] + edges[bin]) / 2 if 0 < bin < len(edges) else None for bin in bins]


def _boxes(name: str, histograms: Sequence[Histogram | None]) -> Series:
    lowest, low, median, high, highest = zip(*map(centiles, histograms), strict=True)
    return Series(name, median, interval=(lowest, highest), box=(low, high))


def spreads(designs: Designs, names: list[str]) -> Iterator[tuple[str, str]]:
    """Each chart with its title."""
    trial, found = designs[0][0], [result.histograms for _, result in designs]

    def chart(rows: list[str], by_design: Sequence[Sequence[Histogram | None]], scale: Scale) -> str:
        series = [_boxes(name, histograms) for name, histograms in zip(names, by_design, strict=True)]
        return dot_chart(rows, [Panel("", series)], scale)

    shares = [list(one.allocation.values()) for one in found]
    yield "Each arm's share of patients", chart(trial.arm_names, shares, Scale("Share of patients", True))
    outcome = "Failures per trial" if trial.outcome.counts_failures else mean_label(trial)
    outcomes = [[one.failures or one.mean_response] for one in found]
    if outcomes[0][0]:
        yield outcome, chart(["all patients"], outcomes, Scale(outcome, whole=trial.outcome.counts_failures))
    statistics = [list(one.z.values()) for one in found]
    if any(histogram.counts for histograms in statistics for histogram in histograms):
        by_analysis = f"z at the last look; above 0, the arm has the higher {trial.outcome.response_name}"
        scale = Scale(by_analysis if trial.outcome.distribution else "Overall Wald z, arm less control")
        yield "Evidence of a difference from the control", chart(trial.arm_names[1:], statistics, scale)
