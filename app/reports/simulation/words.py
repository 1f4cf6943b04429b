"""The results in plain words."""

from collections.abc import Iterator

from app.common.model import plain
from app.protocol.trial import Trial
from app.reports.simulation.tables import cell
from app.simulation.results import SimulationResult


def heading(trial: Trial, result: SimulationResult) -> str:
    trials = "trial" if result.replications == 1 else "trials"
    patients = "patient" if trial.sample_size == 1 else "patients"
    return (
        f"{result.replications:,} simulated {trials} of {trial.sample_size:,} {patients}, seed {result.seed}"
    )


def _percent(share: float) -> str:
    return f"{plain(round(share * 100, 1))}%"


def _allocation(result: SimulationResult) -> str:
    shares = sorted(result.allocation.items(), key=lambda item: -item[1].mean)
    # Isolates keep a right-to-left name from reordering the figures around it.
    parts = [f"{_percent(share.mean)} to \u2068{arm}\u2069" for arm, share in shares]
    if len(parts) > 4:
        return f"On average the arms' shares of patients ranged from {parts[-1]} up to {parts[0]}."
    return f"On average patients were allocated {', '.join(parts[:-1])} and {parts[-1]}."


def _finding(trial: Trial) -> str:
    if trial.monitoring is None or trial.monitoring.sided == 2:
        return "to differ significantly from"
    return "to be non-inferior to" if trial.monitoring.margin else "to be significantly better than"


def summary(trial: Trial, result: SimulationResult) -> Iterator[str]:
    yield _allocation(result)
    if result.failures:
        yield f"A trial had {result.failures.mean:,.1f} failures on average."
    if result.mean_response:
        direction = "higher" if trial.outcome.higher_is_better else "lower"
        mean = cell(result.mean_response).mean
        if labels := trial.outcome.labels:
            yield f"The mean level was {mean}, where “{labels[0]}” counts as 0 and {direction} is better."
        else:
            yield f"The mean response was {mean}, where {direction} is better."
    if result.duration and result.events:
        yield (
            f"On average a trial lasted {result.duration.mean:,.1f} {trial.outcome.time_unit} and had "
            f"{result.events.mean:,.0f} events."
        )
    yield f"{_percent(result.worse_arm_share.mean)} of patients were not on the best arm for their stratum."
    yield f"{_percent(result.rejection_rate.mean)} of trials found an arm {_finding(trial)} the control."
    if trial.monitoring and trial.monitoring.harm:
        yield "A crossing of the harm boundary closed the arm, but does not count as a finding."
    if result.false_rejection_rate:
        yield f"{_percent(result.false_rejection_rate.mean)} of trials made a finding that was false."
    if result.stopped_early and len(result.looks) > 1:
        stopped = "stopped before enrollment was complete" if result.duration else "stopped early"
        yield (
            f"{_percent(result.stopped_early.mean)} {stopped}, and a trial enrolled "
            f"{result.sample_size.mean:,.1f} patients on average."
        )
    yield f"Guessing the arm furthest behind was right for {_percent(result.correct_guesses.mean)} of patients."
    if result.likeliest_arm_guesses:
        yield f"Guessing the likeliest arm was right for {_percent(result.likeliest_arm_guesses.mean)}."


def theory_notes(result: SimulationResult) -> list[str]:
    return [note for note in (result.theory.reason, *result.theory.notes) if note]
