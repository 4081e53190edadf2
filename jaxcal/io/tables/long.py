"""Long form: one reading in each row, with the names of its object and its instrument."""

import difflib
import itertools
from collections import Counter
from dataclasses import replace

import numpy as np

from jaxcal.base.messages import option
from jaxcal.io.tables import leftovers, series
from jaxcal.io.tables.body import Body
from jaxcal.io.tables.grid import counted, listing, quote, row_numbers
from jaxcal.io.tables.headers import UNIT_KEYS, VALUE_KEYS, label_key
from jaxcal.io.tables.layouts import INSTRUMENT_KEYS, Layout, Request, SideColumns, side_of
from jaxcal.io.tables.objects import find_objects, gather, label_column
from jaxcal.io.tables.uncertainty import Uncertainty, find_uncertainty, unowned


def _choose_instruments(body: Body, request: Request, present: dict[str, str]) -> dict[str, str]:
    """The key of each side's instrument. ``present`` maps keys to names."""
    names = listing(list(present.values()))
    keys = {}
    for side, selection in request.values.items():
        key = side if selection is None else label_key(str(selection))
        if key in present and (selection is not None or len(present) == 2):
            keys[side] = key
        elif selection is not None:
            raise body.grid.error(option(side) + f" is {selection!r}, but the instruments are {names}")
    if len(keys) == 1 and len(present) == 2 and any(name is not None for name in request.values.values()):
        other = next(key for key in present if key not in keys.values())
        keys = {side: keys.get(side, other) for side in request.values}
    if len(set(keys.values())) < 2:
        raise body.grid.error(
            f"the instruments are {names}. Name the one to calibrate with "
            + option("x")
            + " and another, the reference, with "
            + option("y")
        )
    return keys


def _resembles(other: str, key: str) -> bool:
    """Whether ``other`` may be a slip of the pen for ``key``."""
    return len(key) > 2 and (key in other or difflib.SequenceMatcher(None, other[:50], key[:50]).ratio() > 0.8)


def read_long(body: Body, request: Request) -> Layout:
    if request.corr_xy is not None and request.corr_xy is not False:
        raise body.grid.error(option("corr_xy") + " does not apply to long form, where x and y are in separate rows")
    instrument = body.only("the instrument", body.free({"instrument"}) or body.free(INSTRUMENT_KEYS))
    value = body.only("the value", body.free({"value"}) or body.free(VALUE_KEYS) or body.free({"y"}))
    body.claim([instrument, value])
    texts = body.texts(instrument)
    body.refuse(np.array([not text for text in texts]), instrument, ". Name the instrument in every row")
    counts = Counter(texts)
    key_of = {text: label_key(text) for text in counts}
    present: dict[str, str] = {}
    for text, key in key_of.items():
        present.setdefault(key, text)
    keys = _choose_instruments(body, request, present)
    side_by_key = {key: side for side, key in keys.items()}
    row_sides = np.array([side_by_key.get(key_of[text], "") for text in texts])
    if others := [name for key, name in present.items() if key not in side_by_key]:
        for other, (side, key) in itertools.product(others[:100], keys.items()):
            if 2 * counts[other] <= (row_sides == side).sum() and _resembles(key_of[other], key):
                fix = f": is {quote(present[key])} meant? Correct it, or give this instrument a distinct name"
                body.refuse(np.array([text == other for text in texts]), instrument, fix)
        body.notes.append(f"{counted(int((row_sides == '').sum()), 'row')} of {listing(others)} not used")
        body.rows, row_sides = body.rows[row_sides != ""], row_sides[row_sides != ""]

    label = label_column(body, request.label)
    if label is None:
        raise body.grid.error(
            "long form needs a column that says which object each row is of. Name it with "
            + option("label")
            + f". {body.choices()}"
        )
    objects = find_objects(body, label, label.text)
    units = _long_units(body, row_sides, value.unit)
    spreads: dict[str, Uncertainty | None] = {}
    for side in keys:
        spread = find_uncertainty(body, f"u_{side}", request.u[side], [value.name, side], units[side], unowned(body))
        spreads[side] = spread
        body.used -= {spread.header.column} if spread else set()  # Both sides may share one column.
    wanted = list(dict.fromkeys([value, *(spread.header for spread in spreads.values() if spread)]))
    body.claim(wanted[1:])
    numbers = dict(zip(wanted, body.numbers(wanted).T, strict=True))
    if (missing := np.isnan(numbers[value])).any():
        body.notes.append(f"no reading in {row_numbers(body.file_rows[missing][:50])}")
    sides = {}
    for side, key in keys.items():
        rows, name, spread = row_sides == side, present[key], spreads[side]
        table = gather(body, objects, np.where(rows, numbers[value], np.nan)[:, None], rows, value, name)
        u = numbers[spread.header] if spread else None
        if u is not None and np.isnan(u[rows]).all():
            spread = None
        source = f"{quote(value.text)} where {quote(instrument.text)} is {quote(name)}"
        sides[side] = side_of(body, objects, side, SideColumns(name, units[side], table, u, spread, source), rows)
        if sides[side].counts is None and (directions := series.of_rows(body, rows & ~missing)) is not None:
            directions = gather(body, objects, directions, rows, value, name)
            sides[side] = replace(sides[side], directions=np.nan_to_num(directions))
    if request.corr_xy is None and all(side.u is not None for side in sides.values()):
        leftovers.refuse_correlations(body, "Give each object one row, with x and y side by side,")
    readings = [np.where(row_sides == side, numbers[value], np.nan) for side in keys]
    leftovers.require_replicates(body, objects, request.label, readings, row_sides == "y")
    leftovers.note_groups(body)
    return Layout(sides, objects)


def _long_units(body: Body, row_sides: np.ndarray, default: str | None) -> dict[str, str | None]:
    units = {"x": default, "y": default}
    for header in body.free(UNIT_KEYS)[:1]:
        body.claim([header])
        texts = np.array(body.texts(header), dtype=object)
        for side in units:
            given = (row_sides == side) & (texts != "")
            if given.any():
                units[side] = texts[given][0]
                body.refuse(given & (texts != units[side]), header, ", unlike this instrument's first unit. Convert it")
    return units
