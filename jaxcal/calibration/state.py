"""A solved fit, as a pure function of its setup. Every fit, study, bootstrap and design criterion runs ``solve``."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import Status
from jaxcal.calibration.models.base import Frame
from jaxcal.calibration.readings import assemble
from jaxcal.calibration.setup import Curve, Setup, make_problem
from jaxcal.calibration.starting import make_task
from jaxcal.core import small
from jaxcal.core.components import Replication
from jaxcal.core.estimator import Solution, estimate
from jaxcal.core.kenward_roger import Reference, moments, reference
from jaxcal.core.numerics import safe_sqrt
from jaxcal.core.problem import Problem, Step, Variables, take_step


class State(NamedTuple):
    """Together with the setup, all that inference needs."""

    solution: Solution
    frame: Frame | None
    levels: Variables | None  # at which relative uncertainties were taken, unless at the observed means


class Estimates(NamedTuple):
    params: Array
    loadings: Array  # (p, q), with cov = loadings loadings'
    cov: Array
    stderr: Array
    cov_adjusted: Array
    reference: Reference
    variances: Array
    variances_cov: Array


def curve_of(setup: Setup, state: State) -> Curve:
    return Curve(setup.model, state.frame, setup.fixed, setup.options)


def levels_of(setup: Setup, state: State) -> Variables:
    return state.levels or tuple(jnp.asarray(side.mean) for side in setup.variables)


def relinearise(setup: Setup, state: State) -> tuple[Problem, Replication, Step]:
    """The linearised model at the solution."""
    problem, replication = make_problem(setup, state.frame, levels_of(setup, state))
    solution = state.solution
    return (
        problem,
        replication,
        take_step(problem, solution.theta, solution.params, solution.shift if problem.curved else ()),
    )


def _fitted_levels(setup: Setup) -> Variables:
    """True values from a first fit. A common relative error does not move them, so that fit leaves it out."""
    variables = tuple(assemble(s.mean, s._replicates, replace(s._stated, u_rel_common=None)) for s in setup.variables)
    options = setup.options._replace(relative_to="observed", second_order=False)
    first, _ = solve(replace(setup, variables=variables, options=options))
    return tuple(side.mean + move for side, move in zip(setup.variables, first.solution.shift, strict=True))


def solve(setup: Setup) -> tuple[State, Estimates]:
    """Fit. Where the status is not OK, every number is NaN."""
    means = tuple(side.mean for side in setup.variables)
    levels = _fitted_levels(setup) if setup.options.relative_to == "fitted" else None
    task, frame, identified = make_task(setup, levels or means)
    solution = estimate(task, setup.options.second_order)
    estimates = to_estimates(setup, State(solution, frame, levels))

    status = jnp.where(identified, solution.status, Status.NOT_IDENTIFIED)
    representable = jnp.isfinite(jnp.sum(estimates.params) + (jnp.sum(estimates.stderr) if setup.redundancy else 0))
    status = jnp.where((status == Status.OK) & ~representable, Status.NOT_FINITE, status)
    status = jnp.where(jnp.isfinite(jnp.sum(sum(means))), status, Status.INVALID_INPUT)

    def blank(leaf: Array) -> Array:
        return jnp.where(status == Status.OK, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    solution, estimates = jax.tree.map(blank, (solution._replace(status=status), estimates))
    return State(solution, frame, levels), estimates


def to_estimates(setup: Setup, state: State) -> Estimates:
    """From the estimator's coordinates to the user's."""
    solution, curve = state.solution, curve_of(setup, state)
    params, change = jax.linearize(curve.to_params, solution.params)
    unscaled = jax.vmap(change, in_axes=1, out_axes=1)(solution.basis)
    loadings = safe_sqrt(solution.factor) * unscaled
    cov = solution.factor * small.gram((unscaled,), (unscaled,))
    bias = solution.factor * small.gram((small.matmul(unscaled, solution.expansion.bias),), (unscaled,))
    law = reference(*moments(solution.expansion.first), len(setup.free), setup.least_dof)

    count = len(setup.variables) + setup.options.excess
    places = () if setup.options.rescale else setup.estimated + (count - 1,) * setup.options.excess
    placed = np.eye(count, dtype=params.dtype)[:, list(places)]
    spread = solution.factor * small.matmul(jnp.asarray(placed), solution.spread[: len(places)])
    return Estimates(
        params=params,
        loadings=loadings,
        cov=cov,
        stderr=safe_sqrt(jnp.diagonal(cov)),
        cov_adjusted=cov - (bias + bias.T) / 2,
        reference=law._replace(dof=jnp.where(jnp.isnan(solution.factor), jnp.nan, law.dof)),
        variances=solution.factor * small.matmul(jnp.asarray(placed), solution.theta[: len(places)]),
        variances_cov=small.gram((spread,), (spread,)),
    )
