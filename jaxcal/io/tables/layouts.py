"""What every layout of a calibration table shares: the caller's choice of columns, and one instrument's readings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxcal.base.messages import option
from jaxcal.io.tables.body import Body
from jaxcal.io.tables.grid import counted, quote
from jaxcal.io.tables.headers import (
    COUNT,
    VALUE_KEYS,
    Header,
    Selection,
    fold,
    is_positional,
    means_of,
    numbered,
    select,
)
from jaxcal.io.tables.objects import OBJECT_KEYS, Objects, per_object
from jaxcal.io.tables.uncertainty import Choice, Uncertainty

INSTRUMENT_KEYS = {"instrument", "method", "meth", "device"}
COUNT_WORDS = {"n", "count", "nrep", "replicates", "reps", "nobs", "nreps", "nreadings", "anzahl"}
COUNT_WORDS |= {f"{word}of{what}" for word in ("no", "number") for what in ("readings", "replicates", "measurements")}
DOF_WORDS = {"dof", "df", "nu", "ν", "degreesoffreedom"}
DOF_WORDS |= {form for word in DOF_WORDS for form in (f"{word}eff", f"effective{word}")}  # not Veff, a voltage


@dataclass(frozen=True)
class Request:
    """The caller's choice of columns."""

    values: dict[str, Selection | None]  # by side, "x" and "y"
    u: dict[str, Choice]
    corr_xy: Choice
    label: Choice
    shared: str | bool | None = None  # the sides whose column of u is one error of all objects; False for neither

    def recognises(self, headers: list[Header]) -> bool:
        return self.is_wide(headers) or is_long(headers)

    def is_wide(self, headers: list[Header]) -> bool:
        wanted = [side if selection is None else selection for side, selection in self.values.items()]
        names = [name for name in wanted if not is_positional(name)]
        return bool(names) and all(
            select(headers, name, False) or numbered(headers, str(name)) or means_of(headers, str(name))
            for name in names
        )


@dataclass(frozen=True)
class SideColumns:
    name: str
    unit: str | None
    values: np.ndarray  # (objects,) or (objects, replicates)
    u: np.ndarray | None
    u_column: Uncertainty | None
    source: str  # for the description
    counts: np.ndarray | None = None  # if the values are means: the number of replicates, whose SD is in u
    dof: np.ndarray | None = None  # of u
    directions: np.ndarray | None = None  # of each reading, (objects, replicates)


@dataclass(frozen=True)
class Layout:
    sides: dict[str, SideColumns]
    objects: Objects
    corr_xy: np.ndarray | None = None
    corr_source: str | None = None


def is_long(headers: list[Header]) -> bool:
    keys = {header.key for header in headers}
    return bool(
        keys & INSTRUMENT_KEYS and (keys & VALUE_KEYS or ("y" in keys and "x" not in keys and keys & OBJECT_KEYS))
    )


def _stated_count(body: Body, spread: Uncertainty) -> int | None:
    """From a header such as "SD (n=4)", or a title such as "means of 4 readings"."""
    around = " ".join(body.margin_texts().values())
    found = set(COUNT.findall(spread.header.text) or re.findall(r"(?i)(?:mean|average)s? of ([1-9]\d*)\b", around))
    return int(found.pop()) if len(found) == 1 else None


def _column_for(body: Body, spread: Uncertainty, words: set[str], owners: Sequence[str]) -> Header | None:
    """The column called by one of the ``words`` that names the value, or else the nearest after the uncertainty."""
    keys = {fold(owner) for owner in (*owners, spread.header.text)}
    own = {key for word in words for owner in keys for key in (word + owner, owner + word)}
    # With a unit, N is a force or a concentration of nitrogen.
    found = [h for h in body.free() if fold(h.text) in own] or [h for h in body.free() if fold(h.text) in words]
    place = spread.header.column
    return min(found, key=lambda h: (h.column < place, abs(h.column - place)), default=None)


def counts_behind(body: Body, spread: Uncertainty, owners: Sequence[str]) -> Header | int | None:
    """If the column is the SD of single readings, their number or the column that has it."""
    header = _column_for(body, spread, COUNT_WORDS, owners)
    if not spread.of_single_readings:
        if header:
            body.notes.append(f"{spread} taken as the uncertainty of the mean, whatever {quote(header.text)} is")
        return None
    if found := header or _stated_count(body, spread):
        body.consulted |= {header.column} if header else set()  # both instruments may share it
        shown = quote(header.text) if header else found
        body.notes.append(f"{owners[0]} taken as means of {shown} readings whose SD is {spread}")
    return found


def _with_counts_or_dof(body: Body, objects: Objects, side: str, found: SideColumns, rows: np.ndarray) -> SideColumns:
    """Add the column that says how many readings lie behind an SD, or how many degrees of freedom a u has."""
    spread, owners = found.u_column, (side, found.name)
    if spread is None or found.values.ndim > 1:
        return found
    counts = counts_behind(body, spread, owners)
    if isinstance(counts, int):
        return replace(found, counts=np.full(len(objects), counts))
    if counts:
        column = body.numbers([counts])[:, 0]
        whole = (column >= 1) & (column % 1 == 0)
        body.refuse(rows & ~whole, counts, ": the number of readings must be 1, 2, 3, ...")
        return replace(found, counts=per_object(body, objects, column, counts, rows))
    if header := _column_for(body, spread, DOF_WORDS, owners):
        body.consulted.add(header.column)
        known = np.isin(np.char.lower(body.texts(header)), ("inf", "infinite", "infinity", "∞"))
        column = body.numbers([header], strict=False)[:, 0]  # any other word is infinite too
        positive = known | ((column > 0) & (column < np.inf))
        body.refuse(rows & ~positive, header, ": degrees of freedom must be a positive number, or inf for a known u")
        body.notes.append(f"{quote(header.text)} taken as the degrees of freedom of each object's own u_{side}")
        return replace(found, dof=per_object(body, objects, column, header, rows))
    return found


def side_of(body: Body, objects: Objects, side: str, found: SideColumns, rows: np.ndarray) -> SideColumns:
    """Complete a side that has its values as (objects, replicates), and in ``u`` the raw entry of each row.

    ``rows`` marks the rows of this instrument.
    """
    table, spread, source, u = found.values, found.u_column, found.source, None
    if replicated := table.shape[1] > 1:
        source += f" ({counted(int((~np.isnan(table)).sum()), 'reading')})"
    if spread is not None and found.u is not None:
        if replicated and spread.deviation and not spread.chosen:
            raise body.grid.error(
                f"{quote(spread.header.text)} may be the scatter of the replicates, which would then count twice. "
                "Give "
                + option(f"u_{side}", False)
                + " if so, or "
                + body.choose(f"u_{side}", spread.header)
                + " if it is type B"
            )
        column = spread.per_row(body, np.where(rows, found.u, np.nan))
        u = spread.standard(per_object(body, objects, column, spread.header, rows), np.nanmean(table, axis=1))
        if replicated:
            body.notes.append(f"{quote(spread.header.text)} taken as type B, on top of the scatter of the replicates")
    found = replace(found, values=table if replicated else table[:, 0], u=u, source=source)
    return _with_counts_or_dof(body, objects, side, found, rows)
