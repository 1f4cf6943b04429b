"""The interacting urns paper's case of two rare strata. A result has no error by stratum, so this runs the engine."""

import numpy as np

from app.common.arrays import Floats
from app.inference.estimates import ratio
from app.methods.allocator import Allocator
from app.reports.charts import Panel, Scale, Series, dot_chart
from app.reports.simulation.tables import cell
from app.simulation import sizing
from app.simulation.cohorts import Arrivals, PatientSource
from app.simulation.engine import Run
from app.simulation.patient_log import PatientLog
from app.simulation.population import Population
from app.simulation.results import MonteCarlo
from scripts.paper_studies.page import table
from scripts.paper_studies.settings import DESIGNS, RARE, RATES, replications_for, urns_scenario, urns_trial

SCENARIO = "S2"
SCALES = (Scale("Mean absolute error", low=0), Scale("On the worse arm", percent=True))
ROWS = [f"stratum {number} ({share:.0%})" for number, share in enumerate(RARE, 1)]


def _figures(allocator: Allocator) -> Floats:
    """(figures, strata, trials)"""
    rates, tally = np.array(RATES[SCENARIO]), allocator.state.tally
    borrowed = allocator.method.borrowed(allocator.state)
    estimates = tally.observed() if borrowed is None else borrowed[0]
    error = np.abs(estimates[0] - estimates[1] - (rates[0] - rates[1])[:, None])
    on_worse = tally.assigned[rates.argmin(0), np.arange(len(RARE))]
    return np.array([error, ratio(on_worse, tally.assigned.sum(0))])


def _mean(values: Floats) -> MonteCarlo:
    values = values[~np.isnan(values)]
    sd = values.std(ddof=1)
    return MonteCarlo(mean=values.mean(), sd=sd, se=sd / len(values) ** 0.5)


def by_stratum(design: str, replications: int) -> list[list[MonteCarlo]]:
    """By figure and stratum."""
    trial, scenario = urns_trial(design, 200, 0), urns_scenario(SCENARIO, replications, rare=True)
    population, found = Population.of(trial, scenario), []
    for part in sizing.parts(population, trial.method):
        run = Run(
            PatientLog(Allocator.start(trial.method, part.trials), trial.sample_size),
            scenario.seed,
            part,
            Arrivals(),
            [],
            lambda _: None,
        )
        for cohort in PatientSource(population, part).cohorts(sizing.cohort_steps(trial.method, part.trials)):
            run.enroll(cohort)
        found.append(_figures(run.allocator))
    return [[_mean(values) for values in figure] for figure in np.concatenate(found, axis=-1)]


def parts(replications: int) -> dict[str, str]:
    found = {design: by_stratum(design, replications_for(design, replications)) for design in DESIGNS}
    panels, rows = [], []
    for figure, scale in enumerate(SCALES):
        series = [Series(design, [one.mean for one in found[design][figure]]) for design in DESIGNS]
        panels.append(Panel("", series, scale))
        for stratum, row in enumerate(ROWS):
            cells = [cell(found[design][figure][stratum], percent=scale.percent) for design in DESIGNS]
            rows.append([scale.label.lower(), row, *(one.estimate for one in cells)])
    return {
        "rare": table(["figure", "stratum", *(f"`{design}`" for design in DESIGNS)], rows),
        "urns-rare-strata.svg": dot_chart(ROWS, panels, Scale()),
    }
