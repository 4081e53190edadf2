"""The classical estimate and the best linear predictor from the scores of a regression, and their errors."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.results import result
from jaxcal.base.types import Numbers
from jaxcal.base.validate import is_definite, is_semidefinite
from jaxcal.calibration.inference.questions import Shape, question
from jaxcal.core.numerics import nan_if_failed, safe_divide, safe_sqrt
from jaxcal.multivariate import algebra
from jaxcal.multivariate.arguments import Population
from jaxcal.multivariate.outcome import Printable, Uncertain, all_finite, text
from jaxcal.multivariate.regression import Regression, Scores, offsets, reading_status, scores
from jaxcal.runtime.devices import entry_point


@entry_point
@result
class Estimate(Uncertain):
    """Reference values estimated from new readings. A predictor's errors are averages over its population.

    Attributes:
        value: the estimates, (..., p).
        cov: (..., p, p), the mean square error if the calibration itself were exact.
        cov_adjusted: (..., p, p), with the error of a calibration from a finite training set.
        status: a ``jaxcal.Status`` code for each reading.
        dof: (..., p), of ``u``.
        u_reading: (..., p), the part of ``u`` that an exact calibration would leave.
    """

    value: Array
    cov: Array
    cov_adjusted: Array
    status: Array
    dof: Array
    u_reading: Array


@result
class Comparison(Printable):
    """The errors of both estimators at given true values, as if the calibration were exact.

    Attributes:
        gls_mse: (..., p, p); infinite with fewer channels than unknowns.
        blp_mse: (..., p, p): blp_cov plus the square of blp_bias.
        blp_cov: (..., p, p), the predictor's scatter.
        blp_bias: (..., p), its pull toward the mean.
        blp_wins: (..., p), whether the predictor has the smaller error in each component.
        crossover: (..., p), the Mahalanobis distance from the population's mean within which it always does.
        status: a ``jaxcal.Status`` code for each.
    """

    gls_mse: Array
    blp_mse: Array
    blp_cov: Array
    blp_bias: Array
    blp_wins: Array
    crossover: Array
    status: Array

    def _lines(self) -> list[str]:
        return [
            f"reference {i + 1}: {'blp' if self.blp_wins[i] else 'gls'} wins here; root mean square error "
            f"{text(np.sqrt(self.gls_mse[i, i]), 3)} for gls, {text(np.sqrt(self.blp_mse[i, i]), 3)} for blp "
            f"(bias {text(self.blp_bias[i], 3)}); blp wins within {text(self.crossover[i], 3)} standard deviations "
            "of the population's mean"
            for i in range(len(self.blp_bias))
        ]


def _training_population(fit: Regression) -> Population:
    """The population that makes the predictor the least-squares regression of the reference on the reading."""
    cov = fit.reference_scatter / fit.dof
    return fit.reference_mean, cov if fit.cov_setpoint is None else cov + fit.cov_setpoint


def _gls_gain(fit: Regression, model: Scores) -> tuple[Array, Array]:
    """The matrix (p, k) that turns scores into the classical estimate, and whether that exists."""
    if fit.reduction is not None:
        return jnp.eye(len(model.new)), is_definite(model.new)
    weighted = algebra.solve(model.new, model.response).T
    information = weighted @ model.response
    return algebra.solve(information, weighted), is_definite(information)


def _blp_gain(fit: Regression, model: Scores, cov: Numbers) -> Array:
    """D M′ (M D M′ + C)⁻¹, solved in the smaller of the two spaces so that a vague population loses no digits."""
    k, p = model.response.shape
    if k <= p:
        return algebra.solve(model.response @ cov @ model.response.T + model.new, model.response @ cov).T
    unit = jnp.sqrt(jnp.diag(fit.reference_scatter))[:, None]
    weighted = cov @ algebra.solve(model.new, model.response).T / unit
    return unit * jnp.linalg.solve(jnp.eye(p) + weighted @ model.response * unit.T, weighted)


def weight_inflation(dof: int, surplus: int) -> float:
    """The factor on the variance from weighting with an estimated covariance, given ``surplus`` channels beyond p.

    The estimated H⁻¹ is too small by (dof − surplus) / dof, and its weights add to the error.
    """
    if surplus <= 0:
        return 1.0
    return dof * (dof - 1) / ((dof - surplus) * (dof - surplus - 1)) if dof - surplus > 1 else np.inf


def _outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


@question(Shape.VECTORS)
def estimate(
    fit: Regression,
    new: Numbers,
    population: Population | None,
    replicates: int,
    cov_object: Numbers | None,
    *,
    predictor: bool,
) -> Estimate:
    """The best linear predictor if ``predictor``, otherwise the classical estimate, for readings (m, columns)."""
    model = scores(fit, replicates, cov_object)
    k, p = model.response.shape
    centred = offsets(fit, new)
    observed = centred if fit.reduction is None else centred @ fit.reduction.weights.T
    valid = model.valid
    if predictor:
        mean, spread = population or _training_population(fit)
        gain, identified = _blp_gain(fit, model, spread), jnp.asarray(True)
        valid &= is_semidefinite(spread) & all_finite(mean)
        prior = (mean - fit.reference_mean)[None]
        shift = truth = prior + (observed - prior @ model.response.T) @ gain.T
        shortfall = gain @ model.response - jnp.eye(p)
        cov = (shortfall @ spread @ shortfall.T + gain @ model.new @ gain.T)[None]
        prior_leverage = jnp.trace(algebra.solve(fit.reference_scatter, cov[0]))
    else:
        gain, identified = _gls_gain(fit, model)
        shift = truth = observed @ gain.T
        cov, prior_leverage = (gain @ model.new @ gain.T)[None], jnp.zeros(())
        if fit.reduction is not None:
            unit = jnp.sqrt(jnp.diag(fit.reference_scatter))[None]
            truth = jnp.linalg.solve(model.response * unit / unit.T, (shift / unit).T).T * unit
            cov = cov + _outer(shift - truth)
    leverage = 1 / fit.samples + algebra.quadratic(truth, fit.reference_scatter) + prior_leverage
    adjusted = cov + leverage[:, None, None] * (gain @ model.training @ gain.T)[None]
    # The part of the error that was given as cov_object, or taken out as cov_setpoint, was not estimated.
    unestimated = gain @ (model.shared - model.setpoint) @ gain.T
    estimated = adjusted - unestimated
    # The surplus channels use up degrees of freedom; a part that was given adds some, by Satterthwaite's rule.
    residual_dof = fit.dof - (k - p)
    ratio = jnp.ones_like(adjusted) if predictor else safe_divide(adjusted, estimated)
    dof = residual_dof * jnp.diagonal(ratio, 0, 1, 2) ** 2
    of_reading = jnp.diagonal(jnp.broadcast_to(cov, adjusted.shape), 0, 1, 2)
    if k > p:
        # Estimated weights inflate only what was estimated, and only as far as the surplus channels' covariance was.
        share = jnp.ones(())
        if cov_object is not None:
            surplus = jnp.eye(k) - model.response @ gain
            share -= jnp.trace(algebra.solve(model.new, surplus @ model.shared)) / jnp.trace(surplus)
        adjusted += (weight_inflation(fit.dof, k - p) - 1) * share * estimated
        of_reading += (fit.dof / residual_dof - 1) * share * (of_reading - jnp.diagonal(unestimated))
    value, cov = fit.reference_mean + shift, jnp.broadcast_to(cov, adjusted.shape)
    status = reading_status(fit, new, valid, identified)
    return nan_if_failed(Estimate(value, cov, adjusted, status, dof, safe_sqrt(of_reading)), status)


@question(Shape.VECTORS)
def compare(
    fit: Regression, truth: Numbers, population: Population | None, replicates: int, cov_object: Numbers | None
) -> Comparison:
    """Both estimators' errors at true reference values (m, p)."""
    model = scores(fit, replicates, cov_object)
    k, p = model.response.shape
    mean, spread = population or _training_population(fit)
    gain = _blp_gain(fit, model, spread)
    shortfall = gain @ model.response - jnp.eye(p)
    bias = jnp.subtract(truth, mean) @ shortfall.T
    shape = (*truth.shape, p)
    blp_cov = gain @ model.new @ gain.T
    if k < p:
        gls_mse, crossover, identified = jnp.full(shape, jnp.inf), jnp.full(p, jnp.inf), jnp.asarray(True)
    else:
        classical, identified = _gls_gain(fit, model)
        gls_cov = classical @ model.new @ classical.T
        drift = jnp.subtract(truth, fit.reference_mean) @ (classical @ model.response - jnp.eye(p)).T
        gls_mse = gls_cov + _outer(drift)
        worst = jnp.diag(shortfall @ spread @ shortfall.T)
        crossover = safe_sqrt(safe_divide(jnp.diag(gls_cov - blp_cov), worst))
    blp_cov = jnp.broadcast_to(blp_cov, shape)
    blp_mse = blp_cov + _outer(bias)
    status = reading_status(fit, truth, model.valid & is_semidefinite(spread) & all_finite(mean), identified)
    result = Comparison(
        gls_mse=gls_mse,
        blp_mse=blp_mse,
        blp_cov=blp_cov,
        blp_bias=bias,
        blp_wins=jnp.diagonal(blp_mse < gls_mse, axis1=-2, axis2=-1),
        crossover=jnp.broadcast_to(crossover, truth.shape),
        status=status,
    )
    return nan_if_failed(result, status)
