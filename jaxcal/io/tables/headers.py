"""What a column's header says: its name, its unit, and whether it is the uncertainty of another column."""

import difflib
import fnmatch
import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from jaxcal.io.tables.grid import Cell, text_of

Selection = str | int | Sequence[str | int]

VALUE_KEYS = {"value", "values", "reading", "readings", "measurement", "result"}
UNIT_KEYS = {"unit", "units", "einheit"}
MEAN_KEYS = {"mean", "average", "avg", "ave", "median", "mittelwert", "mw", "moyenne"}

_FACTOR = re.compile(r"(?i)[,;]?\s*(?<![a-z])k\s*=\s*([1-9](?:[.,]\d+)?)[,;]?")
COUNT = re.compile(r"(?i)[,;]?\s*(?<![a-z])n\s*=\s*([1-9]\d*)")
_UNIT = re.compile(r"(.+?)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^][]*)\]|(%))")
_SYMBOL = re.compile(
    r"[pnμumcdhkMG]?(?:m|g|s|A|K|mol|Hz|N|Pa|J|W|C|V|F|Ω|[Oo]hm|S|T|H|[lL]|M|bar|rad|eV|Bq|Gy|Sv|lx|Torr)"
    r"|° ?[CF]?|deg ?[CF]?|%|‰|pp[mbt]|min|h|dB|psi|mmHg|counts?|units?|a\.u\.|AU|rpm"
)

_DEVIATION = r"s|sd|std|stdev|stddev|standarddeviation|sigma|σ|se|sem|stderr|standarderror"
_STANDARD = r"(?:std|standard|combined)?(?:u|uc|unc|uncert|uncertainty)"
_ANY = rf"(?:{_STANDARD}|{_DEVIATION}|err|error)"
_KINDS = {
    "standard": re.compile(_STANDARD),
    "deviation": re.compile(rf"1?(?:{_DEVIATION})"),
    "expanded": re.compile(
        rf"(?:exp|expanded){_ANY}|{_ANY}(?:exp|expanded|k\d|9\d+)|[2-9](?:{_DEVIATION})|expanded|ci(?:9\d)?|9\dci"
    ),
    "relative": re.compile(rf"(?:rel|relative){_ANY}|{_ANY}(?:r|rel|relative|pct|percent)|rsd|cv"),
    "variance": re.compile(rf"var|variance|{_ANY}2"),
    "weight": re.compile(r"w|wt|wgt|weights?"),
    "unclear": re.compile(r"e|err|error|d|δ|delta|±|tol|tolerance"),
}
# uA(y) is only a part of y's uncertainty. Alone, UA may be anything.
_ONE_TYPE = re.compile(r"(u|u?type)[ab]")


@dataclass(frozen=True)
class Header:
    column: int
    text: str
    name: str  # the text without its unit
    unit: str | None = None
    factor: float | None = None  # a coverage factor, from "k=2"
    aliases: tuple[str, ...] = ()  # further keys, under a header of two rows

    @functools.cached_property
    def key(self) -> str:
        return fold(self.name)


def fold(text: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[^\w±]|_", "", unicodedata.normalize("NFKC", text).casefold())


def label_key(text: str) -> str:
    """A name without the differences that typing brings: letter case, width and a final full stop."""
    return unicodedata.normalize("NFKC", text).casefold().strip().removesuffix(".")


def parse_header(column: int, cell: Cell, unit_cell: Cell = "") -> Header:
    text = text_of(cell)
    name = text.translate(str.maketrans("（）［］", "()[]"))[:200]
    below = text_of(unit_cell).strip("()[]（）-–")
    if below and not same_unit(below, _split_unit(name)[1] or ""):  # the header may have it already
        name = f"{name} [{below}]"
    factor = _FACTOR.search(name)
    name = re.sub(r"\(\s*\)|\[\s*\]", "", COUNT.sub("", _FACTOR.sub("", name))).strip()
    return Header(column, text, *_split_unit(name), float(factor[1].replace(",", ".")) if factor else None)


def _split_unit(text: str) -> tuple[str, str | None]:
    """x / mV, x (mV), x [mV]; and with a known unit also x/mV, x in mV and x_mV."""
    # Not inside brackets; and u_m and T_A1 have no unit.
    for separator in (" / ", r"\s*/\s*| in |, ", r"_(?=[^\d_]{2,}$)"):
        match = re.fullmatch(rf"(.+?)(?:{separator})(?![^(\[]*[)\]])(.+)", text)
        if match and (separator == " / " or is_unit(match[2])):
            return match[1], re.sub(r"^\(([^()]*)\)$", r"\1", match[2].strip())
    if match := _UNIT.fullmatch(text):
        return match[1], (match[2] or match[3] or match[4] or "").strip() or None
    return text, None


def is_unit(text: str) -> bool:
    """Whether the text is made of common unit symbols, such as mV or kg/m³."""
    plain = unicodedata.normalize("NFKC", text)
    parts = [part for part in re.split(r"[/·*^()\[\] ]|[-−]?\d", plain) if part]
    return bool(parts) and not re.match(r"\d(?!/)", plain) and all(map(_SYMBOL.fullmatch, parts))


def same_unit(first: str, second: str) -> bool:
    """Whether differences in the two units are equal. Letter case matters: mV is not MV."""

    def plain(unit: str) -> str:
        unit = unicodedata.normalize("NFKC", unit).replace(" ", "").replace("μ", "u").replace("^", "")
        return "K" if unit in ("°C", "degC") else unit

    return plain(first) == plain(second)


@dataclass(frozen=True)
class Spread:
    """A column that measures the uncertainty of a value in some way."""

    header: Header
    kind: str  # a key of _KINDS
    unit: str | None


def kind_of(key: str) -> str | None:
    return next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(key)), None)


