"""The statistics in plain words: what a comparison shows, and why a figure is absent."""

from app.outcomes.base import OutcomeType

NO_OUTCOMES = "the arm has no outcomes here"
ONE_OUTCOME = "a variance needs two outcomes on an arm in the same stratum"
NO_SPREAD = "the standard error is 0: the outcomes do not vary, or vary too little to measure"
NO_COMMON_STRATUM = "no stratum has outcomes on all the arms compared"
TOO_FEW_STRATA = "fewer than two strata have enough outcomes on this arm"
SINGULAR = "the standard errors are 0, or too small to measure against, in two or more of the groups compared"
WHILE_BOTH_OPEN = " among the patients enrolled while both arms were open"
NO_VARIATION = "there is no test, since the outcomes do not vary within any stratum that has both arms"
NO_RATIO = "the ratio does not exist, since the outcomes do not vary"
INFINITE_RATIO = "the ratio is infinite, since the control has no events or the arm has nothing else"
NO_UPPER_LIMIT = "the interval has no upper limit"
NO_INTERVAL = "there is no interval, since too few outcomes vary within the arms"
NO_REGRESSION = (
    "the regression cannot be fitted: there are too few outcomes for its covariates, or the covariates account for "
    "every outcome or assignment. This design's arms cannot be compared without them"
)
NO_ESTIMATE = (
    "the regression has a test but no finite estimate, since the arm and the covariates separate the outcomes"
)
ONE_STRATUM = "the analysis has only one stratum"
TOO_FEW_COMPARED = "the arms can be compared in fewer than two strata"
_REASON_KEYS = {
    NO_OUTCOMES: "no data",
    NO_SPREAD: "no spread",
    NO_VARIATION: "no test",
    NO_RATIO: "no ratio",
    INFINITE_RATIO: "infinite ratio",
}


def in_terms_of(outcome: OutcomeType | None, reason: str) -> str:
    """The reason that a figure is absent, as it applies to this type of outcome."""
    own = outcome.reasons if outcome else {}
    return own.get(_REASON_KEYS.get(reason, ""), reason)


def no_outcomes_on(arms: list[str], outcome: OutcomeType | None = None) -> str | None:
    if not arms:
        return None
    lack = (outcome.reasons if outcome else {}).get("no data on", "there are no outcomes here on")
    return f"{lack} {' or '.join(arms) if len(arms) < 3 else f'{len(arms)} arms'}"


def no_error(variance: float | None) -> str:
    """Why an estimate that exists has no standard error."""
    return ONE_OUTCOME if variance is None else NO_SPREAD


def not_compared(arm: str, control: str, reason: str) -> str:
    return f"There is no comparison of {arm} with {control}: {reason}."


def compared(
    outcome: OutcomeType, arm: str, control: str, difference: float, p: float | None, favours: str | None
) -> str:
    measure, size = outcome.summary_words(abs(difference))
    if favours is None:
        return f"{measure} is the same on {arm} as on {control}, which favours neither."
    gap = f"{size} {'higher' if difference > 0 else 'lower'}"
    return f"{measure} is {gap} on {arm} than on {control} ({evidence(p)}), which favours {favours}."


def evidence(p: float | None) -> str:
    if p is None:
        return "no test is possible"
    return "p < 0.0001" if p < 0.0001 else f"p = {p:#.3g}"
