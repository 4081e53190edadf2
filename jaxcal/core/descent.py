"""Minimising chi-square over the parameters: Gauss-Newton with step control, in one ``lax.while_loop``.

Every length is measured in standard uncertainties, so that no result depends on units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import small
from jaxcal.core.numerics import choose, epsilon, safe_divide
from jaxcal.core.problem import Problem, Variables, rounding_floor, take_step
from jaxcal.core.projection import nearest

MAX_PASSES = 2000
MAX_LINEAR_PASSES = 200
MAX_REJECTIONS = 30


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

    @property
    def norms(self) -> Array:
        """The lengths of the design's whitened columns."""
        return jnp.sqrt(jnp.sum(self.lower**2, axis=1))

    def along(self, change: Array) -> Array:
        """A change of the parameters, in standard uncertainties."""
        return jnp.sum(self.lower * change[:, None], axis=0)


class _Control(NamedTuple):
    """How the Gauss-Newton step is altered."""

    gain: Array  # its multiplier, by the secant rule
    damping: Array  # Levenberg and Marquardt's; only for models that are nonlinear in their parameters
    scales: Array  # of the damping, (p,)


class _State(NamedTuple):
    point: _Point
    control: _Control
    rejections: Array  # in a row
    stalls: Array  # passes close to the minimum that came no closer
    passes: Array
    struggled: Array
    done: Array


def _propose(problem: Problem, point: _Point, control: _Control) -> Array:
    lower, coordinates = point.lower, point.coordinates
    if not problem.linear:
        penalty = jnp.pad(jnp.diag(jnp.sqrt(control.damping) * control.scales), ((0, 1), (0, 0)))
        lower, coordinates, _ = small.orthogonalise((jnp.concatenate([lower, coordinates[None]]), penalty))
    return -control.gain * small.solve_lower(lower, coordinates, transposed=True)


def _adapt(problem: Problem, state: _State, new: _Point, change: Array, accept: Array, level: Array) -> _Control:
    """The control for the next pass, from chi-square's slopes at both ends of this step."""
    old, (gain, damping, scales), first = state.point, state.control, state.passes == 0
    slope, new_slope = (jnp.sum(point.along(change) * point.coordinates) for point in (old, new))
    secant = 1 / (1 - safe_divide(new_slope, slope).clip(-9, 0.75))
    if problem.linear:
        shorter = jnp.where(secant < 0.5, secant, 0.25)
        gain = jnp.where(first, 1, gain * jnp.where(accept, secant, shorter))
        return _Control(gain.clip(max=20), damping, scales)

    length = jnp.sum(old.along(change) ** 2)
    quality = safe_divide(jnp.where(level, slope + new_slope, new.chi2 - old.chi2), 2 * slope + length)
    undamped = accept & ~first & (length >= 0.8 * gain**2 * old.distance) & (old.distance <= 0.1 * old.chi2)
    relief = jnp.where(undamped | (quality > 0.75), 0.2, jnp.where(quality > 0.25, 0.7, 2))
    scales = jnp.where(accept, jnp.maximum(0.8 * scales, new.norms), scales)
    weakest = jnp.min(jnp.where(scales > 0, safe_divide(jnp.diagonal(old.lower), scales), 1)) ** 2
    harder = jnp.maximum(damping * (3 + state.rejections), jnp.maximum(weakest / 2, epsilon(gain) ** 2))
    damping = jnp.where(accept, damping * relief, jnp.where(gain > 1, damping, harder))
    return _Control(jnp.where(undamped, (gain * secant).clip(0.1, 10), 1), damping, scales)


def _steepest(problem: Problem, theta: Array) -> Array:
    """The slope beyond which a line counts as vertical: its fitted true x would soon be rounding noise."""
    x, y = problem.observed
    height = jnp.max(jnp.abs(y)) + jnp.sqrt(jnp.max(problem.variances(theta)[1]))
    return epsilon(x) ** -0.55 * height / jnp.max(jnp.abs(x))


def is_stationary(distance: Array, scale: Array, floor: Array) -> Array:
    """Whether a squared step is too small to matter, beside the residuals' ``scale`` and the rounding ``floor``."""
    return distance <= epsilon(distance) ** 0.55 * scale + 1e3 * floor


