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
from jaxcal.core import normal, small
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


class KnownFrom(enum.Enum):
    """What a component's size is estimated from."""

    SCATTER = "its own sum of squares"
    BOTH = "its own sum of squares and the residuals"
    RESIDUALS = "the residuals alone; it may be zero"
    FUNCTION = "the likelihood: it is a parameter of a term that is not linear in it"
    CHI_SQUARE = "nothing, unless it is all of V: then chi-square gives it"


SCORED = KnownFrom.BOTH, KnownFrom.RESIDUALS, KnownFrom.FUNCTION


@pytree
@dataclass(frozen=True)
class SeparateEstimates:
    """The stated variances of one variable at its n points, if each is an estimate with an error of its own."""

    deviations: Array  # the standard deviation of each, (n,)
    variable: int = static()


@pytree
@dataclass(frozen=True)
class Evidence:
    """What the replicates say of K components: K statistics, each with the variance 2 yardstick^2 / dof.

    Usually a statistic is a mean square that estimates one component, and is its own yardstick. But that of the runs,
    for one, also holds some repeatability. So the estimator works on ``raw_theta``, which the statistics estimate, and
    ``mixed`` turns that into the papers' theta. The entries of it that the residuals inform are ``scored_theta``.

    Components of ``KnownFrom.CHI_SQUARE`` come last.
    """

    pooled: Array  # (K,)
    yardsticks: Array  # (K,)
    dof: Array  # (K,)
    raw_theta: Array  # (K,): the pooled ones; or, if ``from_residuals``, 1 for that component and 0 for the others
    from_residuals: Array  # one component is all of V, and chi-square gives its size
    known_from: tuple[KnownFrom, ...] = static()
    correlation: Array | None = None  # of the statistics, (K, K), unless they are independent
    mixing: Array | None = None  # (K, K), unless each statistic estimates its own component
    separate: tuple[SeparateEstimates, ...] = ()

    @classmethod
    def none(cls, like: Array) -> "Evidence":
        """For a V that is known."""
        empty = jnp.zeros(0, like.dtype)
        return cls(empty, empty, empty, empty, jnp.array(False), ())

    def mixed(self, raw_theta: Array) -> Array:
        """Theta, from a raw one (K, ...)."""
        return raw_theta if self.mixing is None else small.matmul(self.mixing, raw_theta)

    def has(self, *sources: KnownFrom) -> np.ndarray:
        return np.array([source in sources for source in self.known_from], bool)

    @property
    def estimated(self) -> int:
        """How many components have an uncertainty of their own."""
        return int(np.sum(~self.has(KnownFrom.CHI_SQUARE)))

    @property
    def scored_places(self) -> list[int]:
        """The places of the components that depend on the residuals, and so on the fit."""
        return np.flatnonzero(self.has(*SCORED)).tolist()

    def completed(self, scored_theta: Array) -> Array:
        """The whole raw theta (K,), from its scored entries."""
        if not self.scored_places:
            return self.raw_theta
        given = dict(zip(self.scored_places, scored_theta, strict=True))
        whole = jnp.stack([given.get(k, fixed) for k, fixed in enumerate(self.raw_theta)])
        return jnp.where(self.from_residuals, self.raw_theta, whole)

    @property
    def pooled_spread(self) -> Array:
        """A factor C (K, K) of the pooled components' covariance W = C C', which is 2007 eq. 18."""
        deviations = self.yardsticks * safe_sqrt(safe_divide(2, self.dof))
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
    of_parameters, chi2 = normal.logdet_and_chi2(small.gram(whitened, whitened))
    logdet = structure.logdet()
    for function in data.functions:
        if function.squares is not None:
            variances = function.term(theta).values
            logdet = logdet + jnp.sum(data.masked(function.squares.dof * jnp.log(variances)))
            chi2 = chi2 + jnp.sum(data.masked(function.squares.sums / variances))
    return jnp.stack([logdet, of_parameters, chi2])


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


