"""Reading a calibration table from a CSV, TSV, text or spreadsheet file."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.labelled import Labels
from jaxcal.base.messages import message_of, option
from jaxcal.base.results import GivesCopies
from jaxcal.calibration.data.readings import Readings, with_gaps_shown_last, with_labels, with_origin
from jaxcal.io.tables.body import Body, Gap
from jaxcal.io.tables.covariance import find_matrix, read_matrix
from jaxcal.io.tables.each import columns_of, names_of, narrow_tables
from jaxcal.io.tables.finding import find_body
from jaxcal.io.tables.grid import Grid, quote, row_numbers
from jaxcal.io.tables.headers import Header, Selection, numbered, select
from jaxcal.io.tables.layouts import Request, SideColumns, is_long
from jaxcal.io.tables.long import read_long
from jaxcal.io.tables.objects import Objects, distinct, find_objects, refuse_misspelt, rows_by_text
from jaxcal.io.tables.source import Document, Source
from jaxcal.io.tables.uncertainty import Choice
from jaxcal.io.tables.wide import read_wide


@dataclass(frozen=True, eq=False)
class Table(GivesCopies):
    """The readings of n objects by two instruments, as :func:`read` found them.

    Attributes:
        x: The ``Readings`` of the instrument to calibrate.
        y: Those of the reference.
        corr_xy: (n,) correlations of each x with its y, or None.
        cov_xy: (n, n) covariances of x (rows) with y (columns), or None.
        x_name: From its header, as is ``y_name``.
        x_unit: From its header, as is ``y_unit``; None if there is none.
        labels: The name of each object, or None if the file has no such column.
        rows: (n,) the row of the file at which each object first appears, counted from 1.
        description: Which columns and rows were used and which were not, and every assumption.
        excluded: For each entry of ``exclude``, its rows and its reason, as text.
        checksum: The SHA-256 of the file, in hexadecimal; None for a data frame, or a file that was opened as text.
    """

    x: Readings = field(repr=False)
    y: Readings = field(repr=False)
    corr_xy: np.ndarray | None = field(repr=False)
    cov_xy: np.ndarray | None = field(repr=False)
    x_name: str
    y_name: str
    x_unit: str | None
    y_unit: str | None
    labels: tuple[str, ...] | None = field(repr=False)
    rows: np.ndarray = field(repr=False)
    description: str
    excluded: tuple[str, ...] = field(default=(), repr=False)
    checksum: str | None = field(default=None, repr=False)
    _groups: tuple[str, ...] | None = field(default=None, repr=False)  # each object's entry in a further column
    _times: np.ndarray | None = field(default=None, repr=False)  # each object's mean in another
    _description: str = field(default="", repr=False)  # as a message, which holds the options that it names

    def __str__(self) -> str:
        return self.description


def description_of(table: Table) -> str:
    return table._description


def groups_of(table: Table) -> tuple[str, ...] | None:
    return table._groups


def times_of(table: Table) -> np.ndarray | None:
    return table._times


def read(
    source: Source,
    *,
    x: Selection | None = None,
    y: Selection | None = None,
    u_x: Choice = None,
    u_y: Choice = None,
    corr_xy: Choice = None,
    label: Choice = None,
    cov_x: Source | None = None,
    cov_y: Source | None = None,
    cov_xy: Source | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    where: str | Sequence[str] | None = None,
    exclude: Mapping[str, str] | None = None,
    shared: str | Literal[False] | None = None,
    missing: str = "refuse",
) -> Table:
    """Read the readings of two instruments from a CSV, TSV, text, xlsx, xls or ods file, or from a data frame.

    Columns go by name, or by number from 1. Those left as None are found by their headers.

    Args:
        source: A path, ``"-"`` for standard input, an open file, or a DataFrame of pandas or polars.
        x: The column of the instrument to calibrate; in long form, its name.
            Replicate columns go by their stem (``"x"`` for x1, x2), a list, a glob or ``"FIRST:LAST"``.
        y: The same for the reference.
        u_x: The column of x's standard uncertainties, or False for none.
        u_y: The same for y.
        corr_xy: The column of correlations between each x and its y, or False for none.
        label: The column that names the objects; rows that share a name are replicates. False keeps rows apart.
        cov_x: x's covariance matrix (n, n): a sheet of ``source``, a file, or ``"FILE:SHEET"``.
        cov_y: The same for y.
        cov_xy: The same between x, along the rows, and y.
        sheet: The sheet of a workbook, if more than one holds such a table.
        decimal: The decimal mark, ``"."`` or ``","``, if the numbers do not show it.
        encoding: The encoding of ``source``, if it is text and the one detected is wrong.
        where: Conditions that a row must meet, such as ``"Analyte=Urea"``, ``"Lot=A,B"`` or ``"Conc>0"``.
        exclude: Rows to leave out, by a label or a condition, each with its reason: ``{"row=7": "air bubble"}``.
        shared: The side, "x", "y" or "both", whose column of uncertainties is one error that all objects share, as
            that of a reference's certificate usually is. It becomes ``u_common``. False says that neither is.
        missing: With "drop", a row that lacks a reading or an uncertainty is left out, and listed in ``excluded``.

    Returns:
        A ``Table``. Read its description, which lists what was used and assumed.

    Raises:
        InputError: The file is ambiguous or has a bad cell. The message gives the row, the column and the remedy.

    Example:
        >>> table = jc.read("examples/pearson_york.csv", exclude={"row=11": "the sample was spilt"})
        >>> len(table.x), table.excluded
        (9, ('row 11: the sample was spilt',))
    """
    columns = {"x": x, "y": y, "u_x": u_x, "u_y": u_y, "corr_xy": corr_xy, "label": label}
    matrices = {"cov_x": cov_x, "cov_y": cov_y, "cov_xy": cov_xy}
    reading = {"sheet": sheet, "decimal": decimal, "encoding": encoding, "where": where, "exclude": exclude}
    return read_predictors(source, [], None, **columns, **matrices, **reading, shared=shared, missing=missing)[0]


def _opened(source: Source, keywords: dict[str, Any]) -> tuple[Document, Request]:
    values, u = ({side: keywords.get(prefix + side) for side in "xy"} for prefix in ("", "u_"))
    if keywords.get("shared") not in (None, False, "x", "y", "both"):
        raise InputError(option("shared") + f" is {keywords['shared']!r}: it must be 'x', 'y', 'both' or False")
    validate.as_choice("missing", keywords.get("missing") or "refuse", ("refuse", "drop"))
    request = Request(values, u, *map(keywords.get, ("corr_xy", "label", "shared")))
    return Document(source, *map(keywords.get, ("decimal", "encoding", "where", "exclude"))), request


def read_predictors(
    source: Source, further: Sequence[Selection], groups: str | None = None, **keywords: Any
) -> list[Table]:
    """The table that ``read`` gives for these keywords, and then one whose x is each of the ``further`` predictors."""
    document, request = _opened(source, keywords)
    given = {name: where for name in ("cov_x", "cov_y", "cov_xy") if (where := keywords.get(name)) is not None}
    matrix_sheets = [document.find_sheet(where) or "?" for where in given.values() if isinstance(where, str)]
    body = find_body(document, keywords.get("sheet"), request.recognises, matrix_sheets)
    return _past_gaps(
        body, keywords, lambda own: _tables(document, own, request, further, given, groups, keywords.get("times"))
    )


def _past_gaps(body: Body, keywords: dict[str, Any], read: Callable[[Body], list[Table]]) -> list[Table]:
    """Read the rows, and if so asked, again without those that turn out to lack an entry."""
    kept = np.ones(len(body.rows), bool)
    while True:
        own = body.of_rows(kept)
        if not kept.all():
            own.excluded.append(f"{row_numbers(body.file_rows[~kept])}: an entry is missing")
        try:
            return read(own)
        except Gap as gap:
            if keywords.get("missing") != "drop":
                raise InputError(
                    message_of(gap) + ". To drop every row with a gap, give " + option("missing", "drop")
                ) from None
            kept &= ~np.isin(body.rows, gap.rows)
            if not kept.any():
                raise InputError(message_of(gap) + ". No row is left without a gap") from None


def _tables(
    document: Document,
    body: Body,
    request: Request,
    further: Sequence[Selection],
    given: dict[str, Source],
    groups: str | None = None,
    times: str | None = None,
) -> list[Table]:
    # No predictor's table may take the columns of another predictor for unused ones.
    for each in [request.values["x"] or "x", *further] if further else []:
        body.consulted |= {h.column for h in select(body.headers, each) or numbered(body.headers, str(each))}
    entries = (
        _entries(body, "sandwich_by", body.only("sandwich_by", body.select("sandwich_by", groups))) if groups else None
    )
    moments = None if times is None else _moments(body, times)
    others = [body.of_rows(np.arange(len(body.rows))) for _ in further]
    table, uses = _table(document, body, request, given, "x1" if further else "x", entries, moments)
    tables = [table]
    for number, (own, selection) in enumerate(zip(others, further, strict=True), start=2):
        asked = Request(request.values | {"x": selection}, request.u | {"x": None}, False, request.label)
        found, (use, *_) = _table(document, own, asked, {}, f"x{number}")
        if not np.array_equal(found.rows, table.rows):
            raise InputError(f"{quote(str(selection))} and x are not read for the same objects: fill in the gaps")
        if any(np.array_equal(earlier.x.mean, found.x.mean) for earlier in tables):
            raise InputError(f"the predictor {quote(str(selection))} repeats another: leave it out")
        body.claim([header for header in body.free() if header not in own.free()])
        body.notes, body.consulted = body.notes + own.notes, body.consulted | own.consulted
        uses.insert(number - 1, use)
        tables.append(found)
    objects = len(table.rows) if len(table.rows) < len(body.rows) else None
    if further:
        description = body.describe(uses, objects)
        tables[0] = replace(table, description=str(description), _description=description)
    return tables


def _entries(body: Body, argument: str, header: Header) -> list[str]:
    """Each row's entry in a column that sorts the rows into groups."""
    body.claim([header])
    texts = body.texts(header)
    body.refuse(
        np.array([not text for text in texts]), header, ". For " + option(argument) + ", name the group in every row"
    )
    refuse_misspelt(body, header, *distinct(texts))
    return texts


