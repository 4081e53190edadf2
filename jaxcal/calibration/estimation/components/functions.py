"""The parameters of a covariance that is not linear in them. Each is one component."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcal.base import validate
from jaxcal.base.messages import argument
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.types import Numbers
from jaxcal.calibration.data.covariances.family import Family, Objects
from jaxcal.calibration.data.covariances.power import Power
from jaxcal.calibration.data.covariances.serial import Serial
from jaxcal.calibration.estimation.components.base import Component, Data, Statistic, Truth, name_of
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.core.numerics import only_present
from jaxcal.core.observations import Function, Squares
from jaxcal.core.terms import Term


@dataclass(frozen=True)
class Parameter(Component):
    """One parameter of an instrument's ``Covariance``."""

    variable: int
    place: int  # among the parameters of its family
    since = 5

    def family(self, setup: Setup) -> Family:
        family = setup.sides[self.variable].stated.covariance
        assert family is not None
        return family

    def objections(self, setup: Setup) -> Iterator[str]:
        family = self.family(setup)
        options = setup.options
        if options.rescale:
            yield (
                argument("rescale")
                + " cannot be combined with a Covariance, whose size the residuals already give: leave it out"
            )
        if setup.variance_ratio is not None and not setup.has_replicates:
            yield (
                argument("variance_ratio") + " without replicates cannot be combined with a Covariance: leave one out"
            )
        if options.sandwich and family.ties_objects:
            yield (
                argument("sandwich")
                + " cannot be combined with a Covariance that already ties the objects together: leave one out"
            )
        if isinstance(family, Serial):
            yield from self._objections_to_serial(setup, family)

    def _objections_to_serial(self, setup: Setup, family: Serial) -> Iterator[str]:
        if setup.options.second_order and not setup.model.straight and self.variable != setup.roles.response:
            label = setup.labels[self.variable]
            yield (
                argument("second_order")
                + f" cannot allow for serial errors of {label} unless the model is a line: leave it out"
            )
        for other in (side.stated.covariance for side in setup.sides):
            if isinstance(other, Serial) and (other.times is None) != (family.times is None):
                yield "the serial errors of all instruments need the same times: give them to each, or to none"
            elif isinstance(other, Serial) and other.times is not None:
                problem = "the serial errors of all instruments need the same times"
                validate.require("times, less the earliest,", other.times, other.times == family.times, problem)

    def statistic(self, data: Data) -> Statistic:
        """There is none, so this is where it starts."""
        return Statistic(self.family(data.setup).first_sizes(objects_of(data.setup, self.variable))[self.place])

    def planned(self, setup: Setup, truth: Truth, statistic: Array) -> Numbers | float:
        return statistic


@dataclass(frozen=True)
class PowerParameter(Parameter):
    """The sd or the power of ``variance_factors="power"``, which take the place of the type A variance."""

    def family(self, setup: Setup) -> Family:
        return Power()

    def objections(self, setup: Setup) -> Iterator[str]:
        options = setup.options
        by_run = setup.sides[self.variable].stated.by_run
        others = {"rescale": options.rescale, "variance_ratio": setup.variance_ratio is not None}
        for name, is_given in (others | {"paired": options.paired, "by_run": by_run}).items():
            if is_given:
                yield (
                    setup.option("variance_factors", "power", self.variable)
                    + " cannot be combined with "
                    + argument(name)
                    + ": leave one out"
                )

    def log_factors(self, data: Data) -> Array | int:
        """The likelihood has the variances of the means, and should have those of single readings."""
        side = data.setup.sides[self.variable]
        return 0 if self.place else jnp.sum(only_present(data.setup.present, side.dof * jnp.log(side.counts)))

    def simulated(self, data: Data, sizes: dict[str, Array]) -> dict[str, Array]:
        return {"power": sizes[self.name]} if self.place else {}

    def planned(self, setup: Setup, truth: Truth, statistic: Array) -> Numbers | float:
        values = jnp.array([truth[name_of(setup, self.variable, name)] for name in Power.names])
        return Power().to_sizes(values, objects_of(setup, self.variable))[self.place]


def objects_of(setup: Setup, variable: int) -> Objects:
    side = setup.sides[variable]
    return Objects(side.mean, side.counts, setup.present)


class Estimated(NamedTuple):
    """A family as a fit has it."""

    family: Family
    objects: Objects
    variable: int
    places: slice  # of its sizes in theta
    name: str  # of its term

    def of_new_reading(self, theta: Array, level: Array, replicates: Array) -> Array:
        return self.family.of_new_reading(theta[self.places], level, replicates, self.objects)


def families_of(setup: Setup) -> Iterator[Estimated]:
    for k, component in enumerate(setup.components):
        if isinstance(component, Parameter) and not component.place:
            family = component.family(setup)
            variable = component.variable
            places = slice(k, k + len(family.names))
            name = name_of(setup, variable, family.source)
            yield Estimated(family, objects_of(setup, variable), variable, places, name)


@pytree
@dataclass(frozen=True)
class _TermOf:
    family: Family
    objects: Objects
    levels: Array
    variable: int = static()
    name: str = static()

    def __call__(self, sizes: Array) -> Term:
        return replace(self.family.term(sizes, self.levels, self.objects, self.variable), name=self.name)


def functions_of(setup: Setup, levels: tuple[Array, ...]) -> Iterator[Function]:
    """The terms of V that are not linear in theta."""
    for family, objects, variable, places, name in families_of(setup):
        side = setup.sides[variable].by_object()
        squares = None
        if isinstance(family, Power) and side.replicates is not None:
            squares = Squares(jnp.asarray(side.replicates.squares / side.counts), jnp.asarray(side.dof))
        term_of = _TermOf(family, objects, levels[variable], variable, name)
        yield Function(term_of, family.bounds(objects), tuple(range(places.start, places.stop)), squares)


def to_values(setup: Setup, theta: Array) -> Array:
    """All components (K,) as users see them."""
    for family, objects, _, places, _ in families_of(setup):
        theta = _with_part(theta, places, family.to_values(theta[places], objects))
    return theta


def to_sizes(setup: Setup, values: Array) -> Array:
    """The inverse of that."""
    for family, objects, _, places, _ in families_of(setup):
        values = _with_part(values, places, family.to_sizes(values[places], objects))
    return values


def _with_part(whole: Array, places: slice, part: Array) -> Array:
    return jnp.concatenate([whole[: places.start], part, whole[places.stop :]])


def with_fixed_power(setup: Setup, theta: Array, levels: tuple[Array, ...]) -> Setup:
    """The same fit, with the variance factors that each estimated power gives at these levels."""
    sides = list(setup.sides)
    for each in families_of(setup):
        if isinstance(each.family, Power):
            variances = each.of_new_reading(theta, levels[each.variable], jnp.ones_like(theta[0]))
            factors = variances / theta[each.places.start]
            sides[each.variable] = sides[each.variable].by_object().restated(rule=None, variance_factors=factors)
    return replace(setup, sides=tuple(sides))


def places_of_deviations(setup: Setup) -> dict[int, int]:
    """For each variable whose reading's sd is a component, that one's place. Its square is the type A variance."""
    return {each.variable: each.places.start for each in families_of(setup) if isinstance(each.family, Power)}