def yardsticks_of(data: Observations, evidence: Evidence, raw_theta: Array, step: Step) -> Array:
    """What each entry of the raw theta (K,) is measured against, so that zero is an ordinary point.

    One with scatter is its own yardstick. One without has the value at which it would matter about as much as all of V.
    """
    yardsticks = list(jnp.where(evidence.has(KnownFrom.BOTH), raw_theta, evidence.yardsticks))
    for k in np.flatnonzero(evidence.has(KnownFrom.FUNCTION)):
        yardsticks[k] = lax.stop_gradient(jnp.where(raw_theta[k] != 0, jnp.abs(raw_theta[k]), 1))
    for k in np.flatnonzero(evidence.has(KnownFrom.RESIDUALS)):
        weight = sum(variance(data.components[k], z, variable) for variable, z in enumerate(data.observed))
        share = data.mean(jnp.sum(step.structure.precision(), axis=0) * weight)
        yardsticks[k] = lax.stop_gradient(jnp.where(share > 0, safe_divide(1, share), 1))
    return jnp.stack(yardsticks)


def _own_dof(evidence: Evidence) -> Array:
    """f_k: none without scatter, and else positive and finite."""
    dof = at_most(jnp.where(evidence.dof > 0, evidence.dof, 1), 1 / epsilon(evidence.dof))
    return jnp.where(evidence.has(KnownFrom.RESIDUALS, KnownFrom.FUNCTION), 0, dof)


class Scoring(NamedTuple):
    """One step of the scored theta."""

    change: Array
    lowest: Array  # how far they may fall in one step
    deviations: Array  # about their standard deviations
    status: Array | None = None  # if the step is the result of a search, which may fail


def _information(of_residuals: Traces, dof: Array, pull: Array, has_no_replicates: np.ndarray, newton: Array) -> Array:
    """Fisher's information S; or with ``newton`` the observed one, where the two are close."""
    fisher = jnp.diag(dof) + of_residuals.second
    shares = jnp.where(has_no_replicates, safe_divide(small.diagonal(of_residuals.second), of_residuals.first), 1)
    observed = jnp.diag(dof - 2 * pull * shares) + 2 * of_residuals.cubic - of_residuals.second
    ratios = (small.diagonal(small.cholesky(observed)) / small.diagonal(small.cholesky(fisher))) ** 2
    are_close = jnp.all((ratios < NEWTON_WITHIN) & (ratios * NEWTON_WITHIN > 1))
    return jnp.where(newton & are_close, observed, fisher)


def _held_above(change: Array, k: np.integer, furthest: Array, sensitivity: Array) -> Array:
    """The best change in which component k falls no further than that. The others make up for it."""
    overshoot = at_least(furthest - change[k], 0)
    change = change + sensitivity[:, k] * overshoot / sensitivity[k, k]
    # Its own step is set outright, or rounding would lift it off its boundary.
    return jnp.where((np.arange(len(change)) == k) & (overshoot > 0), furthest, change)


@jax.jit
def score(data: Observations, evidence: Evidence, raw_theta: Array, step: Step, newton: Array) -> Scoring:
    """The change S^-1 q - theta of MINQUE (2011 eq. 8), kept within the components' range.

    It converges linearly. With ``newton``, the observed information replaces S near the optimum, which squares the
    error at each step. Its gradient's part is left out: so it is still exact in one step wherever MINQUE's is.
    """
    places = evidence.scored_places
    theta = evidence.mixed(raw_theta)
    # Everything below is in multiples of the yardsticks.
    all_yardsticks = yardsticks_of(data, evidence, raw_theta, step)
    directions = select(evidence.mixed(jnp.diag(all_yardsticks)), places, axis=1)
    of_residuals = traces(data, theta, step.orthonormal, directions, directions)
    scored_theta = select(raw_theta, places)
    yardsticks = select(all_yardsticks, places)
    dof = select(_own_dof(evidence), places)
    has_no_replicates = evidence.has(KnownFrom.RESIDUALS)[places]

    pull = of_residuals.quadratic - of_residuals.first
    gradient = dof * safe_divide(select(evidence.pooled, places) - scored_theta, yardsticks) + pull  # q - S theta
    information = _information(of_residuals, dof, pull, has_no_replicates, newton)
    # The optimum is a fixed point with any such matrix, so its derivatives are never needed.
    sensitivity = small.inverse(lax.stop_gradient(information))
    change = small.matmul(sensitivity, gradient)

    lowest = scored_theta / STEEPEST_FALL
    for k in np.flatnonzero(has_no_replicates):
        can_be_zero = has_no_replicates & may_vanish(data, jnp.where(evidence.has(KnownFrom.RESIDUALS), 0, theta))
        lowest = jnp.where(can_be_zero, 0, lowest)
        change = _held_above(change, k, (lowest[k] - scored_theta[k]) / yardsticks[k], sensitivity)
    return Scoring(yardsticks * change, lowest, yardsticks * safe_sqrt(2 * small.diagonal(sensitivity)))


