"""What people get wrong when they type YAML, in their words and not the parser's."""

import re
import unicodedata
from itertools import pairwise

import yaml

from app.common.errors import quoted

_ODD_SPACES = "\u00a0\u2000-\u200b\u202f\u205f\u3000\ufeff"
_ODD_SPACE = re.compile(f"[{_ODD_SPACES}]")
_ODD_SYNTAX = re.compile(f"(?:^-|:)[{_ODD_SPACES}]")
_CURLY = re.compile("[“„‘«][^“”‘’»]*[“”‘’»]?|[“„‘].*[“”‘’]")
_SPECIAL_START = re.compile(r"(?:^\s*- +|: +|[\[,] *)([>|@%`*&!?][^,\]}]*)")
_NUMBER_SIGN = re.compile(r" #\d")
_DASH_WITHIN = re.compile(r"\n\s*- ")
_LONGEST_LINE = 1000  # as much of a line as is searched for a cause
_QUOTE = "put the value in straight double quotes"


def syntax_error(error: yaml.YAMLError, text: str) -> str:
    if isinstance(error, yaml.reader.ReaderError) and isinstance(error.character, int):
        line = text.count("\n", 0, text.find(chr(error.character))) + 1
        return f"line {line} has the invisible character U+{error.character:04X}; remove it"
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return " ".join(str(error).split())
    lines, mark = [line[:_LONGEST_LINE] for line in text.splitlines()] or [""], error.problem_mark
    last = min(mark.line, len(lines) - 1)
    start = min(error.context_mark.line, last) if error.context_mark else last
    for number, content in enumerate(lines, 1):
        if content.startswith("```"):
            return f"line {number} is a code fence (```); remove it"
    words = f"{error.context or ''} {error.problem}"
    for number in (last, start, max(last - 1, 0)):
        if cause := _bad_spacing(lines[number]):
            return f"line {number + 1} {cause}"
    number, cause = _bad_syntax(words, lines, start, last)
    return f"line {number + 1} {cause}"


def _bad_spacing(line: str) -> str | None:
    if re.match(r"[ -]*\t", line):
        return "is indented with a tab; use spaces"
    if found := re.search(f"(?:^[ -]*|: *)([{_ODD_SPACES}])", line):
        return _odd_space(found[1])
    return None


def _odd_space(character: str) -> str:
    return (
        f"has a {unicodedata.name(character).lower()} (U+{ord(character):04X}); type an ordinary space there"
    )


def _bad_syntax(words: str, lines: list[str], start: int, last: int) -> tuple[int, str]:
    if "single document" in words:
        return last, "starts a second document with ---; send one at a time"
    if "escape" in words or "hexdecimal" in words:
        return last, "has a backslash between double quotes; write it twice, or use single quotes"
    if "quoted scalar" in words:
        return start, "opens a quotation mark that does not close; close it with the same straight mark"
    if found := _SPECIAL_START.search(lines[last]):
        return last, _special(found[1].strip())
    if "flow" in words:
        return start, (
            f"opens a bracket that does not close, or a comma is missing before line {last + 1} ends. "
            "If a value has a comma, a colon or a bracket in it, put it in double quotes"
        )
    for number in (start, last, max(last - 1, 0)):
        if re.match(r"[ -]*\w+(:[^\s:]| *=)", lines[number]):
            return number, "needs a colon and then a space after the field's name"
    if "mapping values" in words and re.search(r": .*:(\s|$)", lines[last]):
        return last, f"has a second colon; {_QUOTE}"
    if "simple key" in words:
        return start, "has no colon after the field's name, or no dash and space before a list's item"
    if re.search(r"""(: |- )("[^"]*"|'[^']*'|\[[^\]]*\])\s*[^\s#]""", lines[last]):
        return last, "has text after a closing quotation mark or bracket; put quotes around the whole value"
    return (
        last,
        "does not line up with the lines above it; check its indent, and the colon on the line before",
    )


def _special(value: str) -> str:
    value = "".join(filter(str.isprintable, value))
    return f'has a value that starts with {value[0]}, which has a meaning in YAML; {_QUOTE}, as in "{value[:40]}"'


def misread_scalar(node: yaml.ScalarNode, text: str, *, prose: bool) -> str | None:
    """Why valid YAML probably does not say what was meant. In `prose`, such as a title, more is allowed."""
    start, end, value = node.start_mark.index, node.end_mark.index, node.value
    if node.style in (">", "|") and not value:
        return _special(text[start:end].strip())
    if node.tag.startswith("!"):
        return _special(text[start:end].strip())
    if node.style:
        return None
    if prose:
        return None
    if _ODD_SYNTAX.search(value) and (found := _ODD_SPACE.search(value)):
        return _odd_space(found[0])
    if _CURLY.fullmatch(value):
        return 'has curly quotation marks, which would become part of the value; use straight ones (")'
    if _DASH_WITHIN.search(text, start, end):
        return "is joined to the item below it, which is indented further; line up the dashes"
    return None


def cut_short(node: yaml.ScalarNode, text: str) -> str | None:
    """In a name such as Ward #1, the number would be lost."""
    if not node.style and node.value and _NUMBER_SIGN.match(text, node.end_mark.index):
        return f"has a # that starts a comment and cuts the value short; {_QUOTE}, or a space after the #"
    return None


def misread_key(node: yaml.ScalarNode, text: str) -> str | None:
    if not node.style and _ODD_SPACE.match(node.value):
        return _odd_space(node.value[0])
    return misread_scalar(node, text, prose=False)


def lone_key(node: yaml.ScalarNode, text: str) -> str | None:
    """Between braces, a key with no value is usually the rest of the value before it."""
    start, end = node.start_mark.index, node.end_mark.index
    if re.fullmatch(r"\d,\d", text[max(start - 2, 0) : start + 1]):
        return "has a comma inside a number; write decimals with a point, and thousands with no mark"
    if not node.style and re.match(r"\w+:\S", node.value):
        return "needs a space after each colon"
    if not text[end : end + 20].lstrip().startswith(":"):
        return f"has {quoted(node.value)} with no value; if it belongs to the value before it, {_QUOTE}"
    return None


def splits_number(items: list[yaml.Node], text: str) -> bool:
    """Whether a list such as [0,5 mg, 1 mg] has a comma inside a number and a comma with a space elsewhere."""
    gaps = [text[left.end_mark.index - 1 : right.start_mark.index + 1] for left, right in pairwise(items)]
    inside = [bool(re.fullmatch(r"\d,\d", gap)) for gap in gaps]
    return any(inside) and not all(inside) and not any(map(all, pairwise(inside)))
