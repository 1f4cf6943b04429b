"""The statistics that a look stores: JSON, which is compressed if it is large."""

import json
import zlib
from base64 import b64decode, b64encode
from typing import Any

from pydantic_core import to_json

from app.analysis.results import Statistics, StratumStatistics
from app.common.on_demand import OnDemand

_PACKED = "zlib:"
_PLAIN_UP_TO = 1_000_000


def pack(text: str) -> str:
    """A database connection keeps buffers as large as the largest value that it ever carried."""
    return text if len(text) <= _PLAIN_UP_TO else _PACKED + b64encode(zlib.compress(text.encode())).decode()


def unpack(stored: str) -> str:
    if not stored.startswith(_PACKED):
        return stored
    try:
        return zlib.decompress(b64decode(stored.removeprefix(_PACKED))).decode()
    except zlib.error as error:
        raise ValueError("the stored statistics are damaged") from error


def read_frozen(stored: str) -> Statistics:
    """The strata stay packed until they are read, since a page may hold fifty looks and show one."""
    document = json.loads(unpack(stored), object_hook=_pack_if_stratum)
    packed = document["strata"]
    document["strata"] = OnDemand(
        len(packed), lambda at: StratumStatistics.model_validate_json(zlib.decompress(packed[at]))
    )
    return Statistics.model_validate(document)


def _pack_if_stratum(part: dict[str, Any]) -> dict[str, Any] | bytes:
    """The parser hands over each object as it ends, so only one stratum is ever held as objects."""
    # A covariate can be named "stratum" too, but its value is a level.
    return zlib.compress(to_json(part), 1) if isinstance(part.get("stratum"), dict) else part
