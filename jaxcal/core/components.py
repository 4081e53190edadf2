"""Variance components theta and their covariance W: pooled from replicates, or by MINQUE from the residuals too.

Iterated MINQUE is Fisher scoring of the restricted likelihood, whose traces are derivatives of a log-determinant.
"""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.pytrees import pytree, static
from jaxcal.core import small
from jaxcal.core.numerics import at_least, safe_divide, safe_sqrt
from jaxcal.core.problem import Problem, Step
from jaxcal.core.terms import variance

# A variance falls by no more than this factor in one step, so that it stays positive; any factor above 1 would do.
STEEPEST_FALL = 5


class Basis(enum.Enum):
    """What a component's size is estimated from."""

    SCATTER = "its own sum of squares"
    BOTH = "its own sum of squares and the residuals"
    RESIDUALS = "the residuals alone; it may be zero"
    CHI_SQUARE = "nothing, unless it is all of V: then chi-square gives it"


@pytree
@dataclass(frozen=True)
class Evidence:
    """What is known of each of K components before the fit. Those of ``Basis.CHI_SQUARE`` come last."""

    squares: Array  # SS, (K,)
    dof: Array  # f, (K,)
    bases: tuple[Basis, ...] = static()

    def has(self, *bases: Basis) -> np.ndarray:
        return np.array([basis in bases for basis in self.bases], bool)

    @property
    def estimated(self) -> int:
        """How many components have an uncertainty of their own."""
        return int(np.sum(~self.has(Basis.CHI_SQUARE)))

    @property
    def iterated(self) -> bool:
        """Whether any component depends on the residuals, and so on the fit."""
        return bool(np.any(self.has(Basis.BOTH, Basis.RESIDUALS)))

    @property
    def pooled(self) -> Array:
        return safe_divide(self.squares, self.dof)

    @property
    def pooled_spread(self) -> Array:
        """A factor C (K, K) of the pooled estimates' covariance W = C C'."""
        return jnp.diag(self.pooled * safe_sqrt(safe_divide(2, self.dof)))


class Traces(NamedTuple):
    """For directions G_k of Z, with Q the residual precision matrix."""

    first: Array  # tr(Q G_k)
    second: Array  # tr(Q G_k Q G_l)
    quadratic: Array  # w' Q G_k Q w
    chi2: Array  # w' Q w


def deviance(problem: Problem, theta: Array, step: Step) -> Array:
    """The two parts of -2 log L, for the restricted likelihood of the linearised model: determinants and chi-square."""
    structure = problem.structure(theta, step.linearisation.slopes)
    whitened = structure.whiten(jnp.concatenate([step.orthonormal_design, step.linearisation.misclosure[None]]))
    lower = small.cholesky(small.gram(whitened, whitened)[:, :-1][:-1])
    products = small.gram(whitened, tuple(piece[-1:] for piece in whitened))[:, 0]
    chi2 = products[-1] - jnp.sum(small.solve_lower(lower, products[:-1]) ** 2)
    return jnp.stack([structure.logdet() + 2 * jnp.sum(jnp.log(jnp.diagonal(lower))), chi2])


def traces(problem: Problem, theta: Array, step: Step, directions: Array) -> Traces:
    """The traces along the columns of ``directions`` (K, J), with the linearisation held fixed."""

    def moved(move: Array) -> tuple[Array, Array]:
        value = deviance(problem, theta + small.matmul(directions, move), step)
        return value, value

    def gradient(move: Array) -> tuple[Array, tuple[Array, Array]]:
        first, value = jax.jacfwd(moved, has_aux=True)(move)
        return first[0], (first, value)

    second, (first, value) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(directions[0]))
    return Traces(first[0], -second, -first[1], value[1])


class Update(NamedTuple):
    change: Array  # of theta
    lowest: Array  # how far theta may fall in one step
    spread: Array  # C, with W = C C'


def typical_sizes(problem: Problem, theta: Array, step: Step) -> Array:
    """For each component, the size at which it would matter about as much as all of V does."""
    precision = jnp.sum(step.structure.precision(), axis=0)
    weights = [sum(variance(terms, z, k) for k, z in enumerate(problem.observed)) for terms in problem.components]
    shares = jnp.array([problem.mean(precision * weight) for weight in weights], theta.dtype)
    return jax.lax.stop_gradient(jnp.where(shares > 0, safe_divide(1, shares), 1))


def score(problem: Problem, evidence: Evidence, theta: Array, step: Step) -> Update:
    """One scoring step. Each component solves the equation of its own scatter, plus the residuals' if they inform it.

    A component with scatter is measured relative to itself, so that zero (identical replicates) is an ordinary point.
    """
    informed = evidence.has(Basis.BOTH, Basis.RESIDUALS).astype(theta.dtype)
    bounded = evidence.has(Basis.RESIDUALS)
    units = jnp.where(bounded, typical_sizes(problem, theta, step), theta) if bounded.any() else theta
    found = traces(problem, theta, step, jnp.diag(units))

    own = jnp.diag(jnp.where(bounded, 0, at_least(evidence.dof, 1)))
    jacobian = own + informed[:, None] * found.second
    gradient = safe_divide(evidence.squares, theta) - jnp.where(theta > 0, evidence.dof, 0)
    gradient = gradient + informed * (found.quadratic - found.first)
    sensitivity = small.inverse(jacobian)
    change = small.matmul(sensitivity, gradient)
    lowest = theta / STEEPEST_FALL
    for k in np.flatnonzero(bounded):
        lowest = jnp.where(bounded & may_vanish(problem, jnp.where(bounded, 0, theta)), 0, lowest)
        overshoot = at_least((lowest[k] - theta[k]) / units[k] - change[k], 0)
        change = change + sensitivity[:, k] * overshoot / sensitivity[k, k]
    noise = 2 * (own + informed[:, None] * found.second * informed[None])
    relative = small.matmul(small.matmul(sensitivity, noise), sensitivity.T)
    return Update(units * change, lowest, units[:, None] * small.cholesky(relative, semidefinite=True))


def may_vanish(problem: Problem, without: Array) -> Array:
    """Whether every point keeps some independent error when the components have the sizes ``without``."""
    terms = problem.terms(without)
    return jnp.all(sum(variance(terms, z, k, common=False) for k, z in enumerate(problem.observed)) > 0)
