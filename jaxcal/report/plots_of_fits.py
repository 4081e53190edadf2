"""Plots of a fitted calibration."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcal.base.errors import InputError
from jaxcal.calibration.arguments import parameter_index
from jaxcal.calibration.formatting import rounded
from jaxcal.calibration.intervals import band_risk
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.io.names import Names, names_of
from jaxcal.report import axes, quantities
from jaxcal.report.axes import BLUE, GREY, INK, ORANGE, percent
from jaxcal.runtime.host import shielded

NAMED_OUTLIERS = 5


def _names(fit: Fit, table: Any) -> Names:
    return table if isinstance(table, Names) else names_of(fit, table)


def _band(ax: Axes, x: np.ndarray, lower: Any, upper: Any, level: float) -> None:
    if np.any(upper > lower):
        ax.fill_between(x, lower, upper, color=BLUE, alpha=0.2, lw=0, label=f"{percent(level)} simultaneous band")


@shielded
def curve(fit: Fit, ax: Axes | None = None, *, level: float = 0.95, table: Any = None) -> Axes:
    """The means with their standard uncertainties (type A and B together), the curve and its simultaneous band."""
    quantities.require_fit(fit, "the plot of the curve")
    names, x = _names(fit, table), quantities.across(fit)
    band, (u_x, u_y) = jax.device_get(fit.band(x, level)), quantities.error_bars(fit).means
    ax = axes.or_new(ax)
    ax.plot(x, band.value, color=BLUE, linewidth=1.2, label="fitted curve")
    _band(ax, x, band.lower, band.upper, level)
    replicated = solved_of(fit).setup.has_replicates
    means = (np.asarray(side.mean) for side in fit.readings)
    bars = {name: u for name, u in (("xerr", u_x), ("yerr", u_y)) if np.any(u > 0)}
    axes.points(ax, *means, label=("means" if replicated else "readings") + " ± u" * bool(bars), **bars)
    return axes.legend(axes.name(ax, names.heading("x"), names.heading("y")))


@shielded
def residuals(
    fit: Fit, ax: Axes | None = None, *, standardised: bool = False, level: float | None = None, table: Any = None
) -> Axes:
    """y - f(x) against x, inside the band of ``level`` (0.95); or ``standardised``, with the outliers named.

    The error bars hold the errors of both x and y, but not those that all objects share, which move the curve too.
    An implicit fit has only standardised residuals, which are drawn against the objects' numbers.
    """
    quantities.require_fit(fit, None if standardised else "a plot of residuals without standardised=True")
    if standardised and level is not None:
        raise InputError("level is that of the band, which standardised residuals do not show: leave it out")
    names, found, at = _names(fit, table), jax.device_get(fit.diagnostics()), np.asarray(fit.readings[0].mean)
    if standardised:
        return _standardised(fit, axes.or_new(ax), names, found.standardised_residuals.reshape(len(at), -1))
    x, level = quantities.across(fit), 0.95 if level is None else level
    band, ax = jax.device_get(fit.band(x, level)), axes.or_new(ax)
    ax.axhline(0, color=BLUE, linewidth=1.2)
    _band(ax, x, band.lower - band.value, band.upper - band.value, level)
    common = any(side.u_common is not None or side.u_rel_common is not None or side.by_run for side in fit.readings)
    label = "residuals ± u" + ", without common errors" * common
    axes.points(ax, at, found.residuals, yerr=quantities.error_bars(fit).residuals, label=label)
    unit = f" ({names.y_unit})" if names.y_unit else ""
    return axes.legend(axes.name(ax, names.heading("x"), f"{names.y_name} − curve{unit}"))


def _standardised(fit: Fit, ax: Axes, names: Names, values: np.ndarray) -> Axes:
    implicit = not solved_of(fit).setup.is_curve
    at = np.arange(1, len(values) + 1) if implicit else np.asarray(fit.readings[0].mean)
    ax.axhline(0, color=BLUE, linewidth=1.2)
    for limit in (-2, 2):
        ax.axhline(limit, color=GREY, linewidth=0.8, linestyle="--")
    for column in values.T:
        axes.points(ax, at, column)
    sizes = np.nan_to_num(np.abs(values))
    for row in np.argsort(-sizes.max(axis=1))[:NAMED_OUTLIERS]:
        if abs(value := values[row, sizes[row].argmax()]) > 2:
            label = axes.short(names.labels[row], 20) if names.labels else f"no. {row + 1}"
            side = -1 if at[row] > (at.min() + at.max()) / 2 else 1
            place: dict[str, Any] = {"textcoords": "offset points", "ha": "left" if side > 0 else "right"}
            ax.annotate(label, (at[row], value), (5 * side, 0), va="center", size="small", **place, **axes.PLAIN)
    ax.set_ylim(-1.15 * max(sizes.max(), 2.5), 1.15 * max(sizes.max(), 2.5))
    if implicit:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes.name(ax, "object" if implicit else names.heading("x"), "standardised residual")


@shielded
def ellipse(fit: Fit, ax: Axes | None = None, *, parameters: Any = None, level: float = 0.95) -> Axes:
    """The joint confidence region of two ``parameters``, by name or index; by default the first two that are fitted.

    With more parameters it is the shadow of the region of them all, which is the one that ``fit.test`` judges by.
    """
    quantities.require_fit(fit)
    free = solved_of(fit).setup.free
    pair = list(free[:2]) if parameters is None else [parameter_index("parameters", k, fit.model) for k in parameters]
    if len(pair) != 2 or len(set(pair) & set(free)) != 2:
        raise InputError(
            f"an ellipse needs two fitted parameters, and those are {', '.join(fit.names[k] for k in free)}"
        )
    outline, interval = quantities.ellipse(fit, pair, level), jax.device_get(fit.confint(level))
    ax = axes.or_new(ax)
    label = f"{percent(level)} joint region" + f" of all {len(free)}" * (len(free) > 2)
    ax.fill(*outline, facecolor=(BLUE, 0.2), edgecolor=BLUE, label=label)
    centre, half = interval.value[pair, None], (interval.upper - interval.value)[pair]
    axes.points(ax, *centre, xerr=half[0], yerr=half[1], capsize=3, label=f"{percent(level)} interval of each")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    return axes.legend(axes.name(ax, fit.names[pair[0]], fit.names[pair[1]]))


@shielded
def multiple_use(
    fit: Fit,
    x: float,
    ax: Axes | None = None,
    *,
    alpha: float = 0.05,
    gamma: float = 0.01,
    u: float | None = None,
    replicates: int = 1,
    table: Any = None,
    tolerance: bool = False,
) -> Axes:
    """How ``fit.predict_multiple`` is built for one x: the interval for its true value, carried through the band."""
    quantities.require_fit(fit, "the multiple-use interval")
    if np.ndim(x) or (u is not None and np.ndim(u)) or np.ndim(replicates):
        raise InputError("the construction is drawn for one x at a time")
    found = jax.device_get(fit.predict_multiple(x, alpha, gamma, u=u, replicates=replicates, tolerance=tolerance))
    names, gamma = _names(fit, table), band_risk(gamma, tolerance)
    reach = quantities.reach(fit, x, u, replicates, alpha, gamma if tolerance else None)
    x, whole = float(x), quantities.across(fit)
    margin = 3 * reach or 0.05 * np.ptp(whole)
    floor = 0 if fit.model.name == "power" else -np.inf
    view, inner = (np.linspace(x - half, x + half, len(whole)).clip(floor) for half in (margin, reach))
    band, over = (jax.device_get(fit.band(points, 1 - gamma)) for points in (view, inner))
    if not found.upper > found.lower:
        raise InputError("the fit has no uncertainty there, so it has no interval to draw")

    ax = axes.or_new(ax)
    ax.plot(view, band.value, color=BLUE, linewidth=1.2)
    _band(ax, view, band.lower, band.upper, 1 - gamma)
    low, high = min(np.nanmin(band.lower), found.lower), max(np.nanmax(band.upper), found.upper)
    bottom, left = low - 0.08 * (high - low), view[0]
    dashed: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": "--"}
    for edge, k in ((over.lower, np.nanargmin(over.lower)), (over.upper, np.nanargmax(over.upper))):
        ax.plot([inner[k], inner[k], left], [bottom, edge[k], edge[k]], **dashed)
    ax.plot([x, x, left], [bottom, found.value, found.value], color=GREY, linewidth=0.9, linestyle=":")
    bar: dict[str, Any] = {"linewidth": 5, "solid_capstyle": "butt", "clip_on": False, "zorder": 4}
    ax.plot(inner[[0, -1]], [bottom] * 2, color=INK, label=f"{percent(1 - alpha)} interval for the true x", **bar)
    ends = " to ".join(rounded(end, found.u) for end in (found.lower, found.upper))
    residual = u is None and bool(solved_of(fit).solution.from_residuals) and not fit.options.get("rescale")
    scatter = ", with the excess" if "excess" in fit.components else ", with the residual scatter" if residual else ""
    label = f"multiple use{scatter}: {ends}"
    ax.plot([left] * 2, [found.lower, found.upper], color=ORANGE, label=label, **bar)
    ax.set(xlim=(left, view[-1]), ylim=(bottom, high + 0.03 * (high - low)))
    ax.xaxis.set_major_locator(MaxNLocator(5))
    return axes.legend(axes.name(ax, names.heading("x"), names.heading("y")), columns=2)


@shielded
def training(
    fit: Any, reading: Any, reference: Any, ax: Axes | None = None, *, column: int = 0, name: str | None = None
) -> Axes:
    """For a multivariate fit, the error of each sample's estimate against one ``column`` of the reference.

    On the samples that were fitted the errors are smaller than those of new ones, for which the error bars stand.
    """
    if isinstance(fit, Fit) or not hasattr(fit, "status"):
        raise InputError(f"a fit from jaxcal.multivariate is needed, not {type(fit).__name__}")
    truth, value, u = quantities.training_estimates(fit, reading, reference)
    if column not in range(truth.shape[1]):
        raise InputError(f"column is {column!r}: the reference has the columns 0 to {truth.shape[1] - 1}")
    ax, errors = axes.or_new(ax), (value - truth)[:, column]
    ax.axhline(0, color=BLUE, linewidth=1.2)
    missing = np.count_nonzero(np.isnan(errors))
    label = "samples ± u of a new one" + f"; {missing} have no single solution" * bool(missing)
    axes.points(ax, truth[:, column], errors, yerr=u[:, column], label=label)
    return axes.legend(axes.name(ax, name or f"reference {column + 1}", "estimate − reference"))
