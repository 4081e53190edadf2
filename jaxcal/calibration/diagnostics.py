"""How well the model fits, and which objects decide the result."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.calibration.intervals import Test, displacement
from jaxcal.calibration.setup import Setup
from jaxcal.calibration.state import Estimates, State, relinearise, solve
from jaxcal.core import lines
from jaxcal.core.components import Replication, traces
from jaxcal.core.distributions import f_sf
from jaxcal.core.kenward_roger import reference
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.core.problem import Problem, Step
from jaxcal.runtime.compiling import compiled


class Diagnostics(NamedTuple):
    """Arrays are (n,), or (n, c) for c constraints at each point."""

    lack_of_fit: Test  # NaN where the residuals gave the variance, or there are none
    residuals: Array  # y - f(x), linearised at the fitted true values
    standardised_residuals: Array  # each against what the other objects predict, in standard deviations
    leverage: Array  # sums to the number of free parameters
    max_weighted_deviation: Array  # the largest |fitted - observed| / u; ISO 6143 asks for at most 2
    second_order_factor: Array  # what second_order multiplies a line's slope uncertainty by; 1 for other models
    gain_bias: Array  # from taking u_rel_common at the observed means, in units of that uncertainty


class Influence(NamedTuple):
    """The fit without each object in turn; NaN where that fit fails."""

    params: Array  # (n, p)
    cook: Array  # (n,): the squared change in standard uncertainties, for each free parameter


def _lack_of_fit(setup: Setup, state: State, problem: Problem, replication: Replication, step: Step) -> Test:
    """Kenward and Roger's test of chi-square at the pooled variances, which do not depend on the residuals."""
    rank, solution = setup.redundancy, state.solution
    if not rank or setup.options.rescale:
        return Test(*jnp.full(3, jnp.nan))
    chi2, a1, a2 = step.chi2, 0 * step.chi2, 0 * step.chi2
    if len(solution.theta):
        found = traces(problem, replication.pooled, step, replication.pooled_spread)
        chi2, a1, a2 = found.chi2, jnp.sum(found.first**2), jnp.trace(found.second)
    law = reference(a1, a2, rank)
    statistic = law.scale * chi2.clip(0) / rank
    test = jnp.stack([statistic, law.dof, f_sf(statistic, rank, law.dof)])
    return Test(*jnp.where(solution.from_residuals | jnp.isnan(statistic), jnp.nan, test))


@compiled()
def diagnose(setup: Setup, state: State) -> Diagnostics:
    solution = state.solution
    problem, replication, step = relinearise(setup, state)
    design, misclosure = step.orthonormal_design, step.linearisation.misclosure
    solved, _ = step.structure.solve(step.structure.whiten(jnp.concatenate([design, misclosure[None]])))
    weighted, dual = solved[:-1], solved[-1]
    precision = step.structure.precision()
    remaining = precision - jnp.sum(weighted**2, axis=0)
    testable = (remaining > 1e-10 * precision) & ~(solution.exact & solution.from_residuals)
    standardised = jnp.where(testable, -safe_divide(dual, safe_sqrt(solution.factor * remaining)), jnp.nan)
    sizes = safe_sqrt(solution.factor * jnp.stack(problem.variances(solution.theta)))

    inflation = gain_bias = jnp.zeros_like(step.chi2)
    if problem.straight:
        inflation = lines.slope_inflation(
            problem, solution.theta, solution.spread, solution.params, step, solution.factor
        )
    for side, slope, move in zip(setup.variables, step.linearisation.slopes, solution.shift, strict=True):
        if side.u_rel_common is not None and state.levels is None:
            gain_bias += jnp.abs(jnp.sum(side.u_rel_common * move * jnp.sum(slope * dual, axis=0)))

    def by_point(array: Array) -> Array:
        return array[0] if len(array) == 1 else array.T

    return Diagnostics(
        lack_of_fit=_lack_of_fit(setup, state, problem, replication, step),
        residuals=by_point(-misclosure),
        standardised_residuals=by_point(standardised),
        leverage=by_point(jnp.sum(design * weighted, axis=0)),
        max_weighted_deviation=jnp.max(safe_divide(jnp.abs(jnp.stack(solution.shift)), sizes)),
        second_order_factor=jnp.sqrt(inflation) if problem.straight else 1 + inflation,
        gain_bias=safe_divide(gain_bias, safe_sqrt(solution.factor)),
    )


@compiled()
def leave_one_out(setup: Setup, state: State, estimates: Estimates) -> Influence:
    rows = len(setup.variables[0])
    begun = setup if setup.model.linear else replace(setup, start=estimates.params)
    kept = np.arange(rows - 1)

    def without(row: Array) -> Influence:
        params = solve(begun.take(kept + (kept >= row)))[1].params
        return Influence(params, jnp.mean(displacement(setup, state, estimates, params, setup.model.linear) ** 2))

    lanes = max(1, 2**22 // sum(leaf.size for leaf in jax.tree.leaves(setup)))
    return jax.lax.map(without, jnp.arange(rows), batch_size=min(rows, lanes))
