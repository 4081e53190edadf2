"""``kenward_roger``: small-sample inference for a linear model of the user's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.core import small
from jaxcal.core.kenward_roger import contrast_moments, expand, reference
from jaxcal.runtime.host import shielded


class KenwardRoger(NamedTuple):
    """The adjusted covariance Phi_A (p, p), and the law F(q, ``dof``) of ``scale`` times the Wald statistic over q.

    ``fallback`` is true where the approximation has no valid answer; ``dof`` is then 2 / A2, which is below that of
    every single contrast, and ``scale`` is 1.
    """

    cov_adjusted: Array
    dof: Array
    scale: Array
    fallback: Array


def checked_arguments(
    cov_fn: Callable[[Array], Array], theta: Any, theta_cov: Any, contrast: Any
) -> tuple[Array, Array, Array, Array]:
    """theta (K,), a factor C of W, Phi (p, p) and the contrast (q, p), or a refusal."""
    validate.require_float64()
    theta = jnp.atleast_1d(validate.as_finite("theta", theta))
    if theta.ndim != 1:
        raise InputError(f"theta has shape {theta.shape}: it must be a vector of variance components")
    theta_cov = validate.as_float("theta_cov", theta_cov)
    theta_cov = validate.as_covariance("theta_cov", theta_cov.reshape(theta_cov.shape or (1, 1)), len(theta))
    cov = jnp.asarray(cov_fn(theta))
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise InputError(f"cov_fn returned shape {cov.shape}: it must return the parameters' (p, p) covariance")
    validate.as_covariance("cov_fn(theta)", cov, len(cov))
    contrast = jnp.eye(len(cov)) if contrast is None else jnp.atleast_2d(validate.as_finite("contrast", contrast))
    if contrast.ndim != 2 or contrast.shape[1] != len(cov):
        raise InputError(
            f"contrast has shape {contrast.shape}: it must have {len(cov)} columns, one for each parameter"
        )
    if not validate.is_traced(cov, contrast):
        inner = np.asarray(contrast) @ np.asarray(cov) @ np.asarray(contrast).T
        unit = np.sqrt(inner.diagonal())
        if not unit.all() or np.linalg.matrix_rank(inner / unit / unit[:, None]) < len(contrast):
            raise InputError("contrast has rows that are zero or depend on one another, or cov_fn(theta) is singular")
    return theta, small.cholesky(jnp.asarray(theta_cov), semidefinite=True), cov, contrast


@shielded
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
