"""Log lines as JSON on standard error. Nothing that a client sent or was told can reach one."""

import json
import logging
import threading
import traceback
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

REQUEST_ID: ContextVar[str | None] = ContextVar("request_id", default=None)
log = logging.getLogger("urnwise")
_MAX_CAUSES = 5


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "process": record.process,
            "message": _message(record),
            **getattr(record, "fields", {}),
        }
        if request_id := REQUEST_ID.get():
            line["request_id"] = request_id
        if record.exc_info:
            line["exceptions"] = _exceptions(record.exc_info[1])
        return json.dumps(line)


def _message(record: logging.LogRecord) -> str:
    """Libraries quote what they were given, so their words are kept only where they are known to be fixed."""
    if record.name == log.name:
        return record.getMessage()
    if record.name == "uvicorn.error":
        only_numbers = all(isinstance(value, int | float) for value in record.args or ())
        return (record.getMessage() if only_numbers else str(record.msg)).partition("\n")[0]
    return f"Reported at {record.pathname}:{record.lineno}"


def _exceptions(error: BaseException | None) -> list[dict[str, Any]]:
    """The error and its causes, without their messages."""
    found: list[dict[str, Any]] = []
    while error is not None and len(found) < _MAX_CAUSES:
        frames = [
            f"{frame.f_code.co_filename}:{number} in {frame.f_code.co_name}"
            for frame, number in traceback.walk_tb(error.__traceback__)
        ]
        found.append({"type": f"{type(error).__module__}.{type(error).__qualname__}", "frames": frames})
        error = (
            error.exceptions[0] if isinstance(error, ExceptionGroup) else error.__cause__ or error.__context__
        )
    return found


def _is_news(record: logging.LogRecord) -> bool:
    """Some clients offer an upgrade with every request, and nothing is wrong with declining it."""
    offers = ("Unsupported upgrade request", "No supported WebSocket library")
    return not (record.name == "uvicorn.error" and str(record.msg).startswith(offers))


def log_as_json(quiet: bool = False) -> None:
    """For the whole process. `quiet` leaves only errors."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonLines())
    handler.addFilter(_is_news)
    handler.setLevel(logging.ERROR if quiet else logging.INFO)
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    log.setLevel(handler.level)
    threading.excepthook = lambda failure: log.error("A thread failed", exc_info=failure.exc_value)
