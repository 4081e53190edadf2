"""A table's named columns and its rows of data, with a record of what was used and what was assumed."""

import contextlib
import copy
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.messages import Message, joined, option
from jaxcal.io.tables.extent import (
    SUMMARY,
    TOP,
    after_gaps,
    end_of_table,
    ends_header,
    first_data,
    is_units,
    merged_replicates,
    two_row_header,
)
from jaxcal.io.tables.grid import EXCLUDE, Grid, counted, listing, quote, row_numbers, text_of
from jaxcal.io.tables.headers import UNIT_KEYS, Header, Selection, fold, loose_spread, parse_header, select
from jaxcal.io.tables.numbers import is_number, mark_of, parse
from jaxcal.io.tables.quantities import quantity, split_column

# The number of rows in which a column is searched for cells that hold a unit or an uncertainty too.
_FIRST_ROWS = 10


class Gap(InputError):
    """An entry is missing, which ``missing="drop"`` may mend by leaving out the ``rows`` of the grid."""

    rows: np.ndarray


class Body:
    """Named columns. It remembers which were used and what was assumed, for the description."""

    def __init__(self, grid: Grid, header_row: int | None, decimal: str | None) -> None:
        self.grid, self.decimal = grid, decimal
        self.notes = list(grid.notes)
        self.other_sheets: dict[str, Grid] = {}  # those of the workbook that may hold notes on this table
        self.excluded: list[str] = []  # which rows, and the user's reason
        self.used: set[int] = set()
        self.consulted: set[int] = set()  # used in a way that leaves them free for another purpose
        self.has_header = header_row is not None
        if header_row is None:
            top = first = first_data(grid)
            headers = [Header(column, "", "") for column in range(grid.widths[first])]
        else:
            top, (headers, first) = header_row, self._read_header(header_row)
        if first == len(grid):
            raise grid.error(f"there are no rows of data below the header in row {grid.numbers[top]}")
        self._top, self.width, end = top, len(headers), end_of_table(grid, first)
        self.rows = self.all_rows = np.arange(first, end)
        self._margins = [*range(top), *range(end, len(grid))]  # the rows above and below the table
        if top:
            self._refuse_data_above(sum(bool(header.text) for header in headers))
            self.notes.append(f"{counted(top, 'row')} above the table skipped")
        if end < len(grid):
            start = next(filter(text_of, grid.row(end)))
            self.notes.append(f"{row_numbers(grid.numbers[end:])} below the table skipped, from {quote(start)}")
        self.unnamed = {header.column for header in headers if not header.text}
        self.headers = [
            header if header.text else Header(column, f"column {column + 1}", f"column {column + 1}")
            for column, header in enumerate(headers)
            if header.text or any(self.texts(header))
        ]
        self._parts: dict[int, np.ndarray] = {}  # the numbers that were taken out of a column's cells, for all rows
        self._whole: Body | None = None  # the table that this is a part of
        self._marks: dict[tuple[Header, ...], tuple[str | None, list[str]]] = {}  # that table's, shared by its parts
        self._split_quantities()
        self._take_unit_columns()

    def _read_header(self, row: int) -> tuple[list[Header], int]:
        """The header of each column, and the first row of data."""
        grid, grouped = self.grid, two_row_header(self.grid, row)
        first, units = row + (2 if grouped else 1), []
        if grouped:
            self.notes.append(f"{row_numbers(grid.numbers[row:first])} taken as one header")
        if first < len(grid) and is_units(grid.row(first)):
            self.notes.append(f"row {grid.numbers[first]} taken as units")
            units, first = grid.row(first), first + 1
            if first + 1 < len(grid) and ends_header(grid, first):
                self.notes.append(f"row {grid.numbers[first]}, which has no number, taken as part of the header")
                first += 1
        units = units + [""] * len(grouped or grid.row(row))
        if grouped:
            return [replace(h, unit=parse_header(0, "x", units[h.column]).unit or h.unit) for h in grouped], first
        headers = [parse_header(column, name, units[column]) for column, name in enumerate(grid.row(row))]
        for header in list(headers):
            for number, column in enumerate(merged_replicates(grid, row, header.column, first), start=1):
                name = f"{header.name} {number}"
                headers[column] = replace(header, column=column, text=name, name=name)
        return headers, first

    def _refuse_data_above(self, columns: int) -> None:
        grid = self.grid
        for row in range(self._top):
            cells = [cell for cell in grid.row(row) if text_of(cell)]
            if len(cells) >= max(2, columns) and all(map(is_number, cells)):
                raise grid.error(
                    f"row {grid.numbers[row]} looks like data, but the header is below it in row "
                    f"{grid.numbers[self._top]}. Move the row or delete it"
                )

    def _split_quantities(self) -> None:
        """A unit in the cells goes to the header, and their uncertainties become a column beyond the others."""
        first = self.grid.block(self.rows[:_FIRST_ROWS], [header.column for header in self.headers])
        for place, header in enumerate(list(self.headers)):
            if not any(map(quantity, first[:, place])):
                continue
            header = self._without_false_unit(header)
            if found := split_column(self.grid.block(self.rows, [header.column])[:, 0], header.unit):
                self.headers[place], self._parts[header.column] = replace(header, unit=found.unit), found.values
            if found and found.u is not None:
                column, name = self.width + header.column, f"unc({header.name})"
                self.headers.append(Header(column, f"± in {header.text}", name, found.u_unit, header.factor))
                self._parts[column] = found.u

    def _without_false_unit(self, header: Header) -> Header:
        """Where the header is like u(y), what stands in brackets is another column's name, and not a unit."""
        owned = loose_spread(header) and any(fold(header.unit or "") == other.key for other in self.headers[:200])
        return replace(header, name=f"{header.name}({header.unit})", unit=None) if owned else header

    def _take_unit_columns(self) -> None:
        """A column "Unit" with one entry throughout is that of the column before it."""
        for place, header in enumerate(self.headers):
            if place and header.key in UNIT_KEYS and len(entries := set(self.texts(header)) - {""}) == 1:
                before = self._without_false_unit(self.headers[place - 1])
                if not before.unit and self.has_numbers(before):
                    self.headers[place - 1] = replace(before, unit=entries.pop())

    def margin_texts(self) -> dict[int, str]:
        """What stands above and below the table, by the row's number in the file."""
        return {self.grid.numbers[row]: self.grid.line(row) for row in self._margins}

    def skipped_texts(self) -> Iterator[tuple[str, str]]:
        """Each line around the table and at the top of the other sheets, after its place."""
        yield from ((f"row {row}", text) for row, text in self.margin_texts().items())
        for name, grid in self.other_sheets.items():
            yield from ((f"the sheet {quote(name)}", grid.line(row)) for row in range(min(TOP, len(grid))))

    def check_rows(self) -> None:
        """Refuse a row, among those that were chosen, that does not belong to the table."""
        self._check_widths()
        self._check_summary_rows()
        self._check_last_block()

    def _check_widths(self) -> None:
        """A row with a cell too many has its values under the wrong names."""
        grid, width, top = self.grid, self.width, self._top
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

    def _is_aside(self, column: int) -> bool:
        """Whether a blank column sets it off from the readings on its left, as it does the results beside a table."""
        left = [header for header in self.headers if header.column < column]
        return bool(left) and left[-1].column < column - 1 and sum(map(self.has_numbers, left[:200])) > 1

    def _check_summary_rows(self) -> None:
        for row in self.rows[1:][-5:]:
            for column, cell in enumerate(self.grid.row(row)):
                if isinstance(cell, str) and SUMMARY.fullmatch(cell.strip()) and not self._is_aside(column):
                    # A word that also stands in the upper part of its column is data, such as a sample's type.
                    above = self.grid.block(self.rows[: max(1, len(self.rows) - 5)], [column])
                    if cell not in above:
                        raise self.grid.error(
                            f"{self.grid.place(row, column)} is {quote(cell)}, so the row looks like a summary of "
                            "the others. Change the word if it is a reading, or " + EXCLUDE
                        )

    def last_block(self) -> np.ndarray:
        """Which rows stand apart below the others, if there are a few such. They may be results or unknowns."""
        gaps = after_gaps(self.grid, self.all_rows[0])
        gaps = gaps[gaps < self.all_rows[-1] + 1]
        below = self.rows >= gaps[0] if len(gaps) == 1 else np.zeros(len(self.rows), bool)
        return below & (below.sum() < (~below).sum())

    def _check_last_block(self) -> None:
        if not (below := self.last_block()).any():
            return
        rows, header = row_numbers(self.file_rows[below]), self.headers[0]
        self.notes.append(f"{rows}, below a blank row, taken as data too")
        # Labels are compared by their form: S1 is like S12, and any word is like any other.
        forms = [
            re.sub(r"\d+", "0", text) if re.search(r"\d", text) else min(len(text), 2) for text in self.texts(header)
        ]
        usual = set(forms[: int(below.argmax())])
        if len(usual) == 1 and not self.has_numbers(header):
            remedy = "Delete the blank row if this is a reading, or " + EXCLUDE
            problem = ", unlike the labels above the blank row. " + remedy
            self.refuse(np.array([form not in usual for form in forms]), header, problem)

    @property
    def file_rows(self) -> np.ndarray:
        return self.grid.numbers[self.rows]

    def place(self, row: int, header: Header) -> str:
        """Where a cell is; ``row`` counts the rows of data from 0."""
        name = "" if header.column in self.unnamed else f" ({quote(header.text)})"
        return self.grid.place(self.rows[row], header.column % self.width) + name

    def content(self, row: int, header: Header) -> str:
        """Where a cell is and what it holds, for a message."""
        cell = self.grid.block(self.rows[row : row + 1], [header.column % self.width])[0, 0]
        return f"{self.place(row, header)} is {quote(cell) if text_of(cell) else 'empty'}"

    def refuse(self, bad: np.ndarray, header: Header, problem: str) -> None:
        """Raise for the first row where ``bad`` holds."""
        if bad.any():
            raise self.grid.error(self.content(int(bad.argmax()), header) + problem)

    def refuse_gaps(self, lacking: np.ndarray, header: Header, problem: str) -> None:
        """The same for rows that lack an entry."""
        if lacking.any():
            raise self.gap(lacking, self.content(int(lacking.argmax()), header) + problem)

    def gap(self, lacking: np.ndarray, message: str) -> Gap:
        error = Gap(*self.grid.error(message).args)
        error.rows = self.rows[lacking]
        return error

    def choices(self) -> str:
        if not self.has_header:
            numbers = ", ".join(str(header.column + 1) for header in self.headers[:20])
            return f"There is no header, so columns go by number: {numbers}"
        return f"The columns are {listing([header.text for header in self.headers], 20)}"

    def choose(self, name: str, header: Header) -> Message:
        """Advice to give a column to an option: by its header, or by its number if others have that header too."""
        is_unique = select(self.headers, header.text) == [header] or header.column >= self.width
        return option(name, header.text if is_unique else header.column + 1)

    def select(self, argument: str, selection: Selection) -> list[Header]:
        found = select(self.headers, selection)
        if not found:
            raise self.grid.error(
                option(argument) + f" is {selection!r}, but there is no such column. {self.choices()}"
            )
        return found

    def only(self, argument: str, found: Sequence[Header]) -> Header:
        if len(found) > 1:
            numbers = ", ".join(str(header.column + 1) for header in found[:8])
            role = "meant" if argument == "column" else argument
            raise self.grid.error(
                f"{listing([header.text for header in found])} (columns {numbers}) could each be {role}. Choose by "
                "name or number with " + option(argument)
            )
        return found[0]

    def free(self, keys: Collection[str] | None = None) -> list[Header]:
        """The columns not used so far, or those of them with one of these keys."""
        return [h for h in self.headers if h.column not in self.used and (keys is None or h.key in keys)]

    def unused(self) -> list[Header]:
        """The columns that have played no part at all."""
        return [header for header in self.free() if header.column not in self.consulted]

    def of_rows(self, places: Sequence[int] | np.ndarray) -> "Body":
        """Some of its rows, as a table of their own."""
        part = copy.copy(self)
        part.rows, part.notes, part.excluded = self.rows[places], list(self.notes), list(self.excluded)
        part.used, part.consulted, part._whole = set(self.used), set(self.consulted), self._whole or self
        return part

    def of_columns(self, headers: list[Header]) -> "Body":
        """Some of its columns, likewise."""
        part = self.of_rows(np.arange(len(self.rows)))
        part.headers = headers
        return part

    def claim(self, headers: Sequence[Header]) -> None:
        for header in headers:
            if header.column in self.used:
                raise self.grid.error(f"the column {quote(header.text)} is chosen for two purposes. Choose another")
            self.used.add(header.column)

    def cells(self, headers: Sequence[Header], most: int | None = None) -> np.ndarray:
        """(rows, columns), without the units and uncertainties that were taken out of them."""
        rows = self.rows[:most]
        cells = self.grid.block(rows, [header.column for header in headers])
        for place, header in enumerate(headers):
            if header.column in self._parts:
                cells[:, place] = self._parts[header.column][rows - self.all_rows[0]]
        return cells

    def has_numbers(self, header: Header) -> bool:
        return any(map(is_number, self.cells([header], TOP)[:, 0]))

    def texts(self, header: Header) -> list[str]:
        return list(map(text_of, self.grid.block(self.rows, [header.column])[:, 0].tolist()))

    def glance(self, header: Header) -> np.ndarray:
        """The numbers of a column that may not be used, and NaN for its other cells. It refuses and notes nothing."""
        for decimal in (self.decimal, ",", "."):
            with contextlib.suppress(InputError):
                values = parse(self.grid, self.cells([header]), decimal, str, strict=False)[0][:, 0]
                break
        return np.where(np.isinf(values), np.nan, values)

    def numbers(self, headers: Sequence[Header], strict: bool = True) -> np.ndarray:
        """(rows, columns), with NaN for missing cells. Ask for all columns at once: they share a decimal mark."""

        def place(index: int) -> str:
            return self.place(index // len(headers), headers[index % len(headers)])

        mark, assumed = self._mark(tuple(headers))
        values, notes = parse(self.grid, self.cells(headers), mark, place, strict)
        self.notes += assumed + notes
        return values

    def _mark(self, headers: tuple[Header, ...]) -> tuple[str | None, list[str]]:
        """A group's few rows may not show the decimal mark, so it has that of the whole table."""
        if self.decimal or self._whole is None or len(self.rows) == len(self._whole.rows):
            return self.decimal, []
        if headers not in self._marks:
            self._marks[headers] = mark_of(self.grid, self._whole.cells(headers))
        return self._marks[headers]

    def describe(self, uses: Sequence[str], objects: int | None = None) -> str:
        size = counted(len(self.rows), "row") + (f", {counted(objects, 'object')}" if objects else "")
        unused = [header.text for header in self.unused()]
        notes = dict.fromkeys([f"columns not used: {listing(unused)}"] * bool(unused) + self.notes)
        lines = [f"{self.grid.name}: {size}; {'; '.join(uses)}"]
        if notes:
            lines.append("Note: " + joined("; ", notes))
        lines += [f"Excluded: {each}" for each in self.excluded]
        return joined("\n", (line + "." for line in lines))
