"""What a client generator needs of the OpenAPI document. openapi-python-client reads a reply as the first media
type that it knows: JSON, text or application/octet-stream."""

import pytest


@pytest.fixture(scope="module")
def replies(unit):
    return {
        (operation["operationId"], status): reply.get("content", {})
        for operations in unit.client.get("/openapi.json").json()["paths"].values()
        for operation in operations.values()
        for status, reply in operation["responses"].items()
    }


def test_every_reply_has_a_schema(replies):
    assert [
        name for name, content in replies.items() if any("schema" not in of for of in content.values())
    ] == []


def test_a_reply_that_can_be_binary_is_first_described_as_bytes(replies):
    binary = [
        content for content in replies.values() if {"application/pdf", "application/zip"} & content.keys()
    ]
    assert len(binary) >= 2
    for content in binary:
        first = next(iter(content.items()))
        assert first == ("application/octet-stream", {"schema": {"type": "string", "format": "binary"}})


def test_json_and_files_have_routes_of_their_own(replies, unit):
    mixed = [name for name, content in replies.items() if "application/json" in content and len(content) > 1]
    assert mixed == [("read_audit", "200")]  # as released
    assert list(replies["export_audit", "200"]) == ["text/csv"]
    trial = unit.trial()
    assert trial.auditor.get("/audit/export").text == trial.auditor.get("/audit", format="csv").text
