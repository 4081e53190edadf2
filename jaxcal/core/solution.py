"""Steps (iii) and (iv) of the 2007 algorithm: from the estimates to all that their inference needs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import sandwich, small
from jaxcal.core.bounds import allowed, landing
from jaxcal.core.kenward_roger import Expansion, expand_linearised
from jaxcal.core.numerics import at_least, epsilon
from jaxcal.core.observations import Variables
from jaxcal.core.problem import Problem
from jaxcal.core.safeguards.descent import Effort
from jaxcal.core.sandwich import Groups, Sandwich
from jaxcal.core.second_order import widening
from jaxcal.core.step import Step, rounding_floor, take_step
from jaxcal.core.task import Task, Unknowns
from jaxcal.core.tolerances import is_stationary
from jaxcal.core.variances import Evidence, separately, spread_of

# The search's answer is checked at a fresh linearisation, where rounding may make the step ten times as long.
RECHECK = 100
# Residuals of up to four times what rounding is expected to leave are rounding.
EXACT = 4**2


class Solution(NamedTuple):
    """What step (iv) of the algorithm reports, in the constraint's own parameters.

    Multiply Phi and theta by ``factor`` to get their estimates. It is 1 unless chi-square gives the size of V.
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


class _Covariance(NamedTuple):
    """Phi, and how it changes with the errors of the variances. The fields are those of ``Solution``."""

    basis: Array
    expansion: Expansion
    separate: tuple[Array, ...]
    sandwich: Sandwich | None = None


def _redundancy(problem: Problem, step: Step) -> Array | int:
    return problem.count * len(step.linearisation.misclosure) - len(step.lower)


def factor_of(problem: Problem, step: Step, from_residuals: Array) -> Array:
    """What V is multiplied by: chi-square over its degrees of freedom, if that gives its size."""
    redundancy = _redundancy(problem, step)
    scatter = step.chi2
    if problem.bounds is not None:  # what a bound adds to chi-square is no scatter
        scatter = at_least(scatter - jnp.sum(step.coordinates**2), EXACT * epsilon(scatter) * scatter)
    mean_square = jnp.where(redundancy > 0, scatter / at_least(redundancy, 1), jnp.nan)
    return jnp.where(from_residuals, mean_square, 1)


def _relative_errors_from_chi2(problem: Problem, evidence: Evidence, theta: Array, step: Step) -> Array:
    """Where chi-square gives the size of V, the one component that is not zero has the relative error sqrt(2 / dof)."""
    relative_error = jnp.sqrt(2 / at_least(_redundancy(problem, step), 1))
    return jnp.where(evidence.from_residuals & (theta > 0), relative_error, 0).astype(theta.dtype)


def _of_model(
    problem: Problem, evidence: Evidence, theta: Array, step: Step, spread: Array, relative_errors: Array
) -> _Covariance:
    """Phi of 2007 eq. 13, with its derivatives for eq. 19 to 22. The variances' errors come from three sources."""
    # The components that the replicates or the likelihood estimate.
    count = evidence.estimated
    first = jnp.zeros((0, *step.lower.shape), theta.dtype)
    bias = jnp.zeros_like(step.lower)
    if count:
        first, bias = expand_linearised(problem.tangent_at(theta), step, theta, spread[:, :count])
    first = jnp.pad(first, ((0, len(theta) - count), (0, 0), (0, 0)))

    # A component that chi-square estimates is all of V, so Phi is proportional to it.
    first = first + jnp.where(np.eye(len(step.lower), dtype=bool), relative_errors[:, None, None], 0)

    # Stated uncertainties that are estimates, one for each point.
    separate = [separately(estimates, step) for estimates in evidence.separate]
    for loadings, trace in separate:
        bias = bias - 2 * small.gram((loadings * trace[None],), (loadings,))
    return _Covariance(step.basis, Expansion(first, bias), tuple(loadings for loadings, _ in separate))


