"""Tests of whether replicates are what the fit took them for: independent, alike in scatter, and free of slips.

One fault can look like another, so each that is found is taken out before the next is sought. This is plain NumPy,
and compiles nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcal.calibration.data.anova import MAX_RUNS, are_linked, run_shapes, two_way
from jaxcal.calibration.data.sides import Side
from jaxcal.calibration.data.type_b import RUN_ERRORS

# The chance that each test warns of good data, shared among the instruments that have replicates. With the tests of
# fit and of the residuals they add up to 12 %. Runs get the most, as they are hardest to see for the harm they do.
RUNS_LEVEL = 0.02
TREND_LEVEL = 0.012
WILD_LEVEL = 0.004
PAIRING_LEVEL = 0.006
SERIAL_LEVEL = 0.004
# The tests of offsets and of gains overlap, so the two together warn more often than one by at most this factor.
BOTH_KINDS = 1.7
# Once runs differ, their other kind of error is allowed for on little evidence, since that costs less than missing it.
OTHER_ERROR_LEVEL = 0.25
# Scatter seldom falls with the level, or grows faster than it, so the usual direction gets this share of its test.
USUAL = 0.85
# A standard deviation that changes by less than this factor over the objects moves no interval by 10 %.
LEAST_TREND = 1.2
# The lowest object matters once it makes up this share of the squared coefficient of variation.
LEAST_SHARE = 0.15
# Columns of different quantities give a ratio of mean squares of about 1, and 2.2 if one is twice the other.
UNALIKE = 3.0
# The p-value of a wild value that shows only when larger ones are left out is multiplied by this. The search for such
# values then adds little to the false alarms.
HIDDEN = 10
# Columns form a loop if its shape is this significant, and fits their differences better than the errors of two runs
# by this deviance.
LOOP_LEVEL = 0.002
LOOP_DEVIANCE = 9.0


class Evidence(NamedTuple):
    pvalue: float
    size: float  # the runs' sd over the readings'; the ratio of the ends' sd; a deviation in sd; or a correlation
    place: tuple[int, ...] = ()
    f_test: tuple[float, ...] = ()  # against the replicates, if that was the test: F, and their degrees of freedom


NOTHING = Evidence(1.0, 0.0)


def most_wild(dof: float) -> int:
    """How many wild values are looked for among residuals with these degrees of freedom."""
    return int(min(max(dof // 3, 1), 8))


def beyond_neighbours(
    correlation: float, trace: float, squared: float, dof: float, left: float | None = None
) -> Evidence:
    """Whether r' A r / r' r is too large for residuals r = M e, by a beta law, given tr(M A) and tr((M A)^2).

    Its size is the correlation without its bias. ``left`` is ``dof`` less what else was taken out of the residuals.
    """
    mean = trace / dof
    variance = 2 * (squared - trace**2 / dof) / (dof * ((left or dof) + 2))
    if not 0 < variance < 1 - mean**2:
        return NOTHING
    count = (1 - mean**2) / variance - 1
    pvalue = special.betainc(count * (1 - mean) / 2, count * (1 + mean) / 2, max(1 - correlation, 0) / 2)
    return Evidence(pvalue, min(correlation - mean, 1))


class Scatter:
    """One instrument's replicates, in units of the standard deviation that the fit gives them."""

    def __init__(self, side: Side, factors: np.ndarray, level: float) -> None:
        assert side.replicates is not None
        counts, squares, values = side.replicates
        self.heights = np.abs(side.mean)
        self.level = level
        self.lost = 0.0
        quiet = (side.dof == 0) & (counts > 1)  # its factor is zero, so it counts as read once
        if values is not None and quiet.any():
            values = np.where(quiet[:, None] & (np.cumsum(~np.isnan(values), axis=1) > 1), np.nan, values)
        factors = np.where(side.dof > 0, factors, 1)
        self.dof = side.dof
        self.squares = squares / factors
        self.rounding = np.zeros(len(counts))
        self.proportional = side.stated.proportional
        self.levels = np.asarray(side.mean)
        self.factors = factors
        self.read = self.deviations = None
        self.values = values
        self.changes = False  # with the level, before any error of the runs is taken out
        if values is not None:
            self.read = ~np.isnan(values)
            self.deviations = np.where(self.read, values - side.mean[:, None], 0) / np.sqrt(factors)[:, None]
            # A display that hides the scatter makes most replicates equal, and the others look wild.
            steps = np.diff(np.sort(values, axis=1), axis=1)
            self.rounding = np.min(steps, where=steps > 0, initial=np.inf) ** 2 / 12 / factors

    def _left(self) -> float:
        return float(self.dof.sum() - self.lost)

    def _without(self, errors: tuple[str, ...]) -> tuple[np.ndarray, float]:
        """The deviations that these errors of the runs leave, and the degrees of freedom that they take."""
        assert self.read is not None and self.deviations is not None
        if not errors:
            return self.deviations, 0
        analysis = two_way(self.deviations, self.read.astype(float), run_shapes(errors, self.levels, self.factors))
        return np.asarray(analysis.residuals), len(errors) * float(analysis.dof)

    def _unequal(self) -> np.ndarray:
        """The factors (n,) of a scatter that changes with the level, if they suit the readings even beside run gains.

        Each can pass for the other. The restricted likelihood, with the gains taken out, tells them apart.
        """
        assert self.read is not None and self.deviations is not None
        read = self.read
        deviations = self.deviations
        trend, factors = self._trend()
        ones = np.ones(len(self.levels))

        def deviance(own: np.ndarray) -> float:
            shapes = run_shapes(RUN_ERRORS["gain"], self.levels, self.factors * own)
            analysis = two_way(deviations / np.sqrt(own)[:, None], read.astype(float), shapes)
            squares = np.sum(np.asarray(analysis.residuals) ** 2) + self.dof @ (self.rounding / own)
            return (self.dof.sum() - analysis.dof) * np.log(squares) + analysis.dof * np.log(np.sum(np.square(shapes)))

        level = self.level * TREND_LEVEL
        self.changes = bool(trend.pvalue < level)
        return factors if self.changes and deviance(ones) - deviance(factors) > special.chdtri(1, level) else ones

    def runs(self, by_run: bool | str) -> tuple[Evidence, str]:
        """The F tests of the runs' offsets and gains, beyond what the fit allows for; and the ``by_run`` for them.

        Whatever is found or allowed for is then taken out. The size is what the runs add to the sd of a reading.
        """
        read = self.read
        if read is None or read.shape[1] > MAX_RUNS or not (read.all() or are_linked(read)):
            return NOTHING, ""
        self._divide(unequal := self._unequal())
        can_tell = np.ptp(self.levels) > 1e-6 * np.abs(self.levels).max() and np.all(read.sum(axis=0) != 1)
        left = {
            kind: self._without(RUN_ERRORS[kind])
            for kind in {by_run, False, "offset", *("gain", "both") * bool(can_tell)}
        }

        def test(simpler: bool | str, fuller: bool | str) -> Evidence:
            (first, fewer), (second, more) = (left.get(kind, left[by_run]) for kind in (simpler, fuller))
            if more <= fewer or (dof := self.dof.sum() - more) < 1:
                return NOTHING
            rest = max(np.sum(second**2) / dof, np.mean(self.rounding))
            ratio = max(np.sum(first**2) - np.sum(second**2), 0) / (more - fewer) / rest
            return Evidence(
                special.fdtrc(more - fewer, dof, ratio), (max(ratio - 1, 0) / read.sum(axis=0).mean()) ** 0.5
            )

        if by_run:
            evidence = test(by_run, "both")
            kind = "both"
            kind = (
                next((one for one in ("offset", "gain") if test(one, "both").pvalue > OTHER_ERROR_LEVEL), kind)
                if can_tell
                else kind
            )
        else:
            evidence, kind = min((test(False, one), one) for one in ("offset", "gain"))
            kind = "both" if test(kind, "both").pvalue < OTHER_ERROR_LEVEL else kind
            evidence = evidence._replace(pvalue=evidence.pvalue * BOTH_KINDS)
        differs = evidence.pvalue < (1 if by_run else self.level) * RUNS_LEVEL
        if differs or by_run:
            self.deviations, self.lost = left[kind if differs else by_run]
            self.squares = np.sum(self.deviations**2, axis=1)
        self._divide(1 / unequal)
        return evidence if differs else NOTHING, kind

    def serial(self) -> Evidence:
        """The correlation of each replicate with the next of its object. It needs three of them."""
        if self.read is None or self.deviations is None or self.dof.max() < 2 or self._left() < 4:
            return NOTHING
        closed = np.take_along_axis(self.deviations, np.argsort(~self.read, axis=1, kind="stable"), axis=1)
        if (squares := np.sum(closed**2)) <= self.dof @ self.rounding:
            return NOTHING
        counts = self.dof[self.dof > 0] + 1
        squared = np.sum((counts - 1) / 2 - (2 * counts - 3) / counts + (1 - 1 / counts) ** 2)
        correlation = np.sum(closed[:, 1:] * closed[:, :-1]) / squares
        evidence = beyond_neighbours(correlation, np.sum(1 / counts - 1), squared, float(self.dof.sum()), self._left())
        return evidence if evidence.pvalue < self.level * SERIAL_LEVEL and evidence.size > 0.1 else NOTHING

    def _trend(self) -> tuple[Evidence, np.ndarray]:
        """The likelihood ratio for a variance that changes geometrically with the level's rank; and its factors."""
        total = self.dof.sum()
        squares = self.squares + self.dof * self.rounding
        rank = np.searchsorted(np.sort(self.heights), self.heights)
        rank = rank - self.dof @ rank / total
        if self._left() < 3 or not (span := np.ptp(rank[self.dof > 0])):
            return NOTHING, np.ones(len(rank))
        rank = np.where(self.dof > 0, rank / span, 0)
        rate = 0.0
        for _ in range(40):  # Newton's method on a convex function, in steps of at most a factor e
            weights = squares * np.exp(-rate * rank)
            centre = weights @ rank / weights.sum()
            step = centre / (weights @ (rank - centre) ** 2 / weights.sum() + 1e-12)
            rate += min(max(step, -1), 1)
            if abs(step) < 1e-3:
                break
        ratio = self._left() * np.log(squares.sum() / (squares @ np.exp(-rate * rank)))
        ratio /= 1 + 2 / self._left()  # Bartlett's factor for this design, rounded up
        share = USUAL if (rate > 0) != self.proportional else 1 - USUAL
        return Evidence(min(special.chdtrc(1, max(ratio, 0)) / 2 / share, 1), np.exp(rate / 2)), np.exp(rate * rank)

    def _wild(self) -> list[Evidence]:
        """The readings that are too far from their object's others, by Student's t with Bonferroni's bound.

        Those of several objects can hide each other, so the furthest are left out of the scatter in turn.
        """
        if self.deviations is None or self._left() < 3:
            return []
        alone = self.deviations**2 * ((self.dof + 1) / np.maximum(self.dof, 1))[:, None]
        rows = np.argsort(-alone.max(axis=1), kind="stable")[: most_wild(min(self._left(), len(alone)))]
        largest = alone[rows].max(axis=1)
        left = self._left() - 1 - np.arange(len(rows))
        others = np.maximum((self.squares.sum() - np.cumsum(largest)) / left, self.rounding[rows])
        sizes = np.sqrt(largest[:, None] / others * self.dof.sum() / self._left())  # of each, beside each scatter
        tried = np.sum(np.where(self.dof > 1, self.dof + 1, self.dof))  # two readings are one difference
        pvalues = 2 * tried * special.stdtr(left, -sizes.diagonal()) * np.where(left < left[0], HIDDEN, 1)
        count = np.max(np.arange(1, len(rows) + 1), where=pvalues < self.level * WILD_LEVEL, initial=0)
        places = [(int(row), int(np.argmax(alone[row]))) for row in rows[:count]]
        wild = [Evidence(pvalues[k:count].min(), sizes[k, count - 1], place) for k, place in enumerate(places)]
        return [each for each in wild if self._stands_out(*each.place)]

    def _stands_out(self, row: int, column: int) -> bool:
        """Whether the readings differ as they were written. Equal ones look wild once the runs are taken out."""
        assert self.values is not None and self.deviations is not None
        spread = np.nanmax(self.values[row]) - np.nanmin(self.values[row])
        return bool(spread > abs(self.deviations[row, column]) * np.sqrt(self.factors[row]))

    def _drop(self, row: int, column: int) -> None:
        assert self.read is not None and self.deviations is not None
        self.read[row, column] = False
        kept = self.read[row]
        self.deviations[row] = np.where(kept, self.deviations[row] - self.deviations[row, kept].mean(), 0)
        self.squares[row] = np.sum(self.deviations[row] ** 2)
        self.dof[row] = self.dof[row] - 1

    def _divide(self, factors: np.ndarray) -> None:
        self.squares = self.squares / factors
        self.rounding = self.rounding / factors
        self.factors = self.factors * factors
        if self.deviations is not None:
            self.deviations = self.deviations / np.sqrt(factors)[:, None]

    def trend_and_wild(self) -> tuple[Evidence, list[Evidence]]:
        """Whichever of the two is plainer is believed first."""
        trend, factors = self._trend()
        wild = self._wild()
        dropped = bool(wild) and wild[0].pvalue < trend.pvalue
        if dropped:
            before = self.read, self.deviations, self.squares, self.dof
            self.read, self.deviations, self.squares, self.dof = (np.copy(each) for each in before)  # type: ignore[arg-type]
            for each in wild:
                self._drop(*each.place)
            trend, factors = self._trend()
        if not (trend.pvalue < self.level * TREND_LEVEL and abs(np.log(trend.size)) > np.log(LEAST_TREND)):
            return NOTHING, wild
        if dropped:  # they must still be wild beside the scatter at their own level
            self.read, self.deviations, self.squares, self.dof = before
        self._divide(factors)
        return trend, self._wild()

    def lowest(self) -> Evidence:
        """The F test of the lowest replicated object's variance against the others'. Its size is its share of all."""
        row = int(np.argmin(np.where(self.dof > 0, self.heights, np.inf)))
        own = self.squares[row]
        rest = self.squares.sum() - self.squares[row]
        if (left := self.dof.sum() - self.dof[row]) < 1 or not own > LEAST_SHARE * (own + rest):
            return NOTHING
        pvalue = special.betainc(left / 2, self.dof[row] / 2, rest / (own + rest))
        return Evidence(pvalue, float(own / (own + rest)), (row,)) if pvalue < self.level * WILD_LEVEL else NOTHING


