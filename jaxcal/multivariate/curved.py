"""Polynomial responses to an exact reference, whose inversion can have no solution, one, or several."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base.errors import FitError, InputError, Status
from jaxcal.base.labelled import Labels, labels_of
from jaxcal.base.messages import argument, option
from jaxcal.base.pytrees import dropped, static
from jaxcal.base.results import result
from jaxcal.base.types import Numbers, Values
from jaxcal.base.validate import as_count, is_definite, require
from jaxcal.calibration.inference.asking import ask_for_user
from jaxcal.calibration.inference.questions import Shape, question
from jaxcal.core.distributions import f_quantile
from jaxcal.core.numerics import nan_if_failed, safe_sqrt
from jaxcal.multivariate import algebra, arguments, classical
from jaxcal.multivariate.arguments import ChannelChoice, Channels, Population
from jaxcal.multivariate.classical import ClassicalFit, Defects
from jaxcal.multivariate.estimators import weight_inflation
from jaxcal.multivariate.minima import local_minima
from jaxcal.multivariate.outcome import (
    Printable,
    Uncertain,
    all_finite,
    first_failure,
    has_failed,
    require_fitted,
    text,
)
from jaxcal.multivariate.regression import offsets
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.devices import entry_point

MARGIN = 0.1  # without bounds, the search extends the calibrated range by this share of it on each side
CONSISTENT = 0.999  # a solution must lie in Brown's region of this level
MOST_STARTS = 4096


@entry_point
@result
class Solutions(Uncertain):
    """The reference values that explain a reading. Unless there is exactly one, ``value`` and its errors are NaN.

    Attributes:
        value: (..., p).
        cov: (..., p, p), linearised at the value, as if the calibration were exact.
        cov_adjusted: (..., p, p), with the error of a calibration from a finite training set.
        count: (...), how many solutions the reading cannot tell apart.
        candidates: (..., degree**p + 1, p), those solutions, the best first, padded with NaN.
        extrapolated: (...), whether the value lies outside the calibrated range.
        status: (...), NOT_IDENTIFIED when count is not 1.
        dof: (..., p), of ``u``.
        u_reading: (..., p), the part of ``u`` that an exact calibration would leave.
    """

    value: Array
    cov: Array
    cov_adjusted: Array
    count: Array
    candidates: Array
    extrapolated: Array
    status: Array
    dof: Array
    u_reading: Array

    def _lines(self) -> list[str]:
        note = ", outside the calibrated range" if self.extrapolated else ""
        return [line + note for line in super()._lines()]

    def _failure(self) -> str:
        if self.status != Status.NOT_IDENTIFIED:
            return super()._failure()
        if self.count == 0:
            return "No solution: no reference values in the range that was searched explain the reading."
        found = text(self.candidates[: int(self.count)])
        if self.count == 1:
            return f"The reading lies at a turning point of the response, {found}, where it has no sensitivity."
        return f"{int(self.count)} solutions: {found}. Choose with bounds, a population or another channel."


@entry_point
@result
class CurvedFit(Printable):
    """The regression of q channels on all products of up to ``degree`` of the p reference values.

    Attributes:
        linear: the ``ClassicalFit`` on those products, of the references mapped from their range to [−1, 1].
        lower: the low end of the calibrated range, (p,).
        upper: its high end, (p,).
        status: a ``jaxcal.Status`` code.
        degree: of the polynomial.
    """

    linear: ClassicalFit
    lower: Array
    upper: Array
    status: Array
    degree: int = static()
    _labels: Labels = dropped(Labels())  # of the training readings

    def response(self, reference: Values) -> Array:
        """The expected channels (..., q) at reference values (..., p)."""
        return ask_for_user(_response, self, arguments.as_vectors("reference", reference, len(self.lower)))

    def solve(
        self,
        new: Values,
        mean: Values | None = None,
        cov: Values | None = None,
        *,
        bounds: tuple[Values, Values] | None = None,
        level: Values = 0.99,
    ) -> Solutions:
        """Find the reference values behind readings (..., columns). None or several is an answer, not an error.

        Args:
            new: readings (..., columns), with the training table's columns.
            mean: of a normal population, (p,). The solutions are then the modes of the posterior.
            cov: its covariance, (p, p).
            bounds: (lower, upper), each (p,): a range known to hold the values. The default is the calibrated range
                and a tenth of it on each side.
            level: a solution is dropped when a likelihood-ratio test of this level prefers another.

        Returns:
            The ``Solutions``.
        """
        p, q = len(self.lower), self.linear.slope.shape[1]
        readings = arguments.as_new(new, self.linear.columns, self._labels)
        population = arguments.as_population(mean, cov, p)
        if population is None and q < p:
            raise InputError(f"{q} channels cannot determine {p} unknowns: add channels, or give mean and cov")
        result = ask_for_user(_solve, self, readings, population, _as_bounds(bounds, p), arguments.as_level(level))
        if has_failed(result):
            require_fitted(self)
            if population and np.any(result.status == Status.INVALID_INPUT):
                raise InputError(
                    argument("cov") + " is singular: the population must have some spread in every direction"
                )
            if np.any(result.status == Status.NOT_CONVERGED):
                raise FitError("the search for solutions did not settle: narrow it with bounds, or lower the degree")
        return result

    def _lines(self) -> list[str]:
        p, q = len(self.lower), self.linear.slope.shape[1]
        return [
            f"Exact reference: reading ({q}) = polynomial of degree {self.degree} in reference ({p}), "
            f"{self.linear.samples} samples",
            f"  calibrated from {text(self.lower)} to {text(self.upper)}",
            f"  residual standard deviations {text(np.sqrt(np.diag(np.asarray(self.linear.cov_residual))), 3)}",
        ]


@entry_point
def fit_curved(
    reading: Values, reference: Values, degree: int = 2, *, channels: ChannelChoice | None = None
) -> CurvedFit:
    """Regress the channels of an instrument on a full polynomial in exact reference values.

    Args:
        reading: (n, columns).
        reference: (n, p), or (n,).
        degree: of the polynomial.
        channels: picks or averages columns, as in ``fit_classical``.

    Returns:
        A ``CurvedFit``.
    """
    table, values, groups = arguments.as_training(reading, reference, channels)
    degree = as_count("degree", degree)
    (n, p), q = values.shape, table.shape[1] if groups is None else len(groups)
    if _starts_per_axis(p, degree) ** p > MOST_STARTS:
        raise InputError(
            argument("degree")
            + f" {degree} in {p} reference columns has too many possible solutions to search: lower the degree, or "
            "use " + argument("fit_classical")
        )
    terms = len(products(p, degree))
    if n <= terms + q:
        raise InputError(
            f"{n} samples are too few for {terms} polynomial terms and the covariance of {q} channels: give at "
            f"least {terms + q + 1}, lower the degree, or use fewer channels with " + option("channels", flag="--x")
        )
    fit, defects = _fit(degree, groups, table, values)
    if has_failed(fit):
        if defects.collinear and not np.any(defects.constant_reference):
            raise InputError(
                f"the reference values cannot separate the terms of a polynomial of degree {degree}: lower the degree, "
                f"or train on at least {degree + 1} distinct values of each column, in varied combinations"
            )
        classical.refuse(defects, groups)
    return replace(fit, _labels=labels_of(reading))


def _as_bounds(bounds: tuple[Values, Values] | None, p: int) -> tuple[Numbers, Numbers] | None:
    if bounds is None:
        return None
    if (not isinstance(bounds, tuple | list) and np.ndim(bounds) == 0) or len(bounds) != 2:
        raise InputError(argument("bounds") + f" is {bounds!r}: give a pair, (lower, upper)")
    lower, upper = arguments.as_vector("bounds[0]", bounds[0], p), arguments.as_vector("bounds[1]", bounds[1], p)
    require("bounds[0]", lower, lower < upper, "it must lie below the upper bound")
    return lower, upper


def products(p: int, degree: int) -> list[tuple[int, ...]]:
    """The columns that multiply to each term, the linear terms first."""
    return [c for order in range(1, degree + 1) for c in itertools.combinations_with_replacement(range(p), order)]


def _terms(unit: Array, degree: int) -> Array:
    """The polynomial's terms (..., m) at points (..., p)."""
    p = unit.shape[-1]
    columns = np.array([product + (p,) * (degree - len(product)) for product in products(p, degree)])
    padded = jnp.concatenate([unit, jnp.ones_like(unit[..., :1])], axis=-1)
    terms = padded[..., columns[:, 0]]
    for factor in columns.T[1:]:
        terms = terms * padded[..., factor]
    return terms


