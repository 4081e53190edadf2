"""Finding the table in a grid: its header, its units and its rows of data."""

import copy
import re
import statistics
from collections.abc import Callable, Collection, Sequence

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.io.tables.grid import Cell, Grid, counted, listing, option, quote, text_of
from jaxcal.io.tables.headers import Header, Selection, fold, is_unit, parse_header, select
from jaxcal.io.tables.numbers import is_datum, is_number, parse
from jaxcal.io.tables.source import Document

Recogniser = Callable[[list[Header]], bool]

_TOP = 300  # rows among which the header is sought
_TOP_CELLS = 100_000
_SUMMARY = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median|sd|std|stdev):?")


class Body:
    """Named columns. It remembers which were used and what was assumed, for the description."""

    def __init__(self, grid: Grid, header_row: int | None, decimal: str | None) -> None:
        self.grid, self.decimal = grid, decimal
        self.notes = list(grid.notes)
        self.used: set[int] = set()
        self.evidence: list[Header] = []  # counts and degrees of freedom, which both instruments may share
        self.has_header = header_row is not None
        if header_row is None:
            top = first = next((row for row in range(min(_TOP, len(grid))) if any(map(is_datum, grid.row(row)))), 0)
            width = len(grid.row(first))
            names: list[Cell] = [""] * width
        else:
            top, first, names = header_row, header_row + 1, grid.row(header_row)
        units: list[Cell] = []
        if self.has_header and first < len(grid) and _is_units(grid.row(first)):
            self.notes.append(f"row {grid.numbers[first]} taken as units")
            units, first = grid.row(first), first + 1
        for row in range(top):
            cells = [cell for cell in grid.row(row) if text_of(cell)]
            if len(cells) >= max(2, sum(bool(text_of(name)) for name in names)) and all(map(is_number, cells)):
                raise grid.error(
                    f"row {grid.numbers[row]} looks like data, but the header is below it in row {grid.numbers[top]}. "
                    "Move the row or delete it"
                )
        if top:
            self.notes.append(f"{counted(top, 'row')} above the table skipped")
        self.rows = np.arange(first, len(grid))
        if not self.rows.size:
            raise grid.error(f"there are no rows of data below the header in row {grid.numbers[top]}")
        self._check_widths(len(names), top)
        units = units + [""] * len(names)
        self.headers = [
            parse_header(column, name, units[column])
            if text_of(name)
            else Header(column, f"column {column + 1}", f"column {column + 1}")
            for column, name in enumerate(names)
            if text_of(name) or self._is_filled(column)
        ]
        self.unnamed = {header.column for header in self.headers if not text_of(names[header.column])}
        self._check_summary_rows()

    def _is_filled(self, column: int) -> bool:
        return any(map(text_of, self.grid.block(self.rows, [column])[:, 0]))

    def _check_widths(self, width: int, top: int) -> None:
        """A row with a cell too many has its values under the wrong names."""
        grid = self.grid
        widths = grid.widths[self.rows]
        for row in self.rows[widths != width if grid.delimiter == " " else widths > width]:
            if grid.delimiter == " " or any(map(text_of, grid.row(row)[width:])):
                fix = {
                    ",": "Look for a decimal comma or a comma in a text",
                    " ": "Use tabs if a cell is empty or has spaces",
                }
                raise grid.error(
                    f"row {grid.numbers[row]} has {counted(grid.widths[row], 'cell')}, but row {grid.numbers[top]} has "
                    f"{width}. {fix.get(grid.delimiter or '', 'Give every column a header')}"
                )

    def _check_summary_rows(self) -> None:
        for row in self.rows[1:][-5:]:
            for column, cell in enumerate(self.grid.row(row)):
                if isinstance(cell, str) and _SUMMARY.fullmatch(cell.strip()):
                    # A word that also stands in the upper part of its column is data, such as a sample's type.
                    above = self.grid.block(self.rows[: max(1, len(self.rows) - 5)], [column])
                    if cell not in above:
                        raise self.grid.error(
                            f"{self.grid.place(row, column)} is {quote(cell)}, so the row looks like a summary of the "
                            "others. Delete the row, or change the word if it is a reading"
                        )

    @property
    def file_rows(self) -> np.ndarray:
        return self.grid.numbers[self.rows]

    def place(self, row: int, header: Header) -> str:
        """Where a cell is; ``row`` counts the rows of data from 0."""
        name = "" if header.column in self.unnamed else f" ({quote(header.text)})"
        return self.grid.place(self.rows[row], header.column) + name

    def refuse(self, bad: np.ndarray, header: Header, problem: str) -> None:
        """Raise for the first row where ``bad`` holds."""
        if bad.any():
            row = int(bad.argmax())
            cell = self.grid.block(self.rows[row : row + 1], [header.column])[0, 0]
            raise self.grid.error(f"{self.place(row, header)} is {quote(cell) if text_of(cell) else 'empty'}{problem}")

    def choices(self) -> str:
        if not self.has_header:
            numbers = ", ".join(str(header.column + 1) for header in self.headers[:20])
            return f"There is no header, so columns go by number: {numbers}"
        return f"The columns are {listing([header.text for header in self.headers], 20)}"

    def select(self, argument: str, selection: Selection) -> list[Header]:
        found = select(self.headers, selection)
        if not found:
            raise self.grid.error(f"{option(argument)} is {selection!r}, but there is no such column. {self.choices()}")
        return found

    def only(self, argument: str, found: Sequence[Header]) -> Header:
        if len(found) > 1:
            numbers = ", ".join(str(header.column + 1) for header in found[:8])
            role = "meant" if argument == "column" else argument
            raise self.grid.error(
                f"{listing([header.text for header in found])} (columns {numbers}) could each be {role}. "
                f"Choose by name or number with {option(argument)}"
            )
        return found[0]

    def free(self, keys: Collection[str] | None = None) -> list[Header]:
        """The columns not used so far, or those of them with one of these keys."""
        return [h for h in self.headers if h.column not in self.used and (keys is None or h.key in keys)]

    def of_rows(self, places: Sequence[int]) -> "Body":
        """Some of its rows, as a table of their own."""
        part = copy.copy(self)
        part.rows, part.notes, part.used, part.evidence = self.rows[places], list(self.notes), set(self.used), []
        return part

    def claim(self, headers: Sequence[Header]) -> None:
        for header in headers:
            if header.column in self.used:
                raise self.grid.error(f"the column {quote(header.text)} is chosen for two purposes. Choose another")
            self.used.add(header.column)

    def has_numbers(self, header: Header) -> bool:
        return any(map(is_number, self.grid.block(self.rows[:_TOP], [header.column])[:, 0]))

    def texts(self, header: Header) -> list[str]:
        return list(map(text_of, self.grid.block(self.rows, [header.column])[:, 0].tolist()))

    def numbers(self, headers: Sequence[Header]) -> np.ndarray:
        """A (rows, columns) array with NaN for empty cells. Ask for all columns at once: they share a decimal mark."""
        cells = self.grid.block(self.rows, [header.column for header in headers])

        def place(index: int) -> str:
            return self.place(index // len(headers), headers[index % len(headers)])

        try:
            values, notes = parse(cells, self.decimal, self.grid.delimiter, place)
        except InputError as error:
            raise self.grid.error(str(error)) from None
        self.notes += notes
        return values

    def require_filled(self, values: np.ndarray, headers: Sequence[Header]) -> None:
        if (empty := np.argwhere(np.isnan(values))).size:
            column = empty[0, 1]
            self.refuse(np.isnan(values[:, column]), headers[column], ". Fill it in or delete the row")

    def describe(self, uses: Sequence[str], objects: int | None = None) -> str:
        size = counted(len(self.rows), "row") + (f", {counted(objects, 'object')}" if objects else "")
        unused = [f"columns not used: {listing([header.text for header in self.free()])}"] if self.free() else []
        rest = "; ".join(dict.fromkeys([*unused, *self.notes]))
        return f"{self.grid.name}: {size}; {'; '.join(uses)}." + (f"\nNote: {rest}." if rest else "")


def find_body(document: Document, sheet: str | None, recognise: Recogniser, skip: Collection[str] = ()) -> Body:
    """The table whose header ``recognise`` accepts, or failing that the only table."""
    grids = document.grids(sheet)
    grids = {name: grid for name, grid in grids.items() if name not in skip} or grids
    headers = {name: _recognised(grid, recognise) for name, grid in grids.items()}
    names = [name for name, row in headers.items() if row is not None] or with_numbers(grids)
    if len(names) > 1:
        raise InputError(
            f"{document.name}: the sheets {listing(names)} could each be meant. Choose with {option('sheet')}"
        )
    grid, row = grids[names[0]], headers[names[0]]
    return Body(grid, _header_by_shape(grid) if row is None else row, document.decimal)


def with_numbers(grids: dict[str, Grid]) -> list[str]:
    """The sheets that are more than notes, or all of them if there is none."""
    return [name for name, grid in grids.items() if any(map(is_number, grid.cells[:_TOP_CELLS]))] or list(grids)


def _recognised(grid: Grid, recognise: Recogniser) -> int | None:
    def accepts(row: int) -> bool:
        filled = {column: cell for column, cell in enumerate(grid.row(row)) if text_of(cell)}
        return not all(map(is_number, filled.values())) and recognise([parse_header(*item) for item in filled.items()])

    for row in np.flatnonzero(grid.starts[:_TOP] < _TOP_CELLS).tolist():
        if accepts(row):
            # A row of group names may look like a header too.
            below = row + 1 < len(grid) and not any(map(is_datum, grid.row(row + 1))) and accepts(row + 1)
            return row + below
    return None


def _header_by_shape(grid: Grid) -> int | None:
    """The last row of names above the first full row of data."""
    rows = [[cell for cell in grid.row(row)[:200] if text_of(cell)] for row in range(min(_TOP, len(grid)))]
    data = [sum(map(is_datum, row)) for row in rows]
    if not any(data):
        return 0
    usual_data = statistics.median_low(count for count in data if count)
    usual_width = statistics.median_low(len(row) for row, count in zip(rows, data, strict=True) if count)
    header = None
    for index, row in enumerate(rows):
        if data[index] >= usual_data and len(row) >= usual_width:
            break
        if not data[index] and 2 * len(row) > usual_width and not (header == index - 1 and _is_units(row)):
            header = index
    return header


def _is_units(row: Sequence[Cell]) -> bool:
    """Whether the row holds units, and cannot be a row of failed readings with a label such as A1."""
    texts = [text_of(cell) for cell in row]
    if all(text in ("", "-", "–") for text in texts):
        return True
    if any(is_datum(text) and fold(text) != "1" and not is_unit(text) for text in texts):
        return False
    candidates = texts if re.fullmatch(r"\D{2,}", texts[0]) else texts[1:]
    return any(is_unit(text) or re.fullmatch(r"\(\D.*\)|\[\D.*\]", text) for text in candidates)
