"""A solved fit, as a pure function of its setup.

Every fit, study and bootstrap runs ``_estimate``: through ``solve`` if it is traced, and else through ``padding``. A
short batch takes its steps one after the other, in ``batches``.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import Status
from jaxcal.base.pytrees import pytree
from jaxcal.calibration.estimation.components.base import TYPE_A, Data, name_of, shares_of, variance_names
from jaxcal.calibration.estimation.components.functions import places_of_deviations, to_values
from jaxcal.calibration.estimation.curves import Curve
from jaxcal.calibration.estimation.problems import make_problem
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.starting import Start, make_start
from jaxcal.calibration.models.base import Frame
from jaxcal.core import estimator, small
from jaxcal.core.kenward_roger import FLaw
from jaxcal.core.numerics import nan_if_failed, safe_sqrt
from jaxcal.core.observations import Variables
from jaxcal.core.problem import Problem
from jaxcal.core.search import Finder, plain_search, search
from jaxcal.core.solution import Solution
from jaxcal.core.step import Step, take_step
from jaxcal.runtime.compiling import compiled


class ShownComponents(NamedTuple):
    """The components as users see them, where that is not as the estimator has them."""

    theta: Array  # (K,)
    spread: Array  # (K, K)


class Estimates(NamedTuple):
    """What the estimator gives: its solution in the model's coefficients in a frame, and that in the user's terms."""

    solution: Solution
    frame: Frame | None
    params: Array
    loadings: Array  # (all parameters, free ones), with cov = loadings loadings'
    cov: Array  # Phi, 2007 eq. 13
    stderr: Array
    cov_adjusted: Array  # Phi_A, eq. 22
    reference: FLaw  # m and lambda, eq. 27
    variances: Array
    variances_cov: Array  # W, eq. 18
    values: ShownComponents | None = None


@pytree
@dataclass(frozen=True)
class Solved:
    """All that is known of a fit. Every interval, diagnostic, plot and file is a function of this record."""

    setup: Setup
    estimates: Estimates

    @property
    def solution(self) -> Solution:
        return self.estimates.solution

    @property
    def frame(self) -> Frame | None:
        return self.estimates.frame

    @property
    def curve(self) -> Curve:
        return Curve.of(self.setup, self.frame)

    @property
    def levels(self) -> Variables:
        """At which relative errors were taken."""
        return self.solution.levels or self.setup.means  # type: ignore[return-value]

    @property
    def data(self) -> Data:
        return Data(self.setup, self.levels)

    @property
    def true_values(self) -> Variables:
        return tuple(move + mean for mean, move in zip(self.setup.means, self.solution.shift, strict=True))

    @property
    def values(self) -> ShownComponents:
        return self.estimates.values or ShownComponents(self.solution.theta, self.solution.spread)

    @property
    def components(self) -> dict[str, Array]:
        """The estimates of the variance components that users are told of."""
        factor = self.solution.factor
        theta = self.values.theta
        return {name: factor * theta[..., index] * share for name, (index, share) in shares_of(self.setup).items()}

    def variance(self, name: str) -> Array | None:
        """The estimate of a variance component; None if the fit has none of that name."""
        return self.components.get(name)

    @property
    def has_unassigned_scatter(self) -> bool:
        """Whether only the residuals of a concrete fit show its scatter, and nothing says whose that is."""
        setup = self.setup
        if setup.is_curve and setup.y.stated.is_unassigned:
            return True
        return bool(self.solution.from_residuals) and not setup.options.rescale and setup.variance_ratio is None

    def with_solution(self, frame: Frame | None = None, **changes: Array | Variables) -> "Solved":
        """With some fields of the solution replaced, and perhaps the frame. The user's estimates stay as they are."""
        solution = self.solution._replace(**changes)  # type: ignore[arg-type]
        return Solved(self.setup, self.estimates._replace(solution=solution, frame=frame or self.frame))

    @property
    def problem(self) -> Problem:
        return make_problem(self.data, self.frame, self.solution.offset)

    @jax.jit
    def relinearise(self) -> tuple[Problem, Step]:
        """The linearised model at the solution."""
        problem = self.problem
        solution = self.solution
        return problem, take_step(problem, solution.theta, solution.params, solution.shift if problem.curved else ())


def _estimate(setup: Setup, find: Finder) -> Estimates:
    start = make_start(setup)
    return estimates_at(setup, start, estimator.locate(start.task, setup.options.second_order, find))


