"""The true y behind new readings of x, with single-use intervals, and the multiple-use ones of 2011 eq. 15 and 16."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcal.base import validate
from jaxcal.base.types import Values
from jaxcal.calibration.estimation.curves import as_x
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import at_point
from jaxcal.calibration.inference.checks import NewValues, Uncertainties, new_values, probability
from jaxcal.calibration.inference.intervals import Interval, of_new_values, scheffe_factor, symmetric, with_provenance
from jaxcal.calibration.inference.questions import Asked, Shape, asked, question
from jaxcal.core.distributions import coverage_factor, mean_square_quantile
from jaxcal.core.numerics import at_least, safe_sqrt
from jaxcal.core.observations import Variables

Risk = TypeVar("Risk", Array, float)


class Prediction(NamedTuple):
    value: Array
    slopes: tuple[Array, ...]  # in each predictor
    readings: tuple[at_point.Errors, ...]  # of each
    deviation: at_point.Errors  # of the new object from the curve
    first_order: at_point.Variance
    product: at_point.Variance  # second-order terms: the slope's error times the reading's, and the curve's bend
    shared: Array

    @property
    def exact_reading(self) -> Array:
        own = sum(each.variance.value for each in self.readings)
        return jnp.equal(own + self.deviation.parts.get(at_point.RESIDUAL, 0), 0)


def _with_bend(
    solved: Solved, ts: tuple[Array, ...], own: list[at_point.Variance], product: at_point.Variance
) -> at_point.Variance:
    """Add the mean square of e'He / 2 for the readings' errors e, which is all there is at a turning point."""
    hessian = jax.jacrev(jax.grad(lambda ts: at_point.height(solved, as_x(ts))))(ts)
    bends = [[jnp.where(jnp.isfinite(entry), entry, 0) for entry in row] for row in hessian]
    for j, k in itertools.product(range(len(ts)), repeat=2):
        product = product.plus(own[j].times(own[k]), bends[j][j] * bends[k][k] / 4 + bends[j][k] ** 2 / 2)
    return product


def predict_at(solved: Solved, xs: tuple[Array, ...], us: Uncertainties, replicates: Variables) -> Prediction:
    """From one reading of each predictor."""
    x0, y0 = solved.curve.origin
    given = zip(solved.setup.predictors, xs, us, replicates, strict=True)
    readings = tuple(at_point.new_reading(solved, *each) for each in given)
    ts = tuple(x - x0 for x in xs)

    def curve(k: int, t: Array) -> tuple[Array, Array]:
        point = as_x((*ts[:k], t, *ts[k + 1 :]))
        return at_point.height(solved, point), at_point.loadings(solved, point)

    value, shared = curve(0, ts[0])
    first_order = at_point.variance_along(solved.solution, shared)
    product = at_point.known(solved.solution, 0)
    slopes = []
    for k, reading in enumerate(readings):
        _, derivatives = jax.jvp(partial(curve, k), (ts[k],), (jnp.ones_like(ts[k]),))
        # An exact x needs no derivative, and there may be none.
        slope, tilt = (jnp.where((reading.variance.value == 0) & ~jnp.isfinite(d), 0, d) for d in derivatives)
        first_order = first_order.plus(reading.variance, slope**2)
        product = product.plus(at_point.variance_along(solved.solution, tilt).times(reading.variance))
        shared = jnp.concatenate([shared, slope * reading.shared])
        slopes.append(slope)
    if not solved.setup.model.straight:
        product = _with_bend(solved, ts, [reading.variance for reading in readings], product)
    deviation = at_point.new_object(solved, y0 + value, residual=any(u is None for u in us))
    return Prediction(
        y0 + value, tuple(slopes), readings, deviation, first_order.plus(deviation.variance), product, shared
    )


def _checked_readings(solved: Solved, x: Values, u: Values | None, replicates: Values, confidence: Values) -> Asked:
    return asked(new_values(solved, "predict", x, u, replicates), probability(solved, "level", confidence))


@question(Shape.VALUES, _checked_readings, of_new_values)
def predict(solved: Solved, new: NewValues, confidence: Array) -> Interval:
    def at(xs: tuple[Array, ...], us: Uncertainties, replicates: Variables) -> Interval:
        prediction = predict_at(solved, xs, us, replicates)
        whole = prediction.first_order.plus(prediction.product)
        dof = at_point.effective_dof(solved, whole)
        half_width = coverage_factor(confidence, dof) * safe_sqrt(whole.adjusted)
        outside = at_point.extrapolated(solved, xs)
        interval = symmetric(
            prediction.value, safe_sqrt(prediction.first_order.value), half_width, dof, outside, prediction.shared
        )
        unshared = at_point.unshared(solved.solution, whole, prediction.shared, prediction.readings)
        return replace(interval, exact_reading=prediction.exact_reading, _unshared=unshared)

    return at_point.each(at, *new)


def reach_factor(alpha: Array, dof: Array, risk: Array | None) -> Array:
    """How many estimated standard deviations hold 1 - alpha of a normal error: on average, or but for some ``risk``."""
    if risk is None:
        return coverage_factor(1 - alpha, dof)
    return -ndtri(alpha / 2) / jnp.sqrt(mean_square_quantile(risk, dof))


def band_risk(gamma: Risk, tolerance: bool) -> Risk:
    """A tolerance interval spends half of gamma on the band, and half on a bound for the reading's uncertainty."""
    return gamma / 2 if tolerance else gamma


