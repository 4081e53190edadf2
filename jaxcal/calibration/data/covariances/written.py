"""A covariance that a user has written as a JAX function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.messages import message_of
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.types import Numbers
from jaxcal.calibration.data.covariances.family import Family, Objects
from jaxcal.calibration.data.rows import rows_of
from jaxcal.core.bounds import Bounds
from jaxcal.core.numerics import epsilon
from jaxcal.core.terms import Full, Pointwise, Term
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.programs import Program, freeze

UsersFunction = Callable[[dict[str, Array], Array], Any]
# Newton's step takes the second derivatives, and a user may ask for the Hessian of its result.
HIGHEST_DERIVATIVE = 4
TRACING_ERRORS = (TypeError, ValueError, IndexError, KeyError, AttributeError)


@dataclass(frozen=True)
class _OfArrays:
    """A user's function as one of two arrays. Unlike a closure, it can be pickled."""

    function: UsersFunction
    names: tuple[str, ...]

    def __call__(self, values: Array, levels: Array) -> Array:
        return jnp.asarray(self.function(dict(zip(self.names, values, strict=True)), levels), dtype=levels.dtype)

    def traced(self, count: int) -> Program:
        shapes = (jax.ShapeDtypeStruct((length,), np.float64) for length in (len(self.names), count))
        return freeze(self, *shapes, order=HIGHEST_DERIVATIVE)


@compiled(on_host=True)
def evaluated(program: Program, values: Numbers, levels: Numbers) -> Array:
    return program(values, levels)


