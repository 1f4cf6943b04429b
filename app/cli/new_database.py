"""A command that was not given the service's settings would succeed, on a new database of its own."""

from collections.abc import Callable

from app.operations.startup import data_dir_of, would_make_database
from app.settings import Settings


def warn_if_new(settings: Settings, warn: Callable[[str], object]) -> None:
    if would_make_database(settings):
        warn(
            f"Making a new database in {data_dir_of(settings)}. To reach a service that exists already, run "
            "this as its user, with its URNWISE_DATA_DIR or URNWISE_DATABASE_URL."
        )
