"""Self-contained HTML reports: no script, and nothing fetched from anywhere."""

from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from app import __version__
from app.reports.charts import image


@cache
def _stylesheet() -> str:
    return (files("app.reports") / "templates" / "report.css").read_text(encoding="utf-8")


def content_security_policy() -> str:
    """All that a report needs. Send it as the header when serving one."""
    digest = b64encode(sha256(_stylesheet().encode()).digest()).decode()
    return (
        f"default-src 'none'; img-src data:; style-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'"
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("app.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        image=image, stylesheet=Markup(_stylesheet()), policy=content_security_policy(), version=__version__
    )
    return environment


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)
