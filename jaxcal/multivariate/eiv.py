"""Maximum likelihood for ``reference = a + B · reading`` when both sides have errors (Lee; Amemiya and Fuller)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular
from jax.typing import ArrayLike
from scipy.special import chdtrc, fdtrc

from jaxcal.base.errors import FitError, InputError, Status
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.validate import as_count, as_float, is_definite, is_semidefinite, is_traced, require, require_float64
from jaxcal.core.numerics import blank, safe_sqrt
from jaxcal.multivariate import algebra
from jaxcal.multivariate.arguments import as_cov, as_table, as_vectors, column_name, require_same_samples
from jaxcal.multivariate.outcome import Printable, all_finite, first_failure, has_failed, text
from jaxcal.multivariate.padding import compiled_for_vectors
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.host import shielded


class ErrorParts(NamedTuple):
    """The mean square error matrix of a prediction and the three parts that add up to it, each (..., p, p)."""

    total: Array
    reading: Array  # the new reading's own error
    centre: Array  # the error of the two training means
    slope: Array  # the error of the slope, which grows with the distance from the training mean


@shielded
@pytree
@dataclass(frozen=True)
class EivFit(Printable):
    """A linear relation between true readings (q,) and true reference values (p,)."""

    slope: Array  # B, (p, q)
    slope_cov: Array  # the large-sample covariance of slope.ravel(), (pq, pq)
    spread: Array  # Δ, the covariance of the true readings, (q, q)
    reading_mean: Array  # (q,)
    reference_mean: Array  # (p,)
    cov_reading: Array  # of one reading, (q, q)
    cov_reference: Array  # of one reference measurement, (p, p)
    chi2: Array  # on p (samples − q − 1) degrees of freedom if the error covariances are known and explain the scatter
    status: Array
    samples: int = static()
    reading_replicates: int = static()
    reference_replicates: int = static()
    pooled: tuple[bool, bool] = static((False, False))  # whether cov_reading and cov_reference are from the replicates

    @property
    def intercept(self) -> Array:
        """a, (p,)."""
        return self.reference_mean - jnp.einsum("...pq,...q->...p", self.slope, self.reading_mean)

    def predict(self, new: ArrayLike) -> Array:
        """The true reference values (..., p) behind new readings (..., q): a + B · new."""
        return jnp.add(*jnp.broadcast_arrays(self.reference_mean, self._offset(new) @ self.slope.T))

    def predict_inverse(self, new: ArrayLike) -> Array:
        """The same prediction (..., p), by solving the reverse relation ``reading = c + D · reference``.

        Maximum likelihood makes the two routes agree whenever the reverse relation determines the reference.
        """
        p, q = self.slope.shape
        if p > q:
            raise InputError(
                f"the reverse relation has {q} equations for {p} reference values and cannot determine them: "
                "use predict, which needs no inversion"
            )
        prediction = _predict_inverse(self, self._offset(new))
        if not is_traced(prediction) and not has_failed(self) and np.isnan(prediction).any():
            raise FitError("the rows of the slope are linearly dependent, so it cannot be reversed: use predict")
        return prediction

    def mse(self, new: ArrayLike, replicates: int = 1) -> Array:
        """The large-sample mean square error (...) of ``predict``, summed over the p components.

        The sum means something only if the components share a unit; ``mse_parts`` keeps them apart.
        """
        return jnp.trace(self.mse_parts(new, replicates).total, axis1=-2, axis2=-1)

    def mse_parts(self, new: ArrayLike, replicates: int = 1) -> ErrorParts:
        """The error matrix of ``predict`` by source, for new readings (..., q) that are means of ``replicates``."""
        return _mse_parts(self, self._offset(new), as_count("replicates", replicates))

    def _offset(self, new: ArrayLike) -> Array:
        return jnp.subtract(*jnp.broadcast_arrays(as_vectors("new", new, self.slope.shape[1]), self.reading_mean))

    def _lines(self) -> list[str]:
        p, q = self.slope.shape
        stderr = np.sqrt(np.diag(self.slope_cov)).reshape(p, q)
        dof = p * (self.samples - q - 1)
        lines = [f"Errors on both sides: reference ({p}) = intercept + slope · reading ({q}), {self.samples} samples"]
        for i in range(p):
            lines.append(
                f"  reference {i + 1}: intercept {text(self.intercept[i])}, slope {text(self.slope[i])} "
                f"± {text(stderr[i], 2)}"
            )
        lines.append(f"  chi-square {text(self.chi2, 4)} on {dof} degrees of freedom; uncertainties are large-sample")
        if _lack_of_fit(self) < 0.001:
            lines.append("  The scatter exceeds what the error covariances explain: the uncertainties are too small.")
        return lines


def _lack_of_fit(fit: EivFit) -> float:
    """The p-value of chi-square. With pooled covariances it is Lawley and Hotelling's trace, by McKeon's (1974) F law.

    The residuals' covariance is then a sum of two Wishart matrices, whose degrees of freedom are Krishnamoorthy and
    Yu's (2004).
    """
    slope, (p, q), chi2 = np.asarray(fit.slope), fit.slope.shape, float(fit.chi2)
    rank, counts = fit.samples - q - 1, (fit.reading_replicates, fit.reference_replicates)
    parts = slope @ np.asarray(fit.cov_reading) @ slope.T / counts[0], np.asarray(fit.cov_reference) / counts[1]
    doubt = 0.0
    for part, count, pooled in zip(parts, counts, fit.pooled, strict=True):
        share = np.linalg.solve(parts[0] + parts[1], part)
        doubt += (np.trace(share @ share) + np.trace(share) ** 2) / (fit.samples * (count - 1)) if pooled else 0
    if doubt < 1e-9:
        return chdtrc(p * rank, chi2)
    dof = max(p * (p + 1) / doubt, p)
    if dof <= p + 3:  # the trace has no variance; this is the law for one degree of freedom in the numerator
        return fdtrc(p * rank, dof - p + 1, chi2 * (dof - p + 1) / (dof * p * rank))
    below = 4 + (p * rank + 2) / ((dof + rank - p - 1) * (dof - 1) / ((dof - p - 3) * (dof - p)) - 1)
    return fdtrc(p * rank, below, chi2 / dof * below * (dof - p - 1) / (p * rank * (below - 2)))


@shielded
def fit_eiv(
    reading: ArrayLike,
    reference: ArrayLike,
    cov_reading: ArrayLike | None = None,
    cov_reference: ArrayLike | None = None,
) -> EivFit:
    """Fit ``reference = intercept + slope · reading`` between true values, by maximum likelihood.

    Args:
        reading: (n, q), or (n, m, q) for m replicates of every sample.
        reference: (n, p), or (n, m, p) with its own m.
        cov_reading: the error covariance of one reading: (q, q), (q,) variances, or one variance. Zero marks an exact
            column. If left out it is pooled from the replicates, and its own uncertainty enters ``slope_cov``.
        cov_reference: the same for the reference.
    """
    require_float64()
    sides = _side("reading", reading, cov_reading), _side("reference", reference, cov_reference)
    require_same_samples(sides[0][0], sides[1][0])
    n, _, q = sides[0][0].shape
    if n < q + 2:
        raise InputError(
            f"{n} samples are too few for {q} reading columns: give at least {q + 2}, or use fewer columns. "
            "With an exact reference, fit_classical takes more channels than samples"
        )
    fit, (constant, has_errors) = _fit(*sides[0], *sides[1])
    if has_failed(fit):
        if np.any(constant):
            raise InputError(f"reading is constant in {column_name(np.argmax(constant))}: leave that column out")
        if not has_errors:
            raise InputError(
                "the error covariances are singular together: they leave some combination of the reference columns "
                "without any error. Give cov_reference positive variances, or drop a redundant column"
            )
        raise FitError(
            "the slope is not identified: in some direction the readings spread no more than their own errors, or "
            "are unrelated to the reference. Drop a redundant reading column, widen the range of the samples, or "
            "check that cov_reading holds variances in the reading's units"
        )
    return fit


def _side(name: str, values: Any, cov: Any) -> tuple[Any, Any]:
    """One side as replicates (n, m, k), and its covariance (k, k) if given."""
    values = as_float(name, values)
    if values.ndim != 3 or values.size == 0:
        values = as_table(name, values)[:, None, :]
    elif isinstance(values, np.ndarray):
        advice = "every sample needs the same number of finite replicates; jaxcal.fit_implicit takes unequal numbers"
        require(name, values, np.isfinite(values), advice)
    if cov is None and values.shape[1] == 1:
        raise InputError(
            f"cov_{name} is missing and {name} has no replicates to pool it from: give the covariance (0 for exact "
            "values), or replicates in the shape (samples, replicates, columns)"
        )
    return values, None if cov is None else as_cov(f"cov_{name}", cov, values.shape[2])


def _pool(values: Array, cov: Array | None) -> tuple[Array, Array, float]:
    """The means (n, k), the covariance of one value, and the reciprocal of that covariance's degrees of freedom."""
    n, m, k = values.shape
    means = values.mean(axis=1)
    if cov is not None:
        return means, cov, 0.0
    shifted = values - values[:, :1]  # identical replicates give exactly zero
    deviations = (shifted - shifted.mean(axis=1, keepdims=True)).reshape(-1, k)
    return means, deviations.T @ deviations / (n * (m - 1)), 1 / (n * (m - 1))