def _moments(body: Body, column: str) -> np.ndarray:
    """Each row's time."""
    header = body.only("times", body.select("times", column))
    body.claim([header])
    times = body.numbers([header])[:, 0]
    body.refuse_gaps(np.isnan(times), header, ". For " + option("times") + ", every row needs its time")
    body.notes.append(f"the times are those in {quote(header.text)}")
    return times


def read_groups(
    source: Source, by: str | None, each: str | None, further: Sequence[Selection], **keywords: Any
) -> tuple[list[str], dict[tuple[str, ...], list[Table] | InputError]]:
    """What tells the groups apart, and for each group what ``read_predictors`` gives, or why it gives nothing.

    A group is the rows that agree in the columns ``by``, and one column of the side that ``each`` names.
    """
    document, request = _opened(source, keywords)
    body = find_body(document, keywords.get("sheet"), request.recognises)
    headers = [] if by is None else body.select("by", by)
    entries = [_entries(body, "by", header) for header in headers]
    rows = rows_by_text(zip(*entries, strict=True)) if entries else {(): list(range(len(body.rows)))}
    parts = (
        {(): (body, request)} if each is None else _each_column(body, request, each, [*further, keywords.get("times")])
    )
    tables: dict[tuple[str, ...], list[Table] | InputError] = {}
    for (name, own), (column, (part, asked)) in itertools.product(rows.items(), parts.items()):
        try:
            read = partial(_tables, document, request=asked, further=further, given={}, times=keywords.get("times"))
            tables[name + column] = _past_gaps(part.of_rows(own), keywords, read)
        except InputError as error:
            tables[name + column] = error
    return [header.name for header in headers] + ["column"] * (each is not None), tables


