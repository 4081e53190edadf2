"""The fitted curve and its uncertainty at one point, and the error of a new reading there."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.calibration.components import components_of, least_dof
from jaxcal.calibration.solved import Solved
from jaxcal.calibration.type_b import is_common
from jaxcal.core import small
from jaxcal.core.estimator import Solution
from jaxcal.core.numerics import at_least, reciprocal, safe_divide, safe_sqrt

# A value this close to the end of the calibrated range, as a share of it, is inside: it may be that end, rounded.
MARGIN = 1e-9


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


class Errors(NamedTuple):
    """The errors of a new reading, or of a new object."""

    variance: Variance
    shared: Array  # the part that other new readings share, as multiples of independent unit errors
    parts: dict[str, Array]  # the variance by source


def variance_along(solution: Solution, loadings: Array) -> Variance:
    """Of the estimate whose error is ``loadings`` (q,) times independent unit errors."""
    outer = loadings[:, None] * loadings[None]
    first, bias = solution.expansion
    return Variance(jnp.sum(loadings**2), -jnp.sum(bias * outer), jnp.sum(first * outer[None], axis=(1, 2)))


def height(solved: Solved, t: Array) -> Array:
    """The curve at t, both measured from the frame's origin."""
    return solved.curve.height(t, solved.solution.params)


def loadings(solved: Solved, t: Array) -> Array:
    """The curve's error at t, as multiples (q,) of independent unit errors."""
    solution = solved.solution
    gradient = jax.grad(solved.curve.height, argnums=1)(t, solution.params)
    return safe_sqrt(solution.factor) * small.matmul(solution.basis.T, gradient)


def extrapolated(solved: Solved, x: Array) -> Array:
    """Whether x lies outside both the observed and the fitted x of the calibration."""
    setup = solved.setup
    both = jax.lax.stop_gradient(jnp.concatenate([setup.x.mean, solved.true_values[setup.predictor]]))
    margin = MARGIN * jnp.ptp(both)
    return (x < jnp.min(both) - margin) | (x > jnp.max(both) + margin)


def _estimated(solution: Solution, index: int, weight: Any) -> Variance:
    """``weight`` times one variance component."""
    size = weight * solution.factor
    return Variance(size * solution.theta[index], 0 * size, size * solution.spread[index])


def _known(solution: Solution, value: Any) -> Variance:
    value = jnp.asarray(value, solution.theta.dtype)
    return Variance(value, jnp.zeros_like(value), jnp.zeros_like(solution.spread[0:1].ravel()))


def _gathered(solution: Solution, parts: dict[str, Variance], shared: list[Array]) -> Errors:
    total = _known(solution, 0)
    for part in parts.values():
        total = total.plus(part)
    return Errors(total, jnp.array(shared, total.value.dtype), {name: part.value for name, part in parts.items()})


def new_reading(solved: Solved, variable: int, level: Array, u: Any, replicates: Any) -> Errors:
    """The error of a new value of one variable: ``u`` if given, else the instrument's own."""
    setup, solution = solved.setup, solved.solution
    if u is not None:
        return _gathered(solution, {"u": _known(solution, u**2)}, [])
    side, label, components = setup.sides[variable], setup.labels[variable], components_of(setup)
    parts, shared = {}, []
    for k, component in enumerate(components):
        if component.variable == variable and (weight := component.in_reading(setup, level, replicates)) is not None:
            parts[component.name.removeprefix(f"{label} ")] = _estimated(solution, k, weight)
    for name, size in side.stated.sizes_at(level, side.mean).items():
        owner = next((k for k, component in enumerate(components) if component.scales(f"{label} {name}")), None)
        parts[name] = _known(solution, size**2) if owner is None else _estimated(solution, owner, size**2)
        if is_common(name):
            shared.append(size * safe_sqrt(solution.factor))
    return _gathered(solution, parts, shared)


def new_object(solved: Solved, level: Array) -> Errors:
    """How far the true response of a new object, at about ``level``, lies from the curve."""
    weights = {k: (each.name, each.in_object(level)) for k, each in enumerate(components_of(solved.setup))}
    parts = {
        name: _estimated(solved.solution, k, weight) for k, (name, weight) in weights.items() if weight is not None
    }
    return _gathered(solved.solution, parts, [])


def honest_dof(solved: Solved, variance: Variance) -> Array:
    """Satterthwaite's degrees of freedom, but no fewer than the fit's least."""
    return at_least(variance.dof, least_dof(solved.setup))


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
