"""What a chart is given."""

from collections.abc import Sequence
from dataclasses import dataclass

Values = Sequence[float | None]


@dataclass(frozen=True)
class Series:
    """A value for each position on a line chart, or each row of a dot chart. None leaves a gap.

    A name keeps its colour, marker and dash in every panel.
    """

    name: str
    values: Values
    interval: tuple[Values, Values] | None = None  # a band around a line, or whiskers through a dot
    box: tuple[Values, Values] | None = None  # dot charts: a thick bar inside the whiskers
    reference: Values | None = None  # what the values are held against, such as a limit


@dataclass(frozen=True)
class Scale:
    """An axis. Ends that are not given follow the data."""

    label: str = ""
    percent: bool = False
    low: float | None = None
    high: float | None = None
    ticks: Sequence[float] | None = None
    whole: bool = False
    mark: float | None = None  # a line across the panel, such as no difference
    log: bool = False  # for a dot chart of ratios, with both ends given


@dataclass(frozen=True)
class Panel:
    """Panels share the chart's scale of values, unless they bring their own."""

    title: str
    series: Sequence[Series]
    scale: Scale | None = None


@dataclass(frozen=True)
class Annotation:
    """A column of text beside a dot chart, with a cell for each row."""

    title: str
    cells: Sequence[str]


@dataclass(frozen=True)
class Curve:
    """It holds each share from its time until the next."""

    name: str
    style: int  # so that an arm looks the same in every chart
    times: Sequence[float]
    shares: Sequence[float]
    censored: tuple[Sequence[float], Sequence[float]]  # the times and heights of its tick marks
    at_risk: Sequence[int]  # at each tick of the axis


@dataclass(frozen=True)
class Bar:
    name: str
    counts: Sequence[int]
    labels: Sequence[str]  # each is written in its part if it fits


@dataclass(frozen=True)
class Box:
    title: str
    lines: Sequence[str] = ()


@dataclass(frozen=True)
class Stage:
    """A step that all participants pass, and those who leave after it."""

    box: Box
    leaving: Box | None = None
