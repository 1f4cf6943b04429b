"""A look's decisions in plain words."""

from app.analysis.monitoring.results import LookComparison
from app.spec.monitoring import Monitoring
from app.spec.trial import TrialSpec, stratum_name

NO_BOUND = "this look has too little alpha to spend for any result to cross"
NO_LATER_LOOK = "there is no conditional power at a final look"
NO_WALD_ERROR = "the Wald standard error is 0, but the score test does not need it"


def too_few(minimum: int, arm: str, on_arm: int, control: str, on_control: int) -> str:
    return (
        f"the plan needs {minimum:,} outcomes on each arm, and the comparison has {on_arm:,} on {arm} "
        f"and {on_control:,} on {control}"
    )


def summary(
    spec: TrialSpec, plan: Monitoring, found: LookComparison, untested: str | None, final: bool
) -> str:
    place = f"In the stratum {stratum_name(found.stratum)}: " if found.stratum else ""
    sentences = [
        _untested(found, untested, final) if untested else _verdict(spec, plan, found),
        f"A boundary was crossed earlier, at look {found.crossed_at}." if found.crossed_at else "",
        "At least one of the two arms is closed to new patients here." if found.closed else "",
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
        margin = spec.outcome.amount(plan.margin)
        claim = f"non-inferior to {control} (not worse by {margin} or more)"
    lean = f"The observed difference favours {found.favours or 'neither arm'}."
    match found.decision:
        case "efficacy":
            ending = lean if plan.margin else f"This favours {arm}."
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
        case "continue":
            return (
                f"No boundary is crossed for {arm} against {control}, so the plan advises continuing. {lean}"
            )
