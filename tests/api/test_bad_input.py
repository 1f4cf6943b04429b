import pytest

from tests.support.client import definition, refusal

BODIES = {
    "empty": b"",
    "not json": b"{id:",
    "not an object": b"[]",
    "null": b"null",
    "NaN": b'{"id": "P1", "covariates": {"sex": "F", "age": NaN}}',
    "overflow": b'{"id": "P1", "covariates": {"sex": "F", "age": 1e999}}',
    "long integer": b'{"id": "P1", "covariates": {"sex": "F", "age": ' + b"9" * 400 + b"}}",
    "endless integer": b'{"id": ' + b"9" * 9000 + b"}",
    "NUL": rb'{"id": "P\u0000", "covariates": {"sex": "F", "age": 50}}',
    "lone surrogate": rb'{"id": "P\ud800", "covariates": {"sex": "F", "age": 50}}',
    "surrogate key": rb'{"\udc00": 1}',
    "invisible id": rb'{"id": "P\u202e1", "covariates": {"sex": "F", "age": 50}}',
    "blank id": rb'{"id": " \u3164", "covariates": {"sex": "F", "age": 50}}',
    "repeated key": b'{"id": "P1", "covariates": {"sex": "F", "sex": "M", "age": 50}}',
    "not UTF-8": b'{"id": "caf\xe9"}',
    "deep": b"[" * 100_000 + b"]" * 100_000,
    "fairly deep": b'{"id": "P1", "covariates": {"sex": ' + b"[" * 500 + b"]" * 500 + b"}}",
}


@pytest.fixture(scope="module")
def trial(unit):
    return unit.trial()


@pytest.mark.parametrize("content", BODIES.values(), ids=BODIES)
@pytest.mark.parametrize("media_type", ["application/json", "application/yaml"])
def test_a_bad_body_is_refused_and_changes_nothing(unit, trial, content, media_type):
    before = trial.stored()
    routes = [(trial.site, "/participants"), (trial.site, "/outcomes"), (trial.admin, "/status")]
    for caller, path in [*routes, (unit.caller("admin"), "/trials"), (unit.caller("admin"), "/tokens")]:
        refusal(
            caller.post(path, content=content, headers={"Content-Type": media_type}), 422, "invalid-input"
        )
    assert trial.stored() == before


def test_an_oversized_body_is_refused_with_or_without_a_length(trial):
    refusal(trial.site.post("/participants", content=b" " * 1_000_001), 413, "too-large")
    refusal(trial.site.post("/participants", content=(b" " * 100_000 for _ in range(11))), 413)


def test_yaml_aliases_cannot_blow_a_document_up(unit):
    reply = unit.caller("admin").post(
        "/trials", content="a: &a [1]\nb: [*a, *a]", headers={"Content-Type": "text/yaml"}
    )
    assert "aliases" in refusal(reply, 422)


def test_strata_that_would_explode_are_refused(unit):
    covariates = [{"name": f"c{number}", "levels": list("abcdefghij")} for number in range(50)]
    exploding = definition(covariates=covariates, strata=[covariate["name"] for covariate in covariates])
    assert "2,000" in refusal(unit.caller("admin").post("/trials", exploding), 422)


def test_a_problem_lists_each_field_by_its_path(unit):
    bad = definition(
        design={"method": "interacting_urns", "psi_max": -1}, outcome={"type": "continuous"}, colour=1
    )
    problem = unit.caller("admin").post("/trials", bad).json()
    assert {error["field"] for error in problem["errors"]} == {"design.psi_max", "outcome.better", "colour"}


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/participants/%00", 422),
        ("/participants/%ED%A0%80", 404),
        ("/participants?after=%00", 422),
        ("/participants?after=99999999999999999999", 422),
        ("/participants?limit=1001", 422),
        ("/state?anything=1", 422),
        ("/nowhere", 404),
    ],
)
def test_a_bad_address_gets_a_problem_document(trial, path, status):
    refusal(trial.statistician.get(path), status)


def test_the_role_is_checked_before_the_body(trial):
    refusal(trial.board.post("/participants", content=b"{"), 403, "wrong-role")
