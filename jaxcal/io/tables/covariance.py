"""A covariance matrix from a file or a sheet, with or without labels."""

import os
from collections.abc import Sequence

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.messages import option
from jaxcal.io.tables.finding import with_numbers
from jaxcal.io.tables.grid import Grid, counted, listing, quote, text_of
from jaxcal.io.tables.headers import label_key
from jaxcal.io.tables.numbers import is_number, parse
from jaxcal.io.tables.source import Document, Source


def find_matrix(argument: str, source: Source, main: Document) -> Grid:
    """``source`` is a sheet of the main workbook, a file, or FILE:SHEET."""
    if isinstance(source, str) and main.find_sheet(source):
        return next(iter(main.grids(source).values()))
    sheet = None
    if isinstance(source, str) and source != "-" and not os.path.exists(source):
        path, _, rest = source.rpartition(":")
        if os.path.isfile(path):
            source, sheet = path, rest
        elif main.workbook:
            raise InputError(
                option(argument) + f" is {source!r}, which is neither a file nor a sheet of {main.name}: "
                f"{listing(main.workbook.sheets)}"
            )
    document = Document(source, main.decimal, None)
    grids = document.grids(sheet)
    names = with_numbers(grids)
    if len(names) > 1:
        raise InputError(
            f"{document.name} has the sheets {listing(names)}. Choose one, as in "
            + option(argument, f"{document.name}:{names[0]}")
        )
    return grids[names[0]]


def read_matrix(
    grid: Grid, size: int, labels: Sequence[str] | None, symmetric: bool, decimal: str | None
) -> tuple[np.ndarray, list[str]]:
    """The (size, size) matrix in the order of the table's objects, and what was assumed."""
    cells = grid.block(np.arange(len(grid)), range(grid.widths.max()))
    filled = np.array([[not isinstance(cell, str) or bool(cell.strip()) for cell in row] for row in cells], bool)
    top = 0
    while len(grid) - top > size and filled[top].sum() < size and not any(map(is_number, cells[top])):
        top += 1  # a title
    rows, columns = np.arange(top, len(grid)), np.flatnonzero(filled[top:].any(axis=0))
    # Of the columns of text, wherever they stand, the one most like the table's labels labels the rows.
    words = [j for j in columns if not any(map(is_number, cells[rows[-size:], j]))] if len(columns) > size else []
    if words:
        known = set(labels or ())
        best = max(words, key=lambda j: len(known.intersection(map(text_of, cells[rows, j]))))
        columns = np.array([best, *np.setdiff1d(columns, words)], dtype=int)
    has_top, has_left = len(rows) == size + 1, len(columns) == size + 1
    across = _names_across(cells[top], columns[-size:], grid.delimiter) if has_top else None
    down = [text_of(cell) for cell in cells[rows[-size:], columns[0]]] if has_left else None
    if not {len(rows), len(columns)} <= {size, size + 1} or not all(
        names is None or _are_labels(names, size, labels) for names in (across, down)
    ):
        raise grid.error(
            f"the matrix has {counted(len(rows), 'row')} and {counted(len(columns), 'column')}, but the table has "
            f"{counted(size, 'object')}. It must be {size} by {size}, not counting labels"
        )
    rows, columns = rows[-size:], columns[-size:]

    def place(index: int) -> str:
        return grid.place(rows[index // size], columns[index % size])

    matrix, notes = parse(grid, cells[np.ix_(rows, columns)], decimal, place)
    empty, upper = np.isnan(matrix), ~np.tri(size, dtype=bool)
    if symmetric and (empty[upper].all() or empty[upper.T].all()):
        matrix = np.where(empty, matrix.T, matrix)
    if np.isnan(matrix).any():
        raise grid.error(f"{place(int(np.isnan(matrix).argmax()))} is empty. Write 0 where there is no covariance")
    orders = [_order(grid, names, size, labels, notes) for names in (down or across, across or down)]
    if down and across and down != across and set(down) == set(across) and orders[0] == orders[1]:
        raise grid.error("the rows and the columns have their labels in different orders. Put them in the same order")
    return matrix[np.ix_(*orders)], [f"{grid.name}: {note}" for note in (*grid.notes, *notes)]


def _names_across(row: np.ndarray, columns: np.ndarray, delimiter: str | None) -> list[str]:
    # R and pandas leave out the corner, so that in text each label stands one column too far to the left.
    shifted = delimiter is not None and columns[0] > 0 and not text_of(row[columns[-1]])
    return [name for name in map(text_of, row[columns - shifted]) if name]


def _are_labels(names: list[str], size: int, labels: Sequence[str] | None) -> bool:
    """Numbers count as labels only if they are the table's or a count, lest a matrix one too large be cropped."""
    counts = ([str(number) for number in range(start, start + size)] for start in (0, 1))
    known = set(names) == set(labels or ())
    return len(names) == size and (known or names in counts or 2 * sum(map(is_number, names)) < size)


def _order(grid: Grid, names: list[str] | None, size: int, labels: Sequence[str] | None, notes: list[str]) -> list[int]:
    if names is None:
        return list(range(size))
    key = label_key if len(set(map(label_key, labels or ()))) == size else str
    position = {key(name): index for index, name in enumerate(names)}
    missing = [label for label in labels or () if key(label) not in position]
    if labels and not missing:
        return [position[key(label)] for label in labels]
    # pandas numbers the rows of an unlabelled matrix from 0, whatever the objects are called.
    if labels and len(missing) < size and names != [str(index) for index in range(size)]:
        raise grid.error(f"the object {quote(missing[0])} is not among the matrix's labels, {listing(names)}")
    notes.append("its labels are not the table's, so the table's order is assumed")
    return list(range(size))