def _sandwiched(
    model: _Covariance, problem: Problem, step: Step, groups: Groups, factor: Array
) -> tuple[_Covariance, Array]:
    """The covariance that the residuals give in place of the model's, and whether it exists."""
    root, of_sandwich, exists = sandwich.estimate(step, groups, factor)
    to_new_basis = small.solve_lower(root.T, jnp.eye(len(root), dtype=root.dtype), transposed=True)
    # Of the estimated variances, only those of errors that all points share still matter.
    is_shared = np.array([bool(terms) and all(term.is_shared for term in terms) for terms in problem.components], bool)
    first = jnp.where(is_shared[:, None, None], to_new_basis @ model.expansion.first @ to_new_basis.T, 0)
    expansion = Expansion(first, 0 * model.expansion.bias)
    separate = tuple(0 * loadings for loadings in model.separate)
    return _Covariance(small.matmul(model.basis, root), expansion, separate, of_sandwich), exists


def _last_step(problem: Problem, evidence: Evidence, params: Array, step: Step, floor: Array) -> tuple[Array, Array]:
    """The parameters after the tiny step that is left, which costs nothing here; and whether it is tiny."""
    distance = jnp.sum(allowed(problem.bounds, params, step.lower, step.coordinates) ** 2)
    scale = at_least(step.chi2, 1.0 - evidence.from_residuals)
    is_tiny = is_stationary(distance, RECHECK * scale, floor)
    change = landing(problem.bounds, params, step.lower, step.coordinates) - params
    return params + lax.stop_gradient(jnp.where(is_tiny, change, 0)), is_tiny


def _failed_if(condition: Array, failure: Status, status: Array) -> Array:
    """An earlier failure stays."""
    return jnp.where((status == Status.OK) & condition, failure, status)


def describe(
    task: Task, unknowns: Unknowns, status: Array, second_order: bool = False, groups: Groups | None = None
) -> Solution:
    """Linearise once more at the estimates, and find W (2007 eq. 18), Phi (eq. 13) and Phi's derivatives there."""
    problem, evidence, raw_theta = task.at(unknowns)
    theta = evidence.mixed(raw_theta)
    step = take_step(problem, theta, unknowns.params, unknowns.shift)
    factor = factor_of(problem, step, evidence.from_residuals)
    floor = rounding_floor(problem, unknowns.params, step)
    is_exact = step.chi2 <= EXACT * floor

    spread = jnp.where(evidence.from_residuals, 0, spread_of(problem.observations, evidence, raw_theta, step))
    relative_errors = _relative_errors_from_chi2(problem, evidence, theta, step)
    covariance = _of_model(problem, evidence, theta, step, spread, relative_errors)
    if second_order:
        wider = widening(problem, theta, spread[:, : evidence.estimated], unknowns.params, step, factor)
        covariance = covariance._replace(basis=small.matmul(covariance.basis, wider))
    if groups is not None:
        covariance, exists = _sandwiched(covariance, problem, step, groups, factor)
        status = _failed_if(is_exact | ~exists, Status.NOT_IDENTIFIED, status)

    is_finite = jnp.isfinite(step.chi2 + jnp.sum(covariance.basis) + jnp.sum(covariance.expansion.bias))
    status = _failed_if(~is_finite, Status.NOT_FINITE, status)
    params, has_arrived = _last_step(problem, evidence, unknowns.params, step, floor)
    status = _failed_if(~has_arrived, Status.NOT_CONVERGED, status)
    return Solution(
        params=params,
        shift=step.shift,
        theta=theta,
        spread=spread + jnp.diag(relative_errors * theta),
        basis=covariance.basis,
        expansion=covariance.expansion,
        separate=covariance.separate,
        chi2=step.chi2,
        factor=factor,
        from_residuals=evidence.from_residuals,
        exact=is_exact,
        status=status,
        effort=Effort.none(),
        levels=unknowns.levels or None,
        offset=problem.offset,
        sandwich=covariance.sandwich,
    )
