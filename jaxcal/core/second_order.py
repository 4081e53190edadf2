"""What the linearised model misses when the true values are noisy: the bias from a bend, and a wider covariance.

The second-order covariance is (N - C)^-1 N (N - C)^-1 + J W J'. C is the part of the normal matrix N that comes from
noise in the fitted true values, and J the estimates' derivative in theta. Throughout, V is ``factor`` times V(theta).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.core import small
from jaxcal.core.numerics import at_least
from jaxcal.core.problem import Problem, linearise
from jaxcal.core.step import Step
from jaxcal.core.terms import Serial, adjustment, point_covariances

# The share of the information that is kept, however noisy the true values are. The expansion has failed long before.
LEAST_INFORMATION = 1 / 20


def true_value_covariances(problem: Problem, theta: Array, step: Step) -> Array:
    """V - V B' Z^-1 B V for each point, (d, d, n): the covariance of its fitted true values, at given parameters.

    All points together fix an error that they share, so without a dense matrix such errors are left out.
    """
    terms = problem.terms(theta)
    slopes = step.linearisation.slopes
    like = problem.observed[0]
    count = len(slopes)
    points = len(like)
    if any(term.is_dense for term in terms):

        def covariances(unit: Array) -> Array:
            """Of the constraints with one observation, (c, n)."""
            products = (product for term in terms for product in term.times(list(unit)))
            return sum((slopes[k] * values[None] for k, values in products), jnp.zeros_like(slopes[0]))

        units = jnp.eye(count * points, dtype=like.dtype).reshape(-1, count, points)
        whitened = step.structure.whiten(jax.vmap(covariances)(units))[0].reshape(count, points, -1)
        return point_covariances(terms, like, count) - jnp.sum(whitened[:, None] * whitened[None], axis=-1)
    own = point_covariances(tuple(term for term in terms if not term.is_shared), like, count)
    stacked = jnp.stack(slopes)
    between = jnp.sum(stacked[:, :, None] * own[:, None], axis=0)  # B V, (c, d, n)
    blocks = jnp.sum(between[:, None] * stacked.swapaxes(0, 1)[None], axis=2)
    whitened = small.solve_lower(small.cholesky(blocks, semidefinite=True), between)
    explained = jnp.sum(whitened[:, :, None] * whitened[:, None], axis=0)
    if serial := [term.row for term in terms if isinstance(term, Serial)]:
        # The neighbours show a part of a serial error. This is exact for the variables that have none themselves.
        with_neighbours = between[0][:, None] * between[0][None] * step.structure.precision()
        plain = ~np.isin(np.arange(count), serial)
        explained = jnp.where(np.outer(plain, plain)[..., None] & (len(between) == 1), with_neighbours, explained)
    return own - explained


def _second_derivatives(problem: Problem, theta: Array, params: Array, step: Step) -> tuple[Array, Array]:
    """Those of the constraint in the variables (d, c, n, d), and in the parameters and the variables (p, c, n, d)."""
    uncertain = jnp.stack(problem.variances(theta)) > 0

    def moved(move: Array) -> tuple[Array, Array]:
        linearisation = linearise(problem, theta, params, tuple(shift + move[k] for k, shift in enumerate(step.shift)))
        return jnp.stack(linearisation.slopes), linearisation.design

    # At an exact value the derivative is not needed, and may not exist.
    both = jax.jacfwd(moved)(jnp.zeros(len(step.shift), params.dtype))
    bends, tilts = (jnp.where(uncertain.T & jnp.isfinite(each), each, 0) for each in both)
    return bends, tilts


def bend(problem: Problem, theta: Array, params: Array, step: Step, factor: Array) -> tuple[Array, Array]:
    """The mean (c, n) of the misclosure, 1/2 tr(g_zz C) (Amemiya and Fuller, 1988); and the same with V for C."""
    bends, _ = _second_derivatives(problem, theta, params, step)
    terms = tuple(term for term in problem.terms(theta) if not term.is_shared)
    both = true_value_covariances(problem, theta, step), point_covariances(terms, step.shift[0], len(step.shift))
    fitted, observed = (factor * jnp.sum(bends * each.transpose(0, 2, 1)[:, None], axis=(0, 3)) / 2 for each in both)
    return fitted, observed


def estimates_bias(problem: Problem, theta: Array, params: Array, step: Step, factor: Array) -> Array:
    """The second-order bias (p,) of the estimates, for a V that does not depend on the readings.

    To first order, the errors d of the estimates and of the true values are independent of the residuals. So all that
    is left in the mean is the misclosure g''[d, d] / 2, and the step that it causes (as in Box, 1971, JRSS B 33, 171).
    The errors are those of the true values at fixed parameters, and p more in which both move together.
    """
    terms = problem.terms(theta)
    slopes = step.linearisation.slopes
    true = tuple(z + move for z, move in zip(problem.observed, step.shift, strict=True))
    uncertain = tuple(each > 0 for each in problem.variances(theta))

    def curvature(change: Array, dual: Array, amplitudes: Array) -> Array:
        moves = adjustment(terms, slopes, dual, amplitudes)

        def along(length: Array) -> Array:
            moved = tuple(
                jnp.where(own, z + length * move, z) for z, move, own in zip(true, moves, uncertain, strict=True)
            )
            return jax.vmap(
                lambda z: jnp.atleast_1d(problem.constraint(z, tuple(params + length * change))), out_axes=-1
            )(moved)

        return jax.jacfwd(jax.jacfwd(along))(jnp.zeros_like(factor))

    changes = small.solve_lower(step.lower, jnp.eye(len(params), dtype=params.dtype))
    duals, amplitudes = step.structure.solve(step.structure.whiten(step.orthonormal_design))
    mean = factor * jnp.sum(jax.vmap(curvature)(changes, duals, amplitudes.T), axis=0) / 2
    if problem.curved and problem.offset is None:
        mean = mean + bend(problem, theta, params, step, factor)[0]
    return -small.solve_lower(step.lower, step.coordinates_of(problem.masked(mean)), transposed=True)


def widening(problem: Problem, theta: Array, spread: Array, params: Array, step: Step, factor: Array) -> Array:
    """An upper triangle S: the second-order covariance is S S' in coordinates where the first-order one is I."""
    identity = jnp.eye(len(params), dtype=params.dtype)
    if problem.line is not None:
        return jnp.diag(
            jnp.append(identity.diagonal()[1:], slope_inflation(problem, theta, spread, params, step, factor) ** 0.5)
        )
    tilts = small.solve_lower(step.lower, _second_derivatives(problem, theta, params, step)[1])
    covariances = true_value_covariances(problem, theta, step)
    precision = step.structure.precision()
    noise = factor * jnp.einsum("acni,ijn,bcnj,cn->ab", tilts, covariances, tilts, precision)
    noise = noise / at_least(jnp.trace(noise) / (1 - LEAST_INFORMATION), 1)

    def logdet(change: Array, deviation: Array) -> Array:
        changes = jnp.einsum("a,acni->icn", change, tilts)
        slopes = tuple(slope + changes[k] for k, slope in enumerate(step.linearisation.slopes))
        return problem.structure(theta + small.matmul(spread, deviation), slopes).logdet()

    middle = identity
    if spread.size:
        drift = jax.jacfwd(jax.jacfwd(logdet), argnums=1)(jnp.zeros_like(params), jnp.zeros_like(spread[0])) / 2
        middle = middle + factor * small.gram((drift,), (drift,))
    inverse = small.inverse(identity - noise)
    return small.cholesky(small.matmul(small.matmul(inverse, middle), inverse)[::-1, ::-1])[::-1, ::-1]


