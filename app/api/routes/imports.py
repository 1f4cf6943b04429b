from typing import Annotated

from fastapi import Query, Request
from starlette.concurrency import run_in_threadpool

from app.accounts.permissions import Action
from app.api.guard import Caller, TheService, needs, router
from app.common.errors import InvalidInput
from app.http.requests import read_body
from app.trials.imports import outcomes
from app.trials.imports.outcomes import ImportResult
from app.trials.imports.table import MAX_BYTES, ImportOptions

routes = router("Participants")
_FILE = {
    "required": True,
    "description": "The bytes of a CSV or xlsx file, with any content type",
    "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
}


@routes.post("/outcomes/import", **needs(Action.RECORD, 404, 409, 413, requestBody=_FILE))
async def import_outcomes(
    service: TheService,
    caller: Caller,
    trial: str,
    options: Annotated[ImportOptions, Query()],
    request: Request,
) -> ImportResult:
    """Records the outcomes in a file: all of them, or none if a row is bad. Sending it again changes nothing."""
    content = await read_body(request, MAX_BYTES)
    if request.headers.get("content-type", "").lower().startswith("multipart/") and content.startswith(b"--"):
        raise InvalidInput(
            "body", "is a multipart form; send the file's own bytes, as `curl --data-binary @FILE` does"
        )
    return await run_in_threadpool(outcomes.import_outcomes, service, caller, trial, content, options)
