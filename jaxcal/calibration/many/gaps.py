"""Leaving out of a data set the objects that lack a reading or an uncertainty."""

import operator
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.calibration.arguments import predictors_in
from jaxcal.calibration.data.readings import Measured, Readings, as_side, as_table, to_readings
from jaxcal.calibration.data.rows import rows_of
from jaxcal.calibration.estimation.options import FitOptions


def listed(sets: Any) -> Any:
    """An array of data sets as a list of them, so that each can have its own size."""
    if isinstance(sets, Readings):
        if as_side("the data sets", sets).mean.ndim == 1:
            return sets
        on_host = jax.device_get(sets)
        return [jax.tree.map(operator.itemgetter((k, ...)), on_host) for k in range(len(sets.mean))]
    array = validate.as_float("the data sets", sets)
    return list(array) if array.ndim > 1 else array


def complete(sides: Sequence[Any], sizes: Sequence[Any]) -> np.ndarray:
    """Which objects have a reading on every side, and each u that is given for the objects."""
    tables = [
        as_side("values", side).mean if isinstance(side, Readings | Measured) else as_table("values", side)
        for side in sides
    ]
    tables += [validate.as_float("u", u) for u in sizes if np.size(u) > 1]
    if len({table.shape[:1] for table in tables}) > 1 or not tables[0].ndim or not tables[0].size:
        return np.ones(1, bool)  # the fit says what is wrong with it
    return np.all([~np.isnan(table).reshape(len(table), -1).all(axis=1) for table in tables], axis=0)


def only(kept: np.ndarray, x: Any, y: Any, u_x: Any, u_y: Any, options: FitOptions) -> tuple[Any, ...]:
    """The same arguments, for the objects that are kept."""
    if not len(rows := np.flatnonzero(kept)):
        raise InputError("every object lacks a reading or an uncertainty")

    def side(values: Any) -> Any:
        if isinstance(values, Readings | Measured):
            return to_readings(as_side("values", values).take(rows))
        return as_table("values", values)[rows]

    def of_objects(value: Any) -> Any:
        return rows_of(np.asarray(value), rows, square=True) if np.shape(value)[:1] == kept.shape else value

    predictors = list(map(side, predictors_in(x)))
    own: dict[str, Any] = {
        name: of_objects(options.get(name)) for name in ("corr_xy", "cov_xy", "sandwich") if name in options
    }
    x = predictors if len(predictors) > 1 else predictors[0]
    return x, side(y), of_objects(u_x), of_objects(u_y), cast(FitOptions, {**options, **own})