@compiled()
def _fit(
    reading: Array, cov_reading: Array | None, reference: Array, cov_reference: Array | None
) -> tuple[EivFit, tuple[Array, Array]]:
    (n, reading_replicates, q), (_, reference_replicates, p) = reading.shape, reference.shape
    reading, cov_reading, reading_doubt = _pool(reading, cov_reading)
    reference, cov_reference, reference_doubt = _pool(reference, cov_reference)
    reading_error, reference_error = cov_reading / reading_replicates, cov_reference / reference_replicates
    both = jnp.concatenate([reference, reading], axis=1)
    errors = block_diag(reference_error, reading_error)
    centred = both - both.mean(axis=0, keepdims=True)
    slope, spread, identified = _solve(centred / np.sqrt(n - 1), errors, p)

    residuals = centred[:, :p] - centred[:, p:] @ slope.T
    residual_cov = reference_error + slope @ reading_error @ slope.T
    # A fitted true reading has the error gain · (reference's error) + keep · (reading's error).
    gain = algebra.solve(residual_cov, slope @ reading_error).T
    keep = jnp.eye(q) - gain @ slope
    precision = algebra.inverse(spread)
    slope_cov = (
        jnp.kron(residual_cov, precision + precision @ keep @ reading_error @ precision) / n
        + reference_doubt * _wishart_cov(jnp.eye(p), reference_error, precision @ gain)
        + reading_doubt * _wishart_cov(slope, reading_error, precision @ keep)
    )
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
        pooled=(reading_doubt > 0, reference_doubt > 0),
    )
    return blank(fit, status), (constant, has_errors)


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


