"""Running a long study's one program on some devices, call by call, while the host adds up the calls before."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcal.base.types import Numbers, PyTree
from jaxcal.runtime import devices
from jaxcal.runtime.compiling import Built, compile_batch, keep
from jaxcal.runtime.lapack import trace_safely
from jaxcal.runtime.sizes import divide_up, power_of_two
from jaxcal.runtime.threads import cores, in_order
from jaxcal.simulation.runner import Job, Plan, Size, Work, block_of, make_plan, make_work, run_blocks


@dataclass(frozen=True)
class Delivery:
    """How a call's results reach the host. This way sends all of them."""

    def on_device(self, work: Work, results: PyTree) -> PyTree:
        return results

    def to_host(self, work: Work, results: PyTree, runs: int) -> PyTree:
        """Those of the blocks that are not padding, in a study with so many ``runs`` for each job."""
        wanted = work.runs > 0
        return jax.tree.map(lambda leaf: leaf if wanted.all() else leaf[wanted], jax.device_get(results))


WHOLE = Delivery()


def lower(
    mesh: Mesh,
    plan: Plan,
    tree: jax.tree_util.PyTreeDef,
    generator: object,
    delivery: Delivery,
    arguments: list[PyTree],
) -> jax.stages.Lowered:
    """The program of a call. It takes a key's bits, the work, and the leaves of the stacked jobs."""
    shared = PartitionSpec()
    split = PartitionSpec("blocks")
    specs = shared, split, *(shared for _ in arguments[2:])

    def trace(chunk: int) -> jax.stages.Traced:
        def on_one_device(bits: Array, work: Work, *leaves: Array) -> PyTree:
            key = jax.random.wrap_key_data(bits, impl=cast(str, generator))
            return run_blocks(plan._replace(chunk=chunk), tree.unflatten(leaves), key, work)

        def call(bits: Array, work: Work, *leaves: Array) -> PyTree:
            run = on_one_device
            if mesh.size > 1:
                run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
            return delivery.on_device(work, run(bits, work, *leaves))

        return jax.jit(call, out_shardings=NamedSharding(mesh, shared)).trace(*arguments)

    return (trace_safely(trace, plan.chunk) if plan.cpu else trace(plan.chunk)).lower()


def plan_for(size: Size, jobs: int, runs: int, on_devices: Sequence[jax.Device]) -> Plan:
    """With no more runs at a time than there are."""
    blocks = jobs * divide_up(runs, block_of(size))
    return make_plan(size, blocks=divide_up(blocks, len(on_devices)))


def memory_needed(program: jax.stages.Compiled) -> int:
    """In bytes, as the compiler has laid it out; 0 if it does not say."""
    if (used := program.memory_analysis()) is None:
        return 0
    return used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _one_ahead(items: Iterable[PyTree]) -> Iterator[PyTree]:
    """Each item, once the next one has been made."""
    for item, _ in itertools.pairwise(itertools.chain(items, [None])):
        yield item


