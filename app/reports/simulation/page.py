"""The simulation report."""

import yaml

from app.reports.html import render
from app.reports.simulation import pictures, words
from app.reports.simulation.designs import Designs, names_of, require_same_patients
from app.reports.simulation.tables import (
    DECISIONS_NOTE,
    decision_tables,
    figure_table,
    selection_note,
    shown_strata,
    stratum_columns,
    stratum_table,
)
from app.simulation.scenario import Scenario


def as_yaml(document: object) -> str:
    return yaml.safe_dump(document, allow_unicode=True, sort_keys=False, default_flow_style=None, width=80)


def simulation_report(designs: Designs, scenario: Scenario) -> str:
    """One self-contained HTML page. Several designs must have met the same patients."""
    (trial, first), names = designs[0], names_of([trial for trial, _ in designs])
    for other, _ in designs[1:]:
        require_same_patients(trial, other)
    keys = names if len(designs) > 1 else ["simulated"]
    shown = shown_strata(designs)
    return render(
        "simulation.html",
        trial=trial,
        heading=words.heading(trial, first),
        comparing=len(designs) > 1,
        designs=[
            {
                "name": name,
                "method": design.design.method,
                "summary": list(words.summary(design, result)),
                "warnings": design.warnings(),
                "notes": words.theory_notes(result),
                "definition": as_yaml(design.document()),
            }
            for name, (design, result) in zip(names, designs, strict=True)
        ],
        table=figure_table(designs),
        decisions=list(decision_tables(designs, names)),
        decisions_note=DECISIONS_NOTE,
        over_time=pictures.over_time(designs, keys),
        by_stratum=pictures.by_stratum(designs, keys, shown) if trial.stratum_count > 1 else None,
        selection=selection_note(trial, shown),
        columns=stratum_columns(trial),
        strata=stratum_table(designs, names, shown),
        spreads=list(pictures.spreads(designs, names if len(designs) > 1 else [""])),
        scenario=as_yaml(scenario.model_dump(mode="json", exclude_none=True)),
    )
