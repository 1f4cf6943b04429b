"""From settings to a service that is ready: database running, durable and migrated, master key checked."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from app.common.errors import UrnwiseError
from app.settings import Settings
from app.store.database import Database, require_durable
from app.store.embedded import EmbeddedServer, default_data_dir
from app.store.embedded.cluster import Cluster
from app.store.master_key import KeyPlace, unlock
from app.store.roles import require_rights
from app.store.schema import migrate
from app.trials.service import Service


@dataclass(frozen=True)
class Installation:
    service: Service
    data_dir: Path
    embedded: EmbeddedServer | None


def data_dir_of(settings: Settings) -> Path:
    return (settings.data_dir or default_data_dir()).expanduser().absolute()


def key_place(settings: Settings) -> KeyPlace:
    return KeyPlace(
        settings.master_key.get_secret_value() if settings.master_key else None, data_dir_of(settings)
    )


def would_make_database(settings: Settings) -> bool:
    return settings.database_url is None and not Cluster(data_dir_of(settings)).folder.exists()


def require_existing(settings: Settings) -> None:
    """For commands that must not make a new database in a mistyped folder."""
    if would_make_database(settings):
        raise UrnwiseError(
            f"There is no database in {data_dir_of(settings)}. "
            "Set URNWISE_DATA_DIR or URNWISE_DATABASE_URL as the service has it."
        )


@contextmanager
def connected(settings: Settings) -> Iterator[tuple[Database, EmbeddedServer | None]]:
    """The database as it is, unchecked."""
    with ExitStack() as stack:
        embedded = None
        if settings.database_url is None:
            embedded = stack.enter_context(EmbeddedServer(data_dir_of(settings)))
            url = embedded.url
        else:
            url = settings.database_url.get_secret_value()
        yield stack.enter_context(closing(Database(url))), embedded


@contextmanager
def started(settings: Settings) -> Iterator[Installation]:
    mail_server, provider = settings.mail_server(), settings.identity_provider()
    with connected(settings) as (database, embedded):
        require_durable(database, settings.atomic_page_writes)
        migrate(database)
        require_rights(database)
        key = unlock(database, key_place(settings))
        service = Service(
            database, key, mail_server=mail_server, identity_provider=provider, public_url=settings.public_url
        )
        yield Installation(service, data_dir_of(settings), embedded)
