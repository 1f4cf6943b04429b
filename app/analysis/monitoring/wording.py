"""A look's decisions in plain words."""

from app.analysis.monitoring.results import LookComparison
from app.analysis.wording import evidence
from app.spec.monitoring import Monitoring
from app.spec.trial import TrialSpec, stratum_name

NO_BOUND = "this look has too little alpha to spend for any result to cross"
NO_LATER_LOOK = "there is no conditional power at a final look"
NO_REPEATED_INTERVAL = "the data give the repeated interval no finite limits"
NO_POWER_CLOSED = "a closed comparison has no conditional power"
NO_WALD_ERROR = "there is no Wald standard error, but the {} test does not need it"


def too_few(minimum: int, arm: str, on_arm: int, control: str, on_control: int) -> str:
    return (
        f"the plan needs {minimum:,} outcomes on each arm, and the comparison has {on_arm:,} on {arm} "
        f"and {on_control:,} on {control}"
    )


def absences(plan: Monitoring, found: LookComparison, untested: str | None, final: bool) -> str | None:
    causes = [
        untested,
        not untested
        and found.se is None
        and NO_WALD_ERROR.format(plan.statistic.replace("analysis", "analysis's")),
        found.critical_value is None and NO_BOUND,
        NO_LATER_LOOK if final else found.closed and NO_POWER_CLOSED,
    ]
    return "; ".join(cause for cause in causes if cause) or None


def cautions(plan: Monitoring, found: LookComparison, looks_harmful: bool, doubted: bool) -> list[str]:
    arm, control, analysis, name = found.arm, found.control, found.analysis, plan.statistic.capitalize()
    assert analysis is not None
    enough = min(found.outcomes.arm, found.outcomes.control) >= plan.min_outcomes
    told = []
    if plan.statistic in ("wald", "score") and found.benefit_z is None and enough and analysis.z is not None:
        told.append(
            f"The plan's {name} statistic does not exist for {arm} against {control}, but the analysis has a test "
            f"({evidence(analysis.p)}), which favours {analysis.favours or 'neither arm'}."
        )
    if looks_harmful and not found.worse:
        told.append(
            f"{arm} looks harmful: the analysis favours {control} ({evidence(analysis.p)}). That passes the usual "
            "boundary for harm, though none of this plan's."
        )
    if doubted:
        told.append(
            f"The plan's {name} statistic crosses for {arm}, but the analysis would not. The {name} statistic gives "
            "false findings more often than it states, so treat this one with care."
        )
    if sensitivity := found.sensitivity:
        for losses, what in (
            (sensitivity.missing, "have no outcome"),
            (sensitivity.withdrawn, "were withdrawn"),
        ):
            if losses.differ:
                told.append(
                    f"Losses differ by arm: {losses.patients.arm:,} of {losses.randomized.arm:,} on {arm} {what}, and "
                    f"{losses.patients.control:,} of {losses.randomized.control:,} on {control}. "
                    "This can bias the result."
                )
    return told


def margin_in_words(spec: TrialSpec, plan: Monitoring) -> str:
    if plan.is_ratio(spec):
        return f"{spec.measure.replace('_', ' ')} {plan.margin:g}"
    return spec.outcome.amount(plan.margin)


def summary(
    spec: TrialSpec, plan: Monitoring, found: LookComparison, untested: str | None, final: bool
) -> str:
    if found.decision == "harm":
        untested = None  # it needs only the statistic without the margin
    place = f"In the stratum {stratum_name(found.stratum)}: " if found.stratum else ""
    sentences = [
        _untested(found, untested, final) if untested else _verdict(spec, plan, found),
        f"A boundary was crossed earlier, at look {found.crossed_at}." if found.crossed_at else "",
        "At least one of the two arms is closed to new patients here." if found.closed else "",
        *found.cautions,
    ]
    text = " ".join(filter(None, sentences))
    return place + text[0].lower() + text[1:] if place else text


def _untested(found: LookComparison, cause: str, final: bool) -> str:
    pair = f"{found.arm} with {found.control}"
    if final:
        return (
            f"The trial ends without a test that compares {pair}: {cause}. "
            "Nothing is shown either way, and this is no evidence that the two are alike."
        )
    return f"No test compares {pair} yet: {cause}. The plan advises continuing."


def _verdict(spec: TrialSpec, plan: Monitoring, found: LookComparison) -> str:
    arm, control = found.arm, found.control
    claim = f"better than {control}"
    if plan.margin:
        margin = margin_in_words(spec, plan)
        limit = f"with a margin of {margin}" if plan.is_ratio(spec) else f"not worse by {margin} or more"
        claim = f"non-inferior to {control} ({limit})"
    lean = f"The observed difference favours {found.favours or 'neither arm'}."
    match found.decision:
        case "efficacy":
            ending = lean if plan.margin else f"This favours {arm}."
            if found.worse:
                ending = f"The harm boundary is crossed too: {arm} is worse than {control}, though within the margin."
            return f"The efficacy boundary is crossed: the evidence is that {arm} is {claim}. {ending}"
        case "harm":
            return (
                f"The harm boundary is crossed: the evidence is that {arm} is worse than {control}. "
                f"This favours {control}."
            )
        case "futility":
            return (
                f"The futility boundary is crossed: the results fall short of what the plan expects if {arm} "
                f"is {claim}. {lean} The board may stop this comparison or let it go on."
            )
        case "no_difference":
            other = " or worse than it" if plan.sided == 2 else ""
            caution = f"{arm} is inferior" if plan.margin else "the two are alike"
            return (
                f"The final look does not show that {arm} is {claim}{other}. {lean} "
                f"This does not prove that {caution}."
            )
        case "continue" if found.closed:
            return f"No boundary is crossed for {arm} against {control}. {lean}"
        case "continue":
            return (
                f"No boundary is crossed for {arm} against {control}, so the plan advises continuing. {lean}"
            )
