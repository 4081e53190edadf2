"""The layouts of a calibration table: instruments side by side, one below the other, or B LEAST's four columns."""

import difflib
import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from jaxcal.io.tables.body import Body
from jaxcal.io.tables.grid import counted, listing, option, quote
from jaxcal.io.tables.headers import (
    Header,
    Selection,
    fold,
    is_positional,
    kind_of,
    loose_spread,
    named,
    numbered,
    same_unit,
    select,
)
from jaxcal.io.tables.objects import OBJECT_KEYS, Objects, find_objects, gather, label_column, label_key, per_object
from jaxcal.io.tables.uncertainty import Choice, Uncertainty, find_uncertainty, unowned

INSTRUMENT_KEYS = {"instrument", "method", "meth", "device"}
VALUE_KEYS = {"value", "values", "reading", "readings", "measurement", "result"}
COUNT_WORDS = {"n", "count", "nrep", "replicates", "reps", "nobs"}
DOF_WORDS = {"dof", "df", "nu", "ν", "degreesoffreedom"}
_CORRELATION = re.compile(r"(r|rho|ρ|corr|correl|correlation)(xy|yx)?")
_COVARIANCE = re.compile(r"(cov|covariance)(xy|yx)?|u(xy|yx)")


@dataclass(frozen=True)
class Request:
    """The caller's choice of columns."""

    values: dict[str, Selection | None]  # by side, "x" and "y"
    u: dict[str, Choice]
    corr_xy: Choice
    label: Choice

    def recognises(self, headers: list[Header]) -> bool:
        return self.is_wide(headers) or _is_long(headers)

    def is_wide(self, headers: list[Header]) -> bool:
        wanted = [side if selection is None else selection for side, selection in self.values.items()]
        names = [name for name in wanted if not is_positional(name)]
        return bool(names) and all(select(headers, name, False) or numbered(headers, str(name)) for name in names)


@dataclass(frozen=True)
class SideColumns:
    name: str
    unit: str | None
    values: np.ndarray  # (objects,) or (objects, replicates)
    u: np.ndarray | None
    u_column: Uncertainty | None
    source: str  # for the description
    counts: np.ndarray | None = None  # if the values are means of so many replicates, whose SD is in u
    dof: np.ndarray | None = None  # of u


@dataclass(frozen=True)
class Layout:
    sides: dict[str, SideColumns]
    objects: Objects
    corr_xy: np.ndarray | None = None
    corr_source: str | None = None


def read_layout(body: Body, request: Request) -> Layout:
    if _is_long(body.headers) and not request.is_wide(body.headers):
        return _long(body, request)
    if not body.has_header and len(body.headers) == 4 and all(v is None for v in request.values.values()):
        y, u_y, x, u_x = (header.column + 1 for header in body.headers)
        u = {side: found if request.u[side] is None else request.u[side] for side, found in (("x", u_x), ("y", u_y))}
        request = Request({"x": x, "y": y}, u, request.corr_xy, request.label)
        body.notes.append(
            "no header, so B LEAST's order is assumed: the composition (the reference, y) and its u, "
            "then the response (the instrument, x) and its u"
        )
    return _wide(body, request)


def _is_long(headers: list[Header]) -> bool:
    keys = {header.key for header in headers}
    return bool(
        keys & INSTRUMENT_KEYS and (keys & VALUE_KEYS or ("y" in keys and "x" not in keys and keys & OBJECT_KEYS))
    )


def _value_columns(body: Body, side: str, selection: Selection | None) -> tuple[str, list[Header]]:
    """The name of one side, and its column or its replicate columns."""
    name = side if selection is None else selection
    if isinstance(name, str) and not re.search(r"[*?:,]", name):
        single, several = named(body.headers, name), numbered(body.headers, name)
        if selection is None and not single and not several:
            raise body.grid.error(
                f"no column is called {side}. {body.choices()}. Name the instrument to calibrate with {option('x')} "
                f"and the reference with {option('y')}"
            )
        if selection is None and single and several:
            raise body.grid.error(
                f"{side} may be {quote(single[0].text)} or the replicates {listing([h.text for h in several])}. "
                f"Give {option(side, single[0].name)} or {option(side, ','.join(h.name for h in several))}"
            )
        if single:
            return body.only(side, single).name, single
        if several:
            return name, several
    found = body.select(side, name)
    stems = {re.sub(r"[\W_]*\d+$", "", header.name) for header in found}
    return found[0].name if len(found) == 1 else stems.pop() if len(stems) == 1 and body.has_header else side, found


