"""How a simulation is cut into batches and parts, and roughly what it costs."""

from collections.abc import Iterator
from math import prod

from app.common.errors import InvalidInput
from app.methods.base import Method
from app.methods.covariate_adaptive.atkinson import Atkinson
from app.methods.covariate_adaptive.minimization import Minimizer
from app.methods.covariate_adjusted.cara import Cara
from app.methods.covariate_adjusted.functional_urn import FunctionalUrn
from app.methods.covariate_adjusted.interacting_urns import InteractingUrns
from app.methods.covariate_adjusted.modelled import ModelledMethod
from app.methods.covariate_adjusted.response_models import RegressionModel
from app.methods.response_adaptive.thompson import Thompson
from app.simulation.engine import TIME_POINTS, factor_groups
from app.simulation.population import Population
from app.simulation.streams import Part
from app.spec.columns import Columns
from app.spec.monitoring import Monitoring
from app.spec.trial import TrialSpec

# Changing either of these two changes the result of every seed.
LARGEST_BATCH = 2500
PART_NUMBERS = 16_000_000  # 128 MB, working copies included

MAX_PENDING_NUMBERS = 64_000_000
_WORKING_COPIES = 16
_ROW_NUMBERS = 7  # kept for each patient where the analysis needs their rows
_STEP_NANOSECONDS = 60_000  # NumPy's cost per call, whatever the number of trials
_COSTLY_NANOSECONDS = 1500  # from here a batch is cut in four, to keep more cores busy
_STEPWISE_NANOSECONDS = 200_000  # more for a step whose patients are made and recorded on their own
_LOOK_SECONDS = 0.003
_ANALYSIS_NANOSECONDS = 150  # for each patient, look and comparison that needs the patients' rows


def batch_size(population: Population) -> int:
    """From the spec and scenario alone, so that every design meets the same patients."""
    return _fitting(_spec_numbers(population), LARGEST_BATCH)


def part_size(population: Population, method: Method) -> int:
    numbers = _spec_numbers(population) + _design_numbers(
        method, method.spec.sample_size, _pending(population)
    )
    return min(_fitting(numbers, _largest_part(method)), population.scenario.replications)


def redraw_size(method: Method, spec: TrialSpec, patients: int, pending: int) -> int:
    """How many repeats of a real trial run side by side. A pending patient's arm takes one byte."""
    cells = len(method.spec.arms) * method.spec.stratum_count
    numbers = _WORKING_COPIES * cells + pending / 8 + _design_numbers(method, patients, pending)
    if _analysed_apart(method, spec):
        numbers += (_WORKING_COPIES + Columns(spec, list(method.adjustment(spec))).count) * patients
    return _fitting(numbers, _largest_part(method))


def _analysed_apart(method: Method, spec: TrialSpec) -> bool:
    return spec is not method.spec or spec.outcome.needs_patients


