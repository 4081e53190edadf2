"""Replaying a traced function on many lanes at once."""

import itertools
import operator
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxcal.base.types import PyTree
from jaxcal.runtime.assumptions import is_understood
from jaxcal.runtime.lanes import algebra, cells, packed, random, rules
from jaxcal.runtime.lanes.cells import CPU, STYLE, Cell, Cells, Params, Style, flatten, unflatten, unpack
from jaxcal.runtime.walking import all_equations, bind, type_of, walk

_CALLS = frozenset(["jit", "closed_call", "custom_jvp_call", "custom_vjp_call"])
BATCH = "lanes_last"  # the name of the scope of all that is replayed
# The rules are known to be right for these types; complex numbers, keys and the rest go through vmap.
_REAL = tuple(map(np.dtype, ("float32", "float64")))
_ORDINARY = (*_REAL, *map(np.dtype, ("bool", "int32", "int64", "uint32", "uint64")))


def lanes_last(function: Callable[[PyTree], PyTree], batch: PyTree, style: Style = CPU) -> PyTree:
    """``jax.vmap(function, in_axes=-1, out_axes=-1)(batch)``."""
    leaves = jax.tree.leaves(batch)
    lanes = leaves[0].shape[-1]
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), batch)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    with cells.styled(style), cells.scope(), jax.named_scope(BATCH):
        results = _replay(closed, [unpack(jnp.asarray(leaf)) for leaf in leaves], lanes)
        cells.evaluate(cells.cells_of(results))
        return jax.tree.unflatten(jax.tree.structure(shapes), [result.pack(lanes) for result in results])


