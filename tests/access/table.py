"""Who may call each route and what they may see, written from the roles' description and not from the code.

A new route needs a row in ROWS. A new kind of secret needs an entry in `visible` and a mark in scanner.py.
"""

from collections.abc import Callable
from dataclasses import dataclass

from tests.access.stage import (
    COVARIATES,
    DIED,
    KNOWN,
    LYON,
    MANUAL,
    MOVED,
    SITE_REASON,
    SURVIVED,
    UNIT_REASON,
)
from tests.support.client import definition
from tests.support.people import address, grant

ROLES = "admin site pharmacy statistician board auditor"
SEALED = "arms outcomes probabilities draws site_reasons unit_reasons"


def visible(role, site, blinding, locked):
    """`results` are figures by arm; `paris` and `lyon` are anything about that site's participants."""
    own = site if site in ("paris", "lyon") else "paris lyon"
    words = {
        "admin": "design",
        "site": f"{own} outcomes site_reasons" + " arms" * (blinding == "open"),
        "pharmacy": f"{own} arms",
        "statistician": f"paris lyon design results urns {SEALED}" + " key" * locked,
        "board": "design results unit_reasons",
        "auditor": "paris lyon design" + f" {SEALED} key" * locked,
    }
    return set(words.get(role, "").split())


@dataclass(frozen=True)
class Row:
    route: str  # as in the OpenAPI document; … stands for /v1/trials/{trial}
    roles: str  # all others get 403
    shows: str = ""  # each reader must get exactly the part of this that is visible to them
    send: Callable = lambda stage: {}  # the request's `json`, `content` or `params`, and its `path` values
    case: str = ""
    # What a token must cover: nothing, every trial, this trial, or this trial's site paris.
    # With "paris's rows", another site's token may call the route and is told that the rows are bad.
    covers: str = "trial"
    # The status for those who may, by the trial's state. None: not tried in that state.
    running: int | None = 200
    locked: int | None = 200
    draft: int | None = None
    writes: bool = False  # a success must add an event
    grants: str = ""  # visible here, though nowhere else
    keeps: str = ""  # a table in which a read may keep what it made
    undo: Callable = lambda stage: None

    @property
    def operation(self):
        return self.route.replace("…", "/v1/trials/{trial}")


def write(route, roles, send, **more):
    return Row(route, roles, send=send, **{"running": 201, "locked": 409, "writes": True} | more)


def json(**document):
    return lambda stage: {"json": document}


def query(**params):
    return lambda stage: {"params": params}


def token(role):
    return lambda stage: {"path": {"id": stage.live_token(role)}}


def user(role):
    return lambda stage: {"path": stage.live_user(role)}


def new_user(role, site):
    return lambda stage: {"json": {"email": address(), "name": "new", "grants": [grant(role, stage, site)]}}


def new_grant(role, held):
    return lambda stage: {"path": stage.live_user(held), "json": grant(role, stage)}


def job(stage):
    return {"path": {"id": stage.queued_job()}}


def subscription(stage):
    return {"path": {"id": stage.failing_subscription()}}


def look(**params):
    return lambda stage: {"path": {"number": 1}, "params": params}


def new_token(role, **more):
    return lambda stage: {"json": {"name": "new", "role": role, "trial": stage.id, **more}}


def enrollment(participant=None, covariates=COVARIATES, **more):
    return lambda stage: {
        "json": {"id": participant or stage.new_id(), "site": "paris", "covariates": covariates, **more}
    }


def outcome_file(stage, participant=None, **params):
    return {
        "content": f"participant,outcome\n{participant or stage.awaiting()},{SURVIVED}\n",
        "params": params,
    }


def redaction(stage):
    """Of the participant who was enrolled last at the start. The reply has the id, which the admin typed."""
    (participant,) = stage.column("SELECT id FROM participants WHERE trial = %s AND sequence = 5")
    return {"json": {"participant": participant, "new_id": stage.new_id(), "reason": "it was a name"}}


PLANNERS = "admin statistician board"
READERS = "site pharmacy statistician"
LOG_READERS = "auditor statistician"
PARTICIPANT = "paris arms outcomes site_reasons"
LOG = f"paris lyon design {SEALED}"

