"""Minimising chi-square over the parameters: Gauss-Newton with step control, in one ``lax.while_loop``.

Every length is measured in standard uncertainties, so that no result depends on units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.core import small
from jaxcal.core.errors import Status
from jaxcal.core.numerics import choose, epsilon, safe_divide
from jaxcal.core.problem import Problem, Variables, rounding_floor, take_step
from jaxcal.core.projection import nearest

MAX_PASSES = 1000


class Minimum(NamedTuple):
    params: Array
    shift: Variables
    chi2: Array
    lower: Array  # the Cholesky factor of the normal matrix
    status: Array
    struggled: Array  # a step was refused on the way


class _Point(NamedTuple):
    params: Array
    shift: Variables
    chi2: Array  # infinite if the true values did not settle
    lower: Array
    coordinates: Array
    distance: Array  # the squared length of the Gauss-Newton step


class _State(NamedTuple):
    point: _Point
    damping: Array
    gain: Array  # the secant rule's multiplier of the step
    scales: Array  # the longest that each column of the design has been
    rejections: Array  # in a row
    stalls: Array  # passes close to the minimum that came no closer
    passes: Array
    struggled: Array
    done: Array


def _propose(problem: Problem, state: _State) -> Array:
    lower, coordinates = state.point.lower, state.point.coordinates
    if problem.linear:
        coordinates = coordinates / (1 + state.damping)
    else:  # Levenberg-Marquardt
        penalty = jnp.pad(jnp.diag(jnp.sqrt(state.damping) * state.scales), ((0, 1), (0, 0)))
        lower, coordinates, _ = small.orthogonalise((jnp.concatenate([lower, coordinates[None]]), penalty))
    return -state.gain * small.solve_lower(lower, coordinates, transposed=True)


def descend(
    problem: Problem, theta: Array, start: Array, shift: Variables, unit: Array, cautious: Array | bool = False
) -> Minimum:
    """The local minimum reached from ``start``. ``unit`` is 1 if V is known, and 0 if chi-square gives its size.

    A ``cautious`` descent begins heavily damped, and measures each parameter's steps against its start value.
    """
    eps = epsilon(start)
    points = len(problem.observed[0])

    def advance(state: _State) -> _State:
        old, first = state.point, state.passes == 0
        change = _propose(problem, state)
        params, moved, settled = old.params + change, old.shift, jnp.array(True)
        if problem.curved:
            moved, settled = nearest(problem, theta, params, old.shift, old.distance)
        step = take_step(problem, theta, params, moved)
        distance = jnp.sum(step.coordinates**2)
        chi2 = jnp.where(settled, step.chi2, jnp.inf)
        new = _Point(params, step.shift if problem.curved else (), chi2, step.lower, step.coordinates, distance)

        scale = jnp.maximum(unit, step.chi2 / points)
        floor = rounding_floor(problem, params, step)
        norms = jnp.sqrt(jnp.sum(step.lower**2, axis=1))
        along = jnp.sum(old.lower * change[:, None], axis=0)
        slope = jnp.sum(along * old.coordinates)
        quality = safe_divide(chi2 - old.chi2, 2 * slope + jnp.sum(along**2))
        # Close to the minimum, rounding hides the fall of chi-square, but not that of its gradient.
        noise = eps**0.4 * (step.chi2 + unit) + 4 * jnp.sqrt(floor * step.chi2)
        level = jnp.abs(chi2 - old.chi2) <= noise
        improved = jnp.isinf(old.chi2) | (chi2 < old.chi2) | (level & (distance < old.distance))
        if not problem.linear:
            # A step after which a parameter has all but lost its effect has run onto a plateau.
            improved &= first | jnp.all(norms >= 0.02 * jnp.sqrt(jnp.sum(old.lower**2, axis=1)))
        accept = improved & jnp.isfinite(step.chi2 + distance + jnp.sum(norms))

        closer = accept & (distance < old.distance)
        point = choose(accept, new, old)
        near = point.distance <= eps**0.55 * scale + 1e3 * floor
        stalls = state.stalls + (near & ~closer)
        arrived = distance <= eps**1.25 * scale + floor
        if problem.curved:  # the true values were settled no better than the step before asked
            arrived &= old.distance <= eps**0.6 * scale + 1e3 * floor
        else:  # the final step is taken unchecked, and shrinks what is left as the last one did
            arrived |= ~first & (distance <= eps**0.75 * scale) & (distance**2 <= eps**1.25 * scale * old.distance)
        done = jnp.isfinite(point.chi2) & ((accept & arrived) | (stalls >= 4))

        new_slope = jnp.sum(jnp.sum(step.lower * change[:, None], axis=0) * step.coordinates)
        secant = jnp.clip(state.gain / (1 - safe_divide(new_slope, slope).clip(max=0.9)), 0.1, 10)
        trusted = accept & ~first & (old.distance <= scale) & (jnp.sum(along**2) >= 0.8 * state.gain**2 * old.distance)
        scales = jnp.where(accept, jnp.maximum(0.8 * state.scales, norms), state.scales)
        relative = jnp.where(start == 0, norms, safe_divide(jnp.max(norms * jnp.abs(start)), jnp.abs(start)))
        scales = jnp.where(cautious, jnp.where(first, relative, state.scales), scales)
        weakest = jnp.min(jnp.where(scales > 0, safe_divide(jnp.diagonal(point.lower), scales), 1)) ** 2
        least = 0.5 if problem.linear else jnp.maximum(weakest / 2, eps**2)
        relief = jnp.where(level | (quality > 0.75), 0.2, jnp.where(quality > 0.25, 0.7, 2))
        harder = jnp.where(state.gain > 1, state.damping, jnp.maximum(state.damping * (3 + state.rejections), least))
        rejections = jnp.where(accept, 0, state.rejections + 1)
        return _State(
            point=point,
            damping=jnp.where(accept, state.damping * relief, harder),
            gain=jnp.where(trusted, secant, 1),
            scales=scales,
            rejections=jnp.where(first & ~accept, MAX_PASSES, rejections),
            stalls=stalls,
            passes=state.passes + 1,
            struggled=state.struggled | ~(accept | near),
            done=done,
        )

    zero, count = jnp.zeros((), start.dtype), jnp.array(0, jnp.int32)
    no = jnp.array(False)
    identity = jnp.eye(len(start), dtype=start.dtype)
    nowhere = _Point(start, shift, zero + jnp.inf, identity, jnp.zeros_like(start), zero + jnp.inf)
    state = lax.while_loop(
        lambda state: ~state.done & (state.rejections < 30) & (state.passes < MAX_PASSES),
        advance,
        _State(nowhere, zero + 10 * cautious, zero + 1, jnp.zeros_like(start), count, count, count, no, no),
    )
    point = state.point
    status = jnp.where(jnp.all(jnp.diagonal(point.lower) > 0), Status.OK, Status.NOT_IDENTIFIED)
    status = jnp.where(state.done, status, Status.NOT_CONVERGED)
    status = jnp.where(jnp.isinf(point.distance), Status.NOT_FINITE, status)
    params = point.params - jnp.where(state.done, small.solve_lower(point.lower, point.coordinates, transposed=True), 0)
    return Minimum(params, point.shift, point.chi2, point.lower, status.astype(jnp.int32), state.struggled)


def better(best: Minimum, other: Minimum) -> Minimum:
    """The lower of two minima, even unconverged: failing is better than reporting a minimum known to be local."""
    margin = epsilon(best.chi2) ** 0.4
    handicap = jnp.where((best.status != Status.OK) & (other.status == Status.OK), 1 + margin, 1 - margin)
    return choose(~(other.chi2 >= best.chi2 * handicap), other, best)


def minimise(problem: Problem, theta: Array, starts: Array, shift: Variables, unit: Array) -> Minimum:
    """Descend from the first of ``starts``. If that fails or struggles, try the others, and the last one cautiously."""
    attempts = len(starts) + (not problem.linear)
    if attempts == 1:
        return descend(problem, theta, starts[0], shift, unit)

    def attempt(state: tuple[Minimum, Array, Array, Array]) -> tuple[Minimum, Array, Array, Array]:
        best, queue, count, _ = state
        found = descend(problem, theta, queue[0], shift, unit, cautious=count == len(starts))
        easy = (count == 0) & (found.status == Status.OK) & ~found.struggled
        best = choose(count == 0, found, better(best, found))
        return best, jnp.concatenate([queue[1:], queue[-1:]]), count + 1, easy | (count + 1 == attempts)

    no, zero = jnp.array(False), jnp.array(0, jnp.int32)
    untried = Minimum(starts[0], shift, unit, jnp.diag(starts[0]), zero, no)
    return lax.while_loop(lambda state: ~state[3], attempt, (untried, starts, zero, no))[0]
