"""Factors of stated uncertainties that are not known exactly."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxcal.base.messages import argument, option
from jaxcal.base.types import Numbers
from jaxcal.calibration.estimation.components.base import Component, Data, Statistic
from jaxcal.calibration.estimation.setup import Setup


@dataclass(frozen=True)
class EstimatedTypeB(Component):
    """The true variance of a stated term over the stated one, which is an estimate with few degrees of freedom.

    If each object has an estimate of its own, this ratio is known to be 1, and they enter as ``SeparateEstimates``.
    """

    variable: int
    source: str
    multiplies_stated = True
    since = 2
    method = "Stated uncertainties enter with their degrees of freedom."

    def objections(self, setup: Setup) -> Iterator[str]:
        if setup.options.rescale:
            yield (
                argument("rescale")
                + " takes the size of the uncertainties from the residuals, so "
                + argument("u_dof")
                + " does not apply"
            )
        if setup.model.outputs > 1 and self.separate_dof(setup) is not None:
            yield (
                argument("u_dof")
                + " for each object needs a constraint that returns one value: give one number for all"
            )

    def scales(self, term_name: str) -> bool:
        return term_name == self.name

    def dof(self, setup: Setup) -> Numbers:
        return (setup.sides[self.variable].stated.dofs or {})[self.source]

    def separate_dof(self, setup: Setup) -> Numbers | None:
        return self.dof(setup) if self.dof(setup).ndim else None

    def statistic(self, data: Data) -> Statistic:
        return Statistic(1, np.inf if self.dof(data.setup).ndim else self.dof(data.setup))


@dataclass(frozen=True)
class Scale(Component):
    """One unknown factor of all stated variances."""

    method = "The stated uncertainties are multiplied by one factor, which the residuals give."

    def objections(self, setup: Setup) -> Iterator[str]:
        if setup.has_replicates or setup.options.excess:
            yield (
                argument("rescale")
                + " scales stated uncertainties, and cannot be combined with replicates or excess: for scatter that "
                "those do not explain, use " + option("excess", True) + " alone"
            )
        if setup.has_stated and not setup.redundancy:
            yield (argument("rescale") + " needs residuals, and there are as many points as parameters: add objects")

    def scales(self, term_name: str) -> bool:
        return True

    def in_words(self, data: Data, sizes: dict[str, Array]) -> str:
        return f"The stated uncertainties are multiplied by {np.sqrt(sizes[self.name]):.4g}"