# fmt: off
ROWS = [
    Row("GET /health", f"{ROLES} nobody", covers="nothing", locked=None),
    Row("GET /metrics", "admin", covers="every trial", locked=None),
    Row("GET /v1/methods", ROLES, covers="nothing", locked=None),
    Row("GET /v1/audit", f"admin {LOG_READERS}", covers="nothing", locked=None),

    Row("GET /v1/tokens", "admin statistician", covers="nothing", locked=None),
    Row("GET /v1/tokens/{id}", "admin", send=token("auditor"), case="blinded", locked=None),
    Row("GET /v1/tokens/{id}", "admin statistician", send=token("board"), case="unblinded", locked=None),
    write("DELETE /v1/tokens/{id}", "admin", token("auditor"), case="blinded", running=200, locked=None),
    write("DELETE /v1/tokens/{id}", "admin statistician", token("board"), case="unblinded", running=200, locked=None),
    *(write("POST /v1/tokens", issuer, new_token(role, site=site), case=role, locked=None) for role, site, issuer in [
        ("admin", None, "admin"), ("site", "paris", "admin"), ("auditor", None, "admin"),
        ("statistician", None, "statistician"), ("pharmacy", "*", "statistician"), ("board", None, "statistician"),
    ]),

    Row("GET /v1/users", "admin statistician", covers="nothing", locked=None),
    Row("GET /v1/grants", f"admin {LOG_READERS}", covers="nothing", locked=None),
    *(write("POST /v1/users", giver, new_user(role, site), case=role, locked=None) for role, site, giver in [
        ("admin", None, "admin"), ("site", "paris", "admin"), ("auditor", None, "admin"),
        ("statistician", None, "statistician"), ("pharmacy", "*", "statistician"), ("board", None, "statistician"),
    ]),
    *(row for role, higher, giver, managers in [
        ("auditor", "admin", "admin", "admin"), ("board", "statistician", "statistician", "admin statistician"),
    ] for row in [
        Row("GET /v1/users/{id}", managers, send=user(role), case=role, locked=None),
        write("DELETE /v1/users/{id}", managers, user(role), case=role, running=200, locked=None),
        write("POST /v1/users/{id}/invitations", giver, user(role), case=role, locked=None),
        write("POST /v1/users/{id}/grants", giver, new_grant(higher, role), case=role, locked=None),
        write("DELETE /v1/users/{id}/grants/{grant}", managers, user(role), case=role, running=200, locked=None),
    ]),

    write("POST /v1/simulations", "statistician", lambda stage: {"json": stage.simulation()}, running=202, locked=None),
    write("POST /v1/calibrations", "statistician", lambda stage: {"json": {"trial": stage.id}},
          running=202, locked=None),
    Row("POST /v1/boundaries", PLANNERS, send=json(looks=[0.5, 1]), covers="nothing", locked=None),
    Row("POST /v1/power", PLANNERS, covers="nothing", locked=None,
        send=json(trial=definition(), response={"control": 0.3, "treatment": 0.5})),
    Row("GET /v1/jobs", "statistician", covers="nothing", locked=None),
    Row("GET /v1/jobs/{id}", "statistician", "design", job, locked=None),
    write("DELETE /v1/jobs/{id}", "statistician", job, running=200, locked=None),

    Row("GET /v1/trials", ROLES, "design", covers="nothing", locked=None),
    write("POST /v1/trials", "admin", lambda stage: {"json": stage.definition(id=f"new-{stage.number()}")},
          shows="design", covers="every trial", locked=None),
    Row("GET …", ROLES, "design", draft=200),
    Row("GET …/notices", "admin statistician", draft=200),
    write("PUT …", "admin", lambda stage: {"json": stage.definition(title=f"Title {stage.number()}")},
          shows="design", draft=200, running=None, locked=None),
    write("PUT …", "admin statistician", lambda stage: {"json": stage.redesigned()}, case="design",
          shows="design", draft=200, running=409),
    write("POST …/calibration", "statistician", lambda stage: {"json": {"job": stage.finished_calibration()}},
          shows="design", draft=200, running=409, locked=None),
    write("POST …/status", "admin", json(status="paused"), shows="design", running=200,
          undo=lambda stage: stage.become("open")),
    write("POST …/sites/{site}/status", "admin",
          lambda stage: {"path": {"site": "lyon"}, "json": {"status": "paused", "reason": UNIT_REASON}}, running=200,
          undo=lambda stage: stage.admin.post("/sites/lyon/status", {"status": "open", "reason": UNIT_REASON})),
    write("POST …/sites", "admin", lambda stage: {"json": {"name": f"site {stage.number()}"}}),

    write("POST …/subscriptions", "admin", locked=201, draft=201,
          send=lambda stage: {"json": {"email": f"a{stage.number()}@example.org", "events": ["look_taken"]}}),
    Row("GET …/subscriptions", "admin", draft=200),
    write("DELETE …/subscriptions/{id}", "admin", subscription, running=200, locked=200),
    write("POST …/subscriptions/{id}/retry", "admin", subscription, running=200, locked=200),

    write("POST …/participants", "site", enrollment(), shows="paris arms", covers="paris"),
    write("POST …/participants", "statistician", enrollment(manual=MANUAL), case="manual", shows="paris arms"),
    Row("POST …/participants", "site", "paris arms", enrollment(KNOWN), "again", "paris"),
    Row("POST …/participants", "statistician", "paris arms", enrollment(KNOWN, manual=MANUAL), "manual again"),
    Row("POST …/participants", "site", "", enrollment(LYON), "another site's id", "paris", running=409, locked=409),
    Row("GET …/participants", READERS, f"{PARTICIPANT} lyon"),
    Row("GET …/participants", READERS, PARTICIPANT, query(site="paris"), "by site", "paris"),
    Row("GET …/participants/{id}", READERS, PARTICIPANT, lambda stage: {"path": {"id": KNOWN}}, covers="paris"),
    Row("GET …/export", READERS, f"{PARTICIPANT} lyon"),
    Row("GET …/export/dictionary", READERS),
    Row("GET …/participants", "site statistician", f"{PARTICIPANT} lyon",
        query(outcome="relapse", outcome_status="recorded"), "by an outcome's status"),

    Row("POST …/outcomes", "site", "outcomes",
        json(participant=KNOWN, outcome="relapse", value={"time": 1, "event": False}),
        "shorter follow-up", "paris", running=409, locked=None),
    Row("POST …/outcomes/import", "site", "outcomes",
        lambda stage: {"content": f"participant,time,event\n{KNOWN},1,0\n", "params": {"outcome": "relapse"}},
        "shorter follow-up", "paris's rows", running=422, locked=None),
    write("POST …/outcomes", "site", lambda stage: {"json": {"participant": stage.awaiting(), "value": DIED}},
          shows="paris outcomes", covers="paris"),
    Row("POST …/outcomes", "site", "outcomes", json(participant=KNOWN, value=SURVIVED), "another value", "paris",
        running=409, locked=None),
    write("POST …/outcomes/import", "site", outcome_file, shows="paris outcomes", running=200, covers="paris's rows"),
    Row("POST …/outcomes/import", "site", "outcomes", lambda stage: outcome_file(stage, KNOWN), "another value",
        "paris's rows", running=422, locked=None),
    Row("POST …/outcomes/import", "site", "paris outcomes", lambda stage: outcome_file(stage, dry_run=True), "dry run",
        "paris's rows", locked=None),
    write("POST …/deviations", "site",
          lambda stage: {"json": {"participant": KNOWN, "kind": "treatment_received",
                                  "reason": f"note {stage.number()}", **stage.wrong_treatment}},
          shows="paris arms", covers="paris"),
    write("POST …/unblindings", "site", json(participant=KNOWN, reason="shock"), shows="paris arms", grants="arms",
          covers="paris", locked=201),

    write("POST …/transfers", "admin", json(participant=MOVED, site="lyon", reason=UNIT_REASON),
          shows="paris", grants="paris", undo=lambda stage: stage.transfer("paris")),
    Row("GET …/roster", "admin", "paris lyon", grants="paris lyon"),
    Row("GET …/deviations", "admin", "paris lyon", grants="paris lyon"),
    Row("GET …/unblindings", "admin", "paris lyon", grants="paris lyon"),
    Row("GET …/transfers", "admin", "paris", grants="paris"),
    write("POST …/screenings", "site", json(site="paris", reason=SITE_REASON), covers="paris", draft=409),
    Row("GET …/screenings", "admin site statistician", draft=200),

    Row("GET …/state", "statistician", "results urns"),
    Row("GET …/statistics", "statistician board", "results"),
    Row("GET …/statistics", "statistician board", "results", query(outcome="relapse"), "a secondary outcome"),

    write("POST …/looks", "statistician", lambda stage: {"json": stage.next_look()}, shows="results unit_reasons"),
    Row("POST …/looks", "statistician", "results unit_reasons", json(number=1), "again"),
    Row("GET …/looks", "statistician board", "results unit_reasons"),
    Row("GET …/looks/{number}", "statistician board", "results unit_reasons", look()),
    *(Row("GET …/looks/{number}/report", roles, shows, look(edition=edition, format=format), f"{edition} {format}",
          keeps="reports")
      for format in ("html", "pdf")
      for edition, roles, shows in [("open", f"{PLANNERS} auditor", ""),
                                    ("closed", "statistician board", "results unit_reasons")]),
    Row("GET …/report", f"{PLANNERS} auditor", draft=409),
    Row("GET …/report", "statistician board", "results unit_reasons", query(edition="closed"), "closed"),
    Row("GET …/report/key", "statistician", "results"),
    write("POST …/looks/{number}/rerandomizations", "statistician", look(), running=202, locked=202),
    write("POST …/closures", "statistician", lambda stage: {"json": stage.next_closure()},
          shows="results unit_reasons"),
    Row("GET …/closures", "statistician board", "results unit_reasons"),

    write("POST …/redactions", "admin", redaction, shows="paris", grants="paris", locked=201),
    Row("GET …/audit", LOG_READERS, LOG),
    Row("GET …/audit", LOG_READERS, LOG, query(format="csv"), "csv"),
    Row("GET …/audit/export", LOG_READERS, LOG),
    Row("GET …/audit/verification", LOG_READERS),
    Row("GET …/audit/bundle", LOG_READERS, f"{LOG} key"),
]
# fmt: on
