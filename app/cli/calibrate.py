"""`urnwise calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.simulate import AsJson, Scheduler, TrialFile, Workers, working

if TYPE_CHECKING:
    from app.simulation.calibration import CalibrationOptions

Options = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Options in YAML or JSON, such as covariates, delay and missing."),
]


def calibrate(
    trial: TrialFile,
    as_json: AsJson = False,
    replications: Annotated[
        int | None, typer.Option(help="Trials at each null rate; by default 10000.")
    ] = None,
    lowest: Annotated[
        float | None, typer.Option(help="The control's lowest success rate (by default 0.05) or mean.")
    ] = None,
    highest: Annotated[
        float | None, typer.Option(help="The control's highest success rate (by default 0.95) or mean.")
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
    from app.cli.progress import progress_bar
    from app.protocol.trial import Trial
    from app.reports.simulation.terminal import print_calibration
    from app.simulation import calibration

    design = read_model(trial, Trial)
    asked = _read_options(
        options, replications=replications, lowest=lowest, highest=highest, sd=sd, seed=seed
    )
    calibration.calibration_seconds(design, asked)
    with working(workers, scheduler) as executor, progress_bar(f"Calibrating {design.id}") as progress:
        result = calibration.calibrate(design, asked, executor, progress)
    if as_json:
        print(result.model_dump_json(indent=2))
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
