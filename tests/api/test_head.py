"""HEAD is answered where it discloses nothing, and never passes for a read."""

from tests.support.console import signed_in


def test_a_monitor_needs_no_token(unit):
    for path in ("/health", "/sign-in", "/openapi.json"):
        reply = unit.client.head(path)
        assert (reply.status_code, reply.content) == (200, b"")
    assert unit.client.head("/v1/trials").status_code == 401
    assert unit.caller("admin", prefix="").request("HEAD", "/health").status_code == 200


def test_head_is_answered_only_where_get_is_not_logged(unit):
    trial = unit.trial(monitoring={"looks": [1]})
    trial.record(trial.enroll("P1")["id"], "alive")
    trial.look(1, reason="early")
    caller, answered = unit.caller("statistician", prefix=""), set()
    for template, operations in unit.client.get("/openapi.json").json()["paths"].items():
        if "get" in operations:
            path = template.replace("{trial}", trial.id).replace("{id}", "P1").replace("{number}", "1")
            before, status = trial.stored(), caller.request("HEAD", path).status_code
            if status != 405:
                assert caller.get(path).status_code == status
                answered.add(template)
            assert trial.stored() == before, template
    assert {"/v1/trials", "/v1/trials/{trial}", "/v1/tokens"} <= answered


def test_a_page_is_not_read_by_head(unit):
    trial, visitor = unit.trial(), signed_in(unit, "statistician")
    trial.enroll("P1")
    before = trial.stored()
    assert visitor.client.head(f"/trials/{trial.id}/participants").status_code == 405
    assert trial.stored() == before