def reading_reach(own: at_point.Variance, alpha: Array, risk: Array | None) -> Array:
    """Half the width of the 1 - alpha interval for a new reading's true x."""
    return reach_factor(alpha, own.dof, risk) * safe_sqrt(own.value)


def _highest(function: Callable[[Array], Array], straight: bool, like: Array) -> Array:
    """The maximum of a smooth function on [-1, 1]. The edge of a line's band is convex, so its ends suffice."""
    if straight:
        return at_least(function(-jnp.ones_like(like)), function(jnp.ones_like(like)))
    best = jnp.zeros_like(like)
    for width in (1, 1 / 12, 1 / 144, 1 / 1728):
        grid = jnp.clip(best + width * jnp.linspace(-1, 1, 25, dtype=like.dtype), -1, 1)
        best = grid[jnp.nanargmax(lax.stop_gradient(jax.vmap(function)(grid)))]  # the true x lies in the model's domain
    return function(best)


def _checked_multiple(
    solved: Solved, x: Values, u: Values | None, replicates: Values, alpha: Values, gamma: Values, tolerance: bool
) -> Asked:
    new = new_values(solved, "predict_multiple", x, u, replicates)
    risks = probability(solved, "alpha", alpha), probability(solved, "gamma", gamma)
    return asked(new, *risks, tolerance=validate.as_flag("tolerance", tolerance))


def _holding_together(
    answer: Interval, solved: Solved, new: NewValues, alpha: Array, *_: Array, **__: bool
) -> Interval:
    return with_provenance(answer, solved, alpha, pointwise=False)


@question(Shape.VALUES, _checked_multiple, _holding_together)
def predict_multiple(solved: Solved, new: NewValues, alpha: Array, gamma: Array, *, tolerance: bool) -> Interval:
    x0, y0 = solved.curve.origin
    model = solved.setup.model
    factor = scheffe_factor(solved, 1 - band_risk(gamma, tolerance))
    risk = gamma / 2 if tolerance else None

    def of_several(xs: tuple[Array, ...], prediction: Prediction) -> tuple[Array, Array, Array]:
        """The band at the readings, and beside it the reach of their errors carried along the curve."""
        whole = prediction.deviation.variance.plus(prediction.product)
        for slope, reading in zip(prediction.slopes, prediction.readings, strict=True):
            whole = whole.plus(reading.variance, slope**2)
        dof = at_point.effective_dof(solved, whole)
        curve = at_point.variance_along(solved.solution, at_point.loadings(solved, as_x(xs)))
        half_width = factor * safe_sqrt(curve.adjusted) + reach_factor(alpha, dof, risk) * safe_sqrt(whole.value)
        return prediction.value - half_width, prediction.value + half_width, dof

    def of_one(x: Array, prediction: Prediction) -> tuple[Array, Array, Array]:
        (slope,) = prediction.slopes
        own = prediction.readings[0].variance
        deviation = prediction.deviation.variance
        dof = own.dof
        reach = reading_reach(own, alpha, risk)
        widening = jnp.zeros_like(x)
        if prediction.deviation.parts:  # the new object's own deviation from the curve shares alpha with its reading
            whole = deviation.plus(own, slope**2)
            counts = (deviation.value != 0) | jnp.any(deviation.gradient != 0)
            dof = jnp.where(counts, at_point.effective_dof(solved, whole), dof)
            beyond = reach_factor(alpha, dof, risk) * safe_sqrt(whole.value) - jnp.abs(slope) * reach
            widening = jnp.where(counts, at_least(beyond, 0), 0)

        def edge(sign: int, position: Array) -> Array:
            t = at_least(x - x0 + position * reach, model.lowest - x0)
            variance = at_point.variance_along(solved.solution, at_point.loadings(solved, t))
            return sign * at_point.height(solved, t) + factor * safe_sqrt(variance.adjusted) + widening

        lower, upper = (y0 + sign * _highest(partial(edge, sign), model.straight, x) for sign in (-1, 1))
        return lower, upper, dof

    def at(xs: tuple[Array, ...], us: Uncertainties, replicates: Variables) -> Interval:
        prediction = predict_at(solved, xs, us, replicates)
        lower, upper, dof = of_one(xs[0], prediction) if len(xs) == 1 else of_several(xs, prediction)
        u = safe_sqrt(prediction.first_order.value)
        outside = at_point.extrapolated(solved, xs)
        return Interval(
            prediction.value, u, lower, upper, dof, outside, prediction.shared, (), prediction.exact_reading
        )

    return at_point.each(at, *new)
