"""Brown's exact confidence region for the reference values behind a new reading."""

import jax.numpy as jnp
from jax import Array

from jaxcal.base.results import result
from jaxcal.base.types import Numbers, Values
from jaxcal.base.validate import is_definite
from jaxcal.calibration.inference.questions import Shape, question
from jaxcal.core.distributions import f_quantile
from jaxcal.core.numerics import nan_if_failed, safe_divide, safe_sqrt
from jaxcal.multivariate import algebra
from jaxcal.multivariate.arguments import as_vectors
from jaxcal.multivariate.outcome import Printable, text
from jaxcal.multivariate.regression import Regression, offsets, reading_status
from jaxcal.runtime.devices import entry_point


@entry_point
@result
class Region(Printable):
    """All x with d′ curvature d − 2 tilt′ d + constant ≤ 0, where d = x − origin. Leading axes follow the readings.

    Attributes:
        lower: (..., p), the box around the region: infinite if it is unbounded, NaN if it is empty.
        upper: (..., p).
        gap: (..., 2), the stretch between two rays when p = 1; otherwise NaN.
        empty: (...), no reference values explain the reading.
        bounded: (...), false if the calibration is too weak to confine them.
        origin: (..., p), in the inequality above, as are the next three.
        curvature: (..., p, p).
        tilt: (..., p).
        constant: (...).
        level: the probability that it holds the true values.
        status: a ``jaxcal.Status`` code for each reading.
    """

    lower: Array
    upper: Array
    gap: Array
    empty: Array
    bounded: Array
    origin: Array
    curvature: Array
    tilt: Array
    constant: Array
    level: Array
    status: Array

    def contains(self, reference: Values) -> Array:
        """Whether reference values (..., p) lie in the region; the leading axes broadcast."""
        d = jnp.subtract(as_vectors("reference", reference, self.origin.shape[-1]), self.origin)
        form = jnp.einsum("...i,...ij,...j->...", d, self.curvature, d) - 2 * jnp.einsum("...i,...i->...", d, self.tilt)
        return form <= -self.constant

    def _lines(self) -> list[str]:
        name = f"The {100 * float(self.level):g} % region"
        if self.empty:
            return [f"{name} is empty: the channels contradict each other, and no reference values explain them all."]
        if self.bounded:
            kind = "is the interval" if len(self.lower) == 1 else "is an ellipsoid within"
            return [f"{name} {kind} " + " × ".join(text(ends) for ends in zip(self.lower, self.upper, strict=True))]
        if jnp.isfinite(self.gap[0]):
            return [f"{name} is unbounded, two rays: (−∞, {text(self.gap[0])}] ∪ [{text(self.gap[1])}, ∞)"]
        return [f"{name} is unbounded: the calibration is too weak to confine the reference values."]


@question(Shape.VECTORS)
def brown_region(fit: Regression, new: Numbers, level: Numbers, replicates: int) -> Region:
    """The x with e′R⁻¹e ≤ (1/replicates + 1/n + leverage of x) (q/v) F(q, v), for readings (m, columns)."""
    assert fit.cov_residual is not None
    p, q = fit.slope.shape
    v = fit.dof - q + 1
    limit = q / v * f_quantile(level, q, v)
    white = algebra.whitener(fit.dof * fit.cov_residual)
    slope, observed = fit.slope @ white.T, offsets(fit, new) @ white.T
    penalty = limit * algebra.inverse(fit.reference_scatter)
    curvature = slope @ slope.T - penalty
    # Expanding about a point near the estimate keeps the digits of a region that is small beside the training range.
    ridge = penalty + 1e-14 * jnp.diag(jnp.sum(slope**2, axis=1))
    near = observed @ algebra.solve(slope @ slope.T + ridge, slope).T
    residual = observed - near @ slope
    tilt = residual @ slope.T + near @ penalty
    misfit = jnp.sum(residual**2, axis=1) - jnp.sum(near @ penalty * near, axis=1)
    constant = misfit - limit / replicates - limit / fit.samples
    origin = fit.reference_mean[None] + near

    bounded = is_definite(curvature) & (q >= p)
    shape = algebra.inverse(jnp.where(bounded, curvature, penalty))
    centre = tilt @ shape
    radius = jnp.sum(centre * tilt, axis=1) - constant
    empty = bounded & (radius < 0)
    half = safe_sqrt(radius[:, None] * jnp.diag(shape)[None])
    lower, upper = (
        jnp.where(empty[:, None], jnp.nan, jnp.where(bounded, origin + centre + sign * half, sign * jnp.inf))
        for sign in (-1, 1)
    )
    discriminant = tilt[:, :1] ** 2 - curvature[0, 0] * constant[:, None]
    ends = origin[:, :1] + safe_divide(tilt[:, :1] + jnp.array([[1, -1]]) * safe_sqrt(discriminant), curvature[0, 0])
    gap = jnp.where((p == 1) & (curvature[0, 0] < 0) & (discriminant > 0), ends, jnp.nan)

    rows = len(observed)
    status = reading_status(fit, new, (level > 0) & (level < 1), True)
    region = Region(
        lower=lower,
        upper=upper,
        gap=gap,
        empty=empty,
        bounded=jnp.full(rows, bounded),
        origin=origin,
        curvature=jnp.broadcast_to(curvature, (rows, p, p)),
        tilt=tilt,
        constant=constant,
        level=jnp.full(rows, level),
        status=status,
    )
    return nan_if_failed(region, status)
