"""The variance components theta, and their covariance W.

Pooled from the replicates, each is a mean square s^2 on f degrees of freedom (2007 eq. 16 and 17), and W is
diag(2 s^4 / f) (eq. 18). MINQUE uses the residuals too (2011 eq. 8 and 9). With G_k = B V_k B' it solves S theta = q:

    S_kl = tr(Q G_k Q G_l) + [k = l] f_k / theta_k^2
    q_k = w' Q G_k Q w - tr(Q G_k Q G_0) + f_k s_k^2 / theta_k^2

and W = 2 S^-1. Iterated, that is Fisher scoring of the restricted likelihood, whose derivatives are those traces.
"""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base.pytrees import pytree, static
from jaxcal.core import small
from jaxcal.core.numerics import at_least, at_most, epsilon, safe_divide, safe_sqrt
from jaxcal.core.observations import Observations
from jaxcal.core.problem import Linearisation
from jaxcal.core.step import Step
from jaxcal.core.terms import variance

# A variance falls by no more than this factor in one step, so that it stays positive; any factor above 1 would do.
STEEPEST_FALL = 5
# Newton's step is taken while each of its pivots is within this factor of Fisher's. Further out it overshoots.
NEWTON_WITHIN = 4
# A function's parameter gets this power of eps (2e-12) more information, so that one which others can replace has some.
RIDGE = 0.75


class Basis(enum.Enum):
    """What a component's size is estimated from."""

    SCATTER = "its own sum of squares"
    BOTH = "its own sum of squares and the residuals"
    RESIDUALS = "the residuals alone; it may be zero"
    FUNCTION = "the likelihood: it is a parameter of a term that is not linear in it"
    CHI_SQUARE = "nothing, unless it is all of V: then chi-square gives it"


SCORED = Basis.BOTH, Basis.RESIDUALS, Basis.FUNCTION


@pytree
@dataclass(frozen=True)
class SeparateEstimates:
    """The stated variances of one variable at its n points, if each is an estimate with an error of its own."""

    deviations: Array  # the standard deviation of each, (n,)
    variable: int = static()


@pytree
@dataclass(frozen=True)
class Evidence:
    """What is known of K components before the fit: K statistics, each with the variance 2 unit^2 / dof.

    Usually a statistic is a mean square that estimates one component, and is its own unit. The estimator works on the
    statistics, which it calls sizes. Components of ``Basis.CHI_SQUARE`` come last.
    """

    pooled: Array  # (K,)
    units: Array  # (K,)
    dof: Array  # (K,)
    sizes: Array  # (K,): the pooled ones; or, if ``from_residuals``, 1 for that component and 0 for the others
    from_residuals: Array  # one component is all of V, and chi-square gives its size
    bases: tuple[Basis, ...] = static()
    correlation: Array | None = None  # of the statistics, (K, K), unless they are independent
    mixing: Array | None = None  # (K, K), unless each statistic estimates its own component
    separate: tuple[SeparateEstimates, ...] = ()

    @classmethod
    def none(cls, like: Array) -> "Evidence":
        """For a V that is known."""
        empty = jnp.zeros(0, like.dtype)
        return cls(empty, empty, empty, empty, jnp.array(False), ())

    def mixed(self, sizes: Array) -> Array:
        """The components for these sizes (K, ...)."""
        return sizes if self.mixing is None else small.matmul(self.mixing, sizes)

    def has(self, *bases: Basis) -> np.ndarray:
        return np.array([basis in bases for basis in self.bases], bool)

    @property
    def estimated(self) -> int:
        """How many components have an uncertainty of their own."""
        return int(np.sum(~self.has(Basis.CHI_SQUARE)))

    @property
    def scored(self) -> list[int]:
        """The places of the components that depend on the residuals, and so on the fit."""
        return np.flatnonzero(self.has(*SCORED)).tolist()

    def completed(self, scored: Array) -> Array:
        """All sizes (K,), from those of the scored components."""
        if not self.scored:
            return self.sizes
        given = dict(zip(self.scored, scored, strict=True))
        whole = jnp.stack([given.get(k, size) for k, size in enumerate(self.sizes)])
        return jnp.where(self.from_residuals, self.sizes, whole)

    @property
    def pooled_spread(self) -> Array:
        """A factor C (K, K) of the pooled components' covariance W = C C', which is 2007 eq. 18."""
        deviations = self.units * safe_sqrt(safe_divide(2, self.dof))
        if self.correlation is None:
            return self.mixed(jnp.diag(deviations))
        return self.mixed(deviations[:, None] * small.cholesky(self.correlation, semidefinite=True))


def select(array: Array, places: list[int], axis: int = 0) -> Array:
    """``array.take(places, axis)`` as slices, which cost a batch nothing."""
    parts = [lax.slice_in_dim(array, k, k + 1, axis=axis) for k in places]
    return jnp.concatenate(parts, axis) if parts else lax.slice_in_dim(array, 0, 0, axis=axis)


