"""What all plots share: colours, and labels that stay plain text."""

import textwrap
from typing import Any

from matplotlib.axes import Axes

from jaxcal.report.text import printable

INK, BLUE, ORANGE, GREY = "#222222", "#0072b2", "#d55e00", "#888888"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
CROWD = 500  # more points than this are drawn small, and as pixels


def or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def short(text: str, width: int = 60) -> str:
    text = " ".join(printable(text).split())
    return text if len(text) <= width else text[: width - 1] + "…"


def name(ax: Axes, x: str | None = None, y: str | None = None) -> Axes:
    if x is not None:
        ax.set_xlabel(short(x), **PLAIN)
    if y is not None:
        ax.set_ylabel(textwrap.fill(short(y), 36), **PLAIN)
    return ax


def legend(ax: Axes, columns: int = 3) -> Axes:
    """Above the axes, where it hides no data."""
    tight: dict[str, Any] = {"borderaxespad": 0, "columnspacing": 1.2, "handlelength": 1.4, "handletextpad": 0.5}
    box = ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small", **tight)
    for text in box.get_texts():
        text.update(PLAIN)
    return ax


def points(ax: Axes, x: Any, y: Any, **keywords: Any) -> None:
    style: dict[str, Any] = {"fmt": "o", "color": INK, "markersize": 3.5, "elinewidth": 0.9, "zorder": 3}
    crowd: dict[str, Any] = {"markersize": 1, "elinewidth": 0.2, "rasterized": True, "zorder": 0.5}
    ax.errorbar(x, y, **(style | (crowd if len(x) > CROWD else {}) | keywords))


def percent(level: float) -> str:
    return f"{100 * level:.10g} %"
