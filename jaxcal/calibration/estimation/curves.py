"""A model as the estimator sees it: a constraint in free, well-conditioned coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcal.base.pytrees import pytree, static
from jaxcal.base.types import Numbers
from jaxcal.calibration.estimation.setup import X_AND_Y, Roles, Setup
from jaxcal.calibration.models.base import Frame, Model


def as_x(values: Sequence[ArrayLike]) -> Array:
    """The predictors' values as a model takes them: one as it is, and several on a last axis."""
    return jnp.asarray(values[0]) if len(values) == 1 else jnp.stack(list(values), axis=-1)


def frame_around(model: Model, x: Array, y: Array, weights: Array) -> Frame:
    """The origin is the weighted mean, so that the most precise points lose no digits."""
    x0, y0 = (jnp.sum(weights * z) / jnp.sum(weights) if model.shifts else jnp.zeros((), z.dtype) for z in (x, y))
    scale = jnp.max(jnp.abs(x - x0))
    return Frame(x0, y0, jnp.where(scale > 0, scale, 1))


@pytree
@dataclass(frozen=True)
class Curve:
    """The constraint on data less the frame's origin. Without a frame, the coefficients are the free parameters."""

    model: Model
    frame: Frame | None
    fixed: Numbers | None  # the values of the parameters that are held
    held: tuple[int, ...] = static()
    roles: Roles = static(X_AND_Y)

    @classmethod
    def of(cls, setup: Setup, frame: Frame | None) -> "Curve":
        return cls(setup.model, frame, setup.fixed, setup.options.fixed, setup.roles)

    @property
    def origin(self) -> tuple[Array | int, Array | int]:
        return (0, 0) if self.frame is None else (self.frame.x0, self.frame.y0)

    def centred(self, variables: tuple[Array, ...]) -> tuple[Array, ...]:
        """The variables, measured from the origin."""
        if self.frame is None:
            return variables
        x0, y0 = self.origin
        return tuple(z - (y0 if k == self.roles.response else x0) for k, z in enumerate(variables))

    def _complete(self, coefficients: Sequence[Array] | Array) -> tuple[Array, ...]:
        free = iter(coefficients)
        held = dict(zip(self.held, () if self.fixed is None else self.fixed, strict=True))
        return tuple(held[k] if k in held else next(free) for k in range(len(self.model.names)))

    def height(self, t: Array, coefficients: Sequence[Array] | Array) -> Array:
        """The curve at one point, both measured from the origin."""
        if self.frame is None:
            return self.model.evaluate(t, self._complete(coefficients))
        return self.model.in_frame(t, tuple(coefficients), self.frame)

    def __call__(self, point: tuple[Array, ...], coefficients: tuple[Array, ...]) -> Array:
        if self.roles.response is None:
            return self.model.evaluate(jnp.stack(point), self._complete(coefficients))
        return self.height(as_x([point[k] for k in self.roles.predictors]), coefficients) - point[self.roles.response]

    def to_params(self, coefficients: Array) -> Array:
        if self.frame is None:
            return jnp.stack(self._complete(coefficients))
        return self.model.to_params(coefficients, self.frame)

    def to_coefficients(self, params: Array) -> Array:
        if self.frame is None:
            return jnp.stack([value for k, value in enumerate(params) if k not in self.held])
        return self.model.to_coefficients(params, self.frame)
