"""Uploading outcomes: a preview, then a confirmation. Between the two, the page holds the file."""

from fastapi import Response
from starlette.datastructures import UploadFile

from app.definition.errors import InvalidInput
from app.reports.imports.options import MOST_BYTES, ImportOptions
from app.reports.imports.outcomes import ImportResult, import_outcomes
from app.reports.imports.table import MOST_BAD_ROWS
from app.trials.access import Action
from app.web.carrying import pack, unpack
from app.web.clinical import clinical_page
from app.web.guard import TheVisit, needs, router
from app.web.visit import Visit

routes = router()
_OPTIONS = [name for name in ImportOptions.model_fields if name != "dry_run"]
_OTHER_FIELDS = 100_000
# As text, a file that does not compress is a third larger.
_MOST_CARRIED = MOST_BYTES * 4 // 3 + _OTHER_FIELDS


@routes.get("/upload", **needs(Action.RECORD))
def upload_form(visit: TheVisit) -> Response:
    return clinical_page(visit, "upload", options=visit.filled(*_OPTIONS))


@routes.post("/upload", **needs(Action.RECORD, MOST_BYTES + _OTHER_FIELDS))
def preview(visit: TheVisit) -> Response:
    file = visit.form.get("file")
    if not (isinstance(file, UploadFile) and file.filename):
        visit.error = InvalidInput("file", "is required; choose a CSV or xlsx file")
    elif len(content := file.file.read()) > MOST_BYTES:
        visit.error = InvalidInput("file", f"is over the limit of {MOST_BYTES // 1_000_000} MB")
    else:
        return _preview(visit, content, file.filename)
    return upload_form(visit)


@routes.post("/upload/again", **needs(Action.RECORD, _MOST_CARRIED))
def preview_again(visit: TheVisit) -> Response:
    return _preview(visit, _carried(visit), visit.text("name") or "")


@routes.post("/upload/record", **needs(Action.RECORD, _MOST_CARRIED))
def record(visit: TheVisit) -> Response:
    content = _carried(visit)
    with visit.attempt():
        result = _import(visit, content, dry_run=False)
        notice = f"The file is recorded. New outcomes: {result.recorded:,}. Already on record: {result.unchanged:,}."
        return visit.redirect(visit.at("upload"), notice)
    return _findings(visit, content, visit.text("name") or "", None)


def _carried(visit: Visit) -> bytes:
    return unpack(visit, visit.text("carried"), MOST_BYTES)


def _import(visit: Visit, content: bytes, dry_run: bool) -> ImportResult:
    missing = list(visit.filled("missing").values())
    options = visit.parameters(ImportOptions, dry_run=dry_run, missing=missing)
    return import_outcomes(visit.service, visit.actor, visit.trial.id, content, options)


def _preview(visit: Visit, content: bytes, name: str) -> Response:
    result = None
    with visit.attempt():
        result = _import(visit, content, dry_run=True)
    return _findings(visit, content, name, result)


def _findings(visit: Visit, content: bytes, name: str, result: ImportResult | None) -> Response:
    return clinical_page(
        visit,
        "preview",
        result=result,
        name=name[:200],
        carried=pack(visit, content),
        options=visit.filled(*_OPTIONS),
        most_bad_rows=MOST_BAD_ROWS,
    )
