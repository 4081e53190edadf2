"""Numbers and tables as text."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcal.base.findings import findings_in, warning_lines
from jaxcal.base.tracing import is_traced
from jaxcal.base.types import Numbers, Values

MAX_ROWS = 40
# Rounded parameters may move their curve by this share of its standard uncertainty. A float has at most these digits.
MOST_MISS, MOST_DIGITS = 0.1, 17


def last_place(u: float, digits: int = 2) -> int:
    """The power of ten of the last digit of ``u``, when it is written with ``digits`` significant digits."""
    return int(f"{u:.{digits - 1}e}".partition("e")[2]) - digits + 1


def rounded(value: float, u: float, digits: int = 2, scientific: bool | None = None) -> str:
    """``value`` to the decimal place of ``u``, when that has ``digits`` significant digits (GUM 7.2.6).

    ``scientific`` sets the notation, which otherwise suits this one number.
    """
    value, u = float(value), abs(float(u))
    if not (math.isfinite(value) and math.isfinite(u) and u > 0):
        return f"{value:.10g}"
    exponent = math.floor(math.log10(max(abs(value), u)))
    place = max(last_place(u, digits), exponent - 15)
    value = round(value, -place) + 0.0
    if scientific is None:
        scientific = not (-5 <= exponent < 12 and -13 < place <= 3)
    if not scientific:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{max(exponent - place, 0)}e}" if abs(value) >= u / 2 else f"{value:.{digits - 1}e}"


def estimate_text(value: float, u: float, digits: int, further: int, scientific: bool | None = None) -> str:
    """As ``rounded``, with ``further`` digits. A value that has no uncertainty then gets all of its own."""
    if further and not u > 0:
        return repr(float(value))
    return rounded(value, u, digits + further, scientific)


class Digits(NamedTuple):
    further: int = 0  # than the uncertainties of the parameters call for
    enough: bool = True


def digits_for(values: Numbers, u: Numbers, digits: int, miss: Callable[[np.ndarray], float]) -> Digits:
    """How many further digits parameters need to give their curve, since correlated ones can miss it when rounded.

    ``miss`` takes rounded values. It says by how many of its standard uncertainties their curve is off.
    """
    values, u = np.asarray(values), np.asarray(u)
    if not (np.isfinite(values).all() and np.isfinite(u).all() and u.any()):
        return Digits()
    for further in range(MOST_DIGITS):
        shown = np.array([float(estimate_text(*each, digits, further)) for each in zip(values, u, strict=True)])
        if miss(shown) <= MOST_MISS:
            return Digits(further)
    return Digits(MOST_DIGITS, enough=False)


def most_miss(values: Numbers, loadings: Numbers, shown: np.ndarray) -> float:
    """The most that ``shown`` in place of the ``values`` moves any function of them, in its standard uncertainties.

    ``loadings`` (p, r) give the values' errors as multiples of independent unit errors.
    """
    values, loadings = np.asarray(values), np.asarray(loadings)
    sizes = np.linalg.norm(loadings, axis=1)
    if np.any((shown != values) & (sizes == 0)):
        return math.inf
    free = sizes > 0
    root = np.linalg.qr(loadings[free].T / sizes[free]).R.T
    # The values are themselves rounded, to their last binary digit.
    errors = np.column_stack([shown - values, np.diag(np.spacing(values))])[free] / sizes[free, None]
    try:
        return float(np.linalg.norm(np.linalg.solve(root, errors), axis=0).max())
    except np.linalg.LinAlgError:
        return math.inf


def level_text(level: float, u: float) -> str:
    """A level at which a result with the uncertainty ``u`` is given: six digits, or more if ``u`` resolves them."""
    return f"{float(rounded(level, min(1e-3 * abs(level), u), 3)):.15g}"


def among(value: Numbers | float, width: float, digits: int = 6) -> str:
    """With ``digits`` significant digits, or more if those would not place it to a hundredth of ``width``."""
    value = float(value)
    if math.isfinite(value) and 0 < width < abs(value):
        digits = min(max(digits, math.ceil(math.log10(abs(value) / width)) + 3), 15)
    return f"{value:.{digits}g}"


def needs_exponents(u: Values, digits: int = 2) -> bool:
    """Whether a table of values with these uncertainties needs scientific notation, which all its numbers then get."""
    sizes = np.asarray(u, float).ravel()
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return bool(len(sizes)) and not (last_place(sizes.min(), digits) > -13 and last_place(sizes.max(), digits) <= 3)


def degrees(dof: Numbers | float) -> str:
    return f"{float(dof):.1f}" if float(dof) < 1e5 else f"{float(dof):.2g}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]], text: Sequence[int] = (0,)) -> str:
    """Columns aligned to the right, but for those in ``text``."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (
        "  ".join(cell.ljust(widths[k]) if k in text else cell.rjust(widths[k]) for k, cell in enumerate(row)).rstrip()
        for row in (header, *rows)
    )
    return "\n".join(lines)


