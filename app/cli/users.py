"""`urnwise user`."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from app.settings import Settings

command = typer.Typer(help="Invite people, and let them back in.", no_args_is_help=True)
Address = Annotated[str, typer.Option(help="The person's own e-mail address.")]
_tell = partial(typer.echo, err=True)


@command.command()
def invite(
    email: Address,
    name: Annotated[str, typer.Option(help="The person's name; the audit log shows it.")],
    role: Annotated[str, typer.Option(help="admin, site, pharmacy, statistician, board or auditor.")],
    trial: Annotated[str | None, typer.Option(help="Limit the role to one trial.")] = None,
    site: Annotated[str | None, typer.Option(help="For site and pharmacy: one site, or * for all.")] = None,
) -> None:
    """Give a person a role, and print their invitation link, alone, on standard output."""
    from app.accounts.users import GrantRequest, UserRequest, invite_as_operator
    from app.cli.new_database import warn_if_new
    from app.cli.operator import operator
    from app.operations.startup import started
    from app.settings import Settings

    grant = GrantRequest.parse({"role": role, "trial": trial, "site": site})
    request = UserRequest.parse({"email": email, "name": name, "grants": [grant]})
    warn_if_new(settings := Settings(), _tell)
    with started(settings) as installation:
        user = invite_as_operator(installation.service, operator(), request)
    if user.link:
        _show(user.link, settings)
    else:
        _tell(
            f"{user.name} has an account, which now holds this role. For a new link, use `urnwise user reset`."
        )


@command.command()
def reset(email: Address) -> None:
    """Print a link with which a person chooses a new password and sets up a new authenticator app."""
    from app.accounts.users import reset_as_operator
    from app.cli.operator import operator
    from app.common.mail import fold_email
    from app.operations.startup import require_existing, started
    from app.settings import Settings

    require_existing(settings := Settings())
    with started(settings) as installation:
        _show(reset_as_operator(installation.service, operator(), fold_email(email)), settings)


def _show(link: str, settings: "Settings") -> None:
    print(link)
    if settings.public_url is None:
        _tell("URNWISE_PUBLIC_URL is not set, so the link has the service's default address.")
