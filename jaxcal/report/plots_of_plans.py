"""Plots of studies and of designs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.report import axes
from jaxcal.report.axes import BLUE, GREY, INK, ORANGE
from jaxcal.runtime.devices import entry_point
from jaxcal.simulation.experiment import Experiment
from jaxcal.simulation.measures import MEASURES, Evaluation
from jaxcal.simulation.replaying import conditions_of
from jaxcal.simulation.results import Coverage, Study, entry_names, point_names, quantiles_of, values_of

if TYPE_CHECKING:  # importing it loads Optax, which no plot needs
    from jaxcal.design import Design, Plan

COLOURS = INK, ORANGE, "#009e73", "#cc79a7", GREY
MAX_LINES, MAX_TICKS = 10, 12
SAME_PLACE = 0.004  # of the range of x


@entry_point
def coverage(
    result: Coverage, ax: Axes | None = None, *, level: float = 0.95, labels: Sequence[str] | None = None
) -> Axes:
    """The rates of ``jaxcal.coverage`` beside the nominal ``level``, and the range that chance alone gives them.

    Args:
        result: a ``Coverage``.
        ax: where to draw; by default on new axes. They are returned.
        level: the one that was simulated.
        labels: names for the entries along the last axis of the rates.
    """
    if not hasattr(result, "rate"):
        raise InputError(f"the result of jaxcal.coverage is needed, not {type(result).__name__}")
    level, rate = float(validate.as_probability("level", level)), np.atleast_1d(result.rate)
    if rate.ndim > 2 or (labels is not None and len(labels) != rate.shape[-1]):
        raise InputError(f"the rates have shape {rate.shape}: at most two axes can be drawn, with a label for the last")
    ax, chance = axes.or_new(ax), 1.96 * np.sqrt(level * (1 - level) / result.runs)
    ax.axhline(level, color=BLUE, linewidth=1.2, label=f"nominal {level:g}")
    label = f"95 % range of chance in {result.runs:,} runs"
    ax.axhspan(level - chance, min(level + chance, 1), color=BLUE, alpha=0.2, linewidth=0, label=label)
    places = np.arange(1, len(rate) + 1)
    if rate.ndim == 1:
        axes.points(ax, places, rate, markersize=5 if len(rate) < 50 else 3)
    for k, series in enumerate(rate.T if rate.ndim == 2 else []):
        label = axes.entry(labels[k], 30) if labels else f"entry {k + 1}"
        axes.points(ax, places, series, label=label, color=COLOURS[k % 5], fmt="os^vDP*"[k % 7])
    if labels is not None and rate.ndim == 1:
        ax.set_xticks(places, [axes.short(text, 30) for text in labels], rotation=30, ha="right", **axes.PLAIN)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.name(ax, x="experiment" if np.ndim(result.failures) else "entry")
    ax.margins(y=0.3)
    ax.set_ylim(top=min(ax.get_ylim()[1], 1 + 0.02 * np.ptp(ax.get_ylim())))
    ax.set_xlim(0.5 - 0.01 * len(rate), 0.5 + 1.01 * len(rate))
    return axes.legend(axes.name(ax, y="simulated coverage"))


@entry_point
def distribution(result: Study, statistic: str | None = None, ax: Axes | None = None) -> Axes:
    """How a statistic of ``jaxcal.study`` is distributed, with a line for each point of a grid.

    A study with ``keep=True`` gives histograms, and one with only ``quantiles`` the distribution function at those.

    Args:
        result: a ``Study``.
        statistic: its name in ``result.table()``, such as "bias[1]". A study of one number needs none.
        ax: where to draw; by default on new axes. They are returned.
    """
    if not isinstance(result, Study) or (result.values is None and result.quantiles is None):
        raise InputError("the result of jaxcal.study is needed, run with keep=True or with quantiles")
    names, points = list(entry_names(result)), point_names(result)
    if statistic not in names and not (statistic is None and len(names) == 1):
        raise InputError(f"statistic is {statistic!r}: name one of {axes.short(', '.join(names), 200)}")
    if len(points) > MAX_LINES:
        raise InputError(f"the study has {len(points)} experiments, and a plot holds {MAX_LINES}: use its table()")
    ax, entry = axes.or_new(ax), names.index(statistic) if statistic else 0
    styles: list[dict[str, Any]] = [
        {"label": axes.entry(point, 48), "color": COLOURS[k % 5], "linestyle": ("-", "--")[k // 5]}
        for k, point in enumerate(points)
    ]
    if result.values is None:
        levels, quantiles = quantiles_of(result, entry)
        for row, style in zip(quantiles, styles, strict=True):
            ax.plot(row, levels, marker="o", markersize=3, **style)
        axes.name(ax, names[entry], "probability of at most that")
    else:
        hidden = _histograms(ax, values_of(result, entry), styles)
        axes.name(ax, names[entry] + (f" ({100 * hidden:.2g} % of runs not shown)" if hidden else ""), "density")
    return axes.legend(ax, columns=2) if len(points) > 1 else ax


@entry_point
def evaluation(
    result: Evaluation,
    measure: str = "coverage",
    ax: Axes | None = None,
    *,
    parameter: str | None = None,
    level: float = 0.95,
) -> Axes:
    """One measure of ``jaxcal.evaluate`` over the conditions, for each estimator, with bars of two Monte Carlo errors.

    Args:
        result: an ``Evaluation``.
        measure: "bias", "empirical_se", "model_se", "rmse", "coverage" or "width".
        ax: where to draw; by default on new axes. They are returned.
        parameter: its name; by default the last.
        level: the nominal coverage, which is drawn as a line.
    """
    if not isinstance(result, Evaluation):
        raise InputError(f"the result of jaxcal.evaluate is needed, not {type(result).__name__}")
    measure, table, labels = validate.as_choice("measure", measure, MEASURES), result.table(), conditions_of(result)
    parameter = validate.as_choice("parameter", parameter or result.parameters[-1], result.parameters)
    if np.isnan(table[measure]).all():
        raise InputError(f"none of the estimators has a {measure}: choose another measure, such as 'rmse'")
    ax, count = axes.or_new(ax), len(labels[0][1]) if labels else 1
    # The last condition changes fastest. A line joins its values, and breaks where another condition changes.
    stretch = len(set(labels[-1][1])) if labels else 1
    places = np.arange(count) + np.arange(count) // stretch / 2
    for k, name in enumerate(result.estimators):
        rows = (table["estimator"] == name) & (table["parameter"] == parameter)
        x, y = places + 0.3 * ((k + 0.5) / len(result.estimators) - 0.5), table[measure][rows]
        if not np.isnan(y).all():
            style = {"color": (BLUE, *COLOURS)[k % 6], "fmt": "os^vDP*"[k % 7], "markersize": 4.5}
            axes.points(ax, x, y, yerr=2 * table[f"{measure}_mcse"][rows], label=axes.entry(name, 30), **style)
            for start in range(0, count, stretch):
                ax.plot(x[start : start + stretch], y[start : start + stretch], color=style["color"], linewidth=0.8)
    if measure in ("coverage", "bias"):
        ax.axhline(level if measure == "coverage" else 0, color=GREY, linewidth=1, linestyle="--", zorder=1)
    ticks = ["\n".join(axes.short(str(values[k]), 14) for _, values in labels[::-1]) for k in range(count)]
    step = -(-count // MAX_TICKS)
    ax.set_xticks(places[::step], ticks[::step], **axes.PLAIN)
    conditions = " / ".join(name for name, _ in labels[::-1])
    return axes.legend(axes.name(ax, conditions, f"{measure.replace('_', ' ')} of {parameter}"), columns=2)


def _histograms(ax: Axes, values: np.ndarray, styles: list[dict[str, Any]]) -> float:
    """Far tails would squeeze the rest into one bin. Returns the share of the runs that are left out, or failed."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        raise InputError("the statistic is not finite in any run")
    low, high = np.quantile(finite, [0.01, 0.99])
    inner = finite[np.abs(finite - (low + high) / 2) <= 1.5 * (high - low)]
    edges = np.histogram_bin_edges(inner, int(np.clip(2 * values.shape[1] ** (1 / 3), 10, 100)))
    for row, style in zip(values, styles, strict=True):
        ax.stairs(np.histogram(row[np.isfinite(row)], edges)[0] / len(row) / np.diff(edges), edges, **style)
    return 1 - inner.size / values.size


