"""Running blocks of simulated fits on every core, device and host.

The runs are cut into blocks whose size depends on the problem alone, and each block has its own random key. So a
seed gives the same runs however the blocks are shared out.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcal.base.host import shielded
from jaxcal.base.types import Numbers, PyTree
from jaxcal.runtime import devices
from jaxcal.runtime.compiling import Built, batch_options, keep
from jaxcal.runtime.keys import is_key
from jaxcal.runtime.lanes import CPU, Style, lanes_last, styled
from jaxcal.runtime.lapack import trace_safely
from jaxcal.runtime.programs import without_addresses
from jaxcal.runtime.sizes import LANES
from jaxcal.runtime.threads import cores, in_order
from jaxcal.simulation.checkpoints import digest
from jaxcal.simulation.staging import FUSED, Stages

BLOCK = 1024  # runs drawn at a time
BLOCK_NUMBERS = 2**19  # unless their numbers would be more than this
CALL_BLOCKS = 32  # blocks for each CPU device in one call
RUNS = "runs"  # the name of the axis of a block's runs, where ``vmap`` runs them


class Job(Protocol):
    """A pytree that says what a run does. Runs are on the last axis."""

    def prepare(self, stages: Stages = FUSED) -> PyTree:
        """What all runs share."""

    def noise(self, shared: PyTree, key: Array, runs: int, stages: Stages = FUSED) -> PyTree: ...

    def run(self, shared: PyTree, noise: PyTree, stages: Stages = FUSED) -> PyTree: ...

    def reduce(self, results: PyTree, wanted: Any) -> PyTree:
        """From one block's results; ``wanted`` is false for its runs past the end."""


class Plan(NamedTuple):
    block: int
    chunk: int  # runs fitted at a time: part of a block on a CPU, several blocks on a GPU
    cpu: bool
    style: Style | None  # of its lanes; None for ``vmap``

    @property
    def together(self) -> int:
        return max(self.chunk // self.block, 1)

    @property
    def capacity(self) -> int:
        """The blocks for each device in one call."""
        return CALL_BLOCKS if self.cpu else 4 * self.together


class Size(NamedTuple):
    """Of one run."""

    numbers: int  # twice its longest array, or so. The size of a block follows from this alone
    objects: int
    results: int = 0


def block_of(size: Size) -> int:
    return min(2 ** int(math.log2(max(BLOCK_NUMBERS / size.numbers, 1))), BLOCK)


def make_plan(size: Size, platform: str | None = None, memory: int | None = None) -> Plan:
    """For a platform whose devices have ``memory`` bytes; by default, the present one."""
    block, platform = block_of(size), platform or devices.platform()
    style = devices.style_for(platform, size.objects)
    if platform == "cpu":
        return Plan(block, min(block, LANES), True, style)
    return Plan(block, max(block, devices.runs_at_a_time(max(size.numbers, size.results), memory)), False, style)


class Work(NamedTuple):
    """Blocks to run. Each is (blocks,)."""

    job: Numbers  # its place in the stack of jobs
    stream: Numbers  # the number of its job's random stream
    block: Numbers
    runs: Numbers  # how many of its runs are wanted; 0 for padding


def make_work(streams: list[int], runs: int, block: int, start: int, stop: int) -> Work:
    """Blocks ``start`` to ``stop`` of all jobs' blocks in a row, padded past the end."""
    blocks = -(-runs // block)
    job, number = np.divmod(np.arange(start, stop), blocks)
    wanted = np.where(job < len(streams), np.minimum(runs - number * block, block), 0)
    job = job.clip(max=len(streams) - 1)
    return Work(job, np.asarray(streams)[job], number, wanted)


def block_key(key: Array, stream: Numbers | int, block: Numbers | int) -> Array:
    return jax.random.fold_in(jax.random.fold_in(key, stream), block)


def _run_block(plan: Plan, job: Job, shared: PyTree, key: Array, work: Work, first: int | None = None) -> PyTree:
    """``first`` limits the number of the block's runs that are fitted."""

    def draw(job: Job, shared: PyTree, key: Array, work: Work) -> PyTree:
        return job.noise(shared, block_key(key, work.stream, work.block), plan.block)

    # Under vmap, the other generators draw all blocks from the first one's key.
    in_step = plan.together == 1 or jax.random.key_impl(key) == "threefry2x32"
    with styled(plan.style or CPU):
        noise = (draw if in_step else jax.custom_batching.sequential_vmap(draw))(job, shared, key, work)
    noise, runs = jax.tree.map(lambda a: a[..., :first], noise), first or plan.block
    run = functools.partial(job.run, shared)
    if plan.style is None:
        batched = jax.vmap(run, -1, -1, axis_name=RUNS)
    else:
        batched = functools.partial(lanes_last, run, style=plan.style)
    if plan.cpu:
        chunks = jax.tree.map(lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], -1, plan.chunk), -2, 0), noise)
        results = lax.map(batched, chunks)
        results = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], runs), results)
    else:
        results = batched(noise)
    return job.reduce(results, jnp.arange(runs) < work.runs)


