"""The statistics that a look stores: JSON, which is compressed if it is large."""

import re
import zlib
from base64 import b64decode, b64encode
from itertools import pairwise

from app.inference.on_demand import OnDemand
from app.inference.results import Statistics, StratumStatistics

# No name can look like these, since JSON escapes the quotation marks inside text.
_STRATUM = re.compile(r'\{"stratum":\{')
_AFTER_STRATA = '],"regression":'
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
    text = unpack(stored)
    starts, end = [found.start() for found in _STRATUM.finditer(text)], text.rindex(_AFTER_STRATA)
    packed = [
        zlib.compress(text[start : after - 1].encode(), 1) for start, after in pairwise([*starts, end + 1])
    ]
    statistics = Statistics.model_validate_json(text[: starts[0]] + text[end:])
    statistics.strata = OnDemand(
        len(packed), lambda at: StratumStatistics.model_validate_json(zlib.decompress(packed[at]))
    )
    return statistics
