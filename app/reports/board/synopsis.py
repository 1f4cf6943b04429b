"""The trial in a few lines. The open edition's names no arm and no detail of the design."""

from app.outcomes.base import OutcomeType
from app.protocol.trial import Trial
from app.reports.board.document import Blocks, facts
from app.reports.board.words import counted, moment, percent, planned_information, some, written_out
from app.reports.sources import ClosedSource, OpenSource


def synopsis(source: OpenSource) -> Blocks:
    trial, closed = source.trial, isinstance(source, ClosedSource)
    months = f", enrolled over {trial.enrollment_months:g} months" if trial.enrollment_months else ""
    others = trial.outcomes[1:]
    taken = f". The look was taken at {moment(source.taken)} UTC" if source.number else ""
    rows = {
        "Design": f"Randomized, {'double-blind' if trial.blinding == 'double' else 'open-label'}, with "
        + counted(len(trial.arms), "arm")
        + (f", at {counted(len(trial.sites), 'site')}" if trial.sites else ""),
        "Arms": _arms(trial, source.mask is not None) if isinstance(source, ClosedSource) else "",
        "Allocation": _allocation(trial) if closed else "",
        "Planned size": counted(trial.sample_size, "participant") + months,
        "Primary outcome": _outcome(trial.outcome) if closed else trial.outcome.label or trial.outcome.name,
        "Safety outcomes": some([one.heading for one in others if one.safety], 20),
        "Secondary outcomes": some([one.heading for one in others if not one.safety], 20),
        "Monitoring": _monitoring(trial) if closed else "",
        "Data": f"Up to the log's event {source.cutoff:,}, of {moment(source.at)} UTC{taken}",
    }
    yield facts(*((name, text) for name, text in rows.items() if text))


def _arms(trial: Trial, masked: bool) -> str:
    if masked:
        return "Masked"
    control, *others = trial.arm_names
    ratio = "" if trial.equal_ratios else f", in the ratio {':'.join(map(str, trial.ratios))}"
    return "; ".join([f"{control} (the control)", *others]) + ratio


def _allocation(trial: Trial) -> str:
    strata = f", within strata of {' and '.join(trial.strata)}" if trial.strata else ""
    adapts = f". It adapts to “{trial.method.spec.outcome.heading}”" if trial.steering_outcome else ""
    return written_out(trial.design.method) + strata + adapts


def _outcome(outcome: OutcomeType) -> str:
    return (
        f"{outcome.heading}. {outcome.description}" if outcome.label or outcome.name else outcome.description
    )


def _monitoring(trial: Trial) -> str:
    plan = trial.monitoring
    if plan is None:
        return "The definition has no monitoring plan, so there are no boundaries"
    return (
        f"{'Non-inferiority' if plan.margin else 'Superiority'}, at a {('one', 'two')[plan.sided - 1]}-sided "
        f"{100 * plan.alpha:g}%{', within each stratum' if plan.scope == 'strata' else ''}. "
        f"{counted(len(plan.looks), 'look')}, at {', '.join(map(percent, plan.looks))} of {planned_information(trial)}"
    )
