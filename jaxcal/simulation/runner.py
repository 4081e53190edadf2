"""Blocks of simulated fits, as pure functions. ``batches`` runs them on every core, device and host.

The runs are cut into blocks whose size depends on the problem alone, and each block has its own random key. So a
seed gives the same runs however the blocks are shared out.

A run is one simulated data set with its statistic. A block is the runs that are drawn from one key. A chunk is the
runs that are fitted side by side. A call is the blocks that a device works through before it reports to the host.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr

from jaxcal.base.host import shielded
from jaxcal.base.types import Numbers, PyTree
from jaxcal.runtime import devices
from jaxcal.runtime.kernels import in_one_kernel_if_possible
from jaxcal.runtime.keys import is_key
from jaxcal.runtime.lanes import CPU, Style, lanes_last, styled
from jaxcal.runtime.programs import without_addresses
from jaxcal.runtime.sizes import LANES, divide_up
from jaxcal.runtime.walking import all_equations
from jaxcal.simulation.checkpoints import digest
from jaxcal.simulation.staging import FUSED, Stages

BLOCK = 1024  # runs drawn at a time
BLOCK_NUMBERS = 2**19  # unless their numbers would be more than this
CALL_BLOCKS = 32  # blocks for each CPU device in one call
# A fit holds some 60 arrays of its data's size. A statistic is taken to hold this many times fewer of its largest.
LIVE_SHARE = 8
# Under a transform a GPU fits at most so many blocks at a time, since the caller's vmap may multiply them.
MOST_TRACED_BLOCKS = 64
OWN_RUNS = "own_runs"  # the name of the scope of runs that are made under a transform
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
    chunk: int  # runs fitted at a time: part of a block on a CPU, and on a GPU several blocks if they fit
    cpu: bool
    style: Style | None  # of its lanes; None for ``vmap``
    in_one_kernel: bool = False  # a chunk's runs, if that is possible. See ``compile_batch``

    @property
    def blocks_at_once(self) -> int:
        return max(self.chunk // self.block, 1)

    @property
    def capacity(self) -> int:
        """The blocks for each device in one call."""
        return CALL_BLOCKS if self.cpu else 4 * self.blocks_at_once


class Size(NamedTuple):
    """Of one run."""

    numbers: int  # twice its longest array, or so. The size of a block follows from this alone
    objects: int
    results: int = 0
    largest: int = 0  # the most numbers in any array of its statistic
    is_serial: bool = False  # its fit passes along the objects, one by one


def block_of(size: Size) -> int:
    return min(2 ** int(math.log2(max(BLOCK_NUMBERS / size.numbers, 1))), BLOCK)


def make_plan(size: Size, platform: str | None = None, memory: int | None = None, blocks: int | None = None) -> Plan:
    """For devices that have ``memory`` bytes and so many ``blocks`` to run. By default they are the present ones."""
    block = block_of(size)
    platform = platform or devices.platform()
    style = devices.style_for(platform, size.objects)
    if platform == "cpu":
        return Plan(block, min(block, LANES), True, style)
    chunk = devices.runs_at_a_time(max(size.numbers, size.results, size.largest // LIVE_SHARE), memory)
    wanted = chunk if blocks is None else block * 2 ** (max(blocks, 1).bit_length() - 1)
    return Plan(block, min(chunk, wanted), False, style)


class Work(NamedTuple):
    """Blocks to run. Each is (blocks,)."""

    job: Numbers  # its place in the stack of jobs
    stream: Numbers  # the number of its job's random stream
    block: Numbers
    runs: Numbers  # how many of its runs are wanted; 0 for padding


def make_work(streams: list[int], runs: int, block: int, start: int, stop: int) -> Work:
    """Blocks ``start`` to ``stop`` of all jobs' blocks in a row, padded past the end."""
    blocks = divide_up(runs, block)
    job, number = np.divmod(np.arange(start, stop), blocks)
    wanted = np.where(job < len(streams), np.minimum(runs - number * block, block), 0)
    job = job.clip(max=len(streams) - 1)
    return Work(job, np.asarray(streams)[job], number, wanted)


def block_key(key: Array, stream: Numbers | int, block: Numbers | int) -> Array:
    return jax.random.fold_in(jax.random.fold_in(key, stream), block)


def _noise_of_block(plan: Plan, job: Job, shared: PyTree, key: Array, work: Work) -> PyTree:
    def draw(job: Job, shared: PyTree, key: Array, work: Work) -> PyTree:
        return job.noise(shared, block_key(key, work.stream, work.block), plan.block)

    # Under vmap, every generator but Threefry would draw all blocks from the first one's key.
    can_be_batched = plan.blocks_at_once == 1 or jax.random.key_impl(key) == "threefry2x32"
    with styled(plan.style or CPU):
        return (draw if can_be_batched else jax.custom_batching.sequential_vmap(draw))(job, shared, key, work)


def _in_chunks(run_all: Callable[[PyTree], PyTree], noise: PyTree, chunk: int) -> PyTree:
    """Loop over chunks of the runs, which lie on the last axis."""

    def split(array: Array) -> Array:
        return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, chunk), -2, 0)

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], len(array) * chunk)

    return jax.tree.map(join, lax.map(run_all, jax.tree.map(split, noise)))


