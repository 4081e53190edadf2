"""What the reader leaves out must not be able to change the answer unnoticed.

Once the layout is settled, every column that it did not use is asked what it would mean. One that contradicts the
layout is refused, with the options that settle the doubt. One that merely might matter gets a note.
"""

import re
from collections.abc import Sequence

import numpy as np

from jaxcal.base.messages import command_only, option
from jaxcal.io.tables.body import Body
from jaxcal.io.tables.extent import MEAN
from jaxcal.io.tables.grid import EXCLUDE, listing, quote, row_numbers
from jaxcal.io.tables.headers import UNIT_KEYS, Header, fold, is_unit, spread_of
from jaxcal.io.tables.objects import RUN_KEYS, Objects
from jaxcal.io.tables.uncertainty import Choice

# Columns with these names only number the readings of a sample.
_COUNTER = re.compile(
    rf"({'|'.join(RUN_KEYS)}|trial|measurement|meas|reading|inj|injection|cycle|time)(no|nr|number|id)?"
)
_CORRELATION = re.compile(r"(?i)(?<![a-z])(rho|ρ|pearson|[ck]orr([eé]l[a-z]*)?|[ck]ov(ar[a-z]*)?)(?![a-z])")
# Rows whose readings scatter less than this share of the objects' spread are plainly replicates.
CLOSE = 0.25
# A total or a mean that was rounded for display is off by less than this share of the range.
SAME = 0.002


def scatter(groups: np.ndarray, values: np.ndarray) -> float:
    """The scatter of the readings (rows,) within their groups, over that between the groups. NaN if not known."""
    read = np.isfinite(values)
    groups, values = np.unique(groups[read], return_inverse=True)[1], values[read]
    means = np.bincount(groups, values) / np.bincount(groups)
    if len(means) < 2 or len(values) == len(means) or not np.ptp(means):
        return np.nan
    return np.sqrt(np.sum((values - means[groups]) ** 2) / (len(values) - len(means)) / means.var(ddof=1))


def _move_together(groups: np.ndarray, readings: Sequence[np.ndarray]) -> bool:
    """Whether both instruments follow the same changes within the groups, as they do between different objects."""
    if len(readings) < 2 or not np.isfinite(readings).all() or len(groups) - groups.max() < 4:
        return False
    x, y = (values - (np.bincount(groups, values) / np.bincount(groups))[groups] for values in readings)
    return bool((x @ y) ** 2 > 0.98 * (x @ x) * (y @ y))


def _is_category(body: Body, header: Header, entries: int, most: int) -> bool:
    """Whether it has a few ``entries``, which are not measured values."""
    return 1 < entries <= most and not np.any(body.glance(header) % 1 > 0)


def require_replicates(
    body: Body,
    objects: Objects,
    choice: Choice,
    readings: Sequence[np.ndarray],
    instruments: np.ndarray | int = 0,
    fitted: bool = True,
) -> None:
    """Rows that share a label were joined. Refuse that if the rest of the table says that they are different things.

    ``readings`` has one value for each row from each instrument, or NaN. ``instruments`` numbers the rows' own.
    Only rows that are to be ``fitted`` can be split by ``--by``.
    """
    if objects.header is None or not objects.repeated:
        return
    groups = np.unique(2 * objects.index + instruments, return_inverse=True)[1]
    sizes, scatters = np.bincount(groups), np.array([scatter(objects.index, values) for values in readings])
    label = objects.header.text
    settle = (
        body.choose("label", objects.header)
        + " if such rows are replicates, or "
        + option("label", False)
        + " if each is an object"
    )
    for header in body.unused():
        codes = {"": -1}
        entries = np.array([codes.setdefault(text, len(codes)) for text in body.texts(header)])
        pairs = np.unique(np.column_stack([groups, entries])[entries >= 0], axis=0)
        differing = np.bincount(pairs[:, 0], minlength=len(sizes)) > 1
        if not differing.any() or _COUNTER.fullmatch(header.key):
            continue
        example = quote((objects.labels or ())[objects.index[differing[groups].argmax()]])
        fact = f"{quote(header.text)} differs within the {quote(label)} {example}"
        crossed = 2 * differing.sum() > np.sum(sizes > 1) and _is_category(body, header, len(codes) - 1, sizes.max())
        parts = command_only("by", header.name)
        if choice is None and crossed:
            remedy = ("Fit each kind apart with " + parts + ", or choose one") if fitted else "Choose one kind"
            raise body.grid.error(
                f"{fact}, so its rows may not be replicates. "
                + remedy
                + " with "
                + option("where", f"{header.name}={list(codes)[1]}")
                + ". Or give "
                + settle
            )
        if choice is None and np.any(scatters > CLOSE):
            raise body.grid.error(f"{fact}, and so do the readings. Give " + settle)
        body.notes.append(
            f"{fact}, whose rows were averaged all the same"
            + (" (" + parts + " fits them apart)") * bool(crossed and fitted)
        )
    if choice is None and np.all(scatters > 1):
        raise body.grid.error(
            f"rows with the same {quote(label)} differ more than the others do, so they may not be replicates. Give "
            + settle
        )
    if choice is None and np.all(scatters > CLOSE / 2) and _move_together(objects.index, readings):
        raise body.grid.error(
            f"rows with the same {quote(label)} differ widely, and x and y change together, as they would between "
            "objects. Give " + settle
        )


