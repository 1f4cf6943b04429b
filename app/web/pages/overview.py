"""Running a trial: its status, its sites and its accrual."""

from typing import NamedTuple

from fastapi import Response

from app.accounts.permissions import Action
from app.common.errors import InvalidInput
from app.common.paging import Page, Paging
from app.common.text import looks_like_list
from app.protocol.timeline import NEXT_STATUSES
from app.reports.accrual import Total, read_accrual
from app.reports.charts import Panel, Scale, Series, data_uri, line_chart
from app.store.due import GRACE
from app.trials.lifecycle import StatusChange, change_status, read_trial
from app.trials.notices import final_look_taken
from app.trials.sites import NewSite, add_site
from app.web.context import RequestContext
from app.web.defining.form import in_words
from app.web.guard import Context, needs, router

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
            "Locking unblinds the trial. Every auditor's token, also one that you issue, then reveals each "
            "participant's arm and outcome, the results of every look, and the trial's secret key.",
            "Each such read is logged, with who issued the token.",
        ],
        final=True,
    ),
}


def _steps(ctx: RequestContext) -> dict[str, Step]:
    status = ctx.view.row.status
    return {to: _RESUME if (status, to) == ("paused", "open") else _STEPS[to] for to in NEXT_STATUSES[status]}


def _warnings(ctx: RequestContext) -> list[str]:
    return [in_words(warning) for warning in read_trial(ctx.service, ctx.actor, ctx.trial.id).warnings]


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
def overview(ctx: Context, trial: str) -> Response:
    (after,) = ctx.parameters(Paging).numbers()
    accrual, end = read_accrual(ctx.service, ctx.actor, trial), after + SITES_SHOWN
    return ctx.page(
        "admin/overview.html",
        accrual=accrual,
        grace_days=GRACE.days,
        chart=_chart(accrual.totals) if accrual.totals else None,
        sites=Page(items=accrual.sites[after:end], next=str(end) if end < len(accrual.sites) else None),
        steps=_steps(ctx),
        warnings=_warnings(ctx),
    )


@routes.get("/status", **ADMIN)
def review_status(ctx: Context, trial: str) -> Response:
    if (step := _steps(ctx).get(ctx.text("status") or "")) is None:
        return ctx.redirect(
            ctx.at("overview"), warning=f"Nothing was changed: the trial is {ctx.view.row.status}."
        )
    accrual = read_accrual(ctx.service, ctx.actor, trial)
    final_look = final_look_taken(ctx.service, ctx.actor, trial)
    return ctx.page(
        "admin/status.html", step=step, accrual=accrual, final_look=final_look, warnings=_warnings(ctx)
    )


@routes.post("/status", **ADMIN)
def confirm_status(ctx: Context, trial: str) -> Response:
    with ctx.attempt():
        request = StatusChange.parse(ctx.filled("status", "reason"))
        reply = change_status(ctx.service, ctx.actor, trial, request, ctx.text("reviewed"))
        return ctx.redirect(ctx.at("overview"), f"The trial is {reply.status}.")
    return review_status(ctx, trial)


@routes.get("/new-site", **ADMIN)
def site_form(ctx: Context) -> Response:
    return ctx.page("admin/site.html")


@routes.post("/new-site", **ADMIN)
def new_site(ctx: Context, trial: str) -> Response:
    with ctx.attempt():
        site = NewSite.parse(ctx.filled("name"))
        if looks_like_list(site.name) and not ctx.text("confirm"):
            raise InvalidInput(
                "confirm",
                "the name looks like a list. Add the sites one at a time or, if it is one, tick the box",
            )
        add_site(ctx.service, ctx.actor, trial, site)
        return ctx.redirect(
            ctx.at("overview"), "The site is added. It needs a token before it can randomize."
        )
    return site_form(ctx)
