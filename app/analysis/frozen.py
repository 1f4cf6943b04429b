"""The statistics that a look stores: JSON, which is compressed if it is large."""

import json
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterator
from hashlib import sha256
from typing import Any

from pydantic_core import to_json

from app.analysis.results import Statistics, StratumStatistics
from app.common.on_demand import OnDemand, json_pieces

_PACKED = "zlib:"
_PLAIN_UP_TO = 1_000_000
_PIECE = 8192


def freeze(statistics: Statistics) -> tuple[str, str]:
    """What to store, and the digest of its JSON, which is never held whole if it is large."""
    digest, compressor, packed, size = sha256(), zlib.compressobj(), bytearray(), 0
    # One character beyond Latin-1 would double the memory of the whole text when it is read.
    for piece in json_pieces(statistics, ensure_ascii=True):
        digest.update(piece)
        packed += compressor.compress(piece)
        size += len(piece)
    stored = _PACKED + b64encode(packed + compressor.flush()).decode()
    # A database connection keeps buffers as large as the largest value that it ever carried.
    return unpack(stored) if size <= _PLAIN_UP_TO else stored, digest.hexdigest()


def _pieces(stored: str) -> Iterator[bytes]:
    if not stored.startswith(_PACKED):
        yield stored.encode()
        return
    packed, unpacker = b64decode(stored.removeprefix(_PACKED)), zlib.decompressobj()
    try:
        for start in range(0, len(packed), _PIECE):
            yield unpacker.decompress(packed[start : start + _PIECE])
    except zlib.error as error:
        raise ValueError("the stored statistics are damaged") from error
    if not unpacker.eof:
        raise ValueError("the stored statistics are cut short")


def unpack(stored: str) -> str:
    text = ""
    # In pieces, so that the bytes and the text are never both held whole. Packed JSON is ASCII.
    for piece in _pieces(stored):
        text += piece.decode()
    return text


def stored_digest(stored: str) -> str:
    digest = sha256()
    for piece in _pieces(stored):
        digest.update(piece)
    return digest.hexdigest()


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
