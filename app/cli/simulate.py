"""`urnwise simulate` and `urnwise calibrate`."""

import json
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.terminal import print_json
from app.common.errors import InvalidInput, UrnwiseError

if TYPE_CHECKING:
    from app.protocol.trial import Trial
    from app.reports.simulation.designs import Designs
    from app.simulation.calibration import CalibrationOptions
    from app.simulation.scenario import Scenario

TrialFile = Annotated[Path, typer.Argument(help="The trial definition, in YAML or JSON.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Workers = Annotated[int | None, typer.Option(help="Processes to use; by default one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")]
Compare = Annotated[
    list[Path] | None,
    typer.Option(metavar="OTHER_TRIAL", help="Another design, run on the same patients. May be repeated."),
]
Options = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Options in YAML or JSON, such as covariates, delay and missing."),
]


def simulate(
    trial: TrialFile,
    scenario: Annotated[Path, typer.Argument(help="The patients and their responses, in YAML or JSON.")],
    as_json: AsJson = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write an HTML report.")] = None,
    compare: Compare = None,
) -> None:
    """Simulate a design, and show its operating characteristics beside the theory. Needs no database."""
    from app.cli.files import require_writable

    paths = [trial, *(compare or [])]
    trials, setting = _read(paths, scenario)
    if report is not None:
        require_writable("--report", report, [*paths, scenario])
    for path, design in zip(paths, trials, strict=True):
        for warning in design.warnings():
            print(f"Warning: {path}: {warning}", file=sys.stderr)
    designs = _run(trials, setting, workers, scheduler)
    try:
        _print(designs, as_json)
    finally:  # a reader that stops early, such as `head`, must not cost the report
        if report is not None:
            _write_report(report, designs, setting)


def _read(paths: list[Path], scenario_path: Path) -> tuple[list["Trial"], "Scenario"]:
    from app.cli.files import blaming, read_model
    from app.protocol.trial import Trial
    from app.reports.simulation.designs import MAX_DESIGNS, require_same_patients
    from app.simulation.population import Population
    from app.simulation.scenario import Scenario

    if len(paths) > MAX_DESIGNS:
        raise InvalidInput("--compare", f"may be given at most {MAX_DESIGNS - 1} times")
    trials = [read_model(path, Trial) for path in paths]
    scenario = read_model(scenario_path, Scenario)
    for path, trial in zip(paths, trials, strict=True):
        with blaming(path):
            require_same_patients(trials[0], trial)
        with blaming(scenario_path):
            Population.of(trial, scenario)
    return trials, scenario


def _run(
    trials: list["Trial"], scenario: "Scenario", workers: int | None, scheduler: str | None
) -> "Designs":
    from app.simulation import run

    designs = []
    with _working(workers, scheduler) as executor:
        for trial in trials:
            with _progress_bar(f"Simulating {trial.id}") as progress:
                designs.append((trial, run.simulate(trial, scenario, executor, progress)))
    return designs


@contextmanager
def _working(workers: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    from app.simulation.executors import executor_for

    try:
        with executor_for(workers, scheduler) as executor:
            yield executor
    except (BrokenExecutor, MemoryError):
        raise UrnwiseError(
            "A worker was killed or ran out of memory. Try again with fewer --workers."
        ) from None


def _print(designs: "Designs", as_json: bool) -> None:
    from app.reports.simulation.terminal import print_results

    if not as_json:
        print_results(designs)
        return
    document = designs[0][1].model_dump(mode="json")
    if others := designs[1:]:
        document["compared"] = [
            {"trial": trial.id} | result.model_dump(mode="json") for trial, result in others
        ]
    print(json.dumps(document, indent=2, allow_nan=False))


def _write_report(path: Path, designs: "Designs", scenario: "Scenario") -> None:
    from app.reports.simulation import simulation_report

    path.write_text(simulation_report(designs, scenario), encoding="utf-8")
    print(f"The report is in {path}", file=sys.stderr)


def calibrate(
    trial: TrialFile,
    as_json: AsJson = False,
    replications: Annotated[
        int | None, typer.Option(help="Trials at each null rate; by default 10000.")
    ] = None,
    lowest: Annotated[
        float | None,
        typer.Option(help="The control's lowest success rate (by default 0.05), mean or median."),
    ] = None,
    highest: Annotated[
        float | None,
        typer.Option(help="The control's highest success rate (by default 0.95), mean or median."),
    ] = None,
    sd: Annotated[float | None, typer.Option(help="The standard deviation of a continuous outcome.")] = None,
    seed: Annotated[
        int | None, typer.Option(help="The same seed gives the same result; by default 1.")
    ] = None,
    options: Options = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Find the nominal_alpha at which a trial's false findings stay within its alpha. Needs no database."""
    from app.cli.files import read_model
    from app.protocol.trial import Trial
    from app.reports.simulation.terminal import print_calibration
    from app.simulation import calibration

    design = read_model(trial, Trial)
    asked = _read_options(
        options, replications=replications, lowest=lowest, highest=highest, sd=sd, seed=seed
    )
    calibration.calibration_seconds(design, asked)
    with _working(workers, scheduler) as executor, _progress_bar(f"Calibrating {design.id}") as progress:
        result = calibration.calibrate(design, asked, executor, progress)
    if as_json:
        print_json(result)
    else:
        print_calibration(design, result)


def _read_options(path: Path | None, **flags: float | None) -> "CalibrationOptions":
    """A flag overrides the file."""
    from app.cli.files import read_model
    from app.simulation.calibration import CalibrationOptions

    written = {} if path is None else read_model(path, CalibrationOptions).model_dump()
    return CalibrationOptions.parse(
        written | {name: value for name, value in flags.items() if value is not None}
    )


@contextmanager
def _progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """On standard error, and only in a terminal. Gives a function that takes the fraction done."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    label_column = TextColumn("{task.description}", markup=False)
    with Progress(
        *(label_column, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task(label, total=1)
        yield lambda fraction: bar.update(task, completed=fraction)
