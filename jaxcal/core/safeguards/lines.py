"""The global minimum of a straight line."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import small
from jaxcal.core.numerics import choose, epsilon, safe_divide
from jaxcal.core.problem import Problem, linearise
from jaxcal.core.safeguards.descent import Minimum, better, descend
from jaxcal.core.step import Step, project_once
from jaxcal.core.structures import Structure
from jaxcal.core.terms import Pointwise, point_covariances

# Z(b + e) <= Z(b) (1 + |e| sqrt(kappa))^2 for kappa = max Vx / Z. So if the slope's information exceeds
# K kappa chi2, any slope that does better changes no point's uncertainty by more than 4 / (K - 1): it is this minimum.
CERTAIN = 30.0
# If Vy / Vx is one ratio at all points, chi-square is a quadratic over b^2 + ratio, which has one minimum and one
# maximum. At the maximum the slope's information is below chi2 / (b^2 + ratio), so K = 1 would tell them apart.
CERTAIN_AT_ONE_RATIO = 2.0
# Ratios count as one if they differ by less than this power of eps (2e-12).
SAME_RATIO = 0.75
# Neighbouring starts differ by this factor in slope, and so by no more in any point's uncertainty. Empirical: see
# test_a_minimum_between_the_extreme_slopes. MAX_SLOPES of them span nine decades; a wider range is spanned more thinly.
SPACING = math.log(2.5)
MAX_SLOPES = 24
# Correlated errors bring them closer, to no less than this share. Empirical: test_lines_with_correlated_errors.
NARROWEST = 0.1
# An exact value counts there as this share of the least variance of any other. Empirical: test_lines_with_exact_values.
AS_EXACT = 1e-4
# A bound may keep a descent from passing through the vertical, so the starts then go this much steeper.
NEARLY_VERTICAL = math.log(1e3)


def _is_correlated(problem: Problem, theta: Array) -> bool:
    return any(term.ties_variables for term in problem.terms(theta))


def _kappa(problem: Problem, theta: Array, structure: Structure) -> Array:
    assert problem.line is not None
    return jnp.max(problem.variances(theta)[problem.line.predictor] * structure.precision()[0])


def is_global(problem: Problem, theta: Array, params: Array, step: Step) -> Array:
    """Whether no other minimum can be lower than the one at hand.

    Without correlation between x and y, Z exceeds b^2 Vx. That bounds kappa at no cost, unless the line is nearly flat.
    """
    kappa = _kappa(problem, theta, step.structure) if _is_correlated(problem, theta) else params[-1] ** -2
    return step.lower[-1, -1] ** 2 >= CERTAIN * kappa * step.chi2


def is_demings(problem: Problem, theta: Array, params: Array, at: Step | Minimum) -> Array | bool:
    """Whether the errors are independent and in one ratio at all points, and this is their one minimum."""
    assert problem.line is not None
    is_pointwise = all(isinstance(term, Pointwise) for term in problem.terms(theta))
    if not is_pointwise or _is_correlated(problem, theta) or problem.bounds is not None:
        return False
    variance_x, variance_y = (problem.variances(theta)[k] for k in problem.line)
    ratio = jnp.sum(variance_y) / jnp.sum(variance_x)
    has_one_ratio = jnp.all(jnp.abs(variance_y - ratio * variance_x) <= epsilon(theta) ** SAME_RATIO * variance_y)
    return has_one_ratio & (at.lower[-1, -1] ** 2 * (params[-1] ** 2 + ratio) >= CERTAIN_AT_ONE_RATIO * at.chi2)


class _Restarts(NamedTuple):
    best: Minimum
    start: Array  # of the next descent
    descents: Array
    done: Array


def global_minimum(problem: Problem, theta: Array, starts: Array, least_scale: Array) -> Minimum:
    """Descend from the first of ``starts``. Unless that is provably the best, try the others, and then other slopes."""

    def attempt(last: _Restarts) -> _Restarts:
        minimum = descend(problem, theta, last.start, (), least_scale)
        best = choose(last.descents == 0, minimum, better(last.best, minimum))
        descents = last.descents + 1

        structure = problem.structure(theta, linearise(problem, theta, best.params, ()).slopes)
        is_proven = best.lower[-1, -1] ** 2 >= CERTAIN * _kappa(problem, theta, structure) * best.chi2
        is_proven |= is_demings(problem, theta, best.params, best)
        is_certain = (descents == 1) & (best.status == Status.OK) & is_proven

        slope, slope_count = _other_slope(problem, theta, descents - len(starts))
        start = _best_at_slope(problem, theta, best.params, slope)
        for k in range(1, len(starts)):
            start = jnp.where(descents == k, starts[k], start)
        has_more = descents < len(starts) + slope_count  # false if that is NaN
        return _Restarts(best, start, descents, is_certain | ~has_more)

    untried = _Restarts(Minimum.untried(starts[0], ()), starts[0], jnp.zeros((), jnp.int32), jnp.array(False))
    return lax.while_loop(lambda last: ~last.done, attempt, untried).best


def _above_zero(variances: Array) -> Array:
    """They are infinite if all are zero."""
    least = jnp.min(jnp.where(variances > 0, variances, jnp.inf))
    return jnp.where(variances > 0, variances, AS_EXACT * least)


def _span(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """The logarithms of the least and the greatest slope at which a point's weight changes: its ratio u(y) / u(x)."""
    line = problem.line
    assert line is not None
    variance_x, variance_y = (problem.variances(theta)[k] for k in line)
    x, y = (problem.masked(problem.observed[k] - problem.mean(problem.observed[k])) for k in line)
    natural = jnp.log(jnp.sum(y**2 + variance_y) / jnp.sum(x**2 + variance_x)) / 2
    ratios = jnp.log(_above_zero(variance_y) / _above_zero(variance_x)) / 2
    ratios = jnp.where(jnp.isfinite(ratios) & (variance_x + variance_y > 0), ratios, natural)
    return jnp.minimum(jnp.min(ratios), natural), jnp.maximum(jnp.max(ratios), natural)


