"""The adjustment problem g(true values, params) = 0, and one linearisation of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.base.pytrees import pytree, static
from jaxcal.core import small
from jaxcal.core.numerics import epsilon
from jaxcal.core.small import Vectors
from jaxcal.core.structures import Structure
from jaxcal.core.terms import Term, adjustment, project, variance

# One (n,) array for each variable.
Variables = tuple[Array, ...]


@pytree
@dataclass(frozen=True)
class Problem:
    """Observations z with covariance V(theta) = sum of ``known`` + sum of theta[k] ``components[k]``.

    ``constraint`` is a callable pytree. It takes one point's variables and the parameters, both as tuples of scalars,
    and returns c values. With ``rescale`` there are no components and V(theta) = theta[0] times the known terms.
    """

    constraint: Callable[[tuple[Array, ...], tuple[Array, ...]], Array]
    observed: Variables
    known: tuple[Term, ...]
    components: tuple[Term, ...] = ()
    rescale: bool = static(False)
    curved: bool = static(True)  # the constraint may be nonlinear in an uncertain variable
    linear: bool = static(False)  # the constraint is linear in the parameters
    straight: bool = static(False)  # a line whose slope is the last parameter, with x uncertain

    def terms(self, theta: Array) -> tuple[Term, ...]:
        if self.rescale:
            return tuple(term.scaled(theta[0]) for term in self.known)
        return self.known + tuple(term.scaled(theta[k]) for k, term in enumerate(self.components))

    def variances(self, theta: Array) -> Variables:
        terms = self.terms(theta)
        return tuple(variance(terms, z, variable) for variable, z in enumerate(self.observed))

    def unshifted(self) -> Variables:
        """The shift of zero. Only a curved problem has to carry its shift from step to step."""
        return tuple(jnp.zeros_like(z) for z in self.observed) if self.curved else ()


class Linearisation(NamedTuple):
    design: Array  # A, (p, c, n)
    slopes: tuple[Array, ...]  # B, (c, n) for each variable
    misclosure: Array  # w = g + B (z - true values), (c, n)


def linearise(problem: Problem, theta: Array, params: Array, shift: Variables) -> Linearisation:
    """Linearise at the true values ``observed + shift``."""

    def at_point(point: tuple[Array, ...]) -> tuple[Any, ...]:
        value, pull = jax.vjp(lambda z, b: jnp.atleast_1d(problem.constraint(z, b)), point, tuple(params))
        if len(value) == 1:
            return value, *jax.tree.map(lambda entry: entry[None], pull(jnp.ones_like(value)))
        return value, *jax.vmap(pull)(jnp.eye(len(value), dtype=value.dtype))

    true = tuple(z + move for z, move in zip(problem.observed, shift, strict=True)) if shift else problem.observed
    value, slopes, design = jax.vmap(at_point, out_axes=-1)(true)
    if not problem.linear:
        # The derivative at an exact value is never needed, and may be infinite.
        slopes = tuple(jnp.where(v[None] > 0, b, 0) for b, v in zip(slopes, problem.variances(theta), strict=True))
    for slope, move in zip(slopes, shift, strict=False):
        value = value - slope * move[None]
    return Linearisation(jnp.stack(design), slopes, value)


class Projection(NamedTuple):
    """One step of the true values towards the nearest ones that obey the constraint, at fixed parameters."""

    linearisation: Linearisation
    structure: Structure
    misclosure: Vectors  # whitened
    shift: Variables

    @property
    def chi2(self) -> Array:
        return small.gram(self.misclosure, self.misclosure)[0, 0]


def project_once(problem: Problem, theta: Array, params: Array, shift: Variables) -> Projection:
    linearisation = linearise(problem, theta, params, shift)
    terms = problem.terms(theta)
    structure = project(terms, linearisation.slopes)
    misclosure = structure.whiten(linearisation.misclosure[None])
    dual, amplitudes = structure.solve(misclosure)
    moved = adjustment(terms, linearisation.slopes, dual[0], amplitudes[:, 0])
    return Projection(linearisation, structure, misclosure, moved)


class Step(NamedTuple):
    """The linearised model at some parameters, solved."""

    linearisation: Linearisation  # with A taken at the projected true values
    structure: Structure
    shift: Variables
    lower: Array  # L, with L L' = A' Z^-1 A
    coordinates: Array  # of the misclosure, along the orthonormalised A: the step in standard uncertainties
    chi2: Array  # at these parameters

    @property
    def change(self) -> Array:
        """The Gauss-Newton change of the parameters."""
        return -small.solve_lower(self.lower, self.coordinates, transposed=True)

    @property
    def orthonormal_design(self) -> Array:
        """A in the coordinates in which the parameters' covariance is the identity, (p, c, n)."""
        return small.solve_lower(self.lower, self.linearisation.design)


def take_step(problem: Problem, theta: Array, params: Array, shift: Variables) -> Step:
    projection = project_once(problem, theta, params, shift)
    return solve_linearised(projection, linearise(problem, theta, params, projection.shift).design)


def solve_linearised(projection: Projection, design: Array) -> Step:
    pieces = zip(projection.structure.whiten(design), projection.misclosure, strict=True)
    lower, coordinates, _ = small.orthogonalise(tuple(jnp.concatenate(piece) for piece in pieces))
    linearisation = projection.linearisation._replace(design=design)
    return Step(linearisation, projection.structure, projection.shift, lower, coordinates, projection.chi2)


def rounding_floor(problem: Problem, params: Array, step: Step) -> Array:
    """About how much rounding adds to chi-square; no step can be resolved below its root."""
    size = jnp.sum((step.lower * params[:, None]) ** 2)
    if not problem.linear:
        pairs = zip(step.linearisation.slopes, problem.observed, strict=True)
        sizes = sum(jnp.abs(slope * z[None]) for slope, z in pairs)
        whitened = step.structure.whiten(jnp.asarray(sizes)[None])
        size = size + small.gram(whitened, whitened)[0, 0]
    return (4 * epsilon(params)) ** 2 * size
