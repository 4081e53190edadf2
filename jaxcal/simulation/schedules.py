"""Which programs a study needs, and running them: for one statistic or for several that share their fits."""

import math
import operator
import time
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import InputError
from jaxcal.base.pytrees import stacked
from jaxcal.base.types import PyTree
from jaxcal.calibration.solving import warn_of_untold_scatter
from jaxcal.runtime.devices import span_hosts
from jaxcal.runtime.programs import largest_array
from jaxcal.runtime.progress import Progress, reporter
from jaxcal.runtime.sizes import SHORT
from jaxcal.runtime.threads import cores, in_order
from jaxcal.simulation import runner
from jaxcal.simulation.batches import WHOLE, Batch, plan_for
from jaxcal.simulation.checkpoints import Checkpoint, generator_of, identify
from jaxcal.simulation.grids import Point
from jaxcal.simulation.jobs import Job, Preparation, Prepared, Several, make_job
from jaxcal.simulation.rates import MarginJob, in_one_row
from jaxcal.simulation.sampling import drawings_of
from jaxcal.simulation.short import ShortBatch, is_short
from jaxcal.simulation.tally import Block, Figures, Tally, addends, moments, size_of
from jaxcal.simulation.thinning import Thinning, WithThinned

# A checkpoint is written at most so often, and takes at most this share of the time.
CHECKPOINT_SECONDS = 1.0
CHECKPOINT_SHARE = 0.1
MAX_COMPILERS = 4


class Part(NamedTuple):
    """One statistic of a study."""

    prepared: list[Prepared]  # for each group of jobs
    shapes: PyTree

    @property
    def size(self) -> int:
        return size_of(self.shapes)


class Task(NamedTuple):
    """A statistic, with where its results go."""

    part: Part
    tally: Tally
    checkpoint: Checkpoint | None = None


