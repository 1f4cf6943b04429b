"""Defining a trial and editing a draft: from an example, from pasted text, or in the form."""

from contextlib import suppress

from fastapi import Response
from starlette.datastructures import FormData

from app.definition.documents import read_json, read_yaml
from app.definition.errors import Fault, InvalidInput
from app.protocol.examples import examples
from app.protocol.trial import Trial
from app.trials.access import Action
from app.trials.errors import Conflict, NotFound
from app.trials.lifecycle import create_trial, update_trial
from app.web.defining import fields
from app.web.defining.form import MOST_ROWS, DefinitionForm
from app.web.defining.remarks import placed_faults, placed_warnings
from app.web.guard import TheVisit, needs, router
from app.web.visit import Visit

routes = router("")
ADMIN = needs(Action.MANAGE_TRIALS)


def _editing(visit: Visit) -> bool:
    return "trial" in visit.request.path_params


def _page(visit: Visit, template: str, **values: object) -> Response:
    editing = _editing(visit)
    if editing and visit.view.row.status != "draft":
        return visit.redirect(
            visit.at("definition"), warning="The trial has opened, so its definition cannot change."
        )
    form_at, start_at = (
        (visit.at("edit"), visit.at("replace")) if editing else ("/new-trial/form", "/new-trial")
    )
    return visit.page(f"admin/{template}.html", editing=editing, form_at=form_at, start_at=start_at, **values)


@routes.get("/new-trial", **ADMIN)
@routes.get("/trials/{trial}/replace", **ADMIN)
def start(visit: TheVisit) -> Response:
    return _page(visit, "start", examples=examples())


@routes.post("/new-trial", **ADMIN)
@routes.post("/trials/{trial}/replace", **ADMIN)
def paste(visit: TheVisit) -> Response:
    with visit.attempt():
        return _form_of(visit, _pasted(str(visit.form.get("text", "")).encode()))
    visit.error = InvalidInput.of([Fault("text", str(fault)) for fault in visit.faults[:50]])
    return start(visit)


def _pasted(content: bytes) -> Trial:
    document = None
    with suppress(InvalidInput):
        document = read_json(content)
    if not isinstance(document := document or read_yaml(content), dict):
        raise InvalidInput("", "this is not a definition; it starts with a line such as id: my-trial")
    return Trial.parse(document)


@routes.get("/new-trial/form", **ADMIN)
@routes.get("/trials/{trial}/edit", **ADMIN)
def open_form(visit: TheVisit) -> Response:
    if example := visit.text("example"):
        if example not in examples():
            raise NotFound("There is no such example.")
        return _form_of(visit, examples()[example])
    return _form_of(visit, visit.trial) if _editing(visit) else _show(visit, DefinitionForm.blank())


def _form_of(visit: Visit, trial: Trial) -> Response:
    return _show(visit, DefinitionForm.of(trial), trial)


def _show(visit: Visit, form: DefinitionForm, valid: Trial | None = None, focus: str = "") -> Response:
    if _editing(visit):
        form.typed["id"] = visit.trial.id
    visit.form = FormData(list(form.typed.items()))
    if isinstance(visit.error, InvalidInput):
        visit.error = placed_faults(form, visit.error)
    return _page(
        visit,
        "form",
        form=form,
        fields=fields,
        most_rows=MOST_ROWS,
        valid=valid,
        warnings=placed_warnings(form, valid.warnings() if valid else []),
        focus=focus,
    )


@routes.post("/new-trial/form", **ADMIN)
@routes.post("/trials/{trial}/edit", **ADMIN)
def submit(visit: TheVisit) -> Response:
    """Only the button that says so saves, and never a method whose parameters were not on the page."""
    form = DefinitionForm({name: text for name, text in visit.form.items() if isinstance(text, str)})
    changed_method = form.follow_method()
    if (group := form.typed.pop("add", "")) in MOST_ROWS:
        return _show(visit, form, focus=form.add_row(group))
    if row := form.typed.pop("remove", ""):
        form.remove_row(row)
        return _show(visit, form)
    if changed_method or visit.text("do") == "method":
        return _show(visit, form, focus="design.method")
    form.drop_blank_rows()
    trial = None
    with visit.attempt():
        trial = Trial.parse(form.document())
        if visit.text("do") == "save":
            _save(visit, trial)
            return visit.redirect(f"/trials/{trial.id}/overview", "The draft is saved.")
    return _show(visit, form, trial)


def _save(visit: Visit, trial: Trial) -> None:
    if _editing(visit):
        update_trial(visit.service, visit.actor, visit.trial.id, trial)
        return
    try:
        create_trial(visit.service, visit.actor, trial)
    except Conflict as error:
        raise InvalidInput("id", str(error)) from None
