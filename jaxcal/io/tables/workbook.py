"""Sheets to grids.

Calamine reads the values. It allocates the whole rectangle that a sheet spans, returns error values and formulas
without a result as empty cells, and drops formats, comments and what is hidden. So the XML is searched first.
"""

import contextlib
import inspect
import io
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from jaxcal.base.errors import InputError
from jaxcal.io.tables import ods, xlsx
from jaxcal.io.tables.grid import MAX_UNPACKED_BYTES, Cell, Grid
from jaxcal.io.tables.marks import Marks, Place


class Workbook:
    """An xlsx, ods or xls file, checked against the limits before it is unpacked."""

    def __init__(self, name: str, data: bytes) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        self.name = name
        self._archive: zipfile.ZipFile | None = None
        self._ods_marks: dict[str, Marks] | None = None
        with self._reading():
            if data.startswith(b"PK"):
                self._archive = _open_archive(name, data)
                if "content.xml" in self._archive.namelist():
                    self._ods_marks = ods.scan(name, self._archive)
                elif "xl/workbook.xml" not in self._archive.namelist():
                    raise InputError(f"{name} is an archive, but not an xlsx or ods workbook. Save it as xlsx or CSV")
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [sheet for sheet in self._book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        self.sheets = [sheet.name for sheet in sheets]
        self.visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException as error:  # A panic in calamine is not an Exception.
            raise InputError(
                f"{self.name} is damaged, needs a password, or is not a workbook ({error}). Save it as xlsx or CSV"
            ) from None

    def _content(self, sheet: str) -> Any:
        """From version 0.12 on, calamine wants to be asked for merged cells, and refuses that for an ods file."""
        load = self._book.get_sheet_by_name
        if "load_merged_cells" not in inspect.signature(load).parameters:
            return load(sheet)
        keywords = {"load_merged_cells": self._ods_marks is None}
        return load(sheet, **keywords)

    def grid(self, sheet: str) -> Grid:
        name = f"{self.name}, sheet {sheet!r}"
        marks, notes = Marks(), []
        with self._reading():
            if self._ods_marks is not None:
                marks = self._ods_marks.get(sheet, marks)
            elif self._archive is not None:
                marks = xlsx.scan(name, self._archive, sheet)
            else:
                notes = ["in an xls file, an error value counts as an empty cell"]
            content = self._content(sheet)
            rows: list[list[Any]] = content.to_python(skip_empty_area=False)
            merged = marks.merged if self._ods_marks is not None else list(content.merged_cell_ranges or ())
        marks.apply(rows)
        copies = _fill_merged(rows, merged)
        cells = ([cell if type(cell) is float else _cell(cell) for cell in row] for row in rows)
        grid = Grid.from_rows(name, cells)
        spans = {(top + 1, left): right for (top, left), (_, right) in merged if right > left}
        return replace(grid, notes=(*notes, *marks.notes(grid)), copies=copies, spans=spans)


def _fill_merged(rows: list[list[Any]], merged: list[tuple[Place, Place]]) -> frozenset[tuple[int, int]]:
    """A merged cell holds for each of its rows that has anything else. Gives the cells that were filled."""
    copies, left = set(), sum(map(len, rows))  # ranges that overlap cannot make more work than there are cells
    for (top, column), (last, _) in merged:
        for row in range(top + 1, min(last + 1, len(rows), top + 1 + left)):
            left -= 1
            if column < min(len(rows[top]), len(rows[row])) and any(cell != "" for cell in rows[row]):
                rows[row][column] = rows[top][column]
                copies.add((row + 1, column))
    return frozenset(copies)


def _cell(value: object) -> Cell:
    return float(value) if type(value) is int else str(value).replace("\0", "")


def _open_archive(name: str, data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    size = sum(member.file_size for member in archive.infolist())
    if size > min(MAX_UNPACKED_BYTES, max(2**25, 200 * len(data))):
        raise InputError(
            f"{name} is too large: it unpacks to {size / 2**20:,.0f} MiB, and the limit is "
            f"{MAX_UNPACKED_BYTES // 2**20} MiB or 200 times the file's size. Save the table as CSV"
        )
    if damaged := archive.testzip():  # This also finds a part that is longer than it claims.
        raise zipfile.BadZipFile(f"the checksum of {damaged} is wrong")
    return archive
