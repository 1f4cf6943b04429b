"""Files that are sent as they are made."""

from collections.abc import Iterator
from typing import Any

from starlette.responses import Response, StreamingResponse

from app.protocol.trial import Trial

MEDIA_TYPES = {
    "csv": "text/csv; charset=utf-8",
    "zip": "application/zip",
    "html": "text/html; charset=utf-8",
    "pdf": "application/pdf",
}
# A stored report keeps the styles of the version that made it, so the policy cannot name them by hash.
REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'"


def file_name(trial: Trial, name: str) -> str:
    # A trial's id is only letters, digits and hyphens, so it is safe in a header.
    return f"{'REHEARSAL-' if trial.rehearsal else ''}{trial.id}-{name}"


def download(trial: Trial, name: str, content: Iterator[bytes]) -> StreamingResponse:
    headers = {"Content-Disposition": f'attachment; filename="{file_name(trial, name)}"'}
    return StreamingResponse(content, media_type=MEDIA_TYPES[name.rpartition(".")[2]], headers=headers)


def report_reply(trial: Trial, name: str, content: bytes) -> Response:
    """Shown in the browser, under a name that it can be saved by."""
    headers = {"Content-Disposition": f'inline; filename="{file_name(trial, name)}"'}
    if name.endswith(".html"):
        headers["Content-Security-Policy"] = REPORT_POLICY
    return Response(content, media_type=MEDIA_TYPES[name.rpartition(".")[2]], headers=headers)


def sends(*kinds: str) -> dict[int, dict[str, Any]]:
    """For the API description of a route that answers with a file."""
    media_types = [MEDIA_TYPES[kind].partition(";")[0] for kind in kinds]
    if not all(name.startswith("text/") for name in media_types):
        # Generated clients read every reply as the first type that they know, and they know no other for bytes.
        media_types.insert(0, "application/octet-stream")
    text, binary = {"type": "string"}, {"type": "string", "format": "binary"}
    return {
        200: {
            "content": {
                name: {"schema": text if name.startswith("text/") else binary} for name in media_types
            }
        }
    }