def run_blocks(plan: Plan, jobs: Job, key: Array, work: Work) -> PyTree:
    """One device's part of a call, as one pure loop that ends at the padding. ``jobs`` are stacked."""
    only = jax.tree.map(lambda leaf: leaf[0], jobs) if len(jax.tree.leaves(jobs)[0]) == 1 else None
    common = None if only is None else only.prepare()

    @jax.jit
    def one(work: Work) -> PyTree:
        job = jax.tree.map(lambda leaf: leaf[work.job], jobs) if only is None else only
        return _run_block(plan, job, job.prepare() if only is None else common, key, work)

    def step(index: Array, results: PyTree) -> PyTree:
        part = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, index * plan.together, plan.together), work)
        if plan.together == 1:
            found = jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda leaf: leaf[0], part)))
        else:
            found = jax.vmap(one)(part)
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, index * plan.together, 0), results, found
        )

    shapes = jax.eval_shape(one, jax.tree.map(lambda leaf: leaf[0], work))
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(work.runs), *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(0, -(-jnp.sum(work.runs > 0) // plan.together), step, empty)


def run_traced(job: Job, key: Array, stream: int, runs: int, size: Size, lanes: bool = False) -> PyTree:
    """All blocks of one job inside a JAX transform: the same runs, on one device, and differentiable.

    With ``lanes`` a CPU runs them several times as fast, and takes longer to compile. Derivatives always use ``vmap``.
    """
    plan = make_plan(size, "cpu")
    plainly = functools.partial(_run_all, plan._replace(cpu=False, style=None), stream, runs)
    if not lanes or devices.platform() != "cpu":
        return plainly(job, key)
    quickly = jax.custom_jvp(lambda job, key: _run_all(plan, stream, runs, job, key))
    quickly.defjvp(shielded(lambda given, moves: jax.jvp(lambda job: plainly(job, given[1]), given[:1], moves[:1])))
    return quickly(job, key)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run_all(plan: Plan, stream: int, runs: int, job: Job, key: Array) -> PyTree:
    work, shared = make_work([stream], runs, plan.block, 0, -(-runs // plan.block)), job.prepare()
    first = min(-(-runs // plan.chunk) * plan.chunk, plan.block)
    return lax.map(lambda one: _run_block(plan, job, shared, key, one, first), work)


def lower(
    mesh: Mesh, plan: Plan, tree: jax.tree_util.PyTreeDef, kind: object, arguments: list[PyTree]
) -> jax.stages.Lowered:
    """The program of a call. It takes a key's bits, the work, and the leaves of the stacked jobs."""

    shared, split = PartitionSpec(), PartitionSpec("blocks")
    specs = shared, split, *(shared for _ in arguments[2:])

    def trace(chunk: int) -> jax.stages.Traced:
        def run(bits: Array, work: Work, *leaves: Array) -> PyTree:
            key = jax.random.wrap_key_data(bits, impl=cast(str, kind))
            return run_blocks(plan._replace(chunk=chunk), tree.unflatten(leaves), key, work)

        sharded = (
            jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False) if mesh.size > 1 else run
        )
        return jax.jit(sharded, out_shardings=NamedSharding(mesh, shared)).trace(*arguments)

    return (trace_safely(trace, plan.chunk) if plan.cpu else trace(plan.chunk)).lower()


class Batch:
    """Stacked jobs that share one program, placed on some devices. All their hosts must have the same jobs."""

    def __init__(
        self, jobs: Job, key: Array, streams: list[int], runs: int, plan: Plan, on: Sequence[jax.Device]
    ) -> None:
        self.streams, self.runs, self.plan = streams, runs, plan
        self.mesh = Mesh(np.array(on), ("blocks",))
        self.leaves, self.tree = jax.tree.flatten(jax.tree.map(self._spread, jobs))
        self.bits, self.kind = self._spread(jax.random.key_data(key)), jax.random.key_impl(key)

    def _spread(self, array: Numbers, *axes: str) -> Array:
        array, sharding = np.asarray(array), NamedSharding(self.mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def _arguments(self, work: Work) -> list[PyTree]:
        return [self.bits, jax.tree.map(lambda leaf: self._spread(leaf, "blocks"), work), *self.leaves]

    def _work(self, first: int, share: int) -> Work:
        """``share`` blocks for each device, padded to the one shape that is compiled."""
        work = make_work(self.streams, self.runs, self.plan.block, first, first + share * self.mesh.size)
        padded = np.zeros((len(work), self.mesh.size, self.plan.capacity), np.int64)
        padded[..., :share] = np.reshape(work, (len(work), -1, share))
        return Work(*padded.reshape(len(work), -1))

    def compile(self) -> "Batch":
        """Compile once, before several threads need the program. Other batches may compile meanwhile."""
        signature = self.mesh, self.plan, self.tree, self.kind
        key = "blocks", *signature, tuple((leaf.shape, leaf.dtype) for leaf in self.leaves)

        def build() -> Built:
            options = batch_options(self.mesh.devices.flat[0].platform)
            return Built(lower(*signature, self._arguments(self._work(0, 1))).compile(options))

        self.program = keep(key, build).executable
        return self

    def results(self, start: int = 0) -> Iterator[tuple[Work, PyTree]]:
        """Yield the blocks from ``start`` on, in order and a call at a time, with their results on the host."""
        threads = cores() if self.plan.cpu and self.mesh.size == 1 else 1
        total = len(self.streams) * -(-self.runs // self.plan.block)
        share = min(self.plan.capacity, -(-max(total - start, 1) // (threads * self.mesh.size)))

        def call(first: int) -> tuple[Work, PyTree]:
            work = self._work(first, share)
            # One device takes NumPy's arrays as they are, in less time than placing them takes.
            arguments = [self.bits, work, *self.leaves] if self.mesh.size == 1 else self._arguments(work)
            results = self.program(*arguments)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[work.runs > 0], (work, results))

        yield from in_order(call, range(start, total, share * self.mesh.size), threads, ahead=2 * threads)


def devices_for(*work: PyTree) -> list[jax.Device]:
    """On which to run some jobs. ``work`` holds them with their key and all else that decides the results."""

    def describe() -> str:
        leaves, tree = jax.tree.flatten(work)
        arrays = (jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves)
        return f"{without_addresses(str(tree))} {digest(*arrays)}"

    return devices.for_job(describe)


def numbers_in(*trees: PyTree) -> int:
    """A measure of one run's size: its longest array, or so."""
    return 2 * max(np.size(leaf) for leaf in jax.tree.leaves(trees))