@compiled_for_vectors()
def _predict_inverse(fit: EivFit, offset: Array) -> Array:
    # The pseudo-inverses are taken in the metric of the spread, which has no preferred units.
    reference_spread = fit.slope @ fit.spread @ fit.slope.T
    reverse = algebra.solve(reference_spread, fit.slope @ fit.spread).T
    weighted = algebra.solve(fit.spread, reverse).T
    shift = offset @ algebra.solve(weighted @ reverse, weighted).T
    status = first_failure((is_definite(reference_spread), Status.NOT_IDENTIFIED))
    return blank(jnp.broadcast_to(fit.reference_mean, shift.shape) + shift, status)


@compiled_for_vectors()
def _mse_parts(fit: EivFit, offset: Array, replicates: int) -> ErrorParts:
    p, q = fit.slope.shape
    blocks = fit.slope_cov.reshape(p, q, p, q)
    carried = fit.slope @ fit.cov_reading @ fit.slope.T
    reading, centre, noise, distance = jnp.broadcast_arrays(
        carried / replicates,
        (fit.cov_reference / fit.reference_replicates + carried / fit.reading_replicates) / fit.samples,
        jnp.einsum("iajb,ab->ij", blocks, fit.cov_reading) / replicates,
        jnp.einsum("iajb,...a,...b->...ij", blocks, offset, offset),
    )
    return ErrorParts(reading + centre + noise + distance, reading, centre, noise + distance)
