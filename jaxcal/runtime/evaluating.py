"""Running a user's traced function: with safe derivatives of its extrema, and in single precision if need be."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxcal.runtime import extrema

_EXTREMA = frozenset(["max", "min", "reduce_max", "reduce_min"])
_INLINED = frozenset(["jit", "pjit", "checkpoint", "remat2"])
_REARRANGING = frozenset(["broadcast_in_dim", "reshape", "squeeze", "transpose"])
_CONTROL_FLOW = frozenset(["cond", "scan", "while"])


def inner_programs(equation: Any) -> Iterator[Any]:
    """The jaxprs among an equation's parameters, with or without constants."""
    return (inner for inner in jax.tree.leaves(list(equation.params.values())) if hasattr(inner, "eqns"))


def _has_extrema(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name in _EXTREMA or any(map(_has_extrema, inner_programs(equation)))
        for equation in jaxpr.eqns
    )


def _cast(value: Any, source: Any, target: Any) -> Any:
    return jnp.asarray(value).astype(target) if jax.typeof(value).dtype == source else value


def _opened(inner: Any) -> tuple[Any, Sequence[Any]]:
    return getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())


def _retraced(inner: Any) -> Any:
    if not hasattr(inner, "eqns") or not _has_extrema(inner):
        return inner
    return jax.make_jaxpr(lambda *arguments: evaluate(*_opened(inner), arguments))(*inner.in_avals)


def _bind(equation: Any, inputs: list[Any], single: bool) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in _CONTROL_FLOW:
        params = params | {
            key: jax.tree.map(_retraced, params[key]) for key in params if "jaxpr" in key or key == "branches"
        }
    # An operation whose parameters may name a precision runs in the one that it was traced in.
    typed = any("type" in key or "aval" in key for key in params) or any(inner_programs(equation))
    if single and typed:
        inputs = [
            _cast(value, np.float32, atom.aval.dtype) for value, atom in zip(inputs, equation.invars, strict=True)
        ]
    results = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def _origin(atom: Any, makers: dict[Any, Any]) -> tuple[Any, list[Any]]:
    """The value of which ``atom`` is a rearrangement, and the equations that lead from it to ``atom``."""
    steps: list[Any] = []
    while not isinstance(atom, Literal) and atom in makers and makers[atom].primitive.name in _REARRANGING:
        steps.insert(0, makers[atom])
        atom = makers[atom].invars[0]
    return atom, steps


def _has_won(comparison: Any, makers: dict[Any, Any], read: Callable[[Any], Any]) -> Any:
    """If the comparison asks whether an operand equals its extremum: the answer from the operands. Else False.

    Such a comparison is there when the function has taken a derivative itself.
    """
    (asked, steps), (result, _) = (_origin(atom, makers) for atom in comparison.invars)
    extremum = None if isinstance(result, Literal) else makers.get(result)
    if extremum is None or extremum.primitive.name not in _EXTREMA:
        return False
    largest, operands = extremum.primitive.name.endswith("max"), extremum.invars
    for operand, other in zip(operands, operands[::-1], strict=True):
        source, own_steps = _origin(operand, makers)
        if source is not asked or any(mine is not theirs for mine, theirs in zip(own_steps, steps, strict=False)):
            continue
        if len(operands) == 2:
            won = extrema.wins(largest, read(operand), read(other))
        else:
            won = extrema.first_extreme(largest, extremum.params["axes"], read(operand))
        for step in steps[len(own_steps) :] if won.shape == operand.aval.shape else ():
            (won,) = _bind(step, [won], single=False)
        return won
    return False


def evaluate(jaxpr: Any, constants: Sequence[Any], arguments: Sequence[Any], single: bool = False) -> list[Any]:
    """``jax.core.eval_jaxpr``. With ``single``, what was traced in float64 runs in float32."""
    if not (single or _has_extrema(jaxpr)):
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    scope = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
    makers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}

    def read(atom: Any) -> Any:
        value = atom.val if isinstance(atom, Literal) else scope[atom]
        return _cast(value, np.float64, np.float32) if single else value

    for equation in jaxpr.eqns:
        name, inputs, output = equation.primitive.name, [read(atom) for atom in equation.invars], equation.outvars[:1]
        if name in _INLINED:
            results = evaluate(*_opened(equation.params["jaxpr"]), inputs, single)
        elif name in _EXTREMA and jnp.issubdtype(output[0].aval.dtype, jnp.floating) and all(map(np.size, inputs)):
            largest, axes = name.endswith("max"), equation.params.get("axes")
            if axes is None:
                results = [extrema.of_two(largest, *(jnp.broadcast_to(each, output[0].aval.shape) for each in inputs))]
            else:
                results = [extrema.along(largest, tuple(axes), jnp.asarray(inputs[0]))]
        elif name == "eq":
            results = [_bind(equation, inputs, single)[0] | _has_won(equation, makers, read)]
        else:
            results = _bind(equation, inputs, single)
        scope.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def steady(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, with derivatives that do not depend on how it is compiled."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)
        results = evaluate(closed.jaxpr, closed.consts, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
