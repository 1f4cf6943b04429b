"""Running a trial: its status, its sites and its accrual."""

from typing import NamedTuple

from fastapi import Response

from app.reports.charts import Panel, Scale, Series, data_uri, line_chart
from app.trials.access import Action
from app.trials.accrual import Total, read_accrual
from app.trials.lifecycle import NEXT_STATUSES, StatusChange, change_status, read_trial
from app.trials.paging import Page, Paging
from app.trials.sites import NewSite, add_site
from app.web.defining.remarks import in_words
from app.web.guard import TheVisit, needs, router
from app.web.visit import Visit

routes = router()
ADMIN = needs(Action.MANAGE_TRIALS)
SITES_SHOWN = 50


class Step(NamedTuple):
    label: str
    effects: list[str]
    final: bool = False


_RESUME = Step("Resume enrollment", ["Sites can randomize again, from where the trial stopped."])
_STEPS = {
    "open": Step(
        "Open the trial",
        [
            "Opening freezes the definition. The arms, covariates, outcome, size, method and monitoring plan "
            "can never change afterwards.",
            "Sites that hold a token can randomize at once.",
        ],
    ),
    "paused": Step(
        "Pause enrollment",
        [
            "Nobody can be randomized until you resume.",
            "Sites can still record outcomes, and unblind in an emergency.",
        ],
    ),
    "closed": Step(
        "Close enrollment",
        [
            "Closing is final: nobody can be randomized in this trial again.",
            "Outcomes can still be recorded and corrected.",
        ],
        final=True,
    ),
    "locked": Step(
        "Lock the trial",
        [
            "Locking is final: no outcome can be recorded or corrected, and no look taken.",
            "Auditors can then see every participant's arm, and the trial's secret key.",
        ],
        final=True,
    ),
}


def _steps(visit: Visit) -> dict[str, Step]:
    status = visit.view.row.status
    return {to: _RESUME if (status, to) == ("paused", "open") else _STEPS[to] for to in NEXT_STATUSES[status]}


def _warnings(visit: Visit) -> list[str]:
    return [in_words(warning) for warning in read_trial(visit.service, visit.actor, visit.trial.id).warnings]


def _chart(totals: list[Total]) -> str:
    series = [
        Series("Randomized", [total.enrolled for total in totals]),
        Series("With an outcome", [total.outcomes for total in totals]),
    ]
    return data_uri(
        line_chart(
            [(total.day - totals[0].day).days for total in totals],
            [Panel("", series)],
            Scale("Days since enrollment began", low=0, whole=True),
            Scale("Participants", low=0, whole=True),
        )
    )


@routes.get("/overview", **ADMIN)
def overview(visit: TheVisit, trial: str) -> Response:
    (after,) = visit.parameters(Paging).numbers()
    accrual, end = read_accrual(visit.service, visit.actor, trial), after + SITES_SHOWN
    return visit.page(
        "admin/overview.html",
        accrual=accrual,
        chart=_chart(accrual.totals) if accrual.totals else None,
        sites=Page(items=accrual.sites[after:end], next=str(end) if end < len(accrual.sites) else None),
        steps=_steps(visit),
        warnings=_warnings(visit),
    )


@routes.get("/status", **ADMIN)
def review_status(visit: TheVisit, trial: str) -> Response:
    if (step := _steps(visit).get(visit.text("status") or "")) is None:
        return visit.redirect(
            visit.at("overview"), warning=f"Nothing was changed: the trial is {visit.view.row.status}."
        )
    accrual = read_accrual(visit.service, visit.actor, trial)
    return visit.page("admin/status.html", step=step, accrual=accrual, warnings=_warnings(visit))


@routes.post("/status", **ADMIN)
def confirm_status(visit: TheVisit, trial: str) -> Response:
    with visit.attempt():
        request = StatusChange.parse(visit.filled("status", "reason"))
        reply = change_status(visit.service, visit.actor, trial, request, visit.text("reviewed"))
        return visit.redirect(visit.at("overview"), f"The trial is {reply.status}.")
    return review_status(visit, trial)


@routes.get("/new-site", **ADMIN)
def site_form(visit: TheVisit) -> Response:
    return visit.page("admin/site.html")


@routes.post("/new-site", **ADMIN)
def new_site(visit: TheVisit, trial: str) -> Response:
    with visit.attempt():
        add_site(visit.service, visit.actor, trial, NewSite.parse(visit.filled("name")))
        return visit.redirect(
            visit.at("overview"), "The site is added. It needs a token before it can randomize."
        )
    return site_form(visit)
