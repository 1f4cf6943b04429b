"""From the bytes of a CSV file to its text."""

import codecs
from collections.abc import Sequence
from contextlib import suppress

from app.common.errors import InvalidInput, quoted
from app.trials.imports.cells import UNDECODED

# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_GOOD_PER_BAD = 4  # text in a code page is valid UTF-8 only here and there
_WINDOWS = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]
_CODE_PAGES = [*_WINDOWS, "mac-roman", "cp850"]
_FAMILIES = ("utf-", "cp", "iso8859", "mac-", "koi8", "shift_jis", "euc_", "gb", "big5", "ascii", "tis-")


def known_encoding(name: str) -> str:
    """Python also has codecs that are not character sets, such as zlib."""
    with suppress(LookupError):
        if (codec := codecs.lookup(name).name).startswith(_FAMILIES) and codec != "utf-7":
            return codec
    raise ValueError(f"{quoted(name)} is not a known encoding; use a name such as utf-8 or windows-1252")


def decode(content: bytes, declared: str | None, words: Sequence[str]) -> tuple[str, list[str]]:
    """The text and, if the file does not say, the code pages that it may be in. The first was used.

    A stray byte in UTF-8 harms only its own cell, so it is replaced. In other encodings it can shift all that
    follows, so the file is refused.
    """
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if marked and marked != "utf-8":
        return _strictly(content, marked, "save it again as CSV UTF-8"), []
    if not marked:
        declared = declared or _unmarked_utf16(content)
    if marked or not declared:
        with suppress(UnicodeDecodeError):
            return content.decode(), []
    if declared and not declared.startswith("utf-8"):
        # A program may add rows in its own code page to a file that starts with UTF-8's mark.
        unmarked = content.removeprefix(codecs.BOM_UTF8)
        return _strictly(unmarked, declared, "save it again as CSV UTF-8, or name another `encoding`"), []
    if marked or declared or _mostly_utf8(content, words):
        return content.decode(errors="replace"), []
    pages = _likely_pages(content, words)
    return content.decode(pages[0]), pages


def respellings(text: str, pages: Sequence[str]) -> set[str]:
    """What the same bytes say in each code page."""
    spellings = {text}
    if not text.isascii():
        for page in pages[1:]:
            with suppress(UnicodeError):
                spellings.add(text.encode(pages[0]).decode(page))
    return spellings


def _mostly_utf8(content: bytes, words: Sequence[str]) -> bool:
    text = content.decode(errors="replace")
    bad = text.count(UNDECODED)
    good = len(text) - len(text.encode("ascii", "ignore")) - bad
    return good >= _GOOD_PER_BAD * bad or any(
        _holds(content, word, "utf-8") for word in words if not word.isascii()
    )


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) * 10 <= len(content[:2000]):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _strictly(content: bytes, encoding: str, advice: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InvalidInput("file", f"is not valid {encoding} text in line {line:,}; {advice}") from None


def _likely_pages(content: bytes, words: Sequence[str]) -> list[str]:
    """Those in which the file holds the most of the words that it is expected to hold."""
    foreign = [word for word in words if not word.isascii()]
    scores = {}
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            content.decode(page)
            scores[page] = sum(_holds(content, word, page) for word in foreign)
    return [page for page, score in scores.items() if score == max(scores.values())]


def _holds(content: bytes, word: str, page: str) -> bool:
    try:
        return any(
            form.encode(page) in content for form in {word, word.lower(), word.upper(), word.capitalize()}
        )
    except UnicodeEncodeError:
        return False