@jax.jit
def deviance_parts(data: Observations, theta: Array, model: Linearisation) -> Array:
    """The three parts of -2 log L for the restricted likelihood: log |Z|, log |A' Z^-1 A| and w' Q w.

    The replicates behind a function's variances add their own like to the first and the last.
    """
    structure = data.structure(theta, model.slopes)
    whitened = structure.whiten(jnp.concatenate([model.design, model.misclosure[None]]))
    products = small.gram(whitened, whitened)
    lower = small.cholesky(products[:-1, :-1])
    logdet = structure.logdet()
    chi2 = products[-1, -1] - jnp.sum(small.solve_lower(lower, products[:-1, -1]) ** 2)
    for function in data.functions:
        if function.squares is not None:
            variances = function.term(theta).values
            logdet = logdet + jnp.sum(data.masked(function.squares.dof * jnp.log(variances)))
            chi2 = chi2 + jnp.sum(data.masked(function.squares.sums / variances))
    return jnp.stack([logdet, 2 * jnp.sum(jnp.log(small.diagonal(lower))), chi2])


def deviance(data: Observations, theta: Array, model: Linearisation) -> Array:
    """The same in two parts: both log determinants, and w' Q w."""
    of_z, of_parameters, chi2 = deviance_parts(data, theta, model)
    return jnp.stack([of_z + of_parameters, chi2])


class Traces(NamedTuple):
    """For directions G_k and G_l of Z."""

    first: Array  # tr(Q G_k)
    second: Array  # tr(Q G_k Q G_l)
    quadratic: Array  # w' Q G_k Q w
    cubic: Array  # w' Q G_k Q G_l Q w
    chi2: Array  # w' Q w


@jax.jit
def traces(data: Observations, theta: Array, model: Linearisation, rows: Array, columns: Array) -> Traces:
    """The derivatives of the deviance, for G_k along the columns of ``rows`` (K, J) and G_l along ``columns``."""

    def moved(down: Array, across: Array) -> tuple[Array, Array]:
        value = deviance(data, theta + small.matmul(rows, down) + small.matmul(columns, across), model)
        return value, value

    def gradient(across: Array) -> tuple[Array, tuple[Array, Array]]:
        first, value = jax.jacfwd(moved, has_aux=True)(jnp.zeros_like(rows[0]), across)
        return first, (first, value)

    second, (first, value) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(columns[0]))
    return Traces(first[0], -second[0], -first[1], second[1] / 2, value[1])


def units_of(data: Observations, evidence: Evidence, sizes: Array, step: Step) -> Array:
    """What each size (K,) is measured against, so that zero is an ordinary point.

    One with scatter is its own unit. One without has the size at which it would matter about as much as all of V.
    """
    units = list(jnp.where(evidence.has(Basis.BOTH), sizes, evidence.units))
    for k in np.flatnonzero(evidence.has(Basis.FUNCTION)):
        units[k] = lax.stop_gradient(jnp.where(sizes[k] != 0, jnp.abs(sizes[k]), 1))
    for k in np.flatnonzero(evidence.has(Basis.RESIDUALS)):
        weight = sum(variance(data.components[k], z, variable) for variable, z in enumerate(data.observed))
        share = data.mean(jnp.sum(step.structure.precision(), axis=0) * weight)
        units[k] = lax.stop_gradient(jnp.where(share > 0, safe_divide(1, share), 1))
    return jnp.stack(units)


def _own_dof(evidence: Evidence) -> Array:
    """f_k: none without scatter, and else positive and finite."""
    dof = at_most(jnp.where(evidence.dof > 0, evidence.dof, 1), 1 / epsilon(evidence.dof))
    return jnp.where(evidence.has(Basis.RESIDUALS, Basis.FUNCTION), 0, dof)


class Scoring(NamedTuple):
    """One step of the scored sizes."""

    change: Array
    lowest: Array  # how far they may fall in one step
    deviations: Array  # about their standard deviations
    status: Array | None = None  # if the step is the result of a search, which may fail


