import secrets

import psycopg
import pytest
from psycopg.conninfo import make_conninfo
from psycopg.sql import SQL, Identifier

from app.common.errors import UrnwiseError
from app.jobs.worker import Worker
from app.operations.backups import back_up
from app.operations.startup import started
from app.store import roles
from tests.operations.places import changed, running, url_of
from tests.support.client import body, definition
from tests.support.console import signed_in
from tests.support.databases import sql
from tests.support.designs import run_history
from tests.support.people import grant, person

FORBIDDEN = [
    *(f"{verb} {table}" for verb in ("DELETE FROM", "TRUNCATE") for table in [*roles._RECORD, "trials"]),
    *(f"ALTER TABLE {table} DISABLE TRIGGER USER" for table in roles._RECORD),
    *(f"UPDATE participants SET {name} = {name}" for name in ("arm", "id", "sequence", "code", "covariates")),
    "UPDATE events SET hash = hash",
    "SET urnwise.redacting = 'on'; UPDATE events SET participant = participant",
    "UPDATE looks SET statistics = statistics",
    "UPDATE reports SET content = content",
    "UPDATE alembic_version SET version_num = version_num",
    "DROP TABLE events",
    "DROP FUNCTION refuse_change CASCADE",
    "CREATE TRIGGER more BEFORE INSERT ON events EXECUTE FUNCTION refuse_change()",
    "CREATE TABLE more ()",
]


@pytest.fixture
def role(superuser):
    name = f'Run "time" 5% :{secrets.token_hex(4)}'
    sql(superuser, SQL("CREATE ROLE {} LOGIN").format(Identifier(name)))
    return name


@pytest.fixture
def runtime(place, role):
    return changed(place, database_url=make_conninfo(url_of(place), user=role))


@pytest.mark.usefixtures("quick_passwords")
def test_the_runtime_role_serves_people(place, role, runtime, run):
    run(place, "migrate", "--runtime-role", role)
    with running(runtime) as unit:
        admin = person(unit, grant("admin"), grant("site"))
        assert admin.give_password("wrong").status_code == 401
        admin.give_password()
        admin.post("/sign-in/code", code=admin.recovery_codes[0])
        assert admin.post("/account/role", chosen=admin.grants[1]).url.path == "/trials"
        body(unit.caller("admin").request("DELETE", f"/users/{admin.id}"))


def test_the_runtime_role_runs_a_whole_trial_and_cannot_alter_its_record(place, role, runtime, run, tmp_path):
    run(place, "migrate", "--runtime-role", role)
    with running(runtime) as unit:
        design, plan = {"method": "drop_the_loser"}, {"looks": [1], "min_outcomes": 2}
        trial = unit.trial(sites=["north"], sample_size=12, strata=[], design=design, monitoring=plan)
        participant, value = next(iter(run_history(trial, definition(), range(10), site="north").items()))
        trial.correct(participant, None, value)
        body(trial.admin.post("/sites", {"name": "south"}), 201)
        trial.manual("M1", "control", "south")
        body(trial.deviate("P1", "withdrawn"), 201)
        body(trial.site.post("/unblindings", {"participant": "P2", "reason": "a reaction"}), 201)
        trial.look(1, final=True, reason="recruitment ended")
        job = body(trial.statistician.post("/looks/1/rerandomizations"), 202)["id"]
        assert Worker(unit.service).run_one()
        assert body(unit.caller("statistician").get(f"/jobs/{job}"))["status"] == "done"
        assert trial.board.get("/looks/1/report").status_code == 200
        body(trial.try_close("treatment"), 201)
        trial.become("closed", "locked")
        assert trial.board.get("/looks/1/report", edition="closed").status_code == 200
        (look,) = trial.events(type="look_taken")
        redaction = {"participant": "P1", "new_id": "Q1", "events": [look["number"]], "reason": "a name"}
        assert body(trial.admin.post("/redactions", redaction), 201)["reports"]
        trial.assert_verifies()
        visitor = signed_in(unit, "auditor")
        assert visitor.get("/log").status_code == visitor.post("/sign-out").status_code == 200
        token = body(unit.caller("admin").post("/tokens", {"name": "ward", "role": "site"}), 201)
        assert unit.caller("admin").request("DELETE", f"/tokens/{token['id']}").is_success
    back_up(runtime, tmp_path / "backup.zip")
    with psycopg.connect(url_of(runtime), autocommit=True) as connection:
        for statement in FORBIDDEN:
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                connection.execute(statement)


def test_the_runtime_role_is_told_what_to_run(place, role, runtime, run):
    def refused():
        with pytest.raises(UrnwiseError, match="urnwise migrate --runtime-role"), started(runtime):
            pass

    refused()
    run(place, "migrate")
    refused()
    run(place, "migrate", "--runtime-role", role)
    with pytest.raises(UrnwiseError, match="Only the role that owns"):
        run(runtime, "migrate", "--runtime-role", role)
    sql(url_of(place), SQL("REVOKE INSERT ON reports FROM {}").format(Identifier(role)))
    refused()
    run(place, "migrate", "--runtime-role", role)
    sql(url_of(place), "DROP TABLE sessions; UPDATE alembic_version SET version_num = '0003'")
    refused()


def test_a_role_that_could_still_alter_the_record_is_refused(place, role, run):
    for name, message in (
        ("urnwise", "could still alter"),
        ("postgres", "could still alter"),
        ("absent", "no role"),
    ):
        with pytest.raises(UrnwiseError, match=message):
            run(place, "migrate", "--runtime-role", name)
    sql(url_of(place), "GRANT UPDATE (arm) ON participants TO PUBLIC")
    with pytest.raises(UrnwiseError, match="could still alter the table participants"):
        run(place, "migrate", "--runtime-role", role)