def _common_unit(body: Body, headers: list[Header]) -> str | None:
    units = [header for header in headers if header.unit]
    for header in units[1:]:
        if not same_unit(header.unit or "", units[0].unit or "") or {header.unit, units[0].unit} == {"K", "°C"}:
            raise body.grid.error(f"the replicates {listing([units[0].text, header.text])} differ in unit. Convert one")
    return units[0].unit if units else None


def _wide(body: Body, request: Request) -> Layout:
    names, columns, units = {}, {}, {}
    for side, selection in request.values.items():
        names[side], columns[side] = _value_columns(body, side, selection)
        units[side] = _common_unit(body, columns[side])
        body.claim(columns[side])
    objects = find_objects(body, label_column(body, request.label), request.label)
    link = _link_column(body, request.corr_xy)

    # In x, u, y, u each bare u belongs to the value before it.
    after = {
        side: [h for h in body.free() if h.column == columns[side][-1].column + 1 and kind_of(h.key)] for side in names
    }
    paired = all(after.values()) and after["x"][0].key == after["y"][0].key
    spreads: dict[str, Uncertainty | None] = {}
    for side in sorted(names, key=lambda side: request.u[side] is None):
        owners = [names[side]] + ([] if named(body.headers, side) or numbered(body.headers, side) else [side])
        loose = [header for header in after[side] if paired and header in unowned(body)]
        spreads[side] = find_uncertainty(body, f"u_{side}", request.u[side], owners, units[side], loose)
    if (unsettled := [side for side in names if not spreads[side] and request.u[side] is None]) and (
        stray := unowned(body)
    ):
        raise body.grid.error(
            f"column {stray[0].column + 1} ({quote(stray[0].text)}) looks like an uncertainty or a weight, but does "
            f"not say of what. If it is a standard uncertainty, name it with "
            f"{' or '.join(option(f'u_{side}') for side in unsettled)}. Use "
            f"{option(f'u_{unsettled[0]}', False)} for a side that has none"
        )

    wanted = [
        *columns["x"],
        *columns["y"],
        *(spread.header for spread in spreads.values() if spread),
        *filter(None, [link]),
    ]
    wanted.sort(key=lambda header: header.column)
    numbers = dict(zip(wanted, body.numbers(wanted).T, strict=True))
    blocks = {side: np.stack([numbers[header] for header in columns[side]], axis=1) for side in names}
    empty = np.isnan(blocks["x"]).all(axis=1) & np.isnan(blocks["y"]).all(axis=1)
    body.refuse(empty, columns["x"][0], ", and the row has no reading at all. Fill it in or delete the row")
    everywhere = np.ones(len(body.rows), dtype=bool)
    sides = {}
    for side, name in names.items():
        table = gather(body, objects, blocks[side], everywhere, columns[side][0], name)
        source = listing([header.text for header in columns[side]], 4)
        if (
            table.shape[1] > 1
            and len(columns[side]) == 1
            and (np.nanmax(table, axis=1) == np.nanmin(table, axis=1)).all()
        ):
            table, source = np.nanmax(table, axis=1, keepdims=True), f"{source} (one value an object)"
        spread = spreads[side]
        u = numbers[spread.header] if spread else None
        sides[side] = _side(body, objects, f"u_{side}", name, units[side], table, source, spread, u, everywhere)
        sides[side] = _with_evidence(body, objects, side, sides[side])
    if not objects.repeated and request.label is None:
        _note_repeats(body, sides["y"])
    if link is None:
        return Layout(sides, objects)
    return Layout(sides, objects, _correlation(body, objects, link, numbers[link], sides), quote(link.text))


