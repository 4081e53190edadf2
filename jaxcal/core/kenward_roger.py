"""Kenward and Roger's (1997) small-sample inference, from ``jax.jacfwd`` of the function theta -> Phi alone.

The 2007 paper writes out the matrices P_i and Q_ij (eq. 19), and from them Lambda (eq. 21). As V is linear in theta,

    dPhi / dtheta_i = -Phi P_i Phi
    d2Phi / dtheta_i dtheta_j = Phi (P_i Phi P_j + P_j Phi P_i - Q_ij - Q_ji) Phi

So the sum of W_ij times those second derivatives is -2 Lambda, and no formula for P or Q is needed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.core import normal, small
from jaxcal.core.numerics import at_least, choose, epsilon, reciprocal, safe_divide
from jaxcal.core.observations import Observations
from jaxcal.core.problem import Linearisation
from jaxcal.core.step import Step
from jaxcal.core.structures import Structure
from jaxcal.core.terms import multiply

# A1 = q A2 if one variance scales the whole covariance. A difference below this power of eps (4e-10) is rounding.
PROPORTIONAL = 0.6
# This close to dof = 2, the formula's 0 / 0 would lose six digits.
NEAR_TWO = 1e-3


class Expansion(NamedTuple):
    """The covariance function Phi about the estimated variance components, for W = C C'."""

    first: Array  # its derivative along each column of C, (K, p, p)
    bias: Array  # that of Phi, (p, p), which is -2 Lambda of 2007 eq. 21. So Phi_A = Phi - bias is eq. 22


class FLaw(NamedTuple):
    """The law F(q, dof) of ``scale`` times the Wald statistic over q: m and lambda in 2007 eq. 27 to 29."""

    dof: Array
    scale: Array
    fallback: Array  # the approximation had no valid answer, and a conservative one stands in


def expand(cov_fn: Callable[[Array], Array], theta: Array, spread: Array) -> Expansion:
    """2007 eq. 19 and 21. The derivatives are taken along the columns of ``spread``, so no mixed one is needed."""

    def along(direction: Array) -> tuple[Array, Array]:
        def slope(length: Array) -> tuple[Array, Array]:
            first = jax.jacfwd(lambda length: cov_fn(theta + length * direction))(length)
            return first, first

        return jax.jacfwd(slope, has_aux=True)(jnp.zeros((), theta.dtype))

    second, first = jax.vmap(along, in_axes=1)(spread)
    return Expansion(first, jnp.sum(second, axis=0))


def normal_matrix(data: Observations, linearised: Linearisation, theta: Array, z: Structure | None = None) -> Array:
    """A' Z(theta)^-1 A, the inverse of Phi (2007 eq. 13 and 19), with the linearisation held fixed.

    The solve is differentiated through its equation, Z s = A, which costs far less than through the factorisation.
    ``z`` is Z(theta) if that has been factorised already. Derivatives in all directions then share it.
    """
    terms = data.terms(theta)
    factorised = data.structure(*lax.stop_gradient((theta, linearised.slopes))) if z is None else lax.stop_gradient(z)

    def times_z(vectors: Array) -> Array:
        return jax.vmap(partial(multiply, terms, linearised.slopes))(vectors) + (vectors - data.masked(vectors))

    def solve(_: object, vectors: Array) -> Array:
        return factorised.solve(factorised.whiten(vectors))[0]

    solved = lax.custom_linear_solve(times_z, linearised.design, solve, symmetric=True)
    products = small.gram(*((each.reshape(len(each), -1),) for each in (linearised.design, solved)))
    return (products + products.T) / 2


@jax.jit
def expand_linearised(data: Observations, step: Step, theta: Array, spread: Array) -> Expansion:
    """``expand`` for the Phi of a step's linearised model, in the coordinates where it is the identity at theta."""
    model = step.orthonormal
    return expand(lambda moved: normal.inverse(normal_matrix(data, model, moved, step.structure)), theta, spread)


