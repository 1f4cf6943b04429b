"""A client that stops reading a download holds neither a place in a line nor a database connection."""

import asyncio

import pytest

from app.store.database import POOL_SIZE

STALLED = POOL_SIZE + 1


async def fetch(app, caller, path, read):
    scope = {
        "type": "http",
        "asgi": {"spec_version": "2.4"},
        "method": "GET",
        "path": caller.prefix + path,
        "query_string": b"",
        "headers": [(b"authorization", f"Bearer {caller.token}".encode())],
    }
    await app(scope, asyncio.Event().wait, read)


@pytest.mark.parametrize("path", ["/export", "/audit/bundle"])
def test_stalled_downloads_keep_no_other_waiting(unit, path):
    trial = unit.trial()
    trial.enroll("P1")

    async def run():
        all_stalled, resume, messages = asyncio.Barrier(STALLED + 1), asyncio.Event(), []

        async def stall(message):
            if message.get("body") and not resume.is_set():
                await all_stalled.wait()
                await resume.wait()

        async def read(message):
            messages.append(message)

        async with asyncio.timeout(60), asyncio.TaskGroup() as readers:
            for _ in range(STALLED):
                readers.create_task(fetch(unit.client.app, trial.statistician, path, stall))
            await all_stalled.wait()
            await fetch(unit.client.app, trial.statistician, path, read)
            resume.set()
        return messages

    start, *pieces = asyncio.run(run())
    assert (start["status"], pieces[-1]["more_body"]) == (200, False)
    assert any(piece["body"] for piece in pieces)
