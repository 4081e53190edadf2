"""The one estimator: search for the estimates, make them differentiable, and describe them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import small
from jaxcal.core.fixed_point import Standardisation, fixed_point
from jaxcal.core.rounds import Round, one_round
from jaxcal.core.sandwich import Groups
from jaxcal.core.search import Finder, Report, search
from jaxcal.core.second_order import bend
from jaxcal.core.solution import Solution, describe, factor_of
from jaxcal.core.step import take_step
from jaxcal.core.task import Task, Unknowns


def _differentiable_round(task: Task, unknowns: Unknowns) -> tuple[Unknowns, Round]:
    latest = one_round(task, unknowns, newton=jnp.array(False), differentiated=True)
    # A variance whose replicates are identical stays at zero, and its step would make the implicit system singular.
    moved = latest.moved.scored_theta
    scored_theta = jnp.where(latest.scoring.deviations > 0, moved, lax.stop_gradient(moved))
    return latest.moved._replace(scored_theta=scored_theta), latest


def _standardisation(task: Task, unknowns: Unknowns, latest: Round) -> Standardisation[Unknowns]:
    """The parameters are measured by Phi, and every other unknown by its own standard deviation or size."""
    of_true_values = [jnp.sqrt(variance) for variance in latest.problem.variances(latest.theta)]
    scales = Unknowns(
        params=jnp.ones(()),
        shift=tuple(of_true_values[: len(unknowns.shift)]),
        scored_theta=latest.scoring.deviations,
        levels=tuple(map(jnp.abs, unknowns.levels)),
    )
    scales = jax.tree.map(lambda scale: jnp.where(scale > 0, scale, 1).astype(latest.theta.dtype), scales)

    def scaled(matrix: Array, power: int, change: Unknowns) -> Unknowns:
        change = change._replace(params=small.matmul(matrix, change.params))
        return jax.tree.map(lambda move, scale: move * scale**power, change, scales)

    basis = latest.step.basis
    return Standardisation(
        into=lambda change: scaled(latest.step.lower.T, -1, change),
        back=lambda change: scaled(basis, 1, change),
    )


class Located(NamedTuple):
    """Where a search has ended."""

    unknowns: Unknowns
    report: Report
    offset: Array | None  # of the misclosure, if the search allowed for a bend


def _with_offset(task: Task, offset: Array | None) -> Task:
    return task._replace(problem=replace(task.problem, offset=offset))


def _corrected_for_bend(find: Finder, task: Task) -> Located:
    """Fit, and fit again with the misclosure that the first fit's bend is expected to give, at the same levels.

    The two fits are turns of one loop, so that the search is compiled once.
    """

    def fit(task: Task, _: None) -> tuple[Task, Located]:
        unknowns, report = find(task)
        problem, evidence, raw_theta = task.at(unknowns)
        theta = evidence.mixed(raw_theta)
        step = take_step(problem, theta, unknowns.params, unknowns.shift)
        factor = factor_of(problem, step, evidence.from_residuals)
        offset = bend(problem, theta, unknowns.params, step, factor)[0]
        held_levels = task.levels and task.levels._replace(start=unknowns.levels, may_move=jnp.array(False))
        following = _with_offset(task, jnp.where(jnp.isfinite(offset), offset, 0))._replace(levels=held_levels)
        return following, Located(unknowns, report, problem.offset)

    step = jax.eval_shape(take_step, task.problem, task.evidence.raw_theta, task.starts[0], ())
    misclosure = step.linearisation.misclosure
    _, fits = lax.scan(fit, _with_offset(task, jnp.zeros(misclosure.shape, misclosure.dtype)), length=2)
    first: Located = jax.tree.map(lambda both: both[0], fits)
    second: Located = jax.tree.map(lambda both: both[1], fits)
    status = jnp.where(first.report.status == Status.OK, second.report.status, first.report.status)
    return second._replace(report=Report(status, first.report.effort.plus(second.report.effort)))


def locate(task: Task, second_order: bool, by: Finder) -> Located:
    """The unknowns, which are differentiable in the task. ``second_order`` allows for noise in the true values."""
    # A derivative needs the search a second time, and finds it already traced.
    find = partial(fixed_point, jax.jit(by), _differentiable_round, _standardisation)
    if second_order and task.problem.curved:
        return _corrected_for_bend(find, task)
    return Located(*find(task), task.problem.offset)


def solution_at(task: Task, located: Located, second_order: bool = False, groups: Groups | None = None) -> Solution:
    """With ``groups``, the covariance is their sandwich."""
    unknowns, report, offset = located
    solution = describe(_with_offset(task, offset), unknowns, report.status, second_order, groups)
    return solution._replace(effort=report.effort)


def estimate(task: Task) -> Solution:
    return solution_at(task, locate(task, second_order=False, by=search))