def _with_evidence(body: Body, objects: Objects, side: str, found: SideColumns) -> SideColumns:
    """Add the column that says how many readings lie behind an SD, or how many degrees of freedom a u has."""
    spread = found.u_column
    if spread is None or found.values.ndim > 1:
        return found
    owners, everywhere = {side, fold(found.name), fold(spread.header.text)}, np.ones(len(body.rows), dtype=bool)
    for field, words in (("counts", COUNT_WORDS), ("dof", DOF_WORDS)):
        own = {key for word in words for owner in owners for key in (word + owner, owner + word)}
        # With a unit, N is a force or a concentration of nitrogen.
        candidates = [h for h in body.headers if fold(h.text) in own] or [
            h for h in body.headers if fold(h.text) in words
        ]
        candidates = [
            h for h in candidates if h.column not in body.used or fold(h.text) in words and h in body.evidence
        ]
        if not candidates or (field == "counts" and not spread.of_single_readings):
            continue
        header = min(candidates, key=lambda h: (h.column < spread.header.column, abs(h.column - spread.header.column)))
        body.claim([header])
        body.evidence.append(header)
        column = body.numbers([header])[:, 0]
        if field == "counts":
            body.refuse(~(column >= 1) | (column % 1 != 0), header, ": the number of readings must be 1, 2, 3, ...")
        body.refuse(~(column > 0), header, ": degrees of freedom must be positive; write 1e9 for a u that is known")
        entries = per_object(body, objects, column, header, everywhere)
        if field == "dof":
            body.notes.append(f"{quote(header.text)} taken as the degrees of freedom of each object's own u_{side}")
            return replace(found, dof=entries)
        body.notes.append(f"{side} taken as means of {quote(header.text)} readings whose SD is {spread}")
        return replace(found, counts=entries)
    return found


def _note_repeats(body: Body, reference: SideColumns) -> None:
    """Equal values do not prove that rows are replicates, so they are never joined; but the user should know."""
    if reference.values.ndim == 1 and len(np.unique(reference.values)) <= len(reference.values) / 2:
        body.notes.append(
            f"values of {quote(reference.name)} repeat, yet each row counts as a separate object "
            "(rows that share an entry in a column 'object' are replicates)"
        )


def _side(
    body: Body,
    objects: Objects,
    argument: str,
    name: str,
    unit: str | None,
    table: np.ndarray,
    source: str,
    spread: Uncertainty | None,
    column: np.ndarray | None,
    rows: np.ndarray,
) -> SideColumns:
    replicated = table.shape[1] > 1
    if replicated:
        source += f" ({counted(int((~np.isnan(table)).sum()), 'reading')})"
    u = None
    if spread is not None and column is not None:
        if replicated and spread.doubtful_beside_replicates:
            raise body.grid.error(
                f"{quote(spread.header.text)} may be the scatter of the replicates, which would then count twice. Give "
                f"{option(argument, False)} if so, or {option(argument, spread.header.text)} if it is type B"
            )
        body.refuse(rows & (column < 0), spread.header, ": an uncertainty cannot be negative")
        u = spread.standard(per_object(body, objects, column, spread.header, rows), np.nanmean(table, axis=1))
        if replicated:
            body.notes.append(f"{quote(spread.header.text)} taken as type B, on top of the scatter of the replicates")
    return SideColumns(name, unit, table if replicated else table[:, 0], u, spread, source)


def _link_column(body: Body, choice: Choice) -> Header | None:
    """The column of correlations, or covariances, between each x and its y."""
    if choice is False:
        return None
    if choice is not None:
        found = body.select("corr_xy", choice)
    else:
        # R and rho with a unit, or in a table without uncertainties, are a resistance and a density.
        found = [h for h in body.free() if _CORRELATION.fullmatch(fold(h.text)) or _is_covariance(h)]
        if not any(map(loose_spread, body.free())) and not body.free({"ux", "uy", "sx", "sy"}):
            found = [header for header in found if header.key not in ("r", "rho", "ρ") or header.unit]
    if not found:
        return None
    body.claim([body.only("corr_xy", found)])
    return found[0]


def _is_covariance(header: Header) -> bool:
    return bool(_COVARIANCE.fullmatch(header.key) or _COVARIANCE.fullmatch(fold(header.text)))


