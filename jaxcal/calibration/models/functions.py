"""A user's Python function as a model."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.pytrees import pytree, static
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.models.saturating import saturating
from jaxcal.runtime.programs import Program, freeze

# Intervals take a model's derivatives up to the second, and a user may ask for their Hessian.
HIGHEST_DERIVATIVE = 4


class NamedParameters:
    """What a function receives when ``start`` is a dict: ``p["a"]``, ``p.a``, ``p[0]`` and ``a, b = p`` all work."""

    _values: Array

    def __init__(self, names: tuple[str, ...], values: Array) -> None:
        vars(self).update(zip(names, values, strict=True), _values=values)

    def __getitem__(self, key: str | int | slice) -> Array:
        return vars(self)[key] if isinstance(key, str) else self._values[key]

    def __iter__(self) -> Iterator[Array]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


@pytree
@dataclass(frozen=True, repr=False)
class Function(Model):
    program: Program
    names: tuple[str, ...] = static()
    equation: str = static()
    outputs: int = static()
    predictors: int = static(1)  # none for a constraint
    name = "function"

    def as_written(self, x: Array, params: Array) -> Array:
        return self.program(x, params)

    def evaluate(self, x: Array, params: Sequence[Array]) -> Array:
        return saturating(self, x, jnp.stack(params)) if self.predictors else self.program(x, jnp.stack(params))


@dataclass(frozen=True)
class _OfArrays:
    """A user's function as one of two arrays. Unlike a closure, it can be pickled."""

    function: Callable[..., object]
    names: tuple[str, ...] | None  # if it takes its parameters by name
    scalar: bool

    def __call__(self, x: Array, params: Array) -> Array:
        given = NamedParameters(self.names, params) if self.names else params
        value = jnp.asarray(self.function(x, given), dtype=x.dtype)
        return value.reshape(()) if self.scalar and value.size == 1 else value.reshape(-1)


def numbered_names(count: int) -> tuple[str, ...]:
    """Those of parameters that the user has not named."""
    return tuple(f"b{k}" for k in range(count))


def trace(
    function: Callable[..., object],
    example: Any,
    example_name: str,
    variables: int | None = None,
    predictors: int = 1,
) -> Function:
    """``function(x, params)``, or ``function(z, params)`` with z of length ``variables``; params like ``example``.

    With several ``predictors``, x is a vector.
    """
    point = (variables,) if variables else (predictors,) if predictors > 1 else ()
    what, argument = ("model", "x") if variables is None else ("constraint", "z")
    if not callable(function):
        raise InputError(f"{what} is {function!r}: give a function f({argument}, params), or one of jaxcal.models")
    if example is None:
        raise InputError(f"a {what} of your own needs {example_name}: a list of the parameters' values, or a dict")
    named = isinstance(example, Mapping)
    count = len(example) if named else validate.as_float(example_name, example).size
    names = tuple(map(str, example)) if named else numbered_names(count)
    if not names:
        raise InputError(f"{example_name} is empty: the {what} needs at least one parameter")

    shapes = (jax.ShapeDtypeStruct(shape, np.float64) for shape in (point, (count,)))
    try:
        program = freeze(
            _OfArrays(function, names if named else None, scalar=variables is None), *shapes, order=HIGHEST_DERIVATIVE
        )
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        first_line = str(error).partition("\n")[0]
        if (
            not point
            and isinstance(error, IndexError)
            and re.search("0-dim|0 dim|too many indices", first_line.lower())
        ):
            raise InputError(
                f"the model indexes x, which is one number ({first_line}). The columns of a matrix x are replicates: "
                "for several predictors, give a list with one Readings for each"
            ) from error
        raise InputError(
            f"the {what} cannot be traced with {count} parameters ({type(error).__name__}: {first_line}). "
            f"Write it as f({argument}, params) for one point, with jax.numpy for numpy and math, and jnp.where for if"
        ) from error
    output = program.code.shapes
    if variables is None and output.shape:
        raise InputError(f"the model returns {output.size} values for one point: use fit_implicit for several")
    _refuse_indices_past_the_end(function, names, named, point)
    equation = f"y = f(x; {', '.join(names)})" if variables is None else f"g(z; {', '.join(names)}) = 0"
    return Function(program, names, equation, output.size, 0 if variables else predictors)


def _refuse_indices_past_the_end(
    function: Callable[..., object], names: tuple[str, ...], named: bool, point: tuple[int, ...]
) -> None:
    """Such an index would fit another model than the one written."""
    params: Any = np.ones(len(names))
    try:
        x = np.ones(point)[()]
        validate.run_with_numpy(lambda: function(x, NamedParameters(names, params) if named else params))
    except IndexError as error:
        raise InputError(
            f"the function reads more values than it is given ({error}): check start and the variables"
        ) from None
