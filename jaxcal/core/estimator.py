"""The one estimator: parameters, true values and variance components, then their small-sample covariance."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import lines, small
from jaxcal.core.components import Replication, score
from jaxcal.core.descent import Minimum, is_stationary, minimise
from jaxcal.core.fixed_point import Units, fixed_point
from jaxcal.core.kenward_roger import Expansion, expand
from jaxcal.core.numerics import choose, epsilon, safe_divide, safe_sqrt
from jaxcal.core.problem import Problem, Step, Variables, rounding_floor, take_step
from jaxcal.core.terms import multiply

MAX_ROUNDS = 1000


class Task(NamedTuple):
    problem: Problem
    replication: Replication
    starts: Array  # (attempts, p): the later ones are tried if the first gives trouble
    theta: Array  # to start from
    from_residuals: Array  # V is theta[-1] times a known matrix: theta[-1] stays 1, and chi-square gives the factor


class Unknowns(NamedTuple):
    params: Array
    shift: Variables  # empty unless the problem is curved
    theta: Array


class Solution(NamedTuple):
    """Covariances and variance components are those of V(theta); the estimates of them are ``factor`` times those."""

    params: Array  # (p,)
    shift: Variables  # true values minus observations
    theta: Array  # (K,)
    spread: Array  # C, with W = C C', (K, K)
    basis: Array  # T, with Phi = T T', (p, p)
    expansion: Expansion  # of Phi in the coordinates of that basis, where it is the identity
    chi2: Array
    factor: Array
    from_residuals: Array
    exact: Array  # the residuals are rounding errors
    status: Array


def _minimise(task: Task, theta: Array, starts: Array, shift: Variables) -> Minimum:
    problem, unit = task.problem, jnp.where(task.from_residuals, 0, 1).astype(theta.dtype)
    found = minimise(problem, theta, starts, shift, unit)
    return lines.global_minimum(problem, theta, found, unit) if problem.straight else found


class _Round(NamedTuple):
    unknowns: Unknowns
    move: Array  # the last scoring step, in standard uncertainties
    gain: Array
    ceiling: Array  # of the gain; it falls whenever the steps swing
    status: Array
    done: Array
    rounds: Array


def _search(task: Task) -> tuple[Unknowns, Array]:
    problem = task.problem
    if not any(task.replication.informed):
        found = _minimise(task, task.theta, task.starts, problem.unshifted())
        return Unknowns(found.params, found.shift, task.theta), found.status
    eps = epsilon(task.theta)

    def alternate(state: _Round) -> _Round:
        params, shift, theta = state.unknowns
        found = _minimise(task, theta, task.starts.at[0].set(params), shift)
        update = score(problem, task.replication, theta, take_step(problem, theta, found.params, found.shift))
        move = jnp.where(task.from_residuals, 0, safe_divide(update.change, safe_sqrt(jnp.sum(update.spread**2, 1))))
        size, before = jnp.sum(move**2), jnp.sum(state.move**2)
        done = (size <= eps**1.35) | ((size <= eps**0.55) & (size >= before) & (state.rounds > 0))
        rate = safe_divide(jnp.sum(move * state.move), before)
        ceiling = jnp.where(rate < -0.5, state.gain / 2, state.ceiling)
        gain = jnp.minimum(state.gain / (1 - rate.clip(-19, 0.75)), ceiling)
        moved = jnp.maximum(theta + gain * update.change, update.lowest)
        lands = (update.lowest == 0) & (ceiling >= 1) & (theta + update.change <= -(eps**0.5) * update.change)
        theta = jnp.where(done, theta, jnp.where(lands, 0, moved))
        unknowns = Unknowns(found.params, found.shift, theta)
        return _Round(unknowns, move, gain, ceiling, found.status, done, state.rounds + 1)

    start = Unknowns(task.starts[0], problem.unshifted(), task.theta)
    zero, one = jnp.array(0, jnp.int32), jnp.ones((), task.theta.dtype)
    state = lax.while_loop(
        lambda state: ~state.done & (state.status == Status.OK) & (state.rounds < MAX_ROUNDS),
        alternate,
        _Round(start, jnp.zeros_like(task.theta), one, 8 * one, zero, jnp.array(False), zero),
    )
    return state.unknowns, jnp.where(state.done | (state.status != Status.OK), state.status, Status.NOT_CONVERGED)


def _plain_iteration(task: Task, unknowns: Unknowns) -> Unknowns:
    """One step without any control: the estimate is its fixed point."""
    params, shift, theta = unknowns
    step = take_step(task.problem, theta, params, shift)
    if any(task.replication.informed):
        change = score(task.problem, task.replication, theta, step).change
        theta = choose(task.from_residuals, task.theta, theta + change)
    else:
        theta = task.theta
    return Unknowns(params + step.change, step.shift if shift else (), theta)


def _units(task: Task, unknowns: Unknowns) -> Units:
    params, shift, theta = unknowns
    step = take_step(task.problem, theta, params, shift)
    sizes = tuple(jnp.sqrt(jnp.where(v > 0, v, 1)) for v in task.problem.variances(theta))[: len(shift)]
    levels = jnp.where(theta > 0, theta, 1 / jnp.mean(step.structure.precision()))
    basis = _basis(step)

    def scaled(matrix: Array, power: int, change: Unknowns) -> Unknowns:
        moves = tuple(move * size**power for move, size in zip(change.shift, sizes, strict=True))
        return Unknowns(small.matmul(matrix, change.params), moves, change.theta * levels**power)

    return (lambda change: scaled(step.lower.T, -1, change)), (lambda change: scaled(basis, 1, change))


def _basis(step: Step) -> Array:
    return small.solve_lower(step.lower, jnp.eye(len(step.lower), dtype=step.lower.dtype), transposed=True)


def covariance_expansion(problem: Problem, theta: Array, spread: Array, step: Step) -> Expansion:
    """Differentiate Phi(theta) with the linearisation held fixed."""
    design = step.orthonormal_design
    if not len(theta):
        return Expansion(jnp.zeros((0, *step.lower.shape), theta.dtype), jnp.zeros_like(step.lower))

    def normal_matrix(theta: Array) -> Array:
        # Only derivatives are wanted, and those of a linear solve reuse the factorisation at the estimate.
        solved = lax.custom_linear_solve(
            jax.vmap(partial(multiply, problem.terms(theta), step.linearisation.slopes)),
            design,
            lambda _, right: step.structure.solve(step.structure.whiten(right))[0],
            symmetric=True,
        )
        return jnp.sum(design[:, None] * solved[None], axis=(2, 3))

    def cov_fn(moved: Array) -> Array:
        return small.inverse(jnp.eye(len(design), dtype=theta.dtype) + (normal_matrix(moved) - normal_matrix(theta)))

    return expand(cov_fn, theta, spread)


def estimate(task: Task, second_order: bool = False) -> Solution:
    (params, shift, theta), status = fixed_point(_search, _plain_iteration, _units, task)
    if not any(task.replication.informed):
        # The same values. Under grad of vmap, the search's copy is batched in its derivative rule alone, which fails.
        theta = task.theta
    return describe(task, Unknowns(params, shift, theta), status, second_order)


def describe(task: Task, unknowns: Unknowns, status: Array, second_order: bool = False) -> Solution:
    """Everything that inference needs, at given estimates."""
    problem, (params, shift, theta) = task.problem, unknowns
    step = take_step(problem, theta, params, shift)
    informed = any(task.replication.informed)
    spread = score(problem, task.replication, theta, step).spread if informed else task.replication.pooled_spread
    redundancy = step.linearisation.misclosure.size - len(params)
    spread = jnp.where(task.from_residuals, jnp.diag(theta) * (2 / max(redundancy, 1)) ** 0.5, spread)
    factor = jnp.where(task.from_residuals, step.chi2 / redundancy if redundancy else jnp.nan, 1)

    basis = _basis(step)
    if second_order:
        inflation = lines.slope_inflation(problem, theta, spread, params, step, factor)
        basis = basis.at[:, -1].multiply(jnp.sqrt(inflation))
    expansion = covariance_expansion(problem, theta, spread, step)
    finite = jnp.isfinite(step.chi2 + jnp.sum(basis) + jnp.sum(expansion.bias))
    status = jnp.where((status == Status.OK) & ~finite, Status.NOT_FINITE, status)
    floor, scale = rounding_floor(problem, params, step), jnp.maximum(1.0 - task.from_residuals, step.chi2)
    stationary = is_stationary(jnp.sum(step.coordinates**2), 100 * scale, floor)
    status = jnp.where((status == Status.OK) & ~stationary, Status.NOT_CONVERGED, status)
    exact = step.chi2 <= 16 * floor
    return Solution(
        params, step.shift, theta, spread, basis, expansion, step.chi2, factor, task.from_residuals, exact, status
    )