def _each_column(
    body: Body, request: Request, side: str, further: Sequence[Selection | None]
) -> dict[tuple[str, ...], tuple[Body, Request]]:
    """For each column of one side, by its name: the part of the table that it needs, and how to read that."""
    other = "y" if side == "x" else "x"
    named = list(
        filter(None, [request.values[other] or other, *request.u.values(), request.corr_xy, request.label, *further])
    )
    columns = columns_of(body, side, request.values[side], named)
    narrow = narrow_tables(body, columns, named)
    places, parts = {header.column for header in columns}, {}
    for name, header, headers in zip(names_of(columns), columns, narrow, strict=True):
        part = body.of_columns(headers)
        part.consulted |= {each.column for each in headers if each.column in places}
        parts[(name,)] = part, replace(request, values=request.values | {side: header.column + 1})
    return parts  # type: ignore[return-value]


def _as_readings(body: Body, name: str, side: SideColumns, cov: np.ndarray | None, request: Request) -> Readings:
    """``side.u`` is the SD of replicates, or one error that all objects share, or an error of each."""
    if request.shared in (name, "both"):
        if side.u is None or side.counts is not None:
            raise InputError(
                option("shared")
                + f" is for a column of stated uncertainties, and {name} has none. State a shared error that is not "
                "in the file as u_common"
            )
        body.notes.append(f"the uncertainty of {name} is taken as one error that all objects share")
        dofs = None if side.dof is None else {"u_common": side.dof.min()}
        return with_origin(
            Readings(side.values, u_common=side.u, cov=cov, u_dof=dofs), certified=False, has_u_column=True
        )
    if side.counts is not None:
        return Readings.from_summary(side.values, side.u, side.counts, cov=cov)
    readings = Readings(side.values, u=side.u, cov=cov, u_dof=None if side.u is None else side.dof)
    readings = with_origin(readings, has_u_column=side.u is not None)
    if request.shared is not None:
        return with_origin(readings, certified=False)
    if side.u is not None and side.u_column is not None and side.u_column.certified:
        body.notes.append(
            f"{quote(side.u_column.header.text)} taken as independent between objects: see " + option("shared")
        )
        return with_origin(readings, certified=True)
    return readings


