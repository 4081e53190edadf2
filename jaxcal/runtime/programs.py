"""A user's function, traced once and identified by what it computes.

``jax.jit`` knows a function by its identity. Here a new lambda with the same body needs no new compilation, and a
function whose global or closed-over values have changed never meets a stale one. Two functions are the same only if
that is sure: a callback must be the same object, and a rule for derivatives must trace to the same program.
"""

import enum
import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxcal.base.pytrees import pytree, static
from jaxcal.runtime.evaluating import evaluate, inner_programs

# Parameters of these types are all in a program's text.
_PRINTED = (bool, int, float, complex, str, bytes, np.dtype, np.generic, enum.Enum)
# Rules are traced while they hold no more operations than this. Beyond it, compiling again is the quicker way.
MAX_RULE_OPERATIONS = 2000


@dataclass(frozen=True)
class Code:
    digest: str  # of the operations and the numbers in them
    rules: str  # the same for its rules for derivatives
    objects: tuple[Any, ...]  # what no digest can describe, such as callbacks; they are known in this process alone
    jaxpr: Any = field(compare=False, repr=False)
    shapes: Any = field(compare=False, repr=False)
    key_kinds: tuple[Any, ...] = field(compare=False, repr=False)  # of each constant; None unless it is a random key


@pytree
@dataclass(frozen=True)
class Program:
    constants: tuple[Any, ...]  # a random key stands here as its bits
    code: Code = static()

    def __call__(self, *arguments: Any) -> Any:
        """Run it on arguments of the shapes that it was traced with. They may be float32 in place of float64."""
        jaxpr, leaves = self.code.jaxpr, jax.tree.leaves(arguments)
        constants = [
            constant if kind is None else jax.random.wrap_key_data(constant, impl=kind)
            for constant, kind in zip(self.constants, self.code.key_kinds, strict=True)
        ]
        single = any(
            (jax.typeof(leaf).dtype, traced.aval.dtype) == (np.float32, np.float64)
            for leaf, traced in zip(leaves, jaxpr.invars, strict=True)
        )
        return jax.tree.unflatten(jax.tree.structure(self.code.shapes), evaluate(jaxpr, constants, leaves, single))


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _bits(array: Any) -> Any:
    return jax.random.key_data(array) if _is_key(array) else array


def _numbers(jaxpr: Any) -> Iterator[Any]:
    """The constants inside a program, which its text may abbreviate."""
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in inner_programs(equation):
            yield from getattr(inner, "consts", ())
            yield from _numbers(inner)


def _digest(jaxpr: Any, outputs: Any = "", constants: Any = ()) -> str:
    text = re.sub(r" at 0x[0-9a-f]+", "", f"{jaxpr}{outputs}")
    numbers = (np.asarray(_bits(number)).tobytes() for number in (*constants, *_numbers(jaxpr)))
    return hashlib.sha256(b"".join([text.encode(), *numbers])).hexdigest()


def _derivative(equation: Any) -> Any:
    """The traced derivative of one equation, in its real inputs."""
    avals = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    real = [k for k, aval in enumerate(avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]

    def differentiate(inputs: list[Any], tangents: list[Any]) -> Any:
        def call(moved: list[Any]) -> Any:
            merged = dict(enumerate(inputs)) | dict(zip(real, moved, strict=True))
            return equation.primitive.bind(*merged.values(), **equation.primitive.get_bind_params(equation.params))

        return jax.jvp(call, ([inputs[k] for k in real],), (tangents,))

    return jax.make_jaxpr(differentiate)(avals, [avals[k] for k in real])


class _Unprinted:
    """What a program's text does not show: its rules for derivatives, up to some order, and the objects in it."""

    def __init__(self, jaxpr: Any, order: int) -> None:
        self.rules: list[str] = []
        self.objects: list[Any] = []
        self.operations = 0
        self._visit(jaxpr, order)

    def _visit(self, jaxpr: Any, order: int) -> None:
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            for inner in inner_programs(equation):
                self._visit(inner, order)
            if name == "custom_jvp_call" and order:
                self._visit_rule(equation, order)
            elif name not in ("jit", "pjit", "custom_jvp_call"):
                leaves = jax.tree.leaves(list(equation.params.values()))
                self.objects += [leaf for leaf in leaves if not (isinstance(leaf, _PRINTED) or hasattr(leaf, "eqns"))]

    def _visit_rule(self, equation: Any, order: int) -> None:
        if self.operations > MAX_RULE_OPERATIONS:
            self.objects.append(object())
            return
        try:
            rule = _derivative(equation)
            digest = _digest(rule.jaxpr, constants=rule.consts)
        except Exception:  # whatever keeps the rule from being read, the function then equals no other
            self.objects.append(object())
            return
        self.operations += len(rule.jaxpr.eqns)
        repeated = digest in self.rules  # a rule calls its own function, which leads back to it
        self.rules.append(digest)
        self._visit(rule.jaxpr, 0 if repeated else order - 1)


def _hashable(item: Any) -> Any:
    try:
        hash(item)
    except TypeError:
        return object()
    return item


def freeze(function: Callable[..., Any], *examples: Any, order: int) -> Program:
    """Trace a function of which derivatives up to ``order`` will be compiled."""
    closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    unprinted = _Unprinted(closed.jaxpr, order)
    code = Code(
        digest=_digest(closed.jaxpr, jax.tree.structure(shapes)),
        rules=hashlib.sha256("".join(unprinted.rules).encode()).hexdigest(),
        objects=tuple(map(_hashable, unprinted.objects)),
        jaxpr=closed.jaxpr,
        shapes=shapes,
        key_kinds=tuple(jax.random.key_impl(each) if _is_key(each) else None for each in closed.consts),
    )
    return Program(tuple(map(_bits, closed.consts)), code)
