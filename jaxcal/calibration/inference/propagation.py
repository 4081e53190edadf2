"""First-order propagation of uncertainty through a function (GUM 5.2), with its degrees of freedom."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcal.base import validate
from jaxcal.base.errors import InputError, warn
from jaxcal.base.tracing import if_concrete, namespace
from jaxcal.base.types import Numbers
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import at_point
from jaxcal.calibration.inference.at_point import Unshared
from jaxcal.core.distributions import coverage_factor, f_sf
from jaxcal.core.numerics import at_least, at_most, reciprocal, safe_divide, safe_sqrt
from jaxcal.core.solution import Solution
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.packing import to_device
from jaxcal.runtime.programs import Program, freeze

# A wider interval than this is taken at this confidence when its degrees of freedom change.
HIGHEST_CONFIDENCE = 1 - 1e-6
# The memory that carrying the uncertainty through a Jacobian takes, for each of its entries.
BYTES_OF_A_SLOPE = 80.0


class _NoDerivative(InputError):
    """A function has neither mode of derivative."""


class Values(NamedTuple):
    """The fields of an ``Interval``. ``shared`` has one more axis than the others."""

    value: Array
    u: Array
    lower: Array
    upper: Array
    dof: Array
    extrapolated: Array
    shared: Array


class Source(NamedTuple):
    """The errors of m values that one fit gave, and how well their variances are known."""

    solution: Solution
    least_dof: Numbers | float
    shared: Array
    unshared: Unshared | None
    slopes: Array | None = None  # (k, m), if a function has since made k values of them


class Provenance(NamedTuple):
    """Where the values of an ``Interval`` come from. With no source, every function of them has their dof."""

    sources: tuple[Source, ...]  # independent of each other
    confidence: Array


def source_of(solved: Solved, shared: Array, unshared: Unshared | None) -> Source:
    without_objects = solved.solution._replace(shift=(), levels=None, offset=None)
    least = solved.setup.inference.least_dof(solved.setup)
    return Source(without_objects, namespace(least).asarray(least, float), shared, unshared)


def _variances(source: Source) -> at_point.Variance:
    """Those of the values as they are now, on a first axis."""
    *shape, errors = source.shared.shape
    shared = source.shared.reshape(-1, errors)
    if source.unshared is None:
        nothing = Unshared(at_point.known(source.solution, 0), jnp.zeros((0, len(source.solution.theta)), shared.dtype))
        own = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(shared), *jnp.shape(leaf))), nothing)
    else:
        own = jax.tree.map(lambda leaf: leaf.reshape(len(shared), *leaf.shape[len(shape) :]), source.unshared)
    if (slopes := source.slopes) is not None:
        shared, own = jax.tree.map(jnp.nan_to_num, (shared, own))  # a value that is no number has no slope
        shared = slopes @ shared
        own = Unshared(
            variance=jax.tree.map(lambda leaf: jnp.tensordot(slopes**2, leaf, 1), own.variance),
            changes=jnp.tensordot(slopes, own.changes, 1),
        )

    def whole(shared: Array, own: Unshared) -> at_point.Variance:
        return at_point.of_shared(source.solution, shared, own.changes).plus(own.variance)

    return jax.vmap(whole)(shared, own)


def _dof_and_half_width(provenance: Provenance) -> tuple[Array, Array]:
    """What each fit would give if it were asked for the values directly. Welch's rule joins those of two fits."""
    adjusted = []
    dofs = []
    for source in provenance.sources:
        variances = _variances(source)
        adjusted.append(variances.adjusted)
        dofs.append(jax.vmap(partial(at_point.dof_of, source.solution, source.least_dof))(variances))
    total = jnp.sum(jnp.stack(adjusted), axis=0)
    dof = reciprocal(jnp.sum(safe_divide(jnp.stack(adjusted), total) ** 2 / jnp.stack(dofs), axis=0))
    return dof, coverage_factor(provenance.confidence, dof) * safe_sqrt(total)


