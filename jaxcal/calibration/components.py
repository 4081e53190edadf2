"""The list of a fit's variance components. Each has a name, covariance terms, and the evidence for its size.

The estimator, a new reading's error, the budget, the saved file and a simulation all read this one list.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.calibration.setup import Setup
from jaxcal.core.components import Basis
from jaxcal.core.numerics import at_most, only_present
from jaxcal.core.problem import Variables
from jaxcal.core.terms import Term

EXCESS, SCALE = "excess", "scale"


@dataclass(frozen=True)
class Component:
    name: str
    variable: int | None  # whose errors it describes; None for those of several
    basis: Basis

    def terms(self, setup: Setup, levels: Variables) -> tuple[Term, ...]:
        """What it multiplies, apart from stated terms. Relative errors are taken at ``levels``."""
        return ()

    def scales(self, term_name: str) -> bool:
        """Whether it multiplies this stated term."""
        return False

    def scatter(self, setup: Setup, levels: Variables) -> tuple[Any, Any]:
        """Its own sum of squares, and the degrees of freedom of that."""
        return 0, 0

    def in_reading(self, setup: Setup, level: Array, replicates: Any) -> Any:
        """What it is multiplied by in the variance of its instrument's mean of new readings; None if it has no part."""
        return None

    def in_object(self, level: Array) -> Any:
        """The same for a new object's deviation from the curve."""
        return None


@dataclass(frozen=True)
class TypeA(Component):
    """The variance of one reading. That of the response comes from the residuals if nothing else is uncertain."""

    variable: int

    def terms(self, setup: Setup, levels: Variables) -> tuple[Term, ...]:
        k, side = self.variable, setup.sides[self.variable]
        factors = side.stated.factors(levels[k])
        return (Term(factors if side.replicates is None else factors / side.counts, "pointwise", k, k, self.name),)

    def scatter(self, setup: Setup, levels: Variables) -> tuple[Any, Any]:
        side = setup.sides[self.variable]
        if side.replicates is None:
            return 0, 0
        squares = side.replicates.squares
        if np.ndim(squares):
            squares = jnp.sum(only_present(setup.present, squares / side.stated.factors(levels[self.variable])))
        return squares, jnp.sum(only_present(setup.present, side.counts - 1))

    def in_reading(self, setup: Setup, level: Array, replicates: Any) -> Any:
        side = setup.sides[self.variable]
        return side.stated.factor_at(level, side.mean) / replicates


@dataclass(frozen=True)
class Standby(TypeA):
    """The same for a response with no replicates, beside stated uncertainties. It is zero unless they all are."""


@dataclass(frozen=True)
class Excess(Component):
    """The scatter of the objects' true response about the curve."""

    variable: int

    def terms(self, setup: Setup, levels: Variables) -> tuple[Term, ...]:
        return (Term(self.in_object(levels[self.variable]), "pointwise", self.variable, self.variable, self.name),)

    def in_object(self, level: Array) -> Any:
        return jnp.ones_like(level)


@dataclass(frozen=True)
class Scale(Component):
    """One unknown factor of all stated variances."""

    def scales(self, term_name: str) -> bool:
        return True


def type_a_name(label: str) -> str:
    return f"{label} type A"


def components_of(setup: Setup) -> tuple[Component, ...]:
    """In the order of theta. The list follows from which arguments were given, never from their values."""
    options, found = setup.options, list[Component]()
    replicated = Basis.BOTH if options.variances == "minque" else Basis.SCATTER
    for k, (label, side) in enumerate(zip(setup.labels, setup.sides, strict=True)):
        if side.replicates is not None:
            found.append(TypeA(type_a_name(label), k, replicated))
    if options.excess:
        found.append(Excess(EXCESS, setup.response, Basis.RESIDUALS))
    elif setup.is_curve and setup.y.replicates is None:
        kind = Standby if setup.has_stated else TypeA
        found.append(kind(type_a_name(setup.labels[setup.response]), setup.response, Basis.CHI_SQUARE))
    if options.rescale:
        found.append(Scale(SCALE, None, Basis.CHI_SQUARE))
    return tuple(found)


def index_of(setup: Setup, name: str) -> int | None:
    """The place of a component in theta, if the fit has it."""
    return next((k for k, component in enumerate(components_of(setup)) if component.name == name), None)


def shown(setup: Setup) -> list[int]:
    """The places of the components that users are told of."""
    return [k for k, component in enumerate(components_of(setup)) if not isinstance(component, Standby)]


def has_type_a(setup: Setup, variable: int) -> bool:
    """Whether the fit estimates the variance of one reading of this variable."""
    return index_of(setup, type_a_name(setup.labels[variable])) in shown(setup)


def last_resort(setup: Setup) -> int | None:
    """The component that the residuals give if nothing else is uncertain."""
    if not setup.is_curve or index_of(setup, EXCESS) is not None:
        return None
    return index_of(setup, type_a_name(setup.labels[setup.response]))


def variance_names(setup: Setup) -> list[str]:
    """What ``Fit.variances`` holds: each variable's type A variance, estimated or not, and then any excess."""
    return [*map(type_a_name, setup.labels), *([] if index_of(setup, EXCESS) is None else [EXCESS])]


def least_dof(setup: Setup) -> Any:
    """The floor of every interval's degrees of freedom.

    An excess is a difference of variances, so near zero its relative uncertainty has no bound. The approximations
    would then give almost no degrees of freedom, and infinite intervals, just where the data fit best.
    """
    return 0 if index_of(setup, EXCESS) is None else at_most(setup.redundancy, 2)
