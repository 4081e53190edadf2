"""One function over many rows of real data, a block at a time, on every core and device of this host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcal.runtime.compiling import Built, batch_options, keep
from jaxcal.runtime.lanes import lanes_last
from jaxcal.runtime.packing import Layout, pack
from jaxcal.runtime.sizes import SHORT, chunk_of_lanes, power_of_two
from jaxcal.runtime.threads import cores, in_order

# A block holds about so many numbers, for each device: few if the work is short, so that little of it is padding.
SHORT_BLOCK, LONG_BLOCK, GPU_BLOCK = 2**12, 2**17, 2**22


def _build(function: Callable[..., Any], layouts: tuple[Layout, Layout], mesh: Mesh, block: int, quick: bool) -> Built:
    (shared, own), results = layouts, []
    chunk = min(block, chunk_of_lanes(own.size)) if jax.default_backend() == "cpu" else block

    def run(common: Any, rows: Any) -> Any:
        def one(row: Any) -> list[Any]:
            found = function(shared.unpack(common), row)
            results.append(Layout.of(found))
            return jax.tree.leaves(found)

        def of_chunk(rows: Any) -> Any:
            if quick or jax.default_backend() != "cpu":
                return jax.vmap(lambda row: pack(one(own.unpack(row))))(rows)
            found = lanes_last(one, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), own.unpack(rows)))
            return jnp.concatenate([leaf.reshape(-1, chunk).astype(float) for leaf in found]).T

        return lax.map(of_chunk, rows.reshape(-1, chunk, own.size)).reshape(block, -1)

    whole, split = PartitionSpec(), PartitionSpec("rows")
    sharded = (
        run
        if mesh.size == 1
        else jax.shard_map(run, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
    )
    examples = jax.ShapeDtypeStruct((shared.size,), float), jax.ShapeDtypeStruct((mesh.size * block, own.size), float)
    placed = NamedSharding(mesh, whole), NamedSharding(mesh, split)
    lowered = jax.jit(sharded, in_shardings=placed, out_shardings=placed[1]).lower(*examples)
    return Built(lowered.compile(batch_options(quick)), results[0])


def _signature(layout: Layout) -> tuple[Any, ...]:
    return layout.tree, tuple((repr(index), shape, dtype) for index, shape, dtype in layout.places)


def map_rows(function: Callable[..., Any], static: tuple, shared: Any, rows: Any, report: Callable[[int], None]) -> Any:
    """``function(*static, shared, row)`` for each row of a tree of arrays, as NumPy's arrays with the rows first.

    ``function`` stands at the top level of one of our modules. ``report`` is told how many rows each call has added.
    """
    leaves, layouts = jax.tree.leaves(rows), (Layout.of(shared), Layout.of(rows, leading=1))
    count, width, mesh = len(leaves[0]), layouts[1].size, Mesh(np.array(jax.local_devices()), ("rows",))
    on_cpu = jax.default_backend() == "cpu"
    quick = on_cpu and count * width <= SHORT / 4
    block = power_of_two((SHORT_BLOCK if quick else LONG_BLOCK if on_cpu else GPU_BLOCK) // width)
    key = f"{function.__module__}.{function.__qualname__}", static, *map(_signature, layouts), mesh, block, quick
    held = keep(key, lambda: _build(functools.partial(function, *static), layouts, mesh, block, quick))
    program, results = held.executable, held.results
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
