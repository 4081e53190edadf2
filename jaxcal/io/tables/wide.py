"""Instruments side by side, under a header or in B LEAST's four columns."""

import re
from dataclasses import replace

import numpy as np

from jaxcal.base.messages import command_only, joined, option
from jaxcal.io.tables import leftovers, series
from jaxcal.io.tables.body import Body
from jaxcal.io.tables.extent import ALIKE
from jaxcal.io.tables.grid import EXCLUDE, listing, quote, row_numbers
from jaxcal.io.tables.headers import (
    MEAN_KEYS,
    Header,
    Selection,
    fold,
    is_positional,
    kind_of,
    loose_spread,
    means_of,
    named,
    numbered,
    same_unit,
    select,
)
from jaxcal.io.tables.layouts import COUNT_WORDS, Layout, Request, SideColumns, side_of
from jaxcal.io.tables.objects import Objects, find_objects, gather, label_column, per_object
from jaxcal.io.tables.uncertainty import Choice, Uncertainty, find_uncertainty, has_owner, unowned

_CORRELATION = re.compile(r"(r|rho|ρ|corr|correl|correlation)(xy|yx)?")
_COVARIANCE = re.compile(r"(cov|covariance)(xy|yx)?|u(xy|yx)")


def value_columns(body: Body, side: str, selection: Selection | None) -> tuple[str, list[Header]]:
    """The name of one side, and its column or its replicate columns."""
    name = side if selection is None else selection
    if isinstance(name, str) and not re.search(r"[*?:,]", name):
        single, several = named(body.headers, name), numbered(body.headers, name)
        if not single and not several and (means := means_of(body.headers, name)):
            return name, [body.only(side, means)]
        if selection is None and not single and not several:
            raise body.grid.error(
                f"no column is called {side}. {body.choices()}. Name the instrument to calibrate with "
                + option("x")
                + " and the reference with "
                + option("y")
            )
        if selection is None and single and several:
            raise body.grid.error(
                f"{side} may be {quote(single[0].text)} or the replicates {listing([h.text for h in several])}. "
                "Give " + option(side, single[0].name) + " or " + option(side, ",".join(h.name for h in several))
            )
        if single:
            return body.only(side, single).name, single
        if several:
            return name, several
    found = _without_summaries(body, side, body.select(side, name), isinstance(name, str) and "," not in name)
    stems = _stems(found)
    return found[0].name if len(found) == 1 else stems.pop() if len(stems) == 1 and body.has_header else side, found


def _stems(columns: list[Header]) -> set[str]:
    return {re.sub(r"[\W_]*\d+$", "", header.name) for header in columns}


def _without_summaries(body: Body, side: str, found: list[Header], by_pattern: bool) -> list[Header]:
    """A glob or a range may take in the replicates' mean, their count or an uncertainty."""

    def is_summary(header: Header) -> bool:
        words = set(map(fold, re.split(r"[\W_]+", header.name)))
        return bool(loose_spread(header) or words & (MEAN_KEYS | COUNT_WORDS | {"min", "max", "range", "sum"}))

    def stem(header: Header) -> str | None:
        return header.key.rstrip("0123456789") if header.key[-1:].isdigit() else None

    numbered_off = {stem(header) for header in found if not is_summary(header)} - {None}  # S2 is no variance beside S1
    kept = [h for h in found if (stem(h) in numbered_off or not is_summary(h)) and h.column < body.width] or found
    if dropped := sorted(set(found) - set(kept), key=lambda header: header.column):
        body.notes.append(f"{listing([header.text for header in dropped])} not taken as replicates")
    counted_off = [header for header in kept if re.search(r"\d$", header.name)]
    stems = {re.sub(r"\d+$", "", header.key) for header in counted_off}
    odd = [h for h in kept if not re.search(r"\d$", h.name) and h.key not in stems and h.column not in body.unnamed]
    if by_pattern and odd and len(counted_off) > 1 and len(stems) == 1 and counted_off[0].column not in body.unnamed:
        raise body.grid.error(
            option(side)
            + f" takes in {quote(odd[0].text)}, which is not numbered like the replicates. List the columns, as in "
            + option(side, ",".join(header.name for header in counted_off[:5]))
        )
    return kept


def _equals(body: Body, header: Header, candidates: list[np.ma.MaskedArray]) -> bool:
    """Whether the column equals one of the candidates as far as it has digits, and it has enough digits to tell."""
    values = np.abs(body.glance(header))
    if np.sum(values > 0) < 3:
        return False
    decimals = max(len(re.sub(r"^[^.,]*[.,]?", "", text)) for text in body.texts(header)[:300])
    rounding = min(0.51 * 10.0 ** -min(decimals, 12), 0.15 * np.nanmedian(values))
    return any(np.allclose(values, each.filled(np.nan), 1e-6, rounding, equal_nan=True) for each in candidates)


