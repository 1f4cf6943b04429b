"""Mail through a backup, a change of the master key and the runtime role."""

import secrets
import zipfile

from psycopg.conninfo import make_conninfo

from app.cli.operator import operator
from app.operations.backups import back_up, restore
from app.outbox.dispatch import dispatch
from app.store import deliveries
from tests.operations.places import changed, running, url_of
from tests.support.client import RunningTrial, body
from tests.support.databases import sql
from tests.support.mail import Outbox
from tests.support.processes import MASTER_KEY

TO = "manager@example.org"
REQUEST = {"email": TO, "events": ["participant_randomized", "backup_restored"]}


def test_a_restore_sends_no_history(place, elsewhere, sink, tmp_path):
    with running(place) as unit:
        trial, outbox = unit.trial(), Outbox(sink.serving(unit.service))
        body(trial.admin.post("/subscriptions", REQUEST), 201)
        trial.enroll("queued")
        dispatch(unit.service)
        trial.enroll("not yet queued")
        outbox.queue(TO, words="secret-link")
        back_up(place, tmp_path / "backup.zip")
    assert "tables/deliveries.copy" not in zipfile.ZipFile(tmp_path / "backup.zip").namelist()
    restore(elsewhere, operator(), tmp_path / "backup.zip")
    with running(elsewhere) as unit:
        RunningTrial(unit, trial.id).enroll("new")
        Outbox(sink.serving(unit.service)).send()
    told = [message["Subject"].removeprefix(f"[{trial.id}] ") for message in sink.messages]
    assert told == ["The service was restored from a backup", "new was randomized"]


def test_waiting_mail_outlasts_the_old_master_key(place, sink, run):
    new = MASTER_KEY[::-1]
    with running(changed(place, master_key=MASTER_KEY)) as unit:
        Outbox(unit.service).queue(TO)
    run(changed(place, master_key=f"{new},{MASTER_KEY}"), "key", "rotate", "--yes")
    with running(changed(place, master_key=new)) as unit:
        Outbox(sink.serving(unit.service)).send()
    assert len(sink.messages) == 1


def test_the_runtime_role_can_do_it_all(place, superuser, sink, run):
    sql(superuser, f"CREATE ROLE {(role := f'mailer_{secrets.token_hex(4)}')} LOGIN")
    run(place, "migrate", "--runtime-role", role)
    with running(changed(place, database_url=make_conninfo(url_of(place), user=role))) as unit:
        trial, outbox = unit.trial(), Outbox(sink.serving(unit.service))
        path = f"/subscriptions/{body(trial.admin.post('/subscriptions', REQUEST), 201)['id']}"
        trial.enroll("P1")
        sink.refusal = "550 No"
        outbox.send()
        sink.refusal = None
        assert body(trial.admin.post(f"{path}/retry"))["waiting"] == 1
        outbox.send()
        assert body(trial.admin.request("DELETE", path))["last_sent_at"]
        for days, left in [(29, 1), (31, 0)]:
            outbox.sql("UPDATE deliveries SET finished_at = now() - make_interval(days => :days)", days=days)
            with unit.service.database.transaction() as connection:
                deliveries.forget_old(connection)
            assert len(outbox.sql("SELECT 1 FROM deliveries")) == left