def slope_inflation(problem: Problem, theta: Array, spread: Array, params: Array, step: Step, factor: Array) -> Array:
    """The second-order variance of a line's slope over its first-order one.

    C and J touch the slope alone, and both are derivatives of log det Z, which makes them exact for any structure.
    """
    last = np.arange(len(params)) == len(params) - 1

    def slopes(change: Array) -> tuple[Array, ...]:
        return linearise(problem, theta, params + jnp.where(last, change / step.lower[-1, -1], 0), ()).slopes

    def restricted_logdet(*each: tuple[Array, ...]) -> Array:
        structure = problem.structure(theta, *each)
        if len(params) == 1:
            return structure.logdet()
        intercept = structure.whiten(step.linearisation.design[:1])
        return structure.logdet() + jnp.log(small.gram(intercept, intercept)[0, 0])

    def both(change: Array) -> Array:
        return restricted_logdet(slopes(change)) + restricted_logdet(slopes(change), slopes(-change))

    def logdet(change: Array, deviation: Array) -> Array:
        return problem.structure(theta + small.matmul(spread, deviation), slopes(change)).logdet()

    zero = jnp.zeros_like(factor)
    remaining = at_least(1 - factor * jax.jacfwd(jax.jacfwd(both))(zero) / 4, LEAST_INFORMATION)
    drift = jax.jacfwd(jax.jacfwd(logdet), argnums=1)(zero, jnp.zeros_like(spread[0])) / 2 if spread.size else zero
    return (1 + factor * jnp.sum(drift**2)) / remaining**2
