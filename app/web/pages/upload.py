"""Uploading outcomes: a preview, then a confirmation. Between the two, the page holds the file."""

from fastapi import Response
from starlette.datastructures import FormData, UploadFile

from app.accounts.permissions import Action
from app.common.errors import InvalidInput
from app.common.text import fold
from app.trials.imports.outcomes import ImportResult, LikelyCodes, import_outcomes
from app.trials.imports.table import MAX_BAD_ROWS, MAX_BYTES, ImportOptions
from app.web.clinical import clinical_page
from app.web.context import RequestContext
from app.web.form_state import pack, unpack
from app.web.guard import Context, needs, router

routes = router()
_OPTIONS = [name for name in ImportOptions.model_fields if name not in ("dry_run", "confirm")]
_OTHER_FIELDS = 100_000
# As text, a file that does not compress is a third larger.
_MAX_CARRIED = MAX_BYTES * 4 // 3 + _OTHER_FIELDS


@routes.get("/upload", **needs(Action.RECORD))
def upload_form(ctx: Context) -> Response:
    return clinical_page(ctx, "upload", options=ctx.filled(*_OPTIONS))


@routes.post("/upload", **needs(Action.RECORD, MAX_BYTES + _OTHER_FIELDS))
def preview(ctx: Context) -> Response:
    file = ctx.form.get("file")
    if not (isinstance(file, UploadFile) and file.filename):
        ctx.error = InvalidInput("file", "is required; choose a CSV or xlsx file")
    elif len(content := file.file.read()) > MAX_BYTES:
        ctx.error = InvalidInput("file", f"is over the limit of {MAX_BYTES // 1_000_000} MB")
    else:
        return _preview(ctx, content, file.filename)
    return upload_form(ctx)


@routes.post("/upload/again", **needs(Action.RECORD, _MAX_CARRIED))
def preview_again(ctx: Context) -> Response:
    if codes := ctx.text("codes"):  # the answer that the doubtful values are not results
        missing = ", ".join(filter(None, [ctx.text("missing"), codes]))
        ctx.form = FormData({**ctx.form, "missing": missing})
    return _preview(ctx, _carried(ctx), ctx.text("name") or "")


@routes.post("/upload/record", **needs(Action.RECORD, _MAX_CARRIED))
def record(ctx: Context) -> Response:
    content = _carried(ctx)
    with ctx.attempt():
        result = _import(ctx, content, dry_run=False)
        notice = f"The file is recorded. New outcomes: {result.recorded:,}. Already on record: {result.unchanged:,}."
        return ctx.redirect(ctx.at("upload"), notice)
    return _findings(ctx, content, ctx.text("name") or "", None)


def _carried(ctx: RequestContext) -> bytes:
    return unpack(ctx, ctx.text("carried"), MAX_BYTES)


def _import(ctx: RequestContext, content: bytes, dry_run: bool) -> ImportResult:
    missing = list(ctx.filled("missing").values())
    options = ctx.parameters(ImportOptions, dry_run=dry_run, missing=missing)
    return import_outcomes(ctx.service, ctx.actor, ctx.trial.id, content, options)


def _preview(ctx: RequestContext, content: bytes, name: str) -> Response:
    result = None
    with ctx.attempt():
        result = _import(ctx, content, dry_run=True)
    return _findings(ctx, content, name, result)


def _findings(ctx: RequestContext, content: bytes, name: str, result: ImportResult | None) -> Response:
    outcomes = {fold(one.key): one for one in ctx.trial.outcomes}
    return clinical_page(
        ctx,
        "preview",
        outcome=outcomes.get(fold(ctx.text("outcome") or ""), ctx.trial.outcome),
        result=result,
        codes=ctx.error.codes if isinstance(ctx.error, LikelyCodes) else [],
        name=name[:200],
        carried=pack(ctx, content),
        options=ctx.filled(*_OPTIONS),
        max_bad_rows=MAX_BAD_ROWS,
    )
