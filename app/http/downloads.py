"""Files that are sent as they are made."""

from collections.abc import Iterator
from typing import Any

from starlette.responses import StreamingResponse

from app.protocol.trial import Trial

MEDIA_TYPES = {"csv": "text/csv; charset=utf-8", "zip": "application/zip"}


def file_name(trial: Trial, name: str) -> str:
    # A trial's id is only letters, digits and hyphens, so it is safe in a header.
    return f"{'REHEARSAL-' * trial.rehearsal}{trial.id}-{name}"


def download(trial: Trial, name: str, content: Iterator[bytes]) -> StreamingResponse:
    headers = {"Content-Disposition": f'attachment; filename="{file_name(trial, name)}"'}
    return StreamingResponse(content, media_type=MEDIA_TYPES[name.rpartition(".")[2]], headers=headers)


def sends(*kinds: str) -> dict[int, dict[str, Any]]:
    """For the API description of a route that answers with a file."""
    return {200: {"content": {MEDIA_TYPES[kind].partition(";")[0]: {} for kind in kinds}}}
