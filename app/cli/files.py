"""Reads the YAML and JSON files that commands are given, and checks the paths they will write to."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from app.common.documents import MAX_BYTES, read_json, read_yaml
from app.common.errors import InvalidInput, UrnwiseError
from app.common.model import Model

M = TypeVar("M", bound=Model)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Puts the file's name before the fields of any bad input."""
    try:
        yield
    except InvalidInput as error:
        raise UrnwiseError(f"{path}: {error}") from None


def read_model(path: Path, model: type[M]) -> M:
    """A name that ends in .json is read as JSON, and any other as YAML."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    with blaming(path):
        if len(content) > MAX_BYTES:
            raise InvalidInput("", f"the file is over the limit of {MAX_BYTES:,} bytes")
        document = read_json(content) if path.suffix.lower() == ".json" else read_yaml(content)
        if document is None:
            raise InvalidInput("", "the file is empty")
        if not isinstance(document, dict):
            raise InvalidInput("", "the file must hold fields with their values, as in `name: value`")
        return model.parse(document)


def require_writable(option: str, path: Path, inputs: list[Path]) -> None:
    """Refuses a path before the work that would fill it, and leaves the disk as it was."""
    existed = path.exists()
    if existed and any(path.samefile(source) for source in inputs):
        raise InvalidInput(option, f"{path} is one of the input files; choose another name")
    if path.is_fifo():  # opening and closing it would end its reader's input
        return
    try:
        path.open("ab").close()
    except OSError as error:
        raise InvalidInput(option, f"cannot write {path}: {error.strerror}") from None
    if not existed:
        os.unlink(path.resolve())
