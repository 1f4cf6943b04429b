"""What a scenario says of the patients, as far as the theorems need it."""

from dataclasses import dataclass

from app.common.arrays import Floats


@dataclass(frozen=True)
class Truth:
    """Patients are independent, and their responses do not change over the trial."""

    stratum_probabilities: Floats  # (strata,)
    means: Floats  # (arms, strata): success rates or means, averaged over each stratum
    sds: Floats | None = None  # (arms,): of a continuous outcome, which is normal at given covariates
    varies_within_strata: bool = False  # whether the response also depends on covariates within a stratum
    missing: float = 0.0  # the chance that an outcome never arrives
    delayed: bool = False