def descend(
    problem: Problem, theta: Array, start: Array, shift: Variables, unit: Array, cautious: Array | bool = False
) -> Minimum:
    """The local minimum reached from ``start``. ``unit`` is 1 if V is known, and 0 if chi-square gives its size.

    A ``cautious`` descent begins heavily damped, and measures each parameter's steps against its start value.
    """
    eps = epsilon(start)
    steepest = _steepest(problem, theta) if problem.straight else None

    def vertical(point: _Point, share: float = 1) -> Array:
        return jnp.array(False) if steepest is None else jnp.abs(point.params[-1]) > share * steepest

    def advance(state: _State) -> _State:
        old, first = state.point, state.passes == 0
        change = _propose(problem, old, state.control)
        params, moved, settled = old.params + change, old.shift, jnp.array(True)
        if problem.curved:
            moved, settled = nearest(problem, theta, params, old.shift, old.distance)
        step = take_step(problem, theta, params, moved)
        distance, chi2 = jnp.sum(step.coordinates**2), jnp.where(settled, step.chi2, jnp.inf)
        new = _Point(params, step.shift if problem.curved else (), chi2, step.lower, step.coordinates, distance)
        scale = jnp.maximum(unit, step.chi2 / len(problem.observed[0]))
        floor = rounding_floor(problem, params, step)

        # Close to the minimum, rounding hides the fall of chi-square, but not that of its gradient.
        level = jnp.abs(chi2 - old.chi2) <= eps**0.45 * (step.chi2 + unit) + 4 * jnp.sqrt(floor * step.chi2)
        accept = jnp.isinf(old.chi2) | (chi2 < old.chi2) | (level & (distance < old.distance))
        accept &= jnp.isfinite(step.chi2 + distance + jnp.sum(step.lower))
        if not problem.linear:  # a step after which a parameter has all but lost its effect has run onto a plateau
            accept &= first | jnp.all(new.norms >= 0.02 * old.norms)
        control = _adapt(problem, state, new, change, accept, level)
        if not problem.linear:
            relative = jnp.where(
                start == 0, new.norms, safe_divide(jnp.max(new.norms * jnp.abs(start)), jnp.abs(start))
            )
            kept = jnp.where(first, relative, state.control.scales)
            control = control._replace(scales=jnp.where(cautious, kept, control.scales))

        point = choose(accept, new, old)
        near = level & is_stationary(point.distance, scale, floor)
        stalls = state.stalls + (near & ~(accept & (distance < old.distance)))
        arrived = distance <= eps**1.25 * scale + floor
        if problem.curved:  # the true values were settled no better than the step before asked
            arrived &= is_stationary(old.distance, scale, floor)
        else:  # the final step is taken unchecked, and shrinks what is left as the last one did
            converging = (distance <= eps**0.75 * scale) & (distance**2 <= eps**1.25 * scale * old.distance)
            arrived |= converging & ~first
        return _State(
            point=point,
            control=control,
            rejections=jnp.where(accept, 0, jnp.where(first, MAX_REJECTIONS, state.rejections + 1)),
            stalls=stalls,
            passes=state.passes + 1,
            struggled=state.struggled | ~(accept | near),
            done=jnp.isfinite(point.chi2) & ((accept & arrived) | (stalls >= 4)),
        )

    zero, count, no = jnp.zeros((), start.dtype), jnp.array(0, jnp.int32), jnp.array(False)
    identity = jnp.eye(len(start), dtype=start.dtype)
    nowhere = _Point(start, shift, zero + jnp.inf, identity, jnp.zeros_like(start), zero + jnp.inf)
    most = MAX_LINEAR_PASSES if problem.linear else MAX_PASSES
    state = lax.while_loop(
        lambda state: (
            ~(state.done | vertical(state.point)) & (state.rejections < MAX_REJECTIONS) & (state.passes < most)
        ),
        advance,
        _State(nowhere, _Control(zero + 1, zero + 10 * cautious, jnp.zeros_like(start)), count, count, count, no, no),
    )
    point = state.point
    status = jnp.where(jnp.all(jnp.diagonal(point.lower) > 0), Status.OK, Status.NOT_IDENTIFIED)
    status = jnp.where(state.done, status, Status.NOT_CONVERGED)
    # For a steep line, the slope over its uncertainty is its distance from the vertical.
    upright = vertical(point, 100 * eps**0.55) & (jnp.abs(point.params[-1] * point.lower[-1, -1]) < eps**0.36)
    status = jnp.where(vertical(point) | upright, Status.NOT_IDENTIFIED, status)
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
