"""For ``jaxcal predict``, the part that each of a curve's predictors plays.

One is converted, or with ``--inverse`` is sought. The others come from the file or the command line.
"""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxcal.calibration.estimation.components.base import has_type_a
from jaxcal.calibration.inference.intervals import Interval
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.cli.arguments import UsageError, as_dict, refuse
from jaxcal.io.names import Names
from jaxcal.io.read_columns import NewReadings
from jaxcal.io.tables.headers import fold, parse_header


class Column(NamedTuple):
    """One instrument's new readings. Each field is one number for all samples, or has one for each."""

    values: Any
    u: Any = None
    replicates: Any = 1

    def taken(self, rows: np.ndarray) -> "Column":
        return Column(*(each[rows] if np.ndim(each) else each for each in self))


class Predictors:
    """In ``names``, x is the predictor that is converted. ``unstated`` has the others that --given does not name."""

    def __init__(self, arguments: Namespace, fit: Fit, names: Names) -> None:
        self._fit, self._setup, self._inverse = fit, solved_of(fit).setup, bool(arguments.inverse)
        self._labels = self._setup.labels[:-1]
        self.headings = list(map(names.heading, self._labels))
        self._headers = [parse_header(k, heading) for k, heading in enumerate(self.headings)]
        if len(self._labels) == 1 or not self._inverse:
            refuse(arguments, ["given"], "without --inverse and a calibration with several predictors")
        places = {fold(name): k for k, header in enumerate(self._headers) for name in (header.name, self._labels[k])}
        given = as_dict("given", arguments.given) or {}
        if any(fold(name) not in places for name in given):
            raise self._not_given()
        self._given = {places[fold(name)]: Column(value) for name, value in given.items()}
        if len(self._given) == len(self._labels):
            raise self._not_given()
        own, *others = (header for header in self._headers if header.column not in self._given)
        self.unstated = {header.column: header for header in others}
        self.names = replace(names, x_name=own.name, x_unit=own.unit) if len(self._labels) > 1 else names

    def _not_given(self) -> UsageError:
        names, example = ", ".join(h.name for h in self._headers), ",".join(f"{each}=1" for each in self._labels[1:])
        return UsageError(f"--inverse finds one of {names}: name all the others, as in --given {example}")

    def columns(self, chosen: str | None) -> tuple[str | None, list[str]]:
        """Where a file has the readings to convert, and the other predictors; ``chosen`` may list them all."""
        if chosen is None or not self.unstated:
            return chosen, [header.name for header in self.unstated.values()]
        first, *others = chosen.split(",")
        if len(others) not in (0, len(self.unstated)):
            raise UsageError(f"--column takes the column of the readings, alone or with {len(self.unstated)} after it")
        return first, others or self.columns(None)[1]

    def typed(self, values: list[float]) -> tuple[np.ndarray, dict[int, Column]]:
        """The readings on the command line: any number of one instrument, or one of each predictor."""
        if not self.unstated:
            return np.array(values), self._given
        if self._inverse:
            raise self._not_given()
        if len(values) != len(self.headings):
            names = "; ".join(self.headings)
            raise UsageError(f"the calibration needs one value of each of {names}. For many readings, use --file")
        return np.array(values[:1]), {k: Column(np.array([values[k]])) for k in self.unstated}

    def others_in(self, new: NewReadings) -> dict[int, Column]:
        found = {}
        for k, other in zip(self.unstated, new.others, strict=True):
            averages = other.u is None and has_type_a(self._setup, k)
            found[k] = Column(other.values, other.u, other.counts.clip(1) if averages else 1)
        return self._given | found

    def convert(self, method: str, others: dict[int, Column], own: Column, **levels: float) -> Interval:
        """The fit's ``method`` for the readings ``own``."""
        ask = partial(getattr(self._fit, method), **levels)
        if not others:
            return ask(own.values, u=own.u, replicates=own.replicates)
        columns = (others.get(k, Column(None) if self._inverse else own) for k in range(len(self._labels)))
        points, sizes, counts = map(list, zip(*columns, strict=True))
        if self._inverse:
            return ask(own.values, u=own.u, replicates=own.replicates, given=points, u_given=sizes)
        stated = sizes if any(size is None for size in sizes) else _side_by_side(sizes)
        return ask(_side_by_side(points), u=stated, replicates=_side_by_side(counts))


def _side_by_side(columns: Sequence[ArrayLike]) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*columns), axis=-1)
