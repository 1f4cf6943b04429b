"""From settings to a service that is ready: database running and migrated, master key checked."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from app.settings import Settings
from app.store.database import Database
from app.store.embedded import EmbeddedServer, default_data_dir
from app.store.master_key import unlock
from app.store.schema import migrate
from app.trials.service import Service


@dataclass(frozen=True)
class Installation:
    service: Service
    data_dir: Path
    embedded: EmbeddedServer | None


@contextmanager
def started(settings: Settings) -> Iterator[Installation]:
    data_dir = (settings.data_dir or default_data_dir()).expanduser().absolute()
    with ExitStack() as stack:
        embedded = None
        if settings.database_url is None:
            embedded = stack.enter_context(EmbeddedServer(data_dir))
            url = embedded.url
        else:
            url = settings.database_url.get_secret_value()
        database = stack.enter_context(closing(Database(url)))
        migrate(database)
        configured = settings.master_key.get_secret_value() if settings.master_key else None
        yield Installation(Service(database, unlock(database, configured, data_dir)), data_dir, embedded)
