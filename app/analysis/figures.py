"""From one trial's arrays to the fields of the reply, with None and a reason in place of NaN."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from app.analysis import wording
from app.analysis.results import ArmCoefficients, Coefficient, Homogeneity
from app.common.arrays import TIE, Array, Floats
from app.common.on_demand import OnDemand
from app.inference.estimates import Estimates
from app.inference.homogeneity import ChiSquared
from app.outcomes.base import OutcomeType
from app.spec.trial import TrialSpec

Fields = dict[str, Any]


class Figure(NamedTuple):
    """One element of `Estimates`."""

    value: float | None
    variance: float | None
    se: float | None
    z: float | None
    p: float | None
    low: float | None
    high: float | None

    def uncertainty(self, absent: str, outcome: OutcomeType | None) -> Fields:
        """`absent` is the reason to give if there is no value at all."""
        if self.se is not None:
            return {"se": self.se, "ci": (self.low, self.high), "reason": None}
        reason = absent if self.value is None else wording.no_error(self.variance)
        return {"se": None, "ci": None, "reason": wording.in_terms_of(outcome, reason)}

    def as_estimate(self, absent: str = wording.NO_OUTCOMES, outcome: OutcomeType | None = None) -> Fields:
        return {"estimate": self.value, **self.uncertainty(absent, outcome)}


def _flat(array: Array) -> list[Any]:
    """Python's numbers, the first axis fastest."""
    flat = array.ravel("F")
    return list(np.where(np.isnan(flat), np.array(None), flat).tolist())


def figures(estimates: Estimates) -> Sequence[list[Figure]]:
    """From (arms, strata, 1) to lists by stratum and then arm; (arms, 1) counts as one stratum."""
    columns = (estimates.value, estimates.variance, estimates.se, estimates.z, estimates.p)
    table = np.stack([*columns, *estimates.interval]).reshape(len(Figure._fields), len(estimates.value), -1).T
    absent = np.isnan(table)
    return OnDemand(
        len(table),
        lambda at: list(map(Figure._make, np.where(absent[at], np.array(None), table[at]).tolist())),
    )


def chi_squared_tests(tests: ChiSquared, obstacles: list[str | None]) -> list[Homogeneity]:
    """An obstacle says which data a test lacks. A test that lacks none is absent only if it is singular."""
    return [
        Homogeneity(chi2=None, df=df or None, p=None, reason=obstacle or wording.SINGULAR)
        if chi2 is None
        else Homogeneity(chi2=chi2, df=df, p=p, reason=None)
        for chi2, df, p, obstacle in zip(
            _flat(tests.chi2), _flat(tests.df), _flat(tests.p), obstacles, strict=True
        )
    ]


def lacking(spec: TrialSpec, arms: list[Figure]) -> str | None:
    """Which data the test that these arms are equal lacks, if any."""
    empty = [name for name, arm in zip(spec.arm_names, arms, strict=True) if arm.value is None]
    single = any(arm.variance is None for arm in arms)
    return wording.no_outcomes_on(empty, spec.outcome) or (wording.ONE_OUTCOME if single else None)


def comparisons(spec: TrialSpec, arms: list[Figure], found: list[Figure], control: int) -> list[Fields]:
    """Each other arm against the control, given the arms' estimates and their differences from it."""
    names, result = spec.arm_names, []
    for arm, difference in enumerate(found):
        if arm != control:
            empty = [names[one] for one in (arm, control) if arms[one].value is None]
            absent = wording.no_outcomes_on(empty, spec.outcome) or wording.NO_COMMON_STRATUM
            result.append(_comparison(spec, names[arm], names[control], difference, absent))
    return result


def _comparison(spec: TrialSpec, arm: str, control: str, found: Figure, absent: str) -> Fields:
    favours = None
    if found.value is None:
        summary = wording.not_compared(arm, control, absent)
    else:
        # A tie is judged against the standard error, so that it does not depend on the outcome's unit.
        if abs(found.value) > TIE * (found.se or 0):
            favours = arm if (found.value > 0) == spec.outcome.higher_is_better else control
        summary = wording.compared(spec.outcome, arm, control, found.value, found.p, favours)
    return {
        "arm": arm,
        "control": control,
        "difference": found.value,
        "z": found.z,
        "p": found.p,
        "favours": favours,
        "summary": summary,
        **found.uncertainty(absent, spec.outcome),
    }


_UNIDENTIFIED = "The outcomes so far do not identify it: a level has none, or they are perfectly separated."


def coefficient_tables(
    spec: TrialSpec, names: list[str], values: Floats, variances: Floats
) -> list[ArmCoefficients]:
    """From (arms, columns, 1)."""
    by_arm = figures(Estimates(values.swapaxes(0, 1), variances.swapaxes(0, 1)))
    return [
        ArmCoefficients(
            arm=arm,
            coefficients=[
                Coefficient(name=name, **figure.as_estimate(_UNIDENTIFIED))
                for name, figure in zip(names, found, strict=True)
            ],
        )
        for arm, found in zip(spec.arm_names, by_arm, strict=True)
    ]