def _over_used(slopes: Array, weights: Array, each: Array) -> Array:
    """A weighted sum (k,) over the values on which each result depends."""
    return jnp.sum(jnp.where(slopes != 0, weights * each[None], 0), axis=1)


def _safe_dof(given: Values, slopes: Array, variance: Array, fewest: float) -> Array:
    """A lower bound, for values whose sources are not known.

    A difference may cancel the errors that are well known, and leave those that are not. So this takes the most that
    the variance can be off by (Minkowski's inequality), but no fewer than ``fewest`` unless a value itself has fewer.
    """
    doubt = _over_used(slopes, jnp.abs(slopes), given.u * safe_sqrt(safe_sqrt(2 / given.dof))) ** 2
    floor = at_most(jnp.min(jnp.where(slopes != 0, given.dof[None], jnp.inf), axis=1), fewest)
    return at_least(2 * reciprocal(safe_divide(doubt, variance) ** 2), floor)


def _reaches(given: Values, slopes: Array, weights: Array, units: Array) -> tuple[Array, Array]:
    """How far each result's ends lie below and above it: as many ``units`` as those of the values that make it up."""
    below = safe_divide(jnp.abs(given.lower - given.value), units)
    above = safe_divide(jnp.abs(given.upper - given.value), units)

    def mean(if_rising: Array, if_falling: Array) -> Array:
        own = jnp.where(slopes > 0, if_rising[None], if_falling[None])
        return jnp.sum(jnp.where(weights > 0, weights * own, 0), axis=1)

    return mean(below, above), mean(above, below)


def _chained(outer: Array, inner: Array) -> Array:
    """The product of two Jacobians. A value that has no finite slope spoils only the results that use it."""
    has_slopes = jnp.all(jnp.isfinite(inner), axis=1)
    is_spoilt = jnp.any((outer != 0) & ~has_slopes[None], axis=1)
    return jnp.where(is_spoilt[:, None], jnp.nan, outer @ jnp.where(has_slopes[:, None], inner, 0))


def _carried(given: Values, value: Array, slopes: Array, old: Provenance | None) -> tuple[Values, Provenance | None]:
    """``value`` (k,) changes with the ``given`` ones (m,) by ``slopes`` (k, m)."""
    used = slopes != 0
    own = safe_sqrt(at_least(given.u**2 - jnp.sum(given.shared**2, axis=1), 0))
    common = slopes @ jnp.nan_to_num(given.shared)
    independent = jnp.where(used, slopes * own[None], 0)
    variance = jnp.sum(common**2, axis=1) + jnp.sum(independent**2, axis=1)
    u = jnp.where(jnp.isnan(value), jnp.nan, safe_sqrt(variance))
    weights = jnp.where(used, (slopes * given.u[None]) ** 2, 0)
    weights = safe_divide(weights, jnp.sum(weights, axis=1, keepdims=True))

    new = old
    if old is not None and old.sources:
        chained = (slopes if each.slopes is None else _chained(slopes, each.slopes) for each in old.sources)
        sources = (each._replace(slopes=own) for each, own in zip(old.sources, chained, strict=True))
        new = old._replace(sources=tuple(sources))
        dof, unit = _dof_and_half_width(new)
        down, up = _reaches(given, slopes, weights, _dof_and_half_width(old)[1])
    else:
        dof = _safe_dof(given, slopes, variance, fewest=1 if old is None else np.inf)
        down, up = _reaches(given, slopes, weights, given.u)
        before = reciprocal(_over_used(slopes, weights, 1 / given.dof))
        confidence = jnp.clip(1 - f_sf(at_most((down + up) / 2, 1e6) ** 2, 1, before), 0.5, HIGHEST_CONFIDENCE)
        unit = u * coverage_factor(confidence, dof) / coverage_factor(confidence, before)
    shared = common if len(value) == 1 else jnp.concatenate([common, independent], axis=1)
    outside = jnp.any(used & given.extrapolated[None], axis=1)
    lower, upper, dof = (
        jnp.where(jnp.isnan(u), jnp.nan, each) for each in (value - down * unit, value + up * unit, dof)
    )
    return Values(value, u, lower, upper, dof, outside, shared), new