def _run_block(plan: Plan, job: Job, shared: PyTree, key: Array, work: Work, most_runs: int | None = None) -> PyTree:
    """Draw one block, fit its runs, and reduce their results. The whole block is drawn even if few are fitted."""
    noise = jax.tree.map(lambda array: array[..., :most_runs], _noise_of_block(plan, job, shared, key, work))
    run_one = functools.partial(job.run, shared)
    if plan.style is None:
        run_all = jax.vmap(run_one, -1, -1, axis_name=RUNS)
    else:
        run_all = functools.partial(lanes_last, run_one, style=plan.style)
    if plan.style and plan.in_one_kernel:
        run_all = functools.partial(in_one_kernel_if_possible, run_all)
    is_chunked = plan.cpu or plan.chunk < plan.block
    results = _in_chunks(run_all, noise, plan.chunk) if is_chunked else run_all(noise)
    is_wanted = jnp.arange(most_runs or plan.block) < work.runs
    return job.reduce(results, is_wanted)


def _item(stacked: PyTree, index: Numbers | int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def run_blocks(plan: Plan, jobs: Job, key: Array, work: Work) -> PyTree:
    """One device's part of a call, as one pure loop that ends at the padding. ``jobs`` are stacked."""
    # A single job is prepared once, outside the loop. Several are prepared for each block.
    only_job = _item(jobs, 0) if len(jax.tree.leaves(jobs)[0]) == 1 else None
    prepared = None if only_job is None else only_job.prepare()
    at_once = plan.blocks_at_once

    @jax.jit
    def one(work: Work) -> PyTree:
        if only_job is not None:
            return _run_block(plan, only_job, prepared, key, work)
        job = _item(jobs, work.job)
        return _run_block(plan, job, job.prepare(), key, work)

    def step(index: Array, results: PyTree) -> PyTree:
        first = index * at_once
        part = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, at_once), work)
        latest = jax.tree.map(lambda leaf: leaf[None], one(_item(part, 0))) if at_once == 1 else jax.vmap(one)(part)
        return jax.tree.map(lambda whole, new: lax.dynamic_update_slice_in_dim(whole, new, first, 0), results, latest)

    shapes = jax.eval_shape(one, _item(work, 0))
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(work.runs), *leaf.shape), leaf.dtype), shapes)
    steps = divide_up(jnp.sum(work.runs > 0), at_once)
    return lax.fori_loop(0, steps, step, empty)


def run_traced(job: Job, key: Array, stream: int, runs: int, size: Size, lanes: bool = False) -> PyTree:
    """All blocks of one job inside a JAX transform: the same runs, on one device, and differentiable.

    With ``lanes`` a CPU runs them several times as fast, and takes longer to compile. Derivatives always use ``vmap``.
    """
    plan = make_plan(size, "cpu")
    by_vmap = plan._replace(chunk=plan.block, cpu=False, style=None)
    plainly = functools.partial(_run_all, by_vmap, stream, runs)
    if not lanes or devices.platform() != "cpu":
        return plainly(job, key)

    @shielded
    def derivative(primals: tuple[Job, Array], tangents: tuple[Job, Array]) -> tuple[PyTree, PyTree]:
        job, key = primals
        return jax.jvp(lambda job: plainly(job, key), (job,), tangents[:1])

    quickly = jax.custom_jvp(lambda job, key: _run_all(plan, stream, runs, job, key))
    quickly.defjvp(derivative)
    return quickly(job, key)


def by_a_gpus_plan(plain: PyTree, job: Job, key: Array, stream: int, runs: int, size: Size) -> PyTree:
    """The ``plain`` results of ``run_traced``, computed again as an eager study on a GPU would.

    A derivative takes the plain ones, and all else these. The compiler drops whichever are not used.
    """
    if devices.platform() == "cpu":
        return plain
    plan = make_plan(size, blocks=min(divide_up(runs, block_of(size)), MOST_TRACED_BLOCKS))
    if plan.chunk < plan.block:
        return plain
    return _unless_differentiated(_run_all(plan, stream, runs, *lax.stop_gradient((job, key))), plain)


@jax.custom_jvp
def _unless_differentiated(usual: PyTree, differentiable: PyTree) -> PyTree:
    return usual


_unless_differentiated.defjvp(lambda given, moves: (given[1], moves[1]), symbolic_zeros=True)


def holds_runs(jaxpr: Jaxpr) -> bool:
    """Whether a program makes many runs of its own, as one with a bootstrap does."""
    return any(OWN_RUNS in str(equation.source_info.name_stack) for equation in all_equations(jaxpr))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@jax.named_scope(OWN_RUNS)
def _run_all(plan: Plan, stream: int, runs: int, job: Job, key: Array) -> PyTree:
    shared = job.prepare()
    blocks = divide_up(runs, plan.block)
    at_once = plan.blocks_at_once
    work = make_work([stream], runs, plan.block, 0, divide_up(blocks, at_once) * at_once)
    most_runs = min(divide_up(runs, LANES) * LANES, plan.block)
    run_block = functools.partial(_run_block, plan, job, shared, key, most_runs=most_runs)
    results = lax.map(run_block, work, batch_size=at_once if at_once > 1 else None)
    return jax.tree.map(lambda leaf: leaf[:blocks], results)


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
