"""A solved fit, as a pure function of its setup. Every fit, study, bootstrap and design criterion runs ``solve``."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import Status
from jaxcal.base.pytrees import pytree
from jaxcal.calibration.components import components_of, index_of, least_dof, variance_names
from jaxcal.calibration.curves import Curve
from jaxcal.calibration.models.base import Frame
from jaxcal.calibration.problems import in_frame, make_problem
from jaxcal.calibration.setup import Setup
from jaxcal.calibration.starting import make_start
from jaxcal.core import small
from jaxcal.core.estimator import Solution, estimate
from jaxcal.core.kenward_roger import Reference, moments, reference
from jaxcal.core.numerics import blank, safe_sqrt
from jaxcal.core.problem import Problem, Step, Variables, take_step
from jaxcal.runtime.compiling import compiled


class Estimates(NamedTuple):
    """The solution in the user's parameters."""

    params: Array
    loadings: Array  # (p, q), with cov = loadings loadings'
    cov: Array
    stderr: Array
    cov_adjusted: Array
    reference: Reference
    variances: Array
    variances_cov: Array


@pytree
@dataclass(frozen=True)
class Solved:
    """All that is known of a fit. Every interval, diagnostic, plot and file is a function of this record."""

    setup: Setup
    solution: Solution
    frame: Frame | None
    fitted_levels: Variables | None  # at which relative uncertainties were taken, unless at the observed means
    estimates: Estimates

    @property
    def curve(self) -> Curve:
        return Curve.of(self.setup, self.frame)

    @property
    def levels(self) -> Variables:
        return self.fitted_levels or tuple(map(jnp.asarray, self.setup.means))

    @property
    def true_values(self) -> Variables:
        return tuple(mean + move for mean, move in zip(self.setup.means, self.solution.shift, strict=True))

    def variance(self, name: str) -> Any:
        """The estimate of a variance component; None if the fit has none of that name."""
        index = index_of(self.setup, name)
        return None if index is None else self.solution.factor * self.solution.theta[index]

    def relinearise(self) -> tuple[Problem, Step]:
        """The linearised model at the solution."""
        problem, solution = in_frame(make_problem(self.setup, self.levels), self.frame), self.solution
        return problem, take_step(problem, solution.theta, solution.params, solution.shift if problem.curved else ())


def _fitted_levels(setup: Setup) -> Variables:
    """True values from a first fit. A common relative error does not move them, so that fit leaves it out."""
    sides = tuple(side.restated(u_rel_common=None) for side in setup.sides)
    options = setup.options._replace(relative_to="observed", second_order=False)
    return solve(replace(setup, sides=sides, options=options)).true_values


@compiled()
def _solve(setup: Setup) -> tuple[Solution, Frame | None, Variables | None, Estimates]:
    levels = _fitted_levels(setup) if setup.options.relative_to == "fitted" else None
    task, frame, identified = make_start(setup, levels or setup.means)
    solution = estimate(task, setup.options.second_order)
    estimates = to_estimates(setup, solution, frame)

    status = jnp.where(identified, solution.status, Status.NOT_IDENTIFIED)
    stderr = jnp.where(setup.redundancy > 0, estimates.stderr, 0)
    representable = jnp.isfinite(jnp.sum(estimates.params) + jnp.sum(stderr))
    status = jnp.where((status == Status.OK) & ~representable, Status.NOT_FINITE, status)
    status = jnp.where(jnp.isfinite(jnp.sum(sum(setup.means))), status, Status.INVALID_INPUT)
    solution, estimates = blank((solution._replace(status=status), estimates), status)
    return solution, frame, levels, estimates


def solve(setup: Setup) -> Solved:
    """Fit. Where the status is not OK, every number is NaN."""
    return Solved(setup, *_solve(setup))


def to_estimates(setup: Setup, solution: Solution, frame: Frame | None) -> Estimates:
    """From the estimator's coordinates to the user's."""
    params, change = jax.linearize(Curve.of(setup, frame).to_params, solution.params)
    unscaled = jax.vmap(change, in_axes=1, out_axes=1)(solution.basis)
    cov = solution.factor * small.gram((unscaled,), (unscaled,))
    bias = solution.factor * small.gram((small.matmul(unscaled, solution.expansion.bias),), (unscaled,))
    law = reference(*moments(solution.expansion.first), len(setup.free), least_dof(setup))

    components = components_of(setup)
    placed = np.array([[name == each.name for each in components] for name in variance_names(setup)], params.dtype)
    spread = solution.factor * small.matmul(jnp.asarray(placed), solution.spread)
    return Estimates(
        params=params,
        loadings=safe_sqrt(solution.factor) * unscaled,
        cov=cov,
        stderr=safe_sqrt(jnp.diagonal(cov)),
        cov_adjusted=cov - (bias + bias.T) / 2,
        reference=law._replace(dof=jnp.where(jnp.isnan(solution.factor), jnp.nan, law.dof)),
        variances=solution.factor * small.matmul(jnp.asarray(placed), solution.theta),
        variances_cov=small.gram((spread,), (spread,)),
    )
