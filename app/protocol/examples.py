"""The example trials that come with Urnwise."""

from functools import cache
from pathlib import Path

from app.common.documents import read_yaml
from app.protocol.trial import Trial

_IN_WHEEL = Path(__file__).with_name("example_files")
_IN_CHECKOUT = Path(__file__).parents[2] / "examples"


@cache
def examples() -> dict[str, Trial]:
    """By the name of the file, without its ending."""
    folder = _IN_WHEEL if _IN_WHEEL.is_dir() else _IN_CHECKOUT
    return {path.stem: Trial.parse(read_yaml(path.read_bytes())) for path in sorted(folder.glob("*.yaml"))}
