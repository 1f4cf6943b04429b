"""Only app/accounts/permissions.py tests a role, or the trial that a token is limited to."""

import ast
import re

import pytest

from tests.support.processes import ROOT

_ROLE = re.compile(r"""(.*[._])?role|.*\[['"]role['"]\]|.*(actor|caller)\.trial""")
_IN_TEMPLATE = re.compile(
    r"\.role\s*(==|!=|in\b|not\s+in\b|is\b)|(==|!=|\[)\s*[\w.]*\.role\b|\bif\b[^%}]*\.role\b"
)
# It says what a log of this format holds, whatever the permissions become.
_FORMAT_RULE = ("app/audit/verification/log.py", "event.actor['role'] == 'statistician'")


def role_tests(source):
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Compare():
                tested = [node.left, *node.comparators]
            case ast.Match():
                tested = [node.subject]
            case ast.Subscript():
                tested = [node.slice]
            case ast.Call(func=ast.Attribute(attr="get")):
                tested = node.args
            case _:
                continue
        # A bare name is only tested against a literal here: PostgreSQL's roles have that name too.
        literal = any(
            isinstance(part, ast.Constant) and part.value for one in tested for part in ast.walk(one)
        )
        if any(
            _ROLE.fullmatch(ast.unparse(one)) and (literal or not isinstance(one, ast.Name)) for one in tested
        ):
            yield ast.unparse(node)


@pytest.mark.parametrize(
    "source",
    [
        "actor.role == 'admin'",
        "role in ('site', 'pharmacy')",
        "request.role not in SOME_ROLES",
        "ALLOWED[ctx.actor.role]",
        "ALLOWED.get(actor.role)",
        "actor.trial not in (None, row.trial)",
        "match actor.role:\n case 'site': pass",
    ],
)
def test_the_search_finds_a_test_of_a_role(source):
    assert list(role_tests(source))


def test_no_other_module_tests_a_role():
    found = {
        (path.relative_to(ROOT).as_posix(), test)
        for path in (ROOT / "app").rglob("*.py")
        if path != ROOT / "app/accounts/permissions.py"
        for test in role_tests(path.read_text("utf-8"))
    }
    assert found == {_FORMAT_RULE}


def test_no_template_tests_a_role():
    assert _IN_TEMPLATE.search('{% if ctx.actor.role == "site" %}')
    templates = list((ROOT / "app").rglob("*.html"))
    assert templates
    assert [path.name for path in templates if _IN_TEMPLATE.search(path.read_text("utf-8"))] == []
