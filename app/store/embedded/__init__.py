"""The PostgreSQL that Urnwise runs for itself when no database is named."""

from app.store.embedded.files import default_data_dir
from app.store.embedded.server import EmbeddedServer

__all__ = ["EmbeddedServer", "default_data_dir"]
