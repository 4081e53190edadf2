"""What is special to straight lines: their global minimum, and their second-order covariance."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import small
from jaxcal.core.descent import Minimum, better, descend
from jaxcal.core.numerics import at_least
from jaxcal.core.problem import Line, Problem, Step, linearise, project_once

# Z(b + e) <= Z(b) (1 + |e| sqrt(kappa))^2 for kappa = max Vx / Z. So if the slope's information exceeds
# K kappa chi2, any slope that does better changes no point's uncertainty by more than 4 / (K - 1): it is this minimum.
CERTAIN = 30.0
# Neighbouring starts differ by this factor in slope, and so by no more in any point's uncertainty. Empirical: see
# test_a_minimum_between_the_extreme_slopes. So many of them span nine decades; a wider range is spanned more thinly.
SPACING = math.log(2.5)
MAX_SLOPES = 24
# The share of the slope's information that is kept, however noisy x is. The expansion has failed long before.
LEAST_INFORMATION = 1 / 20


def global_minimum(problem: Problem, line: Line, theta: Array, found: Minimum, unit: Array) -> Minimum:
    """Descend again from other slopes, unless ``found`` is provably the best: then the loop makes no pass at all.

    A point's weight changes where the slope passes its ratio u(y) / u(x), so the starts span those ratios.
    """
    variance_x, variance_y = (problem.variances(theta)[k] for k in line)
    kappa = jnp.max(variance_x * project_once(problem, theta, found.params, ()).structure.precision()[0])
    certain = (found.status == Status.OK) & (found.lower[-1, -1] ** 2 >= CERTAIN * kappa * found.chi2)

    def retry(state: tuple[Minimum, Array, Array]) -> tuple[Minimum, Array, Array]:
        best, attempt, _ = state
        x, y = (problem.masked(problem.observed[k] - problem.mean(problem.observed[k])) for k in line)
        natural = jnp.log(jnp.sum(y**2 + variance_y) / jnp.sum(x**2 + variance_x)) / 2
        ratios = jnp.where((variance_x > 0) & (variance_y > 0), jnp.log(variance_y / variance_x) / 2, natural)
        low, high = jnp.minimum(jnp.min(ratios), natural), jnp.maximum(jnp.max(ratios), natural)
        intervals = jnp.clip(jnp.round((high - low) / SPACING), 1, MAX_SLOPES - 1)
        slope = (1 - 2 * (attempt % 2)) * jnp.exp(low + (high - low) * (attempt // 2) / intervals)
        other = descend(problem, theta, _best_at_slope(problem, theta, found.params, slope), (), unit)
        best = better(best, other)
        return best, attempt + 1, ~(attempt + 1 < 2 * (intervals + 1))  # NaN ends it too

    return lax.while_loop(lambda state: ~state[2], retry, (found, jnp.array(0, jnp.int32), certain))[0]


def _best_at_slope(problem: Problem, theta: Array, like: Array, slope: Array) -> Array:
    if len(like) == 1:
        return slope[None]
    projection = project_once(problem, theta, jnp.stack([0 * slope, slope]), ())
    level = projection.structure.whiten(projection.linearisation.design[:1])
    return jnp.stack([-small.gram(level, projection.misclosure)[0, 0] / small.gram(level, level)[0, 0], slope])


def slope_inflation(problem: Problem, theta: Array, spread: Array, params: Array, step: Step, factor: Array) -> Array:
    """The second-order variance of the slope over its first-order one.

    The second-order covariance is (N - C)^-1 N (N - C)^-1 + J W J'. C is the part of the normal matrix N that comes
    from noise in the fitted true values, and J the estimate's derivative in theta. Both touch the slope alone, and
    both are derivatives of log det Z, which makes them O(n) on structured covariances. V is ``factor`` times V(theta).
    """

    def slopes(change: Array) -> tuple[Array, ...]:
        return linearise(problem, theta, params.at[-1].add(change / step.lower[-1, -1]), ()).slopes

    def restricted_logdet(*each: tuple[Array, ...]) -> Array:
        structure = problem.structure(theta, *each)
        if len(params) == 1:
            return structure.logdet()
        level = structure.whiten(step.linearisation.design[:1])
        return structure.logdet() + jnp.log(small.gram(level, level)[0, 0])

    def both(change: Array) -> Array:
        return restricted_logdet(slopes(change)) + restricted_logdet(slopes(change), slopes(-change))

    def logdet(change: Array, deviation: Array) -> Array:
        return problem.structure(theta + small.matmul(spread, deviation), slopes(change)).logdet()

    zero = jnp.zeros_like(factor)
    remaining = at_least(1 - factor * jax.jacfwd(jax.jacfwd(both))(zero) / 4, LEAST_INFORMATION)
    drift = jax.jacfwd(jax.jacfwd(logdet), argnums=1)(zero, jnp.zeros_like(spread[0])) / 2 if spread.size else zero
    return (1 + factor * jnp.sum(drift**2)) / remaining**2