def _what_else(body: Body, header: Header, kind: str, means: list[np.ma.MaskedArray]) -> str | None:
    """What a column's content shows it to be, if that is no uncertainty of readings with these means."""
    values = np.ma.masked_invalid(body.glance(header))
    if values.count() < 3 or has_owner(header, body.headers):
        return None
    if re.fullmatch(r"(s|std)(no|nr|id|num(ber)?)?", header.key) and not header.unit:  # it may be short for "standard"
        steps = np.diff(values.compressed())
        if values.min() in (0, 1) and np.isin(steps, (0, 1)).all() and values.max() > 2:
            return "numbers the rows"
    stem = re.sub(r"\d+$", "", header.key)
    siblings = {h.key for h in body.headers[:200] if stem != header.key and re.fullmatch(rf"{stem}\d+", h.key)}
    if len(siblings) > 2 or (len(siblings) == 2 and values.min() < 0):
        return "is one of a numbered series"
    if kind in ("weight", "relative", "expanded"):
        return None
    alike = any(np.ma.max(abs(values - mean)) < 0.25 * np.ma.ptp(mean) for mean in means)
    large = kind != "variance" and np.ma.median(values) > max(np.ma.ptp(mean) for mean in means)
    return "is as large as the readings" if alike or large else None


def _set_derived_aside(body: Body, columns: dict[str, list[Header]], chosen: list[Choice]) -> None:
    """A column that only looks like an uncertainty, such as the replicates' own SD or a difference of x and y."""
    named_ones = [header for choice in filter(None, chosen) for header in select(body.headers, choice)]
    suspects = [(h, spread.kind) for h in body.free()[:200] if (spread := loose_spread(h)) and h not in named_ones]
    if not suspects:
        return
    blocks = [np.ma.masked_invalid(np.column_stack(list(map(body.glance, own)))) for own in columns.values()]
    x, y = (block.mean(axis=1) for block in blocks)
    differences, scatters = [abs(x - y), 100 * abs((x - y) / y)], []
    for block in (block for block in blocks if block.shape[1] > 1):
        sd = block.std(axis=1, ddof=1)
        scatters += [sd, sd / np.ma.sqrt(block.count(axis=1)), 100 * sd / abs(block.mean(axis=1))]
    for header, kind in suspects:
        if header.key not in ("sx", "sy", "ux", "uy") and (what := _what_else(body, header, kind, [x, y])):
            body.notes.append(f"{quote(header.text)} {what}, and is no uncertainty")
            body.consulted.add(header.column)
        if header.column in body.consulted or kind not in ("unclear", "deviation", "relative"):
            continue
        called_error = re.search("(?i)err|delta", header.name)
        is_error = kind != "deviation" and called_error and not has_owner(header, body.headers)
        signed = is_error and np.any(body.glance(header) < 0)
        if signed or _equals(body, header, differences if is_error else scatters):
            what = "is a signed error" if signed else "follows from the readings"
            body.notes.append(f"{quote(header.text)} {what}, and is no further uncertainty")
            body.consulted.add(header.column)


def common_unit(body: Body, headers: list[Header]) -> str | None:
    units = [header for header in headers if header.unit]
    for header in units[1:]:
        if not same_unit(header.unit or "", units[0].unit or "") or {header.unit, units[0].unit} == {"K", "°C"}:
            raise body.grid.error(f"the replicates {listing([units[0].text, header.text])} differ in unit. Convert one")
    return units[0].unit if units else None


def _require_small(body: Body, value: Header, u: Header) -> None:
    """Other programs write four columns in other orders, in which a value stands where B LEAST has a u."""
    values, sizes = (np.ma.masked_invalid(body.glance(header)) for header in (value, u))
    if not (values.count() > 2 and sizes.count() and np.ma.median(abs(sizes)) > ALIKE * np.ma.ptp(values)):
        return
    numbers = [header.column + 1 for header in body.headers]

    def in_order(*names: str) -> str:
        return joined(" ", map(option, names, numbers))

    raise body.grid.error(
        f"there is no header, and column {u.column + 1} is too large to be the uncertainty of column "
        f"{value.column + 1}, as B LEAST's order would have it. If the columns are x, y, u(x) and u(y), give "
        + in_order("x", "y", "u_x", "u_y")
        + ". If B LEAST's order is right, give "
        + in_order("y", "u_y", "x", "u_x")
    )


