import pytest

from tests.support.client import Caller, body


@pytest.fixture
def issue(unit):
    """A caller with a token that another one issued over the API."""

    def issued(issuer, name, role, at=None, **more):
        reply = body(
            Caller(unit.client, issuer.token).post("/v1/tokens", {"name": name, "role": role, **more}), 201
        )
        caller = Caller(unit.client, reply["token"], f"/v1/trials/{at.id}" if at else "/v1")
        caller.record = reply
        return caller

    return issued
