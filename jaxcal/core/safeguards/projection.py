"""The true values nearest to the observations on a curved constraint, for fixed parameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.core.numerics import choose, epsilon, safe_divide, secant_gain
from jaxcal.core.observations import Variables
from jaxcal.core.problem import Problem
from jaxcal.core.step import ROUNDINGS, project_once

# The values that are called empirical are pinned by the named tests in tests/core/test_solver.py.
# The true values are settled when their squared move is this share of the parameters' last one, which may take up to
# MAX_PASSES. Empirical: test_noisy_parabolas.
SETTLED = 1e-6
MAX_PASSES = 60
# Or when the move stops shrinking below this power of eps (1e-8) times chi-square: test_a_model_that_loses_digits.
STALLED = 0.5
# A move that leaves the model's domain is cut to this share. Empirical: test_true_values_near_the_edge_of_a_domain.
SHORTER = 0.25
# Near the curve's centre of curvature a point creeps, and its move is stretched by up to this factor. Empirical:
# test_parabolas_with_a_point_near_the_centre_of_curvature.
LONGEST = 64


class _State(NamedTuple):
    shift: Array  # the last one at which the model was finite, (d, n)
    move: Array  # the full move proposed from there
    share: Array  # how much of its move each point tries next, (n,)
    size: Array  # the move's squared length in standard uncertainties
    settled: Array
    passes: Array


def nearest(problem: Problem, theta: Array, params: Array, guess: Variables, scale: Array) -> tuple[Variables, Array]:
    """Iterate the projection until its squared move is small beside ``scale``; return the shift and whether it is.

    Where a point lies about a radius of curvature from the curve, the plain iteration swings outside the bend and
    creeps inside it. So each point's move is scaled by the secant rule, and cut where the model is not finite.
    """
    weights = safe_divide(1, jnp.stack(problem.variances(theta)))
    eps = epsilon(params)
    floor = (ROUNDINGS * eps) ** 2 * jnp.sum(weights * jnp.stack(problem.observed) ** 2)

    def improve(state: _State) -> _State:
        trial = state.shift + state.share[None] * state.move
        projection = project_once(problem, theta, params, tuple(trial))
        move = jnp.stack(projection.shift) - trial
        size = jnp.sum(weights * move**2)
        rate = safe_divide(jnp.sum(weights * move * state.move, axis=0), jnp.sum(weights * state.move**2, axis=0))
        share = jnp.where(jnp.isinf(state.size), 1, jnp.minimum(state.share * secant_gain(rate, most=2), LONGEST))
        chi2 = projection.chi2
        stalled = (size >= state.size) & (size <= eps**STALLED * chi2)
        settled = (size <= SETTLED * jnp.minimum(scale, chi2) + floor) | stalled
        accepted = _State(trial, move, share, size, settled, state.passes + 1)

        broken = ~jnp.all(jnp.isfinite(projection.linearisation.misclosure), axis=0)
        shorter = jnp.where(broken | ~jnp.any(broken), SHORTER * state.share, state.share)
        return choose(jnp.isfinite(size), accepted, state._replace(share=shorter, passes=state.passes + 1))

    start = jnp.stack(guess)
    state = lax.while_loop(
        lambda state: ~state.settled & (state.passes < MAX_PASSES),
        improve,
        _State(
            0 * start, start, jnp.ones_like(start[0]), jnp.full_like(floor, jnp.inf), jnp.array(False), jnp.array(0)
        ),
    )
    return tuple(state.shift + state.share[None] * state.move), state.settled
