"""Simulations and calibrations that ran as jobs, alone or side by side."""

from dataclasses import dataclass

from app.accounts.permissions import Actor
from app.common.errors import InvalidInput, NotFound
from app.common.model import plain
from app.jobs.queue import Job, read_job
from app.protocol.trial import Trial
from app.reports.board.document import Blocks, Column, Paragraph, Row, Section, Table, note, text_column
from app.reports.board.words import fixed, percent
from app.reports.simulation import words
from app.reports.simulation.designs import (
    MAX_DESIGNS,
    Designs,
    names_of,
    require_same_patients,
    require_same_setting,
)
from app.reports.simulation.page import simulation_report
from app.reports.simulation.tables import Cell, calibration_tables, cell, figure_table
from app.simulation.calibration import CalibrationOptions, CalibrationResult
from app.simulation.results import SimulationResult
from app.simulation.scenario import Scenario
from app.trials.service import Service


@dataclass(frozen=True)
class DesignJob:
    """What a job was asked, and its answer if it has one."""

    job: Job
    trial: Trial
    setting: Scenario | CalibrationOptions

    @classmethod
    def of(cls, job: Job) -> "DesignJob":
        if job.kind == "rerandomization":
            raise InvalidInput(
                "", "A re-randomization test belongs to its look: it has no design to compare."
            )
        asked = dict(job.request)
        trial = Trial.load(asked.pop("trial"))
        if job.kind == "simulation":
            return cls(job, trial, Scenario.parse(asked["scenario"]))
        return cls(job, trial, CalibrationOptions.parse(asked))


def read_comparable(service: Service, actor: Actor, job_ids: list[str], fewest: int) -> list[DesignJob]:
    """Oldest first."""
    if not fewest <= len(set(job_ids)) <= MAX_DESIGNS:
        raise InvalidInput(
            "", f"Choose from {fewest} to {MAX_DESIGNS} finished simulations, or calibrations."
        )
    jobs = sorted((read_job(service, actor, job) for job in set(job_ids)), key=lambda job: job.created_at)
    if len({job.kind for job in jobs}) > 1:
        raise InvalidInput("", "Compare simulations with simulations, and calibrations with calibrations.")
    if any(job.result is None for job in jobs):
        raise InvalidInput("", f"A {jobs[0].kind} that you chose has not finished, so it has no result.")
    studies = list(map(DesignJob.of, jobs))
    for other in studies[1:]:
        require_same_patients(studies[0].trial, other.trial)
        require_same_setting(studies[0].setting, other.setting, f"the oldest {other.job.kind} chosen")
    return studies


def _designs(studies: list[DesignJob]) -> Designs:
    return [
        (each.trial, each.job.result) for each in studies if isinstance(each.job.result, SimulationResult)
    ]


def full_report(studies: list[DesignJob]) -> str:
    if not isinstance(scenario := studies[0].setting, Scenario):
        raise NotFound("Only simulations have a full report.")
    return simulation_report(_designs(studies), scenario)


def sections_of(studies: list[DesignJob]) -> list[Section]:
    names = names_of([study.trial for study in studies])
    if designs := _designs(studies):
        return [
            Section("In short", list(_summaries(designs, names))),
            Section("Operating characteristics", list(_characteristics(designs, names))),
        ]
    found = [
        (each.trial, each.job.result) for each in studies if isinstance(each.job.result, CalibrationResult)
    ]
    if len(found) > 1:
        return [Section("Calibrations", list(_calibrations([result for _, result in found], names)))]
    return [Section("What calibration changes", list(_calibration(*found[0])))]


def _summaries(designs: Designs, names: list[str]) -> Blocks:
    for name, (trial, result) in zip(names, designs, strict=True):
        if len(designs) > 1:
            yield Paragraph(name, "heading")
        yield Paragraph(" ".join(words.summary(trial, result)))
        yield from (Paragraph(warning, "warning") for warning in trial.warnings() if len(designs) == 1)


def _characteristics(designs: Designs, names: list[str]) -> Blocks:
    def text(found: Cell) -> str:
        return f"{found.estimate} (theory {found.theory})".strip() if found.theory else found.estimate

    rows = []
    for group, figures in figure_table(designs).items():
        rows += [Row([group]), *(Row([label, *map(text, cells)]) for label, cells in figures.items())]
    yield note(f"{words.heading(*designs[0])}. Each figure is a mean ± its Monte Carlo error.")
    yield Table([text_column("Figure"), *map(Column, names)], rows)


def _calibration(trial: Trial, result: CalibrationResult) -> Blocks:
    yield from map(Paragraph, result.notes)
    for listing in reversed(list(calibration_tables(trial, result))):
        yield Paragraph(listing.title, "heading")
        yield Table([text_column(listing.label), *map(Column, listing.columns)], list(map(Row, listing.rows)))


def _calibration_figures(result: CalibrationResult) -> dict[str, str]:
    def highest(when: str) -> str:
        rates = (getattr(error, when) for error in result.errors)
        return cell(max(rates, key=lambda rate: rate.mean), percent=True).estimate

    return {
        "Alpha to hold": plain(result.alpha),
        "nominal_alpha": plain(result.nominal_alpha),
        "False findings at worst, before": highest("before"),
        "False findings at worst, after": highest("after"),
        "Looks at": ", ".join(percent(look.information) for look in result.critical_values),
        "Critical z, before": ", ".join(fixed(look.before) for look in result.critical_values),
        "Critical z, after": ", ".join(fixed(look.after) for look in result.critical_values),
    }


def _calibrations(results: list[CalibrationResult], names: list[str]) -> Blocks:
    figures = list(map(_calibration_figures, results))
    rows = [Row([label, *(found[label] for found in figures)]) for label in figures[0]]
    yield Table([text_column("Figure"), *map(Column, names)], rows)
    for name, result in zip(names, results, strict=True):
        yield from (note(f"{name}: {text}") for text in result.notes)
