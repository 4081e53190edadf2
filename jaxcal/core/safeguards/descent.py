"""Minimising chi-square over the parameters. A pass proposes a step, evaluates it, accepts it or not, and may end.

A value that is called empirical names the test, in tests/core/test_solver.py, that pins it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import small
from jaxcal.core.bounds import allowed, inside, landing
from jaxcal.core.numerics import choose, epsilon
from jaxcal.core.observations import Variables
from jaxcal.core.problem import Problem
from jaxcal.core.safeguards import stepping
from jaxcal.core.safeguards.projection import nearest
from jaxcal.core.safeguards.stepping import Control, Point, Trial
from jaxcal.core.step import rounding_floor, take_step
from jaxcal.core.tolerances import ARRIVED, BLUR, LEFT_OVER, MAX_STALLS, PLATEAU, STATIONARY, is_stationary

# These end a descent which is going nowhere. A long curved valley takes hundreds of passes (test_far_starts).
MAX_PASSES = 2000
MAX_LINEAR_PASSES = 200
# This many refusals in a row shorten a step to 4^-30, below eps.
MAX_REJECTIONS = 30
# A line is vertical if it is eps^-VERTICAL times as steep as the data's own scale, which is 4e8 times in float64. Its
# fitted true x then has half of the digits left.
VERTICAL = 0.55
# So is a line that is STEEP times as steep, and within eps^UPRIGHT (2e-6) uncertainties of the vertical. That is as
# close as STATIONARY lets a descent come. Empirical: test_vertical_lines_are_refused.
STEEP = 100
UPRIGHT = 0.36


class Effort(NamedTuple):
    """The work that a search took."""

    passes: Array  # evaluations of the linearised model
    restarts: Array  # descents after the first, from other starts

    def plus(self, other: "Effort") -> "Effort":
        return Effort(self.passes + other.passes, self.restarts + other.restarts)

    @classmethod
    def none(cls) -> "Effort":
        return cls(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))


class Minimum(NamedTuple):
    params: Array
    shift: Variables
    chi2: Array
    lower: Array  # the Cholesky factor of the normal matrix
    status: Array
    struggled: Array  # a step was refused on the way
    effort: Effort

    @classmethod
    def untried(cls, start: Array, shift: Variables) -> "Minimum":
        """What a loop over several descents holds before the first."""
        return cls(start, shift, start[0], jnp.diag(start), jnp.zeros((), jnp.int32), jnp.array(False), Effort.none())


class _Resolution(NamedTuple):
    """What a squared step is judged against."""

    scale: Array  # the variance of a residual: 1 if V is known, or more if chi-square says so
    floor: Array  # what rounding adds to chi-square
    blur: Array  # by how much two values of chi-square must differ to be told apart


class _State(NamedTuple):
    point: Point
    control: Control
    rejections: Array  # in a row
    stalls: Array  # passes close to the minimum that came no closer
    passes: Array
    struggled: Array
    done: Array


def _evaluate(
    problem: Problem, theta: Array, least_scale: Array, old: Point, params: Array
) -> tuple[Point, _Resolution, Array]:
    """The point that a step leads to, how finely it can be judged, and whether it is finite."""
    shift = old.shift
    settled = jnp.array(True)
    if problem.curved:
        shift, settled = nearest(problem, theta, params, old.shift, old.distance)
    step = take_step(problem, theta, params, shift)
    distance = jnp.sum(allowed(problem.bounds, params, step.lower, step.coordinates) ** 2)
    chi2 = jnp.where(settled, step.chi2, jnp.inf)
    new = Point(params, step.shift if problem.curved else (), chi2, step.lower, step.coordinates, distance)
    floor = rounding_floor(problem, params, step)
    # Rounding the residuals by sqrt(floor) moves chi-square by up to 2 sqrt(floor chi2), at each of the two points.
    blur = epsilon(params) ** BLUR * (step.chi2 + least_scale) + 4 * jnp.sqrt(floor * step.chi2)
    resolution = _Resolution(jnp.maximum(least_scale, step.chi2 / problem.count), floor, blur)
    return new, resolution, jnp.isfinite(step.chi2 + distance + jnp.sum(step.lower))


def _accepts(problem: Problem, old: Point, new: Point, is_first: Array, is_tie: Array) -> Array:
    # Close to the minimum, rounding hides the fall of chi-square, but not that of its gradient.
    better = jnp.isinf(old.chi2) | (new.chi2 < old.chi2) | (is_tie & (new.distance < old.distance))
    if problem.linear:
        return better
    return better & (is_first | jnp.all(new.norms >= PLATEAU * old.norms))


def _has_arrived(problem: Problem, trial: Trial, resolution: _Resolution) -> Array:
    scale, floor, _ = resolution
    eps = epsilon(trial.change)
    left = trial.new.distance
    before = trial.old.distance
    arrived = left <= eps**ARRIVED * scale + floor
    rate = left / before
    # Two steps are still to come. Each shrinks what is left by the factor that the last one did.
    converging = (left <= eps**STATIONARY * scale) & (left * rate**2 <= eps**ARRIVED * scale) & ~trial.is_first
    if problem.curved:  # the true values stay where they are, and were settled no better than the step before asked
        return (arrived | (converging & (left <= eps**LEFT_OVER * scale))) & is_stationary(before, scale, floor)
    return arrived | (converging & (left * rate <= eps**LEFT_OVER * scale))


def _advance(problem: Problem, theta: Array, least_scale: Array, cautious: Array | bool, state: _State) -> _State:
    old = state.point
    is_first = state.passes == 0
    proposed = stepping.propose(problem, old, state.control)
    new, resolution, finite = _evaluate(problem, theta, least_scale, old, proposed)
    is_tie = finite & (jnp.abs(new.chi2 - old.chi2) <= resolution.blur)  # an overflow has an infinite blur
    is_accepted = finite & _accepts(problem, old, new, is_first, is_tie)
    trial = Trial(old, new, new.params - old.params, is_first, is_accepted, is_tie)

    point = choose(is_accepted, new, old)
    near = is_tie & is_stationary(point.distance, resolution.scale, resolution.floor)
    stalls = state.stalls + (near & ~(is_accepted & (new.distance < old.distance)))
    converged = (is_accepted & _has_arrived(problem, trial, resolution)) | (stalls >= MAX_STALLS)
    return _State(
        point=point,
        control=stepping.adapt(problem, state.control, trial, state.rejections, cautious),
        rejections=jnp.where(is_accepted, 0, jnp.where(is_first, MAX_REJECTIONS, state.rejections + 1)),
        stalls=stalls,
        passes=state.passes + 1,
        struggled=state.struggled | ~(is_accepted | near),
        done=jnp.isfinite(point.chi2) & converged,
    )


def _natural_slope(problem: Problem, theta: Array, least_scale: Array) -> Array | None:
    """For a line with uncertain x, the size of y over that of x. V adds to it only if its own size is known."""
    if problem.line is None:
        return None
    x, y = (problem.observed[k] for k in problem.line)
    height = jnp.max(jnp.abs(y)) + jnp.sqrt(least_scale * jnp.max(problem.variances(theta)[problem.line.response]))
    return height / jnp.max(jnp.abs(x))


def _is_steeper(point: Point, natural_slope: Array | None, times: float) -> Array:
    return jnp.array(False) if natural_slope is None else jnp.abs(point.params[-1]) > times * natural_slope


def _status_of(last: _State, natural_slope: Array | None, scale: Array) -> Array:
    """``scale`` is the variance of a residual, as in ``_Resolution``."""
    point = last.point
    eps = epsilon(point.params)
    status = jnp.where(jnp.all(small.diagonal(point.lower) > 0), Status.OK, Status.NOT_IDENTIFIED)
    status = jnp.where(last.done, status, Status.NOT_CONVERGED)
    # For a steep line, the slope over its uncertainty is its distance from the vertical.
    from_vertical = jnp.abs(point.params[-1] * point.lower[-1, -1])
    is_upright = _is_steeper(point, natural_slope, STEEP) & (from_vertical < eps**UPRIGHT * jnp.sqrt(scale))
    is_vertical = _is_steeper(point, natural_slope, eps**-VERTICAL) | is_upright
    status = jnp.where(is_vertical, Status.NOT_IDENTIFIED, status)
    return jnp.where(jnp.isinf(point.distance), Status.NOT_FINITE, status).astype(jnp.int32)


@jax.jit
def descend(
    problem: Problem, theta: Array, start: Array, shift: Variables, least_scale: Array, cautious: Array | bool = False
) -> Minimum:
    """The local minimum reached from ``start``.

    ``least_scale`` is the least variance that a residual is taken to have: 1 if V is known, and else 0.
    A ``cautious`` descent begins heavily damped, and measures each parameter's steps against its start value.
    """
    start = inside(problem.bounds, start)
    eps = epsilon(start)
    natural_slope = _natural_slope(problem, theta, least_scale)
    most_passes = MAX_LINEAR_PASSES if problem.linear else MAX_PASSES

    def goes_on(state: _State) -> Array:
        ended = state.done | _is_steeper(state.point, natural_slope, eps**-VERTICAL)
        return ~ended & (state.rejections < MAX_REJECTIONS) & (state.passes < most_passes)

    infinite = jnp.full((), jnp.inf, start.dtype)
    zero = jnp.zeros((), jnp.int32)
    no = jnp.array(False)
    unevaluated = Point(start, shift, infinite, jnp.eye(len(start), dtype=start.dtype), jnp.zeros_like(start), infinite)
    control = stepping.initial_control(start, cautious)
    state = _State(unevaluated, control, rejections=zero, stalls=zero, passes=zero, struggled=no, done=no)
    with jax.named_scope("descent"):
        state = lax.while_loop(goes_on, lambda state: _advance(problem, theta, least_scale, cautious, state), state)

    point = state.point
    status = _status_of(state, natural_slope, jnp.maximum(least_scale, point.chi2 / problem.count))
    params = jnp.where(state.done, landing(problem.bounds, point.params, point.lower, point.coordinates), point.params)
    return Minimum(params, point.shift, point.chi2, point.lower, status, state.struggled, Effort(state.passes, zero))


def better(best: Minimum, other: Minimum) -> Minimum:
    """The lower of a minimum and a restart's, even unconverged: failing is better than reporting a local one."""
    margin = epsilon(best.chi2) ** BLUR
    handicap = jnp.where((best.status != Status.OK) & (other.status == Status.OK), 1 + margin, 1 - margin)
    effort = best.effort.plus(other.effort._replace(restarts=other.effort.restarts + 1))
    return choose(~(other.chi2 >= best.chi2 * handicap), other, best)._replace(effort=effort)


class _Restarts(NamedTuple):
    best: Minimum
    starts: Array  # the next one comes first
    descents: Array
    done: Array


@jax.jit
def minimise(problem: Problem, theta: Array, starts: Array, shift: Variables, least_scale: Array) -> Minimum:
    """Descend from the first of ``starts``. If that fails or struggles, try the others, and the last one cautiously."""
    attempts = len(starts) + (not problem.linear)
    if attempts == 1:
        return descend(problem, theta, starts[0], shift, least_scale)

    def attempt(last: _Restarts) -> _Restarts:
        minimum = descend(problem, theta, last.starts[0], shift, least_scale, cautious=last.descents == len(starts))
        is_first = last.descents == 0
        was_easy = is_first & (minimum.status == Status.OK) & ~minimum.struggled
        return _Restarts(
            best=choose(is_first, minimum, better(last.best, minimum)),
            starts=jnp.concatenate([last.starts[1:], last.starts[-1:]]),
            descents=last.descents + 1,
            done=was_easy | (last.descents + 1 == attempts),
        )

    untried = _Restarts(Minimum.untried(starts[0], shift), starts, jnp.zeros((), jnp.int32), jnp.array(False))
    return lax.while_loop(lambda last: ~last.done, attempt, untried).best