def _checked_limits(bounds: Any, names: tuple[str, ...], start: Numbers) -> Numbers:
    """The lowest and the highest values, (2, m)."""
    if not isinstance(bounds, Mapping) or not set(bounds) <= set(names):
        raise InputError(f"the bounds of a Covariance must be a dict from some of {', '.join(names)} to (low, high)")
    ends = []
    for name, value in zip(names, start, strict=True):
        pair = bounds.get(name, (None, None))
        if isinstance(pair, str) or not np.iterable(pair) or len(pair := tuple(pair)) != 2:
            raise InputError(f"the bounds of {name} must be (low, high), with None for no bound")
        low, high = (
            validate.one_number(f"a bound of {name}", validate.as_float(name, default if end is None else end))
            for end, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
        validate.require(f"the lower bound of {name}", low, low < high, "it must lie below the upper one")
        validate.require(f"{name} in start", value, (low <= value) & (value <= high), "it lies outside its bounds")
        ends.append((low, high))
    return validate.as_float("bounds", ends).T


@pytree
@dataclass(frozen=True)
class Written(Family):
    """It holds the function itself until the number of objects is known, and from then on its programs."""

    start: Numbers  # (m,)
    limits: Numbers  # (2, m)
    names: tuple[str, ...] = static()
    untraced: _OfArrays | None = static(None)
    whole: Program | None = None  # for all n objects
    single: Program | None = None  # for one object, if it can be traced so

    description = "a covariance function"
    method = "The parameters of a covariance function are estimated by restricted maximum likelihood."

    @classmethod
    def checked(cls, function: UsersFunction, start: Any, bounds: Any) -> Self:
        if not callable(function):
            raise InputError(f"function is {function!r}: give a JAX function f(theta, level) of the covariance")
        if not isinstance(start, Mapping) or not start or not all(isinstance(name, str) for name in start):
            raise InputError("the start of a Covariance must be a dict from name to value, such as {'sd': 0.1}")
        names = tuple(start)
        values = [validate.one_number(name, validate.as_finite(f"{name} in start", start[name])) for name in names]
        first = validate.as_float("start", values)
        limits = _checked_limits({} if bounds is None else bounds, names, first)
        return cls(first, limits, names, _OfArrays(function, names))

    @property
    def program(self) -> Program:
        assert self.whole is not None
        return self.whole

    @property
    def function(self) -> _OfArrays:
        return self.untraced or cast(_OfArrays, self.program.code.source[0])

    @property
    def count(self) -> int:
        """The number of objects for which it was traced."""
        return self.program.code.shapes.shape[0]

    @property
    def follows_level(self) -> bool:
        jaxpr = self.program.code.jaxpr
        used = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
        return any(atom is jaxpr.invars[-1] for atom in used)

    @property
    def is_dense(self) -> bool:
        return self.program.code.shapes.ndim == 2

    def first_sizes(self, objects: Objects) -> Array:
        return jnp.asarray(self.start)

    def bounds(self, objects: Objects) -> Bounds:
        return Bounds(*jnp.asarray(self.limits))

    def term(self, sizes: Array, levels: Array, objects: Objects, variable: int) -> Term:
        """Any further objects are padding. What is no covariance gives NaN, which a step then turns back from."""
        values = self.program(sizes, levels[: self.count])
        if self.is_dense:
            units = jnp.sqrt(jnp.diagonal(values))
            rounding = epsilon(values) ** 0.5 * units[:, None] * units[None]
            values = jnp.where(jnp.abs(values - values.T) <= rounding, values, jnp.nan)
        else:
            values = jnp.where(values >= 0, values, jnp.nan)
        if len(levels) > self.count:
            values = rows_of(values, np.arange(len(levels)).clip(max=self.count - 1), square=True)
        return (Full if self.is_dense else Pointwise)(values, variable, variable)

    def of_new_reading(self, sizes: Array, level: Array, replicates: Array, objects: Objects) -> Array:
        """It is defined if each object alone would get the variance that it gets among the others."""
        if (single := self.single) is None:
            return jnp.nan * level

        def alone(level: Array) -> Array:
            return single(sizes, level[None]).reshape(())

        levels = jnp.asarray(objects.means[: self.count])
        together = self.program(sizes, levels)
        together = jnp.diagonal(together) if self.is_dense else together
        agrees = jnp.allclose(jax.vmap(alone)(levels), together, rtol=epsilon(levels) ** 0.5, atol=0, equal_nan=True)
        variance = alone(jnp.asarray(level, levels.dtype))
        return jnp.where(agrees & (variance >= 0), variance, jnp.nan)

    def require_valid_start(self, label: str, means: Numbers) -> None:
        name, values = f"the covariance function of {label} at its start", evaluated(self.program, self.start, means)
        try:
            if self.is_dense:
                validate.as_covariance("it", values, self.count, advice="")
            else:
                variances = validate.as_finite("the variance", values)
                validate.require("the variance", variances, variances >= 0, "it cannot be negative")
        except InputError as error:
            fault = message_of(error)
            raise InputError(
                f"{name} is not positive definite: " + fault + ". Check the function and its start"
            ) from None

    def for_objects(self, count: int) -> Self:
        if self.whole is not None and self.count == count:
            return self
        function = self.function
        try:
            whole = function.traced(count)
        except TRACING_ERRORS as error:
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise InputError(
                f"the covariance function cannot be traced for {count} objects ({reason}). Write it as "
                f"f(theta, level), where theta is a dict of {', '.join(self.names)} and level has a value for each "
                "object, with jax.numpy for numpy and math, and jnp.where for if"
            ) from error
        if (shape := whole.code.shapes.shape) not in ((count,), (count, count)):
            raise InputError(
                f"the covariance function gives the shape {shape}: it must give the variances ({count},) of the "
                f"{count} objects, or their covariance ({count}, {count})"
            )
        validate.require_room_for_dense("of the covariance function", whole.code.shapes)
        return replace(self, untraced=None, whole=whole, single=_for_one_object(function))

    def take(self, rows: Numbers) -> Self:
        """Padding and masking leave each object in its place, so the function stays as it is."""
        if len(rows) < self.count:
            raise InputError(
                f"the covariance function is written for {self.count} objects, and none can be left out: leave it "
                "out of the data, and write the function for the others"
            )
        return self

    def starting_at(self, values: Array) -> Self:
        return replace(self, start=values)


def _for_one_object(function: _OfArrays) -> Program | None:
    """None if it holds arrays of the calibration's own objects."""
    try:
        program = function.traced(1)
    except TRACING_ERRORS:
        return None
    return program if program.code.shapes.size == 1 else None
