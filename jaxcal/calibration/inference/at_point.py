"""The fitted curve and its uncertainty at one point, and the error of a new reading there."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.base.types import Numbers
from jaxcal.calibration.data.type_b import interpolate, is_common
from jaxcal.calibration.estimation.components.base import name_of, residual_component
from jaxcal.calibration.estimation.components.functions import families_of
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.core import small
from jaxcal.core.numerics import at_least, only_present, reciprocal, safe_divide, safe_sqrt
from jaxcal.core.solution import Solution

Answer = TypeVar("Answer")
# A value this close to the end of the calibrated range, as a share of it, is inside: it may be that end, rounded.
MARGIN = 1e-9
RESIDUAL = "residual scatter"


class Variance(NamedTuple):
    """A variance, Kenward and Roger's addition to it, and its derivatives along the errors of the variances."""

    value: Array
    addition: Array
    gradient: Array  # (K,), along the columns of the components' spread
    outer: Array | int = 0  # M (q, q): along a separate estimate with the loadings l, the derivative is l' M l

    @property
    def adjusted(self) -> Array:
        return self.value + self.addition

    @property
    def dof(self) -> Array:
        """Satterthwaite's degrees of freedom, if it is a new reading's. Otherwise see ``effective_dof``."""
        return 2 * reciprocal(jnp.sum(safe_divide(self.gradient, self.value) ** 2))

    def plus(self, other: "Variance", weight: Array | int = 1) -> "Variance":
        return jax.tree.map(lambda mine, theirs: mine + weight * theirs, self, other)

    def times(self, other: "Variance") -> "Variance":
        changes = (self.value * theirs + other.value * mine for mine, theirs in zip(self[2:], other[2:], strict=True))
        return Variance(self.value * other.value, 0 * self.value, *changes)


class Errors(NamedTuple):
    """The errors of a new reading, or of a new object."""

    variance: Variance
    shared: Array  # the part that other new readings share, as multiples of independent unit errors
    doubts: Array  # (s, K): the gradient of the variance of each of those s errors, over that variance
    parts: dict[str, Array]  # the variance by source


class Unshared(NamedTuple):
    """What it takes, beside a value's shared errors, to say how well a function of several values is known."""

    variance: Variance  # of the errors that no other value shares
    changes: Array  # (s, K): the value's multiples of the new readings' s shared errors, times their ``doubts``


def variance_along(solution: Solution, loadings: Array) -> Variance:
    """Of the estimate whose error is ``loadings`` (q,) times independent unit errors."""
    outer = loadings[:, None] * loadings[None]
    first, bias = solution.expansion
    gradient = jnp.sum(first * outer[None], axis=(1, 2))
    return Variance(
        jnp.sum(loadings**2), -jnp.sum(bias * outer), gradient, outer if solution.separate or solution.sandwich else 0
    )


def height(solved: Solved, t: Array) -> Array:
    """The curve at t, both measured from the frame's origin."""
    return solved.curve.height(t, solved.solution.params)


def loadings(solved: Solved, t: Array) -> Array:
    """The curve's error at t, as multiples (q,) of independent unit errors."""
    solution = solved.solution
    gradient = jax.grad(solved.curve.height, argnums=1)(t, solution.params)
    return safe_sqrt(solution.factor) * small.matmul(solution.basis.T, gradient)


def beyond(solved: Solved, variable: int, value: Array) -> Array:
    """Whether a value lies outside both the observed and the fitted ones of the calibration."""
    both = jax.lax.stop_gradient((solved.setup.means[variable], solved.true_values[variable]))
    low = jnp.min(jnp.minimum(*both))
    high = jnp.max(jnp.maximum(*both))
    return (value < low - MARGIN * (high - low)) | (value > high + MARGIN * (high - low))


def extrapolated(solved: Solved, xs: tuple[Array, ...]) -> Array:
    """Whether any predictor's value does."""
    return functools.reduce(
        jnp.logical_or, (beyond(solved, k, x) for k, x in zip(solved.setup.predictors, xs, strict=True))
    )


def _estimated(solution: Solution, index: int, weight: Numbers) -> Variance:
    """``weight`` times one variance component."""
    size = solution.factor * weight
    return Variance(size * solution.theta[index], 0 * size, size * solution.spread[index])


def _of_functions(solved: Solved, variable: int, level: Array, replicates: Array) -> dict[str, Variance]:
    """By source, what one instrument's covariance functions give a new reading."""
    solution = solved.solution
    parts = {}
    for each in families_of(solved.setup):
        if each.variable == variable:
            value, gradient = jax.value_and_grad(each.of_new_reading)(solution.theta, level, replicates)
            parts[each.family.source] = Variance(value, 0 * value, small.matmul(solution.spread.T, gradient))
    return parts


def known(solution: Solution, value: Array | int) -> Variance:
    size = jnp.asarray(value, solution.theta.dtype)
    return Variance(size, jnp.zeros_like(size), jnp.zeros_like(solution.theta))


def _stated(solved: Solved, variable: int, source: str, level: Array, variance: Array) -> Variance:
    """The variance of one stated term, with what is known of its own error."""
    setup = solved.setup
    solution = solved.solution
    name = name_of(solved.setup, variable, source)
    owner = next((k for k, component in enumerate(setup.components) if component.scales(name)), None)
    if owner is None:
        return known(solution, variance)
    dof = setup.sides[variable].stated.dof_of(source)
    if dof is None or not dof.ndim or setup.inference.takes_variances_as_known:
        return _estimated(solution, owner, variance)
    # The new reading's u is one more separate estimate, with the degrees of freedom of the objects beside it. Its error
    # takes this component's place in the gradient, which is otherwise zero.
    deviation = variance * interpolate(level, setup.sides[variable].mean, safe_sqrt(2 / dof))
    gradient = jnp.where(jnp.arange(len(solution.theta)) == owner, deviation, 0)
    return known(solution, variance)._replace(gradient=gradient)