class Schedule(NamedTuple):
    """The runs of a study, whatever statistics are taken of them."""

    key: Array
    runs: int
    jobs: Sequence[Job]  # one for each point of the grid, as yet without a statistic
    streams: list[int]  # of random numbers; jobs that share one see the same data
    sizes: list[runner.Size]
    groups: list[list[int]]  # jobs that differ in their numbers alone, and so share one program
    devices: Sequence[jax.Device] = ()  # on which it runs

    def prepare(self, statistic: Preparation) -> Part:
        prepared = []
        for group in self.groups:
            short = is_short(self.runs * len(group), self.sizes[group[0]], SHORT)
            prepared.append(statistic(replace(self.jobs[group[0]], is_short=short)))
        if len({str(jax.tree.map(lambda leaf: leaf.shape, each.shapes)) for each in prepared}) > 1:
            raise InputError(
                "the statistic has different shapes for the grid's experiments or the conditions: study them separately"
            )
        return Part(prepared, prepared[0].shapes)

    def jobs_for(self, number: int, parts: list[Part]) -> tuple[list[Job], runner.Size]:
        """The jobs of one group, taking these statistics."""
        group = self.groups[number]
        several = Several(tuple(part.prepared[number].function for part in parts))
        size = self.sizes[group[0]]._replace(results=sum(part.size for part in parts), largest=largest_array(several))
        return [replace(self.jobs[k], statistic=several) for k in group], size

    def placed(self, parts: list[Part], *more: PyTree) -> "Schedule":
        """With its devices. ``more`` is what else all hosts must agree on, if they are to share the work."""
        statistics = [each.function for part in parts for each in part.prepared]
        return self._replace(devices=runner.devices_for(self.key, self.runs, self.jobs, self.streams, statistics, more))

    def checkpoint(self, path: str, part: Part, more: dict[str, PyTree]) -> Checkpoint:
        """``more`` is what else defines the study. Where it is empty, the identity is that of format 1."""
        more = more | ({} if self.streams == list(range(len(self.jobs))) else {"streams": self.streams})
        statistics = [each.identity for each in part.prepared]
        jobs = [job.describe() for job in self.jobs]
        identity = identify(jax.random.key_data(self.key), self.runs, statistics, jobs, more)
        generator = generator_of(self.key, any(job.has_two_t_laws for job in self.jobs))
        return Checkpoint(path, identity, self.jobs[0].precision, generator, span_hosts(self.devices))

    def _traced_runs(self, part: Part) -> list[tuple[Block, PyTree]]:
        """Each job's blocks, and the margins from which the derivatives of its rates follow."""
        outcomes = {}
        for number, group in enumerate(self.groups):
            jobs, size = self.jobs_for(number, [part])
            for place, job in zip(group, jobs, strict=True):
                arguments = self.key, self.streams[place], self.runs, size
                blocks, margins = runner.run_traced(MarginJob(job), *arguments)
                outcomes[place] = runner.by_a_gpus_plan(blocks, job, *arguments), margins
        return [outcomes[place] for place in range(len(self.jobs))]

    def run_traced(self, part: Part, probabilities: np.ndarray) -> Figures:
        """The whole study as one differentiable function. It adds up its blocks as a ``Tally`` would."""
        blocks, margins = zip(*self._traced_runs(part), strict=True)
        centres = jax.lax.stop_gradient(jnp.stack([of_job.mean[0] for of_job in blocks]))
        sums = [jnp.sum(addends(of_job, centre, jnp), axis=0) for of_job, centre in zip(blocks, centres, strict=True)]
        mean, *others = moments(jnp.stack(sums), centres, jnp)
        values = quantiles = None
        if self.jobs[0].keeps:
            values = jnp.stack([jnp.concatenate(of_job.values, axis=1)[:, : self.runs].T for of_job in blocks])
        if values is not None and probabilities.size:
            quantiles = jnp.where(jnp.isnan(mean), jnp.nan, jnp.nanquantile(values, probabilities, axis=1))
        in_rows = jax.tree.map(lambda *leaves: jnp.stack([in_one_row(leaf, self.runs) for leaf in leaves]), *margins)
        return Figures._make([mean, *others, quantiles, values, None, in_rows])

    @property
    def _block_sizes(self) -> np.ndarray:
        """The runs in a block of each job."""
        return np.array([runner.block_of(size) for size in self.sizes])

    def _runs_done(self, tally: Tally) -> np.ndarray:
        return np.minimum(tally.blocks * self._block_sizes, self.runs)

    def _batch_of(self, number: int, tasks: list[Task], most_blocks: int) -> Batch | ShortBatch:
        """How one group of jobs is run: in stages if that will finish first, and else as one program."""
        group = self.groups[number]
        jobs, size = self.jobs_for(number, [task.part for task in tasks])
        streams = [self.streams[place] for place in group]
        runs = min(self.runs, most_blocks * runner.block_of(size))
        is_nested = any(task.part.prepared[number].nested for task in tasks)
        if is_short(self.runs * len(group), size, SHORT) and not is_nested:
            return ShortBatch(jobs, self.key, streams, runs, size)
        plan = plan_for(size, len(group), runs, self.devices)
        thins = not plan.cpu and all(task.tally.needs_only_quantiles for task in tasks)
        return Batch(stacked(jobs), self.key, streams, runs, plan, self.devices, Thinning() if thins else WHOLE)

    def _add_blocks(self, tasks: list[Task], most_blocks: int) -> Iterator[int]:
        """Tally the blocks that are not yet done, up to that many of each job. Yield the runs of each call."""
        tally = tasks[0].tally  # the others have come equally far
        block_sizes = self._block_sizes
        is_done = self._runs_done(tally) == self.runs
        unfinished = [number for number, group in enumerate(self.groups) if not is_done[group[-1]]]
        # Later groups compile while an earlier one runs.
        compilers = max(min(cores(), len(unfinished), MAX_COMPILERS), 1)
        planned = (self._batch_of(number, tasks, most_blocks) for number in unfinished)
        batches = in_order(lambda batch: batch.compile(), planned, compilers, ahead=compilers)
        for number, batch in zip(unfinished, batches, strict=True):
            group = np.array(self.groups[number])
            for work, results in batch.results(start=int(tally.blocks[group].sum())):
                _share_out(results, tasks, group[work.job], block_sizes[group[0]])
                yield int(work.runs.sum())

    def _resume(self, task: Task, checkpoint: Checkpoint) -> None:
        def rerun(count: int) -> Tally:
            again = Tally(len(self.jobs), task.part.shapes, self.runs)
            sum(self._add_blocks([Task(task.part, again)], count))
            return again

        checkpoint.resume(task.tally, self._block_sizes, rerun)

    def run(self, tasks: list[Task], progress: Progress) -> None:
        """Fill the tallies. Statistics that have come equally far, as all have at the start, share their fits."""
        for task in tasks:
            if task.checkpoint is not None:
                self._resume(task, task.checkpoint)
        _save(tasks, due=True)  # a path that cannot be written is better found now
        by_progress: dict[bytes, list[Task]] = {}
        for task in tasks:
            by_progress.setdefault(task.tally.blocks.tobytes(), []).append(task)
        done = sum(int(self._runs_done(abreast[0].tally).sum()) for abreast in by_progress.values())
        next_save = -math.inf
        with reporter(progress, self.runs * len(self.jobs) * len(by_progress)) as report:
            for abreast in by_progress.values():
                for added in self._add_blocks(abreast, self.runs):
                    now = time.monotonic()
                    is_due = now > next_save
                    _save(abreast, is_due)
                    if is_due:
                        time_to_save = time.monotonic() - now
                        next_save = now + max(CHECKPOINT_SECONDS, time_to_save / CHECKPOINT_SHARE)
                    done += added
                    report(done)
                _save(abreast, due=True)


