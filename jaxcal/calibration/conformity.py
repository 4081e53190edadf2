"""An instrument's measured errors, and their verdicts by a decision rule of ILAC-G8:09/2019."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcal.calibration.diagnostics.hysteresis import hysteresis_of
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.intervals import Interval
from jaxcal.calibration.inference.uncertainties import Uncertainty, error_bars

# ILAC-G8's non-binary statement with a guard band of U (4.2.3). Its simple acceptance (4.2.1) has the first and last.
VERDICTS = PASS, CONDITIONAL_PASS, CONDITIONAL_FAIL, FAIL = "pass", "conditional pass", "conditional fail", "fail"
NOT_ASSESSED = "not assessed"
# A point may lie beyond the objects by this share of their range, as a nominal value does.
MARGIN = 1e-3
# An error that equals its limit but for this share of it, and the last binary digit of the reading, is within it.
SLACK = 1e-9


class Tolerance(NamedTuple):
    absolute: float
    relative: float  # of the reading
    rule: str  # "guarded" or "simple"

    def limits(self, x: np.ndarray) -> np.ndarray:
        return self.absolute + self.relative * np.abs(x)

    def grades(self, x: np.ndarray, errors: np.ndarray, expanded: np.ndarray) -> np.ndarray:
        """The place in ``VERDICTS`` of each error, of a reading x."""
        rounding = SLACK * self.limits(x) + np.spacing(np.abs(x) + np.abs(errors))
        beyond = np.abs(errors) - self.limits(x) - rounding
        guard = expanded if self.rule == "guarded" else 0
        return (beyond > -guard).astype(int) + (beyond > 0) + (beyond > guard)


class Singles(NamedTuple):
    """The single readings, or the means of a summary. All are (k,)."""

    listed: np.ndarray  # whether it lies among the listed points
    point: np.ndarray  # the nearest
    x: np.ndarray
    error: np.ndarray  # x less the reference
    expanded: np.ndarray  # the U of the reference
    with_scatter: np.ndarray  # the same, with that of the readings behind a summary's mean
    hysteresis: np.ndarray  # at the reading's level, or NaN

    def largest(self, values: np.ndarray, count: int) -> np.ndarray:
        """At each of ``count`` points, the value of greatest size; NaN where there is none. A tie is positive."""
        highest, lowest = np.full(count, np.nan), np.full(count, np.nan)
        np.fmax.at(highest, self.point[self.listed], values[self.listed])
        np.fmin.at(lowest, self.point[self.listed], values[self.listed])
        return np.where(-lowest > highest, lowest, highest)


def _expanded(level: float, *parts: Uncertainty) -> np.ndarray:
    """U for the sum of independent errors, with the degrees of freedom of Welch and Satterthwaite (GUM G.4)."""
    variance = sum(part.u**2 for part in parts)
    with np.errstate(divide="ignore", invalid="ignore"):
        dof = 1 / sum((part.u**2 / variance) ** 2 / part.dof for part in parts)
        return np.where(variance > 0, special.stdtrit(dof, (1 + level) / 2) * np.sqrt(variance), 0)


def _scatter_of_summary(setup: Setup) -> Uncertainty:
    """That of the readings behind each mean of x, where a summary has only those means."""
    summary = setup.x.replicates
    if summary is None or summary.values is not None:
        return Uncertainty(np.zeros(setup.rows), np.inf)
    dof = np.maximum(summary.counts - 1, 1)
    return Uncertainty(np.sqrt(summary.squares / dof) + np.zeros(setup.rows), dof)


def _compared(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """The readings of x (n, m), and the reference values (n, m) or (n, 1) with which they are compared."""
    of_x, of_y = (
        np.reshape(side.mean if side.values is None else side.values, (setup.rows, -1)) for side in setup.sides
    )
    means, in_series = np.asarray(setup.y.mean)[:, None], setup.y.origin.directions is not None
    # The reference's replicates are single values of their own if they went with those of x, or with a direction.
    if of_x.shape == of_y.shape and (setup.options.paired or in_series):
        return of_x, np.where(np.isnan(of_y), means, of_y)
    return of_x, of_y if in_series and of_x.shape[1] == 1 else means


def _are_listed(setup: Setup, points: np.ndarray) -> np.ndarray:
    """Whether each object lies among the points. Where the list ends between two objects, the nearer one counts."""
    x = np.asarray(setup.x.mean)
    lowest, highest = (x[np.abs(x - end).argmin()] for end in (points.min(), points.max()))
    margin = MARGIN * np.ptp(x) + np.nanmax(np.abs(x - setup.y.mean))
    return (x >= min(lowest, points.min() - margin)) & (x <= max(highest, points.max() + margin))


def measured_errors(solved: Solved, points: np.ndarray, level: float) -> Singles:
    """For a concrete fit whose x and y are one quantity."""
    setup, bars = solved.setup, ask(error_bars, solved)
    of_x, of_y = _compared(setup)
    errors = of_x - of_y
    # The scatter of single reference values is that of the set point, or is the hysteresis: no doubt about the error.
    reference = bars.stated if of_y.shape[1] > 1 else bars.reference
    expanded = _expanded(level, reference)
    with_scatter = _expanded(level, reference, _scatter_of_summary(setup))
    loop = hysteresis_of(solved)
    gaps = np.full(setup.rows, np.nan) if loop is None else loop.gaps[loop.levels]

    rows, columns = np.nonzero(~np.isnan(errors))
    order = np.argsort(points)
    between = (points[order][1:] + points[order][:-1]) / 2
    return Singles(
        listed=_are_listed(setup, points)[rows],
        point=order[np.searchsorted(between, np.asarray(setup.x.mean)[rows])],
        x=np.broadcast_to(of_x, errors.shape)[rows, columns],
        error=errors[rows, columns],
        expanded=expanded[rows],
        with_scatter=with_scatter[rows],
        hysteresis=gaps[rows],
    )


def half_width(found: Interval) -> np.ndarray:
    """The expanded uncertainty U of a symmetric interval."""
    return np.asarray(found.upper - found.lower) / 2


def expanded_in_use(alone: Interval, in_use: Interval, hysteresis: np.ndarray | None) -> np.ndarray:
    """U for a new reading whose direction is not known. The curve lies between the two, so it is off by half."""
    if hysteresis is None:
        return half_width(in_use)
    return np.fmax(half_width(in_use), half_width(alone) + np.abs(hysteresis) / 2)


class Judgement(NamedTuple):
    verdicts: list[str]  # at each point
    readings: int  # that were judged
    outside: int  # of those
    unlisted_outside: int  # readings beyond the points that exceed the tolerance


def judge(tolerance: Tolerance, x: np.ndarray, curve: Interval, beyond: np.ndarray, singles: Singles) -> Judgement:
    """Each point x gets the worst verdict among the ``curve``'s correction there and the readings near it.

    A point ``beyond`` the calibrated range is assessed only if a reading fails there.
    """
    guards = singles.expanded, singles.with_scatter
    of_readings = np.maximum(*(tolerance.grades(singles.x, singles.error, guard) for guard in guards))
    listed, points = of_readings[singles.listed], singles.point[singles.listed]
    grades = tolerance.grades(x, np.asarray(curve.value) - x, half_width(curve))
    np.maximum.at(grades, points, listed)
    unknown = beyond | ~np.isfinite(curve.upper)
    unknown[points[listed == VERDICTS.index(FAIL)]] = False
    exceeds = of_readings > VERDICTS.index(CONDITIONAL_PASS)
    return Judgement(
        verdicts=np.where(unknown, NOT_ASSESSED, np.array(VERDICTS)[grades]).tolist(),
        readings=len(listed),
        outside=int(np.sum(exceeds & singles.listed)),
        unlisted_outside=int(np.sum(exceeds & ~singles.listed)),
    )
