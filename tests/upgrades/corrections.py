"""Defaults that changed because they gave a wrong result. Correcting a wrong result is no break."""

from copy import deepcopy
from typing import NamedTuple


class CorrectedDefault(NamedTuple):
    schema: str  # its name in the release's OpenAPI document
    field: str
    was: object
    now: object  # None if the document no longer states a default
    reason: str


# By the release that had the wrong default. An entry fails the check unless today's default is its `now`.
CORRECTIONS: dict[str, list[CorrectedDefault]] = {
    "0.1.0": [
        CorrectedDefault(
            "Monitoring",
            "statistic",
            "wald",
            "analysis",
            "The Wald statistic did not keep the plan's stated error rate. Stored plans name theirs, and keep it.",
        )
    ]
}


def corrected(document, corrections):
    """A release's OpenAPI document, with the defaults that it should have had."""
    document = deepcopy(document)
    for correction in corrections:
        field = document["components"]["schemas"][correction.schema]["properties"][correction.field]
        assert field["default"] == correction.was != correction.now, correction
        assert correction.reason, correction
        field["default"] = correction.now
    return document


# Forms of a value that only a new kind of trial has, so that no program written for a release ever meets them.
NEW_FORMS = {"0.1.0": ["FollowUp"]}


def without_forms(part, names):
    """Today's OpenAPI document, with those alternatives left out of every `anyOf`."""
    if isinstance(part, list):
        return [without_forms(item, names) for item in part]
    if not isinstance(part, dict):
        return part
    left_out = [{"$ref": f"#/components/schemas/{name}"} for name in names]
    kept = {"anyOf": [form for form in part["anyOf"] if form not in left_out]} if "anyOf" in part else {}
    return {key: without_forms(value, names) for key, value in (part | kept).items()}