def _spans_decades(experiment: Experiment) -> bool:
    return not experiment.model.linear and bool(0 < 100 * experiment.x_true.min() < experiment.x_true.max())


def _in_a_plane(experiment: Experiment, ax: Axes, given: Experiment | None) -> Axes:
    """Over the first two predictors, with the readings of y at each place."""
    x = np.asarray(experiment.x_true)[:, :2]
    steps = np.round((x - x.min(axis=0)) / (SAME_PLACE * np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)))
    _, first, which = np.unique(steps, axis=0, return_index=True, return_inverse=True)
    ax.plot(*x[first].T, "o", color=BLUE, markersize=8, label="objects, with their readings of y")
    for at, count in zip(x[first], np.bincount(which.ravel(), experiment.y.replicates + 0 * x[:, 0]), strict=True):
        ax.annotate(f"{count:.0f}", at, (0, 8), textcoords="offset points", ha="center", size="small")
    if given is not None:
        ax.plot(*np.asarray(given.x_true)[:, :2].T, "^", color=GREY, label="objects of the given design")
    ax.margins(0.1)
    return axes.legend(axes.name(ax, "x1", "x2"))


def _places(experiment: Experiment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct x, the objects at each, and the readings (2, places) that x and y take there."""
    order = np.argsort(experiment.x_true)
    x = np.asarray(experiment.x_true)[order]
    scaled = np.log(x) if _spans_decades(experiment) else x
    steps = np.round((scaled - scaled[0]) / (SAME_PLACE * np.ptp(scaled) or 1))
    starts = np.flatnonzero(np.diff(steps, prepend=-1))
    counts = np.stack([np.broadcast_to(side.replicates, x.shape)[order] for side in (experiment.x, experiment.y)])
    return x[starts], np.diff(starts, append=len(x)), np.add.reduceat(counts, starts, axis=1)


@entry_point
def design(result: "Design | Plan | Experiment", ax: Axes | None = None, *, given: Experiment | None = None) -> Axes:
    """Where a ``Design`` or an ``Experiment`` has its objects, and how many readings it takes there in all.

    Args:
        result: a ``Design``, a ``Plan`` or an ``Experiment``.
        ax: where to draw; by default on new axes. They are returned.
        given: an experiment whose places are marked along the axis.
    """
    experiment = getattr(result, "experiment", result)
    if not isinstance(experiment, Experiment) or not isinstance(given, Experiment | None):
        wrong = given if isinstance(experiment, Experiment) else experiment
        raise InputError(f"a Design or an Experiment is needed, not {type(wrong).__name__}")
    if experiment.model.predictors > 1:
        return _in_a_plane(experiment, axes.or_new(ax), given)
    ax, (x, objects, counts) = axes.or_new(ax), _places(experiment)
    ax.set_xscale("log" if _spans_decades(experiment) else "linear")
    ax.vlines(x, 0, counts.max(axis=0), color=GREY, linewidth=1)
    ax.plot(x, counts[0], "o", color=BLUE, markersize=6, label="readings of x")
    ax.plot(x, counts[1], "s", color=ORANGE, markersize=10, markerfacecolor="none", label="readings of y")
    for at, number, top in zip(x, objects, counts.max(axis=0), strict=True):
        if number > 1:
            ax.annotate(f"{number} objects", (at, top), (0, 9), textcoords="offset points", ha="center", size="small")
    if given is not None:
        before = np.asarray(given.x_true)
        ax.plot(before, 0 * before, "^", color=INK, clip_on=False, zorder=4, label="objects of the given design")
    ax.margins(x=0.08)
    ax.set_ylim(0, 1.15 * counts.max())
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return axes.legend(axes.name(ax, "x", "readings"))
