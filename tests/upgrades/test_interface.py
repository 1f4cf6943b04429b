from copy import deepcopy
from functools import reduce
from operator import getitem

import pytest

from tests.upgrades import commands, openapi
from tests.upgrades.corrections import CORRECTIONS, NEW_FORMS, CorrectedDefault, corrected, without_forms
from tests.upgrades.releases import VERSIONS, stored

GONE = object()
ENROLL = ["paths", "/v1/trials/{trial}/participants", "post"]
LIST = ["paths", "/v1/trials/{trial}/participants", "get"]


def model(name, *path):
    return ["components", "schemas", name, *path]


def edited(document, path, value):
    copy = deepcopy(document)
    holder = reduce(getitem, path[:-1], copy)
    if value is GONE:
        del holder[path[-1]]
    else:
        holder[path[-1]] = value(holder[path[-1]]) if callable(value) else value
    return copy


@pytest.fixture(scope="module")
def first():
    return stored(VERSIONS[0], "openapi")


@pytest.mark.parametrize("version", VERSIONS)
def test_the_api_keeps_what_each_release_offered(unit, version):
    released = corrected(stored(version, "openapi"), CORRECTIONS.get(version, []))
    now = without_forms(unit.client.get("/openapi.json").json(), NEW_FORMS.get(version, []))
    assert list(openapi.breaks(released, now)) == []


@pytest.mark.parametrize("version", VERSIONS)
def test_the_api_keeps_the_names_of_its_schemas(unit, version):
    """A generated client names its classes after them."""
    now = unit.client.get("/openapi.json").json()["components"]["schemas"]
    assert stored(version, "openapi")["components"]["schemas"].keys() - now.keys() == set()


def test_a_correction_allows_its_own_change_and_no_other(first):
    def with_default(document, field, value):
        return edited(document, model("Monitoring", "properties", field, "default"), value)

    released = corrected(first, [CorrectedDefault("Monitoring", "statistic", "wald", "score", "An example.")])
    changed = with_default(first, "statistic", "score")
    assert list(openapi.breaks(first, changed))
    assert list(openapi.breaks(released, changed)) == []
    assert list(openapi.breaks(released, with_default(changed, "sided", 1)))
    assert list(openapi.breaks(released, first))


@pytest.mark.parametrize("version", VERSIONS)
def test_the_command_keeps_what_each_release_offered(version):
    assert list(commands.breaks(stored(version, "commands"), commands.command_line())) == []


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (ENROLL, GONE, "route removed"),
        ([*ENROLL, "responses", "201"], GONE, "status 201 removed"),
        ([*ENROLL, "x-roles"], [], "role site removed"),
        ([*LIST, "parameters"], lambda old: [p for p in old if p["name"] != "limit"], "limit removed"),
        ([*LIST, "parameters"], lambda old: [p | {"required": True} for p in old], "limit newly required"),
        (model("Enrollment", "properties", "site"), GONE, "body.site: field removed"),
        (model("Enrollment", "required"), ["id", "site"], "body.site: newly required"),
        (model("Enrollment", "properties", "id", "maxLength"), 3, "body.id: maxLength narrowed"),
        (model("Enrollment", "properties", "id", "pattern"), "^P", "body.id: pattern narrowed"),
        (model("Enrollment", "properties", "id", "type"), "integer", "body.id: type changed"),
        (model("Manual", "properties", "assigned_at"), GONE, "manual.assigned_at: field removed"),
        (model("StatusChange", "properties", "status", "enum"), ["open"], "accepted value removed"),
        (model("Assignment", "properties", "arm"), GONE, "201.arm: field removed"),
        (model("Assignment", "properties", "sequence", "type"), "number", "201.sequence: type changed"),
        (model("Assignment", "properties", "id", "type"), ["string", "null"], "201.id: type changed"),
        (model("Assignment", "required"), ["id"], "201.sequence: no longer always sent"),
    ],
)
def test_a_breaking_change_to_the_api_is_found(first, path, value, message):
    assert message in "\n".join(openapi.breaks(first, edited(first, path, value)))


def test_a_removed_method_is_found(first):
    name = next(
        name
        for name, schema in first["components"]["schemas"].items()
        if "design" in schema.get("properties", {})
    )
    assert list(openapi.breaks(first, edited(first, model(name, "properties", "design", "oneOf", 3), GONE)))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["paths", "/v1/more"], {"get": {"responses": {}}}),
        (model("Enrollment", "properties", "note"), {"type": "string"}),
        (model("Enrollment", "properties", "id", "maxLength"), 10_000),
        (model("Assignment", "properties", "note"), {"type": "string"}),
        (model("StatusChange", "properties", "status", "enum"), lambda old: [*old, "archived"]),
    ],
)
def test_an_addition_to_the_api_is_no_break(first, path, value):
    assert list(openapi.breaks(first, edited(first, path, value))) == []


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["commands", "urnwise token create"], GONE, "urnwise token create: command removed"),
        (["commands", "urnwise serve", "--no-jobs"], GONE, "urnwise serve --no-jobs: removed"),
        (["commands", "urnwise serve", "--host", "required"], True, "urnwise serve --host: newly required"),
        (["commands", "urnwise serve", "--port", "default"], "80", "urnwise serve --port: default changed"),
        (["commands", "urnwise serve", "--port", "type"], "text", "urnwise serve --port: type changed"),
        (["commands", "urnwise serve", "--workers", "max"], 2, "urnwise serve --workers: max narrowed"),
        (
            ["commands", "urnwise backup", "argument 2"],
            {"required": True},
            "urnwise backup argument 2: newly required",
        ),
        (["settings", 0], GONE, "URNWISE_DATA_DIR: setting removed"),
    ],
)
def test_a_breaking_change_to_the_command_is_found(path, value, message):
    old = stored(VERSIONS[0], "commands")
    assert list(commands.breaks(old, edited(old, path, value))) == [message]
