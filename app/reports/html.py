"""Self-contained HTML reports: no script, and nothing fetched from anywhere."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from app import __version__
from app.reports.charts import image

TEMPLATES = files("app.reports") / "templates"
_environment = Environment(
    loader=PackageLoader("app.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_environment.globals |= {"image": image, "version": __version__}


def render(template: str, *stylesheets: str, **values: object) -> str:
    """The page carries its own security policy, since it is also opened as a saved file."""
    styles = "".join((TEMPLATES / name).read_text(encoding="utf-8") for name in ("report.css", *stylesheets))
    digest = b64encode(sha256(styles.encode()).digest()).decode()
    return _environment.get_template(template).render(values, stylesheet=Markup(styles), digest=digest)
