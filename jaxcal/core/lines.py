"""The global minimum of a straight line."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import small
from jaxcal.core.descent import Minimum, better, descend
from jaxcal.core.problem import Line, Problem, project_once

# Z(b + e) <= Z(b) (1 + |e| sqrt(kappa))^2 for kappa = max Vx / Z. So if the slope's information exceeds
# K kappa chi2, any slope that does better changes no point's uncertainty by more than 4 / (K - 1): it is this minimum.
CERTAIN = 30.0
# Neighbouring starts differ by this factor in slope, and so by no more in any point's uncertainty. Empirical: see
# test_a_minimum_between_the_extreme_slopes. So many of them span nine decades; a wider range is spanned more thinly.
SPACING = math.log(2.5)
MAX_SLOPES = 24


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
