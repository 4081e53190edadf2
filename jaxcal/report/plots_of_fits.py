"""Plots of a fitted calibration."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcal.base.errors import InputError
from jaxcal.base.formatting import rounded
from jaxcal.base.types import Values
from jaxcal.calibration.inference import outlines
from jaxcal.calibration.inference.agreement import Agreement, points_of
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.checks import require_curve
from jaxcal.calibration.inference.predictions import band_risk
from jaxcal.calibration.inference.uncertainties import error_bars
from jaxcal.calibration.parameters import parameter_index
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.io.names import Names, names_of
from jaxcal.io.read import Table
from jaxcal.multivariate.kinds import MultivariateFit
from jaxcal.multivariate.training import training_estimates
from jaxcal.report import axes, quantities
from jaxcal.report.axes import BLUE, GREY, INK, ORANGE, percent
from jaxcal.runtime.devices import entry_point

NAMED_OUTLIERS = 5
# A band that is narrower than this share of the plot's height hides behind the curve's line.
THINNEST = 0.005

Naming = Table | Names | None  # users give the table that was fitted, and a report gives its names


def _names(fit: Fit, table: Naming) -> Names:
    return table if isinstance(table, Names) else names_of(fit, table)


def _along_x(fit: Fit, ax: Axes) -> np.ndarray:
    """The x at which to draw the curve. One over decades gets a logarithmic axis, with room for a blank at its left."""
    x, objects = quantities.across(fit), np.asarray(fit.readings[0].mean)
    if fit.model.logarithmic and objects.min() > 0:
        ax.set_xscale("log")
    elif fit.model.logarithmic:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(x[0])), linscale=0.5)
        x = np.concatenate([[0], np.geomspace(x[0] / 1000, x[0], 40), x[1:]])
    return x


def _band(ax: Axes, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, level: float) -> None:
    if np.any(upper > lower):
        ax.fill_between(x, lower, upper, color=BLUE, alpha=0.2, lw=0, label=f"{percent(level)} simultaneous band")


@entry_point
def curve(
    fit: Fit,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    table: Naming = None,
    deviations: bool | None = False,
) -> Axes:
    """Draw the means with their standard uncertainties (type A and B together), the curve and its simultaneous band.

    Args:
        fit: a curve in one x.
        ax: where to draw; by default on new axes. They are returned.
        level: of the band.
        table: the ``Table`` that was fitted, for its names and units.
        deviations: draw y − x if both measure one quantity, or else y less the straight line through the curve's
            ends. None does so if the band would be too thin to see.
    """
    quantities.require_fit(fit, "the plot of the curve")
    names, ax = _names(fit, table), axes.or_new(ax)
    x, (at, y) = _along_x(fit, ax), (np.asarray(side.mean) for side in fit.readings)
    band, errors = jax.device_get(fit.band(x, level)), ask(error_bars, solved_of(fit))
    alike, (u_x, u_y), heading = quantities.is_comparison(fit, names), errors.means, names.heading("y")
    if deviations is None:
        hidden = 0 < np.max(np.nan_to_num(band.upper - band.lower)) < THINNEST * np.ptp(band.value)
        deviations = bool(hidden and (alike or not (fit.model.straight or fit.model.logarithmic)))
    base = 0 * x
    if deviations:
        base = x if alike else np.interp(x, x[[0, -1]], band.value[[0, -1]])
        y, u_x, u_y = y - (at if alike else np.interp(at, x, base)), 0 * u_x, errors.residuals
        unit = f" ({names.y_unit})" if names.y_unit else ""
        heading = f"{names.y_name} − {names.x_name if alike else 'straight line'}{unit}"
    ax.plot(x, band.value - base, color=BLUE, linewidth=1.2, label="fitted curve")
    _band(ax, x, band.lower - base, band.upper - base, level)
    bars = {name: u for name, u in (("xerr", u_x), ("yerr", u_y)) if np.any(u > 0)}
    label = ("means" if solved_of(fit).setup.has_replicates else "readings") + " ± u" * bool(bars)
    axes.points(ax, at, y, label=label, **bars)
    return axes.legend(axes.name(ax, names.heading("x"), heading))


@entry_point
def residuals(
    fit: Fit,
    ax: Axes | None = None,
    *,
    standardised: bool = False,
    level: float | None = None,
    table: Naming = None,
) -> Axes:
    """y - f(x) against x, inside the band of ``level`` (0.95); or ``standardised``, with the outliers named.

    The error bars hold the errors of both x and y, but not those that all objects share, which move the curve too.
    An implicit fit has only standardised residuals, which are drawn against the objects' numbers. So are those of
    several predictors, whose plain residuals are drawn against the fitted y.

    Args:
        fit: a ``Fit``.
        ax: where to draw; by default on new axes. They are returned.
        standardised: draw each object against what the others predict, in standard deviations.
        level: of the band.
        table: the ``Table`` that was fitted, for its names and units.
    """
    quantities.require_fit(fit)
    if not standardised:
        require_curve(solved_of(fit), "a plot of residuals without standardised=True")
    if standardised and level is not None:
        raise InputError("level is that of the band, which standardised residuals do not show: leave it out")
    names, found, at = _names(fit, table), jax.device_get(fit.diagnostics()), np.asarray(fit.readings[0].mean)
    if standardised:
        return _standardised(fit, axes.or_new(ax), names, found.standardised_residuals.reshape(len(at), -1))
    ax, level, heading = axes.or_new(ax), 0.95 if level is None else level, names.heading("x")
    ax.axhline(0, color=BLUE, linewidth=1.2)
    if fit.model.predictors == 1:
        band = jax.device_get(fit.band(x := _along_x(fit, ax), level))
        _band(ax, x, band.lower - band.value, band.upper - band.value, level)
    else:
        at, heading = np.asarray(fit.y_true), f"fitted {names.heading('y')}"
    common = any(side.u_common is not None or side.u_rel_common is not None or side.by_run for side in fit.readings)
    label = "residuals ± u" + ", without common errors" * common
    axes.points(ax, at, found.residuals, yerr=ask(error_bars, solved_of(fit)).residuals, label=label)
    unit = f" ({names.y_unit})" if names.y_unit else ""
    return axes.legend(axes.name(ax, heading, f"{names.y_name} − curve{unit}"))


def _standardised(fit: Fit, ax: Axes, names: Names, values: np.ndarray) -> Axes:
    implicit = fit.model.predictors != 1
    at = np.arange(1, len(values) + 1) if implicit else np.asarray(fit.readings[0].mean)
    if not implicit:
        _along_x(fit, ax)
    ax.axhline(0, color=BLUE, linewidth=1.2)
    for limit in (-2, 2):
        ax.axhline(limit, color=GREY, linewidth=0.8, linestyle="--")
    for column in values.T:
        axes.points(ax, at, column)
    sizes = np.nan_to_num(np.abs(values))
    for row in np.argsort(-sizes.max(axis=1))[:NAMED_OUTLIERS]:
        if abs(value := values[row, sizes[row].argmax()]) > 2:
            name = names.column_of_objects(range(row, row + 1))[1][0]
            label = axes.short(name, 20) if names.labels else f"row {name}"
            side = -1 if at[row] > (at.min() + at.max()) / 2 else 1
            note = ax.annotate(label, (at[row], value), (5 * side, 0), textcoords="offset points", **axes.PLAIN)
            note.set(ha="left" if side > 0 else "right", va="center", size="small")
    ax.set_ylim(-1.15 * max(sizes.max(), 2.5), 1.15 * max(sizes.max(), 2.5))
    if implicit:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes.name(ax, "object" if implicit else names.heading("x"), "standardised residual")


@entry_point
def ellipse(
    fit: Fit, ax: Axes | None = None, *, parameters: Sequence[str | int] | None = None, level: float = 0.95
) -> Axes:
    """The joint confidence region of two ``parameters``, by name or index; by default the first two that are fitted.

    With more parameters it is the shadow of the region of them all, which is the one that ``fit.test`` judges by.

    Args:
        fit: a ``Fit``.
        ax: where to draw; by default on new axes. They are returned.
        parameters: two names or indices.
        level: of the region, and of each one's interval.
    """
    quantities.require_fit(fit)
    free = solved_of(fit).setup.free
    pair = list(free[:2]) if parameters is None else [parameter_index("parameters", k, fit.model) for k in parameters]
    if len(pair) != 2 or len(set(pair) & set(free)) != 2:
        raise InputError(
            f"an ellipse needs two fitted parameters, and those are {', '.join(fit.names[k] for k in free)}"
        )
    outline, interval = outlines.ellipse(solved_of(fit), pair, level), jax.device_get(fit.confint(level))
    ax = axes.or_new(ax)
    label = f"{percent(level)} joint region" + f" of all {len(free)}" * (len(free) > 2)
    ax.fill(*outline, facecolor=(BLUE, 0.2), edgecolor=BLUE, label=label)
    centre, half = interval.value[pair, None], (interval.upper - interval.value)[pair]
    axes.points(ax, *centre, xerr=half[0], yerr=half[1], capsize=3, label=f"{percent(level)} interval of each")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    return axes.legend(axes.name(ax, fit.names[pair[0]], fit.names[pair[1]]))


@entry_point
def multiple_use(
    fit: Fit,
    x: float,
    ax: Axes | None = None,
    *,
    alpha: float = 0.05,
    gamma: float = 0.01,
    u: float | None = None,
    replicates: int = 1,
    table: Naming = None,
    tolerance: bool = False,
) -> Axes:
    """How ``fit.predict_multiple`` is built for one x: the interval for its true value, carried through the band.

    Args:
        fit: a curve in one x.
        x: one reading. ``alpha``, ``gamma``, ``u``, ``replicates`` and ``tolerance`` are as in that method.
        ax: where to draw; by default on new axes. They are returned.
        table: the ``Table`` that was fitted, for its names and units.
    """
    quantities.require_fit(fit, "the multiple-use interval")
    if np.ndim(x) or (u is not None and np.ndim(u)) or np.ndim(replicates):
        raise InputError("the construction is drawn for one x at a time")
    found = jax.device_get(fit.predict_multiple(x, alpha, gamma, u=u, replicates=replicates, tolerance=tolerance))
    names, gamma = _names(fit, table), band_risk(gamma, tolerance)
    reach = outlines.reach(solved_of(fit), x, u, replicates, alpha, gamma if tolerance else None)
    x, whole = float(x), quantities.across(fit)
    height = np.ptp(np.asarray(fit.band(whole).value))
    margin = 3 * reach or np.ptp(whole) * min(0.05, 2 * float(found.upper - found.lower) / (height or np.inf) or 0.05)
    view, inner = (np.linspace(x - half, x + half, len(whole)).clip(fit.model.lowest) for half in (margin, reach))
    band, over = (jax.device_get(fit.band(points, 1 - gamma)) for points in (view, inner))
    if not found.upper > found.lower:
        raise InputError("the fit has no uncertainty there, so it has no interval to draw")

    ax = axes.or_new(ax)
    ax.plot(view, band.value, color=BLUE, linewidth=1.2)
    _band(ax, view, band.lower, band.upper, 1 - gamma)
    low, high = min(np.nanmin(band.lower), found.lower), max(np.nanmax(band.upper), found.upper)
    bottom, left = low - 0.08 * (high - low), view[0]
    guide = partial(ax.plot, color=GREY, linewidth=0.9)
    for edge, k in ((over.lower, np.nanargmin(over.lower)), (over.upper, np.nanargmax(over.upper))):
        guide([inner[k], inner[k], left], [bottom, edge[k], edge[k]], linestyle="--")
    guide([x, x, left], [bottom, found.value, found.value], linestyle=":")
    bar = partial(ax.plot, linewidth=5, solid_capstyle="butt", clip_on=False, zorder=4)
    bar(inner[[0, -1]], [bottom] * 2, color=INK, label=f"{percent(1 - alpha)} interval for the true x")
    ends = " to ".join(rounded(end, found.u) for end in (found.lower, found.upper))
    residual = u is None and solved_of(fit).has_unassigned_scatter
    scatter = ", with the excess" if "excess" in fit.components else ", with the residual scatter" if residual else ""
    label = f"multiple use{scatter}: {ends}"
    bar([left] * 2, [found.lower, found.upper], color=ORANGE, label=label)
    ax.set(xlim=(left, view[-1]), ylim=(bottom, high + 0.03 * (high - low)))
    ax.xaxis.set_major_locator(MaxNLocator(5))
    return axes.legend(axes.name(ax, names.heading("x"), names.heading("y")), columns=2)


@entry_point
def differences(agreement: Agreement, ax: Axes | None = None, *, table: Naming = None) -> Axes:
    """Bland and Altman's plot for the result of ``Fit.agreement``: each object's difference against its level.

    The limits are those of single readings, so the differences of replicated objects' means lie well inside them.

    Args:
        agreement: an ``Agreement``.
        ax: where to draw; by default on new axes. They are returned.
        table: the ``Table`` that was fitted, for its names and units.
    """
    if not isinstance(agreement, Agreement):
        raise InputError(f"the result of fit.agreement() is needed, not {type(agreement).__name__}")
    ax, found, (levels, values) = axes.or_new(ax), jax.device_get(agreement), points_of(agreement)
    scale, mean, limits = 100 if found.relative else 1, found.mean_difference, found.limits
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axhline(scale * mean.value, color=BLUE, linewidth=1.2, label="mean difference")
    ax.axhspan(scale * mean.lower, scale * mean.upper, color=BLUE, alpha=0.15, linewidth=0)
    for k, label in enumerate(["limits of agreement, with their intervals", None]):
        ax.axhline(scale * limits.value[k], color=ORANGE, linewidth=1.2, linestyle="--", label=label)
        ax.axhspan(scale * limits.lower[k], scale * limits.upper[k], color=ORANGE, alpha=0.15, linewidth=0)
    axes.points(ax, levels, scale * values, label="objects")
    x, y, unit = (getattr(table or Names(), name) for name in ("x_name", "y_name", "y_unit"))
    along, up = (f" ({each})" if each else "" for each in (unit, f"% of {x}" if found.relative else unit))
    return axes.legend(axes.name(ax, f"mean of {x} and {y}{along}", f"{y} − {x}{up}"))


@entry_point
def training(
    fit: MultivariateFit,
    reading: Values,
    reference: Values,
    ax: Axes | None = None,
    *,
    column: int = 0,
    name: str | None = None,
) -> Axes:
    """For a multivariate fit, the error of each sample's estimate against one ``column`` of the reference.

    On the samples that were fitted the errors are smaller than those of new ones, for which the error bars stand.

    Args:
        fit: a fit of ``jaxcal.multivariate``.
        reading: the readings that it was fitted to.
        reference: their reference values.
        ax: where to draw; by default on new axes. They are returned.
        column: the index of the quantity.
        name: its name, for the axis.
    """
    if not isinstance(fit, MultivariateFit):
        raise InputError(f"a fit from jaxcal.multivariate is needed, not {type(fit).__name__}")
    truth, value, u = training_estimates(fit, reading, reference)
    if column not in range(truth.shape[1]):
        raise InputError(f"column is {column!r}: the reference has the columns 0 to {truth.shape[1] - 1}")
    ax, errors = axes.or_new(ax), (value - truth)[:, column]
    ax.axhline(0, color=BLUE, linewidth=1.2)
    missing = np.count_nonzero(np.isnan(errors))
    label = "samples ± u of a new one" + f"; {missing} have no single solution" * bool(missing)
    axes.points(ax, truth[:, column], errors, yerr=u[:, column], label=label)
    return axes.legend(axes.name(ax, name or f"reference {column + 1}", "estimate − reference"))
