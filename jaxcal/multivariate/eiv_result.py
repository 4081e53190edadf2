"""A linear relation with errors on both sides, as it was fitted: its predictions, their errors, and its test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtrc, fdtrc

from jaxcal.base.errors import FitError, InputError, Status
from jaxcal.base.findings import Finding, Kind
from jaxcal.base.formatting import plain_repr
from jaxcal.base.labelled import Labels
from jaxcal.base.pytrees import dropped, static
from jaxcal.base.results import result
from jaxcal.base.tracing import namespace, surely
from jaxcal.base.types import Numbers, Values
from jaxcal.base.validate import as_count, is_definite
from jaxcal.calibration.diagnostics.residuals import LACK_OF_FIT_LEVEL
from jaxcal.calibration.inference.asking import ask_for_user
from jaxcal.calibration.inference.questions import Shape, question
from jaxcal.core.numerics import nan_if_failed, reciprocal, safe_divide, safe_sqrt
from jaxcal.multivariate import algebra
from jaxcal.multivariate.arguments import as_new
from jaxcal.multivariate.coefficients import Coefficients
from jaxcal.multivariate.estimators import Estimate
from jaxcal.multivariate.outcome import Figures, Printable, first_failure, has_failed, text
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.devices import entry_point


class ErrorParts(NamedTuple):
    """The mean square error matrix of a prediction and the three parts that add up to it, each (..., p, p).

    Attributes:
        total: their sum.
        reading: the new reading's own error.
        centre: the error of the two training means.
        slope: the error of the slope, which grows with the distance from the training mean.
    """

    total: Array
    reading: Array
    centre: Array
    slope: Array

    def __repr__(self) -> str:
        return plain_repr(self)


@entry_point
@result
class EivFit(Printable):
    """A linear relation between true readings (q,) and true reference values (p,).

    Attributes:
        slope: B, (p, q).
        slope_cov: the large-sample covariance of slope.ravel(), (pq, pq).
        spread: Δ, the covariance of the true readings, (q, q).
        reading_mean: (q,).
        reference_mean: the fitted reference there, (p,).
        cov_reading: of one reading, (q, q).
        cov_reference: of one reference measurement, (p, p).
        chi2: on p (samples − q − 1) degrees of freedom if the error covariances are known and explain the scatter.
        status: a ``jaxcal.Status`` code.
        samples: in the training set.
        reading_replicates: of a sample; if they are unequal, their harmonic mean.
        pooled: whether cov_reading and cov_reference are from the replicates.
    """

    slope: Array
    slope_cov: Array
    spread: Array
    reading_mean: Array
    reference_mean: Array
    cov_reading: Array
    cov_reference: Array
    chi2: Array
    status: Array
    samples: int = static()
    reading_replicates: float = static()
    reference_replicates: float = static()
    pooled: tuple[bool, bool] = static((False, False))
    # With unequal replicates: each side's number of values, and the covariance (p, p, 1 + q) of the fitted reference at
    # reading_mean with itself and with the slope.
    totals: tuple[int, int] | None = static(None)
    level_cov: Array | None = None
    _labels: Labels = dropped(Labels())  # of the training readings

    @property
    def intercept(self) -> Array:
        """a, (p,)."""
        return self.reference_mean - jnp.einsum("...pq,...q->...p", self.slope, self.reading_mean)

    @property
    def reverse_slope(self) -> Array:
        """D (q, p) of the reverse relation ``reading = c + D · reference``. For p = q it is the inverse of B.

        For p < q it is the regression of the true readings on the true references, with B D = I. For p > q it is the
        inverse with D B = I that the errors disturb least.
        """
        return _reverse(self)

    @property
    def reverse_intercept(self) -> Array:
        """c, (q,)."""
        return self.reading_mean - self.reverse_slope @ self.reference_mean

    def estimate(self, new: Values, replicates: int = 1) -> Estimate:
        """``predict`` with its uncertainty and intervals.

        Args:
            new: readings (..., q).
            replicates: the number of readings that each is the mean of.

        Returns:
            An ``Estimate`` (..., p).
        """
        return ask_for_user(_estimate, self, self._new(new), as_count("replicates", replicates))

    def predict(self, new: Values) -> Array:
        """The true reference values (..., p) behind new readings (..., q): a + B · new."""
        return ask_for_user(_predict, self, self._new(new))

    def predict_inverse(self, new: Values) -> Array:
        """The prediction (..., p) for ``new`` (..., q), found by solving ``reading = c + D · reference``.

        Maximum likelihood makes the two routes agree whenever the reverse relation determines the reference.
        """
        p, q = self.slope.shape
        if p > q:
            raise InputError(
                f"the reverse relation has {q} equations for {p} reference values and cannot determine them: "
                "use predict, which needs no inversion"
            )
        prediction = ask_for_user(_predict_inverse, self, self._new(new))
        if not has_failed(self) and surely(namespace(prediction).isnan(prediction).any()):
            raise FitError("the rows of the slope are linearly dependent, so it cannot be reversed: use predict")
        return prediction

    def mse(self, new: Values, replicates: int = 1) -> Array:
        """The large-sample mean square error (...) of ``predict``, summed over the p components.

        The sum means something only if the components share a unit; ``mse_parts`` keeps them apart. ``new`` and
        ``replicates`` are as in ``estimate``.
        """
        return jnp.trace(self.mse_parts(new, replicates).total, axis1=-2, axis2=-1)

    def mse_parts(self, new: Values, replicates: int = 1) -> ErrorParts:
        """The error matrix of ``predict`` by source, for new readings (..., q) that are means of ``replicates``."""
        return ask_for_user(_mse_parts, self, self._new(new), as_count("replicates", replicates))

    def _new(self, new: Values) -> Numbers:
        return as_new(new, self.slope.shape[1], self._labels)

    def _lines(self) -> list[str]:
        p, q = self.slope.shape
        stderr = np.sqrt(np.diag(self.slope_cov)).reshape(p, q)
        dof = p * (self.samples - q - 1)
        lines = [f"Errors on both sides: reference ({p}) = intercept + slope · reading ({q}), {self.samples} samples"]
        for i in range(p):
            digits = coefficients_of(self, i).significant_digits()
            slope = f"slope {text(self.slope[i], digits)} ± {text(stderr[i], 2)}"
            lines.append(Figures(f"  reference {i + 1}: intercept {text(self.intercept[i], digits)}, {slope}"))
        lines.append(f"  chi-square {text(self.chi2, 4)} on {dof} degrees of freedom; uncertainties are large-sample")
        return lines

    def _findings(self) -> list[Finding]:
        if not _lack_of_fit(self) < LACK_OF_FIT_LEVEL:
            return []
        fact = "The scatter exceeds what the error covariances explain"
        return [Finding(Kind.LACK_OF_FIT, fact, ": the uncertainties are too small.")]


def coefficients_of(fit: EivFit, quantity: int) -> Coefficients:
    """Of a concrete fit."""
    fit, (p, q) = jax.device_get(fit), fit.slope.shape
    slopes, cov = fit.slope[quantity], np.reshape(fit.slope_cov, (p, q, p, q))[quantity, :, quantity]
    u_centre = np.sqrt(np.add(*_mean_errors(fit))[quantity, quantity] / fit.samples)
    intercept = fit.reference_mean[quantity] - slopes @ fit.reading_mean
    return Coefficients.of(intercept, slopes, fit.reading_mean, u_centre, cov)


def _reciprocal_dofs(fit: EivFit) -> list[float]:
    """For the reading and the reference, the reciprocal of the degrees of freedom of its covariance."""
    totals = fit.totals or (fit.samples * fit.reading_replicates, fit.samples * fit.reference_replicates)
    return [1 / (total - fit.samples) if pooled else 0.0 for total, pooled in zip(totals, fit.pooled, strict=True)]


def _lack_of_fit(fit: EivFit) -> float:
    """The p-value of chi-square. With pooled covariances it is Lawley and Hotelling's trace, by McKeon's (1974) F law.

    The residuals' covariance is then a sum of two Wishart matrices, whose degrees of freedom are Krishnamoorthy and
    Yu's (2004).
    """
    (p, q), chi2, parts = fit.slope.shape, float(fit.chi2), _mean_errors(jax.device_get(fit))
    rank = fit.samples - q - 1
    relative_variance = 0.0  # of the estimate of the residuals' covariance
    for part, reciprocal_dof in zip(parts, _reciprocal_dofs(fit), strict=True):
        share = np.linalg.solve(parts[0] + parts[1], part)
        relative_variance += (np.trace(share @ share) + np.trace(share) ** 2) * reciprocal_dof
    if relative_variance < 1e-9:
        return chdtrc(p * rank, chi2)
    dof = max(p * (p + 1) / relative_variance, p)
    if dof <= p + 3:  # the trace has no variance; this is the law for one degree of freedom in the numerator
        return fdtrc(p * rank, dof - p + 1, chi2 * (dof - p + 1) / (dof * p * rank))
    denominator = 4 + (p * rank + 2) / ((dof + rank - p - 1) * (dof - 1) / ((dof - p - 3) * (dof - p)) - 1)
    return fdtrc(p * rank, denominator, chi2 / dof * denominator * (dof - p - 1) / (p * rank * (denominator - 2)))


@compiled()
def _reverse(fit: EivFit) -> Array:
    p, q = fit.slope.shape
    if p <= q:
        return algebra.solve(fit.slope @ fit.spread @ fit.slope.T, fit.slope @ fit.spread).T
    weighted = algebra.solve(jnp.add(*_mean_errors(fit)), fit.slope).T
    return algebra.solve(weighted @ fit.slope, weighted)


def _mean_errors(fit: EivFit) -> tuple[Array, Array]:
    """The reading's and the reference's part (p, p) of the covariance of a sample's residual."""
    carried = fit.slope @ fit.cov_reading @ fit.slope.T
    return carried / fit.reading_replicates, fit.cov_reference / fit.reference_replicates