def _to_unit(values: Numbers, lower: Numbers, upper: Numbers) -> Array:
    """Map the calibrated range to [−1, 1]."""
    return 2 * jnp.subtract(values, lower) / (upper - lower) - 1


def _starts_per_axis(p: int, degree: int) -> int:
    return {1: 8 * degree, 2: 4 * degree}.get(p, 2 * degree)


@compiled(static=2)
def _fit(degree: int, channels: Channels | None, table: Numbers, reference: Numbers) -> tuple[CurvedFit, Defects]:
    lower, upper = jnp.min(reference, axis=0), jnp.max(reference, axis=0)
    linear, defects = classical.regress(channels, None, table, _terms(_to_unit(reference, lower, upper), degree), None)
    constant = algebra.is_constant(reference)
    status = first_failure((~jnp.any(constant), Status.INVALID_INPUT), (linear.status == Status.OK, linear.status))
    fit = CurvedFit(linear, lower, upper, status, degree)
    return nan_if_failed(fit, status), defects._replace(constant_reference=constant)


@question(Shape.VECTORS)
def _response(fit: CurvedFit, values: Numbers) -> Array:
    terms = _terms(_to_unit(values, fit.lower, fit.upper), fit.degree)
    return fit.linear.reading_mean + (terms - fit.linear.reference_mean) @ fit.linear.slope


