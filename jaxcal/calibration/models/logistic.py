"""The logistic curves of assays, with four or five parameters."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import InputError
from jaxcal.base.messages import option
from jaxcal.calibration.models.base import Frame, Model
from jaxcal.calibration.models.builtin import scan_shape
from jaxcal.core.numerics import epsilon

# The start is the best of these shapes. The midpoint is a share of the range of log x, and b is over that range too.
MIDPOINTS, STEEPNESSES, ASYMMETRIES = np.linspace(-0.2, 1.2, 15), (2.0, 4.0, 8.0, 16.0, 32.0), (0.4, 1.0, 2.5)


def _softplus(s: Array) -> Array:
    """log(1 + exp(s))."""
    above = s > 0
    return jnp.where(above, s, 0) + jnp.log1p(jnp.exp(jnp.where(above, -s, s)))


def _share(x: Array, b: Array, log_c: Array, g: Array | int) -> Array:
    """How far the curve has gone from a to d. It is odd in x, because a blank's fitted true value may be below zero."""
    blank, tiny = x == 0, epsilon(jnp.asarray(log_c))
    exponent = b * jnp.where(blank, math.log(tiny), jnp.log(jnp.where(blank, 1, jnp.abs(x))) - log_c)
    if isinstance(g, int):
        above = exponent > 0
        power = jnp.exp(jnp.where(above, -exponent, exponent))
        share = jnp.where(above, 1, power) * (1 + power) ** -1
    else:
        share = -jnp.expm1(-g * _softplus(exponent))
    # For b below 1 the slope at zero is infinite. That of the chord to tiny c stands in, so that a blank's u counts.
    return jnp.where(blank, x * jnp.exp(-log_c) / tiny, jnp.sign(x)) * share


def _log_offset(b: Array, g: Array | int) -> Array:
    """The logarithm of the midpoint over c."""
    return jnp.log(jnp.expm1(np.log(2).item() / g)) / b


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Logistic(Model):
    """It is fitted in a, log b, the logarithm of the x at which it is half way, d and log g."""

    count: int
    automatic_start = logarithmic = monotone = True
    lowest = 0.0

    def __post_init__(self) -> None:
        vars(self).update(
            name=f"logistic({self.count})",
            names=tuple("abcdg"[: self.count]),
            equation="y = d + (a - d) / (1 + (x / c)^b)" + "^g" * (self.count == 5),
            positive=(1, 2, 4)[: self.count - 2],
        )

    def evaluate(self, x: Array, params: Sequence[Array]) -> Array:
        (a, b, c, d), g = params[:4], params[4] if self.count == 5 else 1
        return a + (d - a) * _share(x, b, jnp.log(c), g) * jnp.where((b > 0) & (g > 0), 1, jnp.nan)

    def _shape(self, coefficients: Array | Sequence[Array]) -> tuple[Array, Array, Array | int]:
        """b, log c and g."""
        b = jnp.exp(coefficients[1])
        if self.count == 4:
            return b, coefficients[2], 1
        return b, coefficients[2] - _log_offset(b, jnp.exp(coefficients[4])), jnp.exp(coefficients[4])

    def in_frame(self, t: Array, coefficients: Sequence[Array], frame: Frame) -> Array:
        return coefficients[0] + (coefficients[3] - coefficients[0]) * _share(t, *self._shape(coefficients))

    def to_params(self, coefficients: Array, frame: Frame) -> Array:
        b, log_c, g = self._shape(coefficients)
        return jnp.stack([coefficients[0], b, jnp.exp(log_c), coefficients[3], g][: self.count])

    def to_coefficients(self, params: Array, frame: Frame) -> Array:
        a, b, c, d, *g = params
        midpoint = jnp.log(c) + (_log_offset(b, g[0]) if g else 0)
        return jnp.stack([a, jnp.log(b), midpoint, d, *map(jnp.log, g)])

    def guess(self, t: Array, y: Array, weights: Array, frame: Frame) -> Array:
        high = jnp.log(frame.scale)
        span = high - jnp.log(jnp.min(jnp.where(t > 0, t, frame.scale / 2)))

        def coefficients(level: Array, rise: Array, shape: Array) -> Array:
            own = [level, jnp.log(shape[1] / span), high - span * (1 - shape[0]), level + rise, jnp.log(shape[2])]
            return jnp.stack(own[: self.count])

        shapes = np.array(list(itertools.product(MIDPOINTS, STEEPNESSES, ASYMMETRIES if self.count == 5 else [1.0])))
        zero = jnp.zeros_like(span)
        return coefficients(
            *scan_shape(lambda shape: _share(t, *self._shape(coefficients(zero, zero, shape))), shapes, y, weights)
        )


def logistic(parameters: int = 4) -> Model:
    """y = d + (a - d) / (1 + (x / c)^b)^g for x >= 0, rising or falling, with an automatic start.

    a is the response at x = 0, and d that at infinite x. b, c and g are positive.

    Args:
        parameters: 4 for (a, b, c, d), with g = 1 and the curve half way at x = c; or 5 for (a, b, c, d, g).
    """
    if not isinstance(parameters, int | np.integer) or parameters not in (4, 5):
        raise InputError(f"a logistic curve has 4 or 5 parameters, not {parameters!r}")
    return Logistic(int(parameters))


def advice_for_logarithms(model: Model, x: np.ndarray, y: np.ndarray) -> str:
    """How to fit the same curve if x already is the logarithm of the amount."""
    start = {"a": y[x.argmin()], "b": 4 / (np.ptp(x) or 1), "c": x[np.abs(y - y.mean()).argmin()], "d": y[x.argmax()]}
    equation = "d + (a - d) / (1 + 10**(b * (x - c)))"
    if "g" in model.names:
        start["g"] = 1
        equation += "**g"
    start = {name: float(f"{value:.3g}") for name, value in start.items()}
    typed = ",".join(f"{name}={value:g}" for name, value in start.items())
    return (
        "If x is the logarithm of the amount, give the amount itself, 10**x. Or fit "
        + option("model", equation, code=f"model=formula({equation!r})")
        + " with "
        + option("start", start, flag=f"--start {typed}")
        + ", in which c is a logarithm too"
    )