def _table(
    document: Document,
    body: Body,
    request: Request,
    given: dict[str, Source],
    x: str = "x",
    entries: list[str] | None = None,
    times: np.ndarray | None = None,
) -> tuple[Table, list[str]]:
    """The table, and what each column is used for. ``given`` says where each covariance matrix is; ``x`` names x."""
    layout = (read_long if is_long(body.headers) and not request.is_wide(body.headers) else read_wide)(body, request)
    objects = layout.objects
    groups = None if entries is None else np.array(entries)[objects.first]
    if groups is not None and np.any(stray := groups[objects.index] != entries):
        raise body.grid.error(
            f"row {body.file_rows[stray.argmax()]} is in another group than its object's other readings"
        )

    matrices, origins = {}, {}
    for name, where in given.items():
        grid = find_matrix(name, where, document)
        matrices[name], notes = _matrix(grid, body, objects, name != "cov_xy")
        origins[name] = grid.name
        body.notes += notes
    if layout.corr_xy is not None and "cov_xy" in given:
        raise body.grid.error(
            f"both {layout.corr_source} and "
            + option("cov_xy")
            + " tie x to y. Drop one, such as with "
            + option("corr_xy", False)
        )

    readings, uses = {}, []
    for name, side in layout.sides.items():
        cov = matrices.get(f"cov_{name}")
        if cov is not None and request.u[name] is None and side.counts is None:
            _require_diagonal(body, name, side, cov)
            side = replace(side, u=None)
        elif cov is not None and side.u_column and side.counts is None and _is_diagonal(side, cov):
            body.notes.append(
                f"{quote(side.u_column.header.text)} is added to cov_{name}, though it repeats its diagonal. If "
                "they are the same error, it counts twice: give " + option(f"u_{name}", False)
            )
        try:
            readings[name] = with_origin(_as_readings(body, name, side, cov, request), directions=side.directions)
        except InputError as error:
            raise InputError(f"{origins.get(f'cov_{name}', body.grid.name)}: " + message_of(error)) from None
        u = side.u if side.counts is None else None
        shown = x if name == "x" else name
        uses.append(f"{shown} = {side.source}" + ("" if u is None else f", u_{shown} = {side.u_column}"))
    if layout.corr_source:
        uses.append(f"corr_xy = {layout.corr_source}")
    uses += [f"{name} from {origin}" for name, origin in origins.items()]
    if objects.header:
        uses.append(f"objects named by {quote(objects.header.text)}")
    description = body.describe(uses, len(objects) if objects.repeated else None)
    labels = Labels(objects.labels, file_rows=body.file_rows[objects.first])
    table = Table(
        x=with_gaps_shown_last(with_labels(readings["x"], labels)),
        y=with_gaps_shown_last(with_labels(readings["y"], labels)),
        corr_xy=layout.corr_xy,
        cov_xy=matrices.get("cov_xy"),
        x_name=layout.sides["x"].name,
        y_name=layout.sides["y"].name,
        x_unit=layout.sides["x"].unit,
        y_unit=layout.sides["y"].unit,
        labels=objects.labels,
        rows=body.file_rows[objects.first],
        description=str(description),
        excluded=tuple(body.excluded),
        checksum=document.checksum,
        _description=description,
        _groups=None if groups is None else tuple(groups.tolist()),
        _times=None if times is None else np.bincount(objects.index, times) / np.bincount(objects.index),
    )
    return table, uses


