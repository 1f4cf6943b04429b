"""The Sepsicool example."""

from app.reports.simulation import pictures
from app.reports.simulation.tables import cell
from app.simulation.run import simulate
from scripts.paper_studies.page import table
from scripts.paper_studies.settings import sepsicool

_URN = {"method": "functional_urn", "reinforcement": "play_the_winner"}
# The design, whether it knows severity, and the expected deaths that the paper gives.
CASES = {
    "an urn for each severity": (_URN, True, "146.5"),
    "one urn, ignoring severity": (_URN, False, "161.4"),
    "complete randomization": ({"method": "complete"}, True, "not given"),
}


def parts(replications: int) -> dict[str, str]:
    rows, by_severity = [], {}
    for name, (design, stratified, published) in CASES.items():
        trial, scenario = sepsicool(design, stratified, replications)
        result = simulate(trial, scenario)
        deaths, limit = cell(result.failures), result.theory.failures
        rows.append(
            [name, published, "none" if limit is None else f"{limit:.1f}", deaths.estimate, deaths.sd]
        )
        if stratified:
            by_severity[name] = (trial, result)
    return {
        "sepsicool": table(
            ["deaths in 450", "the paper", "Urnwise, limit", "simulated", "SD between trials"], rows
        ),
        "sepsicool.svg": pictures.by_stratum(list(by_severity.values()), list(by_severity), [0, 1]),
    }
