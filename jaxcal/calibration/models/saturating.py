"""The derivatives of a user's curve where a value inside it is infinite, as (c / x)^b is at x = 0.

Autodiff multiplies zero by infinity there. But an infinite value, and the zero that follows from it, stay what they are
when the parameters move a little. So an operation that meets one is taken as a constant. This needs only ``where`` and
``stop_gradient``, which have derivatives of every order. A curve in which nothing can saturate runs as it was written.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import Atom
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxcal.core.numerics import epsilon
from jaxcal.runtime.evaluating import CALLS
from jaxcal.runtime.lanes.rules import ELEMENTWISE
from jaxcal.runtime.walking import AnyJaxpr, bind, inner_programs, walk

# Operations whose derivative may be infinite at an operand of zero, and all that may give infinity from finite ones.
ROOTS = frozenset(["pow", "sqrt", "cbrt"])
UNBOUNDED = ROOTS | {"div", "log", "log1p", "rsqrt", "exp", "exp2", "expm1", "sinh", "cosh"}
# These pass on the derivative of one operand, whatever the other is.
CHOICES = frozenset(["select_n", "max", "min", "clamp"])
# These never turn an infinite operand into a finite result. Nor does a division by something finite.
KEEP_INFINITY = frozenset("add sub mul neg convert_element_type broadcast_in_dim reshape".split())  # noqa: SIM905
# The slope at x = 0 is taken at this x: small beside any unit, and with a finite tenth power of its reciprocal.
NEAR_ZERO = 1e-30


class _Value(NamedTuple):
    array: Array
    moves: bool = False  # it depends on what is differentiated
    unbounded: bool = False  # it may be infinite


def _is_unbounded(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    inner = (each for program in inner_programs(equation) for each in program.eqns)
    return name in UNBOUNDED or (name == "integer_pow" and equation.params["y"] < 0) or any(map(_is_unbounded, inner))


def _may_saturate(name: str, inputs: list[_Value]) -> bool:
    """Whether the operation may give a finite result whose derivative is zero times infinity."""
    absorbed = inputs[1:] if name == "div" else [] if name in KEEP_INFINITY else inputs
    return name in ROOTS or any(value.unbounded for value in absorbed)


def _is_constant(name: str, inputs: list[_Value], result: Array) -> Array:
    """Where the result of an operation stays what it is."""
    if name == "custom_jvp_call":  # it may mix the entries of its operands, or choose among them
        infinite = [jnp.all(~jnp.isfinite(value.array)) for value in inputs if value.moves]
        return jnp.all(jnp.stack(infinite)) | jnp.all(~jnp.isfinite(result))
    constant = ~jnp.isfinite(result) | ((inputs[0].array == 0) if name in ROOTS else False)
    for value in inputs:
        constant |= ~jnp.isfinite(value.array) if value.unbounded else False
    return constant


class _Interpreter:
    """Runs a traced curve, taking the operations that have saturated as constants."""

    def __init__(self) -> None:
        self.needed = False  # the curve has an operation that may saturate
        self.saturated = jnp.array(False)

    def run(self, program: AnyJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        return walk(program, arguments, self._apply, constant=lambda number, _: _Value(number))

    def _branch(self, closed: ClosedJaxpr, arguments: Sequence[_Value]) -> tuple[list[Array], Array]:
        own = _Interpreter()
        results = [value.array for value in own.run(closed, arguments)]
        self.needed |= own.needed
        return results, own.saturated

    def _apply(self, equation: Any, read: Callable[[Atom], _Value]) -> list[_Value]:
        inputs = list(map(read, equation.invars))
        name, arrays = equation.primitive.name, [value.array for value in inputs]
        if name in CALLS:
            return self.run(equation.params["jaxpr"], inputs)

        moves = any(value.moves for value in inputs)
        unbounded = _is_unbounded(equation) or any(value.unbounded for value in inputs)
        self.needed |= moves and _may_saturate(name, inputs)
        if name == "cond" and moves and unbounded:
            branches = [partial(self._branch, each, inputs[1:]) for each in equation.params["branches"]]
            results, saturated = lax.switch(arrays[0], branches)
            self.saturated |= saturated
            return [_Value(result, moves, unbounded) for result in results]
        real = [jnp.issubdtype(variable.aval.dtype, jnp.floating) for variable in equation.outvars] == [True]
        if not (moves and unbounded and real and (name in ELEMENTWISE - CHOICES or name == "custom_jvp_call")):
            return [_Value(result, moves, unbounded) for result in bind(equation, arrays)]
        (held,) = bind(equation, lax.stop_gradient(arrays))
        constant = _is_constant(name, inputs, held)
        self.saturated |= jnp.any(constant)
        (free,) = bind(equation, [jnp.where(constant, jnp.ones_like(array), array) for array in arrays])
        return [_Value(jnp.where(constant, held, free), moves, unbounded)]


@jax.jit
def saturating(model: Any, x: Array, params: Array) -> Array:
    """``model.as_written(x, params)`` at one point."""
    closed, still = jax.make_jaxpr(lambda x, params: model.as_written(x, params))(x, params), lax.stop_gradient(x)
    probe = _Interpreter()
    probe.run(closed, [_Value(still), _Value(lax.stop_gradient(params), moves=True)])
    if not probe.needed:
        return model.as_written(x, params)

    def curve(x: Array, moves: bool) -> Array:
        return _Interpreter().run(closed, [_Value(x, moves), _Value(params, moves=True)])[0].array

    # Constants have no slope in x either. So at such a point the curve goes on straight, with the slope just beside it.
    beside = jnp.where(still == 0, NEAR_ZERO, still * (1 + 4 * epsilon(x)))
    step = jnp.where(probe.saturated & jnp.isfinite(still), x - still, 0)
    _, rise = jax.jvp(lambda x: curve(x, moves=True), (beside,), (step,))
    return curve(jnp.where(probe.saturated, still, x), moves=False) + jnp.where(probe.saturated & (rise == 0), rise, 0)
