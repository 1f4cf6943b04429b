"""Inviting a team from a list that was pasted from a spreadsheet or an e-mail."""

import csv
import re
from collections.abc import Iterator

from app.accounts.permissions import Actor
from app.accounts.users import GrantRequest, InvitedUser, UserRequest, changing_accounts
from app.common.errors import Conflict, FieldError, InvalidInput
from app.common.text import fold
from app.store.storage import Storage

MAX_LINES = 200
_MAX_LINE_LENGTH = 1000
_BRACKETED = re.compile(r"([^<>]*)<([^<>]*)>([^<>]*)")
_HEADINGS = {"email", "e-mail", "email address", "e-mail address"}


def invite_team(storage: Storage, actor: Actor, text: str, grant: GrantRequest) -> list[InvitedUser]:
    """Everyone or nobody. Each gets `grant`, at their line's site if it names one."""
    actor.require_may_grant(grant.role, grant.trial)
    lines, faults = list(_lines(text)), []
    names: dict[str, str] = {}
    invited: dict[str, InvitedUser] = {}
    with changing_accounts(storage, actor) as change:
        for number, line in lines:
            try:
                request = _request(line, grant)
                if names.setdefault(request.email, fold(request.name)) != fold(request.name):
                    raise InvalidInput("", "an earlier line has this address with another name")
                user, _ = change.invite(request)
            except InvalidInput as error:
                causes = [FieldError(one.field.rpartition(".")[2], one.message) for one in error.faults]
                faults += [FieldError("people", f"line {number}: {cause}") for cause in causes]
            except Conflict as error:
                faults.append(FieldError("people", f"line {number}: {error}"))
            else:
                if (earlier := invited.get(user.id)) and not (user.link or user.mailed):
                    user.link, user.mailed = earlier.link, earlier.mailed  # one person, at a second site
                invited[user.id] = user
        if faults:
            raise InvalidInput.of(faults)
    return list(invited.values())


def _lines(text: str) -> Iterator[tuple[int, str]]:
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip(" \t,;")]
    if lines and "@" not in lines[0][1] and _HEADINGS & set(map(fold, re.split("[\t,;]", lines[0][1]))):
        del lines[0]
    if not 1 <= len(lines) <= MAX_LINES:
        raise InvalidInput("people", f"must have from 1 to {MAX_LINES} people, each on a line of their own")
    yield from lines


def _request(line: str, grant: GrantRequest) -> UserRequest:
    cells = [cell for cell in _cells(line) if cell] if len(line) <= _MAX_LINE_LENGTH else []
    addresses = [position for position, cell in enumerate(cells) if "@" in cell]
    # An address in third place follows a name with a comma in it, or a first and a last name: do not guess.
    if len(cells) not in (2, 3) or addresses not in ([0], [1]):
        raise InvalidInput("", "write a name and one e-mail address, and then a site if you need one")
    email = cells.pop(addresses[0])
    wanted = grant.model_dump() | ({"site": cells[1]} if cells[1:] else {})
    return UserRequest.parse({"email": email, "name": cells[0], "grants": [wanted]})


def _cells(line: str) -> list[str]:
    if found := _BRACKETED.fullmatch(line):
        return [part.strip(' \t,;"') for part in found.groups()]
    separator = next((mark for mark in "\t;" if mark in line.strip(" ;")), ",")
    return [
        cell.strip()
        for cell in next(csv.reader([line.strip(" ;")], delimiter=separator, skipinitialspace=True))
    ]
