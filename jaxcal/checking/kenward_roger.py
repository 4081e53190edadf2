"""Checking hand-derived Kenward-Roger terms against those that autodiff finds from the covariance function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.tracing import require_outside_transforms
from jaxcal.base.types import Values
from jaxcal.calibration.kenward_roger import checked_arguments
from jaxcal.checking.comparison import MARGIN, RELATIVE, Block, Check, conclude, excess, noise
from jaxcal.core import small
from jaxcal.core.kenward_roger import contrast_moments, expand, reference
from jaxcal.runtime.compiling import jit_quickly
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.evaluating import steady

NAMES = ("P", "Q", "cov_adjusted", "A1", "A2", "dof", "scale")
# An entry that should be zero is judged against this share of the entries around it.
FLOOR = 1e-12


def _terms(cov_fn: Callable[[Array], Array], theta: Array, spread: Array, contrast: Array) -> dict[str, Array]:
    def slopes(theta: Array) -> tuple[Array, Array]:
        first = jnp.moveaxis(jax.jacfwd(lambda theta: small.inverse(cov_fn(theta)))(theta), -1, 0)
        return first, first

    second, first = jax.jacfwd(slopes, has_aux=True)(theta)
    cov, expansion = cov_fn(theta), expand(cov_fn, theta, spread)
    a1, a2 = contrast_moments(cov, expansion.first, contrast)
    law = reference(a1, a2, len(contrast))
    values = first, jnp.moveaxis(second, -1, 0) / 2, cov - expansion.bias, a1, a2, law.dof, law.scale
    return dict(zip(NAMES, values, strict=True)) | {"fallback": law.fallback}


def _size_of_terms(name: str, right: np.ndarray) -> np.ndarray | float:
    """The size of what is added up in each entry, in the entry's own unit."""
    if name == "dof":  # it is the reciprocal of a difference
        return right**2 if np.isfinite(right) else 0
    if not right.ndim:
        return 0
    diagonal = np.abs(np.diagonal(right, axis1=-2, axis2=-1))
    if name == "Q":
        own = np.sqrt(np.einsum("iia->ia", diagonal))
        products = own[:, None, :, None] * own[None, :, None, :]
        return products + products.swapaxes(0, 1)
    return np.sqrt(diagonal[..., :, None] * diagonal[..., None, :])


@entry_point
def check_kenward_roger(
    cov_fn: Callable[[Array], Array],
    theta: Values,
    theta_cov: Values,
    contrast: Values | None = None,
    **claimed: Values,
) -> Check:
    """Compare your own Kenward-Roger terms with autodiff. The result's ``autodiff`` is a dict of all seven.

    With nothing claimed, the result holds the values and is not ``ok``.

    Args:
        cov_fn: as in ``kenward_roger``. The data's covariance must be linear in theta.
        theta: the estimated components, (K,).
        theta_cov: their covariance, (K, K).
        contrast: (q, p); by default all parameters jointly.
        **claimed: the values of any of these, for K components and p parameters.
            ``P`` (K, p, p): the derivatives of the inverse of Phi.
            ``Q`` (K, K, p, p), or (K, p, p) for the Q_ii alone. Only (Q_ij + Q_ji) / 2 is compared: it is half the
            second derivative of the inverse of Phi, and all that enters the method.
            ``cov_adjusted`` (p, p), and the numbers ``A1``, ``A2``, ``dof`` and ``scale``.

    Returns:
        A ``Check``.
    """
    if unknown := set(claimed) - set(NAMES):
        raise InputError(f"{min(unknown)} is not a Kenward-Roger term; those are {', '.join(NAMES)}")
    require_outside_transforms("check_kenward_roger writes a report, and cannot run inside jit, vmap or grad")
    try:
        point, spread, _, rows = checked_arguments(cov_fn, theta, theta_cov, contrast)
        program = jit_quickly(lambda theta: _terms(steady(cov_fn), theta, spread, rows))
        right = jax.device_get(program(point))
    except TypeError as error:
        raise InputError(
            f"cov_fn cannot be differentiated ({type(error).__name__}): write it with jax.numpy, and jnp.where for if"
        ) from error
    fallback = right.pop("fallback")
    notes = ["The approximation has no valid answer here: dof and scale are a conservative stand-in."] * bool(fallback)
    right = {name: right[name] for name in NAMES}
    if not claimed:
        shown = [f"{name} =\n{value}" if value.ndim else f"{name} = {value:.12g}" for name, value in right.items()]
        return Check(False, None, right, "\n".join(["Nothing was claimed. Autodiff gives:", *shown, *notes]))

    blocks = []
    for name in (name for name in NAMES if name in claimed):
        theirs, ours = np.asarray(validate.as_float(name, claimed[name])), right[name]
        part = np.diag_indices(len(point)) if name == "Q" and theirs.ndim == 3 else ...
        if np.squeeze(theirs).shape != np.squeeze(ours[part]).shape:
            raise InputError(f"{name} has shape {theirs.shape}: it must be {ours[part].shape}")
        theirs = theirs.reshape(ours[part].shape)
        theirs = (theirs + theirs.swapaxes(0, 1)) / 2 if theirs.ndim == 4 else theirs
        sizes = np.where(np.isfinite(ours), np.abs(ours), 0)
        tolerance = np.asarray(RELATIVE * sizes + FLOOR * _size_of_terms(name, ours))
        if np.any(excess(theirs, ours[part], tolerance[part]) > 1):
            measured = noise(lambda near, name=name: np.ravel(program(near)[name]), np.asarray(point))  # type: ignore[misc]
            tolerance = np.asarray(tolerance + MARGIN * measured.reshape(ours.shape))
        blocks.append(Block(name, "", theirs, ours[part], tolerance[part]))
    return conclude(blocks, right, notes)