def spread_of(header: Header, owner: str) -> Spread | None:
    """The header as the uncertainty of the value whose key is ``owner``: u_x, u(x), x err, SD of x."""
    # In u(x), what looks like a unit is the owner's name.
    for name, unit in ((header.name, header.unit), (f"{header.name} {header.unit or ''}", None)):
        key = fold(re.sub(r"(?i)\b(of|in)\b", "", name))
        for match in re.finditer(re.escape(owner), key) if owner else ():
            rest = key[: match.start()] + key[match.end() :]
            if kind := "unclear" if _ONE_TYPE.fullmatch(rest) else kind_of(rest):
                return Spread(header, kind, unit)
    return None


def loose_spread(header: Header) -> Spread | None:
    """The header as an uncertainty of anything at all: u, SD, u_ref, expanded uncertainty."""
    words = [fold(word) for word in re.split(r"[\W_]+", header.name)] if "±" not in header.name else ["±"]
    kinds = [kind_of(word) for word in [header.key, *words] if word not in ("s", "e", "d", "δ", "delta", "se")]
    misspelt = [difflib.get_close_matches(word, ["uncertainty"], cutoff=0.8) for word in words if not kind_of(word)]
    found = [kind for kind in kinds if kind] + ["unclear"] * any(misspelt)
    if not found:
        return None
    if not kind_of(header.key) and {"r", "rel", "relative", "pct", "percent"} & set(words):
        return Spread(header, "relative", header.unit)
    return Spread(header, next((kind for kind in found if kind != "standard"), "standard"), header.unit)


def named(headers: Sequence[Header], name: str) -> list[Header]:
    """The columns of that name: spelled exactly if there are any, else in any letter case and punctuation."""
    name, key = unicodedata.normalize("NFC", name.strip()), fold(name)
    return (
        [header for header in headers if name == header.text]
        or [header for header in headers if name == header.name]
        or [header for header in headers if key and key in (header.key, fold(header.text))]
        or [header for header in headers if key and key in header.aliases]
    )


def is_positional(selection: Selection) -> bool:
    """Whether the selection may be of column numbers, which say nothing about where the header is."""
    return not re.search(r"[^\d\s:,'()\[\]]", str(selection))


def numbered(headers: Sequence[Header], name: str) -> list[Header]:
    """Replicate columns: x1, x_2, x rep 3, or x.1 as pandas renames a duplicate."""
    pattern = re.compile(re.escape(fold(name)) + r"(?:rep|replicate|run|reading)?\d+")
    found = [header for header in headers if not fold(name).isdigit() and pattern.fullmatch(header.key)]
    return found if len(found) > 1 or name in ("x", "y") else []  # CO2 is no replicate of CO


def means_of(headers: Sequence[Header], name: str) -> list[Header]:
    """The columns such as "x mean" and "average of x"."""
    key = fold(name)
    keys = {form for word in MEAN_KEYS - {"median"} for form in (key + word, word + key, f"{word}of{key}")}
    return [header for header in headers if key and {header.key, fold(header.text)} & keys]


def select(headers: Sequence[Header], selection: Selection, positions: bool = True) -> list[Header]:
    """Columns by name, number, glob or FIRST:LAST, or by a list of those. Empty unless every part is found."""
    if not isinstance(selection, Iterable):
        return _at(headers, str(selection)) if positions else []
    if isinstance(selection, str):
        if found := _select_one(headers, selection, positions):
            return found
        if "," in selection:
            return select(headers, selection.split(","), positions)
        return _at(headers, selection) if positions else []
    by_text: dict[str, list[Header]] = {}
    for header in headers:
        by_text.setdefault(header.text, []).append(header)
    parts = []
    for part in selection:
        parts.append((isinstance(part, str) and by_text.get(part)) or select(headers, part, positions))
        if not parts[-1]:
            return []
    return list({header.column: header for part in parts for header in part}.values())


def _at(headers: Sequence[Header], text: str) -> list[Header]:
    return [header for header in headers if str(header.column + 1) == text.strip()]


def _select_one(headers: Sequence[Header], text: str, positions: bool) -> list[Header]:
    if not re.search(r"[*?:,]", text):
        return named(headers, text)
    if exact := [h for h in headers if text.strip().casefold() in (h.text.casefold(), h.name.casefold())]:
        return exact
    if "," in text:
        return []
    if ":" in text:
        ends = [named(headers, end) or (_at(headers, end) if positions else []) for end in text.split(":", 1)]
        if not all(len(end) == 1 for end in ends):
            return []
        first, last = sorted(end[0].column for end in ends)
        return [header for header in headers if first <= header.column <= last]
    glob = re.compile(fnmatch.translate(text.strip()), re.IGNORECASE)
    return [header for header in headers if glob.match(header.name) or glob.match(header.text)]
