"""What a sheet holds beside its values, and what becomes of that: another text in the cell, or a note."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcal.io.tables.grid import Grid, letters, listing, quote, row_numbers
from jaxcal.io.tables.numbers import STRUCK

PERCENT = "%"
# The most places that a note names.
MOST = 20

Place = tuple[int, int]


@dataclass
class Marks:
    """Rows and columns count from 0."""

    cells: dict[Place, str] = field(default_factory=dict)  # what to show in place of the value
    percent_if: dict[Place, Callable[[float], bool]] = field(default_factory=dict)  # where that depends on the value
    struck: list[Place] = field(default_factory=list)
    comments: dict[Place, str] = field(default_factory=dict)
    format_texts: dict[int, set[str]] = field(default_factory=dict)  # by column: words that a number format adds
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # the first and the last cell of each
    hidden_rows: list[range] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)

    def apply(self, rows: list[list[Any]]) -> None:
        """Make the cells say what the user sees in them."""
        for (row, column), mark in self.cells.items():
            rows.extend([] for _ in range(row + 1 - len(rows)))
            rows[row].extend([""] * (column + 1 - len(rows[row])))
            if mark != PERCENT:
                rows[row][column] = mark
            elif type(value := rows[row][column]) in (int, float):
                shown = (row, column) not in self.percent_if or self.percent_if[row, column](value)
                rows[row][column] = f"{100 * value:.12g}%" if shown else value
        for row, column in self.struck:
            if row < len(rows) and column < len(rows[row]) and rows[row][column] != "":
                rows[row][column] = f"{rows[row][column]} {STRUCK}"

    def notes(self, grid: Grid) -> Iterator[str]:
        if rows := _among(grid.numbers - 1, self.hidden_rows):
            listed = row_numbers(row + 1 for row in rows) if len(rows) <= MOST else f"{len(rows):,} rows"
            yield f"hidden cells were read like the others, in {listed}"
        if columns := _among(np.arange(grid.widths.max(initial=0)), self.hidden_columns):
            listed = "column" + "s" * (len(columns) > 1) + " " + ", ".join(map(letters, columns[:MOST]))
            yield f"hidden cells were read like the others, in {listed}"
        for column, texts in sorted(self.format_texts.items())[:MOST]:
            yield f"the number format of column {letters(column)} shows {listing(sorted(texts))}, which was not applied"
        for (row, column), text in sorted(self.comments.items())[:MOST]:
            yield f"cell {letters(column)}{row + 1} has the comment {quote(text)}"
        if len(self.comments) > MOST:
            yield f"{len(self.comments):,} cells have comments"


def _among(places: np.ndarray, spans: list[range]) -> list[int]:
    ends = np.searchsorted(places, [(span.start, span.stop) for span in spans])
    return sorted({place for start, stop in ends for place in places[start:stop].tolist()})