def are_unalike(side: Side) -> bool:
    """Whether the objects' means differ by little more than the scatter within each object alone would make them."""
    assert side.replicates is not None
    counts, squares, values = side.replicates
    if values is None or len(counts) < 3:
        return False
    between = counts @ (side.mean - np.average(side.mean, weights=counts)) ** 2 / (len(counts) - 1)
    return bool(between < UNALIKE * squares.sum() / (counts - 1).sum())


def closed_loop(side: Side) -> Evidence:
    """Whether the columns rise and fall in turn: they differ in one direction, but meet at an end of the range.

    The size is their largest difference. The errors of two runs would differ along a straight line.
    """
    values = side.values
    if values is None or values.shape[1] % 2:
        return NOTHING
    rows = np.argsort(side.mean, kind="stable")
    rows = rows[~np.isnan(values[rows]).any(axis=1)]
    if len(rows) < 5 or not np.ptp(side.mean[rows]):
        return NOTHING
    gaps = np.mean(values[rows, 1::2] - values[rows, ::2], axis=1)
    height = (side.mean[rows] - side.mean[rows[0]]) / np.ptp(side.mean[rows])
    not_lowest = height > 0
    not_highest = height < 1
    inner = not_lowest & not_highest
    shapes = np.array([height * (1 - height), height * inner, (1 - height) * inner, inner, not_lowest, not_highest])
    if not (gaps.any() and inner.any()):
        return NOTHING
    explained = np.max((shapes @ gaps) ** 2 / np.sum(shapes**2, axis=1))
    left_by_loop = max(gaps @ gaps - explained, 0)
    left_by_runs = np.sum((gaps - np.polyval(np.polyfit(height, gaps, 1), height)) ** 2)
    pvalue = len(shapes) * special.betainc((len(gaps) - 1) / 2, 0.5, left_by_loop / (gaps @ gaps))
    if pvalue < LOOP_LEVEL and left_by_runs > left_by_loop * np.exp(LOOP_DEVIANCE / len(gaps)):
        widest = np.argmax(np.abs(gaps))
        return Evidence(pvalue, abs(gaps[widest]), (int(rows[widest]),))
    return NOTHING


def correlation(x: Scatter, y: Scatter) -> Evidence:
    """Student's test of the correlation between two instruments' deviations in the same column."""
    if x.read is None or y.read is None or x.read.shape != y.read.shape:
        return NOTHING
    both = x.read & y.read
    pairs = both.sum(axis=1, keepdims=True)
    kept = np.where(both, x.deviations, 0), np.where(both, y.deviations, 0)  # type: ignore[arg-type]
    first, second = (each - both * each.sum(axis=1, keepdims=True) / np.maximum(pairs, 1) for each in kept)
    dof = np.maximum(pairs - 1, 0).sum() - max(x.lost, y.lost)
    size = np.linalg.norm(first) * np.linalg.norm(second)
    if dof < 2 or not size > 0:
        return NOTHING
    r = np.sum(first * second) / size
    pvalue = special.betainc((dof - 1) / 2, 0.5, max(1 - r**2, 0))
    return Evidence(pvalue, r) if pvalue < PAIRING_LEVEL else NOTHING