def _matrix(grid: Grid, body: Body, objects: Objects, symmetric: bool) -> tuple[np.ndarray, list[str]]:
    """Where rows were left out, the matrix may be that of the objects that remain, or of all."""
    try:
        return read_matrix(grid, len(objects), objects.labels, symmetric, body.decimal)
    except InputError:
        if len(body.rows) == len(body.all_rows):
            raise
    whole = body.of_rows([])
    whole.rows = body.all_rows
    every = find_objects(whole, objects.header, False)
    kept = every.index[body.rows[objects.first] - body.all_rows[0]]
    matrix, notes = read_matrix(grid, len(every), every.labels, symmetric, body.decimal)
    return matrix[np.ix_(kept, kept)], notes


def _is_diagonal(side: SideColumns, cov: np.ndarray) -> bool:
    return side.u is not None and np.allclose(side.u**2, cov.diagonal(), rtol=0.1, atol=0)  # u rounded to two digits


def _require_diagonal(body: Body, name: str, side: SideColumns, cov: np.ndarray) -> None:
    """Refuse to add a column of uncertainties to a matrix unasked: it is usually the matrix's own diagonal."""
    if side.u is None or side.u_column is None:
        return
    column = side.u_column.header.text
    if not _is_diagonal(side, cov):
        raise body.grid.error(
            f"{quote(column)} is not the square root of the diagonal of cov_{name}. Give "
            + body.choose(f"u_{name}", side.u_column.header)
            + " to add the two, or "
            + option(f"u_{name}", False)
            + " to use the matrix alone"
        )
    body.notes.append(f"{quote(column)} repeats the diagonal of cov_{name} and is not added to it")
