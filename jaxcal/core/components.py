"""Variance components theta and their covariance W: pooled from replicates, or by MINQUE from the residuals too.

Iterated MINQUE is Fisher scoring of the restricted likelihood, whose traces are derivatives of a log-determinant.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.pytrees import pytree, static
from jaxcal.core import small
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.core.problem import Problem, Step
from jaxcal.core.terms import project, variance


@pytree
@dataclass(frozen=True)
class Replication:
    """What the replicates say about each of K components."""

    squares: Array  # SS, (K,)
    dof: Array  # f, (K,)
    informed: tuple[bool, ...] = static()  # whether the residuals inform it too
    excess: bool = static(False)  # the last component has no replicates, and may reach zero

    @property
    def pooled(self) -> Array:
        return safe_divide(self.squares, self.dof)

    @property
    def pooled_spread(self) -> Array:
        """A factor C of the pooled estimates' covariance W = C C'."""
        return jnp.diag(self.pooled * safe_sqrt(safe_divide(2, self.dof)))


class Traces(NamedTuple):
    """For directions G_k of Z, with Q the residual precision matrix."""

    first: Array  # tr(Q G_k)
    second: Array  # tr(Q G_k Q G_l)
    quadratic: Array  # w' Q G_k Q w
    chi2: Array  # w' Q w


def traces(problem: Problem, theta: Array, step: Step, directions: Array) -> Traces:
    """The traces along the columns of ``directions`` (K, K), with the linearisation held fixed."""
    vectors = jnp.concatenate([step.orthonormal_design, step.linearisation.misclosure[None]])

    def deviance(move: Array) -> Array:
        structure = project(problem.terms(theta + small.matmul(directions, move)), step.linearisation.slopes)
        whitened = structure.whiten(vectors)
        lower = small.cholesky(small.gram(whitened, whitened)[:, :-1][:-1])
        products = small.gram(whitened, tuple(piece[-1:] for piece in whitened))[:, 0]
        chi2 = products[-1] - jnp.sum(small.solve_lower(lower, products[:-1]) ** 2)
        return jnp.stack([structure.logdet() + 2 * jnp.sum(jnp.log(jnp.diagonal(lower))), chi2])

    def gradient(move: Array) -> tuple[Array, tuple[Array, Array]]:
        first, value = jax.jacfwd(lambda move: (deviance(move),) * 2, has_aux=True)(move)
        return first[0], (first, value)

    second, (first, value) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(theta))
    return Traces(first[0], -second, -first[1], value[1])


class Update(NamedTuple):
    change: Array  # of theta
    lowest: Array  # how far theta may fall in one step
    spread: Array  # C, with W = C C'


def score(problem: Problem, replication: Replication, theta: Array, step: Step) -> Update:
    """One scoring step. Each component solves its replicates' equation, plus the residuals' if it is informed.

    A replicated component is measured relative to itself, so that zero (identical replicates) is an ordinary point.
    """
    informed = np.array(replication.informed, float).astype(theta.dtype)
    is_excess = (np.arange(len(theta)) == len(theta) - 1) & replication.excess
    units = jnp.where(is_excess, jax.lax.stop_gradient(1 / jnp.mean(step.structure.precision())), theta)
    found = traces(problem, theta, step, jnp.diag(units))

    own = jnp.diag(jnp.where(is_excess, 0, jnp.maximum(replication.dof, 1)))
    jacobian = own + informed[:, None] * found.second
    gradient = safe_divide(replication.squares, theta) - jnp.where(theta > 0, replication.dof, 0)
    gradient = gradient + informed * (found.quadratic - found.first)
    sensitivity = small.inverse(jacobian)
    change = small.matmul(sensitivity, gradient)
    lowest = theta / 5
    if replication.excess:
        # Zero is allowed only if every point keeps some independent error.
        others = problem.terms(jnp.where(is_excess, 0, theta))
        rest = sum(variance(others, z, k, common=False) for k, z in enumerate(problem.observed))
        lowest = jnp.where(is_excess & jnp.all(rest > 0), 0, lowest)
        overshoot = jnp.maximum((lowest[-1] - theta[-1]) / units[-1] - change[-1], 0)
        change = change + sensitivity[:, -1] * overshoot / sensitivity[-1, -1]
    noise = 2 * (own + informed[:, None] * found.second * informed[None])
    relative = small.matmul(small.matmul(sensitivity, noise), sensitivity.T)
    return Update(units * change, lowest, units[:, None] * small.cholesky(relative, semidefinite=True))
