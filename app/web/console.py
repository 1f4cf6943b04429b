"""Adds the console to the application."""

import pkgutil
from importlib import import_module

from fastapi import FastAPI
from starlette.staticfiles import StaticFiles

from app.web import pages
from app.web.rendering import STATIC


def install(app: FastAPI) -> None:
    """Every module in `pages` offers its `routes`."""
    app.mount("/static", StaticFiles(directory=STATIC))
    for module in pkgutil.iter_modules(pages.__path__):
        app.router.routes += import_module(f"{pages.__name__}.{module.name}").routes.routes