def _narrowest_peak(problem: Problem, theta: Array) -> Array:
    """A correlation r between x and y gives a point's weight a peak, whose width in slope goes with root(1 - r^2)."""
    (xx, xy), (_, yy) = point_covariances(problem.terms(theta), problem.observed[0], count=2)
    squared = safe_divide(xy, xx) * safe_divide(xy, yy)
    return jnp.sqrt(jnp.clip(1 - jnp.max(squared), min=NARROWEST**2))


def _other_slope(problem: Problem, theta: Array, number: Array) -> tuple[Array, Array]:
    """One of the slopes to start from, and how many there are. They cover the span with either sign."""
    low, high = _span(problem, theta)
    if problem.bounds is not None:
        high += NEARLY_VERTICAL
    if is_correlated := _is_correlated(problem, theta):  # a minimum may then lie beyond the outermost peak
        low -= SPACING
        high += SPACING
    intervals = jnp.clip(jnp.round((high - low) / SPACING), 1, MAX_SLOPES - 1)
    if is_correlated:
        intervals = jnp.round(intervals / _narrowest_peak(problem, theta))
    sign = 1 - 2 * (number % 2)
    steepness = jnp.exp(low + (high - low) * (number // 2) / intervals)
    return sign * steepness, 2 * (intervals + 1)


def _best_at_slope(problem: Problem, theta: Array, like: Array, slope: Array) -> Array:
    if len(like) == 1:
        return slope[None]
    projection = project_once(problem, theta, jnp.stack([0 * slope, slope]), ())
    intercept = projection.structure.whiten(projection.linearisation.design[:1])
    return jnp.stack(
        [-small.gram(intercept, projection.misclosure)[0, 0] / small.gram(intercept, intercept)[0, 0], slope]
    )