class Batch:
    """Stacked jobs that share one program, placed on some devices. All their hosts must have the same jobs."""

    def __init__(
        self,
        jobs: Job,
        key: Array,
        streams: list[int],
        runs: int,
        plan: Plan,
        on_devices: Sequence[jax.Device],
        delivery: Delivery = WHOLE,
    ) -> None:
        self.streams = streams
        self.runs = runs
        self.plan = plan
        self.delivery = delivery
        self.mesh = Mesh(np.array(on_devices), ("blocks",))
        self.local = devices.local_among(on_devices)
        self.leaves, self.tree = jax.tree.flatten(jax.tree.map(self._placed, jobs))
        self.bits = self._placed(jax.random.key_data(key))
        self.generator = jax.random.key_impl(key)

    def _placed(self, array: Numbers, *axes: str) -> Array:
        array = np.asarray(array)
        sharding = NamedSharding(self.mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def _arguments(self, work: Work) -> list[PyTree]:
        return [self.bits, jax.tree.map(lambda leaf: self._placed(leaf, "blocks"), work), *self.leaves]

    def _work(self, first: int, per_device: int) -> Work:
        """``per_device`` blocks for each device, padded to the one shape that is compiled."""
        work = make_work(self.streams, self.runs, self.plan.block, first, first + per_device * self.mesh.size)
        padded = np.zeros((len(work), self.mesh.size, self.plan.capacity), np.int64)
        padded[..., :per_device] = np.reshape(work, (len(work), -1, per_device))
        return Work(*padded.reshape(len(work), -1))

    def _compiled(self) -> jax.stages.Compiled:
        signature = self.mesh, self.plan, self.tree, self.generator, self.delivery
        key = "blocks", *signature, tuple((leaf.shape, leaf.dtype) for leaf in self.leaves)

        def lowered(in_one_kernel: bool) -> jax.stages.Lowered:
            plan = self.plan._replace(in_one_kernel=in_one_kernel)
            return lower(self.mesh, plan, self.tree, self.generator, self.delivery, self._arguments(self._work(0, 1)))

        return keep(key, lambda: Built(compile_batch(lowered, self.local.platform))).executable

    def _shrink(self, factor: int) -> None:
        self.plan = self.plan._replace(chunk=max(self.plan.chunk // factor, 1))

    def _may_retry(self, error: Exception) -> bool:
        """One of several hosts cannot change the program alone."""
        is_alone = not devices.span_hosts(list(self.mesh.devices.flat))
        return _is_out_of_memory(error) and self.plan.chunk > 1 and is_alone

    def compile(self) -> "Batch":
        """Compile once, before several threads need the program. Other batches may compile meanwhile.

        A GPU's plan is a guess from the sizes of arrays. If the compiled program needs more, it gets fewer runs.
        """
        while True:
            try:
                self.program = self._compiled()
            except jax.errors.JaxRuntimeError as error:
                if not self._may_retry(error):
                    raise
                self._shrink(4)
                continue
            if self.plan.cpu or self.plan.chunk == 1:
                return self
            overrun = memory_needed(self.program) / (devices.MEMORY_SHARE * devices.memory_of(self.local))
            if overrun <= 1:
                return self
            self._shrink(power_of_two(int(np.ceil(overrun))))

    def results(self, start: int = 0) -> Iterator[tuple[Work, PyTree]]:
        """Yield the blocks from ``start`` on, in order and a call at a time, with their results on the host.

        If memory runs out, as when another program takes it, they go on with fewer runs at a time.
        """
        while True:
            try:
                for work, results in self._calls(start):
                    start += len(work.runs)
                    yield work, results
                return
            except jax.errors.JaxRuntimeError as error:
                if not self._may_retry(error):
                    raise
            self._shrink(4)
            self.compile()

    def _calls(self, start: int) -> Iterator[tuple[Work, PyTree]]:
        threads = cores() if self.plan.cpu and self.mesh.size == 1 else 1
        total = len(self.streams) * divide_up(self.runs, self.plan.block)
        per_device = min(self.plan.capacity, divide_up(max(total - start, 1), threads * self.mesh.size))
        first_blocks = range(start, total, per_device * self.mesh.size)

        def begun(first: int) -> tuple[Work, PyTree]:
            """JAX returns before the device has finished."""
            work = self._work(first, per_device)
            # One device takes NumPy's arrays as they are, in less time than placing them takes.
            arguments = [self.bits, work, *self.leaves] if self.mesh.size == 1 else self._arguments(work)
            return work, self.program(*arguments)

        def ended(call: tuple[Work, PyTree]) -> tuple[Work, PyTree]:
            work, results = call
            return Work(*(leaf[work.runs > 0] for leaf in work)), self.delivery.to_host(work, results, self.runs)

        if self.plan.cpu:
            return in_order(lambda first: ended(begun(first)), first_blocks, threads, ahead=2 * threads)
        return map(ended, _one_ahead(map(begun, first_blocks)))
