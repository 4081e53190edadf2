"""A table whose columns are fitted one by one. Each is read from a narrow table, so the time grows as their number."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from jaxcal.io.tables.body import Body
from jaxcal.io.tables.grid import listing
from jaxcal.io.tables.headers import Header, Selection, fold, kind_of, select, spread_of
from jaxcal.io.tables.wide import value_columns

# A longer header is not searched for the name of another column.
LONGEST_NAME = 60


def names_of(columns: Sequence[Header]) -> list[str]:
    """Their headers. One that stands twice gets its column's number."""
    counts = Counter(header.text for header in columns)
    return [h.text if counts[h.text] == 1 else f"{h.text} (column {h.column + 1})" for h in columns]


def _owners(header: Header, keys: set[str]) -> Iterator[str]:
    """The keys of the columns whose uncertainty this one may be."""
    text = fold(re.sub(r"(?i)\b(of|in)\b", "", f"{header.name} {header.unit or ''}"))[:LONGEST_NAME]
    parts = {text[start:end] for end in range(len(text) + 1) for start in range(end)}
    return (key for key in parts & keys if spread_of(header, key))


def _places(body: Body, selections: Sequence[Selection]) -> set[int]:
    return {header.column for selection in selections for header in select(body.headers, selection)}


def columns_of(body: Body, side: str, selection: Selection | None, named: Sequence[Selection]) -> list[Header]:
    """The columns that were chosen, but for those that describe the others.

    Among replicates, N or W would be a count or a weight. Here each column has a name of its own, such as an element's.
    So it is fitted, unless it names another column, stands several times, is constant, or is ``named`` by an option.
    """
    notes = list(body.notes)
    plain = {header.column: header for header in value_columns(body, side, selection)[1]}
    chosen = select(body.headers, selection or side) if len(body.notes) > len(notes) else []
    keys, counts = {header.key for header in plain.values()}, Counter(header.key for header in chosen)
    taken = _places(body, named)

    def is_readings(header: Header) -> bool:
        words = set(map(fold, re.split(r"[\W_]+", header.text)))
        describes = counts[header.key] > 1 or words & keys or any(_owners(header, keys)) or header.column >= body.width
        return not describes and header.column not in taken and len(set(body.texts(header))) > 1

    columns = plain | {header.column: header for header in chosen if header.column not in plain and is_readings(header)}
    left_out = [header.text for header in chosen if header.column not in columns]
    body.notes = notes + [f"{listing(left_out)} not fitted"] * bool(left_out)
    return [columns[place] for place in sorted(columns) if place not in body.used]


def narrow_tables(body: Body, columns: Sequence[Header], named: Sequence[Selection]) -> Iterator[list[Header]]:
    """For each of the ``columns``, the headers that it is read with: all but the others and their uncertainties.

    Whatever an option has ``named`` stays in every table.
    """
    places = {header.column for header in columns}
    kept = _places(body, named)
    kept_keys = {header.key for header in body.headers if header.column in kept}
    by_key: dict[str, list[Header]] = {}
    for header in columns:
        by_key.setdefault(header.key, []).append(header)
    keys = set(by_key) - kept_keys
    common: list[Header] = []
    of_key: dict[str, list[Header]] = {}
    following: dict[int, Header] = {}
    for header in body.headers:
        if header.column in kept or header.column in body.used:
            common.append(header)
        elif header.column in places:
            continue
        elif owners := list(_owners(header, keys)):
            for key in owners:
                of_key.setdefault(key, []).append(header)
        elif header.column - 1 in places and kind_of(header.key):  # a bare u belongs to the value before it
            following[header.column - 1] = header
        else:
            common.append(header)
    for header in columns:
        # An uncertainty may belong to a column whose name differs only in its letter case, so that one stays too.
        twins = by_key[header.key] if header.key in of_key else [header]
        own = {*common, *twins, *of_key.get(header.key, ()), following.get(header.column, header)}
        yield sorted(own, key=lambda each: each.column)
