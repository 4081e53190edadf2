"""The values of x at which a report, or a comparison of two calibrations, gives its results."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.formatting import last_place, needs_exponents
from jaxcal.base.messages import argument
from jaxcal.base.types import Values
from jaxcal.calibration.conformity import MARGIN
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.uncertainties import error_bars
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.io.names import Names
from jaxcal.report import quantities
from jaxcal.report.page import MAX_ROWS, exact, matched

# Values are given at each of up to MOST_POINTS objects. If there are more, the range is cut into STEPS even steps.
MOST_POINTS, STEPS = 12, 6


def predictors(fit: Fit) -> np.ndarray:
    """The objects' mean readings, (n, k)."""
    return np.column_stack([side.mean for side in fit.readings[:-1]])


def usual_points(fit: Fit) -> np.ndarray:
    """Round readings (m, k) across the calibrated range; with several predictors, those of some objects."""
    objects = predictors(fit)
    if fit.model.predictors > 1:
        return objects[np.argsort(fit.y_true)][np.unique(np.linspace(0, len(objects) - 1, STEPS).round().astype(int))]
    x, span = np.unique(objects), np.ptp(objects)
    if not span:
        return objects[:1]
    if fit.model.logarithmic:
        x = x if len(x) <= MOST_POINTS else quantities.across(fit, STEPS + 1)
        return np.array([[float(f"{value:.4g}")] for value in x])
    place = last_place(span * MARGIN, 1)
    if len(x) > MOST_POINTS:  # round steps, between ends that lie just inside the range
        unit, steps = 10.0 ** (place + 1), MaxNLocator(STEPS, steps=[1, 2, 5, 10]).tick_values(x[0], x[-1])
        x = np.clip(steps, np.ceil(x[0] / unit - 0.1) * unit, np.floor(x[-1] / unit + 0.1) * unit)
    return np.unique([round(float(value), -place) for value in x]).clip(fit.model.lowest)[:, None]


def chosen_points(fit: Fit, at: Values | None) -> np.ndarray:
    if at is None:
        return usual_points(fit)
    points, count = np.asarray(validate.as_finite("at", at)), fit.model.predictors
    if points.size % count or not 0 < points.size <= count * MAX_ROWS or points.shape[1:] not in ((), (count,)):
        each = f", each of {count} predictors" * (count > 1)
        raise InputError(argument("at") + f" has shape {points.shape}: give 1 to {MAX_ROWS:,} readings{each}")
    return points.reshape(-1, count)


def valid_range(fit: Fit, names: Names) -> str:
    spans, bars = [], ask(error_bars, solved_of(fit)).means
    for label, side, u in zip(solved_of(fit).setup.labels[:-1], fit.readings, bars, strict=False):
        x = np.asarray(side.mean)
        ends = [x.argmin(), x.argmax()]
        averaged = side.counts.max() > 1 and np.all(u[ends] > 0)
        low, high = matched(x[ends], u[ends], needs_exponents(u[ends])) if averaged else exact(x[ends])
        spans.append(f"{names.heading(label)} from {low} to {high}")
    return f"Valid range: {', and '.join(spans)}."
