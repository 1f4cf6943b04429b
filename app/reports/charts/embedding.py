"""Puts a chart in a page. As an image it can run nothing, and needs only `img-src data:` of a security policy."""

from base64 import b64encode

from markupsafe import Markup


def data_uri(svg: str) -> str:
    return f"data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}"


def image(svg: str, alt: str) -> Markup:
    return Markup('<img class="chart" src="{}" alt="{}">').format(data_uri(svg), alt)
