"""Which trials a design must refuse.

Nothing here asks the code, so a method that refuses too much or too little disagrees with this file.
"""

from math import prod

TWO_ARMS_ONLY = {
    "big_stick",
    "efron",
    "wei_coin",
    "adjustable_coin",
    "covariate_adjustable_coin",
    "atkinson",
    "power_coin",
    "dawd",
}
UNEQUAL_RATIOS = {"complete", "permuted_blocks", "block_urn", "efron", "minimization", "hu_hu"}
BINARY_METHODS = {
    "play_the_winner",
    "markov_chain",
    "up_and_down",
    "polya_urn",
    "drop_the_loser",
    "dawd",
    "thompson",
    "interacting_urns",
}
READS_NO_OUTCOME = {
    "complete",
    "permuted_blocks",
    "block_urn",
    "big_stick",
    "efron",
    "wei_coin",
    "urn_design",
    "adjustable_coin",
    "covariate_adjustable_coin",
    "minimization",
    "hu_hu",
    "atkinson",
}
# Values of `target` and `reinforcement`.
BINARY_RULES = {"urn", "rsihr", "odds", "play_the_winner"}
CONTINUOUS_RULES = {"zhang_rosenberger", "probit", "normal_score"}


def refusals(design, spec):
    """The reasons to refuse the design in a trial with these arms, outcome, covariates, strata and sites."""
    reasons = _by_arms(design, spec["arms"]) | _by_outcome(design, spec["outcome"]) | _by_strata(design, spec)
    return [reason for reason, applies in reasons.items() if applies]


def _is_winner_with_alpha(design):
    return design["method"] in ("play_the_winner", "randomized_play_the_winner") and "alpha" in design


def _by_arms(design, arms):
    method, target = design["method"], design.get("target")
    unequal = len({1 if isinstance(arm, str) else arm.get("ratio", 1) for arm in arms}) > 1
    by_arm = [design.get(name) for name in ("on_success", "on_failure", "initial_balls")]
    return {
        "needs two arms": len(arms) > 2 and (method in TWO_ARMS_ONLY or target == "probit"),
        "needs three arms": len(arms) == 2 and ("cyclic" in design or _is_winner_with_alpha(design)),
        "needs equal ratios": unequal and method not in UNEQUAL_RATIOS and target != "ratio",
        "lists other arms": any(isinstance(each, list) and len(each) != len(arms) for each in by_arm),
    }


def _by_outcome(design, outcome):
    rules = {design.get("target"), design.get("reinforcement")}
    binary = design["method"] in BINARY_METHODS or rules & BINARY_RULES or "prior" in design
    return {
        "needs a binary or continuous outcome": outcome["type"] not in ("binary", "continuous")
        and design["method"] not in READS_NO_OUTCOME,
        "needs a binary outcome": outcome["type"] != "binary" and (binary or _is_winner_with_alpha(design)),
        "needs a continuous outcome": outcome["type"] != "continuous" and rules & CONTINUOUS_RULES,
        "needs lower to be better": "zhang_rosenberger" in rules and outcome.get("better") != "lower",
    }


def _by_strata(design, spec):
    strata, sites = spec.get("strata", []), spec.get("sites", [])
    numeric = {each["name"]: len(each["cuts"]) + 1 for each in spec["covariates"] if "cuts" in each}
    levels = {each["name"]: len(each["levels"]) for each in spec["covariates"] if "levels" in each}
    count = prod((numeric | levels | {"site": len(sites)})[name] for name in strata)
    return {
        "needs sites": "site" in design.get("factors", []) and not sites,
        "needs numeric strata": design.get("model") == "kernel" and not numeric.keys() & strata,
        "lists other strata": len(design.get("stratum_probabilities", range(count))) != count,
    }