def _correlation(
    body: Body, objects: Objects, header: Header, column: np.ndarray, sides: dict[str, SideColumns]
) -> np.ndarray:
    entries = per_object(body, objects, column, header, np.ones(len(column), dtype=bool))
    problem = ": a correlation lies between -1 and 1"
    if _is_covariance(header):
        u_x, u_y = sides["x"].u, sides["y"].u
        if u_x is None or u_y is None or any(side.values.ndim > 1 for side in sides.values()):
            raise body.grid.error(
                f"the covariances in {quote(header.text)} need single readings with u_x and u_y. Give correlations "
                f"instead, or leave the column out with {option('corr_xy', False)}"
            )
        with np.errstate(divide="ignore"):
            entries = np.divide(entries, u_x * u_y, out=np.zeros_like(entries), where=entries != 0)
        problem = ": a covariance cannot exceed u_x times u_y"
        body.notes.append(f"the covariances in {quote(header.text)} divided by u_x u_y")
    fix = f". Correct it, or leave the column out with {option('corr_xy', False)}"
    body.refuse((np.abs(entries) > 1 + 1e-12)[objects.index] & ~np.isnan(column), header, problem + fix)
    return entries.clip(-1, 1)


def _choose_instruments(body: Body, request: Request, present: dict[str, str]) -> dict[str, str]:
    """The key of each side's instrument. ``present`` maps keys to names."""
    names = listing(list(present.values()))
    keys = {}
    for side, selection in request.values.items():
        key = side if selection is None else label_key(str(selection))
        if key in present and (selection is not None or len(present) == 2):
            keys[side] = key
        elif selection is not None:
            raise body.grid.error(f"{option(side)} is {selection!r}, but the instruments are {names}")
    if len(keys) == 1 and len(present) == 2 and any(name is not None for name in request.values.values()):
        other = next(key for key in present if key not in keys.values())
        keys = {side: keys.get(side, other) for side in request.values}
    if len(set(keys.values())) < 2:
        raise body.grid.error(
            f"the instruments are {names}. Name the one to calibrate with {option('x')} and another, the reference, "
            f"with {option('y')}"
        )
    return keys


def _resembles(other: str, key: str) -> bool:
    """Whether ``other`` may be a slip of the pen for ``key``."""
    return len(key) > 2 and (key in other or difflib.SequenceMatcher(None, other[:50], key[:50]).ratio() > 0.8)


def _long(body: Body, request: Request) -> Layout:
    if request.corr_xy is not None and request.corr_xy is not False:
        raise body.grid.error(f"{option('corr_xy')} does not apply to long form, where x and y are in separate rows")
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
    side_of = {key: side for side, key in keys.items()}
    row_sides = np.array([side_of.get(key_of[text], "") for text in texts])
    if others := [name for key, name in present.items() if key not in side_of]:
        for other, (side, key) in itertools.product(others[:100], keys.items()):
            if 2 * counts[other] <= (row_sides == side).sum() and _resembles(key_of[other], key):
                fix = f": is {quote(present[key])} meant? Correct it, or give this instrument a distinct name"
                body.refuse(np.array([text == other for text in texts]), instrument, fix)
        body.notes.append(f"{counted(int((row_sides == '').sum()), 'row')} of {listing(others)} not used")
        body.rows, row_sides = body.rows[row_sides != ""], row_sides[row_sides != ""]

    label = label_column(body, request.label)
    if label is None:
        raise body.grid.error(
            f"long form needs a column that says which object each row is of. Name it with {option('label')}. "
            f"{body.choices()}"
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
    body.require_filled(numbers[value][:, None], [value])
    sides = {}
    for side, key in keys.items():
        rows, name, spread = row_sides == side, present[key], spreads[side]
        table = gather(body, objects, np.where(rows, numbers[value], np.nan)[:, None], rows, value, name)
        u = numbers[spread.header] if spread else None
        if u is not None and np.isnan(u[rows]).all():
            spread = None
        source = f"{quote(value.text)} where {quote(instrument.text)} is {quote(name)}"
        sides[side] = _side(body, objects, f"u_{side}", name, units[side], table, source, spread, u, rows)
    return Layout(sides, objects)


def _long_units(body: Body, row_sides: np.ndarray, default: str | None) -> dict[str, str | None]:
    units = {"x": default, "y": default}
    for header in body.free({"unit", "units"})[:1]:
        body.claim([header])
        texts = np.array(body.texts(header), dtype=object)
        for side in units:
            given = (row_sides == side) & (texts != "")
            if given.any():
                units[side] = texts[given][0]
                body.refuse(given & (texts != units[side]), header, ", unlike this instrument's first unit. Convert it")
    return units
