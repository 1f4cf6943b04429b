"""Whether a calibration supports a trial's monitoring plan, and how that is said."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import BaseModel, Field

from app.common.text import fold
from app.protocol.plan_warnings import error_rate_warnings
from app.protocol.trial import Trial
from app.spec.trial import SITE

# Logs hold digests of what is left without these, so the list is part of the log's format.
# A key can join them only in the release that brings it.
_WITHOUT_EFFECT = (
    *("id", "title", "blinding", "rehearsal", "sites"),
    *("timezone", "site_settings", "id_format", "eligibility", "screening_reasons", "enrollment_months"),
)
_WORDING = {
    "covariates": ("label", "unit", "help"),
    "outcome": ("label", "due_after_days"),
    "secondary_outcomes": ("label", "due_after_days"),
}


def calibrated_design(definition: dict[str, Any]) -> dict[str, Any]:
    """All that the error rate may depend on, but for the level that a calibration finds."""
    design: dict[str, Any] = _without(_WITHOUT_EFFECT, definition)
    design |= {part: _without(keys, design[part]) for part, keys in _WORDING.items() if part in design}
    if plan := design.get("monitoring"):
        design["monitoring"] = {key: value for key, value in plan.items() if key != "nominal_alpha"}
    return design | ({"sites": definition["sites"]} if _names_site(design) else {})


def _without(keys: tuple[str, ...], part: Any) -> Any:
    if isinstance(part, list):
        return [_without(keys, item) for item in part]
    return {key: value for key, value in part.items() if key not in keys}


def _names_site(part: object) -> bool:
    """As a stratum, a factor or a term of a model, wherever the definition has those."""
    if isinstance(part, dict):
        return any(map(_names_site, [*part, *part.values()]))
    if isinstance(part, list):
        return any(map(_names_site, part))
    return isinstance(part, str) and fold(part) == SITE


def design_differences(one: Trial, other: Trial) -> list[str]:
    """The fields that keep a calibration of one from holding for the other."""
    return _differences(calibrated_design(one.document()), calibrated_design(other.document()))


def _differences(one: dict[str, Any], other: dict[str, Any]) -> list[str]:
    found = []
    for key in one | other:
        ours, theirs = one.get(key), other.get(key)
        if isinstance(ours, dict) and isinstance(theirs, dict):
            found += [f"{key}.{inner}" for inner in _differences(ours, theirs)]
        elif ours != theirs:
            found.append(key)
    return found


def with_level(trial: Trial, nominal_alpha: float) -> Trial:
    document = trial.document()
    return Trial.load(document | {"monitoring": document["monitoring"] | {"nominal_alpha": nominal_alpha}})


class CalibrationRun(BaseModel):
    job: str
    nominal_alpha: float
    lowest: float = Field(description="The lowest of the control's rates or means that were simulated")
    highest: float
    replications: int = Field(description="Simulated trials at each")

    @classmethod
    def of(cls, job: str, result: dict[str, Any]) -> Self:
        """From a job's stored result."""
        rates = [error["rate"] for error in result["errors"]]
        return cls(
            job=job,
            nominal_alpha=result["nominal_alpha"],
            lowest=min(rates),
            highest=max(rates),
            replications=result["replications"],
        )


@dataclass(frozen=True)
class AppliedCalibration:
    run: CalibrationRun
    trial: Trial  # as the calibration left it


class CalibrationStatus(BaseModel):
    status: Literal["calibrated", "outdated", "typed", "none"] = Field(
        description="`outdated`: the definition has changed since a calibration was applied. "
        "`typed`: `nominal_alpha` comes from no calibration in the trial's log"
    )
    summary: str
    applied: CalibrationRun | None = Field(
        description="The last that was applied, whether or not it still holds"
    )


def calibration_status(trial: Trial, applied: AppliedCalibration | None) -> CalibrationStatus | None:
    """None for a trial without a plan."""
    if trial.monitoring is None:
        return None
    level, run = trial.monitoring.nominal_alpha, applied.run if applied else None
    if applied and level in (None, applied.run.nominal_alpha):
        changed = design_differences(applied.trial, trial)
        if level is not None and not changed:
            return CalibrationStatus(status="calibrated", summary=_supported(trial, applied.run), applied=run)
        cause = (
            f"the definition has since changed in {', '.join(changed)}"
            if changed
            else "its level was removed"
        )
        summary = f"Not calibrated: a calibration found the level {applied.run.nominal_alpha:g}, but {cause}."
        summary += "" if level is None else " The boundaries still spend that level."
        return CalibrationStatus(status="outdated", summary=summary, applied=run)
    if level is None:
        summary = "Not calibrated: the boundaries rest on large-sample theory."
        return CalibrationStatus(status="none", summary=summary, applied=None)
    origin = (
        f" in place of the {run.nominal_alpha:g} that a calibration found"
        if run
        else ", and no calibration in the trial's log supports it"
    )
    summary = f"Not calibrated: the level that the boundaries spend, {level:g}, was typed in{origin}."
    return CalibrationStatus(status="typed", summary=summary, applied=run)


def _supported(trial: Trial, run: CalibrationRun) -> str:
    span = (
        f"of {run.lowest:g} only" if run.lowest == run.highest else f"from {run.lowest:g} to {run.highest:g}"
    )
    return (
        f"Calibrated for a control {trial.outcome.null_name} {span}, with {run.replications:,} simulated "
        f"trials at each value. The boundaries spend {run.nominal_alpha:g} in place of alpha."
    )


def trial_warnings(trial: Trial, applied: AppliedCalibration | None) -> list[str]:
    """The definition's own, and what only the trial's log can show."""
    found = calibration_status(trial, applied)
    if found is None or found.status in ("calibrated", "none"):
        return trial.warnings()
    advice = "While the trial is a draft, a statistician can apply a calibration, which sets monitoring.nominal_alpha."
    plan = trial.monitoring
    # The definition alone takes any `nominal_alpha` on trust.
    unmet = error_rate_warnings(trial, trial.method, plan) if plan and plan.nominal_alpha else []
    return [*trial.warnings(), *unmet, f"{found.summary} {advice}"]
