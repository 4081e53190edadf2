"""By how much a truth value holds: a number that is positive where it is true, and crosses zero where it changes.

The margin of a < b is b - a, that of "and" is the least of two margins, and so on. A rate of simulated runs has its
derivative through the margins, and a design stays within a user's constraint by them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Atom
from jax.extend.core import JaxprEqn, Literal

from jaxcal.base.types import PyTree
from jaxcal.runtime import extrema
from jaxcal.runtime.walking import AnyJaxpr, bind, walk

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_STEPS = frozenset(["floor", "ceil", "round", "sign"])
# Of a smooth value, these hold or fail but for a set of no probability, so no small change moves them.
_CONSTANT = frozenset(["eq", "ne", "is_finite"])
_MOVES = frozenset("broadcast_in_dim concatenate copy reshape rev slice squeeze stack transpose".split())  # noqa: SIM905
_JOINS = frozenset(["and", "or", "reduce_and", "reduce_or"])

# It multiplies each margin by a positive factor. Where it gives no finite number, the truth value counts as sure.
Rescaling = Callable[[Array], Array]


class Margins(NamedTuple):
    """Of one array that a function returns."""

    margin: Array | None  # of the same shape, if it holds truth values
    jumps: Array  # a number that moves with whatever else makes the array jump, which no derivative shows


@dataclass(eq=False)
class _Node:
    value: Array
    smooth: bool  # it is a real number that follows the arguments continuously
    equation: JaxprEqn | None = None
    inputs: Sequence["_Node"] = ()
    depth: int = 0  # within how many jitted functions it was made

    @property
    def name(self) -> str:
        return self.equation.primitive.name if self.equation else ""


def _is_real(value: Array) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(value).dtype, jnp.floating)


def _constant(number: Array, atom: Atom) -> _Node:
    """An array that the function closed over may be traced, and so move. A literal cannot."""
    return _Node(number, not isinstance(atom, Literal) and _is_real(number))


def _graph(program: AnyJaxpr, arguments: Sequence[_Node], depth: int = 0) -> list[_Node]:
    """Evaluate a program, and keep for each value what it was made from."""

    def apply(equation: JaxprEqn, read: Callable[[Atom], _Node]) -> list[_Node]:
        inputs = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            return _graph(equation.params["jaxpr"], inputs, depth + 1)
        smooth = equation.primitive.name not in _STEPS and any(each.smooth for each in inputs)
        values = bind(equation, [each.value for each in inputs])
        return [_Node(value, smooth and _is_real(value), equation, inputs, depth) for value in values]

    return walk(program, arguments, apply, _constant)


def _jumps(result: _Node) -> Iterator[Array]:
    """The smooth values at whose changes a number jumps.

    Within a jitted function whose result is smooth, as ours are, a step is taken to join two pieces that meet.
    """
    waiting, seen = [(result, not result.smooth)], set()
    while waiting:
        node, behind_a_step = entry = waiting.pop()
        if entry in seen or (node.name in _CONSTANT and any(each.smooth for each in node.inputs)):
            continue
        seen.add(entry)
        if node.smooth and behind_a_step:
            yield node.value
        elif node.smooth:
            steps = (each for each in node.inputs if not (each.smooth or node.depth) and _is_real(each.value))
            waiting += [(each, False) for each in node.inputs if each.smooth] + [(each, True) for each in steps]
        else:
            waiting += [(each, True) for each in node.inputs]


def _margin(node: _Node, jumps: list[Array], comparable: Rescaling, joined: bool = False) -> Array:
    """It is infinite where no smooth value decides the truth value. What else may change it is added to ``jumps``.

    A comparison that is ``joined`` with others may have another unit than they have, so it is made ``comparable``.
    """
    name, equation = node.name, node.equation
    sure = jnp.where(node.value, jnp.inf, -jnp.inf)
    if name in _COMPARISONS and _is_real(node.inputs[0].value):
        jumps += [value for each in node.inputs for value in _jumps(each)]
        difference = _COMPARISONS[name] * (node.inputs[0].value - node.inputs[1].value)
        difference = comparable(difference) if joined else difference
        return jnp.where(jnp.isfinite(difference), difference, sure)
    logical = name in _MOVES | _JOINS | {"not", "select_n", "convert_element_type"}
    if equation is None or not logical or any(jax.typeof(each.value).dtype != bool for each in node.inputs):
        jumps += _jumps(node)
        return sure
    if name == "select_n":
        jumps += _jumps(node.inputs[0])
        branches = [_margin(each, jumps, comparable, joined=True) for each in node.inputs[1:]]
        return bind(equation, [node.inputs[0].value, *branches])[0]
    margins = [_margin(each, jumps, comparable, joined or name in _JOINS) for each in node.inputs]
    if name in _MOVES:
        return bind(equation, margins)[0]
    if name in ("and", "or"):
        return extrema.of_two(name == "or", *jnp.broadcast_arrays(*margins))
    if name in ("reduce_and", "reduce_or"):
        return extrema.along(name == "reduce_or", tuple(equation.params["axes"]), margins[0])
    return -margins[0] if name == "not" else margins[0]


def with_margins(
    function: Callable[..., PyTree], *arguments: PyTree, comparable: Rescaling = lambda margin: margin
) -> tuple[PyTree, list[Margins]]:
    """The function's result, and the margins of each of its arrays. A truth value given as 0 or 1 has one too."""
    closed, shapes = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)
    results, found = _graph(closed, [_Node(leaf, _is_real(leaf)) for leaf in jax.tree.leaves(arguments)]), []
    for node in results:
        while node.name == "convert_element_type" and jax.typeof(node.inputs[0].value).dtype == bool:
            node = node.inputs[0]
        is_truth = jax.typeof(node.value).dtype == bool
        jumps = [] if is_truth else list(_jumps(node))
        margin = _margin(node, jumps, comparable) if is_truth else None
        found.append(Margins(margin, sum(map(jnp.sum, jumps), jnp.zeros(()))))
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(node.value) for node in results]), found