def _share_out(results: Block | WithThinned, tasks: list[Task], places: np.ndarray, block_size: int) -> None:
    """The results hold the numbers of all statistics, one after another. Each tally gets its own."""
    blocks, thinned = results if isinstance(results, WithThinned) else (results, None)
    numbers = arrays = slice(0, 0)
    for task in tasks:
        numbers = slice(numbers.stop, numbers.stop + task.part.size)
        arrays = slice(arrays.stop, arrays.stop + len(jax.tree.leaves(task.part.shapes)))
        own_thinned = jax.tree.map(operator.itemgetter(numbers), thinned)
        task.tally.add(places, blocks.part(numbers, arrays), block_size, own_thinned)


def _save(tasks: list[Task], due: bool) -> None:
    for task in tasks:
        if task.checkpoint is not None:
            task.checkpoint.save(task.tally, due)


def make_schedule(key: Array, points: list[Point], runs: int, precision: str, keeps: bool) -> Schedule:
    jobs = [make_job(point.experiment, precision, point.options, keeps) for point in points]
    for job in jobs:
        warn_of_untold_scatter(job.setup)
    streams = [point.stream for point in points]
    # The jobs of one stream must draw alike: single readings if one of them pairs those, and in blocks of one size.
    paired = {stream for stream, job in zip(streams, jobs, strict=True) if job.setup.options.paired}
    numbers: dict[int, int] = {}
    for index, stream in enumerate(streams):
        if stream in paired:
            jobs[index] = replace(jobs[index], drawings=drawings_of(jobs[index].experiment, paired=True))
        numbers[stream] = max(numbers.get(stream, 0), jobs[index].numbers)
    sizes = [
        runner.Size(numbers[stream], job.setup.rows, is_serial=job.setup.has_serial)
        for stream, job in zip(streams, jobs, strict=True)
    ]
    return Schedule(key, runs, jobs, streams, sizes, grouped(jobs, sizes))


def grouped(jobs: Sequence[Job], marks: Sequence[Hashable]) -> list[list[int]]:
    """The places of the jobs that have the same mark, and differ in their numbers alone."""
    groups: dict[Hashable, list[int]] = {}
    for index, job in enumerate(jobs):
        leaves, tree = jax.tree.flatten(job)
        groups.setdefault((tree, tuple(map(np.shape, leaves)), marks[index]), []).append(index)
    return list(groups.values())
