"""Short work on a CPU, as small programs that pass NumPy's arrays to each other.

Such work takes longer to compile than to run. A stage's program depends only on its own function and on the shapes of
one row, so it serves any number of rows and any other work that has the same stage.
"""

import contextlib
import operator
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Traced, Wrapped

from jaxcal.base.host import inside_transform
from jaxcal.base.types import PyTree
from jaxcal.runtime import devices, kernels
from jaxcal.runtime.compiling import QUICK_TO_COMPILE, Built, keep, signature_of, supported
from jaxcal.runtime.keys import with_keys, without_keys
from jaxcal.runtime.lapack import trace_safely
from jaxcal.runtime.loops import with_loops
from jaxcal.runtime.packing import Layout, can_pack, pack, packs_exactly
from jaxcal.runtime.sizes import LANES, power_of_two
from jaxcal.runtime.threads import cores, in_order

# LLVM's first level takes a third longer to compile than none, and runs a fit 5 to 15 times as fast.
OPTIONS = (
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_use_fusion_emitters", False),
    *kernels.WITHOUT_LIBRARIES,
    *kernels.IN_ONE_PIECE,
)
# A call takes so many rows, or fewer if they would hold more than so many numbers.
MOST_ROWS, MOST_NUMBERS = 512, 2**17

RowFunction = Callable[..., PyTree]  # of any constants, what all rows share, and one row


def are_possible() -> bool:
    return not inside_transform() and devices.present_platform() == "cpu"


def once(function: Callable[..., PyTree], *arguments: PyTree, **constants: Hashable) -> PyTree:
    """``function(*arguments, **constants)``. It stands at the top level of one of our modules, as every stage does."""
    arguments = without_keys(arguments)

    def build() -> Built:
        program = jax.jit(lambda arguments: without_keys(function(*with_keys(arguments), **constants)))
        return Built(program.lower(arguments).compile(supported(OPTIONS)))

    program = keep(("once", function, tuple(constants.items()), signature_of(arguments)), build).executable
    return with_keys(jax.tree.map(np.asarray, program(arguments)))


def each(function: RowFunction, shared: PyTree, rows: PyTree, constants: tuple[Hashable, ...] = ()) -> PyTree:
    """``function(*constants, shared, row)`` for each row of a tree of arrays. The results have the rows first."""
    shared, count = without_keys(shared), len(jax.tree.leaves(rows)[0])
    first, packs = jax.tree.map(lambda leaf: leaf[0, ...], rows), packs_exactly((shared, rows))
    key = "each", function, constants, signature_of((shared, first)), packs

    @jax.jit
    def of_row(shared: PyTree, row: PyTree) -> PyTree:
        return without_keys(function(*constants, *with_keys((shared, row))))

    def build() -> Built:
        return (packs and _build_in_turn(of_row, shared, first)) or _build_side_by_side(of_row, shared, first)

    program = keep(key, build)
    call, size = (_side_by_side if program.results is None else _in_turn)(program, shared, rows)
    starts = range(0, count, size)
    threads = min(cores(), len(starts))
    parts = in_order(call, starts, threads, ahead=2 * threads)
    results = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
    return results if program.results is None else program.results.unpack(results)


def _rows_in_a_call(own: Layout, results: Layout) -> int:
    return min(power_of_two(MOST_NUMBERS // (own.size + results.size)), MOST_ROWS)


def _build_in_turn(of_row: Wrapped, shared: PyTree, row: PyTree) -> Built | None:
    """One kernel that takes the rows one by one, so none waits for another that takes more rounds. If possible.

    It takes one vector: the number of rows that are wanted, what they share, and the rows.
    """
    traced = of_row.trace(shared, row)
    jaxpr = with_loops(traced.jaxpr)
    if not (kernels.is_self_contained(jaxpr) and can_pack(jax.tree.leaves(traced.out_info))):
        return None
    common, own, results = map(Layout.of, (shared, row, traced.out_info))
    size = _rows_in_a_call(own, results)

    def in_turn(vector: Array) -> Array:
        (taken,), packed, rows = lax.split(vector, (1, common.size, size * own.size))
        shared, rows = common.unpack(packed), rows.reshape(size, own.size)

        def add(k: Array, every: Array) -> Array:
            row = own.unpack(lax.dynamic_index_in_dim(rows, k, keepdims=False))
            one = jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *jax.tree.leaves((shared, row)))
            return lax.dynamic_update_index_in_dim(every, pack(one), k, 0)

        return lax.fori_loop(0, taken.astype(int), add, jnp.zeros((size, results.size)))

    example = jax.ShapeDtypeStruct((1 + common.size + size * own.size,), float)
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA's own passes may bring in what one kernel cannot hold
        lowered = kernels.as_one_kernel(in_turn).lower(example)
        return Built(lowered.compile(supported((*OPTIONS, *kernels.IN_ONE_THREAD))), results)
    return None


def _in_turn(program: Built, shared: PyTree, rows: PyTree) -> tuple[Callable[[int], np.ndarray], int]:
    """A function that runs the rows from some start on, and how many it takes."""
    assert program.results is not None
    own, leaves = Layout.of(rows, leading=1), jax.tree.leaves(rows)
    size = _rows_in_a_call(own, program.results)

    def call(start: int) -> np.ndarray:
        taken = min(size, len(leaves[0]) - start)
        table = np.concatenate([leaf[start : start + taken].reshape(taken, -1) for leaf in leaves], axis=1, dtype=float)
        parts = [taken, *jax.tree.leaves(shared), table, np.zeros((size - taken) * own.size)]
        return np.asarray(program.executable(np.concatenate(parts, axis=None, dtype=float)))

    return call, size


def _build_side_by_side(of_row: Wrapped, shared: PyTree, row: PyTree) -> Built:
    """``vmap``, which runs any function. Its many kernels would take long to optimise."""

    def trace(size: int) -> Traced:
        rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape), leaf.dtype), row)
        return jax.jit(jax.vmap(of_row, (None, 0))).trace(shared, rows)

    size = _rows_in_a_call(*map(Layout.of, (row, of_row.trace(shared, row).out_info)))
    lowered = trace_safely(trace, min(size, LANES)).lower()
    return Built(lowered.compile(supported((*QUICK_TO_COMPILE, *kernels.WITHOUT_LIBRARIES))))


def _side_by_side(program: Built, shared: PyTree, rows: PyTree) -> tuple[Callable[[int], PyTree], int]:
    (_, expected), _ = program.executable.args_info
    size, count = jax.tree.leaves(expected)[0].shape[0], len(jax.tree.leaves(rows)[0])

    def call(start: int) -> PyTree:
        places = np.arange(start, start + size).clip(max=count - 1)
        return jax.tree.map(np.asarray, program.executable(shared, jax.tree.map(operator.itemgetter(places), rows)))

    return call, size
