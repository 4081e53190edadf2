"""Figures that go to a file or into a page. They never touch pyplot, and so need no display."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcal.base.errors import InputError
from jaxcal.base.files import write_atomically

FORMATS = ("png", "pdf", "svg")
MAX_PANELS = 30


def new(size: tuple[float, float], rows: int = 1, **layout: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=size, layout="constrained")
    return figure, list(figure.subplots(rows, squeeze=False, **layout)[:, 0])


def render(figure: Figure, kind: str) -> bytes:
    """In SVG the text stays text, and the viewer finds a font for any script."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxcal"}), warnings.catch_warnings():
        if kind == "svg":
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


@contextlib.contextmanager
def written_to(path: str, rows: int = 1, **layout: Any) -> Iterator[list[Axes]]:
    """Axes one above another, which are saved in the format of the path's extension."""
    if (kind := Path(path).suffix[1:].lower()) not in FORMATS:
        raise InputError(f"its name must end in .{', .'.join(FORMATS[:-1])} or .{FORMATS[-1]}")
    if rows > MAX_PANELS:
        raise InputError(f"it would have {rows} panels, and the limit is {MAX_PANELS}")
    figure, panels = new((7, 2.2 + 2.2 * rows), rows, **layout)
    yield panels
    write_atomically(path, render(figure, kind))
