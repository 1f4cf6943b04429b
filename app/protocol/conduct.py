"""The keys of a definition that guide the sites, and have no bearing on the allocation or the analysis."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from pydantic import Field

from app.common.errors import FieldError, InvalidInput, join_fields, listed, quoted
from app.common.model import Model
from app.common.text import Name, Title, fold
from app.common.times import TimeZone

MAX_QUESTIONS = 100
MAX_SCREENING_REASONS = 50
DEFAULT_SCREENING_REASONS = ["ineligible", "declined"]
OTHER_REASON = "other"
_PLACEHOLDERS = {"A": (r"[^\W\d_]", "A is a letter"), "9": ("[0-9]", "9 is a digit")}

Answers = dict[str, bool]


class EligibilityQuestion(Model):
    name: Name
    question: Title = Field(description="As the site reads it. It is answered with yes or no")
    must_be: bool = Field(True, description="The answer that lets a patient in")


class SiteSettings(Model):
    timezone: TimeZone | None = Field(None, description="In place of the trial's, for this site's staff")


def read_answers(
    questions: Sequence[EligibilityQuestion], given: Mapping[str, bool], partial: bool = False
) -> Answers:
    """In the order of the questions, whether or not they let the patient in. Every fault is reported."""
    names = [question.name for question in questions]
    faults = [
        FieldError("eligibility", f"{quoted(name)} is unknown; this trial asks {listed(names) or 'nothing'}")
        for name in given
        if name not in names
    ]
    if not partial:
        missing = (name for name in names if name not in given)
        faults += [FieldError(join_fields("eligibility", name), "needs an answer") for name in missing]
    if faults:
        raise InvalidInput.of(faults)
    return {name: given[name] for name in names if name in given}


def unmet(questions: Sequence[EligibilityQuestion], answers: Mapping[str, bool]) -> list[EligibilityQuestion]:
    """Those whose answer keeps the patient out."""
    return [one for one in questions if answers.get(one.name, one.must_be) != one.must_be]


def fits(id_format: str, participant: str) -> bool:
    """Letter case does not count, as everywhere in ids."""
    return _pattern(id_format).fullmatch(fold(participant)) is not None


@lru_cache(maxsize=64)
def _pattern(id_format: str) -> re.Pattern[str]:
    return re.compile(
        "".join(
            _PLACEHOLDERS[part][0] if part in _PLACEHOLDERS else re.escape(_folded_with_spaces(part))
            for part in re.split("([A9])", unicodedata.normalize("NFC", id_format))
        )
    )


def _folded_with_spaces(text: str) -> str:
    return fold(f"|{text}|")[1:-1]


def format_in_words(id_format: str) -> str:
    meanings = " and ".join(words for mark, (_, words) in _PLACEHOLDERS.items() if mark in id_format)
    return f"{id_format}, where {meanings}"


def require_placeholder(id_format: str) -> None:
    if not any(mark in id_format for mark in _PLACEHOLDERS):
        raise InvalidInput("id_format", "fits only one id; write A for each letter and 9 for each digit")
