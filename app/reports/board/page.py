"""A report as one HTML file, with no script and nothing to fetch."""

from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files

from jinja2 import Environment, StrictUndefined, Template
from markupsafe import Markup

from app.reports.board.document import Document, retyped
from app.reports.board.lettering import kept_in_order
from app.reports.charts import image


def html_of(document: Document) -> bytes:
    return _template().render(document=retyped(document, kept_in_order)).encode()


@cache
def _template() -> Template:
    shared, own = files("app.reports") / "templates", files("app.reports.board") / "templates"
    styles = "".join(path.read_text(encoding="utf-8") for path in (shared / "report.css", own / "board.css"))
    digest = b64encode(sha256(styles.encode()).digest()).decode()
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    values = {"image": image, "stylesheet": Markup(styles), "digest": digest}
    return environment.from_string((own / "board.html").read_text(encoding="utf-8"), values)
