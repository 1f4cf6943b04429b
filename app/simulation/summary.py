"""From the merged totals to the result that users read."""

from typing import Any

from app.definition.outline import Outline
from app.simulation.moments import Moments, Totals
from app.simulation.recorders import time_points
from app.simulation.results import (
    AllocationOverTime,
    Histograms,
    Imbalance,
    LookResult,
    Rejection,
    SharePath,
    SimulationResult,
    StratumResult,
)
from app.simulation.study import Study
from app.simulation.theory.results import Theory


def summarize(study: Study, totals: Totals, theory: Theory) -> SimulationResult:
    outline, scenario = study.population.outline, study.population.scenario
    found = {name: moments.figures() for name, moments in totals.moments.items()}
    return SimulationResult(
        replications=scenario.replications,
        seed=scenario.seed,
        allocation=_by_arm(outline, found["allocation"]),
        strata=_strata(outline, found),
        failures=found.get("failures"),
        mean_response=found.get("mean_response"),
        worse_arm_share=found["worse_arm_share"],
        estimation_error=found["estimation_error"],
        imbalance=Imbalance(**{name: found.get(f"{name}_imbalance") for name in Imbalance.model_fields}),
        correct_guesses=found["correct_guesses"],
        rejection_rate=found["rejection_rate"],
        rejections=_rejections(study, found),
        false_rejection_rate=found["false_rejection_rate"],
        looks=_looks(study, found) if study.plan else [],
        stopped_early=found.get("stopped_early"),
        sample_size=found["sample_size"],
        allocation_over_time=_over_time(outline, totals.moments["allocation_over_time"]),
        histograms=_histograms(study, totals),
        theory=theory,
    )


def _by_arm(outline: Outline, rows: list[Any]) -> dict[str, Any]:
    """Comparisons have one row fewer: none for the control."""
    return dict(zip(outline.arm_names[-len(rows) :], rows, strict=True))


def _rejections(study: Study, found: dict[str, Any]) -> list[Rejection]:
    """In the order of a look's comparisons."""
    outline, by_stratum = study.population.outline, study.schedule.plan.scope == "strata"
    return [
        Rejection(
            arm=name,
            stratum=labels,
            rate=found["rejections"][arm][stratum],
            by_look=[look[arm][stratum] for look in found.get("rejections_by_look", [])],
            **{key: found[key][arm][stratum] for key in ("efficacy", "harm", "futility") if key in found},
        )
        for stratum, labels in enumerate(outline.stratum_labels if by_stratum else [None])
        for arm, name in enumerate(outline.arm_names[1:])
    ]


def _looks(study: Study, found: dict[str, Any]) -> list[LookResult]:
    rows = zip(study.schedule.fractions, found["first_rejection"], found["last_look"], strict=True)
    return [LookResult(information=at, rejection_rate=first, ended=last) for at, first, last in rows]


def _strata(outline: Outline, found: dict[str, Any]) -> list[StratumResult]:
    def column(name: str, stratum: int) -> dict[str, Any]:
        return _by_arm(outline, [row[stratum] for row in found[name]])

    return [
        StratumResult(
            stratum=labels,
            allocation=column("stratum_allocation", stratum),
            bias=column("bias", stratum),
            coverage=column("coverage", stratum),
        )
        for stratum, labels in enumerate(outline.stratum_labels)
    ]


def _over_time(outline: Outline, shares: Moments) -> AllocationOverTime:
    paths = [
        SharePath(mean=mean, sd=sd if shares.count.min() > 1 else None)
        for mean, sd in zip(shares.mean.T.tolist(), shares.sd.T.tolist(), strict=True)
    ]
    return AllocationOverTime(patients=time_points(outline).tolist(), arms=_by_arm(outline, paths))


def _histograms(study: Study, totals: Totals) -> Histograms:
    outline = study.population.outline
    found = {name: list(map(bins.histogram, totals.binned[name])) for name, bins in study.bins().items()}
    return Histograms(
        allocation=_by_arm(outline, found["allocation"]),
        failures=found["failures"][0] if outline.binary else None,
        mean_response=None if outline.binary else found["mean_response"][0],
        z=_by_arm(outline, found["z"]),
    )
