"""From the merged totals to the result that users read."""

from typing import Any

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
from app.spec.trial import TrialSpec


def summarize(study: Study, totals: Totals, theory: Theory) -> SimulationResult:
    spec, scenario = study.population.spec, study.population.scenario
    found = {name: moments.figures() for name, moments in totals.moments.items()}
    return SimulationResult(
        replications=scenario.replications,
        seed=scenario.seed,
        allocation=_by_arm(spec, found["allocation"]),
        strata=_strata(spec, found),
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
        allocation_over_time=_over_time(spec, totals.moments["allocation_over_time"]),
        histograms=_histograms(study, totals),
        theory=theory,
    )


def _by_arm(spec: TrialSpec, rows: list[Any]) -> dict[str, Any]:
    """Comparisons have one row fewer: none for the control."""
    return dict(zip(spec.arm_names[-len(rows) :], rows, strict=True))


def _rejections(study: Study, found: dict[str, Any]) -> list[Rejection]:
    """In the order of a look's comparisons."""
    spec, by_stratum = study.population.spec, study.schedule.plan.scope == "strata"
    return [
        Rejection(
            arm=name,
            stratum=labels,
            rate=found["rejections"][arm][stratum],
            by_look=[look[arm][stratum] for look in found.get("rejections_by_look", [])],
            **{key: found[key][arm][stratum] for key in ("efficacy", "harm", "futility") if key in found},
        )
        for stratum, labels in enumerate(spec.stratum_labels if by_stratum else [None])
        for arm, name in enumerate(spec.arm_names[1:])
    ]


def _looks(study: Study, found: dict[str, Any]) -> list[LookResult]:
    rows = zip(study.schedule.fractions, found["first_rejection"], found["last_look"], strict=True)
    return [LookResult(information=at, rejection_rate=first, ended=last) for at, first, last in rows]


def _strata(spec: TrialSpec, found: dict[str, Any]) -> list[StratumResult]:
    def column(name: str, stratum: int) -> dict[str, Any]:
        return _by_arm(spec, [row[stratum] for row in found[name]])

    return [
        StratumResult(
            stratum=labels,
            allocation=column("stratum_allocation", stratum),
            bias=column("bias", stratum),
            coverage=column("coverage", stratum),
        )
        for stratum, labels in enumerate(spec.stratum_labels)
    ]


def _over_time(spec: TrialSpec, shares: Moments) -> AllocationOverTime:
    paths = [
        SharePath(mean=mean, sd=sd if shares.count.min() > 1 else None)
        for mean, sd in zip(shares.mean.T.tolist(), shares.sd.T.tolist(), strict=True)
    ]
    return AllocationOverTime(patients=time_points(spec).tolist(), arms=_by_arm(spec, paths))


def _histograms(study: Study, totals: Totals) -> Histograms:
    spec = study.population.spec
    found = {name: list(map(bins.histogram, totals.binned[name])) for name, bins in study.bins().items()}
    return Histograms(
        allocation=_by_arm(spec, found["allocation"]),
        failures=found["failures"][0] if spec.binary else None,
        mean_response=None if spec.binary else found["mean_response"][0],
        z=_by_arm(spec, found["z"]),
    )
