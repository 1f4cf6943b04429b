"""How a trial's effect reads, and the table of estimates. The words follow from the measure and the outcome."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf

from app.analysis.monitoring.results import LookComparison
from app.analysis.results import (
    ArmStatistics,
    ComparedOutcomes,
    Comparison,
    ComparisonAnalysis,
    OpenInterval,
    OverallStatistics,
    StratumStatistics,
)
from app.analysis.wording import INFINITE_RATIO
from app.protocol.trial import Trial
from app.reports.board.document import Blocks, Column, note
from app.reports.board.words import ABSENT, capitalized, difference, figure, some
from app.spec.monitoring import Monitoring
from app.spec.trial import TrialSpec

_WALD = "Wald test and interval, as version 0.1.0 stored them. They can mislead in a small trial"
_QUANTITIES = {"risk_ratio": "rate"}  # what a ratio divides, where its name does not say so


@dataclass(frozen=True)
class EffectScale:
    """A difference or a ratio, always of the result that the analysis counts."""

    trial: TrialSpec
    measure: str
    sign: int = 1  # what turns a stored figure into one about the counted result
    masked: bool = False  # the first arm is then a group, which need not be the control

    @classmethod
    def of_analysis(cls, trial: TrialSpec, masked: bool = False) -> "EffectScale":
        return cls(trial, trial.measure, masked=masked)

    @classmethod
    def of_statistic(cls, trial: Trial, plan: Monitoring) -> "EffectScale":
        """For repeated intervals, adjusted results and the planned effect."""
        if plan.statistic == "analysis":
            return cls.of_analysis(trial)
        return cls(trial, "difference", trial.direction * trial.analysis_direction)

    @property
    def arm(self) -> str:
        if not self.masked:
            return "the arm"
        return self.trial.arm_names[1] if len(self.trial.arms) == 2 else "the group"

    @property
    def control(self) -> str:
        return self.trial.arm_names[0] if self.masked else "the control"

    @property
    def name(self) -> str:
        return self.measure.replace("_", " ")

    @property
    def is_ratio(self) -> bool:
        return self.measure != "difference"

    @property
    def in_points(self) -> bool:
        return self.trial.outcome.is_rate and not self.is_ratio

    @property
    def no_effect(self) -> int:
        return int(self.is_ratio)

    @property
    def unit(self) -> str:
        return ", % points" if self.in_points else ""

    @property
    def title(self) -> str:
        if event := self.trial.counted_event:
            return f"{capitalized(self.name)} {'of' if self.is_ratio else 'in'} “{event}”{self.unit}"
        return (
            capitalized(self.name) if self.is_ratio else f"Difference in {self.trial.outcome.response_name}s"
        )

    @property
    def meaning(self) -> str:
        event, side = self.trial.counted_event, "Above" if self.trial.analysis_direction > 0 else "Below"
        quantity = (
            _QUANTITIES.get(self.measure, self.name.removesuffix(" ratio")) if self.is_ratio else "rate"
        )
        subject = f"{quantity} of “{event}”" if event else f"{quantity} of {self.trial.outcome.ratio_of}"
        if not (event or self.is_ratio):
            subject = self.trial.outcome.measure
        return (
            f"The {self.name} is {self.arm}'s {subject} {'divided by' if self.is_ratio else 'minus'} {self.control}'s"
            f"{', in percentage points' if self.in_points else ''}. {side} {self.no_effect} favours {self.arm}."
        )

    def reworded(self, found: ComparisonAnalysis) -> ComparisonAnalysis:
        """A reason must not call a masked group the control."""
        if not (self.masked and found.reason):
            return found
        reason = found.reason.replace("the control", self.control).replace("the arm ", f"{self.arm} ")
        return found.model_copy(update={"reason": reason})

    def margin(self, plan: Monitoring | None) -> float | None:
        """Where it lies on this scale."""
        if plan is None or not plan.margin:
            return None
        return plan.margin if self.is_ratio else -self.trial.analysis_direction * plan.margin

    def number(self, value: float | None) -> str:
        if value is None:
            return ABSENT
        value *= self.sign
        if abs(value) == inf:
            return "∞" if value > 0 else "−∞"
        return figure(value) if self.is_ratio else difference(self.trial, value)

    def amount(self, value: float) -> str:
        return f"{self.name} {self.number(value)}{' percentage points' if self.in_points else ''}"

    def interval(self, ends: OpenInterval | None) -> str:
        return " to ".join(map(self.number, limits(ends)[:: self.sign])) if ends else ABSENT

    def columns(self) -> list[Column]:
        event = self.trial.counted_event
        what = f"“{event}”" if event else capitalized(self.trial.outcome.information_name)
        return [
            Column(f"{what} on {self.arm}", 1.35),
            Column(f"{what} on {self.control}", 1.35),
            Column(self.title, 1.25),
            Column("95% interval", 1.5),
        ]

    def cells(self, found: ComparisonAnalysis) -> list[str]:
        """For `columns`."""
        return [*counts(found), self.number(estimate(found)), self.interval(found.ci)]


def limits(ends: OpenInterval) -> tuple[float, float]:
    return -inf if ends[0] is None else ends[0], inf if ends[1] is None else ends[1]


def estimate(found: ComparisonAnalysis) -> float | None:
    """None only where it does not exist."""
    infinite = found.estimate is None and (found.ci is not None or INFINITE_RATIO in (found.reason or ""))
    return inf if infinite else found.estimate


def counts(found: ComparisonAnalysis) -> list[str]:
    if found.events is None:
        return [f"{found.patients.arm:,}", f"{found.patients.control:,}"]
    return [f"{getattr(found.events, on):,} of {getattr(found.patients, on):,}" for on in ("arm", "control")]


def results_of(part: OverallStatistics | StratumStatistics) -> list[ComparisonAnalysis]:
    """For each arm but the control."""
    control, *others = part.arms
    return [
        found.analysis or _wald_result(found, arm, control)
        for found, arm in zip(part.comparisons, others, strict=True)
    ]


def _wald_result(found: Comparison, arm: ArmStatistics, control: ArmStatistics) -> ComparisonAnalysis:
    """A look that 0.1.0 took has no analysis. It compared all patients, by a difference in successes or means."""
    counted = arm.successes is not None
    return ComparisonAnalysis(
        measure="difference",
        event=None,
        estimate=found.difference,
        ci=found.ci,
        z=found.z,
        p=found.p,
        method=_WALD,
        patients=ComparedOutcomes(arm=arm.outcomes, control=control.outcomes),
        events=ComparedOutcomes(arm=arm.successes or 0, control=control.successes or 0) if counted else None,
        favours=found.favours,
        reason=found.reason,
    )


def estimate_at_look(found: LookComparison) -> float | None:
    return estimate(found.analysis) if found.analysis else found.difference


def favoured(found: LookComparison | ComparisonAnalysis) -> str:
    """By the estimate that is shown, whatever the plan monitors."""
    if isinstance(found, LookComparison):
        if found.analysis:
            return favoured(found.analysis)
        return found.favours or (ABSENT if found.difference is None else "neither")
    return found.favours or (ABSENT if found.estimate is None and found.z is None else "neither")


def _grouped(pairs: Iterable[tuple[str, str | None]]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name, text in pairs:
        if text:
            groups.setdefault(text, []).append(name)
    return groups


def methods(results: Sequence[tuple[str, ComparisonAnalysis]]) -> Blocks:
    """Of named results. Where nothing could be computed, no method was used."""
    groups = _grouped(
        (name, found.method) for name, found in results if found.z is not None or estimate(found) is not None
    )
    for method, names in groups.items():
        yield note(f"Method{f' for {some(names)}' if len(groups) > 1 else ''}: {method}.")


def reasons(results: Sequence[tuple[str, ComparisonAnalysis]]) -> Blocks:
    for reason, names in _grouped((name, found.reason) for name, found in results).items():
        yield note(f"For {some(names)}: {reason}.")


def analysis_facts(trial: Trial) -> list[tuple[str, str]]:
    """The analysis that a definition gets, with its defaults worked out."""
    scale = EffectScale.of_analysis(trial)
    strata, adjust = (
        ", ".join(trial.variables[at].name for at in positions)
        for positions in (trial.analysis_stratifiers, trial.method.adjusted_for)
    )
    return [
        ("Measure", scale.meaning),
        *([("Compared within", f"The strata of {strata}")] if strata else []),
        *([("Adjusted for", f"{adjust}, by regression")] if adjust else []),
        *([] if strata or adjust else [("Adjusted for", "Nothing: no strata and no covariates")]),
        *([("Monitored statistic", statistic_in_words(trial.monitoring))] if trial.monitoring else []),
    ]


def statistic_in_words(plan: Monitoring) -> str:
    if plan.statistic == "analysis":
        return "The analysis's own test"
    return f"The {'Wald' if plan.statistic == 'wald' else plan.statistic} test of the difference"