def estimates_at(setup: Setup, start: Start, located: estimator.Located) -> Estimates:
    task, frame, identified = start
    solution = estimator.solution_at(task, located, setup.options.second_order, setup.inference.groups(setup))
    estimates = to_estimates(setup, solution, frame)

    # An exact fit may have no uncertainty, which is no failure. A parameter that overflows in the user's units is one.
    stderr = jnp.where(setup.redundancy > 0, estimates.stderr, 0)
    representable = jnp.isfinite(jnp.sum(estimates.params) + jnp.sum(stderr))
    status = jnp.where(identified, solution.status, Status.NOT_IDENTIFIED)
    status = jnp.where((status == Status.OK) & ~representable, Status.NOT_FINITE, status)
    status = jnp.where(jnp.isfinite(jnp.sum(sum(setup.means))), status, Status.INVALID_INPUT)
    return with_status(estimates, status)


def with_status(estimates: Estimates, status: Array) -> Estimates:
    """Where the status is not OK, every number becomes NaN. The frame stays."""
    marked = estimates._replace(solution=estimates.solution._replace(status=status), frame=None)
    return nan_if_failed(marked, status)._replace(frame=estimates.frame)


@compiled(on_host=True)
def estimate(setup: Setup) -> Estimates:
    """The estimator, for a setup from ``for_estimator``."""
    return _estimate(setup, search)


@compiled(on_host=True)
def estimate_plainly(setup: Setup) -> Estimates:
    """The same, but it fails on the few data that need the safeguards. It compiles in about half of the time."""
    return _estimate(setup, plain_search)


def for_estimator(setup: Setup) -> Setup:
    """Without ``wald``, which ``solved_from`` applies. So fits with and without it share the estimator's program."""
    return replace(setup, options=setup.options._replace(wald=False)) if setup.options.wald else setup


def solved_from(setup: Setup, estimates: Estimates) -> Solved:
    return Solved(setup, setup.inference.covariance(estimates))


def solve(setup: Setup) -> Solved:
    return solved_from(setup, estimate(for_estimator(setup)))


def corrects_bend(setup: Setup) -> bool:
    return setup.options.second_order and not setup.model.straight


def values_of(setup: Setup, solution: Solution) -> ShownComponents | None:
    if not setup.has_function:
        return None
    theta, change = jax.linearize(partial(to_values, setup), solution.theta)
    return ShownComponents(theta, jax.vmap(change, in_axes=1, out_axes=1)(solution.spread))


def _variances(setup: Setup, factor: Array, values: ShownComponents) -> tuple[Array, Array]:
    """Those that ``variance_names`` lists, and their covariance."""
    theta, spread = values
    shares = [{part.name: share for part, share in each.parts(setup)} for each in setup.components]
    for variable, k in places_of_deviations(setup).items():
        is_own = np.arange(len(theta)) == k
        spread = jnp.where(is_own, 2 * theta, 1)[:, None] * spread
        theta = jnp.where(is_own, theta**2, theta)
        shares[k] = {name_of(setup, variable, TYPE_A): 1}
    placed = jnp.array([[own.get(name, 0) for own in shares] for name in variance_names(setup)], theta.dtype)
    spread = factor * small.matmul(placed, spread)
    return factor * small.matmul(placed, theta), small.gram((spread,), (spread,))


def to_estimates(setup: Setup, solution: Solution, frame: Frame | None) -> Estimates:
    """From the estimator's coordinates to the user's."""
    params, to_users_change = jax.linearize(Curve.of(setup, frame).to_params, solution.params)
    basis = jax.vmap(to_users_change, in_axes=1, out_axes=1)(solution.basis)
    cov = solution.factor * small.gram((basis,), (basis,))
    bias = solution.factor * small.gram((small.matmul(basis, solution.expansion.bias),), (basis,))
    law = setup.inference.law(setup, solution)

    values = values_of(setup, solution)
    variances, variances_cov = _variances(
        setup, solution.factor, values or ShownComponents(solution.theta, solution.spread)
    )
    return Estimates(
        solution=solution,
        frame=frame,
        params=params,
        loadings=safe_sqrt(solution.factor) * basis,
        cov=cov,
        stderr=safe_sqrt(small.diagonal(cov)),
        cov_adjusted=cov - (bias + bias.T) / 2,
        reference=law._replace(dof=jnp.where(jnp.isnan(solution.factor), jnp.nan, law.dof)),
        variances=variances,
        variances_cov=variances_cov,
        values=values,
    )