def redraw_seconds(method: Method, spec: TrialSpec, plan: Monitoring, patients: int, repeats: int) -> float:
    part_count = -(-repeats // redraw_size(method, spec, patients, patients))
    step = repeats * _patient_nanoseconds(method) + part_count * _STEP_NANOSECONDS * (1 + _calls(method))
    return patients * (
        step / 1e9 + _analysed_apart(method, spec) * repeats * _row_seconds(method, spec, plan)
    )


def boundary_seconds(population: Population, plan: Monitoring) -> float:
    """Missing outcomes give trials different final fractions, each with its own boundary."""
    missing, size = population.scenario.missing, population.spec.sample_size
    if population.scenario.dropout or population.scenario.max_duration:
        missing = 0.5
    endings = min(1 + 8 * (size * missing * (1 - missing)) ** 0.5, population.scenario.replications)
    return float(endings * len(plan.looks) * _LOOK_SECONDS)


def closes_arms(population: Population, plan: Monitoring | None) -> bool:
    """Whether a look can close an arm while the trial goes on."""
    return plan is not None and len(plan.looks) > 1 and plan.comparisons(population.spec) > 1


def row_seconds(population: Population, method: Method, plan: Monitoring) -> float:
    """For looks that analyse every patient's row afresh."""
    spec = population.spec
    if not (population.followed or population.distribution):
        return 0
    return (
        len(plan.looks)
        * population.scenario.replications
        * spec.sample_size
        * _row_seconds(method, spec, plan)
    )


def _row_seconds(method: Method, spec: TrialSpec, plan: Monitoring) -> float:
    width, levels = Columns(spec, list(method.adjustment(spec))).count - 1, len(spec.outcome.labels)
    fits = (bool(width) + bool(plan.margin)) * (5 + 2 * width + 3 * levels + (width + levels) ** 2 / 10)
    return _ANALYSIS_NANOSECONDS * len(spec.arms) / 2 * (1 + fits) / 1e9


def parts(population: Population, method: Method) -> Iterator[Part]:
    return cut(population.scenario.replications, batch_size(population), part_size(population, method))


def cut(total: int, size: int, most: int) -> Iterator[Part]:
    """Trials in batches of `size`, and each batch in parts of at most `most`."""
    for batch, start in enumerate(range(0, total, size)):
        trials = min(size, total - start)
        count = -(-trials // most)
        for index in range(count):
            first, stop = trials * index // count, trials * (index + 1) // count
            yield Part(batch, trials, first, stop - first)


def cohort_steps(method: Method, trials: int) -> int:
    """The most steps whose memos may be held at once."""
    return PART_NUMBERS // (8 * trials * max(_memo_numbers(method), 1))


def check_size(population: Population, method: Method) -> None:
    each = _pending_numbers(population) + _memo_numbers(method)
    if _pending(population) * each > MAX_PENDING_NUMBERS:
        raise InvalidInput(
            "steering.delay" if population.steering else "delay",
            f"must be at most {MAX_PENDING_NUMBERS // each:,}, since this trial keeps {each:,} numbers for every "
            "outcome on its way",
        )


def cpu_seconds(population: Population, method: Method, stepwise: bool = False) -> float:
    spec, trials = population.spec, population.scenario.replications
    part_count = -(-trials // part_size(population, method))
    patient, step = _patient_nanoseconds(method), _STEP_NANOSECONDS * _calls(method)
    if population.told.mean_delay:
        patient += 200
        step *= 1.5 if isinstance(population.told.scenario.delay, int) else 4
    if stepwise:
        patient += 60 + 3 * _pending(population)
        step += _STEPWISE_NANOSECONDS
    # Every part draws its whole batch's random numbers.
    step += 2 * min(batch_size(population), trials) * (len(spec.variables) + 2)
    running = spec.sample_size * (trials * patient + part_count * step)
    return (running + 3 * trials * _spec_numbers(population, pending=False)) / 1e9


def _largest_part(method: Method) -> int:
    return LARGEST_BATCH // (4 if _patient_nanoseconds(method) > _COSTLY_NANOSECONDS else 1)


def _fitting(numbers: float, most: int) -> int:
    return max(min(int(PART_NUMBERS // numbers), most), 1)


def _pending(population: Population) -> float:
    return min(population.told.mean_delay, population.spec.sample_size)


def _pending_numbers(population: Population) -> int:
    return 16 + 2 * len(population.distributions)


def _memo_numbers(method: Method) -> int:
    """At most."""
    strata = method.spec.stratum_count
    return len(method.spec.arms) * strata if method.keeps_memo else 0


def _spec_numbers(population: Population, pending: bool = True) -> float:
    """Held for each trial under any design."""
    spec = population.spec
    cells = sum(prod(group.values()) for group in factor_groups(spec))
    by_arm = _WORKING_COPIES * spec.stratum_count + 2 * cells + 4 * TIME_POINTS
    scenario, waiting = population.scenario, _pending(population)
    if scenario.steering or spec.outcome.grows:
        rows = _ROW_NUMBERS + 2 * (len(spec.arms) + len(spec.variables))
        # Designs that do not adapt on the steering outcome must have the same batches, so this is a bound.
        waiting = spec.sample_size / 2 if scenario.steering else 0
    else:
        rows = _ROW_NUMBERS if population.distribution else 0
    return (
        len(spec.arms) * by_arm + rows * spec.sample_size + pending * waiting * _pending_numbers(population)
    )


def _design_numbers(method: Method, patients: int, pending: float) -> float:
    own = sum(array.size for array in method.start(1).values())
    kept = sum(records.width for records in method.kept) if isinstance(method, ModelledMethod) else 0
    rows = (_adjusted_columns(method) + 3) * 2 * patients if method.adjusted_for else 0
    spec = method.spec
    groups = _WORKING_COPIES * len(spec.arms) * (spec.group_count - spec.stratum_count)
    return rows + groups + 2 * own + 6 * kept * patients + 2 * pending * _memo_numbers(method)


def _adjusted_columns(method: Method) -> int:
    return Columns(method.spec, list(method.adjusted_for)).count - 1


def _columns(method: Method) -> int:
    """Of its regression, or 0."""
    if isinstance(method, ModelledMethod) and isinstance(method.response_model, RegressionModel):
        return method.response_model.columns.count
    return method.columns.count if isinstance(method, Atkinson) else 0


def _fits_shapes(method: Method) -> bool:
    return isinstance(method, InteractingUrns) and "model" in method.borrowing


def _calls(method: Method) -> float:
    """NumPy calls in a step, relative to a simple coin."""
    iterative = method.refits or _fits_shapes(method) or isinstance(method, Thompson)
    return (1 + method.uses_outcomes + 6 * iterative) * (1 + len(method.spec.arms) / 10) + _columns(
        method
    ) / 2


def _patient_nanoseconds(method: Method) -> float:
    spec = method.spec
    arms, strata, size, columns = (
        len(spec.arms),
        spec.stratum_count,
        spec.sample_size,
        _columns(method),
    )
    cost: float = 20 + (30 if method.uses_outcomes else 12) * arms + 8 * len(spec.variables) + 4 * columns**2
    if isinstance(method, Minimizer):
        cost += (12 if method.measure == "range" else 3) * len(method.real_arms) * len(method.group_counts())
    if isinstance(method, InteractingUrns):
        cost += (4 * arms + 600 * _fits_shapes(method)) * strata
    if isinstance(method, Thompson):
        cost += 100 if method.running else 10_000 * arms
    if isinstance(method, FunctionalUrn) or (
        isinstance(method, Cara) and (method.gamma or method.model == "kernel")
    ):
        cost += (
            20 * arms * strata * (1 + columns / 10 + (method.model == "kernel") * sum(spec.stratum_shape) / 4)
        )
    if isinstance(method, ModelledMethod) and columns:
        cost += 60 * columns**2 + columns**3
    if width := _adjusted_columns(method):
        cost += (arms - 1) * (1 + 2 * method.uses_outcomes) * (300 + 60 * width + 2 * width**2)
    if method.refits:
        cost += size * (15 + 2 * columns + columns**2)
    return cost
