"""Scatter that is a power of the level: one reading has the standard deviation sd |level|^power."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.pytrees import pytree
from jaxcal.calibration.data.covariances.family import Family, Objects
from jaxcal.core.bounds import Bounds
from jaxcal.core.terms import Pointwise

# Counts have the power 1/2, and gains 1. A narrow range says little of it, and then it stops at these.
FIRST_POWER, LOWEST_POWER, HIGHEST_POWER = 0.5, -3.0, 3.0
# The coefficient of variation, until there are residuals.
FIRST_SHARE = 0.01


def _typical(objects: Objects) -> Array:
    """The geometric mean of the readings' sizes."""
    return lax.stop_gradient(jnp.exp(objects.average(jnp.log(jnp.abs(objects.means)))))


@pytree
@dataclass(frozen=True)
class Power(Family):
    """Its sizes are one reading's variance at the typical level, and the power. So neither depends on the other."""

    names = ("sd", "power")
    source = "type A"
    has_scale = True
    description = "an sd that is a power of the level"
    method = "A reading's standard deviation is a power of the level, estimated by restricted maximum likelihood."

    @property
    def follows_level(self) -> bool:
        return True

    @property
    def finds_its_scale(self) -> bool:
        return True

    def to_values(self, sizes: Array, objects: Objects) -> Array:
        variance, power = sizes
        return jnp.stack([jnp.sqrt(variance) / _typical(objects) ** power, power])

    def to_sizes(self, values: Array, objects: Objects) -> Array:
        sd, power = values
        return jnp.stack([(sd * _typical(objects) ** power) ** 2, power])

    def first_sizes(self, objects: Objects) -> Array:
        return jnp.stack([(FIRST_SHARE * _typical(objects)) ** 2, FIRST_POWER])

    def bounds(self, objects: Objects) -> Bounds:
        return Bounds(*jnp.array([[0, LOWEST_POWER], [jnp.inf, HIGHEST_POWER]], objects.means.dtype))

    def of_new_reading(self, sizes: Array, level: Array, replicates: Array, objects: Objects) -> Array:
        variance, power = sizes
        is_zero = level == 0
        factor = jnp.exp(2 * power * jnp.log(jnp.abs(jnp.where(is_zero, 1, level)) / _typical(objects)))
        return variance * jnp.where(is_zero, jnp.where(power > 0, 0, jnp.inf), factor) / replicates

    def term(self, sizes: Array, levels: Array, objects: Objects, variable: int) -> Pointwise:
        return Pointwise(self.of_new_reading(sizes, levels, jnp.asarray(objects.counts), objects), variable, variable)
