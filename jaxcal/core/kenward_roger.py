"""Kenward and Roger's (1997) small-sample inference, from ``jax.jacfwd`` of the covariance function alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.core import small
from jaxcal.core.numerics import at_least, choose, epsilon, reciprocal, safe_divide

# A1 = q A2 if one variance scales the whole covariance. A difference below this power of eps (4e-10) is rounding.
PROPORTIONAL = 0.6
# This close to dof = 2, the formula's 0 / 0 would lose six digits.
NEAR_TWO = 1e-3


class Expansion(NamedTuple):
    """The covariance function Phi about the estimated variance components, for W = C C'."""

    first: Array  # its derivative along each column of C, (K, p, p)
    bias: Array  # the sum of W_ij times its second derivatives, (p, p): Phi_A = Phi - bias


class Reference(NamedTuple):
    """The law F(q, dof) of ``scale`` times the Wald statistic over q."""

    dof: Array
    scale: Array
    fallback: Array  # the approximation had no valid answer, and a conservative one stands in


def expand(cov_fn: Callable[[Array], Array], theta: Array, spread: Array) -> Expansion:
    """Differentiate along the columns of ``spread``, so that no mixed derivative is needed."""

    def along(direction: Array) -> tuple[Array, Array]:
        def slope(length: Array) -> tuple[Array, Array]:
            first = jax.jacfwd(lambda length: cov_fn(theta + length * direction))(length)
            return first, first

        return jax.jacfwd(slope, has_aux=True)(jnp.zeros((), theta.dtype))

    second, first = jax.vmap(along, in_axes=1)(spread)
    return Expansion(first, jnp.sum(second, axis=0))


def moments(relative: Array) -> tuple[Array, Array]:
    """A1 and A2 from the derivatives (K, q, q) of a contrast's covariance, in coordinates where it is the identity."""
    diagonal = np.eye(relative.shape[1], dtype=bool)[None]
    return jnp.sum(jnp.sum(jnp.where(diagonal, relative, 0), axis=(1, 2)) ** 2), jnp.sum(relative**2)


def reference(a1: Array, a2: Array, rank: Any, least: Any = 0) -> Reference:
    """Match the statistic's first two moments. Written in 1 / dof, in which infinity and 4 are ordinary points.

    An answer of fewer than ``least`` degrees of freedom is not valid, and the fallback has at least so many.
    """
    q, share = rank, a2 / rank
    single = Reference(at_least(2 * reciprocal(a2), least), jnp.ones_like(a2), jnp.zeros_like(a2, bool))
    if isinstance(q, int) and q == 1:
        return single
    ratio = safe_divide(a1, a2)
    # Where one variance scales the whole covariance the law is exact, and the formula is 0 / 0 at dof = 2.
    removable = (q - ratio < epsilon(a2) ** PROPORTIONAL) & (jnp.abs(1 - share) < NEAR_TWO)
    a = jnp.where(removable, 0.5, share)
    g = ((q + 1) * ratio - (q + 4)) / (q + 2)
    b = a * (ratio + 6) / 2 / (3 * q + 2 * (1 - g))
    x1, x2, x3 = g * b, (q - g) * b, (q + 2 - g) * b
    above = a * (a - 2) - x2 * (x2 - 2) + x1 * (1 - a) ** 2 + x3 * (1 - x2) ** 2
    inverse_dof = safe_divide(above, 4 * above + (q + 2) * (1 - x2) ** 2 * (1 - x3))
    scale = safe_divide(1 - a, 1 - 2 * inverse_dof)
    fallback = ~removable & (a > 1e-30) & ~((inverse_dof > 0) & (inverse_dof * least <= 1) & (scale > 0))
    inverse_dof = jnp.where(removable, share / 2, jnp.where(fallback, a2 / 2, inverse_dof))
    law = Reference(at_least(reciprocal(inverse_dof), least), jnp.where(removable | fallback, 1, scale), fallback)
    return law if isinstance(q, int) else choose(q == 1, single, law)


def contrast_moments(cov: Array, first: Array, contrast: Array) -> tuple[Array, Array]:
    """A1 and A2 for the rows of ``contrast`` (q, p)."""
    whitened = small.solve_lower(small.cholesky(contrast @ cov @ contrast.T), contrast)
    return moments(jnp.einsum("ai,kij,bj->kab", whitened, first, whitened))
