"""Whether a new reading is like those of the training set."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.results import result
from jaxcal.base.types import Numbers
from jaxcal.base.validate import is_definite
from jaxcal.calibration.inference.questions import Shape, question
from jaxcal.core.distributions import f_sf, t_sf
from jaxcal.core.numerics import nan_if_failed
from jaxcal.multivariate import algebra
from jaxcal.multivariate.outcome import Printable, text
from jaxcal.multivariate.reduction import misfit
from jaxcal.multivariate.regression import Regression, offsets, reading_status, scores


@result
class Novelty(Printable):
    """Approximate p-values (...); a small one says that the reading is unlike the training set.

    Attributes:
        pvalue: for both questions together.
        pvalue_pattern: do the channels agree with each other? 1 when there are no more channels than unknowns.
        pvalue_range: is the estimate among the training values?
    """

    pvalue: Array
    pvalue_pattern: Array
    pvalue_range: Array
    status: Array

    def _lines(self) -> list[str]:
        return [
            f"p = {text(self.pvalue, 2)} for a reading like the training set's (pattern of the channels: "
            f"p = {text(self.pvalue_pattern, 2)}; range: p = {text(self.pvalue_range, 2)})"
        ]


@question(Shape.VECTORS)
def novelty(fit: Regression, new: Numbers) -> Novelty:
    """Split Hotelling's distance of readings (m, columns) into its parts along and across the calibrated plane."""
    n, (p, q) = fit.samples, fit.slope.shape
    model = scores(fit)
    centred = offsets(fit, new)
    residual_scatter = fit.dof * model.training
    pattern, identified = jnp.ones(len(centred)), jnp.asarray(True)
    if fit.reduction is None and q > p:
        weighted = algebra.solve(residual_scatter, fit.slope.T).T
        information = weighted @ fit.slope.T
        identified = is_definite(information)
        shift = centred @ algebra.solve(information, weighted).T
        along = algebra.quadratic(shift, fit.reference_scatter + algebra.inverse(information))
        across = algebra.quadratic(centred - shift @ fit.slope, residual_scatter) / (1 + 1 / n + along)
        pattern = f_sf(across * (n - q) / (q - p), q - p, n - q)
    else:
        observed = centred if fit.reduction is None else centred @ fit.reduction.weights.T
        scatter = model.response @ fit.reference_scatter @ model.response.T + residual_scatter
        along = algebra.quadratic(observed, scatter)
    if fit.reduction is not None:
        # No distribution is known for the misfit under estimated factors: the left-out samples stand in for one.
        mean, sd = fit.reduction.log_misfit
        distance = misfit(centred, fit.slope, fit.reduction.scale, fit.reduction.loadings)
        logarithm = jnp.log(jnp.maximum(distance, 1e-30 * jnp.exp(mean)))
        pattern = t_sf((logarithm - mean) / (sd * np.sqrt(1 + 1 / n)), n - 1)
    rank = min(p, q)
    within = f_sf(along / (1 + 1 / n) * (n - rank) / rank, rank, n - rank)
    least = jnp.minimum(pattern, within)
    both = least * (2 - least) if q > p else within
    status = reading_status(fit, new, True, identified)
    return nan_if_failed(Novelty(both, pattern, within, status), status)
