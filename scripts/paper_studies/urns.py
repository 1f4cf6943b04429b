"""The interacting urns paper's seven scenarios."""

from itertools import product

from app.reports.charts import Panel, Scale, Series, line_chart
from app.reports.simulation.tables import cell
from app.simulation.results import SimulationResult
from app.simulation.run import simulate
from scripts.paper_studies.page import table
from scripts.paper_studies.settings import (
    BORROWINGS,
    DESIGNS,
    RATES,
    SIZES,
    replications_for,
    urns_scenario,
    urns_trial,
)

Results = dict[tuple[str, int, str], SimulationResult]  # by scenario, size and design
SCALES = {
    "estimation_error": Scale("Estimation error", low=0),
    "worse_arm_share": Scale("On the worse arm", percent=True),
}


def _run(sizes: tuple[int, ...], designs: tuple[str, ...], initial_balls: int, replications: int) -> Results:
    return {
        (name, size, design): simulate(
            urns_trial(design, size, initial_balls),
            urns_scenario(name, replications_for(design, replications)),
        )
        for name, size, design in product(RATES, sizes, designs)
    }


def _text(result: SimulationResult, figure: str) -> str:
    return cell(getattr(result, figure), percent=SCALES[figure].percent).estimate


def _table(results: Results, figure: str) -> str:
    rows = [
        [name, str(size), *(_text(results[name, size, design], figure) for design in DESIGNS)]
        for name, size in product(RATES, SIZES)
    ]
    return table(["scenario", "n", *(f"`{design}`" for design in DESIGNS)], rows)


def _chart(results: Results, figure: str) -> str:
    def series(name: str, design: str) -> Series:
        return Series(design, [getattr(results[name, size, design], figure).mean for size in SIZES])

    panels = [Panel(name, [series(name, design) for design in DESIGNS]) for name in RATES]
    return line_chart(SIZES, panels, Scale("Patients", ticks=SIZES), SCALES[figure], columns=4)


def _default_table(results: Results) -> str:
    columns = list(product(SCALES, BORROWINGS))
    header = [f"{SCALES[figure].label.lower()}, `{design}`" for figure, design in columns]
    rows = [
        [name, *(_text(results[name, 200, design], figure) for figure, design in columns)] for name in RATES
    ]
    return table(["scenario", *header], rows)


def _against_the_paper(published: Results, default: Results) -> str:
    def shares(design: str, results: Results) -> str:
        return _text(results["Unrelated", 200, design], "worse_arm_share")

    rows = [
        ["`complete`", "about 50%", shares("complete", published), "the same"],
        ["`similarity`", "about 25%", shares("similarity", published), shares("similarity", default)],
    ]
    return table(["design", "the paper", "Urnwise, `initial_balls: 0`", "Urnwise, default"], rows)


def parts(replications: int) -> dict[str, str]:
    published, default = _run(SIZES, DESIGNS, 0, replications), _run((200,), BORROWINGS, 1, replications)
    return {
        "paper": _against_the_paper(published, default),
        "default": _default_table(default),
        **{figure: _table(published, figure) for figure in SCALES},
        **{f"urns-{figure.replace('_', '-')}.svg": _chart(published, figure) for figure in SCALES},
    }
