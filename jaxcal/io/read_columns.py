"""The command's other tables: new readings to convert, and the matrices of a multivariate calibration."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxcal.io.tables.body import Body, find_body
from jaxcal.io.tables.grid import listing, option, quote
from jaxcal.io.tables.headers import Header, Selection, is_positional, loose_spread, named, select
from jaxcal.io.tables.layouts import VALUE_KEYS
from jaxcal.io.tables.objects import LABEL_KEYS, OBJECT_KEYS, label_column
from jaxcal.io.tables.source import Document, Source
from jaxcal.io.tables.uncertainty import Choice, find_uncertainty, has_owner, unowned


@dataclass(frozen=True, eq=False)
class NewReadings:
    """One reading a row: ``values``, ``u`` and the file's ``rows`` are (n,)."""

    values: np.ndarray
    u: np.ndarray | None
    name: str
    unit: str | None
    labels: tuple[str, ...] | None
    rows: np.ndarray
    description: str


@dataclass(frozen=True, eq=False)
class Matrices:
    """For each selection, its (n, columns) ``values`` and the ``names`` of its columns."""

    values: dict[str, np.ndarray]
    names: dict[str, tuple[str, ...]]
    labels: tuple[str, ...] | None
    rows: np.ndarray
    description: str


def read_new_readings(
    source: Source,
    *,
    column: str | int | None = None,
    u_column: Choice = None,
    label: Choice = None,
    prefer: str = "x",
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> NewReadings:
    """Read one column of values, with their standard uncertainties and labels if there are any.

    Unless ``column`` names it, the column is the one called ``prefer`` (the calibrated instrument's name), or value
    or reading, or the only one with numbers. Two columns without a header are a value and its uncertainty.
    """

    def obvious(headers: list[Header]) -> list[Header]:
        if column is not None:
            return [] if is_positional(column) else select(headers, column, positions=False)
        return named(headers, prefer) or [header for header in headers if header.key in VALUE_KEYS]

    body = find_body(Document(source, decimal, encoding), sheet, lambda headers: bool(obvious(headers)))
    found = obvious(body.headers) if column is None else body.select("column", column)
    body.claim(found)
    label_header = label_column(body, label)
    if not found:
        numeric = [header for header in body.free() if body.has_numbers(header)] or body.free()
        if not body.has_header and len(numeric) == len(body.headers) == 2 and u_column is None:
            u_column = numeric[1].column + 1
            body.notes.append("no header, so a value and its standard uncertainty are assumed")
        taken = body.select("u_column", u_column) if u_column else []
        numeric = [header for header in numeric if header not in taken]
        found = [h for h in numeric if not has_owner(h, numeric)]
        found = [header for header in found if not loose_spread(header)] if len(found) > 1 else found
        if not found:
            raise body.grid.error(f"no column holds readings. Name one with {option('column')}. {body.choices()}")
        body.claim(found)
    value = body.only("column", found)
    owners = [value.name] + ([] if named(body.headers, "x") else ["x"])
    spread = find_uncertainty(body, "u_column", u_column, owners, value.unit, unowned(body))
    wanted = [value, spread.header] if spread else [value]
    numbers = body.numbers(wanted)
    body.require_filled(numbers, wanted)
    uses, u = [f"readings = {quote(value.text)}"], None
    if spread:
        body.refuse(numbers[:, 1] < 0, spread.header, ": an uncertainty cannot be negative")
        u = spread.standard(numbers[:, 1], numbers[:, 0])
        uses.append(f"u = {spread}")
    labels = _labels(body, label_header, label, uses)
    return NewReadings(numbers[:, 0], u, value.name, value.unit, labels, body.file_rows, body.describe(uses))


def read_matrices(
    source: Source,
    selections: Mapping[str, Selection | None],
    *,
    label: Choice = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Matrices:
    """Read groups of numeric columns, such as ``{"x": "nm*", "y": "octane"}``.

    A selection is a name, a number, a glob, FIRST:LAST, or several of those in a list or separated by commas. One may
    be None, for all the other named columns that hold numbers. Messages call a selection by its key, as an option.
    """
    chosen = {key: selection for key, selection in selections.items() if selection is not None}

    def recognise(headers: list[Header]) -> bool:
        if names := [selection for selection in chosen.values() if not is_positional(selection)]:
            return all(select(headers, name, positions=False) for name in names)
        return len(headers) > 2 and headers[0].key in OBJECT_KEYS | LABEL_KEYS

    body = find_body(Document(source, decimal, encoding), sheet, recognise)
    rest = [key for key in selections if key not in chosen]
    if len(rest) > 1:
        raise body.grid.error(f"name the columns with {' or '.join(map(option, rest))}. {body.choices()}")
    groups = {key: body.select(key, selection) for key, selection in chosen.items()}
    for group in groups.values():
        body.claim(group)
    label_header = label_column(body, label)
    for key in rest:
        titled = [header for header in body.free() if not body.has_header or header.column not in body.unnamed]
        groups[key] = [header for header in titled if body.has_numbers(header)]
        if not groups[key]:
            raise body.grid.error(f"no column of numbers is left for {option(key)}. {body.choices()}")
        body.claim(groups[key])
    wanted = [header for key in selections for header in groups[key]]
    numbers = body.numbers(wanted)
    body.require_filled(numbers, wanted)
    names = {key: tuple(header.text for header in groups[key]) for key in selections}
    blocks = np.split(numbers, np.cumsum([len(group) for group in names.values()])[:-1], axis=1)
    uses = [f"{key} = {listing(group, 4)}" for key, group in names.items()]
    labels = _labels(body, label_header, label, uses)
    return Matrices(dict(zip(names, blocks, strict=True)), names, labels, body.file_rows, body.describe(uses))


def _labels(body: Body, header: Header | None, choice: Choice, uses: list[str]) -> tuple[str, ...] | None:
    """Labels only name rows here, so a lone column of text will do whatever it is called."""
    if header is None and choice is None and len(texts := [h for h in body.free() if not body.has_numbers(h)]) == 1:
        header = texts[0] if texts[0] == body.headers[0] and any(body.texts(texts[0])) else None
        body.claim([header] if header else [])
    if header is None:
        return None
    uses.append(f"labels = {quote(header.text)}")
    return tuple(body.texts(header))
