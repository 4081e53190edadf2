"""Cells with the positions at which the user sees them, the limits on size, and the wording of messages."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.messages import option

MAX_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 100_000
MAX_CELLS = 25_000_000

Cell = str | float


@dataclass(frozen=True)
class Grid:
    """The rows of one file or sheet that are not blank. They lie end to end, so ragged rows need no padding."""

    name: str
    cells: np.ndarray  # of Cell, with one empty cell at the end
    starts: np.ndarray
    widths: np.ndarray
    numbers: np.ndarray  # each row's number in the file, from 1
    delimiter: str | None  # None for a sheet, " " for runs of white space, "" for a single column
    notes: tuple[str, ...]
    # The (row number, column) of each cell that only repeats the one above, with which it is merged.
    copies: frozenset[tuple[int, int]] = frozenset()
    # For the (row number, column) of each cell that is merged with those to its right, the last of those columns.
    spans: Mapping[tuple[int, int], int] = field(default_factory=dict)

    @classmethod
    def from_rows(
        cls, name: str, rows: Iterable[Sequence[Cell]], delimiter: str | None = None, notes: Sequence[str] = ()
    ) -> "Grid":
        cells: list[Cell] = []
        widths, numbers = [], []
        for number, row in enumerate(rows, 1):
            for cell in row:
                if not isinstance(cell, str) or cell.strip():
                    cells.extend(row)
                    widths.append(len(row))
                    numbers.append(number)
                    break
        check_size(name, len(widths), max(widths, default=0), len(cells))
        cells.append("")
        sizes = np.array(widths, dtype=int)
        starts = sizes.cumsum() - sizes
        return cls(name, np.array(cells, dtype=object), starts, sizes, np.array(numbers), delimiter, tuple(notes))

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, index: int) -> list[Cell]:
        return self.cells[self.starts[index] :][: self.widths[index]].tolist()

    def line(self, index: int) -> str:
        """The start of a row as one text."""
        return " ".join(filter(None, map(text_of, self.row(index)[:50])))[:1000]

    def block(self, rows: np.ndarray, columns: Sequence[int]) -> np.ndarray:
        """The cells as a (rows, columns) array; those past the end of a short row are empty."""
        check_size(self.name, len(rows), len(columns), len(rows) * len(columns))
        across = np.array(columns, dtype=int)
        return self.cells[np.where(across < self.widths[rows, None], self.starts[rows, None] + across, -1)]

    def place(self, row: int, column: int) -> str:
        return f"row {self.numbers[row]}, column {column + 1 if self.delimiter is not None else letters(column)}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.name}: " + message)


def check_size(name: str, rows: int, columns: int, cells: int) -> None:
    limits = (rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns"), (cells, MAX_CELLS, "cells")
    for count, limit, what in limits:
        if count > limit:
            raise InputError(
                f"{name} is too large: it spans {count:,} {what}, and the limit is {limit:,}. "
                "Copy the table that you need to a file of its own"
            )


def letters(column: int) -> str:
    """A spreadsheet's name for a column: 0 is A, 26 is AA."""
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def text_of(cell: Cell) -> str:
    """A cell as one line of text, with whole numbers as a spreadsheet shows them."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", " ".join(cell.split()))
    return repr(cell).removesuffix(".0")


def quote(cell: Cell) -> str:
    text = text_of(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(cells: Sequence[Cell], most: int = 8) -> str:
    if len(cells) > most:
        return f"{listing(cells[: most - 1], most)} ... {quote(cells[-1])} ({len(cells):,} in all)"
    return ", ".join(map(quote, cells))


def row_numbers(numbers: Iterable[int]) -> str:
    """As in "rows 3, 7 to 9"."""
    ordered = np.array(sorted(numbers))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    spans = (f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return f"row{'s' * (len(ordered) > 1)} {', '.join(spans)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


EXCLUDE = "leave the row out with " + option("exclude")