def holds_a_batch(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether a program runs lanes of its own, as a bootstrap does. Many of those are best run one after another."""
    return any(BATCH in str(equation.source_info.name_stack) for equation in all_equations(jaxpr))


def _replay(closed: ClosedJaxpr, arguments: Sequence[Cells], lanes: int) -> list[Cells]:
    return walk(
        closed,
        arguments,
        apply=lambda equation, read: _apply(equation, list(map(read, equation.invars)), lanes),
        constant=lambda number, atom: cells.shared(number, type_of(atom).dtype),
    )


def _bind(equation: JaxprEqn, *arrays: Array) -> PyTree:
    results = bind(equation, arrays)
    return results if equation.primitive.multiple_results else results[0]


def _apply(equation: Any, inputs: list[Cells], lanes: int) -> list[Cells]:
    """Cell by cell if a rule allows, and else as one step. An equation that we do not understand has no rule."""
    params, name = equation.params, equation.primitive.name if is_understood(equation) else ""
    if name in _CALLS:
        return _replay(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], inputs, lanes)
    if name == "custom_linear_solve":  # its operands are the constants of four functions, then the right-hand side
        counts = params["const_lengths"]
        first = counts.matvec + counts.vecmat
        return _replay(params["jaxprs"].solve, inputs[first : first + counts.solve] + inputs[sum(counts) :], lanes)
    like = [cells.empty(variable.aval.shape, variable.aval.dtype) for variable in equation.outvars]
    dtypes, grid = {value.dtype for value in (*inputs, *like)}, None
    ordinary, real = all(dtype in _ORDINARY for dtype in dtypes), dtypes in ({_REAL[0]}, {_REAL[1]})
    batched = any(value.width > 1 for value in inputs)
    if ordinary and name in rules.ELEMENTWISE:
        grid = rules.elementwise(name, params, partial(_bind, equation), like[0], inputs)
    elif ordinary and name in rules.RULES:
        grid = rules.RULES[name](params, like[0].shape, *inputs)
    elif batched and real and name in algebra.RULES and not STYLE.get().stores:
        grid = algebra.RULES[name](params, like[0].shape, *inputs)
    if grid is not None:
        return [like[0]._replace(grid=grid)]
    if name in ("unstack", "split") and cells.is_tiny(inputs[0].shape[params["axis"]]):
        ends = np.cumsum(params.get("sizes", [1] * len(like)), dtype=int)
        parts = np.split(inputs[0].grid, ends, params["axis"])[:-1]
        return [value._replace(grid=part.reshape(value.grid.shape)) for value, part in zip(like, parts, strict=True)]

    def run(inputs: list[Cells]) -> list[Cells]:
        if batched and name == "while" and not params["cond_jaxpr"].out_avals[0].shape:  # else it is vmapped already
            with jax.named_scope(str(equation.source_info.name_stack) or "loop"):  # profilers show it
                return _while(params, inputs, lanes)
        if batched and name == "scan" and holds_a_batch(params["jaxpr"]):
            return _through_vmap(jax.custom_batching.sequential_vmap(lambda *arrays: _bind(equation, *arrays)), inputs)
        if batched and name == "scan" and not equation.effects:
            return _scan(params, inputs, like, lanes)
        if batched and name == "random_bits":
            drawn = random.bits(inputs[0].pack(lanes), params["shape"], params["bit_width"])
            if drawn is not None:
                return [unpack(drawn)]
        rule = packed.MOVES.get(name) or (packed.ALGEBRA.get(name) if real else None)
        if batched and ordinary and rule:
            result = rule(params, (*like[0].shape, lanes), *(value.pack(lanes) for value in inputs))
            if result is not None:
                return [unpack(result)]
        return _through_vmap(partial(_bind, equation), inputs)

    key = (
        object() if equation.effects else (equation.primitive.name, *params.items(), *(value.shape for value in inputs))
    )
    return _as_one_step(key, run, inputs, like, lanes if batched else 1, at_once=bool(equation.effects))


def _through_vmap(function: Callable[..., PyTree], inputs: list[Cells]) -> list[Cells]:
    arrays = [value.pack(value.width) if value.width > 1 else value.pack(1)[..., 0] for value in inputs]
    axes = [-1 if value.width > 1 else None for value in inputs]
    if any(axes):
        results = jax.vmap(function, in_axes=axes, out_axes=-1)(*arrays)
    else:
        results = jax.tree.map(lambda result: result[..., None], function(*arrays))
    return [unpack(result) for result in jax.tree.leaves(results)]


def _as_one_step(
    key: Hashable,
    run: Callable[[list[Cells]], list[Cells]],
    inputs: list[Cells],
    like: list[Cells],
    width: int,
    at_once: bool,
) -> list[Cells]:
    """The results of ``run``, which is called only if one of them is needed, and gets cells that have values."""
    operands = cells.cells_of(inputs)

    def on_arrays(*arrays: Array) -> list[Array]:
        ready = {old: old if old.constant else cells.given(array) for old, array in zip(operands, arrays, strict=True)}
        with cells.scope():
            return flatten(run([value.mapped(ready.__getitem__) for value in inputs]), [width] * len(like))

    step, places = cells.derived(key, on_arrays, (), _REAL[1], *operands, cost=cells.ONCE), itertools.count()
    cells.evaluate([step] if at_once else [])

    def result(value: Cells, _: Cell) -> Cell:
        place, shape = next(places), (*cells.long_axes(value.shape), width)
        return cells.derived(place, operator.itemgetter(place), shape, value.dtype, step, cost=0)

    return [value.mapped(partial(result, value)) for value in like]


def _while(params: Params, inputs: list[Cells], lanes: int) -> list[Cells]:
    """Loop while any lane goes on; a lane that has stopped keeps its state."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    start = inputs[second:]

    def call(name: str, constants: list[Cells], state: list[Array]) -> list[Array]:
        with cells.scope():
            results = _replay(params[name], [*constants, *unflatten(start, state)], lanes)
            return flatten(results, [lanes] * len(results))

    def advance(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        pairs = zip(call("body_jaxpr", inputs[first:second], carry[1]), carry[1], strict=True)
        state = [lax.select(jnp.broadcast_to(carry[0], new.shape), new, old) for new, old in pairs]
        return call("cond_jaxpr", inputs[:first], state)[0], state

    def loop(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        return lax.while_loop(lambda carry: jnp.any(carry[0]), advance, carry)

    state = flatten(start, [lanes] * len(start))
    carry = call("cond_jaxpr", inputs[:first], state)[0], state
    if not STYLE.get().stores:
        return unflatten(start, loop(carry)[1])
    # Without the branch, a CPU would compute the stored invariants even of a loop that no lane enters.
    return unflatten(start, lax.cond(jnp.any(carry[0]), loop, lambda carry: carry, carry)[1])


def _scan(params: Params, inputs: list[Cells], like: list[Cells], lanes: int) -> list[Cells]:
    """What is carried stays the same in all lanes if it can, as a counter does."""
    body = params["jaxpr"]
    whole = sum(len(value.shape) == inner.ndim for value, inner in zip(inputs, body.in_avals, strict=True))
    carried = sum(len(value.shape) == inner.ndim for value, inner in zip(like, body.out_avals, strict=True))
    constants, start, rows = inputs[: whole - carried], inputs[whole - carried : whole], inputs[whole:]

    widths, before = [value.width for value in (*start, *rows)], None
    while widths != before:
        with cells.scope():
            arguments = zip(body.in_avals[whole - carried :], widths, strict=True)
            blank = [cells.empty(inner.shape, inner.dtype, width) for inner, width in arguments]
            found = [value.width for value in _replay(body, constants + blank, lanes)[:carried]]
        before, widths = widths, [*map(max, widths, found), *widths[carried:]]

    def step(state: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        with cells.scope():
            results = _replay(body, [*constants, *unflatten(start, state), *map(unpack, row)], lanes)
            cells.evaluate(cells.cells_of(results))
            return flatten(results[:carried], widths[:carried]), [each.pack(each.width) for each in results[carried:]]

    first, rows_packed = flatten(start, widths[:carried]), [value.pack(value.width) for value in rows]
    state, stacked = lax.scan(step, first, rows_packed, params["length"], params["reverse"])
    return [*unflatten(start, state), *map(unpack, stacked)]
