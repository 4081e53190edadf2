"""The command's other tables: new readings to convert, and the matrices of a multivariate calibration."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.messages import joined, option
from jaxcal.io.tables import leftovers
from jaxcal.io.tables.body import Body
from jaxcal.io.tables.extent import TOP
from jaxcal.io.tables.finding import find_body
from jaxcal.io.tables.grid import EXCLUDE, counted, listing, quote
from jaxcal.io.tables.headers import VALUE_KEYS, Header, Selection, is_positional, loose_spread, named, numbered, select
from jaxcal.io.tables.layouts import counts_behind
from jaxcal.io.tables.numbers import is_datum
from jaxcal.io.tables.objects import LABEL_KEYS, OBJECT_KEYS, Objects, distinct, find_objects, label_column
from jaxcal.io.tables.source import Document, Source
from jaxcal.io.tables.uncertainty import Choice, Uncertainty, find_uncertainty, has_owner, unowned
from jaxcal.io.tables.wide import common_unit, value_columns

_DILUTION = re.compile(r"(sample|pre)?(dilution|dil(factor|n)?$|verd(ü|ue)nnung|facteurdedilution)")


@dataclass(frozen=True, eq=False)
class NewReadings:
    """The samples to convert. ``values``, ``u``, ``counts``, ``faults`` and the file's first ``rows`` are (n,)."""

    values: np.ndarray  # the mean of each one's readings; NaN where it has a fault
    u: np.ndarray | None
    name: str
    unit: str | None
    labels: tuple[str, ...] | None
    rows: np.ndarray
    description: str
    counts: np.ndarray
    faults: list[str]  # why a sample has no value, or nothing
    sd: np.ndarray | float = 0.0  # of each one's readings
    others: tuple["NewReadings", ...] = ()  # those of further predictors
    dilution: np.ndarray | None = None  # the factor by which each sample was diluted


@dataclass(frozen=True, eq=False)
class Matrices:
    """For each selection, its (n, columns) ``values`` and the ``names`` of its columns."""

    values: dict[str, np.ndarray]
    names: dict[str, tuple[str, ...]]
    labels: tuple[str, ...] | None
    rows: np.ndarray
    description: str
    excluded: tuple[str, ...]
    checksum: str | None
    faults: list[str]


def _is_counter(body: Body, header: Header) -> bool:
    values = body.glance(header)
    return len(values) > 2 and values[0] % 1 == 0 and bool(np.all(np.diff(values) == 1))