def note_groups(body: Body) -> None:
    """A column that sorts the rows into a few kinds may mark analytes, lots, or readings that are not to be used."""
    for header in body.unused()[:20]:
        if not _COUNTER.fullmatch(header.key) and not any(quote(header.text) in note for note in body.notes):
            entries = list(dict.fromkeys(body.texts(header)))
            if _is_category(body, header, len(entries), min(len(body.rows) // 2, 20)):
                kinds = f"{len(entries)} kinds of {quote(header.text)}"
                body.notes.append(f"rows of {kinds} taken together: {listing(entries, 4)}")


def note_odd_channels(body: Body, key: str, columns: Sequence[Header]) -> None:
    """Among columns that were taken only because they hold numbers, one may be a lot or a running number."""
    for header in dict.fromkeys([*columns[:10], *columns[-10:]]):
        values = body.glance(header)
        few = len(np.unique(values)) <= len(values) // 2 or np.all(np.diff(values) == 1)
        if few and np.all(values % 1 == 0):
            body.notes.append(
                f"{quote(header.text)} is part of {key}, though it looks like a label: see " + option(key)
            )


def refuse_single_uncertainties(body: Body, side: str, replicates: Sequence[Header]) -> None:
    for header in body.unused()[:200] if len(replicates) > 1 else ():
        if any(spread_of(header, own.key) for own in replicates[:200] if own.key[-1:].isdigit()):
            raise body.grid.error(
                f"{quote(header.text)} is the uncertainty of a single replicate, and replicates can have only one "
                "in common. Name such a column with " + option(f"u_{side}") + ", or give " + option(f"u_{side}", False)
            )


def refuse_unnamed(body: Body, side: str, columns: Sequence[Header]) -> None:
    """A header that is merged over several columns names only the first."""
    if not body.has_header:
        return
    unnamed = {header.column: header for header in body.free() if header.column in body.unnamed}
    last = columns[-1].column
    while last + 1 in unnamed and np.isfinite(body.glance(unnamed[last + 1])).mean() > 0.5:
        last += 1
    if last == columns[-1].column:
        return
    number = columns[-1].column + 2
    raise body.grid.error(
        f"column {number} has numbers and no name, so the header {quote(columns[-1].text)} may cover it. Give "
        + option(side, f"{columns[0].column + 1}:{last + 1}")
        + " for replicates, or "
        + option(f"u_{side}", str(number))
        + " for an uncertainty; or give "
        + option(side)
        + " by number to leave it out"
    )


def refuse_correlations(body: Body, remedy: str | None = None) -> None:
    """Both instruments have uncertainties, and no column was taken to tie them. By default the remedy is to name it."""
    for header in body.free():
        if (_CORRELATION.search(header.text) or fold(header.text) == "cc") and body.has_numbers(header):
            values = body.glance(header)
            if not np.any(np.abs(values) > 1) and np.any(np.abs(values) > 0):
                remedy = remedy or ("Give " + body.choose("corr_xy", header))
                raise body.grid.error(
                    f"{quote(header.text)} may hold the correlation of the errors of x and y. "
                    + remedy
                    + " if so, or else give "
                    + option("corr_xy", False)
                )


def refuse_stray_block(body: Body, header: Header, x: np.ndarray, y: np.ndarray) -> None:
    """Rows below a blank one that lie nowhere near the others' trend, from each row's mean x and y."""
    below, read = body.last_block(), np.isfinite(x + y)
    if below.any() and np.sum(above := read & ~below) > 2 and np.ptp(x[above]):
        centred = x - x[above].mean()
        slope = centred[above] @ y[above] / (centred[above] @ centred[above])
        residuals, trend = np.abs(y - y[above].mean() - slope * centred), np.abs(slope * centred)
        far = residuals > np.maximum(10 * residuals[above].max(), 0.5 * trend + 0.1 * np.ptp(y[above]))
        problem = ", below a blank row and far from the others. Delete the blank row if this is a reading, or "
        body.refuse(below & far, header, problem + EXCLUDE)


def refuse_rows_of_means(body: Body, columns: Sequence[Header], x: np.ndarray, y: np.ndarray) -> None:
    """A row that calls itself a mean, and is that of the rows just above it. ``columns`` hold the readings."""
    word, values = re.compile(rf"(?i)\b({MEAN})"), np.column_stack([x, y])
    readings = {header.column for header in columns}
    for header in [header for header in body.headers if header.column not in readings][:20]:
        if not re.search(MEAN, " ".join(map(str, body.cells([header]).flat)).lower()):  # at once, which is quicker
            continue
        named = np.array([bool(word.search(text)) for text in body.texts(header)])
        for row in np.flatnonzero(named)[:100] if not named.all() else ():
            above = values[:row][::-1]
            means = (np.cumsum(above, axis=0) / np.arange(1, row + 1)[:, None])[1:]
            if np.any(np.all(np.isclose(means, values[row], rtol=0.01, atol=0), axis=1)):
                problem = ", and the row is the mean of those above it. Leave such rows out with "
                body.refuse(
                    np.arange(len(named)) == row, header, problem + option("exclude") + " or " + option("where")
                )


def note_closing_summaries(body: Body, x: np.ndarray, y: np.ndarray) -> None:
    """One of the last rows holds the totals or the means of those above. Without a label it could be a reading."""
    values = np.column_stack([x, y])
    for row in range(max(4, len(values) - 3), len(values)):
        above = values[:row]
        for name, summary in (("totals", above.sum(axis=0)), ("means", above.mean(axis=0))):
            if np.all(np.abs(values[row] - summary) < SAME * np.ptp(above, axis=0)):
                body.notes.append(
                    f"{row_numbers([body.file_rows[row]])} taken as data, though it holds the {name} of the rows "
                    "above it: see " + option("exclude")
                )
                return


def refuse_mixed_units(body: Body) -> None:
    for header in body.free(UNIT_KEYS):
        entries = np.array(body.texts(header), object)
        if (given := entries != "").any() and all(map(is_unit, set(entries[given]))):
            body.refuse(given & (entries != entries[given][0]), header, ", unlike the first row's unit. Convert it")
