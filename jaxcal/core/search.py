"""The search for the estimates: descents for the parameters, in turn with scoring steps for the variance components.

A value that is called empirical names the test, in tests/core/test_solver.py, that pins it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import lines
from jaxcal.core.components import Evidence, Update, score
from jaxcal.core.descent import STATIONARY, Effort, Minimum, minimise
from jaxcal.core.numerics import epsilon, safe_divide, safe_sqrt, secant_gain
from jaxcal.core.problem import Problem, Variables, take_step

MAX_ROUNDS = 1000
# The components are settled when their squared step is this power of eps (7e-22): finer than the parameters', whose
# weights they are.
SCORED = 1.35
# A step that undoes more than half of the one before is a swing, and halves the gain for good. Empirical:
# test_scoring_steps_that_swing.
SWING = -0.5


class Task(NamedTuple):
    problem: Problem
    evidence: Evidence
    starts: Array  # (attempts, p): the later ones are tried if the first gives trouble
    theta: Array  # to start from
    from_residuals: Array  # one component is all of V: its theta stays 1, the others' 0, and chi-square gives a factor


class Unknowns(NamedTuple):
    params: Array
    shift: Variables  # empty unless the problem is curved
    theta: Array


class _Round(NamedTuple):
    unknowns: Unknowns
    move: Array  # the last scoring step, in standard uncertainties
    gain: Array
    ceiling: Array  # of the gain; it falls whenever the steps swing
    status: Array
    effort: Effort
    done: Array
    rounds: Array


def _minimise(task: Task, theta: Array, starts: Array, shift: Variables) -> Minimum:
    problem, unit = task.problem, jnp.where(task.from_residuals, 0, 1).astype(theta.dtype)
    found = minimise(problem, theta, starts, shift, unit)
    return found if problem.line is None else lines.global_minimum(problem, problem.line, theta, found, unit)


def _move(theta: Array, update: Update, gain: Array, ceiling: Array) -> Array:
    """The components after a stretched step. One that the plain step takes to zero lands there exactly."""
    moved = jnp.maximum(theta + gain * update.change, update.lowest)
    reaches_zero = theta + update.change <= -(epsilon(theta) ** 0.5) * update.change  # to half of the digits
    return jnp.where((update.lowest == 0) & (ceiling >= 1) & reaches_zero, 0, moved)


def _alternate(task: Task, state: _Round) -> _Round:
    problem, (params, shift, theta), eps = task.problem, state.unknowns, epsilon(task.theta)
    found = _minimise(task, theta, task.starts.at[0].set(params), shift)
    update = score(problem, task.evidence, theta, take_step(problem, theta, found.params, found.shift))
    move = jnp.where(task.from_residuals, 0, safe_divide(update.change, safe_sqrt(jnp.sum(update.spread**2, 1))))

    size, before = jnp.sum(move**2), jnp.sum(state.move**2)
    stalled = (size <= eps**STATIONARY) & (size >= before) & (state.rounds > 0)
    done = (size <= eps**SCORED) | stalled
    rate = safe_divide(jnp.sum(move * state.move), before)
    ceiling = jnp.where(rate < SWING, state.gain / 2, state.ceiling)
    gain = jnp.minimum(state.gain * secant_gain(rate), ceiling)
    unknowns = Unknowns(found.params, found.shift, jnp.where(done, theta, _move(theta, update, gain, ceiling)))
    return _Round(unknowns, move, gain, ceiling, found.status, state.effort.plus(found.effort), done, state.rounds + 1)


def search(task: Task) -> tuple[Unknowns, tuple[Array, Effort]]:
    """The estimates, with their status and the work that they took."""
    if not task.evidence.iterated:
        found = _minimise(task, task.theta, task.starts, task.problem.unshifted())
        return Unknowns(found.params, found.shift, task.theta), (found.status, found.effort)
    start = Unknowns(task.starts[0], task.problem.unshifted(), task.theta)
    zero, one = jnp.zeros((), jnp.int32), jnp.ones((), task.theta.dtype)
    state = lax.while_loop(
        lambda state: ~state.done & (state.status == Status.OK) & (state.rounds < MAX_ROUNDS),
        lambda state: _alternate(task, state),
        _Round(start, jnp.zeros_like(task.theta), one, jnp.inf * one, zero, Effort.none(), jnp.array(False), zero),
    )
    status = jnp.where(state.done | (state.status != Status.OK), state.status, Status.NOT_CONVERGED)
    return state.unknowns, (status, state.effort)
