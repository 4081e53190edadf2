"""Running a user's traced function: with safe derivatives of its extrema, and in single precision if need be."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Atom
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxcal.base.types import PyTree
from jaxcal.runtime import extrema
from jaxcal.runtime.assumptions import OPAQUE_CALL
from jaxcal.runtime.walking import (
    AnyJaxpr,
    all_equations,
    bind,
    inner_programs,
    opened,
    type_of,
    walk,
    with_inner_programs,
)

_EXTREMA = frozenset(["max", "min", "reduce_max", "reduce_min"])
CALLS = frozenset(["jit", "checkpoint", "remat2"])
_REARRANGING = frozenset(["broadcast_in_dim", "reshape", "squeeze", "transpose"])
_CONTROL_FLOW = frozenset(["cond", "scan", "while"])


def _has_extrema(program: AnyJaxpr) -> bool:
    return any(equation.primitive.name in _EXTREMA for equation in all_equations(program))


def _converted(value: Array, source: type, target: type | np.dtype) -> Array:
    return jnp.asarray(value).astype(target) if jax.typeof(value).dtype == source else value


def _retraced(inner: ClosedJaxpr) -> ClosedJaxpr:
    if not _has_extrema(inner):
        return inner
    return jax.make_jaxpr(lambda *arguments: evaluate(*opened(inner), arguments))(*inner.in_avals)


def _bind(equation: JaxprEqn, inputs: list[Array], single: bool) -> list[Array]:
    if equation.primitive.name in _CONTROL_FLOW:
        equation = with_inner_programs(equation, _retraced)
    # An operation whose parameters may name a precision runs in the one that it was traced in.
    is_call = equation.primitive.name == OPAQUE_CALL or any(inner_programs(equation))
    if single and (is_call or any("type" in key or "aval" in key for key in equation.params)):
        inputs = [
            _converted(value, np.float32, type_of(atom).dtype)
            for value, atom in zip(inputs, equation.invars, strict=True)
        ]
    return bind(equation, inputs)


def _origin(atom: Atom, producers: dict[Var, JaxprEqn]) -> tuple[Atom, list[JaxprEqn]]:
    """The value of which ``atom`` is a rearrangement, and the equations that lead from it to ``atom``."""
    steps: list[JaxprEqn] = []
    while not isinstance(atom, Literal) and atom in producers and producers[atom].primitive.name in _REARRANGING:
        steps.insert(0, producers[atom])
        atom = producers[atom].invars[0]
    return atom, steps


def _is_the_extremum(
    comparison: JaxprEqn, producers: dict[Var, JaxprEqn], read: Callable[[Atom], Array]
) -> Array | bool:
    """Answer a test of whether an operand equals its extremum by comparing the operands. Any other test gets False.

    A function holds such a test when it has taken a derivative itself.
    """
    (asked, steps), (result, _) = (_origin(atom, producers) for atom in comparison.invars)
    extremum = None if isinstance(result, Literal) else producers.get(result)
    if extremum is None or extremum.primitive.name not in _EXTREMA:
        return False
    largest, operands = extremum.primitive.name.endswith("max"), extremum.invars
    for operand, other in zip(operands, operands[::-1], strict=True):
        source, own_steps = _origin(operand, producers)
        if source is not asked or any(mine is not theirs for mine, theirs in zip(own_steps, steps, strict=False)):
            continue
        if len(operands) == 2:
            won = extrema.wins(largest, read(operand), read(other))
        else:
            won = extrema.first_extreme(largest, extremum.params["axes"], read(operand))
        for step in steps[len(own_steps) :] if won.shape == type_of(operand).shape else ():
            (won,) = _bind(step, [won], single=False)
        return won
    return False


def evaluate(jaxpr: Jaxpr, constants: Sequence[Array], arguments: Sequence[Array], single: bool = False) -> list[Array]:
    """``jax.core.eval_jaxpr``. With ``single``, what was traced in float64 runs in float32."""
    if not (single or _has_extrema(jaxpr)):
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    producers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}

    def in_precision(value: Array) -> Array:
        return _converted(value, np.float64, np.float32) if single else value

    def results_of(equation: JaxprEqn, read: Callable[[Atom], Array]) -> list[Array]:
        name, inputs = equation.primitive.name, [read(atom) for atom in equation.invars]
        if name in CALLS:  # it stays a call, by which ``margins`` tells a library's steps from the user's own
            return jax.jit(functools.partial(evaluate, *opened(equation.params["jaxpr"]), single=single))(inputs)
        if name in _EXTREMA and all(jnp.issubdtype(jax.typeof(x).dtype, jnp.floating) and np.size(x) for x in inputs):
            largest, axes = name.endswith("max"), equation.params.get("axes")
            if axes is None:
                return [extrema.of_two(largest, *jnp.broadcast_arrays(*inputs))]
            return [extrema.along(largest, tuple(axes), jnp.asarray(inputs[0]))]
        if name == "eq":
            return [_bind(equation, inputs, single)[0] | _is_the_extremum(equation, producers, read)]
        return _bind(equation, inputs, single)

    return walk(
        ClosedJaxpr(jaxpr, constants),
        list(map(in_precision, arguments)),
        apply=lambda equation, read: list(map(in_precision, results_of(equation, read))),
        constant=lambda number, _: in_precision(number),
    )


def steady(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function of arrays, with derivatives that do not depend on how it is compiled."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)
        results = evaluate(closed.jaxpr, closed.consts, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
