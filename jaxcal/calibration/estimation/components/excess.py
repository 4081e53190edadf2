"""The scatter of the objects themselves about the curve."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.messages import argument
from jaxcal.calibration.estimation.components.base import Component, Data
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.core.numerics import safe_sqrt
from jaxcal.core.terms import Pointwise, Term


@dataclass(frozen=True)
class Excess(Component):
    """The scatter of the objects' true response about the curve: a variance, or a squared fraction of the level."""

    relative: bool
    method = "An excess variance of the objects about the curve is estimated, and enters every prediction."

    def objections(self, setup: Setup) -> Iterator[str]:
        if not setup.redundancy:
            yield (argument("excess") + " needs residuals, and there are as many points as parameters: add objects")

    def terms(self, data: Data) -> tuple[Term, ...]:
        k = data.setup.response
        return (Pointwise(self.in_object(data.levels[k]), k, k, name=self.name),)

    def in_object(self, level: Array) -> Array:
        return level**2 if self.relative else jnp.ones_like(level)

    def simulated(self, data: Data, sizes: dict[str, Array]) -> dict[str, Array]:
        return {"excess_rel" if self.relative else "excess_sd": safe_sqrt(sizes[self.name])}

    def in_words(self, data: Data, sizes: dict[str, Array]) -> str:
        return f"Excess scatter of the objects: {'CV' if self.relative else 'sd'} {np.sqrt(sizes[self.name]):.3g}"
