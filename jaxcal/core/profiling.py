"""Following one parameter away from its estimate, with the others refitted, until chi-square has risen so far."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.core import small
from jaxcal.core.bounds import Bounds
from jaxcal.core.numerics import choose, epsilon, safe_divide, safe_sqrt
from jaxcal.core.observations import Variables
from jaxcal.core.problem import Problem
from jaxcal.core.safeguards.descent import minimise
from jaxcal.core.step import take_step

# A parameter that can go this power of eps (2e5) times as far as the linearised interval says has no limit.
FAR = -0.34
# An end is found when the root of the rise is within this power of eps (1e-8) of its target. It is the edge of the
# model's domain when the steps that stay finite have become so short.
FOUND = 0.5
# Chi-square may rise and fall again, as a line's does where it is flat. So within NEAR half-widths a step is no longer
# than STRIDE of one, or twice that share of the distance. A narrower ridge may be missed, which only widens the set.
STRIDE = 0.125
NEAR = 8
# The edge of a domain takes most: about three steps for each binary digit.
MAX_STEPS = 300


class ProfileTarget(NamedTuple):
    """A minimum of chi-square, and the rise at which an interval ends."""

    problem: Problem
    theta: Array
    least_scale: Array  # as in ``descend``
    params: Array
    shift: Variables
    chi2: Array
    rise: Array


class Ends(NamedTuple):
    """Where the interval ends on one side. If that is at its limit, a second piece may come in from the other limit."""

    near: Array
    far: Array  # the inner end of that piece; NaN if there is none


class _Walk(NamedTuple):
    place: Array  # the last one inside: the distance in linearised half-widths, or on the way back 1 over that
    params: Array
    shift: Variables
    height: Array  # the root of the rise there, over that of the target
    slope: Array  # of the height in the place
    longest: Array  # next step
    back: Array  # it has reached its limit, and now comes in from the other one
    end: Array  # the value at which it ended
    done: Array
    steps: Array


def _limits(target: ProfileTarget, own: Array, way: Array) -> tuple[Bounds, Array, Array]:
    """All bounds, and the values beyond which the parameter cannot go along ``way`` and against it."""
    unbounded = jnp.full_like(target.params, jnp.inf)
    bounds = target.problem.bounds or Bounds(-unbounded, unbounded)
    low, high = (jnp.sum(jnp.where(own, end, 0)) for end in bounds)
    rising = jnp.sum(jnp.where(own, way, 0)) > 0
    return bounds, jnp.where(rising, high, low), jnp.where(rising, low, high)


def walk(target: ProfileTarget, own: Array, way: Array) -> Ends:
    """Follow the parameter at which ``own`` (p,) is true. ``way`` (p,) leads to the linearised interval's end."""
    eps = epsilon(way)
    bounds, limit, other_limit = _limits(target, own, way)
    estimate, width = (jnp.sum(jnp.where(own, each, 0)) for each in (target.params, way))
    farthest = jnp.minimum((limit - estimate) / width, eps**FAR)
    entry = 1 / jnp.minimum((estimate - other_limit) / width, eps**FAR)

    def refit(state: _Walk, distance: Array, before: Array) -> tuple[Array, Variables, Array, Array]:
        """The parameters and true values there, the height, and its slope in the distance."""
        value = estimate + distance * width
        held = Bounds(*(jnp.where(own, value, end) for end in bounds))
        problem = replace(target.problem, bounds=held, line=None)
        # The other parameters may run off along with this one, as a line's do, or may stay where they are.
        ray = jnp.where(before == 0, way, safe_divide(state.params - target.params, before))
        starts = jnp.stack([target.params + distance * ray, state.params])
        minimum = minimise(problem, target.theta, starts, state.shift, target.least_scale)
        step = take_step(problem, target.theta, minimum.params, minimum.shift)
        height = safe_sqrt((step.chi2 - target.chi2) / target.rise)
        pull = jnp.sum(jnp.where(own, small.matmul(step.lower, step.coordinates), 0))
        return minimum.params, minimum.shift, height, safe_divide(pull * width, target.rise * height)

    def advance(state: _Walk) -> _Walk:
        turning = ~state.back & (state.place >= farthest)
        back = state.back | turning
        newton = jnp.where(state.slope > 0, safe_divide(1 - state.height, state.slope), jnp.inf)
        place = state.place + jnp.minimum(newton, state.longest)
        place = jnp.where(turning, entry, jnp.where(back, place, jnp.minimum(place, farthest)))
        distance = jnp.where(back, -1 / place, place)
        length = jnp.where(turning, place, place - state.place)
        params, shift, height, slope = refit(state, distance, jnp.where(state.back, -1 / state.place, state.place))

        slope = jnp.where(back, slope / place**2, slope)
        longest = jnp.minimum(2 * length, jnp.where(place < NEAR, STRIDE * jnp.maximum(1, 2 * place), place))
        inside = state._replace(place=place, params=params, shift=shift, height=height, slope=slope, longest=longest)
        secant = jnp.where(jnp.isfinite(height), jnp.maximum((1 - state.height) / (height - state.height), 0.1), 0.25)
        moved = choose(height <= 1, inside, state._replace(longest=secant * length))
        met = (jnp.abs(height - 1) <= eps**FOUND) | (~turning & (length <= eps**FOUND * place) & (place != farthest))
        # On the way back, there may be no piece at all; or one that reaches the interval on the estimate's other side.
        nothing = turning & ~(height <= 1)
        joined = back & (place > 1 / eps**FOUND)
        end = jnp.where(nothing, jnp.nan, estimate + distance * width)
        return moved._replace(back=back, end=end, done=met | nothing | joined, steps=state.steps + 1)

    zero = jnp.zeros((), way.dtype)
    no = jnp.array(False)
    idle = ~(jnp.abs(width) > 0)
    one = zero + 1
    start = _Walk(
        zero, target.params, target.shift, zero, one, STRIDE * one, no, zero + jnp.nan, idle, jnp.zeros((), jnp.int32)
    )
    state = lax.while_loop(lambda state: ~state.done & (state.steps < MAX_STEPS), advance, start)
    near = jnp.where(state.done, jnp.where(state.back, limit, state.end), jnp.nan)
    return Ends(near, jnp.where(state.back, state.end, jnp.nan))


def rough_height(target: ProfileTarget, own: Array, way: Array) -> Array:
    """The root of the rise at the linearised interval's end, over that of the target, from one linearised step."""
    params = target.params + way
    step = take_step(target.problem, target.theta, params, target.shift)
    if target.problem.curved:
        step = take_step(target.problem, target.theta, params, step.shift)
    _, others = small.orthogonalise(
        (jnp.concatenate([jnp.where(own[:, None], 0, step.lower), step.coordinates[None]]),)
    )
    return safe_sqrt((step.chi2 - jnp.sum(others**2) - target.chi2) / target.rise)