class Listing(NamedTuple):
    """A table with its title and its caption, for text or for a report. A column with no heading holds text."""

    title: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    advice: str = ""  # a message that follows the caption, except on a page that is signed


def listings(result: object) -> list[Listing]:
    """The tables that show a result, if it has any. It gives them by a method ``_listings``."""
    return getattr(result, "_listings", list)()


def tables_as_text(result: object, in_words: Callable[[str], str] = str) -> str:
    """``in_words`` turns a message into text."""
    blocks = []
    for title, caption, header, rows, advice in listings(result):
        text = [k for k, heading in enumerate(header) if not heading]
        below = textwrap.fill(f"{caption} {in_words(advice)}", 110, break_on_hyphens=False)
        blocks.append("\n".join([title, table(header, rows, text), below]))
    return "\n\n".join(blocks)


def as_text(result: object) -> str:
    warnings = warning_lines(finding.text for finding in findings_in(result))
    return "\n\n".join(filter(None, [tables_as_text(result), warnings]))


def chance(pvalue: Numbers | float) -> str:
    return f"p = {pvalue:.2g}" if pvalue > 1e-15 else "p < 1e-15"


def interval_cells(
    value: float,
    u: float,
    lower: float,
    upper: float,
    dof: float,
    *,
    digits: int = 2,
    further: int = 0,
    scientific: bool | None = None,
) -> list[str]:
    """The value alone gets the ``further`` digits."""
    others = [rounded(number, u, digits, scientific) for number in (u, lower, upper)]
    return [estimate_text(value, u, digits, further, scientific), *others, degrees(dof)]


def interval_table(interval: object, labels: Sequence[str], notes: np.ndarray | Sequence[str], further: int = 0) -> str:
    """``notes`` has one entry for each value."""
    columns = [np.ravel(getattr(interval, name)) for name in ("value", "u", "lower", "upper", "dof")]
    remarks, count = np.ravel(notes).astype(str), len(columns[0])
    labels = labels if len(labels) == count else [""] * count
    rows = [
        [labels[k], *interval_cells(*(column[k] for column in columns), further=further), remarks[k]]
        for k in range(min(count, MAX_ROWS))
    ]
    more = f"\n... and {count - MAX_ROWS} more" if count > MAX_ROWS else ""
    return table(["", "value", "u", "lower", "upper", "dof", ""], rows, text=(0, 6)) + more


def _plain(value: object) -> str:
    if hasattr(value, "_asdict"):
        return plain_repr(value)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_plain(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_plain, value))})"
    if not hasattr(value, "dtype"):
        return repr(value)
    if is_traced(value) or not hasattr(value, "__array__"):
        return "traced"
    numbers = np.array2string(
        np.asarray(value), 10**6, separator=", ", threshold=50, formatter={"float": "{:.6g}".format}
    )
    return " ".join(numbers.split())


def plain_repr(result: Any) -> str:
    """A named tuple with its arrays as plain numbers; on several lines, if it is long."""
    fields, name = [f"{key}={_plain(value)}" for key, value in result._asdict().items()], type(result).__name__
    short = f"{name}({', '.join(fields)})"
    return short if len(short) <= 110 else "\n    ".join([f"{name}(", *(f"{field}," for field in fields)]) + "\n)"
