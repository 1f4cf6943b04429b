"""Defining a trial and editing a draft: from an example, from pasted text, or in the form."""

from contextlib import suppress

from fastapi import Response
from starlette.datastructures import FormData

from app.accounts.permissions import Action
from app.common.documents import read_json, read_yaml
from app.common.errors import Conflict, FieldError, InvalidInput, NotFound
from app.protocol.calibration import trial_warnings
from app.protocol.examples import examples
from app.protocol.trial import Trial
from app.reports.board.effects import analysis_facts
from app.trials.lifecycle import create_trial, read_applied_calibration, update_trial
from app.web.context import RequestContext
from app.web.defining import fields
from app.web.defining.form import MAX_ROWS, DefinitionForm, placed_faults, placed_warnings
from app.web.guard import Context, needs, router

routes = router("")
ADMIN = needs(Action.MANAGE_TRIALS)
DESIGNER = needs(Action.EDIT_DESIGN)


def _editing(ctx: RequestContext) -> bool:
    return "trial" in ctx.request.path_params


def _design_only(ctx: RequestContext) -> bool:
    return not ctx.actor.may(Action.MANAGE_TRIALS)


def _page(ctx: RequestContext, template: str, **values: object) -> Response:
    editing = _editing(ctx)
    if editing and ctx.view.row.status != "draft":
        return ctx.redirect(
            ctx.at("definition"), warning="The trial has opened, so its definition cannot change."
        )
    form_at, start_at = (ctx.at("edit"), ctx.at("replace")) if editing else ("/new-trial/form", "/new-trial")
    return ctx.page(f"admin/{template}.html", editing=editing, form_at=form_at, start_at=start_at, **values)


@routes.get("/new-trial", **ADMIN)
@routes.get("/trials/{trial}/replace", **ADMIN)
def start(ctx: Context) -> Response:
    return _page(ctx, "start", examples=examples())


@routes.post("/new-trial", **ADMIN)
@routes.post("/trials/{trial}/replace", **ADMIN)
def paste(ctx: Context) -> Response:
    with ctx.attempt():
        return _form_of(ctx, _pasted(str(ctx.form.get("text", "")).encode()))
    ctx.error = InvalidInput.of([FieldError("text", str(fault)) for fault in ctx.faults[:50]])
    return start(ctx)


def _pasted(content: bytes) -> Trial:
    document = None
    with suppress(InvalidInput):
        document = read_json(content)
    if not isinstance(document := document or read_yaml(content), dict):
        raise InvalidInput("", "this is not a definition; it starts with a line such as id: my-trial")
    return Trial.parse(document)


@routes.get("/new-trial/form", **ADMIN)
@routes.get("/trials/{trial}/edit", **DESIGNER)
def open_form(ctx: Context) -> Response:
    if (example := ctx.text("example")) and not _design_only(ctx):
        if example not in examples():
            raise NotFound("There is no such example.")
        return _form_of(ctx, examples()[example])
    return _form_of(ctx, ctx.trial) if _editing(ctx) else _show(ctx, DefinitionForm.blank())


def _form_of(ctx: RequestContext, trial: Trial) -> Response:
    return _show(ctx, DefinitionForm.of(trial), trial)


def _show(ctx: RequestContext, form: DefinitionForm, valid: Trial | None = None, focus: str = "") -> Response:
    applied = None
    if _editing(ctx):
        form.typed["id"] = ctx.trial.id
        # The digest stays with the form until its editor has been told that the draft has changed.
        if "reviewed" not in form.typed or isinstance(ctx.error, Conflict):
            form.typed["reviewed"] = ctx.view.row.definition_digest
        applied = read_applied_calibration(ctx.service, ctx.actor, ctx.trial.id)
    ctx.form = FormData(list(form.typed.items()))
    if isinstance(ctx.error, InvalidInput):
        ctx.error = placed_faults(form, ctx.error)
    return _page(
        ctx,
        "form",
        form=form,
        fields=fields,
        max_rows=MAX_ROWS,
        valid=valid,
        analysis=analysis_facts(valid) if valid else [],
        warnings=placed_warnings(form, trial_warnings(valid, applied) if valid else []),
        focus=focus,
        design_only=_design_only(ctx),
    )


@routes.post("/new-trial/form", **ADMIN)
@routes.post("/trials/{trial}/edit", **DESIGNER)
def submit(ctx: Context) -> Response:
    """Only the button that says so saves, and never a method whose parameters were not on the page."""
    form = DefinitionForm({name: text for name, text in ctx.form.items() if isinstance(text, str)})
    changed_method = form.follow_method()
    if (group := form.typed.pop("add", "")) in MAX_ROWS:
        return _show(ctx, form, focus=form.add_row(group))
    if row := form.typed.pop("remove", ""):
        form.remove_row(row)
        return _show(ctx, form)
    if changed_method or ctx.text("do") == "method":
        return _show(ctx, form, focus="design.method")
    form.drop_blank_rows()
    trial = None
    with ctx.attempt():
        trial = Trial.parse(form.design_on(ctx.trial) if _design_only(ctx) else form.document())
        if ctx.text("do") == "save":
            _save(ctx, trial)
            page = "definition" if _design_only(ctx) else "overview"
            return ctx.redirect(f"/trials/{trial.id}/{page}", "The draft is saved.")
    return _show(ctx, form, trial)


def _save(ctx: RequestContext, trial: Trial) -> None:
    if _editing(ctx):
        update_trial(ctx.service, ctx.actor, ctx.trial.id, trial, ctx.text("reviewed"))
        return
    try:
        create_trial(ctx.service, ctx.actor, trial)
    except Conflict as error:
        raise InvalidInput("id", str(error)) from None