@jax.jit
def score(data: Observations, evidence: Evidence, sizes: Array, step: Step, newton: Array) -> Scoring:
    """The change S^-1 q - theta of MINQUE (2011 eq. 8), kept within the sizes' range.

    It converges linearly. With ``newton``, the observed information replaces S near the optimum, which squares the
    error at each step. Its gradient's part is left out: so it is still exact in one step wherever MINQUE's is.
    """
    places, theta, all_units = evidence.scored, evidence.mixed(sizes), units_of(data, evidence, sizes, step)
    directions = select(evidence.mixed(jnp.diag(all_units)), places, axis=1)
    found = traces(data, theta, step.orthonormal, directions, directions)
    bounded = evidence.has(Basis.RESIDUALS)[places]
    own, units, dof, pooled = (select(each, places) for each in (sizes, all_units, _own_dof(evidence), evidence.pooled))

    pull = found.quadratic - found.first
    gradient, fisher = dof * safe_divide(pooled - own, units) + pull, jnp.diag(dof) + found.second
    shares = jnp.where(bounded, safe_divide(small.diagonal(found.second), found.first), 1)
    observed = jnp.diag(dof - 2 * pull * shares) + 2 * found.cubic - found.second
    ratios = (small.diagonal(small.cholesky(observed)) / small.diagonal(small.cholesky(fisher))) ** 2
    near = newton & jnp.all((ratios < NEWTON_WITHIN) & (ratios * NEWTON_WITHIN > 1))
    # The optimum is a fixed point with any such matrix, so its derivatives are never needed.
    sensitivity = small.inverse(lax.stop_gradient(jnp.where(near, observed, fisher)))

    change, lowest = small.matmul(sensitivity, gradient), own / STEEPEST_FALL
    for k in np.flatnonzero(bounded):
        lowest = jnp.where(bounded & may_vanish(data, jnp.where(evidence.has(Basis.RESIDUALS), 0, theta)), 0, lowest)
        furthest = (lowest[k] - own[k]) / units[k]
        overshoot = at_least(furthest - change[k], 0)
        change = change + sensitivity[:, k] * overshoot / sensitivity[k, k]
        # Its own step is set outright, or rounding would lift it off its boundary.
        change = jnp.where((np.arange(len(own)) == k) & (overshoot > 0), furthest, change)
    return Scoring(units * change, lowest, units * safe_sqrt(2 * small.diagonal(sensitivity)))


def _root_with_functions(evidence: Evidence, information: Array, scatter: Array) -> Array:
    """A factor of the sandwich. It is not formed, since in a short series the information is all but singular."""
    own = small.diagonal(information)
    ridge = jnp.diag(jnp.where(evidence.has(Basis.FUNCTION), epsilon(own) ** RIDGE * own, 0))
    is_idle = ~(own > 0)

    def regular(matrix: Array) -> Array:
        return jnp.where(is_idle[:, None] | is_idle[None], np.eye(len(own), dtype=bool), matrix + ridge)

    root = small.matmul(small.inverse(regular(information)), small.cholesky(2 * regular(scatter), semidefinite=True))
    return jnp.where(is_idle[:, None], 0, root)


@jax.jit
def spread_of(data: Observations, evidence: Evidence, sizes: Array, step: Step) -> Array:
    """A factor C (K, K) of the components' covariance W = C C'.

    Without scored components this is 2007 eq. 18, and with only those it is W = 2 S^-1 of 2011 eq. 9. In general each
    size solves its own equation, and W is the sandwich of those equations' derivatives and their covariance.
    """
    if not evidence.scored:
        return evidence.pooled_spread
    units, dof = units_of(data, evidence, sizes, step), _own_dof(evidence)
    directions, scored = evidence.mixed(jnp.diag(units)), evidence.has(*SCORED)
    theta = evidence.mixed(sizes)
    found = traces(data.tangent_at(theta), theta, step.orthonormal, select(directions, evidence.scored, 1), directions)
    rows = iter(found.second)
    second = jnp.stack([next(rows) if own else jnp.zeros_like(units) for own in scored])

    information, own = jnp.diag(dof) + second, jnp.diag(dof)
    if evidence.correlation is not None:
        own = evidence.correlation * safe_sqrt(dof[:, None] * dof[None])
    scatter = own + jnp.where(scored, second, 0)
    if data.functions:
        return evidence.mixed(units[:, None] * _root_with_functions(evidence, information, scatter))
    sensitivity = small.inverse(information)
    relative = small.matmul(small.matmul(sensitivity, 2 * scatter), sensitivity.T)
    return evidence.mixed(units[:, None] * small.cholesky(relative, semidefinite=True))


def separately(estimates: SeparateEstimates, step: Step) -> tuple[Array, Array]:
    """For each of the n estimates, with one constraint at a point: l (p, n) and tr(Q G) (n,).

    A change of one standard deviation changes Z by G, and Phi by l l' in coordinates where Phi is the identity. This is
    the one derivative of Phi that is written by hand: ``jacfwd`` would take n passes over n points.
    """
    weighted = step.structure.solve(step.structure.whiten(step.orthonormal_design))[0][:, 0]
    change = estimates.deviations * step.linearisation.slopes[estimates.variable][0] ** 2
    return safe_sqrt(change)[None] * weighted, change * (step.structure.precision()[0] - jnp.sum(weighted**2, axis=0))


def may_vanish(data: Observations, without: Array) -> Array:
    """Whether every point keeps some independent error when the components have the sizes ``without``."""
    terms = data.terms(without)
    return jnp.all(sum(variance(terms, z, k, common=False) for k, z in enumerate(data.observed)) > 0)
