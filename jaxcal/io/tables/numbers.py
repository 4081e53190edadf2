"""Cells to numbers, with one decimal mark for the whole table.

The cells are joined into one string, so that the searches for marks and separators run at the speed of ``re``.
"""

import math
import re
from collections.abc import Callable

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.messages import option
from jaxcal.io.tables.grid import EXCLUDE, Cell, Grid, counted, quote, text_of

NO_RESULT = "#FORMULA"  # stands for a formula that was saved without its value
STRUCK = "[struck through]"  # follows the content of such a cell, which makes it no number

# Not NFKC, which would turn 10² into 102.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\xa0\u202f\u2009\u3000\u2019", "--    '", "\u200b\u200e\u200f\ufeff"
)
_OTHER = {".": ",", ",": "."}
_EXPONENT = r"(?:[eE][-+]?\d+)?"
SPREADSHEET_ERROR = re.compile(rf"#[¡¿]?[\w/.]+[!?]|#N/?[ADVB]|#ERROR|{NO_RESULT}|###+|Err:\d+")
# These say that there is no reading. "Not detected" says something of its size, and is no missing value.
_MISSING = re.compile(r"(?i)n/?a|n\.a\.?|<na>|nan|null|missing|[-–—]+")
_NO_VALUE = re.compile(
    r"(?i)[<>≤≥][^>]+|n\.?d\.?|not detected|no peak|[ab]l+o?[qd]|[-+](nan|inf)|inf(inity)?"
    r"|(over|under) ?(flow|load|range)|ovr?flw?|(?-i:OVER|UNDER)"
)


def _grouped(mark: str) -> str:
    return rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]}' ]\d{{3}})+"


def _one_group(mark: str) -> str:
    """A number such as 1,234, whose mark may set off decimals or thousands."""
    return rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}"


def _whole_cell(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"\0\s*[-+]?(?:{pattern})\s*(?=\0)")


NUMBER = re.compile(
    "|".join(rf"[-+]?(?:(?:{_grouped(mark)}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}" for mark in _OTHER)
)
_AMBIGUOUS = {mark: _whole_cell(_one_group(mark)) for mark in _OTHER}
_GROUPED = {mark: _whole_cell(rf"{_grouped(mark)}(?:[{mark}]\d*)?") for mark in _OTHER}
# 1,234.5 and 1,234,567 show both the decimal mark and that thousands are grouped.
_SHOWS_GROUPS = {
    mark: _whole_cell(rf"{_one_group(other)}(?:(?:[{other}]\d{{3}})*[{mark}]\d+|(?:[{other}]\d{{3}})+)")
    for mark, other in _OTHER.items()
}
_SHOWS_MARK = {
    mark: _whole_cell(rf"(?!{_one_group(mark)}\s*\0)(?:{_grouped(mark)}|\d*)[{mark}]\d+{_EXPONENT}") for mark in _OTHER
}


def plain(text: str) -> str:
    """With ASCII's digits, signs and spaces."""
    return text.translate(_PLAIN).strip()


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and (not cell.strip() or bool(_MISSING.fullmatch(cell.strip())))


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not isinstance(cell, str) or bool(NUMBER.fullmatch(plain(cell)))


def is_datum(cell: Cell) -> bool:
    """Whether the cell is a number, or stands where one should. Such a cell is no column name."""
    text = text_of(cell)
    if is_number(cell) or re.match(r"[~(]? ?[-+−]?[.,]?\d", text):
        return True
    # In a header, Na and Nd are elements, and a dash is the unit of a pure number.
    in_place = any(pattern.fullmatch(text) for pattern in (SPREADSHEET_ERROR, _MISSING, _NO_VALUE))
    return in_place and text not in ("Na", "Nd") and bool(text.strip("-–—"))


def parse(
    grid: Grid, cells: np.ndarray, decimal: str | None, place: Callable[[int], str], strict: bool = True
) -> tuple[np.ndarray, list[str]]:
    """Some of a grid's ``cells`` as floats, NaN where missing, and what was assumed. ``place`` names a flat index.

    A cell that is no number is refused or, unless ``strict``, is infinite.
    """
    flat = cells.ravel()
    values = np.full(flat.shape, np.nan)
    written = np.ones(flat.shape, dtype=bool)
    if grid.delimiter is None:
        written = np.fromiter((isinstance(cell, str) for cell in flat), bool, len(flat))
        values[~written] = flat[~written]
    where = np.flatnonzero(written)
    joined = "\0".join(["", *(flat if written.all() else flat[where]).tolist(), ""])
    if not joined.isascii():
        joined = joined.translate(_PLAIN)

    def locate(match: re.Match[str]) -> str:
        index = where[joined.count("\0", 0, match.start())]
        return f"{place(index)} is {quote(flat[index])}"

    mark, notes = (decimal, []) if decimal else _find_mark(grid, joined, locate)
    if any(separator in joined for separator in (_OTHER[mark], "'", " ")):
        separators = str.maketrans("", "", _OTHER[mark] + "' ")
        joined = _GROUPED[mark].sub(lambda match: match[0].translate(separators), joined)
    # float() would accept 1_000, and a point where the mark is a comma.
    values[where] = _to_floats(joined.replace("_", "?").replace(_OTHER[mark], "?").replace(mark, "."))
    missing = 0
    for index in map(int, np.flatnonzero(np.isinf(values))):
        if is_missing(flat[index]):
            values[index], missing, example = np.nan, missing + 1, flat[index]
        elif strict:
            raise grid.error(f"{place(index)} " + _diagnose(flat[index], mark))
    if missing:
        notes.append(f"{counted(missing, 'cell')} such as {quote(example)} taken as missing")
    return values.reshape(cells.shape), notes