@question(Shape.VECTORS)
def _predict(fit: EivFit, new: Numbers) -> Array:
    return fit.reference_mean + jnp.subtract(new, fit.reading_mean) @ fit.slope.T


@question(Shape.VECTORS)
def _predict_inverse(fit: EivFit, new: Numbers) -> Array:
    # The pseudo-inverses are taken in the metric of the spread, which has no preferred units.
    reverse = _reverse(fit)
    weighted = algebra.solve(fit.spread, reverse).T
    shift = jnp.subtract(new, fit.reading_mean) @ algebra.solve(weighted @ reverse, weighted).T
    status = first_failure((is_definite(fit.slope @ fit.spread @ fit.slope.T), Status.NOT_IDENTIFIED))
    return nan_if_failed(fit.reference_mean + shift, status)


@question(Shape.VECTORS)
def _mse_parts(fit: EivFit, new: Numbers, replicates: int) -> ErrorParts:
    p, q = fit.slope.shape
    blocks, offset = fit.slope_cov.reshape(p, q, p, q), new - fit.reading_mean
    carried = fit.slope @ fit.cov_reading @ fit.slope.T
    level = jnp.add(*_mean_errors(fit)) / fit.samples
    if fit.level_cov is not None:
        cross = jnp.einsum("ijb,...b->...ij", fit.level_cov[..., 1:], offset)
        level = fit.level_cov[..., 0] + cross + cross.mT
    reading, centre, noise, distance = jnp.broadcast_arrays(
        carried / replicates,
        level,
        jnp.einsum("iajb,ab->ij", blocks, fit.cov_reading) / replicates,
        jnp.einsum("iajb,...a,...b->...ij", blocks, offset, offset),
    )
    return ErrorParts(reading + centre + noise + distance, reading, centre, noise + distance)


@question(Shape.VECTORS)
def _estimate(fit: EivFit, new: Numbers, replicates: int) -> Estimate:
    parts = _mse_parts(fit, new, replicates)
    total, own, of_reading, of_reference = (jnp.diagonal(each, 0, -2, -1) for each in (*parts[:2], *_mean_errors(fit)))
    # Satterthwaite's rule. The calibration's error comes from the two covariances as a residual's does.
    from_reference = (total - own) * safe_divide(of_reference, of_reading + of_reference)
    per_reading_dof, per_reference_dof = _reciprocal_dofs(fit)
    squares_per_dof = per_reading_dof * (total - from_reference) ** 2 + per_reference_dof * from_reference**2
    finite = jnp.all(jnp.isfinite(new), axis=-1)
    status = first_failure((fit.status == Status.OK, fit.status), (finite, Status.INVALID_INPUT))
    value, dof = _predict(fit, new), reciprocal(safe_divide(squares_per_dof, total**2))
    return nan_if_failed(Estimate(value, parts.reading, parts.total, status, dof, safe_sqrt(own)), status)
