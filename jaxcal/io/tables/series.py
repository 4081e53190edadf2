"""Rising and falling series, by their headers or by a column that gives each row's direction."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxcal.io.tables.body import Body
from jaxcal.io.tables.headers import Header

_WORDS = {
    1: "up|upscale|upwards?|rising|rise|increasing|incr?|ascending|asc|loading|auf|aufwärts|steigend|montée|↑",
    -1: "down|dn|downscale|downwards?|falling|fall|decreasing|decr?|descending|desc|unloading|ab|abwärts|fallend"
    "|descente|↓",
}
_PATTERNS = {sign: re.compile(rf"(?i)(?<![^\W\d_])({words})(?![^\W\d_])") for sign, words in _WORDS.items()}


def _directions(texts: Sequence[str]) -> np.ndarray | None:
    """1 or -1 for each text, if every one says which, and both occur."""
    signs = {text: sum(sign for sign, pattern in _PATTERNS.items() if pattern.search(text)) for text in set(texts)}
    return np.array([signs[text] for text in texts], float) if set(signs.values()) == {1, -1} else None


def of_columns(body: Body, columns: Sequence[Header]) -> np.ndarray | None:
    """The direction of each reading in these columns, (rows, columns)."""
    if (found := _directions([header.text for header in columns])) is None:
        return None
    body.notes.append("the replicates are taken as rising and falling series")
    return np.broadcast_to(found, (len(body.rows), len(columns)))


def of_rows(body: Body, chosen: np.ndarray | None = None) -> np.ndarray | None:
    """The direction of each row, (rows, 1). If only some are ``chosen``, the others get NaN."""
    chosen = np.ones(len(body.rows), bool) if chosen is None else chosen
    for header in body.free()[:50]:
        if body.has_numbers(header):
            continue
        if (found := _directions(list(itertools.compress(body.texts(header), chosen)))) is not None:
            body.consulted.add(header.column)
            body.notes.append(f"the rows are taken as rising and falling series, by {header.text!r}")
            directions = np.full((len(chosen), 1), np.nan)
            directions[chosen, 0] = found
            return directions
    return None
