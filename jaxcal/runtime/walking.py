"""Going through a traced program. Each of our interpreters is one rule for an equation, and ``walk`` does the rest."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
from jax import Array
from jax.core import Atom, ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxcal.runtime.assumptions import require_known_jax

Value = TypeVar("Value")
AnyJaxpr = Jaxpr | ClosedJaxpr


def is_program(value: object) -> bool:
    return hasattr(value, "eqns")


def inner_programs(equation: JaxprEqn) -> Iterator[AnyJaxpr]:
    """The jaxprs among an equation's parameters, with or without constants."""
    return filter(is_program, jax.tree.leaves(list(equation.params.values())))


def all_equations(program: AnyJaxpr) -> Iterator[JaxprEqn]:
    """Its own, and those of the programs within it."""
    require_known_jax()
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def opened(program: AnyJaxpr) -> tuple[Jaxpr, Sequence[Array]]:
    return (program.jaxpr, program.consts) if isinstance(program, ClosedJaxpr) else (program, ())


def type_of(atom: Atom) -> ShapedArray:
    """The shape and dtype of a variable or a literal in a program of arrays."""
    return cast(ShapedArray, atom.aval)


def bind(equation: JaxprEqn, arrays: Sequence[Array]) -> list[Array]:
    """Run one equation as JAX would."""
    results = equation.primitive.bind(*arrays, **equation.primitive.get_bind_params(equation.params))
    return list(results) if equation.primitive.multiple_results else [results]


def walk(
    program: AnyJaxpr,
    arguments: Sequence[Value],
    apply: Callable[[JaxprEqn, Callable[[Atom], Value]], Sequence[Value]],
    constant: Callable[[Any, Atom], Value],
) -> list[Value]:
    """Run a program on values of any kind.

    ``apply(equation, read)`` gives an equation's results, where ``read`` gives the value of any earlier variable.
    ``constant(number, atom)`` makes a value of one of the program's own numbers.
    """
    require_known_jax()
    jaxpr, constants = opened(program)
    scope = {variable: constant(number, variable) for variable, number in zip(jaxpr.constvars, constants, strict=True)}
    scope.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Atom) -> Value:
        return constant(atom.val, atom) if isinstance(atom, Literal) else scope[atom]

    for equation in jaxpr.eqns:
        scope.update(zip(equation.outvars, apply(equation, read), strict=True))
    return list(map(read, jaxpr.outvars))


def with_equations(
    program: Any, change: Callable[[JaxprEqn], JaxprEqn], constant: Callable[[Any], Any] = lambda value: value
) -> Any:
    """The same jaxpr, with ``change`` of each of its own equations and ``constant`` of each of its constants."""
    jaxpr, constants = opened(program)
    changed = jaxpr.replace(eqns=list(map(change, jaxpr.eqns)))
    return ClosedJaxpr(changed, list(map(constant, constants))) if isinstance(program, ClosedJaxpr) else changed


def with_inner_programs(equation: JaxprEqn, change: Callable[[Any], Any]) -> JaxprEqn:
    """The same equation, with ``change`` of each program among its parameters."""

    def changed(value: object) -> object:
        return change(value) if is_program(value) else value

    holding = {name: value for name, value in equation.params.items() if any(map(is_program, jax.tree.leaves(value)))}
    return equation.replace(params=equation.params | jax.tree.map(changed, holding)) if holding else equation


def with_replaced(program: Any, replacement: Callable[[JaxprEqn], Callable[..., Any] | None]) -> Any:
    """The same jaxpr, in which an equation that has a ``replacement`` calls that function of its operands instead."""
    if not any(map(replacement, all_equations(program))):  # JAX lowers a jaxpr that stays the same object only once
        return program

    def replaced(equation: JaxprEqn) -> JaxprEqn:
        if (function := replacement(equation)) is None:
            return with_inner_programs(equation, lambda inner: with_replaced(inner, replacement))
        (call,) = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return with_equations(program, replaced)
