"""Where a table begins and ends: titles, a header of one or two rows, units, and what stands below it."""

import itertools
import re
import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxcal.io.tables.grid import Cell, Grid, text_of
from jaxcal.io.tables.headers import MEAN_KEYS, VALUE_KEYS, Header, fold, is_unit, loose_spread, parse_header
from jaxcal.io.tables.numbers import is_datum

TOP = 300  # rows among which the header is sought, and as many for a footer
MEAN = r"mean|average|avg\.?|mittelwert|moyenne"
SUMMARY = re.compile(
    rf"(?i)((grand |overall |sub)?(totals?|{MEAN})|sum|summe|gesamt|Σ|median|sd|std|std?\.? ?dev\.?|standard deviation"
    r"|slope|steigung|intercept|achsenabschnitt|r\^?[2²]|rsq|rmse|max(\.|imum)? (error|deviation)|tolerance)"
    r"( ?\(.*\))? ?[:=]?"
)

# Such as 0.5x+2, which begins as a number. An e would be the exponent of one.
_EQUATION = re.compile(r"^[-+−\d.,eE ]+[*·]? ?[^\W\d_eE](\^?\d|[²³])? ?[-+−] ?[\d.,].*")
# Two columns hold readings of one quantity if they differ by less than this share of its range.
ALIKE = 0.25


def header_by_shape(grid: Grid) -> int | None:
    """The last row of names above the first full row of data."""
    rows = [[cell for cell in grid.row(row)[:200] if text_of(cell)] for row in range(min(TOP, len(grid)))]
    data = [sum(map(is_datum, row)) for row in rows]
    if not any(data):
        return 0
    usual_data = statistics.median_low(count for count in data if count)
    usual_width = statistics.median_low(len(row) for row, count in zip(rows, data, strict=True) if count)
    header = None
    for index, row in enumerate(rows):
        if (data[index] >= usual_data and len(row) >= usual_width) or _is_labelled_alike(grid, index):
            break
        if not data[index] and 2 * len(row) > usual_width and not (header == index - 1 and is_units(row)):
            header = index
    return header


def first_data(grid: Grid) -> int:
    """The first row of a table that has no header."""
    rows = range(min(TOP, len(grid)))
    return next((row for row in rows if any(map(is_datum, grid.row(row))) or _is_labelled_alike(grid, row)), 0)


def _is_labelled_alike(grid: Grid, first: int) -> bool:
    """Whether a row begins as the data below it do, like S1 above S2 and S3. Its readings may be words."""
    rows = [grid.row(row)[:200] for row in range(first, min(first + 3, len(grid)))]
    labels = [text_of(row[0]) for row in rows if len(row) == len(rows[0]) > 1]
    forms = {re.sub(r"\d+", "0", label) for label in labels}
    numbered = len(forms) == 1 and len(set(labels)) == len(rows) > 1 and not is_datum(labels[0])
    return numbered and any(map(is_datum, rows[1]))


def is_units(row: Sequence[Cell]) -> bool:
    """Whether the row holds units, and cannot be a row of failed readings with a label such as A1."""
    texts = [text_of(cell) for cell in row]
    if all(text in ("", "-", "–") for text in texts):
        return True
    if any(is_datum(text) and fold(text) != "1" and not is_unit(text) for text in texts):
        return False
    candidates = texts if re.fullmatch(r"\D{2,}", texts[0]) else texts[1:]
    return any(is_unit(text) or re.fullmatch(r"\(\D.*\)|\[\D.*\]", text) for text in candidates)


def ends_header(grid: Grid, row: int) -> bool:
    """Whether the row after the units still describes the columns, as a logger's row of "Avg" and "Smp" does.

    A row of failed readings has a mark for missing ones, or a label.
    """
    texts = [text_of(cell) for cell in grid.row(row)]
    has_label = texts[0] and not re.search(r"\d", text_of(grid.row(row + 1)[0]))
    return not has_label and not any(is_datum(text) or re.search(r"\d", text) for text in texts)


