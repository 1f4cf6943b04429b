import re
import socket

from tests.support.client import Caller, body, definition
from tests.support.processes import MASTER_KEY, serving, urnwise


def test_a_restart_changes_nothing_and_shows_no_second_admin_token(data_dir):
    document = definition()
    request = {"id": "P1", "covariates": {"sex": "F", "age": 50}}
    prefix = f"/v1/trials/{document['id']}"
    with serving(data_dir=data_dir) as server:
        admin = Caller(server.client, re.search(r"uw_\w+", server.output)[0])
        body(admin.post("/v1/trials", document), 201)
        body(admin.post(f"{prefix}/status", {"status": "open"}))
        site = body(admin.post("/v1/tokens", {"name": "ward", "role": "site"}), 201)["token"]
        printed = urnwise(
            "token", "create", "--name", "unit", "--role", "statistician", data_dir=data_dir
        ).stdout
        assert re.fullmatch(r"uw_\w+\n", printed)
        first = body(Caller(server.client, site, prefix).post("/participants", request), 201)
        body(
            Caller(server.client, site, prefix).post("/outcomes", {"participant": "P1", "value": "dead"}), 201
        )
        state = body(Caller(server.client, printed.strip(), prefix).get("/state"))
    assert server.process.returncode == 0
    assert not list(data_dir.rglob("postmaster.pid"))
    assert (data_dir / "master.key").stat().st_mode & 0o077 == 0

    with serving(data_dir=data_dir) as server:
        assert "uw_" not in server.output
        assert body(Caller(server.client, printed.strip(), prefix).get("/state")) == state
        assert body(Caller(server.client, site, prefix).post("/participants", request)) == first
        assert body(Caller(server.client, site, prefix).post("/participants", request | {"id": "P2"}), 201)


def one_line_refusal(result):
    assert result.returncode != 0
    assert result.stdout == ""
    assert len(result.stderr.splitlines()) == 1, result.stderr
    return result.stderr


def test_a_mistake_gets_one_clear_message(empty_database, data_dir):
    create = ["token", "create", "--name", "unit", "--role"]
    outside = {"database_url": empty_database, "data_dir": data_dir}
    assert "'admin'" in one_line_refusal(urnwise(*create, "king", **outside))
    assert "URNWISE_DATABASE_URL" in one_line_refusal(urnwise(*create, "admin", database_url="mysql://db"))
    absent = f"postgresql:///urnwise?host={data_dir}"
    assert "cannot be used" in one_line_refusal(urnwise(*create, "admin", database_url=absent))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in one_line_refusal(urnwise("serve", "--port", taken.getsockname()[1], **outside))


def test_a_wrong_or_missing_master_key_is_refused_at_start(empty_database, data_dir):
    outside = {"database_url": empty_database, "data_dir": data_dir}
    assert urnwise(
        "token", "create", "--name", "a", "--role", "site", master_key=MASTER_KEY, **outside
    ).stdout
    wrong = urnwise("serve", "--port", 0, master_key=MASTER_KEY[::-1], **outside)
    assert "not this database's key" in one_line_refusal(wrong)
    assert "URNWISE_MASTER_KEY is not set" in one_line_refusal(urnwise("serve", "--port", 0, **outside))
    assert not (data_dir / "master.key").exists()
