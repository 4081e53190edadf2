"""``kenward_roger``: small-sample inference for a linear model of the user's own."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.formatting import plain_repr
from jaxcal.base.labelled import warn_of_order
from jaxcal.base.tracing import if_concrete, possibly
from jaxcal.base.types import Numbers, Values
from jaxcal.core import small
from jaxcal.core.kenward_roger import contrast_moments, expand, reference
from jaxcal.runtime.devices import entry_point

# A relative second derivative up to this may be rounding, in the inverse of an ill-conditioned matrix.
CONCAVE = 1e-5


class KenwardRoger(NamedTuple):
    """The adjusted covariance Phi_A (p, p), and the law F(q, ``dof``) of ``scale`` times the Wald statistic over q.

    ``fallback`` is true where the approximation has no valid answer; ``dof`` is then 2 / A2, which is below that of
    every single contrast, and ``scale`` is 1.
    """

    cov_adjusted: Array
    dof: Array
    scale: Array
    fallback: Array

    def __repr__(self) -> str:
        return plain_repr(self)


@if_concrete()
def _require_independent(cov: Numbers, contrast: Numbers) -> None:
    inner = np.asarray(contrast) @ np.asarray(cov) @ np.asarray(contrast).T
    unit = np.sqrt(inner.diagonal())
    if not unit.all() or np.linalg.matrix_rank(inner / unit / unit[:, None]) < len(contrast):
        raise InputError("contrast has rows that are zero or depend on one another, or cov_fn(theta) is singular")


def checked_arguments(
    cov_fn: Callable[[Array], Array], theta: Values, theta_cov: Values, contrast: Values | None
) -> tuple[Array, Array, Array, Array]:
    """theta (K,), a factor C of W, Phi (p, p) and the contrast (q, p), or a refusal."""
    validate.require_float64()
    warn_of_order({"theta": theta, "theta_cov": theta_cov})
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
    _require_independent(cov, contrast)
    spread = small.cholesky(jnp.asarray(theta_cov), semidefinite=True)
    concave = _is_concave(cov_fn, theta, spread, cov, contrast)
    if not possibly(concave):
        raise InputError(
            "cov_fn is not concave in theta, so the data's covariance is not linear in theta, and Kenward and Roger's "
            "(1997) adjustment does not hold. Give theta as variances and covariances, not as standard deviations, "
            "logarithms or correlations. Or fit with Covariance(function, start): the fit's linearised() then gives "
            "the tangent, for which the adjustment holds to first order"
        )
    return theta, jnp.asarray(validate.nan_unless(concave, spread)), cov, contrast


def _is_concave(cov_fn: Callable[[Array], Array], theta: Array, spread: Array, cov: Array, contrast: Array) -> Array:
    """Each variance in Phi is the least of functions that are linear in V, so it is concave if V is linear in theta."""
    theta, spread, cov, contrast = jax.lax.stop_gradient((jnp.asarray(theta), spread, cov, jnp.asarray(contrast)))
    rows = jnp.concatenate([jnp.eye(len(cov)), contrast])
    variances = jnp.einsum("ai,ij,aj->a", rows, cov, rows)

    def holds(direction: Array) -> Array:
        first, second = jax.lax.stop_gradient(expand(cov_fn, theta, direction[:, None]))
        slopes, bends = (jnp.einsum("ai,ij,aj->a", rows, each, rows) / variances for each in (first[0], second))
        return ~jnp.any(bends > CONCAVE * (1 + slopes**2))

    uncertain = jnp.where(jnp.any(spread != 0, axis=1), theta, 0)
    return jnp.all(jax.vmap(holds)(jnp.concatenate([spread.T, jnp.diag(uncertain), uncertain[None]])))


@entry_point
def kenward_roger(
    cov_fn: Callable[[Array], Array], theta: Values, theta_cov: Values, contrast: Values | None = None
) -> KenwardRoger:
    """Kenward-Roger inference for a linear model whose data have a covariance that is linear in theta.

    That is so for variances and covariances, and not for standard deviations or correlations. A ``cov_fn`` that is not
    concave cannot be of this kind: it is refused, or under a transform gives NaN. A concave one is taken on trust.

    Args:
        cov_fn: the JAX function from the components (K,) to the parameters' covariance Phi (p, p).
        theta: the estimated components, (K,).
        theta_cov: their covariance W, (K, K).
        contrast: L, (q, p) or (p,). The default is the identity: the joint region of all parameters.

    Returns:
        A ``KenwardRoger``.
    """
    theta, spread, cov, contrast = checked_arguments(cov_fn, theta, theta_cov, contrast)
    expansion = expand(cov_fn, theta, spread)
    return KenwardRoger(
        cov - expansion.bias, *reference(*contrast_moments(cov, expansion.first, contrast), len(contrast))
    )
