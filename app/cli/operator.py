"""Whoever runs a command, as the audit log names them."""

import getpass

from app.accounts.permissions import Actor


def operator() -> Actor:
    try:
        account = getpass.getuser().encode(errors="replace").decode()
    except (KeyError, OSError):  # a container's user may have no name
        account = None
    return Actor(token_id=None, name="command line", role="admin", on_behalf_of=account)
