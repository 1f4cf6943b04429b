"""The trial manager's blinded lists, pausing a site and transferring a participant."""

from fastapi import Response

from app.accounts.permissions import Action
from app.trials import roster
from app.trials.roster import RosterQuery, SiteQuery
from app.trials.sites import SiteStatusChange, change_site_status, site_named
from app.trials.transfers import Transfer, transfer
from app.web.guard import Context, needs, router

routes = router()
_READS, _MANAGES = needs(Action.READ_BLINDED_LISTS), needs(Action.MANAGE_CONDUCT)


@routes.get("/roster", **_READS)
def participants(ctx: Context, trial: str) -> Response:
    found = roster.list_roster(ctx.service, ctx.actor, trial, ctx.parameters(RosterQuery))
    return ctx.page("conduct/roster.html", found=found)


@routes.get("/deviations", **_READS)
def deviations(ctx: Context, trial: str) -> Response:
    found = roster.list_deviations(ctx.service, ctx.actor, trial, ctx.parameters(SiteQuery))
    origin = "A site records a deviation on the participant’s page."
    return ctx.page("conduct/events.html", found=found, title="Deviations", origin=origin)


@routes.get("/unblindings", **_READS)
def unblindings(ctx: Context, trial: str) -> Response:
    found = roster.list_unblindings(ctx.service, ctx.actor, trial, ctx.parameters(SiteQuery))
    origin = "Each time that a site reveals a participant’s arm, it is listed here."
    return ctx.page("conduct/events.html", found=found, title="Emergency unblindings", origin=origin)


@routes.get("/transfers", **_READS)
def transfers(ctx: Context, trial: str) -> Response:
    found = roster.list_transfers(ctx.service, ctx.actor, trial, ctx.parameters(SiteQuery))
    origin = "To transfer someone, find them in the list of participants."
    return ctx.page("conduct/events.html", found=found, title="Transfers", origin=origin)


@routes.get("/transfer", **_MANAGES)
def transfer_form(ctx: Context, trial: str) -> Response:
    found = roster.read_roster_entry(ctx.service, ctx.actor, trial, ctx.request.query_params.get("id", ""))
    return ctx.page("conduct/transfer.html", participant=found)


@routes.post("/transfer", **_MANAGES)
def confirm_transfer(ctx: Context, trial: str) -> Response:
    with ctx.attempt():
        typed = {"participant": ctx.request.query_params.get("id", ""), **ctx.filled("site", "reason")}
        reply, _ = transfer(ctx.service, ctx.actor, trial, Transfer.parse(typed))
        return ctx.redirect(ctx.at("transfers"), f"{reply.participant} is now at {reply.current_site}.")
    return transfer_form(ctx, trial)


@routes.get("/site-status", **_MANAGES)
def site_status_form(ctx: Context) -> Response:
    site = site_named(ctx.view, ctx.text("site") or "")
    return ctx.page("conduct/site_status.html", site=site, pausing=ctx.text("status") != "open")


@routes.post("/site-status", **_MANAGES)
def confirm_site_status(ctx: Context, trial: str) -> Response:
    with ctx.attempt():
        request = SiteStatusChange.parse(ctx.filled("status", "reason"))
        reply = change_site_status(ctx.service, ctx.actor, trial, ctx.text("site") or "", request)
        return ctx.redirect(ctx.at("overview"), f"Enrollment at {reply.site} is {reply.status}.")
    return site_status_form(ctx)
