"""Refuses a server that could forget an assignment after it has been given out."""

from sqlalchemy import func, select

from app.common.errors import UrnwiseError
from app.store.database import Database

_RISKS = {
    "fsync": "a power cut could lose assignments that were given out. Turn it on",
    "synchronous_commit": "a crash could lose assignments that were given out. Turn it on for the server, "
    "the database and the role",
    "full_page_writes": "a power cut could corrupt the data. Turn it on or, if the storage never writes part "
    "of a page (ZFS, for one), set URNWISE_ATOMIC_PAGE_WRITES=true",
}


def require_durable(database: Database, atomic_page_writes: bool = False) -> None:
    """Reads the values that our own sessions get, whichever level sets them."""
    with database.transaction() as connection:
        off = [name for name in _RISKS if connection.scalar(select(func.current_setting(name))) == "off"]
    needed = [name for name in off if not (atomic_page_writes and name == "full_page_writes")]
    if needed:
        raise UrnwiseError(" ".join(f"PostgreSQL has {name} off, so {_RISKS[name]}." for name in needed))