def _may_be_vials(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two columns are more like rising labels and readings than like readings and their uncertainties."""
    steps, read = np.diff(first), np.isfinite(second)
    rising = len(first) > 1 and np.all(first % 1 == 0) and np.all(steps > 0)
    return bool(rising and (np.mean(steps == 1) >= 0.5 or np.mean(second[read] > 0.1 * first[read]) > 0.5))


def _guessed_column(body: Body, u_column: Choice) -> tuple[list[Header], Choice]:
    """The one column of numbers, and the choice of its uncertainty. Vial numbers are never taken for readings."""
    numeric = [h for h in body.free() if any(map(is_datum, body.cells([h], TOP)[:, 0]))] or body.free()
    plain = [header for header in numeric if body.has_numbers(header)]
    if any(np.any(body.glance(header) % 1 > 0) for header in plain):
        numeric = plain
    else:  # whole numbers may count vials, beside readings that have a mark such as *
        numeric = [h for h in numeric if h in plain or not re.search(r"\d[-/:]\d|\d\.\d+\.\d", body.texts(h)[0])]
    counters = [header for header in numeric if _is_counter(body, header) and len(body.free()) > 1]
    if not body.has_header and len(numeric) == len(body.headers) == 2 and u_column is None:
        if counters or (all(map(body.has_numbers, numeric)) and _may_be_vials(*map(body.glance, numeric))):
            return numeric, None
        u_column = numeric[1].column + 1
        body.notes.append("no header, so a value and its standard uncertainty are assumed")
    taken = body.select("u_column", u_column) if u_column else []
    numeric = [header for header in numeric if header not in taken]
    found = [header for header in numeric if not has_owner(header, numeric)]
    found = [header for header in found if not loose_spread(header)] if len(found) > 1 else found
    if len(found) > 1 and found[0] in counters:  # it numbers the rows
        found = found[1:]
    if not found or (found[0] in counters and found[0] == body.headers[0] and not taken and len(numeric) == 1):
        raise body.grid.error(
            "no column plainly holds the readings. Name one with " + option("column") + f". {body.choices()}"
        )
    return found, u_column


def _faults(body: Body, headers: list[Header], bad: np.ndarray) -> list[str]:
    """For each row, the first of its cells that is ``bad`` (rows, columns), in words."""
    faults = [""] * len(bad)
    for row in np.flatnonzero(bad.any(axis=1)).tolist():
        faults[row] = body.content(row, headers[bad[row].argmax()])
    return faults


def _samples(body: Body, header: Header | None, choice: Choice, means: np.ndarray, has_u: bool) -> Objects:
    """Rows that share a sample's name are its replicates, unless each has a whole uncertainty of its own.

    A label of another name may be a kind of sample, such as QC. It joins rows only if they plainly are replicates.
    """
    texts = [] if header is None else body.texts(header)
    if header and len(set(texts)) < len(texts):
        if not has_u and all(texts) and (choice is not None or header.key in OBJECT_KEYS):
            objects = find_objects(body, header, header.text)
            if header.key in OBJECT_KEYS or leftovers.scatter(objects.index, means) <= leftovers.CLOSE:
                return objects
        body.notes.append(f"rows with the same {quote(header.text)} not averaged")
    return find_objects(body, None, False)


def _dilution_column(body: Body, choice: Choice, taken: Sequence[Selection]) -> Header | None:
    """It is never applied unasked, since the user may be about to multiply by it."""
    if choice:
        header = body.only("dilution", body.select("dilution", choice))
        if "%" in f"{header.text}{header.unit}":
            raise body.grid.error(f"{quote(header.text)} is in per cent: give factors, as 10 is for one part in ten")
        body.claim([header])
        return header
    read = [header for each in taken for header in select(body.headers, each)]
    for header in body.free() if choice is None else ():
        if (
            (_DILUTION.match(header.key) or header.text == "DF")
            and header not in read
            and np.any(body.glance(header) != 1)
            and any(body.texts(header))
        ):
            raise body.grid.error(
                f"{quote(header.text)} may say how the samples were diluted. Give "
                + body.choose("dilution", header)
                + " to multiply each result by it, or "
                + option("dilution", False)
                + " for the results as they were read"
            )
    return None


def _apart(samples: Objects, factors: np.ndarray) -> Objects:
    """Two dilutions of a sample are no replicates."""
    _, index = distinct(f"{sample} {factor}" for sample, factor in zip(samples.index, factors, strict=True))
    labels = samples.labels and tuple(samples.labels[k] for k in samples.index[np.unique(index, return_index=True)[1]])
    return Objects(samples.header, labels, index, np.unique(index, return_index=True)[1])


class _Quantity(NamedTuple):
    """The columns of one instrument's readings."""

    name: str
    unit: str | None
    columns: list[Header]
    spread: Uncertainty | None
    counts_from: Header | int | None  # if the spread is the SD of replicates: their number, or its column

    @property
    def wanted(self) -> list[Header]:
        return [*self.columns, self.spread.header] if self.spread else self.columns

    def use(self, role: str) -> str:
        stated = f"; u = {self.spread}" if self.spread and not self.counts_from else ""
        return f"{role} {listing([header.text for header in self.columns], 4)}{stated}"


def _quantity(body: Body, columns: list[Header], owners: list[str], choice: Choice, loose: list[Header]) -> _Quantity:
    unit = common_unit(body, columns)
    spread = find_uncertainty(body, "u_column", choice, owners, unit, loose)
    counts_from = counts_behind(body, spread, owners) if spread and len(columns) == 1 else None
    return _Quantity(owners[0], unit, columns, spread, counts_from)


def _lacking(body: Body, name: str) -> InputError:
    return body.grid.error(
        f"no column is called {quote(name)}, which the calibration needs. {body.choices()}. If they have other "
        "names here, list them with " + option("column")
    )


def _other_quantity(body: Body, name: str, choice: Choice) -> _Quantity:
    if not (select(body.headers, name) or numbered(body.headers, name)):
        raise _lacking(body, name)
    name, columns = value_columns(body, "column", name)
    body.claim(columns)
    return _quantity(body, columns, [name], choice, [])


def read_new_readings(
    source: Source,
    *,
    column: Selection | None = None,
    u_column: Choice = None,
    label: Choice = None,
    prefer: str = "x",
    others: Sequence[str] = (),
    dilution: Choice = None,
    sheet: str | None = None,
    **reading: Any,
) -> NewReadings:
    """Read samples: a column of readings or several of replicates, with uncertainties and labels if there are any.

    Unless ``column`` names it, the column is the one called ``prefer`` (the calibrated instrument's name), or value
    or reading, or the only one with numbers. Two columns without a header are a value and its uncertainty.
    ``others`` names further predictors, which are read alike. ``reading`` has the further keywords of a ``Document``.
    """

    def obvious(headers: list[Header]) -> list[Header]:
        if column is not None:
            return [] if is_positional(column) else select(headers, column, False) or numbered(headers, str(column))
        return named(headers, prefer) or numbered(headers, prefer) or [h for h in headers if h.key in VALUE_KEYS]

    body = find_body(Document(source, **reading), sheet, lambda headers: bool(obvious(headers)))
    diluted = _dilution_column(body, dilution, [prefer, *others, column or prefer])
    further = [_other_quantity(body, name, False if u_column is False else None) for name in others]
    if column is not None or named(body.headers, prefer) or numbered(body.free(), prefer):
        name, found = value_columns(body, "column", prefer if column is None else column)
    else:
        name, found = None, obvious(body.free())
    body.claim(found)
    label_header = label_column(body, label)
    if not found:
        found, u_column = _guessed_column(body, u_column)
        body.claim(found)
    owners = [body.only("column", found).name if name is None else name] + ([] if named(body.headers, "x") else ["x"])
    quantities = [_quantity(body, found, owners, u_column, unowned(body)), *further]
    wanted = [header for each in quantities for header in each.wanted]
    ends = np.cumsum([len(each.wanted) for each in quantities])
    blocks = np.split(body.numbers(wanted, strict=False), ends[:-1], axis=1)

    means = np.ma.masked_invalid(blocks[0][:, : len(found)]).mean(axis=1).filled(np.nan)
    samples = _samples(body, label_header, label, means, any(each.spread for each in quantities))
    factors = None if diluted is None else body.numbers([diluted])[:, 0]
    if diluted is not None and factors is not None:
        body.refuse(~(factors >= 1), diluted, ": a dilution factor is 1 or more, as 10 is for one part in ten")
        samples = _apart(samples, factors)
    leftovers.require_replicates(body, samples, label, [means], fitted=False)
    new, *rest = (_averaged(body, samples, *each) for each in zip(quantities, blocks, strict=True))
    faults = [max(own, key=bool) for own in zip(*(each.faults for each in (new, *rest)), strict=True)]
    if all(faults):
        body.numbers(wanted)  # which says what is wrong with a cell
        raise body.grid.error(f"no row can be converted: {faults[0]}")
    uses = [each.use("with" if k else "readings =") for k, each in enumerate(quantities)]
    uses += [f"diluted by {quote(diluted.text)}"] if diluted else []
    new = new if factors is None else replace(new, dilution=factors[samples.first])
    labels = _labels(body, label_header, label, uses)
    labels = labels and tuple(labels[row] for row in samples.first)
    return replace(new, labels=labels, description=body.describe(uses), faults=faults, others=tuple(rest))


def _averaged(body: Body, samples: Objects, quantity: _Quantity, numbers: np.ndarray) -> NewReadings:
    """From the ``numbers`` of its wanted columns."""
    spread, width = quantity.spread, len(quantity.columns)
    bad, values = np.isinf(numbers), numbers[:, :width]
    bad[:, width:] |= np.isnan(numbers[:, width:])
    read = np.isfinite(values)
    counts = np.bincount(samples.index, read.sum(axis=1)).astype(int)
    bad[:, 0] |= (counts == 0)[samples.index] & ~bad.any(axis=1)
    # To average the other replicates of one that is "<LOD" would bias the result.
    faults = [""] * len(samples)
    for sample, fault in zip(samples.index, _faults(body, quantity.wanted, bad), strict=True):
        faults[sample] = faults[sample] or fault
    sums = np.bincount(samples.index, np.sum(values, axis=1, where=read))
    means = np.where([bool(fault) for fault in faults], np.nan, sums / counts.clip(1))
    u = spread.standard(spread.per_row(body, numbers[:, -1]), means) if spread else None
    if counts.max() > 1:
        body.notes.append(f"up to {counted(counts.max(), 'replicate')} of each sample averaged")
    squares = np.sum((np.where(read, values, 0) - means[samples.index, None]) ** 2, axis=1, where=read)
    sd = np.nan_to_num(np.sqrt(np.bincount(samples.index, squares) / (counts - 1).clip(1)))
    rows = body.file_rows[samples.first]
    new = NewReadings(means, u, quantity.name, quantity.unit, None, rows, "", counts, faults, sd)
    return _as_means(body, new, quantity.counts_from) if quantity.counts_from else new


def _as_means(body: Body, new: NewReadings, counts_from: Header | int) -> NewReadings:
    """What was read as each row's uncertainty is the SD of its replicates, whose number ``counts_from`` gives."""
    counts = np.full(len(body.rows), counts_from) if isinstance(counts_from, int) else body.glance(counts_from)
    whole = (counts >= 1) & (counts < 2**31) & (counts % 1 == 0)
    if isinstance(counts_from, Header):
        converted = np.isfinite(new.values)
        body.refuse(converted & ~whole, counts_from, ": the number of readings must be 1, 2, 3, ...")
    return replace(new, u=None, sd=np.nan_to_num(np.asarray(new.u)), counts=np.where(whole, counts, 0).astype(int))


def _is_uncertainty(body: Body, header: Header) -> bool:
    """Whether it is plainly that of another column. A channel may well be called E1 or S2."""
    return bool(re.match(r"(?i)(u|sd|unc\w*)[ _(]", header.text)) and has_owner(header, body.headers)


def read_matrices(
    source: Source,
    selections: Mapping[str, Selection | None],
    *,
    label: Choice = None,
    sheet: str | None = None,
    strict: bool = True,
    **reading: Any,
) -> Matrices:
    """Read groups of numeric columns, such as ``{"x": "nm*", "y": "octane"}``.

    A selection is a name, a number, a glob, FIRST:LAST, or several of those in a list or separated by commas. One may
    be None, for all the other named columns that hold numbers. Messages call a selection by its key, as an option.
    Unless ``strict``, a row with a bad cell has a fault, and is not refused.
    """
    chosen = {key: selection for key, selection in selections.items() if selection is not None}

    def recognise(headers: list[Header]) -> bool:
        if names := [selection for selection in chosen.values() if not is_positional(selection)]:
            return all(select(headers, name, positions=False) for name in names)
        return len(headers) > 2 and headers[0].key in OBJECT_KEYS | LABEL_KEYS

    document = Document(source, **reading)
    body = find_body(document, sheet, recognise)
    rest = [key for key in selections if key not in chosen]
    if len(rest) > 1:
        raise body.grid.error("name the columns with " + joined(" or ", map(option, rest)) + f". {body.choices()}")
    for selection in (each for each in chosen.values() if isinstance(each, tuple)):  # a calibration's own columns
        if not select(body.headers, selection):
            raise _lacking(body, next(name for name in selection if not select(body.headers, name)))
    groups = {key: body.select(key, selection) for key, selection in chosen.items()}
    for group in groups.values():
        body.claim(group)
    label_header = label_column(body, label)
    for key in rest:
        titled = [header for header in body.free() if not body.has_header or header.column not in body.unnamed]
        numeric = [header for header in titled if body.has_numbers(header) and header.column < body.width]
        groups[key] = [header for header in numeric if not _is_uncertainty(body, header)]
        leftovers.note_odd_channels(body, key, groups[key])
        if not groups[key]:
            raise body.grid.error("no column of numbers is left for " + option(key) + f". {body.choices()}")
        body.claim(groups[key])
    wanted = [header for key in selections for header in groups[key]]
    numbers = body.numbers(wanted, strict)
    faults = _faults(body, wanted, ~np.isfinite(numbers))
    if strict or all(faults):
        empty = np.isnan(numbers if strict else body.numbers(wanted))
        column = int(empty.argmax()) % len(wanted)  # that of the first empty cell, if there is one
        body.refuse(empty[:, column], wanted[column], ". Fill it in, or " + EXCLUDE)
    names = {key: tuple(header.text for header in groups[key]) for key in selections}
    blocks = np.split(numbers, np.cumsum([len(group) for group in names.values()])[:-1], axis=1)
    uses = [f"{key} = {listing(group, 4)}" for key, group in names.items()]
    labels = _labels(body, label_header, label, uses)
    if strict:
        leftovers.note_groups(body)
    values, description = dict(zip(names, blocks, strict=True)), body.describe(uses)
    return Matrices(values, names, labels, body.file_rows, description, tuple(body.excluded), document.checksum, faults)


def _labels(body: Body, header: Header | None, choice: Choice, uses: list[str]) -> tuple[str, ...] | None:
    """Labels only name rows here, so a first column of text or of running numbers will do whatever it is called."""
    if header is None and choice is None and (first := body.headers[0]) in body.free():
        texts = [h for h in body.free() if not body.has_numbers(h)]
        is_only_text = texts == [first] and any(body.texts(first))
        if is_only_text or (first.column not in body.unnamed and _is_counter(body, first)):
            body.claim([header := first])
    if header is None:
        return None
    uses.append(f"labels = {quote(header.text)}")
    return tuple(body.texts(header))
