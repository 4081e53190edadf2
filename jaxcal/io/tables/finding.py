"""Finding the table in a document: its sheet, and the row of its header."""

from collections.abc import Callable, Collection

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.messages import option
from jaxcal.io.tables.body import Body
from jaxcal.io.tables.choosing import choose_rows
from jaxcal.io.tables.extent import TOP, header_by_shape, two_row_header
from jaxcal.io.tables.grid import Grid, listing, text_of
from jaxcal.io.tables.headers import Header, parse_header
from jaxcal.io.tables.numbers import is_datum, is_number
from jaxcal.io.tables.source import Document

Recogniser = Callable[[list[Header]], bool]

_TOP_CELLS = 100_000


def find_body(document: Document, sheet: str | None, recognise: Recogniser, skip: Collection[str] = ()) -> Body:
    """The chosen rows of the table whose header ``recognise`` accepts, or failing that of the only table."""
    grids = document.grids(sheet)
    grids = {name: grid for name, grid in grids.items() if name not in skip} or grids
    headers = {name: 0 if document.frame else _recognised(grid, recognise) for name, grid in grids.items()}
    names = [name for name, row in headers.items() if row is not None] or with_numbers(grids)
    if len(names) > 1:
        raise InputError(
            f"{document.name}: the sheets {listing(names)} could each be meant. Choose with " + option("sheet")
        )
    grid, row = grids[names[0]], headers[names[0]]
    down = [parse_header(0, grid.row(k)[0]) for k in range(min(len(grid), 20)) if any(map(is_number, grid.row(k)[2:4]))]
    if row is None and len(down) > 1 and recognise(down):
        raise grid.error("the names stand in the first column, and the readings along the rows. Transpose the table")
    body = Body(grid, header_by_shape(grid) if row is None else row, document.decimal)
    body.other_sheets = {name: other for name, other in grids.items() if other is not grid}
    if body.other_sheets:
        body.notes.append(f"sheets not read: {listing(list(body.other_sheets))}")
    choose_rows(body, document.where, document.exclude)
    body.check_rows()
    return body


def with_numbers(grids: dict[str, Grid]) -> list[str]:
    """The sheets that are more than notes, or all of them if there is none."""
    return [name for name, grid in grids.items() if any(map(is_number, grid.cells[:_TOP_CELLS]))] or list(grids)


def _recognised(grid: Grid, recognise: Recogniser) -> int | None:
    def accepts(row: int) -> bool:
        filled = {column: cell for column, cell in enumerate(grid.row(row)) if text_of(cell)}
        return not all(map(is_number, filled.values())) and recognise([parse_header(*item) for item in filled.items()])

    rows = np.flatnonzero(grid.starts[:TOP] < _TOP_CELLS).tolist()
    for row in rows:
        if accepts(row):
            # A row of group names may look like a header too.
            below = row + 1 < len(grid) and not any(map(is_datum, grid.row(row + 1))) and accepts(row + 1)
            return row + below
    return next((row for row in rows if recognise(two_row_header(grid, row) or [])), None)
