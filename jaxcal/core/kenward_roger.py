"""Kenward and Roger's (1997) small-sample inference, from ``jax.jacfwd`` of the covariance function alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.core import checks, small
from jaxcal.core.errors import InputError
from jaxcal.core.numerics import epsilon, reciprocal, safe_divide


class Expansion(NamedTuple):
    """The covariance function Phi about the estimated variance components, for W = C C'."""

    first: Array  # its derivative along each column of C, (K, p, p)
    bias: Array  # the sum of W_ij times its second derivatives, (p, p): Phi_A = Phi - bias


class Reference(NamedTuple):
    """The law F(q, dof) of ``scale`` times the Wald statistic over q."""

    dof: Array
    scale: Array
    fallback: Array  # the approximation had no valid answer, and a conservative one stands in


class KenwardRoger(NamedTuple):
    """The adjusted covariance Phi_A (p, p), and the law F(q, ``dof``) of ``scale`` times the Wald statistic over q.

    ``fallback`` is true where the approximation has no valid answer; ``dof`` is then 2 / A2, which is below that of
    every single contrast, and ``scale`` is 1.
    """

    cov_adjusted: Array
    dof: Array
    scale: Array
    fallback: Array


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


def reference(a1: Array, a2: Array, rank: int, least: int = 0) -> Reference:
    """Match the statistic's first two moments. Written in 1 / dof, in which infinity and 4 are ordinary points.

    An answer of fewer than ``least`` degrees of freedom is not valid, and the fallback has at least so many.
    """
    q, share = rank, a2 / rank
    if q == 1:
        return Reference(jnp.maximum(2 * reciprocal(a2), least), jnp.ones_like(a2), jnp.zeros_like(a2, bool))
    ratio = safe_divide(a1, a2)
    # Where one variance scales the whole covariance the law is exact, and the formula is 0 / 0 at dof = 2.
    removable = (q - ratio < epsilon(a2) ** 0.6) & (jnp.abs(1 - share) < 1e-3)
    a = jnp.where(removable, 0.5, share)
    g = ((q + 1) * ratio - (q + 4)) / (q + 2)
    b = a * (ratio + 6) / 2 / (3 * q + 2 * (1 - g))
    x1, x2, x3 = g * b, (q - g) * b, (q + 2 - g) * b
    above = a * (a - 2) - x2 * (x2 - 2) + x1 * (1 - a) ** 2 + x3 * (1 - x2) ** 2
    inverse_dof = safe_divide(above, 4 * above + (q + 2) * (1 - x2) ** 2 * (1 - x3))
    scale = safe_divide(1 - a, 1 - 2 * inverse_dof)
    fallback = ~removable & (a > 1e-30) & ~((inverse_dof > 0) & (inverse_dof * least <= 1) & (scale > 0))
    inverse_dof = jnp.where(removable, share / 2, jnp.where(fallback, a2 / 2, inverse_dof))
    return Reference(jnp.maximum(reciprocal(inverse_dof), least), jnp.where(removable | fallback, 1, scale), fallback)


def contrast_moments(cov: Array, first: Array, contrast: Array) -> tuple[Array, Array]:
    """A1 and A2 for the rows of ``contrast`` (q, p)."""
    whitened = small.solve_lower(small.cholesky(contrast @ cov @ contrast.T), contrast)
    return moments(jnp.einsum("ai,kij,bj->kab", whitened, first, whitened))


def checked_arguments(
    cov_fn: Callable[[Array], Array], theta: Any, theta_cov: Any, contrast: Any
) -> tuple[Array, Array, Array, Array]:
    """theta (K,), a factor C of W, Phi (p, p) and the contrast (q, p), or a refusal."""
    checks.require_float64()
    theta = jnp.atleast_1d(checks.as_finite("theta", theta))
    if theta.ndim != 1:
        raise InputError(f"theta has shape {theta.shape}: it must be a vector of variance components")
    theta_cov = checks.as_float("theta_cov", theta_cov)
    theta_cov = checks.as_covariance("theta_cov", theta_cov.reshape(theta_cov.shape or (1, 1)), len(theta))
    cov = jnp.asarray(cov_fn(theta))
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise InputError(f"cov_fn returned shape {cov.shape}: it must return the parameters' (p, p) covariance")
    checks.as_covariance("cov_fn(theta)", cov, len(cov))
    contrast = jnp.eye(len(cov)) if contrast is None else jnp.atleast_2d(checks.as_finite("contrast", contrast))
    if contrast.ndim != 2 or contrast.shape[1] != len(cov):
        raise InputError(
            f"contrast has shape {contrast.shape}: it must have {len(cov)} columns, one for each parameter"
        )
    if not checks.is_traced(cov, contrast):
        inner = np.asarray(contrast) @ np.asarray(cov) @ np.asarray(contrast).T
        unit = np.sqrt(inner.diagonal())
        if not unit.all() or np.linalg.matrix_rank(inner / unit / unit[:, None]) < len(contrast):
            raise InputError("contrast has rows that are zero or depend on one another, or cov_fn(theta) is singular")
    return theta, small.cholesky(jnp.asarray(theta_cov), semidefinite=True), cov, contrast


def kenward_roger(cov_fn: Callable[[Array], Array], theta: Any, theta_cov: Any, contrast: Any = None) -> KenwardRoger:
    """Kenward-Roger inference for any linear model whose covariance is linear in its variance components.

    Args:
        cov_fn: the JAX function from the components (K,) to the parameters' covariance Phi (p, p).
        theta: the estimated components, (K,).
        theta_cov: their covariance W, (K, K).
        contrast: L, (q, p) or (p,). The default is the identity: the joint region of all parameters.
    """
    theta, spread, cov, contrast = checked_arguments(cov_fn, theta, theta_cov, contrast)
    expansion = expand(cov_fn, theta, spread)
    return KenwardRoger(
        cov - expansion.bias, *reference(*contrast_moments(cov, expansion.first, contrast), len(contrast))
    )
