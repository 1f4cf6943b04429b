"""Setting up a new installation's first admin and statistician, from the link that `serve` prints."""

from pydantic import model_validator
from sqlalchemy import Connection

from app.accounts.links import DeadLink, new_link
from app.accounts.permissions import Actor
from app.accounts.tokens import digest_of
from app.accounts.users import GrantRequest, InvitedUser, UserRequest, changing_accounts
from app.common.errors import InvalidInput
from app.common.mail import AccountAddress
from app.common.model import Model
from app.common.text import Name, fold
from app.store import links, trials, users
from app.store.storage import Storage

# Whoever reads what `serve` prints stands where the command line does.
_INSTALLER = Actor(token_id=None, name="set-up link", role="admin")


class FirstPeople(Model):
    admin_name: Name
    admin_email: AccountAddress
    statistician_name: Name
    statistician_email: AccountAddress

    @model_validator(mode="after")
    def _two_people(self) -> "FirstPeople":
        for part in ("email", "name"):
            if fold(getattr(self, f"admin_{part}")) == fold(getattr(self, f"statistician_{part}")):
                raise InvalidInput(
                    f"statistician_{part}", "must be another person's: the admin may not see the arms"
                )
        return self


def set_up_link(storage: Storage) -> str | None:
    with storage.database.transaction() as connection:
        return None if _is_in_use(connection) else new_link(storage, connection, "set-up")


def _is_in_use(connection: Connection) -> bool:
    """Then a reader of the server's output could take over an invited account, or come to see an arm."""
    return users.any_exists(connection) or trials.any_enrolled(connection)


def check_set_up_link(storage: Storage, secret: str) -> None:
    with storage.database.transaction() as connection:
        _require_usable(connection, secret)


def _require_usable(connection: Connection, secret: str) -> None:
    link = links.find(connection, digest_of(secret))
    if link is None or link.purpose != "set-up" or _is_in_use(connection):
        raise DeadLink


def set_up(storage: Storage, secret: str, people: FirstPeople) -> list[InvitedUser]:
    requests = [
        UserRequest(name=people.admin_name, email=people.admin_email, grants=[GrantRequest(role="admin")]),
        UserRequest(
            name=people.statistician_name,
            email=people.statistician_email,
            grants=[GrantRequest(role="statistician")],
        ),
    ]
    with changing_accounts(storage, _INSTALLER) as change:
        _require_usable(change.connection, secret)
        links.remove_all(change.connection, None)
        return [change.invite(request)[0] for request in requests]