@question(Shape.VECTORS)
def _solve(
    fit: CurvedFit, new: Numbers, population: Population | None, bounds: tuple[Numbers, Numbers] | None, level: Numbers
) -> Solutions:
    linear, p = fit.linear, len(fit.lower)
    assert linear.cov_residual is not None
    q, half = linear.slope.shape[1], (fit.upper - fit.lower) / 2
    white = algebra.whitener(linear.cov_residual)
    slope = linear.slope @ white.T
    valid = (level > 0) & (level < 1)
    box = jnp.full(p, -1 - 2 * MARGIN), jnp.full(p, 1 + 2 * MARGIN)
    if bounds is not None:
        box = _to_unit(bounds[0], fit.lower, fit.upper), _to_unit(bounds[1], fit.lower, fit.upper)
        valid &= jnp.all(box[0] < box[1]) & all_finite(box)
    prior_mean, prior_white = jnp.zeros(p), jnp.zeros((0, p))
    if population is not None:
        prior_mean = _to_unit(population[0], fit.lower, fit.upper)
        prior_white = algebra.whitener(population[1]) * half[None]
        valid &= all_finite(prior_mean, prior_white) & is_definite(population[1])
    # Two limits on a squared misfit: the edge of Brown's region, and the most by which a rival may exceed the best.
    region_dof, residual_dof = linear.dof - q + 1, linear.dof - max(q - p, 0)
    most_misfit = linear.dof * q / region_dof * f_quantile(CONSISTENT, q, region_dof)
    inflation = weight_inflation(linear.dof, q - p)
    rival_margin = p * f_quantile(level, p, residual_dof) * min(inflation, np.finfo(float).max)

    def leverage(unit: Array) -> Array:
        offset = _terms(unit, fit.degree) - linear.reference_mean
        return 1 / linear.samples + algebra.quadratic(offset, linear.reference_scatter)

    def solve_one(observed: Array) -> Solutions:
        def residuals(unit: Array) -> Array:
            expected = (_terms(unit, fit.degree) - linear.reference_mean) @ slope
            return jnp.concatenate([observed - expected, prior_white @ (unit - prior_mean)])

        def judge(point: Array) -> tuple[Array, Array, Array]:
            """A point's misfit to the channels, its cost among rivals, and the calibration's factor on the variance."""
            values = residuals(point)
            cost = values @ values
            if population is not None:  # the rivals are then compared by posterior mass, which counts their width too
                jacobian = jax.jacfwd(residuals)(point)
                cost += 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(jacobian.T @ jacobian))).sum()
            return values[:q] @ values[:q], cost, 1 + leverage(point)

        found = local_minima(residuals, *box, _starts_per_axis(p, fit.degree))
        misfit, cost, widening = jax.vmap(judge)(lax.stop_gradient(found.points))
        # A point pressed against the default box only shows that the solution lies beyond it.
        allowed = found.distinct & (misfit <= most_misfit * widening) & (~found.on_edge | (bounds is not None))
        cost = jnp.where(allowed, cost, jnp.inf)
        best = jnp.argmin(jnp.where(jnp.isnan(cost), jnp.inf, cost))
        kept = allowed & (cost - cost[best] <= rival_margin * jnp.maximum(widening, widening[best]))
        order = jnp.argsort(jnp.where(kept, cost, jnp.inf))[: fit.degree**p + 1]
        count, points = kept.sum(), found.points[order]

        jacobian = jax.jacfwd(residuals)(points[0])
        cov = algebra.inverse(jacobian.T @ jacobian)
        calibration = leverage(points[0]) * cov @ jacobian[:q].T @ jacobian[:q] @ cov
        # At a turning point the linearised uncertainty is infinite. It must be smaller than the range searched.
        sensitive = jnp.all(jnp.diag(cov) < jnp.maximum(box[1] - box[0], 2) ** 2)
        status = first_failure(
            (fit.status == Status.OK, fit.status),
            (valid & all_finite(observed), Status.INVALID_INPUT),
            (jnp.all(found.converged | ~kept), Status.NOT_CONVERGED),
            ((count == 1) & sensitive, Status.NOT_IDENTIFIED),
        )
        scale, values = jnp.outer(half, half), fit.lower[None] + (points + 1) * half[None]
        single = values[0], cov * scale, inflation * (cov + calibration) * scale, jnp.any(jnp.abs(points[0]) > 1)
        value, cov, adjusted, extrapolated = nan_if_failed(single, status)
        answered = (status == Status.OK) | (status == Status.NOT_IDENTIFIED)
        candidates = jnp.where(answered & kept[order, None], values, jnp.nan)
        errors = jnp.full(p, float(residual_dof)), safe_sqrt(jnp.diag(cov) * linear.dof / residual_dof)
        return Solutions(value, cov, adjusted, jnp.where(answered, count, 0), candidates, extrapolated, status, *errors)

    return lax.map(solve_one, offsets(linear, new) @ white.T)