def _to_floats(joined: str) -> np.ndarray:
    """In pieces, to save memory; and cell by cell only in a piece that has an empty or a bad cell."""
    pieces, start = [np.empty(0)], 1
    while start < len(joined):
        end = joined.index("\0", min(start + 2**16, len(joined) - 1))
        texts, start = joined[start:end].split("\0"), end + 1
        try:
            pieces.append(np.nan_to_num(list(map(float, texts)), nan=np.inf, posinf=np.inf, neginf=np.inf))
        except ValueError:
            pieces.append(np.array(list(map(_to_float, texts))))
    return np.concatenate(pieces)


def _to_float(text: str) -> float:
    """NaN for an empty cell, infinity for a bad one."""
    try:
        value = float(text) if text else math.nan
    except ValueError:
        return math.nan if text.isspace() else math.inf
    return math.inf if value != value and text else value


def mark_of(grid: Grid, cells: np.ndarray) -> tuple[str | None, list[str]]:
    """The decimal mark of these cells, or None if they leave it in doubt; and what was assumed."""
    joined = "\0".join(["", *(cell for cell in cells.ravel().tolist() if isinstance(cell, str)), ""])
    try:
        return _find_mark(grid, joined.translate(_PLAIN), str)
    except InputError:
        return None, []


def _find_mark(grid: Grid, joined: str, locate: Callable[[re.Match[str]], str]) -> tuple[str, list[str]]:
    present = {mark for mark in _OTHER if mark in joined}
    groups = {mark: _OTHER[mark] in present and _SHOWS_GROUPS[mark].search(joined) for mark in _OTHER}
    shown = {
        mark: match
        for mark in _OTHER
        if (match := groups[mark] or (mark in present and _SHOWS_MARK[mark].search(joined)))
    }
    if len(shown) == 2:
        raise grid.error(f"{locate(shown[','])}, but {locate(shown['.'])}. Use one decimal mark throughout")
    mark = next(iter(shown), ".")
    doubt = _OTHER[mark] in present and not groups[mark] and _AMBIGUOUS[_OTHER[mark]].search(joined)
    notes = ["decimal comma"] if mark == "," else []
    undecided = not shown and not doubt and grid.delimiter != ","
    if undecided and "." in present and (match := _AMBIGUOUS["."].search(joined)):
        # Semicolons come from the countries that write a thousand as 1.000.
        doubt = match if grid.delimiter == ";" else None
        notes = ["decimal point assumed"]
    if doubt:
        raise grid.error(
            f"{locate(doubt)}, where the mark may set off decimals or thousands. Give the decimal mark with "
            + option("decimal", ".")
            + " or "
            + option("decimal", ",")
        )
    return mark, notes


def _diagnose(cell: Cell, mark: str) -> str:
    text = text_of(cell)
    if text == NO_RESULT:
        return "is a formula with no saved value. Open the workbook in a spreadsheet program and save it again"
    if text.endswith(STRUCK):
        return "is struck through. Take the line away if it counts. If not, empty the cell or " + EXCLUDE
    if SPREADSHEET_ERROR.fullmatch(text):
        problem = "a spreadsheet error. Mend the formula"
    elif text.endswith("%"):
        problem = "a percentage, unlike others in its column. Write or format them all alike"
    elif re.fullmatch(r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?|\d+:\d\d.*", text):
        problem = "a date or a time. Format the cell as a number and type the value again"
    elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text):
        problem = "not a plain number. If it is negative, write the minus sign in front"
    elif is_number(text) and _OTHER[mark] in text:
        problem = f"not a number with the decimal mark {mark!r}. Correct it, or change " + option("decimal")
    elif re.fullmatch(rf"(?:{NUMBER.pattern}) *([±(]|\+/?-| [^\d.,]).*", plain(text)):
        problem = "not written like the rest of its column. Give all of them the same unit and form"
    else:
        problem = "not a finite number. Correct it, empty it if it is one of several replicates, or " + EXCLUDE
    return f"is {quote(cell)}, which is " + problem