def merged_replicates(grid: Grid, row: int, column: int, first: int) -> range:
    """The columns over which a header is merged, if the rows from ``first`` on show them to be alike.

    Such a header may also cover a value and its uncertainty.
    """
    last = grid.spans.get((grid.numbers[row], column), column)
    columns = range(column, min(last + 1, grid.widths[row]))
    if (
        len(columns) < 2
        or not text_of(grid.row(row)[column])
        or any(map(text_of, grid.row(row)[column + 1 : last + 1]))
    ):
        return range(0)
    cells = grid.block(np.arange(first, min(first + TOP, len(grid))), columns)
    numbers = np.ma.masked_invalid([[cell if isinstance(cell, float) else np.nan for cell in own] for own in cells])
    if not numbers.size or not numbers.count(axis=0).all():
        return range(0)
    distances = np.ma.median(abs(numbers - numbers[:, :1]), axis=0)
    return columns if np.all(distances < ALIKE * np.ma.ptp(numbers[:, 0])) else range(0)


def two_row_header(grid: Grid, row: int) -> list[Header] | None:
    """If this row names groups of columns, as merged cells do, and the next names or numbers the columns in them."""
    if row + 2 >= len(grid):
        return None
    upper, lower = ([text_of(cell) for cell in grid.row(k)] for k in (row, row + 1))
    groups: list[tuple[str, list[str]]] = []
    for above, below in itertools.zip_longest(upper, lower, fillvalue=""):
        if groups and below and groups[-1][0] and groups[-1][1][-1] and above in ("", groups[-1][0]):
            groups[-1][1].append(below)
        else:
            groups.append((above, ["" if below == above else below]))
    for _, own in groups:
        numbers = list(filter(is_datum, own))
        if numbers and (len(numbers) < 2 or numbers != [str(k + 1) for k in range(len(numbers))]):
            return None
    if all(len(own) == 1 for _, own in groups) or all(is_unit(text.strip("()[]")) for text in lower if text):
        return None
    headers: list[Header] = []
    for group, own in groups:
        replicated = any(re.search(r"\d$", parse_header(0, text).name) for text in own)
        for text in own:
            headers.append(_within(len(headers), group, text, VALUE_KEYS if replicated else VALUE_KEYS | MEAN_KEYS))
    return headers


def _within(column: int, group: str, text: str, value_keys: set[str]) -> Header:
    """The column "Value" of the group "Reference" goes by the group's name."""
    if not (group and text):
        return parse_header(column, group or text)
    outer, inner = parse_header(column, group), parse_header(column, text)
    both = parse_header(column, f"{outer.name} {text}")
    return replace(
        both,
        name=outer.name if inner.key in value_keys else both.name,
        unit=both.unit or (None if loose_spread(inner) else outer.unit),
        factor=both.factor or outer.factor,
        aliases=(inner.key, both.key),
    )


def after_gaps(grid: Grid, first: int) -> np.ndarray:
    """The rows below ``first`` that have more blank rows above them than is usual in this table."""
    steps = np.diff(grid.numbers[first:])
    return first + 1 + np.flatnonzero(steps > steps.min()) if len(steps) else steps


def end_of_table(grid: Grid, first: int) -> int:
    """The first row of the footer. It follows a blank row or is a sentence, and none of its rows looks like data."""
    top = [grid.row(row)[:200] for row in range(first, min(first + 3, len(grid)))]
    numeric = [column for column, cell in enumerate(top[0]) if is_datum(cell)]
    gaps, end = set(after_gaps(grid, first)[-TOP:].tolist()), len(grid)
    for row in range(len(grid) - 1, max(first, len(grid) - TOP), -1):
        cells = [_EQUATION.sub("an equation", text_of(cell)) for cell in grid.row(row)[:200]] + [""] * len(top[0])
        words = [text for text in cells if text and not is_datum(text)]
        summary = any(SUMMARY.fullmatch(text) and not any(text in own for own in top[: row - first]) for text in words)
        caption = 0 in numeric and cells[0] in words
        if not (summary or caption) and 2 * sum(is_datum(cells[column]) for column in numeric) >= max(len(numeric), 1):
            break
        has_data = any(is_datum(cells[column]) for column in numeric)
        sentence = not has_data and re.search(r"^[#*]|:( |$)|\S+ \S+ \S", " ".join(words))
        if row in gaps or (sentence and end == row + 1 and (len(words) == 1 or grid.delimiter == " ")):
            end = row
    return end if numeric else len(grid)
