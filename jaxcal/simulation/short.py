"""Running a short study stage by stage on a CPU. Its blocks and their keys, and so its runs, are a long one's."""

import itertools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax import Array

from jaxcal.base.pytrees import stacked
from jaxcal.base.types import PyTree
from jaxcal.runtime import devices, stages
from jaxcal.runtime.sizes import divide_up
from jaxcal.runtime.threads import cores
from jaxcal.simulation import runner
from jaxcal.simulation.runner import Job, Size, Work
from jaxcal.simulation.staging import SEPARATE

# A run of fewer numbers than these is padded to them.
LEAST_NUMBERS = 16
# The most numbers, of the data or of the results, in the blocks that go through the stages together.
MOST_NUMBERS = 2**22


def is_short(runs: int, size: Size, limit: float) -> bool:
    """Whether runs finish first in stages, if one optimised program pays beyond ``limit`` numbers in all.

    Across a CPU's lanes, each step along serial errors is hundreds of tiny kernels, so there it never pays.
    """
    if size.is_serial and [device.platform for device in devices.chosen()] == ["cpu"]:
        return stages.are_possible()
    numbers = runs * max(size.numbers, size.results, LEAST_NUMBERS)
    return numbers <= limit and stages.are_possible()


class ShortBatch:
    """Jobs that run in stages. It stands in for a ``Batch``."""

    def __init__(self, jobs: Sequence[Job], key: Array, streams: list[int], runs: int, size: Size) -> None:
        self.jobs = [jax.tree.map(np.asarray, job) for job in jobs]
        self.key = key
        self.streams = streams
        self.runs = runs
        self.block = runner.block_of(size)
        self.blocks_at_once = int(
            np.clip(MOST_NUMBERS // (self.block * max(size.numbers, size.results)), 1, 4 * cores())
        )

    def compile(self) -> "ShortBatch":
        """Each stage is compiled when it is first reached."""
        return self

    def results(self, start: int = 0) -> Iterator[tuple[Work, PyTree]]:
        """Yield the blocks from ``start`` on, in order and a few at a time, with their results."""
        blocks = divide_up(self.runs, self.block)
        for number, job in enumerate(self.jobs):
            end = (number + 1) * blocks
            firsts = range(max(start, end - blocks), end, self.blocks_at_once)
            shared = job.prepare(SEPARATE) if firsts else None
            for first, stop in itertools.pairwise([*firsts, end]):
                work = runner.make_work(self.streams, self.runs, self.block, first, stop)
                yield work, self._run(job, shared, work)

    def _run(self, job: Job, shared: PyTree, work: Work) -> PyTree:
        keys = (SEPARATE.once(runner.block_key, self.key, *pair) for pair in zip(work.stream, work.block, strict=True))
        drawn = [job.noise(shared, key, self.block, SEPARATE) for key in keys]
        count = work.runs.sum()  # only the last block can have runs that are not wanted
        noise = jax.tree.map(lambda *parts: np.moveaxis(np.concatenate(parts, axis=-1), -1, 0)[:count], *drawn)
        results = job.run(shared, noise, SEPARATE)

        def reduced(first: int) -> PyTree:
            places = np.arange(first, first + self.block)
            of_block = jax.tree.map(lambda leaf: np.moveaxis(leaf[places.clip(max=count - 1)], 0, -1), results)
            return job.reduce(of_block, places < count)

        return stacked(map(reduced, range(0, count, self.block)))
