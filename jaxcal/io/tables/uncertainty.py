"""Choosing the column of standard uncertainties that goes with a value, and refusing its look-alikes."""

import bisect
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jaxcal.base.messages import option
from jaxcal.io.tables.body import Body
from jaxcal.io.tables.grid import quote
from jaxcal.io.tables.headers import Header, Spread, fold, is_unit, loose_spread, same_unit, spread_of

Choice = str | int | Literal[False] | None  # a column, no column, or whichever is found

_FRACTIONS = {None: 1.0, "1": 1.0, "%": 1e-2, "‰": 1e-3, "ppm": 1e-6}
_FACTOR_KEYS = ("k", "kfactor", "coveragefactor", "coveragefactork")
_STATED_FACTOR = re.compile(
    r"(?i)(?:(?<![a-z])k ?= ?|^(?-i:k):? |coverage factor\D{0,12})([1-9](?:[.,]\d+)?)(?![\d.,]*\d)"
)
_NOT_STANDARD = re.compile(
    r"(?i)expanded|erweitert|élargie|(?<![\d.])[23] ?(σ|sigma|s[de]\b)|9[059](\.\d+)? ?% ?(ci|conf|cover|level)"
    r"|(uncertaint|errors|confidence).{0,40}(9[059](\.\d+)? ?%|\b2s\b|relative|in %|percent|in ppm)|relative uncertaint"
    r"|\bu\b.{0,20} in (%|percent|ppm)"
)
# Beside these words, or on its own, a k is a coverage factor and no other constant.
_OF_UNCERTAINTY = re.compile(r"(?i)uncert|unsicher|incertitude|expanded|coverage|(?-i:\bU\b)|^\W*k[\s=:\d.,]+\W*$")
_MOST_REMARKS = 3
_REFUSALS = {
    "expanded": "an expanded uncertainty. Add its coverage factor to the header, as in {}, or in a column k",
    "variance": "a variance. Give its square root in a column of standard uncertainties",
    "weight": "a weight. Give 1/sqrt(weight) in a column of standard uncertainties",
}