def _root_with_functions(evidence: Evidence, information: Array, scatter: Array) -> Array:
    """A factor of the sandwich. It is not formed, since in a short series the information is all but singular."""
    own = small.diagonal(information)
    ridge = jnp.diag(jnp.where(evidence.has(KnownFrom.FUNCTION), epsilon(own) ** RIDGE * own, 0))
    is_idle = ~(own > 0)

    def regular(matrix: Array) -> Array:
        return jnp.where(is_idle[:, None] | is_idle[None], np.eye(len(own), dtype=bool), matrix + ridge)

    root = small.matmul(small.inverse(regular(information)), small.cholesky(2 * regular(scatter), semidefinite=True))
    return jnp.where(is_idle[:, None], 0, root)


@jax.jit
def spread_of(data: Observations, evidence: Evidence, raw_theta: Array, step: Step) -> Array:
    """A factor C (K, K) of the components' covariance W = C C'.

    Without scored components this is 2007 eq. 18, and with only those it is W = 2 S^-1 of 2011 eq. 9. In general each
    entry solves its own equation, and W is the sandwich of those equations' derivatives and their covariance.
    """
    if not evidence.scored_places:
        return evidence.pooled_spread
    yardsticks = yardsticks_of(data, evidence, raw_theta, step)
    dof = _own_dof(evidence)
    directions = evidence.mixed(jnp.diag(yardsticks))
    is_scored = evidence.has(*SCORED)
    theta = evidence.mixed(raw_theta)
    of_residuals = traces(
        data.tangent_at(theta), theta, step.orthonormal, select(directions, evidence.scored_places, 1), directions
    )
    rows = iter(of_residuals.second)
    second = jnp.stack([next(rows) if has_row else jnp.zeros_like(yardsticks) for has_row in is_scored])

    information = jnp.diag(dof) + second
    of_replicates = jnp.diag(dof)
    if evidence.correlation is not None:
        of_replicates = evidence.correlation * safe_sqrt(dof[:, None] * dof[None])
    scatter = of_replicates + jnp.where(is_scored, second, 0)
    if data.functions:
        return evidence.mixed(yardsticks[:, None] * _root_with_functions(evidence, information, scatter))
    sensitivity = small.inverse(information)
    relative = small.matmul(small.matmul(sensitivity, 2 * scatter), sensitivity.T)
    return evidence.mixed(yardsticks[:, None] * small.cholesky(relative, semidefinite=True))


def separately(estimates: SeparateEstimates, step: Step) -> tuple[Array, Array]:
    """For each of the n estimates, with one constraint at a point: l (p, n) and tr(Q G) (n,).

    A change of one standard deviation changes Z by G, and Phi by l l' in coordinates where Phi is the identity. This is
    the one derivative of Phi that is written by hand: ``jacfwd`` would take n passes over n points.
    """
    weighted = step.structure.solve(step.structure.whiten(step.orthonormal_design))[0][:, 0]
    change = estimates.deviations * step.linearisation.slopes[estimates.variable][0] ** 2
    return safe_sqrt(change)[None] * weighted, change * (step.structure.precision()[0] - jnp.sum(weighted**2, axis=0))


def may_vanish(data: Observations, without: Array) -> Array:
    """Whether every point keeps some independent error when the components have the values ``without``."""
    terms = data.terms(without)
    return jnp.all(sum(variance(terms, z, k, common=False) for k, z in enumerate(data.observed)) > 0)
