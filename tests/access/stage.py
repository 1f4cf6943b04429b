"""A trial in which every kind of secret exists and is spelt so that it can be recognized."""

import json
from itertools import count

from app.accounts.tokens import TokenRequest, issue_as_operator
from app.accounts.users import UserRequest, invite_as_operator
from app.cli.operator import operator
from app.store import deliveries
from tests.support.client import RunningTrial, body, definition
from tests.support.people import address, grant

ARMS = ["placebex", "verumab"]
SURVIVED, DIED = "survivedz", "perishedz"
GRADES, FOLLOWED, LONGER = ["mildz", "gravez"], 31.4159265, 57.7215664
FLOOR = 0.0731597
SITE_REASON, UNIT_REASON = "the-sites-words", "the-units-words"
KNOWN, LYON = "paris-patient", "lyon-patient"
MOVED = "paris-patient-drawn"
AGES = {"paris": 41.0625173, "lyon": 77.1259341}
COVARIATES = {"sex": "F", "age": AGES["paris"]}
MANUAL = {"arm": ARMS[0], "reason": UNIT_REASON}
_numbers = count()


class Stage(RunningTrial):
    def __init__(self, unit, database, blinding, state):
        super().__init__(unit, f"walked-{blinding}-{state}")
        self.database, self.blinding, self.state = database, blinding, state
        body(unit.caller("admin").post("/trials", self.definition()), 201)
        self.key = None
        if state != "draft":
            self._run()
            (encrypted,) = self.column("SELECT encrypted_key FROM trials WHERE id = %s")
            self.key = unit.service.master_key.decrypt(encrypted)
        if state == "locked":
            self.become("closed", "locked")
        self.draws = [draw for event in self.events() for draw in event["sealed"].get("draws", [])]

    def definition(self, **changes):
        own = {
            "id": self.id,
            "arms": ARMS,
            "sites": list(AGES),
            "strata": ["sex", "age"],
            "outcome": {"type": "binary", "success": SURVIVED, "failure": DIED},
            "secondary_outcomes": [
                {"name": "grade", "type": "ordinal", "levels": GRADES, "better": "lower", "safety": True},
                {"name": "relapse", "type": "time_to_event", "better": "longer", "due_after_days": 90},
            ],
            "blinding": self.blinding,
            "design": {"method": "interacting_urns", "min_probability": FLOOR},
            "monitoring": {"looks": [0.5, 1]},
        }
        return definition(**own | changes)

    def _run(self):
        body(self.admin.post("/status", {"status": "open", "reason": UNIT_REASON}))
        for site, age in AGES.items():
            participant, covariates = f"{site}-patient", {"sex": "F", "age": age}
            manual = {"id": participant, "site": site, "covariates": covariates, "manual": MANUAL}
            body(self.statistician.post("/participants", manual), 201)
            drawn = self.enroll(f"{participant}-drawn", site, age=age)
            self.record(drawn["id"], DIED)
            self.record(participant, SURVIVED)
            body(self.report(participant, DIED, previous=SURVIVED, reason=SITE_REASON))
            body(self.report(participant, GRADES[1], outcome="grade"), 201)
            body(self.report(participant, {"time": FOLLOWED, "event": False}, outcome="relapse"), 201)
            body(self.report(participant, {"time": LONGER, "event": True}, outcome="relapse"))
            about = {"participant": participant, "reason": f"{SITE_REASON} on {participant}"}
            wrong = {"code": drawn["code"]} if "code" in drawn else {"arm": ARMS[1]}
            body(self.site.post("/deviations", about | wrong | {"kind": "treatment_received"}), 201)
            body(self.site.post("/unblindings", about), 201)
            if site == "paris":
                self.wrong_treatment = wrong
        self.transfer("lyon")
        self.transfer("paris")
        body(self.site.post("/screenings", {"site": "paris", "reason": SITE_REASON}), 201)
        self.look(1, reason=UNIT_REASON)
        body(self.try_close(ARMS[0], {"sex": "M", "age": "<65"}, UNIT_REASON), 201)
        self.awaiting()

    def transfer(self, site):
        body(self.admin.post("/transfers", {"participant": MOVED, "site": site, "reason": UNIT_REASON}), 201)

    def redesigned(self):
        now = body(self.admin.get())["definition"]
        return now | {"design": now["design"] | {"initial_balls": now["design"]["initial_balls"] + 1}}

    def column(self, query, *more):
        return [value for (value,) in self.database.execute(query, [self.id, *more])]

    def codes(self, site):
        return self.column("SELECT code FROM participants WHERE trial = %s AND site = %s AND code > ''", site)

    def number(self):
        return next(_numbers)

    def new_id(self):
        return f"{KNOWN}-{self.number()}"

    def awaiting(self):
        """A participant in Paris who has no outcome."""
        found = self.column("SELECT id FROM participants WHERE trial = %s AND outcome_recorded_at IS NULL")
        return found[0] if found else self.enroll(self.new_id(), "paris", **COVARIATES)["id"]

    def live_token(self, role):
        """The id of one of this trial's tokens that may be revoked."""
        query = (
            "SELECT id FROM tokens WHERE trial = %s AND role = %s AND name = 'spare' AND revoked_at IS NULL"
        )
        found, request = self.column(query, role), TokenRequest(name="spare", role=role, trial=self.id)
        return found[0] if found else issue_as_operator(self.unit.service, operator(), request).id

    def live_user(self, role):
        """The ids of a person whose only grant is this role in this trial, and of that grant."""
        found = self.column(
            "SELECT json_build_object('id', user_id, 'grant', g.id) FROM grants g JOIN users u ON u.id = user_id "
            "WHERE trial = %s AND role = %s AND name = 'spare' AND ended_at IS NULL "
            "AND (SELECT count(*) FROM grants WHERE user_id = u.id) = 1",
            role,
        )
        if found:
            return found[0]
        request = UserRequest.parse({"email": address(), "name": "spare", "grants": [grant(role, self)]})
        user = invite_as_operator(self.unit.service, operator(), request)
        return {"id": user.id, "grant": user.grants[0].id}

    def failing_subscription(self):
        """The id of a live one, with a message that could not be sent."""
        request = {"email": "a@example.org", "events": ["look_taken"]}
        made = self.admin.post("/subscriptions", request).json()["id"]
        with self.unit.service.database.transaction() as connection:
            deliveries.add(
                connection, "email", "a@example.org", "look_taken", subscription=made, error="Refused"
            )
        return made

    def simulation(self):
        return {"trial": self.id, "scenario": {"replications": 10, "response": dict.fromkeys(ARMS, 0.5)}}

    def queued_job(self):
        found = self.column("SELECT id FROM jobs WHERE trial = %s AND status = 'queued'")
        return (
            found[0]
            if found
            else body(self.unit.caller("statistician").post("/simulations", self.simulation()), 202)["id"]
        )

    def finished_calibration(self):
        """A new one each time, with a result that is put in place of running it."""
        job = body(self.unit.caller("statistician").post("/calibrations", {"trial": self.id}), 202)["id"]
        result = {"nominal_alpha": 0.04, "replications": 100, "errors": [{"rate": 0.5}]}
        done = "UPDATE jobs SET status = 'done', finished_at = now(), result = %s WHERE id = %s"
        self.database.execute(done, [json.dumps(result), job])
        return job

    def next_look(self):
        """One that has new information."""
        (seen,) = self.column("SELECT max((data->>'information')::float) FROM events WHERE log = %s")
        (outcomes,) = self.column("SELECT count(outcome) FROM participants WHERE trial = %s")
        if self.state == "running" and outcomes / 1000 <= seen:
            self.record(self.awaiting(), DIED)
        return {"number": len(self.column("SELECT 1 FROM looks WHERE trial = %s")) + 1, "reason": UNIT_REASON}

    def next_closure(self):
        made = self.column("SELECT 1 FROM events WHERE log = %s AND type = 'arm_closed'")
        stratum = {"sex": "M", "age": ["<65", ">=65"][len(made) // 2]}
        return {"arm": ARMS[len(made) % 2], "stratum": stratum, "reason": UNIT_REASON}