def _as_b_least(body: Body, request: Request) -> Request:
    """The request, completed if the table is four columns without a header."""
    four = not body.has_header and len(body.headers) == 4 and body.headers[-1].column < body.width
    if not four or any(selection is not None for selection in request.values.values()):
        return request
    y, u_y, x, u_x = (header.column + 1 for header in body.headers)
    chosen = {side: found if request.u[side] is None else request.u[side] for side, found in (("x", u_x), ("y", u_y))}
    for side, first in (("y", 0), ("x", 2)):
        if request.u[side] is None:
            _require_small(body, body.headers[first], body.headers[first + 1])
    body.notes.append(
        "no header, so B LEAST's order is assumed: the composition (the reference, y) and its u, "
        "then the response (the instrument, x) and its u"
    )
    return Request({"x": x, "y": y}, chosen, request.corr_xy, request.label, request.shared)


def _skip_unfilled(body: Body, columns: list[Header]) -> None:
    """A form's spare rows have a label, and no reading."""
    unfilled = np.all(body.cells(columns) == "", axis=1)
    if unfilled.any() and not unfilled.all():
        body.notes.append(f"{row_numbers(body.file_rows[unfilled][:50])} skipped, with no reading")
        body.rows = body.rows[~unfilled]


def _speaks_of(header: Header, name: str, columns: list[Header]) -> bool:
    """Whether an uncertainty is plainly that of a side: it follows the side's columns, or shortens its name."""
    words = [fold(word) for word in re.split(r"[\W_]+", f"{header.name} {header.unit}")]
    return header.column == columns[-1].column + 1 or any(len(w) > 2 and fold(name).startswith(w) for w in words)


def _uncertainties(
    body: Body, request: Request, names: dict[str, str], columns: dict[str, list[Header]], units: dict[str, str | None]
) -> dict[str, Uncertainty | None]:
    """Each side's column of uncertainties, if it has one."""
    if None in request.u.values():
        _set_derived_aside(body, columns, list(request.u.values()))
    for side, own in columns.items():
        if request.u[side] is None:
            leftovers.refuse_single_uncertainties(body, side, own)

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
    unsettled = [side for side in names if not spreads[side] and request.u[side] is None]
    declined = [side for side in names if request.u[side] is False]
    stray = [h for h in unowned(body) if not any(_speaks_of(h, names[side], columns[side]) for side in declined)]
    if unsettled and stray:
        names_of_u = [option(f"u_{side}") for side in unsettled]
        raise body.grid.error(
            f"column {stray[0].column + 1} ({quote(stray[0].text)}) looks like an uncertainty or a weight, but does "
            "not say of what. If it is a standard uncertainty or states its k, name it with "
            + joined(" or ", names_of_u)
            + ". Use "
            + option(f"u_{unsettled[0]}", False)
            + " for a side that has none"
        )
    return spreads


def read_wide(body: Body, request: Request) -> Layout:
    request = _as_b_least(body, request)
    names, columns, units = {}, {}, {}
    for side, selection in request.values.items():
        names[side], columns[side] = value_columns(body, side, selection)
        units[side] = common_unit(body, columns[side])
        body.claim(columns[side])
    of_readings = columns["x"] + columns["y"]
    _skip_unfilled(body, of_readings)
    label = label_column(body, request.label, fitted=True)
    objects = find_objects(body, label, request.label, by_value=label in of_readings)
    corr = _correlation_column(
        body, request.corr_xy, None not in request.u.values() and False not in request.u.values()
    )
    spreads = _uncertainties(body, request, names, columns, units)
    further = [*(spread.header for spread in spreads.values() if spread), *filter(None, [corr])]
    wanted = sorted(of_readings + further, key=lambda header: header.column)
    numbers = dict(zip(wanted, body.numbers(wanted).T, strict=True))
    blocks = {side: np.stack([numbers[header] for header in columns[side]], axis=1) for side in names}
    empty = np.isnan(blocks["x"]).all(axis=1) & np.isnan(blocks["y"]).all(axis=1)
    body.refuse_gaps(empty, columns["x"][0], ", and the row has no reading at all. Fill it in, or " + EXCLUDE)
    for side, own in columns.items():
        if not is_positional(request.values[side] or side):
            leftovers.refuse_unnamed(body, side, own)
        _count_merged_cells_once(body, objects, own, blocks[side], request.label)
    if corr is None and request.corr_xy is None and all(spreads.values()):
        leftovers.refuse_correlations(body)
    everywhere = np.ones(len(body.rows), dtype=bool)
    sides, directions = {}, {side: series.of_columns(body, own) for side, own in columns.items()}
    if all(found is None for found in directions.values()):
        directions = dict.fromkeys(names, series.of_rows(body))
    for side, name in names.items():
        table = gather(body, objects, blocks[side], everywhere, columns[side][0], name)
        source = listing([header.text for header in columns[side]], 4)
        if len(_stems(columns[side])) > 1 and directions[side] is None:
            body.notes.append(
                f"the columns of {side} are averaged as replicates (" + command_only("each", side) + " fits them apart)"
            )
        in_several_rows = table.shape[1] > 1 and len(columns[side]) == 1
        if in_several_rows and (np.nanmax(table, axis=1) == np.nanmin(table, axis=1)).all():
            table, source = np.nanmax(table, axis=1, keepdims=True), f"{source} (one value an object)"
        spread = spreads[side]
        u = numbers[spread.header] if spread else None
        sides[side] = side_of(body, objects, side, SideColumns(name, units[side], table, u, spread, source), everywhere)
        if (found := directions[side]) is not None and sides[side].counts is None:
            found = gather(body, objects, found + 0 * blocks[side], everywhere, columns[side][0], name)
            sides[side] = (
                replace(sides[side], directions=np.nan_to_num(found)) if found.shape == table.shape else sides[side]
            )
    if all(side.directions is not None for side in sides.values()) and sides["x"].values.ndim == 1:
        sides["y"] = replace(sides["y"], directions=None)
    means = [np.ma.masked_invalid(block).mean(axis=1).filled(np.nan) for block in blocks.values()]
    leftovers.refuse_rows_of_means(body, of_readings, *means)
    leftovers.note_closing_summaries(body, *means)
    leftovers.refuse_mixed_units(body)
    leftovers.refuse_stray_block(body, columns["x"][0], *means)
    leftovers.require_replicates(body, objects, request.label, means)
    leftovers.note_groups(body)
    if not objects.repeated and request.label is None:
        _note_repeats(body, sides)
    if corr is None:
        return Layout(sides, objects)
    return Layout(sides, objects, _correlation(body, objects, corr, numbers[corr], sides), quote(corr.text))


