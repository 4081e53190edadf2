"""Tests of the residuals for a bend, a wild object, scatter that changes with the level, and serial correlation.

They need no replicates and no stated uncertainty. They are plain NumPy, on residuals that were whitened.
"""

import copy
from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxcal.calibration.diagnostics.replicate_tests import (
    HIDDEN,
    NOTHING,
    USUAL,
    Evidence,
    beyond_neighbours,
    most_wild,
)
from jaxcal.calibration.diagnostics.residuals import LACK_OF_FIT_LEVEL
from jaxcal.calibration.estimation.setup import Setup

# The chance that each of the four tests warns of good data.
LEVEL = 0.0125
# Of the two lowest powers of x that the curve lacks, each gets this share of the test for a bend.
POWERS = (0.8, 0.2)
# The logarithms of the ratio of the variances at the highest and the lowest object that are tried.
RATIOS = np.array([0, 0.8, 1.5, 2.5, 4, 6, 9, 13, -0.8, -1.5, -2.5, -4, -6, -9])
# Less than these does no harm to an interval: a deviation in stated uncertainties, a correlation of neighbours, and the
# correlated residuals' share of the stated variance.
LEAST_DEVIATION = 2
LEAST_CORRELATION = 0.1
LEAST_SHARE = 0.1
# A column depends on others if they leave less than this share of its square.
DEPENDENT = 1e-13


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Rows (q, n) that span the given ones."""
    rows = columns[:0]
    for column in columns:
        left = column - rows @ column @ rows
        left = left - rows @ left @ rows
        if (square := left @ left) > DEPENDENT * (column @ column):
            rows = np.vstack([rows, left / square**0.5])
    return rows


def spread(values: np.ndarray) -> np.ndarray:
    """From 0 to 1."""
    return (values - values.min()) / (np.ptp(values) or 1)


def logarithms(levels: np.ndarray) -> np.ndarray:
    """Of their sizes. A blank counts as a quarter of the next level."""
    sizes = np.abs(levels)
    return np.log(np.maximum(sizes, np.min(sizes, where=sizes > sizes.min(), initial=sizes.max() or 1) / 4))


class Residuals:
    """Those of one constraint. ``known`` is the degrees of freedom of their stated size; 0 if they have none."""

    def __init__(self, vectors: np.ndarray, setup: Setup, powers: int, levels: np.ndarray, known: float):
        self.vectors = vectors
        self.free = len(setup.free)
        self.powers = powers
        self.known = known
        self.rounding = 0.0
        dofs = [dof for side in setup.sides for dof in (side.stated.dofs or {}).values() if dof.ndim]
        self.own_dof = float(np.median(dofs[0])) if len(dofs) == 1 else np.inf  # of each object's u
        self.relative = setup.options.excess == "relative" or any(side.stated.rule for side in setup.sides)
        self.generous = setup.has_stated  # a size that was stated may be on the safe side, unlike that of replicates
        self.y_states_nothing = setup.is_curve and setup.y.is_exact and not setup.has_replicates
        self.rows = np.arange(len(levels))
        self.heights = logarithms(levels)
        self.bends = vectors[:0]
        self._fit()

    def rounded(self, variance: float) -> "Residuals":
        """A few rounded readings often lie exactly on a curve, beside which any other would look wild.

        So no scatter is taken to be less than the ``variance`` of their rounding.
        """
        rounded = copy.copy(self)
        rounded.rounding = variance
        rounded._fit()
        return rounded

    def _fit(self) -> None:
        self.basis = _orthonormal(np.concatenate([self.vectors[1 : 1 + self.free], self.bends]))
        self.values = self.vectors[0] - self.basis @ self.vectors[0] @ self.basis
        self.squares = self.values @ self.values
        self.dof = len(self.values) - len(self.basis)
        self.least = self.rounding * self.vectors[1 + self.free] ** 2  # the power 0 of x holds the weights

    def _rest(self, deviation: float, squares: float, dof: int) -> float:
        """The variance of some residuals without one normal deviate that is part of them."""
        return max((squares - deviation**2) / (dof - 1), self.least.sum() / len(self.rows), 1e-30 * self.squares)

    def _alone(self, deviation: float, squares: float, dof: int) -> Evidence:
        """That deviate against the rest."""
        size = abs(deviation) / self._rest(deviation, squares, dof) ** 0.5
        return Evidence(2 * special.stdtr(dof - 1, -size), size)

    def _judged(self, deviation: float, squares: float, dof: int) -> Evidence:
        """That deviate against the rest, and against their stated size."""
        alone = self._alone(deviation, squares, dof)
        if not self.known:
            return alone
        rest = self._rest(deviation, squares, dof)
        size = abs(deviation) / max(rest, 1) ** 0.5
        stated = 2 * special.stdtr(dof - 1 + self.known, -size)
        pvalue = 1.5 * min(alone.pvalue, stated) if self.generous else stated
        return Evidence(1.0 if abs(deviation) < LEAST_DEVIATION else pvalue, size)

    def _lacking(self) -> Iterator[tuple[int, int, float, np.ndarray]]:
        """The lowest powers of each predictor that the curve lacks: their places, shares of the test and directions."""
        groups = self.vectors[1 + self.free :].reshape(-1, self.powers, len(self.rows))
        for predictor, columns in enumerate(groups):
            least = 1e3 * DEPENDENT * (columns**2).sum(axis=1)
            left = columns - columns @ self.basis.T @ self.basis
            for share in POWERS:
                squares = (left**2).sum(axis=1)
                if squares[degree := int(np.argmax(squares > least))] > least[degree]:
                    direction = left[degree] / squares[degree] ** 0.5
                    yield predictor, degree, share / len(groups), direction
                    left = left - np.outer(left @ direction, direction)

    def fits(self, squares: float, dof: int, level: float = LACK_OF_FIT_LEVEL) -> bool:
        """Whether some residuals are no larger than they were stated to be."""
        return bool(self.known and dof > 0 and special.fdtrc(dof, self.known, max(squares, 0) / dof) > level)

    def _judged_bend(self, deviation: float, explains_all: bool) -> Evidence:
        """If more than a bend is wrong, the stated size is no measure of it, and the other residuals are."""
        if not explains_all:
            alone = self._alone(deviation, self.squares, self.dof)
            return NOTHING if self.known and abs(deviation) < LEAST_DEVIATION else alone
        if self.generous:
            return self._judged(deviation, self.squares, self.dof)
        pvalue = 2 * special.stdtr(self.known, -abs(deviation))
        return Evidence(pvalue, abs(deviation), f_test=(deviation**2, self.known))

    def bend(self) -> Evidence:
        """Its size is the degree, and its place the variable."""
        candidates = [NOTHING]
        squares_left = self.squares
        dof_left = self.dof
        lacking = list(self._lacking())
        if self.dof - len(lacking) > 1:
            squares_left -= sum((direction @ self.values) ** 2 for *_, direction in lacking)
            dof_left -= len(lacking)
        for predictor, degree, share, direction in lacking:
            deviation = direction @ self.values
            explains_all = self.fits(self.squares - deviation**2, self.dof - 1)
            explains_all |= dof_left < self.dof and self.fits(squares_left, dof_left)
            evidence = self._judged_bend(deviation, explains_all)
            candidates.append(Evidence(evidence.pvalue / share, degree, (predictor,), evidence.f_test))
        return min(candidates)

    def _judged_object(self, deviation: float, squares: float, dof: int) -> Evidence:
        """Likewise for an object. One whose own u is an estimate strays as Student's t does."""
        if self.known and not self.fits(squares - deviation**2, dof - 1, LEVEL):
            evidence = self._alone(deviation, squares, dof)
        else:
            evidence = self._judged(deviation, squares, dof)
        if self.own_dof < np.inf:
            return evidence._replace(pvalue=max(evidence.pvalue, 2 * special.stdtr(self.own_dof, -abs(deviation))))
        return evidence

    def wild(self) -> Evidence:
        """The objects furthest from what the others predict, the plainest first, with Bonferroni's bound.

        Several can hide each other, so they are left out in turn (Rosner, 1983, Technometrics 25, 165).
        """
        basis = self.basis
        values = self.values
        candidates = list[Evidence]()
        room = 1 - np.sum(basis**2, axis=0)
        for count in range(most_wild(self.dof)):
            deviations = np.where(room > 1e-10, values, 0) / np.sqrt(np.maximum(room, 1e-10))
            row = int(np.argmax(np.abs(deviations)))
            pvalue, size, *_ = self._judged_object(deviations[row], values @ values, self.dof - count)
            candidates.append(Evidence(len(room) * pvalue * (HIDDEN if count else 1), size, (int(self.rows[row]),)))
            own = ((self.rows == self.rows[row]) - basis[:, row] @ basis) / max(room[row], 1e-10) ** 0.5
            basis = np.vstack([basis, own])
            values = values - deviations[row] * own
            room = room - own**2
        while len(candidates) > 1 and not candidates[-1].pvalue < LEVEL:
            candidates.pop()
        return min(candidates)._replace(place=tuple(each.place[0] for each in sorted(candidates)))

    def scatter(self) -> Evidence:
        """The restricted likelihood ratio for a variance that is a power of the level; and the ends' sd ratio."""
        if self.dof < 3 or not np.ptp(self.heights):
            return NOTHING
        heights = spread(self.heights)
        both = np.vstack([self.basis, self.values / self.squares**0.5])
        weights = np.exp(-RATIOS[:, None] * heights)
        products = (both * weights[:, None]) @ both.T
        whole = np.linalg.slogdet(products)[1]
        of_basis = np.linalg.slogdet(products[:, :-1, :-1])[1]
        variances = np.exp(whole - of_basis) * self.squares / self.dof + weights @ self.least / len(heights)
        deviances = self.dof * np.log(variances) + of_basis + RATIOS * heights.sum()
        ratio = RATIOS[best := np.argmin(deviances)]
        largest = variances[best] * np.exp(max(ratio, 0))
        if not best or (self.known and largest < 1):  # then no object scatters more than was stated
            return NOTHING
        share = USUAL if (ratio > 0) != self.relative else 1 - USUAL
        return Evidence(special.chdtrc(1, max(deviances[0] - deviances[best], 0)) / 2 / share, np.exp(ratio / 2))

    def serial(self) -> Evidence:
        """The correlation of neighbours, with its exact mean and variance for this design, as Durbin and Watson's."""
        beside = np.zeros_like(self.basis)
        beside[:, 1:] += self.basis[:, :-1] / 2
        beside[:, :-1] += self.basis[:, 1:] / 2
        within = self.basis @ beside.T
        correlation = self.values[1:] @ self.values[:-1] / self.squares
        squared = (len(self.rows) - 1) / 2 - 2 * np.sum(beside**2) + np.sum(within**2)
        evidence = beyond_neighbours(correlation, -np.trace(within), squared, self.dof)
        matters = evidence.size > LEAST_CORRELATION and not (self.known and self.squares < LEAST_SHARE * self.dof)
        return evidence if self.dof > 3 and matters else NOTHING

    def without(self, kind: str, evidence: Evidence) -> "Residuals":
        """The residuals that are left once a fault is allowed for."""
        left = copy.copy(self)
        vectors = np.concatenate([self.vectors, self.bends])
        kept = np.ones(len(self.rows), bool)
        if kind == "bend":
            first = 1 + self.free + evidence.place[0] * self.powers
            vectors = np.concatenate([vectors, vectors[first : first + int(evidence.size) + 1]])
        elif kind == "wild":
            kept = ~np.isin(self.rows, evidence.place)
        elif kind == "scatter":
            vectors = vectors / evidence.size ** spread(self.heights)
            left.known = 0
        else:
            rho = min(evidence.size, 0.99)
            left.known = 0
            vectors = np.column_stack([vectors[:, 0] * (1 - rho**2) ** 0.5, vectors[:, 1:] - rho * vectors[:, :-1]])
        left.vectors, left.bends = np.split(vectors[:, kept], [len(self.vectors)])
        left.rows = self.rows[kept]
        left.heights = self.heights[kept]
        left._fit()
        left.dof *= bool(left.squares > 1e-18 * self.squares)  # what is left is the computer's rounding
        return left
