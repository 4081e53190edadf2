"""The scatter of single readings: the type A variance, and its part that follows the level."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxcal.base.messages import argument
from jaxcal.base.types import Numbers
from jaxcal.calibration.estimation.components.base import (
    PROPORTIONAL,
    TYPE_A,
    Component,
    Data,
    Statistic,
    Truth,
    name_of,
)
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.core.numerics import only_present, safe_divide, safe_sqrt
from jaxcal.core.terms import Pointwise, Term


@dataclass(frozen=True)
class TypeA(Component):
    """The variance sigma^2 of one reading (2007 eq. 16 and 17), or its constant part.

    A response that has no replicates and no stated uncertainty gets it from the residuals.
    """

    variable: int

    def terms(self, data: Data) -> tuple[Term, ...]:
        k = self.variable
        side = data.setup.sides[self.variable]
        factors = side.stated.factors(data.levels[k])
        return (Pointwise(factors if side.replicates is None else factors / side.counts, k, k, name=self.name),)

    def statistic(self, data: Data) -> Statistic:
        if data.setup.sides[self.variable].replicates is None:
            return Statistic()
        return Statistic(data.analysis(self.variable).variance, data.analysis(self.variable).dof)

    def log_factors(self, data: Data) -> Array | int:
        total: Array | int = 0
        for part, share in self.parts(data.setup):
            assert part.variable is not None
            side = data.setup.sides[part.variable]
            factors = share * side.stated.factors(data.levels[part.variable])
            dof = only_present(data.setup.present, side.dof)
            total = total + jnp.sum(dof * jnp.log(jnp.where(dof > 0, factors, 1)))
        return total

    def mixing(self, data: Data) -> dict[str, Array]:
        if not data.setup.sides[self.variable].stated.two_component:
            return {}
        shape = data.analysis(self.variable).shape
        assert shape is not None
        return {self.name: shape.constant, name_of(data.setup, self.variable, PROPORTIONAL): shape.tilt[0]}

    def in_reading(self, data: Data, sizes: dict[str, Array], level: Array, replicates: Array) -> Array | None:
        side = data.setup.sides[self.variable]
        return side.stated.factor_at(level, side.mean) / replicates

    def planned(self, setup: Setup, truth: Truth, statistic: Array) -> Numbers | float:
        return statistic if setup.sides[self.variable].stated.two_component else truth[self.name]


@dataclass(frozen=True)
class FallbackTypeA(TypeA):
    """The same for a response that has stated uncertainties. It is zero, unless those turn out to be all zero."""

    is_fallback = True

    def planned(self, setup: Setup, truth: Truth, statistic: Array) -> Numbers | float:
        return 0.0


@dataclass(frozen=True)
class DemingTypeA(TypeA):
    """The response's type A variance, of which the predictor's is a known share: Deming's model."""

    since = 3
    method = "The ratio of the two instruments' variances is taken as known (Deming regression)."

    def objections(self, setup: Setup) -> Iterator[str]:
        two_components = any(side.stated.two_component for side in setup.sides)
        if two_components or any(each.reads_columns for each in setup.components):
            yield (
                argument("variance_ratio")
                + " cannot be combined with paired, "
                + argument("by_run")
                + " or two components: leave it out"
            )
        if not setup.has_replicates and (setup.has_stated or setup.options.excess):
            yield (
                "with "
                + argument("variance_ratio")
                + " and no replicates, the residuals give all of the scatter: leave out "
                f"{'excess' if setup.options.excess else 'the stated uncertainties'}, or leave out "
                + argument("variance_ratio")
            )
        if setup.x.stated.proportional != setup.y.stated.proportional:
            yield (
                argument("variance_ratio")
                + " compares like with like: make the "
                + argument("variance_factors")
                + " of both 'proportional'"
            )

    def parts(self, setup: Setup) -> list[tuple[Component, Numbers | int]]:
        assert setup.variance_ratio is not None
        shares: dict[int, Numbers | int] = {setup.predictor: 1 / setup.variance_ratio, setup.response: 1}
        return [(TypeA(name_of(setup, k, TYPE_A), k, self.known_from), share) for k, share in shares.items()]

    def terms(self, data: Data) -> tuple[Term, ...]:
        return tuple(term.scaled(share) for part, share in self.parts(data.setup) for term in part.terms(data))

    def statistic(self, data: Data) -> Statistic:
        own = [(part.statistic(data), share) for part, share in self.parts(data.setup)]
        dof = sum(each.dof for each, _ in own)
        return Statistic(safe_divide(sum(each.dof * each.value / share for each, share in own), dof), dof)


@dataclass(frozen=True)
class Proportional(Component):
    """The squared coefficient of variation, in a reading's variance of two components."""

    variable: int
    since = 2
    method = "A reading's variance has a constant and a proportional part."

    def terms(self, data: Data) -> tuple[Term, ...]:
        k = self.variable
        return (Pointwise(data.levels[k] ** 2 / data.setup.sides[k].counts, k, k, name=self.name),)

    def statistic(self, data: Data) -> Statistic:
        """How far the two components' ratio is from its estimate."""
        analysis = data.analysis(self.variable)
        assert analysis.shape is not None
        return Statistic(0, analysis.shape.dof, analysis.variance)

    def mixing(self, data: Data) -> dict[str, Array]:
        shape = data.analysis(self.variable).shape
        assert shape is not None
        return {name_of(data.setup, self.variable, TYPE_A): shape.slope, self.name: shape.tilt[1]}

    def in_reading(self, data: Data, sizes: dict[str, Array], level: Array, replicates: Array) -> Array | None:
        return level**2 / replicates

    def simulated(self, data: Data, sizes: dict[str, Array]) -> dict[str, Array]:
        return {"sd_rel": safe_sqrt(sizes[self.name])}

    def planned(self, setup: Setup, truth: Truth, statistic: Array) -> Numbers | float:
        return statistic

    def is_identified(self, data: Data, truth: Truth, sizes: dict[str, Array]) -> Array | bool:
        """Replicates at one level cannot tell the two components apart."""
        analysis = data.analysis(self.variable)
        assert analysis.shape is not None
        error = jnp.abs(sizes[self.name] - truth[self.name]) * jnp.mean(data.levels[self.variable] ** 2)
        return (error <= 1e-4 * analysis.variance) & (analysis.shape.dof > 1e-9)
