"""Finds secrets anywhere in a reply: its headers, an error's text, a CSV cell, a file in a ZIP."""

import csv
import io
import json
import re
import zipfile
from base64 import b64decode, b64encode, urlsafe_b64encode

from pypdf import PdfReader

from tests.access.stage import (
    AGES,
    ARMS,
    DIED,
    FLOOR,
    FOLLOWED,
    GRADES,
    LONGER,
    SITE_REASON,
    SURVIVED,
    UNIT_REASON,
)

# Fields that give a secret away by holding anything at all.
_FIELDS = {
    "probabilities": "probabilities",
    "draws": "draws",
    "urn": "urns",
    "min_probability": "design",
    "outcome": "outcomes",
    "first_outcome": "outcomes",
    "secondary_outcomes": "outcomes",
    "outcome_status": "outcomes",
}


def secrets_in(reply, stage):
    fields = set()
    text = "\n".join([*reply.headers.values(), *_words(_documents(reply), fields)]).casefold()
    found = {kind for kind, marks in _marks(stage).items() if any(mark.casefold() in text for mark in marks)}
    if "/methods" not in reply.url.path:  # it describes these fields, and holds no trial's values
        found |= {_FIELDS[name] for name in fields if name in _FIELDS}
    request = f"{reply.url} {reply.request.read().decode()}"
    if reply.is_error:
        # An error may repeat the id that it was sent.
        found -= {f"{site} id" for site in AGES if f"{site}-patient" in request}
    found = {kind.removesuffix(" id") for kind in found}
    if not (found & set(AGES) or "-patient" in request):
        found = {"results" if kind in ("arms", "outcomes") else kind for kind in found}
    return found


def _marks(stage):
    key = stage.key
    return {
        "arms": ARMS,
        "outcomes": [SURVIVED, DIED, *GRADES, str(FOLLOWED)[:7], str(LONGER)[:7]],
        "design": [str(FLOOR)],
        "draws": [str(draw)[:12] for draw in stage.draws],
        "site_reasons": [SITE_REASON],
        "unit_reasons": [UNIT_REASON],
        "key": [key.hex(), b64encode(key).decode(), urlsafe_b64encode(key).decode()] if key else [],
        **{f"{site} id": [f"{site}-patient"] for site in AGES},
        **{site: [str(age), *stage.codes(site)] for site, age in AGES.items()},
    }


def _documents(reply):
    kind = reply.headers["content-type"].partition(";")[0]
    if kind == "application/zip":
        archive = zipfile.ZipFile(io.BytesIO(reply.content))
        return [{name: json.loads(archive.read(name))} for name in archive.namelist()]
    if kind == "text/csv":
        return list(csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig"))))
    if kind == "text/plain":
        return [reply.text]
    if kind == "text/html":
        pictures = re.findall(r"base64,([\w+/=]+)", reply.text)
        return [reply.text, *(b64decode(picture).decode() for picture in pictures)]
    if kind == "application/pdf":
        return [page.extract_text() for page in PdfReader(io.BytesIO(reply.content)).pages]
    assert kind.endswith("json"), f"the scanner cannot read {kind} yet"
    return reply.json()


def _words(value, fields):
    """Every key and value as text. Keys that hold something are also added to `fields`."""
    if isinstance(value, str) and value.startswith("{"):
        value = json.loads(value)
    if isinstance(value, dict):
        # A definition declares the arms and the outcome's labels to everyone.
        declared = ("arms", "outcome", "secondary_outcomes") if "sample_size" in value else ()
        declared += ("levels",) * ("column" in value)  # and so does the data dictionary
        # A scenario's responses are the statistician's guesses, not the trial's results.
        declared += ("response",) * ("replications" in value)
        for name, part in value.items():
            if name not in declared:
                # An outcome's name is no secret.
                if part not in (None, "", [], {}, "primary", "grade", "relapse"):
                    fields.add(name)
                yield name
                yield from _words(part, fields)
    elif isinstance(value, list):
        for part in value:
            yield from _words(part, fields)
    else:
        yield str(value)