def _gathered(solution: Solution, parts: dict[str, Variance], shared: dict[str, Array]) -> Errors:
    total = known(solution, 0)
    dtype = solution.theta.dtype
    for part in parts.values():
        total = total.plus(part)
    doubts = [safe_divide(parts[name].gradient, parts[name].value) for name in shared]
    return Errors(
        variance=total,
        shared=jnp.array(list(shared.values()), dtype),
        doubts=jnp.array(doubts, dtype).reshape(len(shared), len(solution.theta)),
        parts={name: part.value for name, part in parts.items()},
    )


def of_shared(solution: Solution, shared: Array, changes: Array) -> Variance:
    """The variance of these multiples of the shared errors: first the curve's q, and then those of new readings."""
    of_curve = shared[: len(solution.basis)]
    of_readings = shared[len(solution.basis) :]
    readings = known(solution, jnp.sum(of_readings**2))._replace(gradient=small.matmul(changes.T, of_readings))
    return variance_along(solution, of_curve).plus(readings)


def unshared(solution: Solution, whole: Variance, shared: Array, readings: Sequence[Errors]) -> Unshared:
    """Of a value with the variance ``whole``, to which the curve and these readings give the errors ``shared``."""
    changes = shared[len(solution.basis) :, None] * jnp.concatenate([each.doubts for each in readings])
    return Unshared(whole.plus(of_shared(solution, shared, changes), -1), changes)


def new_reading(solved: Solved, variable: int, level: Array, u: Array | None, replicates: Array) -> Errors:
    """The error of a new value of one variable: ``u`` if given, else the instrument's own."""
    setup = solved.setup
    solution = solved.solution
    if u is not None:
        return _gathered(solution, {"u": known(solution, u**2)}, {})
    side = setup.sides[variable]
    components = setup.components
    sizes = {component.name: solution.theta[k] for k, component in enumerate(components)}
    parts = _of_functions(solved, variable, level, replicates)
    shared = {}
    own = [
        (k, *part) for k, whole in enumerate(components) for part in whole.parts(setup) if part[0].variable == variable
    ]
    for k, component, share in own:
        if (weight := component.in_reading(solved.data, sizes, level, replicates)) is not None:
            source = component.name.removeprefix(name_of(setup, variable, ""))
            part = parts[source] = _estimated(solution, k, share * weight)
            if component.ties_objects:
                shared[source] = safe_sqrt(part.value)
    for source, size in side.stated.sizes_at(level, side.mean).items():
        parts[source] = _stated(solved, variable, source, level, size**2)
        if is_common(source):
            shared[source] = size * safe_sqrt(solution.factor)
    return _gathered(solution, parts, shared)


def new_object(solved: Solved, level: Array, residual: bool = False) -> Errors:
    """How far the true response of a new object, at about ``level``, lies from the curve.

    With ``residual``, so does the scatter that only the residuals have shown. They cannot say whose it is, and it may
    be that of the instrument whose reading is converted.
    """
    setup = solved.setup
    solution = solved.solution
    parts = {}
    for k, component in enumerate(setup.components):
        if (weight := component.in_object(level)) is not None:
            parts[component.name] = _estimated(solution, k, weight)
    if residual and setup.y.stated.is_unassigned:
        own = _of_functions(solved, setup.response, level, jnp.ones_like(level))
        parts[RESIDUAL] = functools.reduce(Variance.plus, own.values())
    elif residual and setup.variance_ratio is None and (residual_place := residual_component(setup)) is not None:
        weight = setup.y.stated.factor_at(level, setup.y.mean)
        if setup.y.replicates is not None:
            weight = weight * jnp.sum(only_present(setup.present, 1 / setup.y.counts)) / setup.count
        parts[RESIDUAL] = _estimated(solution, residual_place, jnp.where(solution.from_residuals, weight, 0))
    return _gathered(solution, parts, {})


def dof_of(solution: Solution, least: Numbers | float, variance: Variance) -> Array:
    """Satterthwaite's degrees of freedom, but no fewer than ``least``."""
    squares = jnp.sum(safe_divide(variance.gradient, variance.value) ** 2)
    if solution.separate and jnp.ndim(variance.outer):
        # The sum of (l' M l)^2 is a quadratic form in M. Its matrix is found once for all values that are asked about.
        loadings = jnp.concatenate(solution.separate, 1)
        outer = safe_divide(variance.outer, variance.value)
        products = (loadings[:, None] * loadings[None]).reshape(outer.size, -1)
        squares = squares + jnp.sum(outer.ravel() * small.matmul(small.gram((products,), (products,)), outer.ravel()))
    if solution.sandwich and jnp.ndim(variance.outer):
        squares = squares + solution.sandwich.variance_of(safe_divide(variance.outer, variance.value))
    return at_least(2 * reciprocal(squares), least)


def effective_dof(solved: Solved, variance: Variance) -> Array:
    return dof_of(solved.solution, solved.setup.inference.least_dof(solved.setup), variance)


def each(function: Callable[..., Answer], *arguments: object, chunk: int = 65536) -> Answer:
    """Apply a function of scalars to broadcast arrays, ``chunk`` at a time; an argument of None passes through."""
    shape = jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(arguments)))
    if not shape:
        return function(*arguments)
    flat = jax.tree.map(lambda argument: jnp.broadcast_to(argument, shape).ravel(), arguments)
    if math.prod(shape) <= chunk:
        results = jax.vmap(function)(*flat)
    else:
        results = jax.lax.map(lambda one: function(*one), flat, batch_size=chunk)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
