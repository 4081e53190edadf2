"""An instrument's results at chosen readings: the curve's values, the measured errors, and their conformity."""

from typing import NamedTuple

import jax
import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.formatting import needs_exponents
from jaxcal.base.messages import argument
from jaxcal.base.types import Values
from jaxcal.calibration.conformity import (
    MARGIN,
    Singles,
    Tolerance,
    expanded_in_use,
    half_width,
    judge,
    measured_errors,
)
from jaxcal.calibration.data.type_b import is_common
from jaxcal.calibration.inference.intervals import Interval
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.io.names import Names
from jaxcal.report import quantities
from jaxcal.report.axes import percent
from jaxcal.report.conformity import Conformity, Specification, conclude
from jaxcal.report.page import Section, Statement, exact, matched, of_columns, tidy
from jaxcal.report.points import chosen_points, predictors, valid_range

# Without units to go by, x and y are different quantities if one's range is this many times the other's.
UNLIKE = 3
# By which of the two occur among an instrument's stated terms: independent ones (False), and common ones (True).
SHARING = {
    frozenset([False]): "independent between objects",
    frozenset([True]): "common to all objects",
    frozenset([False, True]): "partly common to all objects",
}


class Results(NamedTuple):
    points: np.ndarray  # (m, k)
    alone: Interval  # the curve's values, for exact readings
    in_use: Interval
    outside: np.ndarray  # the calibrated range
    errors: np.ndarray | None  # the largest that was measured near each point, if x and y are one quantity
    hysteresis: np.ndarray | None  # likewise, if there are rising and falling series
    conformity: Conformity | None


def _what_is_measured(fit: Fit) -> str:
    return "mean reading" if solved_of(fit).setup.x.values is None else "single reading"


def _how_judged(fit: Fit, tolerance: Tolerance, singles: Singles) -> str:
    words = (
        f"The curve's correction is judged at each point, with its U. So is every {_what_is_measured(fit)} near that "
        f"point ({singles.listed.sum()} in all), with the U of its reference value"
    )
    words += ", which is estimated from the scatter about the curve" * bool(solved_of(fit).solution.from_residuals)
    if tolerance.rule == "guarded" and np.any((singles.with_scatter != singles.expanded) & singles.listed):
        words += ". To pass, a mean must also leave room for the scatter of its readings"
    return f"{words}. The point gets the worst of these verdicts."


def results(
    fit: Fit, names: Names, level: float, at: Values | None, tolerance: float | str | None, decision_rule: str | None
) -> Results:
    if not (solved_of(fit).setup.is_curve and quantities.has_uncertainty(fit)):
        raise InputError("values and conformity can be stated only for a curve y = f(x) that has an uncertainty")
    largest = float(np.max(np.abs(fit.readings[-1].mean)))
    limit = None if tolerance is None else Specification.checked(tolerance, decision_rule, largest)
    narrow, wide = sorted(np.ptp(side.mean) for side in (fit.readings[0], fit.readings[-1]))
    unlike = names.x_unit != names.y_unit if names.x_unit and names.y_unit else wide > UNLIKE * narrow
    if limit and (fit.model.predictors > 1 or unlike):
        raise InputError(
            argument("tolerance") + " limits the difference of x and y, so it needs one x, in the unit of y"
        )
    points, objects = chosen_points(fit, at), predictors(fit)
    x = points[:, 0] if fit.model.predictors == 1 else points
    alone, in_use = jax.device_get((fit.predict(x, u=0 * x, level=level), fit.predict(x, level=level)))
    beyond = np.maximum(objects.min(axis=0) - points, points - objects.max(axis=0))
    outside = np.any(beyond > MARGIN * np.ptp(objects, axis=0), axis=1)
    if not (limit or quantities.is_comparison(fit, names)):
        return Results(points, alone, in_use, outside, None, None, None)
    singles, conformity = measured_errors(solved_of(fit), x, level), None
    errors, gaps = (singles.largest(each, len(x)) for each in (singles.error, singles.hysteresis))
    if limit:
        judgement, how = judge(limit.tolerance, x, alone, outside, singles), _how_judged(fit, limit.tolerance, singles)
        conformity = conclude(limit, x, judgement, how, names.x_unit or names.y_unit, level)
    return Results(points, alone, in_use, outside, errors, None if np.isnan(gaps).all() else gaps, conformity)


def sections(fit: Fit, names: Names, level: float, found: Results) -> list[Section]:
    points, alone, objects, setup = found.points, found.alone, predictors(fit), solved_of(fit).setup
    expanded, whole = half_width(alone), expanded_in_use(alone, found.in_use, found.hysteresis)
    valid = valid_range(fit, names)
    if np.any((points[~found.outside] < objects.min(axis=0)) | (points[~found.outside] > objects.max(axis=0))):
        valid += f" A point up to {100 * MARGIN:g} % of that span beyond an end counts as inside."
    scientific, unit = needs_exponents([expanded, whole]), f" ({names.y_unit})" * bool(names.y_unit)
    columns = [
        (names.heading(label), exact(own, scientific)) for label, own in zip(setup.labels, points.T, strict=False)
    ]
    columns.append((names.heading("y"), matched(alone.value, expanded, scientific)))
    covered = "the curve and of the objects' scatter about it" if "excess" in fit.components else "the curve"
    caption = "Each row converts a reading to the reference's scale. "
    caption += f"U = k u is the expanded uncertainty of {covered}, at {percent(level)}."
    if found.errors is not None:
        columns.append((f"correction{unit}", matched(alone.value - points[:, 0], expanded, scientific)))
        caption += " Add the correction to the reading."
    with np.errstate(invalid="ignore"):
        factors = tidy([f"{k:.2f}" for k in expanded / alone.u])
    columns += [(f"U{unit}", matched(expanded, expanded, scientific)), ("k", factors)]
    if np.all(found.in_use.exact_reading) and found.hysteresis is None:
        caption += " A new reading's own uncertainty is not known, and must be added."
    else:
        columns.append((f"U in use{unit}", matched(whole, whole, scientific)))
        caption += " U in use also includes the error of one new reading"
        caption += ", with the scatter that both instruments shared" * setup.options.paired
        caption += ", and is at least U plus half the hysteresis." if found.hysteresis is not None else "."
    if found.errors is not None:
        columns.append((f"measured error{unit}", matched(found.errors, expanded, scientific)))
        caption += f" The measured error is the worst {_what_is_measured(fit)} there, less its reference value."
    if found.hysteresis is not None:
        columns.append((f"hysteresis{unit}", matched(found.hysteresis, expanded, scientific)))
        caption += " Hysteresis is the error when falling minus the error when rising."
    for label, side in zip(setup.labels, setup.sides, strict=True):
        if (kinds := frozenset(map(is_common, side.stated.sizes()))) and side.stated.cov is None:
            caption += f" The stated error of {label} is taken as {SHARING[kinds]}."
    if not (setup.y.stated.sizes() or setup.y.stated.cov is not None):
        caption += " No uncertainty was stated for the reference, so U leaves out any systematic error that it has."
    notes, statements = np.where(found.outside, "extrapolated", "").tolist(), []
    if conformity := found.conformity:
        columns.append((f"tolerance{unit}", exact(conformity.tolerance, scientific)))
        notes = [", ".join(filter(None, words)) for words in zip(conformity.verdicts, notes, strict=True)]
        statements = [Section("Conformity", [Statement(conformity.statement), conformity.judged])]
    columns += [("verdict" if conformity else "", notes)] * any(notes)
    return [Section("Values", [valid, of_columns(caption, columns, text=())]), *statements]
