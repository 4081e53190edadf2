"""The parts of which a report is made. They hold plain text; the template escapes it."""

import base64
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes

from jaxcal.report import figures

MAX_ROWS = 1000
WIDE, HALF = (7.0, 3.3), (4.3, 3.5)


class Grid(NamedTuple):
    """A table. Its first column is text, and the others are numbers."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Picture(NamedTuple):
    caption: str
    svg: str  # in base 64
    half: bool


class Section(NamedTuple):
    title: str
    parts: Sequence[str | Grid | Picture]


class Page(NamedTuple):
    subject: str
    warnings: Sequence[str]
    sections: Sequence[Section]


def picture(caption: str, draw: Callable[[Axes], Any], half: bool = False) -> Picture:
    figure, (ax,) = figures.new(HALF if half else WIDE)
    draw(ax)
    return Picture(caption, base64.b64encode(figures.render(figure, "svg")).decode(), half)


def first_rows(count: int) -> tuple[range, str]:
    """The rows that are listed, and what a caption must say of the others."""
    return range(min(count, MAX_ROWS)), f" The first {MAX_ROWS:,} of {count:,} are listed." * (count > MAX_ROWS)
