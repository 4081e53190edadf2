"""The parts of which a report is made. They hold plain text; the template escapes it."""

import base64
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from jaxcal.base.findings import Finding
from jaxcal.base.formatting import last_place, rounded
from jaxcal.base.types import Numbers, Values
from jaxcal.report import figures

MAX_ROWS = 1000
WIDE, HALF = (7.0, 3.3), (4.3, 3.5)


class Grid(NamedTuple):
    """A table. The columns in ``text`` hold words, and the others numbers."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text: Sequence[int] = (0,)


class Statement(NamedTuple):
    """A sentence that stands out."""

    statement: str


class Picture(NamedTuple):
    caption: str
    svg: str  # in base 64
    half: bool


Parts = list[str | Grid | Picture | Statement]


class Section(NamedTuple):
    title: str
    parts: Parts
    findings: Sequence[Finding] = ()  # of the result that it shows. They join the fit's on the first page


class Page(NamedTuple):
    subject: str
    warnings: Sequence[str]
    front: Sequence[Section]  # of the first page, which can stand alone
    sections: Sequence[Section]


def picture(caption: str, draw: Callable[[Axes], object], half: bool = False) -> Picture:
    figure, (ax,) = figures.new(HALF if half else WIDE)
    draw(ax)
    return Picture(caption, base64.b64encode(figures.render(figure, "svg")).decode(), half)


def tidy(cells: Sequence[str]) -> list[str]:
    return [{"inf": "∞", "-inf": "−∞", "nan": "–"}.get(cell, cell) for cell in cells]


def matched(values: Numbers | Sequence[float], u: Numbers | Sequence[float], scientific: bool) -> list[str]:
    """A column of values, each to the last place of its u at two digits."""
    return tidy([rounded(value, own, scientific=scientific) for value, own in zip(values, u, strict=True)])


def exact(values: Values, scientific: bool = False, u: ArrayLike = 0) -> list[str]:
    """A column of given values, all with as many decimals as the longest needs, up to 12 significant digits.

    Values that lie close together far from zero get up to 15. They are filled with zeros as far as the first digit of
    the least ``u``.
    """
    values, u = np.asarray(values, float), float(np.min(u))
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    scientific = scientific or bool(len(sizes) and not 1e-9 <= sizes.max() < 1e13)
    digits = 15 if len(sizes) and 0 < np.ptp(values[np.isfinite(values)]) < 1e-5 * sizes.max() else 12
    most = digits - 1 if scientific or not len(sizes) else max(-last_place(sizes.max(), digits), 0)
    form = "e" if scientific else "f"
    least = max(-last_place(u, 1), 0) if u > 0 and not scientific else 0

    def is_enough(decimals: int) -> bool:
        return all(abs(float(f"{size:.{decimals}{form}}") - size) <= 10.0 ** -(digits + 1) * size for size in sizes)

    decimals = next(filter(is_enough, range(least, most)), most)
    return tidy([f"{value + 0.0:.{decimals}{form}}" for value in values])


def of_columns(caption: str, columns: Sequence[tuple[str, Sequence[str]]], text: Sequence[int] = (0,)) -> Grid:
    header, cells = zip(*columns, strict=True)
    return Grid(caption, header, list(zip(*cells, strict=True)), text)


def first_rows(count: int) -> tuple[range, str]:
    """The rows that are listed, and what a caption must say of the others."""
    return range(min(count, MAX_ROWS)), f" The first {MAX_ROWS:,} of {count:,} are listed." * (count > MAX_ROWS)
