"""What the estimator needs from a model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.labelled import in_order_of
from jaxcal.base.types import Numbers, Values
from jaxcal.runtime.devices import entry_point


class Frame(NamedTuple):
    """Where the data lie. A model's internal coefficients describe y - ``y0`` as a function of x - ``x0``."""

    x0: Array
    y0: Array
    scale: Array


class Model:
    """A curve y = f(x; params). Call it as ``model(x, params)``, with x of any shape and params (p,).

    Only the call, ``names`` and ``equation`` are for users: write a function or a ``formula``, and no subclass.

    Attributes:
        names: of the parameters.
        equation: as text.
    """

    name: str
    names: tuple[str, ...]
    equation: str
    outputs = 1  # values for one point; only a constraint has more
    linear = False  # in the parameters
    straight = False  # in x, with the slope as the last parameter
    automatic_start = False
    lowest = -math.inf  # the least x at which it has a meaning
    predictors = 1  # with more, ``evaluate`` takes a vector
    positive: tuple[int, ...] = ()  # the parameters that must be so
    monotone = False  # in x, whatever the parameters
    logarithmic = False  # x usually spans decades
    shifts = False  # the family of curves is unchanged by offsets of x and y

    def evaluate(self, x: Array, params: Sequence[Array]) -> Array:
        """f at one point."""
        raise NotImplementedError

    def in_frame(self, t: Array, coefficients: Sequence[Array], frame: Frame) -> Array:
        return self.evaluate(t, coefficients)

    def to_params(self, coefficients: Array, frame: Frame) -> Array:
        return coefficients

    def to_coefficients(self, params: Array, frame: Frame) -> Array:
        return params

    def guess(self, t: Array, y: Array, weights: Array, frame: Frame) -> Array:
        """Coefficients from which least squares converges; for a linear model any will do."""
        return jnp.zeros(len(self.names), t.dtype)

    def require_domain(self, x: Numbers) -> None:
        """Refuse concrete x at which the model has no meaning."""
        if self.lowest > -math.inf:
            validate.require("x", x, x >= self.lowest, f"the {self.name} model needs x >= {self.lowest:g}")

    @entry_point
    def __call__(self, x: Values, params: Values) -> Array:
        x, params = jnp.asarray(x), jnp.asarray(in_order_of(self.names, params))
        if params.shape != (len(self.names),):
            raise InputError(f"params has shape {params.shape}: {self.equation} has {len(self.names)} parameters")
        dtype = jnp.result_type(x, params, float)
        if self.predictors > 1 and x.shape[-1:] != (self.predictors,):
            raise InputError(f"x has shape {x.shape}: its last axis must hold the {self.predictors} predictors")
        signature = "(k)->()" if self.predictors > 1 else None
        return jnp.vectorize(lambda at: self.evaluate(at, tuple(params.astype(dtype))), signature=signature)(
            x.astype(dtype)
        )

    def __repr__(self) -> str:
        return f"<model {self.equation}>"