def moments(relative: Array) -> tuple[Array, Array]:
    """A1 and A2 of 2007 eq. 23, from the derivatives (K, q, q) of a covariance, in coordinates where it is I."""
    diagonal = np.eye(relative.shape[1], dtype=bool)[None]
    return jnp.sum(jnp.sum(jnp.where(diagonal, relative, 0), axis=(1, 2)) ** 2), jnp.sum(relative**2)


@partial(jax.jit, static_argnums=2)
def reference(a1: Array, a2: Array, rank: int, least: Array | float = 0) -> FLaw:
    """``reference_of_rank`` for a rank that is known when it is traced."""
    return reference_of_rank(a1, a2, rank, least)


def reference_of_rank(a1: Array, a2: Array, rank: Array | int, least: Array | float = 0) -> FLaw:
    """Match the statistic's first two moments, as 2007 eq. 23 to 27 do for the rank q = 2.

        B = (A1 + 6 A2) / 2q                                                            (eq. 23)
        c1, c2, c3 = g / d, (q - g) / d, (q + 2 - g) / d, with d = 3q + 2 (1 - g)       (eq. 24, where c3 is misprinted)
        g = ((q + 1) A1 - (q + 4) A2) / ((q + 2) A2)                                    (eq. 25)
        E = 1 / (1 - A2 / q),  V = (2 / q) (1 + c1 B) / ((1 - c2 B)^2 (1 - c3 B))       (eq. 26)
        dof = 4 + (q + 2) / (q V / 2E^2 - 1),  scale = dof / (E (dof - 2))              (eq. 27)

    Below, a is A2 / q and x_i is c_i B. Eq. 26 and 27 are solved for 1 / dof, in which infinity and 4 are ordinary
    points. An answer of fewer than ``least`` degrees of freedom is not valid, and the fallback has at least that many.
    """
    q = rank
    share = a2 / rank
    single = FLaw(at_least(2 * reciprocal(a2), least), jnp.ones_like(a2), jnp.zeros_like(a2, bool))
    if isinstance(q, int) and q == 1:
        return single
    ratio = safe_divide(a1, a2)
    # Where one variance scales the whole covariance the law is exact, and the formula is 0 / 0 at dof = 2.
    removable = (q - ratio < epsilon(a2) ** PROPORTIONAL) & (jnp.abs(1 - share) < NEAR_TWO)
    a = jnp.where(removable, 0.5, share)
    g = ((q + 1) * ratio - (q + 4)) / (q + 2)
    b_over_d = a * (ratio + 6) / 2 / (3 * q + 2 * (1 - g))
    x1 = g * b_over_d
    x2 = (q - g) * b_over_d
    x3 = (q + 2 - g) * b_over_d
    numerator = a * (a - 2) - x2 * (x2 - 2) + x1 * (1 - a) ** 2 + x3 * (1 - x2) ** 2
    inverse_dof = safe_divide(numerator, 4 * numerator + (q + 2) * (1 - x2) ** 2 * (1 - x3))
    scale = safe_divide(1 - a, 1 - 2 * inverse_dof)
    fallback = ~removable & (a > 1e-30) & ~((inverse_dof > 0) & (inverse_dof * least <= 1) & (scale > 0))
    inverse_dof = jnp.where(removable, share / 2, jnp.where(fallback, a2 / 2, inverse_dof))
    law = FLaw(at_least(reciprocal(inverse_dof), least), jnp.where(removable | fallback, 1, scale), fallback)
    return law if isinstance(q, int) else choose(q == 1, single, law)


def contrast_moments(cov: Array, first: Array, contrast: Array) -> tuple[Array, Array]:
    """A1 and A2 for the rows of ``contrast`` (q, p)."""
    whitened = small.solve_lower(small.cholesky(contrast @ cov @ contrast.T), contrast)
    return moments(jnp.einsum("ai,kij,bj->kab", whitened, first, whitened))