def _count_merged_cells_once(
    body: Body, objects: Objects, headers: list[Header], block: np.ndarray, label: Choice
) -> None:
    """A reading that is merged over several rows is not several replicates, nor several objects."""
    for place, header in enumerate(headers if body.grid.copies else ()):
        copied = np.array([(number, header.column) in body.grid.copies for number in body.file_rows])
        copied &= np.diff(body.file_rows, prepend=-1) == 1
        same = np.diff(objects.index, prepend=-1) == 0
        block[copied & same, place] = np.nan
        if label is None:
            settle = (
                body.choose("label", header) + " if the rows are replicates, or " + option("label", False) + " if not"
            )
            body.refuse(copied & ~same, header, ", merged with the cell above it. Give " + settle)


def _repeats_by_design(values: np.ndarray) -> bool:
    """Whether most values stand in the same number of rows. Rounded readings tie too, but unevenly."""
    repeats = np.unique(values, return_counts=True)[1]
    usual = np.bincount(repeats).argmax()
    return bool(usual > 1 and np.mean(repeats == usual) > 0.5)


def _note_repeats(body: Body, sides: dict[str, SideColumns]) -> None:
    """Equal values do not prove that rows are replicates, so they are never joined; but the user should know."""
    for side in (sides["y"], sides["x"]):  # an assay's standards are x
        if side.values.ndim == 1 and _repeats_by_design(side.values):
            body.notes.append(
                f"values of {quote(side.name)} repeat, yet each row counts as a separate object (if they are "
                "replicates, give " + option("label", side.name) + ")"
            )
            return


def _correlation_column(body: Body, choice: Choice, uncertain: bool) -> Header | None:
    """The column of correlations, or covariances, between each x and its y. ``uncertain`` says that both have a u."""
    if choice is False:
        return None
    if choice is not None:
        found = body.select("corr_xy", choice)
    else:
        # R and rho with a unit, or in a table without uncertainties, are a resistance and a density.
        found = [h for h in body.free() if _CORRELATION.fullmatch(fold(h.text)) or _is_covariance(h)]
        if not uncertain and not any(map(loose_spread, body.free())) and not body.free({"ux", "uy", "sx", "sy"}):
            found = [header for header in found if header.key not in ("r", "rho", "ρ") or header.unit]
    if not found:
        return None
    body.claim([body.only("corr_xy", found)])
    if choice is None and len(found[0].text) == 1:
        body.notes.append(f"{quote(found[0].text)} taken as the correlation of the errors of x and y")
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
                "instead, or leave the column out with " + option("corr_xy", False)
            )
        with np.errstate(divide="ignore"):
            entries = np.divide(entries, u_x * u_y, out=np.zeros_like(entries), where=entries != 0)
        problem = ": a covariance cannot exceed u_x times u_y"
        body.notes.append(f"the covariances in {quote(header.text)} divided by u_x u_y")
    fix = ". Correct it, or leave the column out with " + option("corr_xy", False)
    body.refuse((np.abs(entries) > 1 + 1e-12)[objects.index] & ~np.isnan(column), header, problem + fix)
    return entries.clip(-1, 1)
