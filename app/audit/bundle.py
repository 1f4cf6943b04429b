"""The audit bundle: a ZIP of JSON files, verifiable without the service. See docs/reference/audit.md."""

import json
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import IO, Annotated, Literal, Self, TypeVar

from pydantic import BaseModel, Field, TypeAdapter, ValidationError, model_validator

from app.audit.verification.findings import Verification
from app.audit.verification.log import LogCheck
from app.common.documents import without_repeats
from app.common.errors import UrnwiseError, quoted
from app.store.chain import Event

MANIFEST = "manifest.json"
_PART = re.compile(r"events/\d{6}\.json")
_PART_BYTES = 1_000_000
_LARGEST_FILE = 16_000_000
_MAX_TOKENS = 1_000_000
_MAX_GROWTH = 200  # hashes do not compress, so a real bundle grows far less
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[{,]', re.DOTALL)
_EVENTS: TypeAdapter[list[Event]] = TypeAdapter(Annotated[list[Event], Field(fail_fast=True)])
Content = TypeVar("Content")


class BadBundle(UrnwiseError):
    pass


Key = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]


class BundleManifest(BaseModel):
    format: Literal[1, 2]  # 2 only with later_keys, so that other bundles stay as version 0.1.0 wrote them
    software_version: str
    trial: str
    rehearsal: bool
    events: int
    head: str
    sealed: bool
    key: Key | None  # that of the trial's opening
    later_keys: list[Key] = []  # those that restores made, oldest first

    @model_validator(mode="after")
    def _check_format(self) -> Self:
        if (self.format == 2) != bool(self.later_keys) or (self.later_keys and not self.key):
            raise ValueError("format 2, and no other, has later_keys beside its key")
        return self


class _Chunks:
    """Collects what the ZIP writer produces, so that it can be sent on at once."""

    def __init__(self) -> None:
        self._chunks: list[bytes] = []

    def write(self, chunk: bytes) -> int:
        self._chunks.append(bytes(chunk))
        return len(chunk)

    def flush(self) -> None:
        pass

    def close(self) -> None:
        pass

    def take(self) -> bytes:
        taken, self._chunks = b"".join(self._chunks), []
        return taken


def pack_bundle(manifest: BundleManifest, events: Iterator[Event]) -> Iterator[bytes]:
    chunks = _Chunks()
    with zipfile.ZipFile(chunks, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(MANIFEST, manifest.model_dump_json(indent=2, exclude_defaults=True))
        for number, part in enumerate(_parts(events), 1):
            archive.writestr(f"events/{number:06}.json", "[\n" + ",\n".join(part) + "\n]\n")
            yield chunks.take()
    yield chunks.take()


def _parts(events: Iterator[Event]) -> Iterator[list[str]]:
    part: list[str] = []
    size = 0
    for event in events:
        fields = {name: value for name, value in vars(event).items() if (name, value) != ("texts", None)}
        part.append(json.dumps(fields, ensure_ascii=False))
        size += len(part[-1])
        if size >= _PART_BYTES:
            yield part
            part, size = [], 0
    if part:
        yield part


def verify_bundle(file: IO[bytes], noted_head: str | None = None) -> Verification:
    """BadBundle if it cannot be read as a bundle at all."""
    try:
        size = file.seek(0, os.SEEK_END)
        with zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > 2 * _LARGEST_FILE + _MAX_GROWTH * size:
                raise BadBundle(
                    f"This unpacks to over {_MAX_GROWTH} times its size, which no audit bundle does."
                )
            return _verify(archive, noted_head)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        OverflowError,
        RuntimeError,
        ValueError,
    ) as error:
        cause = "".join(filter(str.isprintable, str(error)[:200]))
        raise BadBundle(f"This is not a readable audit bundle: {cause}.") from None


def _verify(archive: zipfile.ZipFile, noted_head: str | None) -> Verification:
    names = [name for name in archive.namelist() if not name.endswith("/")]
    parts = sorted(filter(_PART.fullmatch, names))
    # A second file of one name could show a person something other than what was checked.
    if MANIFEST not in names or len(set(names)) != len(names):
        raise BadBundle(f"This is not an audit bundle: it needs one {MANIFEST}, and each file only once.")
    manifest = _read(archive, MANIFEST, TypeAdapter(BundleManifest))
    keys = [bytes.fromhex(key) for key in (manifest.key, *manifest.later_keys) if key]

    def log() -> Iterator[Event]:
        for name in parts:
            yield from _read(archive, name, _EVENTS)

    check = LogCheck(manifest.sealed, keys, noted_head).run(log)
    trial, claimed = check.validator.trial, (manifest.events, manifest.head)
    same = trial is not None and (trial.id, trial.rehearsal) == (manifest.trial, manifest.rehearsal)
    message = "The manifest does not describe these events: some are missing, or it was changed."
    check.findings.require(same and claimed == (check.end.events, check.end.head), "chain", None, message)
    return check.report()


def _too_intricate(text: str) -> bool:
    """Two bytes of JSON can take a hundred in memory. The quick count includes what is inside text."""
    return sum(map(text.count, '[{,"')) > _MAX_TOKENS and any(
        islice(_TOKEN.finditer(text), _MAX_TOKENS, None)
    )


def _read(archive: zipfile.ZipFile, name: str, shape: TypeAdapter[Content]) -> Content:
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise BadBundle(f"{name} is packed in a way that bundles are not.")
    with archive.open(name) as file:
        content = file.read(_LARGEST_FILE + 1)
    if len(content) > _LARGEST_FILE:
        raise BadBundle(
            f"{name} unpacks to over {_LARGEST_FILE // 1_000_000} MB, which no bundle's file does."
        )
    text = content.decode("utf-8-sig")
    if _too_intricate(text):
        raise BadBundle(f"{name} holds more values than any bundle's file does.")
    try:
        return shape.validate_python(json.loads(text, object_pairs_hook=without_repeats), strict=True)
    except ValidationError as error:
        first = error.errors()[0]
        where = quoted(".".join(map(str, first["loc"])) or name)
        raise BadBundle(
            f"{name} is not in a format that this version reads: at {where}, {first['msg']}."
        ) from None
