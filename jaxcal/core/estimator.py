"""The one estimator: the 2007 algorithm to its end, and then all that Kenward and Roger's inference needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import sandwich, small
from jaxcal.core.bounds import allowed, landing
from jaxcal.core.fixed_point import Units, fixed_point
from jaxcal.core.iteration import Round, Task, Unknowns, one_round
from jaxcal.core.kenward_roger import Expansion, expand_linearised
from jaxcal.core.numerics import at_least, epsilon
from jaxcal.core.observations import Variables
from jaxcal.core.problem import Problem
from jaxcal.core.safeguards.descent import Effort
from jaxcal.core.sandwich import Groups, Sandwich
from jaxcal.core.search import plain_search, search
from jaxcal.core.second_order import bend, widening
from jaxcal.core.step import Step, rounding_floor, take_step
from jaxcal.core.tolerances import is_stationary
from jaxcal.core.variances import separately, spread_of

# The search's answer is checked at a fresh linearisation, where rounding may make the step ten times as long.
RECHECK = 100
# Residuals of up to four times what rounding is expected to leave are rounding.
EXACT = 4**2

# A derivative needs the search a second time, and finds it already traced.
_search = jax.jit(search)


class Solution(NamedTuple):
    """What step (iv) of the algorithm reports, in the constraint's own parameters.

    Covariances and variance components are those of V(theta); the estimates of them are ``factor`` times those.
    """

    params: Array  # (p,)
    shift: Variables  # true values minus observations
    theta: Array  # (K,)
    spread: Array  # C, with W = C C', (K, K)
    basis: Array  # T, with Phi = T T', (p, p)
    expansion: Expansion  # of Phi in the coordinates of that basis, where it is the identity
    separate: tuple[Array, ...]  # for each term of n separate estimates, l (p, n): each moves Phi there by l l'
    chi2: Array
    factor: Array  # 1, unless ``from_residuals``
    from_residuals: Array
    exact: Array  # the residuals are rounding errors
    status: Array
    effort: Effort
    levels: Variables | None = None  # at which relative errors were taken, unless at the observations
    offset: Array | None = None  # (c, n): the misclosure that a bend is expected to give, if it was corrected for
    sandwich: Sandwich | None = None  # if the residuals gave ``basis``

    @property
    def derivatives(self) -> Array:
        """Of Phi along every independent error of the variances, (J, p, p). The first K are the columns of C."""
        separate = (each.T[:, :, None] * each.T[:, None] for each in self.separate)
        return jnp.concatenate([self.expansion.first, *separate])


def _round(task: Task, unknowns: Unknowns) -> tuple[Unknowns, Round]:
    found = one_round(task, unknowns, newton=jnp.array(False), differentiated=True)
    # A variance whose replicates are identical stays at zero, and its step would make the implicit system singular.
    sizes = jnp.where(found.scoring.deviations > 0, found.moved.sizes, lax.stop_gradient(found.moved.sizes))
    return found.moved._replace(sizes=sizes), found


def _units(task: Task, unknowns: Unknowns, found: Round) -> Units[Unknowns]:
    """Maps of a change of the unknowns into standard uncertainties, and back."""
    deviations = [jnp.sqrt(v) for v in found.problem.variances(found.theta)][: len(unknowns.shift)]
    sizes = Unknowns(jnp.ones(()), tuple(deviations), found.scoring.deviations, tuple(map(jnp.abs, unknowns.levels)))
    sizes = jax.tree.map(lambda size: jnp.where(size > 0, size, 1).astype(found.theta.dtype), sizes)

    def scaled(matrix: Array, power: int, change: Unknowns) -> Unknowns:
        change = change._replace(params=small.matmul(matrix, change.params))
        return jax.tree.map(lambda move, size: move * size**power, change, sizes)

    basis = found.step.basis
    return (lambda change: scaled(found.step.lower.T, -1, change)), (lambda change: scaled(basis, 1, change))


def _redundancy(problem: Problem, step: Step) -> Array | int:
    return problem.count * len(step.linearisation.misclosure) - len(step.lower)


def _factor(problem: Problem, step: Step, from_residuals: Array) -> Array:
    """What V is multiplied by: chi-square over its degrees of freedom, if that gives its size."""
    scatter, redundancy = step.chi2, _redundancy(problem, step)
    if problem.bounds is not None:  # what a bound adds to chi-square is no scatter
        scatter = at_least(scatter - jnp.sum(step.coordinates**2), EXACT * epsilon(scatter) * scatter)
    return jnp.where(from_residuals, jnp.where(redundancy > 0, scatter / at_least(redundancy, 1), jnp.nan), 1)


def _corrected_for_bend(
    find: Callable[[Task], tuple[Unknowns, tuple[Array, Effort]]], task: Task
) -> tuple[Task, Unknowns, Array, Effort]:
    """Fit, and fit again with the misclosure that the first fit's bend is expected to give, at the same levels.

    The two fits are passes of one loop, so that the search is compiled once.
    """

    def fit(task: Task, _: None) -> tuple[Task, tuple[Unknowns, tuple[Array, Effort], Array | None]]:
        unknowns, report = find(task)
        problem, evidence, sizes = task.at(unknowns)
        theta = evidence.mixed(sizes)
        step = take_step(problem, theta, unknowns.params, unknowns.shift)
        offset = bend(problem, theta, unknowns.params, step, _factor(problem, step, evidence.from_residuals))[0]
        levels = task.levels and task.levels._replace(start=unknowns.levels, move=jnp.array(False))
        second = with_offset(task, jnp.where(jnp.isfinite(offset), offset, 0))._replace(levels=levels)
        return second, (unknowns, report, problem.offset)

    def with_offset(task: Task, offset: Array) -> Task:
        return task._replace(problem=replace(task.problem, offset=offset))

    like = jax.eval_shape(take_step, task.problem, task.evidence.sizes, task.starts[0], ()).linearisation.misclosure
    _, both = lax.scan(fit, with_offset(task, jnp.zeros(like.shape, like.dtype)), length=2)
    (_, (status, effort), _), (unknowns, last, offset) = (jax.tree.map(lambda each, k=k: each[k], both) for k in (0, 1))
    return with_offset(task, offset), unknowns, jnp.where(status == Status.OK, last[0], status), effort.plus(last[1])


def estimate(task: Task, second_order: bool = False, guarded: bool = True, groups: Groups | None = None) -> Solution:
    """The estimates, which are differentiable in the task. ``second_order`` allows for noise in the true values.

    If not ``guarded``, the status is a failure wherever the plain iteration does not do. With ``groups``, the
    covariance is their sandwich.
    """
    find = partial(fixed_point, _search if guarded else plain_search, _round, _units)
    if second_order and task.problem.curved:
        task, unknowns, status, effort = _corrected_for_bend(find, task)
    else:
        unknowns, (status, effort) = find(task)
    return describe(task, unknowns, status, second_order, groups)._replace(effort=effort)


def describe(
    task: Task, unknowns: Unknowns, status: Array, second_order: bool = False, groups: Groups | None = None
) -> Solution:
    """Steps (iii) and (iv) of the algorithm, at given estimates. They take the tiny step that is left, at no cost."""
    (problem, evidence, sizes), params = task.at(unknowns), unknowns.params
    theta, from_residuals, count = evidence.mixed(sizes), evidence.from_residuals, evidence.estimated
    step = take_step(problem, theta, params, unknowns.shift)
    spread = jnp.where(from_residuals, 0, spread_of(problem.observations, evidence, sizes, step))

    first, bias = jnp.zeros((0, *step.lower.shape), theta.dtype), jnp.zeros_like(step.lower)
    if count:
        first, bias = expand_linearised(problem.tangent_at(theta), step.orthonormal, theta, spread[:, :count])
    separate = [separately(each, step) for each in evidence.separate]
    for loadings, trace in separate:
        bias = bias - 2 * small.gram((loadings * trace[None],), (loadings,))
    # Where chi-square gives the size of V, Phi is proportional to the one component that is not zero.
    scaling = jnp.where(from_residuals & (theta > 0), jnp.sqrt(2 / at_least(_redundancy(problem, step), 1)), 0)
    scaling, factor = scaling.astype(theta.dtype), _factor(problem, step, from_residuals)
    first = jnp.pad(first, ((0, len(theta) - count), (0, 0), (0, 0)))
    first = first + jnp.where(np.eye(len(params), dtype=bool), scaling[:, None, None], 0)

    basis = step.basis
    if second_order:
        basis = small.matmul(basis, widening(problem, theta, spread[:, :count], params, step, factor))
    floor, scale = rounding_floor(problem, params, step), at_least(step.chi2, 1.0 - from_residuals)
    exact, of_sandwich = step.chi2 <= EXACT * floor, None
    if groups is not None:
        root, of_sandwich, exists = sandwich.estimate(step, groups, factor)
        status = jnp.where((status == Status.OK) & (exact | ~exists), Status.NOT_IDENTIFIED, status)
        # Of the estimated variances, only those of errors that all points share still matter.
        shared = [all(term.is_shared for term in terms) and bool(terms) for terms in problem.components]
        undone = small.solve_lower(root.T, jnp.eye(len(root), dtype=root.dtype), transposed=True)
        first = jnp.where(np.array(shared, bool)[:, None, None], undone @ first @ undone.T, 0)
        basis, bias, separate = small.matmul(basis, root), 0 * bias, [(0 * each, trace) for each, trace in separate]
    finite = jnp.isfinite(step.chi2 + jnp.sum(basis) + jnp.sum(bias))
    status = jnp.where((status == Status.OK) & ~finite, Status.NOT_FINITE, status)
    last = problem.bounds, params, step.lower, step.coordinates
    stationary = is_stationary(jnp.sum(allowed(*last) ** 2), RECHECK * scale, floor)
    return Solution(
        params=params + lax.stop_gradient(jnp.where(stationary, landing(*last) - params, 0)),
        shift=step.shift,
        theta=theta,
        spread=spread + jnp.diag(scaling * theta),
        basis=basis,
        expansion=Expansion(first, bias),
        separate=tuple(loadings for loadings, _ in separate),
        chi2=step.chi2,
        factor=factor,
        from_residuals=from_residuals,
        exact=exact,
        status=jnp.where((status == Status.OK) & ~stationary, Status.NOT_CONVERGED, status),
        effort=Effort.none(),
        levels=unknowns.levels or None,
        offset=problem.offset,
        sandwich=of_sandwich,
    )
