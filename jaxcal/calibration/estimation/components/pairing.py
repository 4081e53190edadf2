"""The error that two instruments share when they are read together."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxcal.base import validate
from jaxcal.base.messages import argument, option
from jaxcal.calibration.data import anova
from jaxcal.calibration.estimation.components.base import PROPORTIONAL, TYPE_A, Component, Data, Statistic, name_of
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.core.numerics import at_most, safe_divide, safe_sqrt
from jaxcal.core.terms import Pointwise, Term


@dataclass(frozen=True)
class Pairing(Component):
    """The covariance of the two instruments' readings of an object in the same column."""

    reads_columns = ties_instruments = True
    since = 2
    method = "Replicates in the same column are paired, and their covariance is estimated."

    def objections(self, setup: Setup) -> Iterator[str]:
        if any(side.replicates is None for side in setup.sides):
            yield (
                argument("paired")
                + " needs replicates of both x and y. For stated uncertainties, use "
                + argument("corr_xy")
            )
        if setup.options.variances == "minque":
            yield (option("variances", "minque") + " cannot be combined with " + argument("paired") + ": leave it out")
        for factors in (side.stated.variance_factors for side in setup.sides):
            if factors is not None:
                validate.require("variance_factors", factors, factors > 0, "with paired it must be positive")

    @staticmethod
    def _both(data: Data) -> tuple[anova.Analysis, anova.Analysis]:
        return data.analysis(data.setup.predictor), data.analysis(data.setup.response)

    @staticmethod
    def _own_names(setup: Setup) -> tuple[str, str]:
        return name_of(setup, setup.predictor, TYPE_A), name_of(setup, setup.response, TYPE_A)

    def terms(self, data: Data) -> tuple[Term, ...]:
        setup = data.setup
        x, y = self._both(data)
        assert x.read is not None and y.read is not None
        shares = jnp.sum(x.read * y.read, axis=1) / (setup.x.counts * setup.y.counts)
        values = shares * safe_sqrt(x.factors) * safe_sqrt(y.factors)
        return (Pointwise(values, setup.predictor, setup.response, name=self.name),)

    def statistic(self, data: Data) -> Statistic:
        x, y = self._both(data)
        correlation, dof = anova.pairing(x, y)
        size = safe_sqrt(x.variance) * safe_sqrt(y.variance)
        return Statistic(correlation * size, dof, size * jnp.sqrt((1 + correlation**2) / 2))

    def correlations(self, data: Data) -> dict[tuple[str, str], Array]:
        """Those of a Wishart matrix, less in so far as some readings have no partner."""
        x, y = self._both(data)
        of_x, of_y = self._own_names(data.setup)
        correlation, dof = anova.pairing(x, y)
        share_x, share_y = (safe_sqrt(at_most(safe_divide(dof, each.dof), 1)) for each in (x, y))
        with_own = correlation * jnp.sqrt(2 / (1 + correlation**2))
        return {
            (of_x, of_y): correlation**2 * share_x * share_y,
            (of_x, self.name): with_own * share_x,
            (of_y, self.name): with_own * share_y,
        }

    def correlation(self, data: Data, sizes: dict[str, Array]) -> Array:
        """The covariance over the two readings' standard deviations at the objects' typical level."""
        typical = [sizes[name] for name in self._own_names(data.setup)]
        for k, levels in enumerate(data.levels):
            typical[k] = typical[k] + sizes.get(name_of(data.setup, k, PROPORTIONAL), 0) * (levels**2).mean()
        product = (typical[0] * typical[1]) ** 0.5
        return sizes[self.name] / (product + (product == 0))

    def simulated(self, data: Data, sizes: dict[str, Array]) -> dict[str, Array]:
        return {"corr_readings": self.correlation(data, sizes)}

    def in_words(self, data: Data, sizes: dict[str, Array]) -> str:
        return f"The replicates are paired, with the correlation {self.correlation(data, sizes):.2f}."