@dataclass(frozen=True)
class Uncertainty:
    """A column, and how it turns into standard uncertainties."""

    header: Header
    scale: float = 1.0
    relative: bool = False
    deviation: bool = False  # it is called a standard deviation or error, so it may be the replicates' own scatter
    chosen: bool = False  # by the user
    factors: Header | None = None  # the column of coverage factors that it is divided by
    certified: bool = False  # it is written as a certificate has it

    @property
    def of_single_readings(self) -> bool:
        """Whether it is a standard deviation, and does not call itself that of a mean."""
        of_mean = re.search(r"(?i)(?<![a-z])sem?(?![a-z])|err|of (the )?mean", self.header.text)
        return self.deviation and not of_mean

    def per_row(self, body: Body, column: np.ndarray) -> np.ndarray:
        """The column's entries, checked, and divided by any coverage factors."""
        body.refuse(column < 0, self.header, ": an uncertainty cannot be negative")
        if self.factors is None:
            return column
        factors = body.numbers([self.factors])[:, 0]
        body.refuse(~(factors >= 1) & (column > 0), self.factors, ": a coverage factor is 1 or more")
        return column / np.where(factors >= 1, factors, 1)

    def standard(self, column: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.scale * column * (np.abs(values) if self.relative else 1.0)

    def __str__(self) -> str:
        scale = f" / {1 / self.scale:g}" if self.scale != 1 else ""
        scale += f" / {quote(self.factors.text)}" if self.factors else ""
        return quote(self.header.text) + scale + (" times the value" if self.relative else "")


def find_uncertainty(
    body: Body, argument: str, choice: Choice, owners: Sequence[str], unit: str | None, loose: Sequence[Header] = ()
) -> Uncertainty | None:
    """The uncertainty of the value that goes by the names ``owners``. ``loose`` columns need not name their owner."""
    if choice is False:
        return None

    def classify(header: Header, unowned: bool) -> Spread | None:
        found = next(filter(None, (spread_of(header, fold(owner)) for owner in owners)), None)
        return found or (loose_spread(header) if unowned else None)

    def expanded(header: Header) -> bool:
        return choice is None and _is_capital_u(header, owners) and not _all_capitals(body)

    if choice is not None:
        header = body.only(argument, body.select(argument, choice))
        spread = classify(header, True) or Spread(header, "standard", header.unit)
    else:
        spreads = [found for header in body.unused() if (found := classify(header, header in loose))]
        own, key = owners[0], fold(owners[0])
        for twin in {h.name for h in body.headers if h.key == key} - {own}:  # u(T) does not belong to t
            spreads = [found for found in spreads if own in found.header.text or twin not in found.header.text]
        if not spreads:
            return None
        stated = [
            s for s in spreads if s.kind == "standard" and s.header.factor in (None, 1) and not expanded(s.header)
        ]
        spreads = stated or [found for found in spreads if found.kind == "deviation"] or spreads
        body.only(argument, [found.header for found in spreads])
        spread = spreads[0]
    if expanded(spread.header) and not spread.header.factor:
        spread = replace(spread, kind="expanded")
    result = _convert(body, argument, spread, unit, choice is not None, owners)
    if not (spread.header.factor or result.factors):
        _quote_remarks(body, spread.header)
    body.claim([spread.header])
    return result


def _is_capital_u(header: Header, owners: Sequence[str]) -> bool:
    """Whether the header has the GUM's symbol for an expanded uncertainty."""
    if re.match("u|[sS]|Unc", header.name):  # u(U) and SD(U) are those of a voltage
        return False
    joined = "|".join(map(re.escape, [*owners, "rel"]))
    return bool(re.search(rf"(?<![^\W_])U(?:(?![^\W\d_])|(?i:{joined})(?![^\W_]))", header.name))


def _is_expanded(header: Header) -> bool:
    found = loose_spread(header)
    return bool(found and (found.kind == "expanded" or _is_capital_u(header, [])))


def _all_capitals(body: Body) -> bool:
    return all(h.name.isupper() for h in body.headers if h.column in body.used or loose_spread(h))


def _factor_column(body: Body, header: Header, owners: Sequence[str]) -> Header | None:
    """The coverage factors that go with a column: those that name its value, or else the nearest after it."""
    own = {key for owner in map(fold, owners) for word in _FACTOR_KEYS for key in (word + owner, owner + word)}
    named = [h for h in body.free() if fold(h.text) in own]
    # A capital K is a temperature, or potassium.
    bare = [h for h in body.free() if fold(h.text) in _FACTOR_KEYS and (h.text != "K" or _all_capitals(body))]
    found = [h for h in named or bare if body.has_numbers(h) and np.any(body.glance(h) != 1)]
    return min(found, key=lambda h: (h.column < header.column, abs(h.column - header.column)), default=None)


def _remark(body: Body) -> tuple[str, float | None] | None:
    """Where the text around the table says that uncertainties are not standard ones, and its coverage factor if one."""
    margins, found = body.margin_texts(), {}
    for row, text in (margins | {body.grid.numbers[row]: body.grid.line(row) for row in body.rows[:20]}).items():
        factors = {float(number.replace(",", ".")) for number in _STATED_FACTOR.findall(text)} - {1}
        if factors and _OF_UNCERTAINTY.search(text):
            found[f"row {row} says {quote(text)}"] = factors
        elif factors & {1.96, 2, 3} or (row in margins and _NOT_STANDARD.search(text)):
            found[f"row {row} says {quote(text)}"] = set()
    factors = set().union(*found.values())
    return (max(found, key=lambda key: len(found[key])), min(factors) if len(factors) == 1 else None) if found else None


def _quote_remarks(body: Body, header: Header) -> None:
    """No rule knows every way to say how uncertainties are meant, so the user is shown what speaks of them."""
    name = re.compile(rf"(?<!\w)({re.escape(header.name)}|[Ee]rrors)(?!\w)")
    patterns = name, _OF_UNCERTAINTY, _NOT_STANDARD
    found = (each for each in body.skipped_texts() if any(pattern.search(each[1]) for pattern in patterns))
    for place, text in itertools.islice(found, _MOST_REMARKS):
        if not any(quote(text) in note for note in body.notes):
            body.notes.append(f"{place} says {quote(text)}, which was not applied")


def _last_word(name: str) -> str | None:
    """A unit that ends a name with no brackets, as in "Reading °C" or y_g."""
    *first, last = re.split(r"[ _]+", name.strip())
    return last if first and is_unit(last) else None


def _compare_units(body: Body, header: Header, own: str | None, unit: str | None, owner: str) -> None:
    """Refuse or note a unit of the uncertainty, ``own``, that the value lacks or has only as a word of its name."""
    written, own = bool(own), own or _last_word(header.name) or ""
    if (len(own) < 2 and not written) or fold(own) == fold(owner):
        return
    bare = unit or _last_word(owner)
    if bare and same_unit(own, bare):
        return
    if bare and (unit or same_unit(own[1:], bare) or same_unit(own, bare[1:]) or own[1:] == bare[1:] != ""):
        raise body.grid.error(
            f"{quote(header.text)} is in {own}, but its value is in {bare}. Give both in the same unit"
        )
    body.notes.append(f"{quote(owner)} taken to be in {own}, as its uncertainty is")


def _convert(
    body: Body, argument: str, spread: Spread, unit: str | None, chosen: bool, owners: Sequence[str]
) -> Uncertainty:
    header, kind, capital = spread.header, spread.kind, _is_capital_u(spread.header, owners)
    in_cells = header.column >= body.width
    if in_cells and re.search(r"(?i)(±|\+/-) ?(sd\b|s\.d|standard dev)", " ".join(body.margin_texts().values())):
        kind = "deviation"
    subject = f"column {header.column % body.width + 1} ({quote(header.text)})"
    with_factor = quote(f"{header.text.removeprefix('± in ')} (k=2)")
    leave = "leave it out with " + option(argument, False)
    # What stands in the place of a unit may say what kind of uncertainty it is.
    qualifier = fold(spread.unit or "")
    has_level = re.search(r"(?<![\d.])9\d(\.\d+)? ?%", header.text)
    if has_level or re.fullmatch(r"[2-9](σ|sigma|s|sd|se)|exp(anded)?", qualifier):
        kind = "expanded"
    elif re.fullmatch(r"1?(σ|sigma|sd|se)|std|standard|abs|absolute", qualifier):
        spread = replace(spread, unit=None)
    factor, factors = header.factor, None
    if not factor and kind not in ("variance", "weight"):
        column, remark = _factor_column(body, header, owners), _remark(body)
        evidence = f"the table has the column {quote(column.text)}" if column else remark and remark[0]
        explained = any(h != header and (h.factor or _is_expanded(h)) for h in body.headers[:200])
        neutral = "unc" in header.key and not re.search("standard|std|combined", header.key) and not explained
        if column and (kind == "expanded" or capital or neutral):
            factors = column
            body.consulted.add(column.column)
        elif remark and remark[1] and (kind == "expanded" or capital):
            factor = remark[1]
            body.notes.append(f"{quote(header.text)} divided by {factor:g}, since {remark[0]}")
        elif evidence and not explained and kind != "expanded":
            if not chosen:
                raise body.grid.error(
                    f"{evidence}, so {subject} may not be a standard uncertainty. If it is expanded, write its "
                    f"header as {with_factor}; if relative, as 'u_rel({owners[0]}) (%)'. To take it as it stands, "
                    "give " + body.choose(argument, header)
                )
            body.notes.append(f"{quote(header.text)} taken as a standard uncertainty, although {evidence}")
    if kind in _REFUSALS and not (kind == "expanded" and (factor or factors)):
        may_be_plain = capital and not chosen and not re.search(r"(?i)exp|9\d|k\d", header.text)
        plain = "; if it is a standard uncertainty, give " + body.choose(argument, header) if may_be_plain else ""
        raise body.grid.error(f"{subject} looks like {_REFUSALS[kind].format(with_factor)}" + plain + "; or " + leave)
    if kind == "unclear" and not chosen:
        raise body.grid.error(
            f"{subject} may or may not be a standard uncertainty. If it is, give "
            + body.choose(argument, header)
            + "; if not, "
            + leave
        )
    if (capital or (in_cells and kind != "deviation")) and not (factor or factors):
        body.notes.append(f"{quote(header.text)} taken as a standard uncertainty, not an expanded one")
    scale, certified = (
        1 / (factor or 1),
        bool((factor or 1) > 1 or factors or re.search("(?i)[cz]ert[i.]", header.text)),
    )
    if kind == "relative" or re.search(r"(?i)(?<![a-z])u?rel(ative)?(?![a-z])", f"{header.name} {spread.unit}"):
        percent = "%" if re.search(r"(?i)%|pct|percent", header.name) else None
        fraction = spread.unit or percent
        if fraction not in _FRACTIONS or (fraction is None and re.search(r"(?i)cv|rsd", header.name)):
            raise body.grid.error(
                f"{subject} is relative. End its header with (%), (ppm) or (1) for a fraction; or " + leave
            )
        return Uncertainty(
            header, scale * _FRACTIONS[fraction], True, "u" not in header.key, chosen, factors, certified
        )
    own = spread.unit or ("%" if "%" in header.name else None)
    if own and not (same_unit(own, unit) if unit else is_unit(own) and not re.search("%|‰|pp[mbt]", own)):
        remedy = f"{'put it in a column' if in_cells else 'call it'} 'u_rel({owners[0]}) ({own})'"
        fix = f"If it is relative, {remedy}; if not, give" if own in _FRACTIONS else "Give"
        raise body.grid.error(
            f"{subject} is in {own}, but its value {f'is in {unit}' if unit else 'has no unit'}. "
            f"{fix} both in the same unit"
        )
    _compare_units(body, header, own, unit, owners[0])
    if own == "%":
        body.notes.append(f"{quote(header.text)} taken as percentage points, not as relative")
    return Uncertainty(header, scale, False, kind == "deviation", chosen, factors, certified)


def unowned(body: Body) -> list[Header]:
    """The unused columns that look like uncertainties, and do not name another column as their value."""
    return [
        header
        for header in body.unused()
        if loose_spread(header) and body.has_numbers(header) and not has_owner(header, body.headers)
    ]


def has_owner(header: Header, others: Sequence[Header]) -> bool:
    """Whether the column is the uncertainty of another. In a very wide table only the nearest are asked."""
    middle = bisect.bisect(others, header.column, key=lambda other: other.column)
    text = fold(header.text)
    near = others[max(0, middle - 100) : middle + 100]
    return any(other.key in text and other != header and spread_of(header, other.key) for other in near)
