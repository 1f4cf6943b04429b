"""A regression's coefficients with their Wald intervals, as users read them."""

from app.common.arrays import Floats
from app.inference.estimates import Estimates
from app.inference.figures import figures
from app.inference.results import ArmCoefficients, Coefficient
from app.spec.trial import TrialSpec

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