def _jacobian(function: Callable[[Array], Array], values: Array, size: int) -> Array:
    """In the cheaper mode that the function allows: a loop has no reverse mode, and a custom_vjp no forward one."""
    cheaper, other = (jax.jacrev, jax.jacfwd) if size < values.size else (jax.jacfwd, jax.jacrev)
    with contextlib.suppress(TypeError, ValueError):
        return cheaper(function)(values)
    needed = BYTES_OF_A_SLOPE * max(size, values.size) ** 2
    validate.require_memory("the derivative of this function", needed, "take fewer values at a time")
    try:
        return other(function)(values)
    except (TypeError, ValueError) as error:
        raise _NoDerivative(f"apply cannot differentiate this function: {str(error).splitlines()[0]}") from error


def _linearise(function: Callable[[Array], Array], values: Array) -> tuple[Array, Array]:
    """The function's result, and its Jacobian as a matrix."""
    result = function(values)
    slopes = _jacobian(function, values, result.size).reshape(result.size, -1)
    # A value that is not a number must not spoil the results that do not use it.
    return result, jnp.where(jnp.isnan(values).ravel() & jnp.isnan(slopes), 0, slopes)


_linearise_compiled = compiled(on_host=True)(_linearise)


@compiled(on_host=True)
def _propagated(
    given: Values, value: Array, slopes: Array, old: Provenance | None
) -> tuple[Values, list[Array | None]]:
    """The same for values of any shape. Of the new provenance it gives only what is new: each source's slopes."""
    flat = Values._make([*map(jnp.ravel, given[:-1]), given.shared.reshape(given.value.size, -1)])
    carried, new = _carried(flat, value.ravel(), slopes, old)
    shaped = jax.tree.map(lambda leaf: leaf.reshape(value.shape + leaf.shape[1:]), carried)
    return shaped, [each.slopes for each in new.sources] if new else []


def _traced(function: Callable[[Array], ArrayLike], value: Array) -> Program:
    try:
        example = jax.ShapeDtypeStruct(value.shape, value.dtype)
        program = freeze(lambda values: jnp.asarray(function(values), value.dtype), example, order=1, any_numbers=True)
        validate.run_with_numpy(lambda: function(np.ones(value.shape)))  # type: ignore[arg-type]
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"apply needs a function that takes the values, of shape {value.shape}, and gives numbers by way of "
            "jax.numpy. It cannot call NumPy on the values, or combine them with a list or a data frame's column: "
            f"make those an array first. This one raised {type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error
    size = program.code.shapes.size
    remedy = "take fewer values at a time, or for a function of each value alone, use jax.vmap"
    needed = BYTES_OF_A_SLOPE * size * value.size
    validate.require_memory(f"apply, from {value.size} values to {size},", needed, remedy)
    return program


@if_concrete()
def _warn_of_flat_results(slopes: Array) -> None:
    if len(flat := np.flatnonzero(~np.any(np.asarray(slopes), axis=1))):
        warn(
            f"the result of apply{f' at index {flat[0]}' * (len(slopes) > 1)} does not change with the values to "
            "first order, so its uncertainty comes out as zero. That is wrong if the function rounds, or is at a "
            "turning point"
        )


def propagate(
    function: Callable[[Array], ArrayLike], given: Values, provenance: Provenance | None
) -> tuple[Values, Provenance | None]:
    """The function of the values, and its own provenance."""
    program = _traced(function, given.value)
    try:
        value, slopes = _linearise_compiled(program, given.value)
    except _NoDerivative:  # a rule for a derivative may need the values themselves, as one that calls NumPy does
        value, slopes = _linearise(lambda values: jnp.asarray(function(values), values.dtype), jnp.asarray(given.value))
    _warn_of_flat_results(slopes)
    carried, chained = _propagated(given, value, slopes, provenance)
    if provenance is not None:
        sources = (each._replace(slopes=own) for each, own in zip(provenance.sources, chained, strict=True))
        provenance = provenance._replace(sources=tuple(sources))
    return to_device(carried), provenance
