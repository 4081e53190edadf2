"""One function over many rows of real data, a block at a time, on every core and device of this host."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Lowered, Traced

from jaxcal.base.types import PyTree
from jaxcal.runtime import devices, stages
from jaxcal.runtime.compiling import Built, compile_batch, keep
from jaxcal.runtime.kernels import in_one_kernel_if_possible
from jaxcal.runtime.lanes import lanes_last
from jaxcal.runtime.lapack import trace_safely
from jaxcal.runtime.packing import Layout, pack
from jaxcal.runtime.sizes import LANES, SHORT, power_of_two
from jaxcal.runtime.threads import cores, in_order

# How many numbers a CPU's block holds.
BLOCK_NUMBERS = 2**17
# Fewer rows than this share one program on a GPU.
LEAST_GPU_BLOCK = 2**12


def layouts_of(shared: PyTree, rows: PyTree) -> tuple[Layout, Layout]:
    return Layout.of(shared), Layout.of(rows, leading=1)


def block_for(layouts: tuple[Layout, Layout], platform: str, memory: int | None = None) -> int:
    """The rows for each device in one call. A row also works on what is shared, which may be a matrix."""
    if platform != "cpu":
        return devices.runs_at_a_time(layouts[0].size + layouts[1].size, memory)
    return power_of_two(BLOCK_NUMBERS // layouts[1].size)


def _longest_axis(layout: Layout) -> int:
    shapes = jax.eval_shape(layout.unpack, jax.ShapeDtypeStruct((layout.size,), float))
    return max((length for leaf in jax.tree.leaves(shapes) for length in leaf.shape), default=0)


def lower(
    function: Callable[[PyTree, PyTree], PyTree],
    layouts: tuple[Layout, Layout],
    mesh: Mesh,
    block: int,
    in_one_kernel: bool = False,
) -> tuple[Lowered, Layout]:
    """The program of a call, which takes and gives a packed vector for each row; and the layout of its results."""
    (shared, own), results, platform = layouts, [], mesh.devices.flat[0].platform
    style = devices.style_for(platform, max(map(_longest_axis, layouts)))

    def run(chunk: int, common: Array, rows: Array) -> Array:
        def one(row: PyTree) -> list[Array]:
            found = function(shared.unpack(common), row)
            results.append(Layout.of(found))
            return jax.tree.leaves(found)

        def of_chunk(rows: Array) -> Array:
            if style is None:
                return jax.vmap(lambda row: pack(one(own.unpack(row))))(rows)
            found = lanes_last(one, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), own.unpack(rows)), style)
            return jnp.concatenate([leaf.reshape(-1, chunk).astype(float) for leaf in found]).T

        each = functools.partial(in_one_kernel_if_possible, of_chunk) if style and in_one_kernel else of_chunk
        return lax.map(each, rows.reshape(-1, chunk, own.size)).reshape(block, -1)

    whole, split = PartitionSpec(), PartitionSpec("rows")
    examples = jax.ShapeDtypeStruct((shared.size,), float), jax.ShapeDtypeStruct((mesh.size * block, own.size), float)
    placed = NamedSharding(mesh, whole), NamedSharding(mesh, split)

    def trace(chunk: int) -> Traced:
        program: Callable[..., Array] = functools.partial(run, chunk)
        if mesh.size > 1:
            program = jax.shard_map(program, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
        return jax.jit(program, in_shardings=placed, out_shardings=placed[1]).trace(*examples)

    traced = trace_safely(trace, min(block, LANES)) if platform == "cpu" else trace(block)
    return traced.lower(), results[0]


def _signature(layout: Layout) -> Hashable:
    return layout.tree, repr(layout.indices), layout.shapes, layout.dtypes


def is_short(rows: PyTree) -> bool:
    """Whether an optimised program for these rows would take longer to compile than it saves."""
    return stages.are_possible() and sum(leaf.size for leaf in jax.tree.leaves(rows)) <= SHORT / 4


def map_rows(
    function: Callable[..., PyTree], static: tuple, shared: PyTree, rows: PyTree, report: Callable[[int], None]
) -> PyTree:
    """``function(*static, shared, row)`` for each row of a tree of arrays, as NumPy's arrays with the rows first.

    ``function`` stands at the top level of one of our modules. ``report`` is told how many rows each call has added.
    """
    leaves, layouts, platform = jax.tree.leaves(rows), layouts_of(shared, rows), devices.platform()
    count, mesh, on_cpu = len(leaves[0]), Mesh(np.array(devices.chosen(local=True)), ("rows",)), platform == "cpu"
    if is_short(rows):
        results = stages.each(function, shared, rows, static)
        report(count)
        return results
    block = block_for(layouts, platform)
    block = block if on_cpu else min(block, power_of_two(count, LEAST_GPU_BLOCK))

    def build() -> Built:
        results = []

        def lowered(in_one_kernel: bool) -> Lowered:
            program, layout = lower(functools.partial(function, *static), layouts, mesh, block, in_one_kernel)
            results.append(layout)
            return program

        return Built(compile_batch(lowered, platform), results[0])

    program, results = keep((function, static, *map(_signature, layouts), mesh, block), build)
    assert results is not None
    common, size = np.concatenate([np.zeros(0), *jax.tree.leaves(shared)], axis=None, dtype=float), mesh.size * block
    found = np.empty((count, results.size))

    def call(first: int) -> int:
        taken = min(size, count - first)
        packed = np.concatenate(
            [leaf[first : first + taken].reshape(taken, -1) for leaf in leaves], axis=1, dtype=float
        )
        if taken < size:
            packed = np.pad(packed, ((0, size - taken), (0, 0)), mode="edge")
        found[first : first + taken] = np.asarray(program(common, packed))[:taken]
        return taken

    threads = cores() if on_cpu and mesh.size == 1 else 1
    for taken in in_order(call, range(0, count, size), threads, ahead=2 * threads):
        report(taken)
    return results.unpack(found)
