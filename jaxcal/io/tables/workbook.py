"""Sheets to grids.

Calamine reads the values. It allocates the whole rectangle that a sheet spans, returns error values and formulas
without a result as empty cells, and drops the percent format. So the XML is searched for these first.
"""

import contextlib
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from jaxcal.base.errors import InputError
from jaxcal.io.tables.grid import MAX_UNPACKED_BYTES, Cell, Grid, check_size
from jaxcal.io.tables.numbers import NO_RESULT

Marks = dict[tuple[int, int], str]  # what to show at (row, column), from 0

_PERCENT = "%"
_CELL = rb"<(?:\w+:)?c(?=\s)"
_REFERENCE = rb"""\sr=["']([A-Z]+)(\d+)"""
_FILLED = re.compile(_CELL + rb"[^<>]*?" + _REFERENCE + rb"[^<>]*(?<!/)>")
# Columns A to T of a million rows are within the limit, so most sheets need not be measured.
_FAR = re.compile(rb"""r=["'](?:[U-Z]|[A-Z]{2}|[A-Z](?:\d{8}|[2-9]\d{6}|1[1-9]\d{5}))""")
_FORMULA = rb"\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</[\w:]+>)\s*"
_ERROR = re.compile(_CELL + rb"""([^<>]*\st=["']e["'][^<>]*)>(?:""" + _FORMULA + rb")?\s*(?:<[\w:]+>([^<]*))?")
_UNCOMPUTED = re.compile(_CELL + rb"([^<>]*)>" + _FORMULA + rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></|</)")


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
                    self._ods_marks = _scan_ods(name, self._archive)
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

    def grid(self, sheet: str) -> Grid:
        name = f"{self.name}, sheet {sheet!r}"
        marks: Marks = {}
        notes = []
        with self._reading():
            if self._ods_marks is not None:
                marks = self._ods_marks.get(sheet, {})
            elif self._archive is not None:
                marks = _scan_xlsx(name, self._archive, sheet)
            else:
                notes = ["in an xls file, an error value counts as an empty cell"]
            rows: list[list[Any]] = self._book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        for (row, column), mark in marks.items():
            rows.extend([] for _ in range(row + 1 - len(rows)))
            rows[row].extend([""] * (column + 1 - len(rows[row])))
            if mark != _PERCENT:
                rows[row][column] = mark
            elif type(rows[row][column]) in (int, float):
                rows[row][column] = f"{100 * rows[row][column]:.12g}%"
        cells = ([cell if type(cell) is float else _cell(cell) for cell in row] for row in rows)
        return Grid.from_rows(name, cells, None, notes)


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


def _position(column: bytes, row: bytes) -> tuple[int, int]:
    return int(row) - 1, sum((letter - 64) * 26**power for power, letter in enumerate(reversed(column))) - 1


def _sheet_xml(archive: zipfile.ZipFile, sheet: str) -> bytes:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    entry = next(entry for entry in sheets if entry.get("name") == sheet)
    key = next(value for attribute, value in entry.items() if attribute.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return archive.read(posixpath.normpath(posixpath.join("xl", target)).lstrip("/"))


def _percent_styles(archive: zipfile.ZipFile) -> list[bytes]:
    if "xl/styles.xml" not in archive.namelist():
        return []
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats: set[str | None] = {"9", "10"}  # the built-in 0% and 0.00%
    for entry in styles.iterfind("{*}numFmts/{*}numFmt"):
        if "%" in re.sub(r'"[^"]*"|\\.', "", entry.get("formatCode", "")):
            formats.add(entry.get("numFmtId"))
    used = styles.iterfind("{*}cellXfs/{*}xf")
    return [b"%d" % index for index, style in enumerate(used) if style.get("numFmtId") in formats]


def _scan_xlsx(name: str, archive: zipfile.ZipFile, sheet: str) -> Marks:
    xml = _sheet_xml(archive, sheet)
    if _FAR.search(xml):
        rows, last = 0, b""
        for match in _FILLED.finditer(xml):
            rows, last = max(rows, int(match[2])), max(last, match[1].rjust(8))
        columns = _position(last.strip(), b"1")[1] + 1
        check_size(name, rows, columns, rows * columns)

    found: list[tuple[bytes, str]] = []
    if styles := _percent_styles(archive):
        styled = _CELL + rb"""([^<>]*\ss=["'](?:""" + b"|".join(styles) + rb""")["'][^<>]*)(?<!/)>"""
        found += [(attributes, _PERCENT) for attributes in re.findall(styled, xml)]
    if b"<f" in xml or b":f" in xml:
        # A formula may well give an empty text, and its cell then says so.
        found += [(cell, NO_RESULT) for cell in _UNCOMPUTED.findall(xml) if not re.search(rb"""t=["']str""", cell)]
    if b't="e"' in xml or b"t='e'" in xml:
        found += [(attributes, value.decode() or "#ERROR") for attributes, value in _ERROR.findall(xml)]
    marks: Marks = {}
    for attributes, mark in found:
        reference = re.search(_REFERENCE, attributes)
        if reference is None:
            raise InputError(f"{name} has a cell that is not a plain number ({mark}). Save the sheet as CSV")
        marks[_position(*reference.groups())] = mark
    return marks


def _scan_ods(name: str, archive: zipfile.ZipFile) -> dict[str, Marks]:
    """Calamine loads every sheet of an ods file at once, so all of them count towards the limit."""
    sheets: dict[str, Marks] = {}
    marks: Marks = {}
    row = column = height = rows = columns = earlier = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal marks, row, column, height, rows, columns, earlier
        if tag == "table:table":
            marks = sheets.setdefault(attributes.get("table:name", ""), {})
            earlier += rows * columns
            row = height = rows = columns = 0
        elif tag == "table:table-row":
            row, column, height = row + height, 0, int(attributes.get("table:number-rows-repeated", 1))
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            first, column = column, column + int(attributes.get("table:number-columns-repeated", 1))
            kind = attributes.get("calcext:value-type") or attributes.get("office:value-type")
            if kind or "table:formula" in attributes or "office:value" in attributes:
                rows, columns = row + height, max(columns, column)
                check_size(name, rows, columns, earlier + rows * columns)
                if mark := {"error": "#ERROR", "percentage": _PERCENT}.get(kind or ""):
                    marks.update({(i, j): mark for i in range(row, rows) for j in range(first, column)})

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    with archive.open("content.xml") as content:
        parser.ParseFile(content)
    return sheets
