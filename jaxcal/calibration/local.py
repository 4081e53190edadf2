"""The fitted curve and its uncertainty at one point, and the error of a new reading there."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.calibration.setup import Setup
from jaxcal.calibration.state import State, curve_of
from jaxcal.calibration.type_b import FORMS
from jaxcal.core import small
from jaxcal.core.estimator import Solution
from jaxcal.core.numerics import reciprocal, safe_divide, safe_sqrt


class Variance(NamedTuple):
    """A variance, Kenward and Roger's addition to it, and its derivatives (K,) along the columns of sqrt(W)."""

    value: Array
    addition: Array
    gradient: Array

    @property
    def adjusted(self) -> Array:
        return self.value + self.addition

    @property
    def dof(self) -> Array:
        """Satterthwaite's degrees of freedom."""
        return 2 * reciprocal(jnp.sum(safe_divide(self.gradient, self.value) ** 2))

    def plus(self, other: "Variance", weight: Any = 1) -> "Variance":
        return Variance(*(mine + weight * theirs for mine, theirs in zip(self, other, strict=True)))


def variance_along(solution: Solution, loadings: Array) -> Variance:
    """Of the estimate whose error is ``loadings`` (q,) times independent unit errors."""
    outer = loadings[:, None] * loadings[None]
    first, bias = solution.expansion
    return Variance(jnp.sum(loadings**2), -jnp.sum(bias * outer), jnp.sum(first * outer[None], axis=(1, 2)))


def height(setup: Setup, state: State, t: Array) -> Array:
    """The curve at t, both measured from the frame's origin."""
    return curve_of(setup, state).height(t, state.solution.params)


def loadings(setup: Setup, state: State, t: Array) -> Array:
    """The curve's error at t, as multiples (q,) of independent unit errors."""
    solution = state.solution
    gradient = jax.grad(curve_of(setup, state).height, argnums=1)(t, solution.params)
    return safe_sqrt(solution.factor) * small.matmul(solution.basis.T, gradient)


def extrapolated(setup: Setup, state: State, x: Array) -> Array:
    """Whether x lies outside both the observed and the fitted x of the calibration."""
    observed = setup.variables[0].mean
    both = jnp.concatenate([observed, observed + state.solution.shift[0]])
    margin = 1e-9 * jnp.ptp(both)
    return (x < jnp.min(both) - margin) | (x > jnp.max(both) + margin)


class NewReading(NamedTuple):
    variance: Variance
    shared: Array  # the part of its error that other new readings share, as multiples of independent unit errors
    parts: dict[str, Array]  # the variance by source


def component(solution: Solution, index: int, weight: Any = 1) -> Variance:
    """``weight`` times one variance component."""
    size = weight * solution.factor
    return Variance(size * solution.theta[index], 0 * size, size * solution.spread[index])


def known(solution: Solution, value: Any) -> Variance:
    value = jnp.asarray(value, solution.theta.dtype)
    return Variance(value, jnp.zeros_like(value), jnp.zeros_like(solution.theta))


def excess(setup: Setup, state: State) -> Variance:
    return component(state.solution, -1) if setup.options.excess else known(state.solution, 0)


def new_reading(setup: Setup, state: State, variable: int, level: Array, u: Any, replicates: Any) -> NewReading:
    """The error of a new value of x (0) or y (1): ``u`` if given, else the instrument's own."""
    solution, side = state.solution, setup.variables[variable]
    nothing = jnp.zeros(0, level.dtype)
    if u is not None:
        return NewReading(known(solution, u**2), nothing, {"u": u**2})
    sizes = side._stated.sizes_at(level, side.mean)
    type_b = sum(size**2 for size in sizes.values())
    variance = component(solution, 0, type_b) if setup.options.rescale else known(solution, type_b)
    factor = solution.factor if setup.options.rescale else jnp.ones_like(level)
    parts = {name: factor * size**2 for name, size in sizes.items()}
    if variable in setup.estimated:
        weight = side._stated.factor_at(level, side.mean) / replicates
        type_a = component(solution, setup.estimated.index(variable), weight)
        variance, parts = variance.plus(type_a), {"type A": type_a.value} | parts
    shared = [size[None] for name, size in sizes.items() if name in FORMS and FORMS[name].common]
    return NewReading(variance, safe_sqrt(factor) * jnp.concatenate([nothing, *shared]), parts)


def honest_dof(setup: Setup, variance: Variance) -> Array:
    """Satterthwaite's degrees of freedom, but no fewer than the fit's least."""
    return jnp.maximum(variance.dof, setup.least_dof)


def each(function: Any, *arguments: Any, chunk: int = 65536) -> Any:
    """Apply a function of scalars to broadcast arrays, ``chunk`` at a time; an argument of None passes through."""
    shape = jnp.broadcast_shapes(*(jnp.shape(argument) for argument in arguments if argument is not None))
    if not shape:
        return function(*arguments)
    flat = jax.tree.map(lambda argument: jnp.broadcast_to(argument, shape).ravel(), arguments)
    if math.prod(shape) <= chunk:
        results = jax.vmap(function)(*flat)
    else:
        results = jax.lax.map(lambda one: function(*one), flat, batch_size=chunk)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
