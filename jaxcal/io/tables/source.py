"""A path, standard input, an open file or a data frame, as one or more grids."""

import functools
import hashlib
import itertools
import numbers
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import IO, Any

from jaxcal.base.errors import InputError
from jaxcal.base.messages import option
from jaxcal.base.types import Path, SupportsArray
from jaxcal.io.tables.decoding import decode
from jaxcal.io.tables.delimited import split
from jaxcal.io.tables.grid import MAX_BYTES, Cell, Grid, check_size, listing
from jaxcal.io.tables.workbook import Workbook

Source = Path | IO[str] | IO[bytes] | SupportsArray  # the last is a data frame

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06", b"\xd0\xcf\x11\xe0")


class Document:
    """One file. Its content says whether it is text or a workbook; its extension is not trusted."""

    def __init__(
        self,
        source: Source,
        decimal: str | None = None,
        encoding: str | None = None,
        where: str | Sequence[str] | None = None,
        exclude: Mapping[str, str] | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(option("decimal") + f" is {decimal!r}: it must be '.' or ','")
        self.decimal, self.encoding = decimal, encoding
        self.where, self.exclude = where, exclude  # they choose the rows of its table
        self.frame = _of_frame(source) if hasattr(type(source), "columns") else None
        self.name, self._content = (self.frame.name, "") if self.frame else _load(source)
        self.workbook: Workbook | None = None
        if isinstance(self._content, bytes) and self._content.startswith(_WORKBOOK_SIGNATURES):
            self.workbook = Workbook(self.name, self._content)
        if encoding is not None and (self.workbook or isinstance(self._content, str)):
            raise InputError(option("encoding") + f" does not apply: {self.name} is a workbook or is already decoded")

    @functools.cached_property
    def checksum(self) -> str | None:
        """The SHA-256 of the file's bytes, unless it came already decoded."""
        return hashlib.sha256(self._content).hexdigest() if isinstance(self._content, bytes) else None

    def find_sheet(self, name: str) -> str | None:
        sheets = self.workbook.sheets if self.workbook else []
        return next((sheet for sheet in sheets if sheet.strip().casefold() == name.strip().casefold()), None)

    def grids(self, sheet: str | None = None) -> dict[str, Grid]:
        """The named sheet, or else every visible sheet that is not empty. Text is one sheet with no name."""
        if self.workbook is None:
            if sheet is not None:
                raise InputError(option("sheet") + f" does not apply: {self.name} is not a workbook")
            if self.frame:
                return {"": self.frame}
            content = self._content
            text, notes = (content, []) if isinstance(content, str) else decode(self.name, content, self.encoding)
            grids = {"": split(self.name, text, self.decimal, notes)}
        elif sheet is None:
            grids = {name: self.workbook.grid(name) for name in self.workbook.visible}
        elif found := self.find_sheet(str(sheet)):
            grids = {found: self.workbook.grid(found)}
        else:
            raise InputError(f"{self.name} has no sheet {sheet!r}. Its sheets are {listing(self.workbook.sheets)}")
        if not any(grids.values()):
            raise InputError(f"{self.name if sheet is None else f'{self.name}, sheet {sheet!r}'} is empty")
        return {name: grid for name, grid in grids.items() if grid}


def _of_frame(frame: Any) -> Grid:
    """From pandas or polars. Its rows count from 1, and an index that has a name or labels is a column."""

    def cell(value: object) -> Cell:
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return "" if value != value else float(value)
        return "" if value is None or str(value) in ("<NA>", "NaT") else str(value).replace("\0", "")

    name = "the data frame"
    if not hasattr(frame, "shape") or not (hasattr(frame, "itertuples") or hasattr(frame, "iter_rows")):
        raise InputError(f"the source is of type {type(frame).__name__}: give a DataFrame of pandas or polars")
    height, width = frame.shape
    check_size(name, height, width, height * width)
    if not height * width:
        raise InputError(f"{name} is empty")
    if hasattr(frame, "itertuples"):
        if any(frame.index.names) or frame.index.dtype.kind not in "iu":
            names = [each or "label" for each in frame.index.names]
            frame = frame.rename_axis(names).reset_index(allow_duplicates=True)
        rows = frame.itertuples(index=False, name=None)
    else:
        rows = frame.iter_rows()
    header = [" ".join(map(str, each)).strip() if isinstance(each, tuple) else str(each) for each in frame.columns]
    grid = Grid.from_rows(name, itertools.chain([header], (list(map(cell, row)) for row in rows)))
    return replace(grid, numbers=grid.numbers - 1)


def _load(source: Source) -> tuple[str, str | bytes]:
    name = "the file"
    try:
        if isinstance(source, str) and source == "-":
            name = "standard input"
            content = getattr(sys.stdin, "buffer", sys.stdin).read(MAX_BYTES + 1) if sys.stdin else b""
        elif isinstance(source, str | os.PathLike):
            name = os.fspath(source)
            if "\n" in name or "\0" in name:
                raise InputError("the source must be a file's path. To read a table from a string, use io.StringIO")
            path = os.path.expanduser(name)
            if os.path.isdir(path):
                raise InputError(f"{name} is a folder. Give the path of a file in it")
            _check_bytes(name, os.path.getsize(path))
            with open(path, "rb") as file:
                content = file.read(MAX_BYTES + 1)
        elif hasattr(source, "read"):
            name = own if isinstance(own := getattr(source, "name", None), str) else name
            content = source.read(MAX_BYTES + 1)
        else:
            raise InputError(
                f"the source is of type {type(source).__name__}: give a path, '-', an open file or a data frame"
            )
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the name and the folder") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{name} is not {error.encoding} text. Give its path, or open it in mode 'rb'") from None
    _check_bytes(name, len(content))
    return name, content


def _check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{name} is too large: the limit is {MAX_BYTES // 2**20} MiB. Keep only the columns you need")
