"""Charts as SVG text. matplotlib is loaded by the first chart, not by importing this package."""

from app.reports.charts.data import Panel, Scale, Series
from app.reports.charts.kinds import data_uri, dot_chart, image, line_chart

__all__ = ["Panel", "Scale", "Series", "data_uri", "dot_chart", "image", "line_chart"]
