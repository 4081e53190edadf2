"""Input that carries labels or units, as that of pandas and pint does. jaxcal goes by position, and by plain numbers.

Neither library is imported: their objects are known by their attributes.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from jaxcal.base.errors import InputError, warn
from jaxcal.base.messages import Row, Term

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
USUAL_LEVELS = (0.68, 0.683, 0.8, 0.9, 0.95, 0.954, 0.9545, 0.975, 0.98, 0.99, 0.995, 0.997, 0.999)


class Labels(NamedTuple):
    """The labels of an array's rows and of its columns. A Series has its name as its only column."""

    rows: Sequence[Hashable] | None = None
    columns: Sequence[Hashable] | None = None
    file_rows: np.ndarray | None = None  # where each row stands in the file that it was read from

    def identified(self, term: Term) -> Term:
        """A message's row with all that is known of it. Other terms stay as they are."""
        known = [each for each in (self.rows, self.file_rows) if each is not None]
        if not isinstance(term, Row) or any(term.index >= len(each) for each in known):
            return term
        label = None if self.rows is None else self.rows[term.index]
        is_named = label is not None and label != term.index and label != ""
        file_row = None if self.file_rows is None else int(self.file_rows[term.index])
        return Row(term.index, file_row, str(label) if is_named else None)


_NO_LABELS, _PLAIN = Labels(), frozenset([type(None), bool, float, list, np.ndarray])


def labels_of(value: Any) -> Labels:
    """The labels of a Series, a data frame or an xarray, or of one of our objects that was made from them."""
    kind = type(value)
    if kind is Labels:
        return value
    if kind in _PLAIN:
        return _NO_LABELS
    if isinstance(kept := getattr(value, "_labels", None), Labels):
        return kept
    if hasattr(kind, "iloc"):
        return Labels(value.index, value.columns if value.ndim == 2 else [value.name])
    if hasattr(kind, "dims") and hasattr(kind, "indexes"):
        return Labels(*(value.indexes.get(name) for name in value.dims[:2]))
    return Labels(None, value.columns) if hasattr(kind, "columns") else _NO_LABELS


def _is_reordered(first: Sequence[Hashable], second: Sequence[Hashable]) -> bool:
    if first is second or len(first) != len(second) or np.array_equal(np.asarray(first), np.asarray(second)):
        return False
    return list(first) != list(second) and Counter(first) == Counter(second)


def warn_of_order(arguments: Mapping[str, object]) -> None:
    """Warn if two of the arguments have the same labels in different orders."""
    labelled = {name: labels_of(value) for name, value in arguments.items()}
    axes = [(name, axis) for name, own in labelled.items() for axis in (own.rows, own.columns) if axis is not None]
    for (name, first), (other, second) in itertools.combinations(axes, 2):
        if _is_reordered(first, second):
            mine, theirs = next((a, b) for a, b in zip(first, second, strict=True) if a != b)
            both = f"{name} and {other}" if name != other else f"the rows and the columns of {name}"
            return warn(
                f"{both} have the same labels in different orders. They are paired by position, so {mine!r} goes with "
                f"{theirs!r}. To pair them by label, put one in the other's order first, as with reindex or loc"
            )
    return None


def in_order_of(names: Sequence[str], value: Any) -> Any:
    """A Series or a data frame whose labels are the parameters' names, in the parameters' order."""
    if not hasattr(type(value), "iloc"):
        return value
    labels = list(value.axes[-1])
    if Counter(labels) == Counter(names):
        return value[list(names)]
    if any(label in names and label != name for label, name in zip(labels, names, strict=False)):
        warn(f"the labels {labels} are not the parameters' names, {', '.join(names)}: the values are taken by position")
    return value


def by_name(value: Any) -> Any:
    """A Series whose labels are text, as a dict. Anything else stays as it is."""
    labels = labels_of(value).rows
    if labels is None or np.ndim(value) != 1 or not all(isinstance(label, str) for label in labels):
        return value
    return dict(zip(map(str, labels), np.asarray(value), strict=True))


def unit_of(value: object) -> object:
    """The unit of a quantity of pint, unyt or astropy; None for anything else."""
    if hasattr(type(value), "magnitude") or isinstance(value, np.ndarray):
        return getattr(value, "units", getattr(value, "unit", None))
    return None


def magnitude(value: Any) -> Any:
    """The numbers of a quantity, in its own unit."""
    if unit_of(value) is None:
        return value
    return value.magnitude if hasattr(value, "magnitude") else value.value


def in_unit_of(readings: object, power: int, name: str, value: object) -> Any:
    """An uncertainty as plain numbers, in the readings' unit raised to ``power``. Without a unit it stays as it is."""
    if unit_of(value) is None or (power and unit_of(readings) is None):
        return value

    def step(quantity: Any) -> Any:
        """A difference of one unit, which has no offset even in degrees Celsius."""
        return type(quantity)(1.0, unit_of(quantity)) - type(quantity)(0.0, unit_of(quantity))

    try:
        return magnitude(value) * float((step(value) / step(readings) ** power if power else step(value)).to(""))
    except Exception:  # each library has its own errors
        wanted = f"the readings' {unit_of(readings)}" + " squared" * (power == 2) if power else "a plain fraction"
        raise InputError(f"{name} is in {unit_of(value)}, which cannot be converted to {wanted}") from None


def u_is_not_the_level(method: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Warn if a method's second argument, u, looks like a level, which is the second argument of similar methods."""

    @functools.wraps(method)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        u = arguments[2] if len(arguments) == 3 else None
        if isinstance(u, float) and u in USUAL_LEVELS and "level" not in keywords:
            warn(
                f"the second argument of {method.__name__} is the reading's uncertainty u, so u is {u:g}. "
                f"For an interval's level, write level={u:g}; if u is meant, write u={u:g}"
            )
        return method(*arguments, **keywords)

    return call
