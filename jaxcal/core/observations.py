"""Observations z of d variables at n points, with the covariance V(theta) = V_0 + sum_k theta_k V_k (2007 eq. 1 to 3).

In the papers z holds the means of x and y, V_0 their type B covariances Sigma, and theta_k V_k is sigma^2 Delta.
Beyond the papers, a term may be any smooth function of some of theta.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.base.pytrees import pytree, static
from jaxcal.core.bounds import Bounds
from jaxcal.core.numerics import only_present
from jaxcal.core.structures import Parts, Structure, factorise
from jaxcal.core.terms import Serial, Term, variance

# One (n,) array for each variable.
Variables = tuple[Array, ...]


class Squares(NamedTuple):
    """Sums of squares (n,), each of which is expected to be ``dof`` times the variance of its point."""

    sums: Array
    dof: Array


@pytree
@dataclass(frozen=True)
class Function:
    """A term that is not linear in its components."""

    term_of: Callable[[Array], Term]  # a pytree, which takes those components
    bounds: Bounds  # of each
    places: tuple[int, ...] = static()  # theirs in theta, one after another
    squares: Squares | None = None  # if replicates show its variances too
    tangent_point: Array | None = None  # if it is replaced by its tangent there

    def own(self, theta: Array) -> Array:
        return theta[self.places[0] : self.places[-1] + 1]

    def term(self, theta: Array) -> Term:
        if self.tangent_point is None:
            return self.term_of(self.own(theta))
        term, change = jax.jvp(self.term_of, (self.tangent_point,), (self.own(theta) - self.tangent_point,))
        return term.plus(change)


@pytree
@dataclass(frozen=True)
class Observations:
    """A point that is not ``present`` counts for nothing. It is a copy of one that is, so it moves no extreme."""

    observed: Variables
    known: tuple[Term, ...]  # V_0
    components: tuple[tuple[Term, ...], ...] = ()  # the terms of each V_k
    present: Array | None = None  # (n,); None if all are
    functions: tuple[Function, ...] = ()  # their components have no V_k

    @property
    def observations(self) -> "Observations":
        """Without the fields of a subclass. A function of these alone is traced once for all models."""
        return Observations(self.observed, self.known, self.components, self.present, self.functions)

    def tangent_at(self, theta: Array) -> "Observations":
        """With a V that is linear in theta, and has the same value and derivatives here."""
        functions = tuple(replace(each, tangent_point=each.own(theta)) for each in self.functions)
        return replace(self.observations, functions=functions)

    @property
    def count(self) -> Array | int:
        """The number of points that are present."""
        like = self.observed[0]
        return len(like) if self.present is None else jnp.sum(self.present, dtype=like.dtype)

    def masked(self, values: Array) -> Array:
        """Values (..., n), with zero at the absent points."""
        return only_present(self.present, values)

    def mean(self, values: Array) -> Array:
        return jnp.sum(self.masked(values)) / self.count

    def terms(self, theta: Array) -> tuple[Term, ...]:
        """Those of V(theta)."""
        linear = (term.scaled(theta[k]) for k, terms in enumerate(self.components) for term in terms)
        return *self.known, *linear, *(function.term(theta) for function in self.functions)

    def variances(self, theta: Array) -> Variables:
        """The diagonal of V(theta)."""
        return _variances(self.observations, theta)

    def structure(self, theta: Array, *slopes: Sequence[Array]) -> Structure:
        """Z = B V(theta) B', factorised; with several B, the sum of these.

        For a line B = (b I, -I), so Z = b^2 (sigma_x^2 Delta_x + Sigma_x) + sigma_y^2 Delta_y + Sigma_y. That is 2007
        eq. 12, and at the estimates eq. 20. An absent point has B = 0, and Z = 1 in its place.
        """
        return _structure(self.observations, theta, slopes)


@jax.jit
def _variances(data: Observations, theta: Array) -> Variables:
    terms = data.terms(theta)
    return tuple(data.masked(variance(terms, z, variable)) for variable, z in enumerate(data.observed))


@jax.jit
def _structure(data: Observations, theta: Array, slopes: Sequence[Sequence[Array]]) -> Structure:
    parts = Parts([], [], [], [], [])
    terms = data.terms(theta)
    like = slopes[0][0]
    if len(like) > 1 or any(term.is_dense for term in terms):
        terms = tuple(term.written_out() if isinstance(term, Serial) else term for term in terms)
    for each in slopes:
        for term in terms:
            term.project(each, parts)
    return factorise(parts, jnp.zeros_like(like) if data.present is None else 1 - data.masked(jnp.ones_like(like)))
