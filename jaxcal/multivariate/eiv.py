"""Maximum likelihood for ``reference = a + B · reading`` when both sides have errors (Lee; Amemiya and Fuller)."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular

from jaxcal.base.errors import FitError, InputError, Status
from jaxcal.base.labelled import labels_of, warn_of_order
from jaxcal.base.messages import argument, column_name
from jaxcal.base.types import Numbers, Values
from jaxcal.base.validate import is_definite, is_semidefinite, require_float64
from jaxcal.core.numerics import nan_if_failed, safe_sqrt
from jaxcal.multivariate import algebra
from jaxcal.multivariate.arguments import as_cov, as_replicates, require_same_samples
from jaxcal.multivariate.eiv_result import EivFit
from jaxcal.multivariate.outcome import all_finite, first_failure, has_failed
from jaxcal.multivariate.unequal import refine
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.devices import entry_point


@entry_point
def fit_eiv(
    reading: Values,
    reference: Values,
    cov_reading: Values | None = None,
    cov_reference: Values | None = None,
) -> EivFit:
    """Fit ``reference = intercept + slope · reading`` between true values, by maximum likelihood.

    Args:
        reading: (n, q), or (n, m, q) for replicates. Unequal numbers are a list of (m, q) arrays, or have rows of NaN.
        reference: (n, p), or (n, m, p) with its own m.
        cov_reading: the error covariance of one reading: (q, q), (q,) variances, or one variance. Zero marks an exact
            column. If left out it is pooled from the replicates, and its own uncertainty enters ``slope_cov``.
        cov_reference: the same for the reference.

    Returns:
        An ``EivFit``.
    """
    require_float64()
    covariances = {"cov_reading": cov_reading, "cov_reference": cov_reference}
    warn_of_order({"reading": reading, "reference": reference} | covariances)
    sides = _side("reading", reading, cov_reading), _side("reference", reference, cov_reference)
    require_same_samples(sides[0][0], sides[1][0])
    n, _, q = sides[0][0].shape
    if n < q + 2:
        raise InputError(
            f"{n} samples are too few for {q} reading columns: give at least {q + 2}, or use fewer columns. With an "
            "exact reference, " + argument("fit_classical") + " takes more channels than samples"
        )
    fit, (constant, has_errors) = _fit(_unequal(sides[0][0], sides[1][0]), *sides[0], *sides[1])
    if has_failed(fit):
        if np.any(constant):
            raise InputError(
                "reading is constant in " + column_name("reading", np.argmax(constant)) + ": leave that column out"
            )
        if not has_errors:
            raise InputError(
                "the error covariances are singular together: they leave some combination of the reference columns "
                "without any error. Give "
                + argument("cov_reference")
                + " positive variances, or drop a redundant column"
            )
        raise FitError(
            "the slope is not identified: in some direction the readings spread no more than their own errors, or "
            "are unrelated to the reference. Drop a redundant reading column, widen the range of the samples, or "
            "check that " + argument("cov_reading") + " holds variances in the reading's units"
        )
    return replace(fit, _labels=labels_of(reading))


def _side(name: str, values: Values, cov: Values | None) -> tuple[Numbers, Numbers | None]:
    """One side as replicates (n, m, k), and its covariance (k, k) if given."""
    values = as_replicates(name, values)
    values = values if values.ndim == 3 else values[:, None]
    if cov is None and values.shape[1] == 1:
        raise InputError(
            f"cov_{name} is missing and {name} has no replicates to pool it from: give the covariance (0 for exact "
            "values), or replicates in the shape (samples, replicates, columns)"
        )
    return values, None if cov is None else as_cov(f"cov_{name}", cov, values.shape[2])


Counts = tuple[tuple[int, float], ...]


def _unequal(*sides: Numbers) -> Counts | None:
    """If any replicate is missing: for each side, its number of values and their harmonic mean for a sample."""
    counts = [
        np.sum(~np.isnan(side[..., 0]), axis=1) if isinstance(side, np.ndarray) else np.full(len(side), side.shape[1])
        for side in sides
    ]
    if all(count.min() == side.shape[1] for count, side in zip(counts, sides, strict=True)):
        return None
    return tuple((int(count.sum()), float(1 / np.mean(1 / count))) for count in counts)


def _pool(values: Numbers, cov: Numbers | None, total: int) -> tuple[Array, Array, float, Array]:
    """The means (n, k), the covariance of one value, the reciprocal of its degrees of freedom, and the counts (n,)."""
    values, (n, m, k) = jnp.asarray(values), values.shape
    read = ~jnp.isnan(values[..., :1]) | (total == n * m)
    counts = jnp.sum(read, axis=1, keepdims=True)
    shifted = jnp.where(read, values, values[:, :1]) - values[:, :1]  # identical replicates give exactly zero
    offset = jnp.sum(shifted, axis=1, keepdims=True) / counts
    means, deviations = (values[:, :1] + offset)[:, 0], jnp.where(read, shifted - offset, 0).reshape(-1, k)
    if cov is not None:
        return means, jnp.asarray(cov), 0.0, counts
    return means, deviations.T @ deviations / (total - n), 1 / (total - n), counts


@compiled(static=1)
def _fit(
    unequal: Counts | None,
    reading: Numbers,
    cov_reading: Numbers | None,
    reference: Numbers,
    cov_reference: Numbers | None,
) -> tuple[EivFit, tuple[Array, Array]]:
    (n, _, q), p = reading.shape, reference.shape[2]
    balanced = [(n * side.shape[1], side.shape[1]) for side in (reading, reference)]
    (reading_total, reading_replicates), (reference_total, reference_replicates) = unequal or balanced
    reading, cov_reading, reading_per_dof, reading_counts = _pool(reading, cov_reading, reading_total)
    reference, cov_reference, reference_per_dof, reference_counts = _pool(reference, cov_reference, reference_total)
    reading_error, reference_error = cov_reading / reading_replicates, cov_reference / reference_replicates
    both = jnp.concatenate([reference, reading], axis=1)
    errors = block_diag(reference_error, reading_error)
    centred = both - both.mean(axis=0, keepdims=True)
    slope, spread, identified = _solve(centred / np.sqrt(n - 1), errors, p)
    refined = None
    if unequal:  # the closed form for the mean errors is then only a start
        sample_errors = jax.vmap(block_diag)(cov_reference / reference_counts, cov_reading / reading_counts)
        refined = refine(centred, sample_errors, slope)
        slope, identified = refined.slope, identified & (refined.status == Status.OK)

    residuals = centred[:, :p] - centred[:, p:] @ slope.T
    residual_cov = reference_error + slope @ reading_error @ slope.T
    # A fitted true reading has the error gain · (reference's error) + keep · (reading's error).
    gain = algebra.solve(residual_cov, slope @ reading_error).T
    keep = jnp.eye(q) - gain @ slope
    precision = algebra.inverse(spread)
    if refined is None:
        slope_cov = jnp.kron(residual_cov, precision + precision @ keep @ reading_error @ precision) / n
    else:
        slope_cov = refined.cov[:, 1:, :, 1:].reshape(p * q, -1)
    slope_cov += reference_per_dof * _wishart_cov(jnp.eye(p), reference_error, precision @ gain)
    slope_cov += reading_per_dof * _wishart_cov(slope, reading_error, precision @ keep)
    chi2 = algebra.quadratic(residuals, residual_cov).sum()

    constant = algebra.is_constant(reading)
    # Where the fit has no slope, any of full rank and ordinary size shows whether the errors reach every equation.
    sizes = safe_sqrt(jnp.sum(centred**2, axis=0) + jnp.diag(errors))
    trial = jnp.where(identified, slope, jnp.eye(p, q) * sizes[:p, None] / sizes[None, p:])
    has_errors = is_definite(reference_error + trial @ reading_error @ trial.T)
    status = first_failure(
        (all_finite(both) & is_semidefinite(errors) & ~jnp.any(constant) & has_errors, Status.INVALID_INPUT),
        (identified & all_finite(slope_cov), Status.NOT_IDENTIFIED),
    )
    fit = EivFit(
        slope=slope,
        slope_cov=(slope_cov + slope_cov.T) / 2,
        spread=spread,
        reading_mean=reading.mean(axis=0),
        reference_mean=reference.mean(axis=0),
        cov_reading=cov_reading,
        cov_reference=cov_reference,
        chi2=chi2,
        status=status,
        samples=n,
        reading_replicates=reading_replicates,
        reference_replicates=reference_replicates,
        pooled=(reading_per_dof > 0, reference_per_dof > 0),
    )
    if refined is not None:
        fit = replace(fit, reference_mean=fit.reference_mean + refined.level, chi2=refined.chi2)
        fit = replace(fit, level_cov=refined.cov[:, 0], totals=(reading_total, reference_total))
    return nan_if_failed(fit, status), (constant, has_errors)


def _solve(data: Array, errors: Array, p: int) -> tuple[Array, Array, Array]:
    """The slope, the spread and whether they are identified, from S = data′ data and the error covariance Ω.

    The eigenvectors of S relative to Ω are also those of S relative to S + Ω, which stays invertible when some
    columns are exact or the data have no scatter. The eigenvalues λ become λ / (1 + λ).
    """
    size = len(errors)
    q = size - p
    unit, frame = _frame(lax.stop_gradient(data), lax.stop_gradient(errors))
    unframe = solve_triangular(frame, jnp.eye(size), lower=True) / unit[None]
    framed = data @ unframe.T
    scatter, noise = framed.T @ framed, unframe @ errors @ unframe.T
    root = jnp.linalg.cholesky(scatter + noise)
    white = solve_triangular(root, jnp.eye(size), lower=True)
    excess = white @ (scatter - noise) @ white.T
    basis = algebra.leading_basis(excess, jnp.asarray(q), q)
    plane = frame @ root @ basis
    slope = jnp.linalg.solve(plane[p:].T, plane[:p].T).T * unit[:p, None] / unit[None, p:]
    spread = plane[p:] @ (basis.T @ excess @ basis) @ plane[p:].T
    values = jnp.linalg.eigvalsh(lax.stop_gradient(excess))
    smallest = jnp.linalg.svd(lax.stop_gradient(plane[p:]), compute_uv=False)[-1]
    identified = (values[p] - jnp.maximum(values[p - 1], 0) > 1e-10) & (smallest > 1e-10) & is_definite(spread)
    return slope, (spread + spread.T) / 2 * jnp.outer(unit[p:], unit[p:]), identified


def _frame(data: Array, errors: Array) -> tuple[Array, Array]:
    """Column units and a triangular root of S + Ω in them, found without squaring the data's condition number.

    The fit is the same in every frame, so this choice needs no derivative.
    """
    unit = jnp.sqrt(jnp.sum(data**2, axis=0) + jnp.diag(errors))
    sd = safe_sqrt(jnp.diag(errors))
    divisor = jnp.where(sd > 0, sd, 1)
    values, vectors = jnp.linalg.eigh(errors / jnp.outer(divisor, divisor))
    root = safe_sqrt(values)[:, None] * vectors.T * sd[None]
    return unit, jnp.linalg.qr(jnp.concatenate([data, root]) / unit[None], mode="r").T


def _wishart_cov(left: Array, cov: Array, right: Array) -> Array:
    """The covariance of (left · E · right′).ravel(), where E estimates cov on one degree of freedom."""
    cross = left @ cov @ right.T
    swapped = jnp.einsum("ib,ja->iajb", cross, cross).reshape(cross.size, cross.size)
    return jnp.kron(left @ cov @ left.T, right @ cov @ right.T) + swapped
