"""Any statistic of a fit, over many simulated runs and a grid of experiments, reduced as it goes."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.pytrees import pytree, static
from jaxcal.calibration.arguments import check_values
from jaxcal.calibration.result import Fit
from jaxcal.calibration.setup import Setup
from jaxcal.calibration.solved import solve
from jaxcal.runtime.host import inside_transform, shielded
from jaxcal.runtime.programs import Program, freeze
from jaxcal.runtime.progress import Progress, reporter
from jaxcal.runtime.sizes import SHORT
from jaxcal.runtime.threads import cores, in_order
from jaxcal.simulation import runner, tally
from jaxcal.simulation.checkpoints import Checkpoint, Identity, digest
from jaxcal.simulation.experiment import Experiment, behaviours, planned_setup, ties
from jaxcal.simulation.sampling import Drawing, Noise, Sampler, drawings_of, sampler_of, with_readings
from jaxcal.simulation.variates import as_key

CHECKPOINT_SECONDS = 1.0
MAX_COMPILERS = 4
Statistic = Callable[[Fit, Experiment, Array], Any]


class Study(NamedTuple):
    """``mean``, ``sd`` and ``stderr`` have the statistic's structure, with a first axis over a grid's experiments."""

    mean: Any
    sd: Any  # between runs
    stderr: Any  # the Monte Carlo error of the mean
    failures: Any  # failed fits: false in a true-or-false statistic, and left out of any other
    runs: int


@pytree
@dataclass(frozen=True)
class StudyJob:
    experiment: Experiment
    setup: Setup
    statistic: Statistic  # a callable pytree
    drawings: tuple[Drawing, ...] = static()
    precision: str = static()

    def cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: a.astype(self.precision) if jnp.issubdtype(a.dtype, jnp.floating) else a, tree)

    def prepare(self) -> tuple[Sampler, Setup, Experiment]:
        return self.cast(
            jax.tree.map(jnp.asarray, (sampler_of(self.experiment, self.drawings), self.setup, self.experiment))
        )

    def noise(self, shared: tuple[Sampler, Setup, Experiment], key: Array, runs: int) -> tuple[Noise, Array]:
        data, own = jax.random.split(key)
        return shared[0].noise(data, (runs,)), jax.random.bits(own, (2, runs), jnp.uint32)

    def run(self, shared: tuple[Sampler, Setup, Experiment], noise: tuple[Noise, Array]) -> tuple[Any, Array]:
        sampler, setup, experiment = shared
        fit = Fit(solve(with_readings(setup, sampler.readings(noise[0]))))
        key = jax.random.wrap_key_data(noise[1], impl="threefry2x32")
        return jax.tree.map(jnp.asarray, self.statistic(fit, experiment, key)), fit.converged

    def reduce(self, results: tuple[Any, Array], wanted: Array) -> tally.Block:
        return tally.reduce_block(*results, wanted)

    def example(self) -> tuple[Fit, Experiment, Array]:
        """Arguments for the statistic; only their shapes mean anything."""
        sampler, setup, experiment = self.prepare()
        key = jax.random.key(0, impl="threefry2x32")
        return Fit(solve(with_readings(setup, sampler.readings(sampler.noise(key, ()))))), experiment, key

    @property
    def numbers(self) -> int:
        drawn = len(self.experiment.x_true) * max(drawing.width or 1 for drawing in self.drawings)
        return max(runner.numbers_in(self.setup, self.experiment), drawn)

    def describe(self) -> Any:
        """What defines the runs, in terms that do not change between releases."""
        experiment, setup = self.experiment, self.setup
        instruments = [behaviour.keywords() for behaviour in behaviours(experiment)]
        models = [(model.equation, getattr(model, "program", None)) for model in (experiment.model, setup.model)]
        truth = {name: getattr(experiment, name) for name in ("x_true", "params", "corr_xy", "cov_xy")} | ties(
            experiment
        )
        analysis = {name: getattr(setup, name) for name in ("start", "fixed", "corr_xy", "cov_xy")}
        options = {name: value for name, value in setup.options._asdict().items() if value}
        return instruments, models, truth, analysis, options, self.precision


_example = jax.jit(StudyJob.example)


def _require_resolution(setup: Setup, experiment: Experiment) -> None:
    """float32 must resolve the errors of the means, and hold their squares' squares."""
    for label, side, instrument in zip("xy", setup.sides, behaviours(experiment), strict=True):
        type_a = instrument.reading_variance(side.mean, side.stated.factors(side.mean)) / side.counts
        errors = np.sqrt(side.stated.independent_variance(side.mean) + type_a)
        fine = (errors == 0) | ((errors > 1e-5 * np.abs(side.mean)) & (errors > 1e-8) & (errors < 1e8))
        problem = "float32 needs it above 1e-5 of the value, and within 1e-8 to 1e8: use float64"
        validate.require(f"the error of {label}", errors, fine, problem)


def make_job(experiment: Any, statistic: Any, precision: str, options: dict[str, Any]) -> StudyJob:
    if not isinstance(experiment, Experiment):
        raise InputError(f"experiment must be an Experiment or a list of them, not {type(experiment).__name__}")
    setup = planned_setup(experiment, **options)
    if not validate.is_traced(setup):
        setup = check_values(setup)
        if precision == "float32":
            _require_resolution(setup, experiment)
        errors = [size for each in behaviours(experiment) for size in (each.sd, *each.faults.values())]
        errors += [experiment.excess_sd or 0, experiment.excess_rel or 0]
        if not (setup.has_stated or validate.is_traced(errors) or any(errors)):
            raise InputError("the experiment has no errors at all: give an Instrument an sd or an uncertainty")
    return StudyJob(experiment, setup, statistic, drawings_of(experiment, setup.options.paired), precision)


def _groups(jobs: list[StudyJob]) -> list[list[int]]:
    """Jobs that differ in their numbers alone share one compilation."""
    groups: dict[Any, list[int]] = {}
    for index, job in enumerate(jobs):
        leaves, tree = jax.tree.flatten(job)
        groups.setdefault((tree, tuple(map(np.shape, leaves))), []).append(index)
    return list(groups.values())


def _unflatten(shapes: Any, flat: Any) -> Any:
    leaves, tree = jax.tree.flatten(shapes)
    ends = np.cumsum([0] + [math.prod(leaf.shape) for leaf in leaves])
    parts = (
        flat[..., a:b].reshape(flat.shape[:-1] + leaf.shape) for a, b, leaf in zip(ends, ends[1:], leaves, strict=False)
    )
    return jax.tree.unflatten(tree, [part[()] for part in parts])


def _identify(key: Array, runs: int, statistics: Any, jobs: list[StudyJob]) -> Identity:
    described = jax.random.key_data(key), runs, statistics, [job.describe() for job in jobs]

    def is_program(part: Any) -> bool:
        return isinstance(part, Program)

    def digest_with(describe: Callable[[Program], Any]) -> str:
        parts = jax.tree.map(lambda part: describe(part) if is_program(part) else part, described, is_leaf=is_program)
        return digest(parts)

    programs = filter(is_program, jax.tree.leaves(described, is_leaf=is_program))
    return Identity(
        whole=digest_with(lambda program: (program.code.digest, program.constants)),
        outline=digest_with(lambda program: None),
        sure=not any(program.code.objects for program in programs),
    )


def run_study(
    key: Any,
    experiment: Any,
    statistic: Callable[[Any], tuple[Any, Any, Any]],
    runs: Any,
    checkpoint: str | os.PathLike[str] | None,
    progress: Progress,
    precision: str,
    options: dict[str, Any],
) -> Study:
    """``statistic`` takes a job, and gives a callable pytree, the shapes of its results, and what identifies it."""
    validate.require_float64()
    key, runs = as_key(key), validate.as_count("runs", runs)
    validate.as_choice("precision", precision, ("float64", "float32"))
    grid = isinstance(experiment, list | tuple)
    jobs = [make_job(one, None, precision, options) for one in (experiment if grid else [experiment])]
    if not jobs:
        raise InputError("experiment is an empty list")
    groups = _groups(jobs)
    functions, shapes, identities = zip(*(statistic(jobs[group[0]]) for group in groups), strict=True)
    if len({str(jax.tree.map(lambda leaf: leaf.shape, each)) for each in shapes}) > 1:
        raise InputError("the statistic has different shapes for the grid's experiments: run them as separate studies")
    for group, function in zip(groups, functions, strict=True):
        for index in group:
            jobs[index] = replace(jobs[index], statistic=function)

    if inside_transform():
        if checkpoint is not None or progress:
            raise InputError("checkpoint and progress need a study that is not inside jit, vmap or grad")
        blocks = [runner.run_traced(job, key, stream, runs, job.numbers) for stream, job in enumerate(jobs)]
        centres = jax.lax.stop_gradient(jnp.stack([each.mean[0] for each in blocks]))
        sums = [jnp.sum(tally.addends(each, centre, jnp), axis=0) for each, centre in zip(blocks, centres, strict=True)]
        found = tally.moments(jnp.stack(sums), centres, jnp)
    else:
        size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes[0]))
        totals, file = tally.Tally(len(jobs), size), None
        if checkpoint is not None:
            file = Checkpoint(os.fspath(checkpoint), _identify(key, runs, identities, jobs), precision)
        _run_on_host(key, jobs, groups, runs, totals, file, progress)
        with np.errstate(invalid="ignore", divide="ignore"):
            found = tally.moments(totals.sums, totals.centres, np)
    mean, sd, stderr, failures = found if grid else (part[0] for part in found)
    return Study(_unflatten(shapes[0], mean), _unflatten(shapes[0], sd), _unflatten(shapes[0], stderr), failures, runs)


def _run_on_host(
    key: Array,
    jobs: list[StudyJob],
    groups: list[list[int]],
    runs: int,
    totals: tally.Tally,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> None:
    plans = [runner.make_plan(job.numbers) for job in jobs]
    for group in groups:
        short = runs * len(group) * jobs[group[0]].numbers <= SHORT
        plans[group[0]] = runner.make_plan(jobs[group[0]].numbers, quick=short)
    block = np.array([plan.block for plan in plans])

    def blocks_after(done: tally.Tally, most: int) -> Iterator[tuple[runner.Work, tally.Block]]:
        """Those that are not yet done, of the first ``most`` blocks of each experiment."""
        batches = (
            runner.Batch(_stacked(jobs, group), key, group, min(runs, most * plans[group[0]].block), plans[group[0]])
            for group in groups
        )
        compilers = min(cores(), len(groups), MAX_COMPILERS)
        for batch in in_order(runner.Batch.compile, batches, compilers, ahead=compilers):
            yield from batch.results(start=int(done.blocks[batch.streams].sum()))

    def rerun(count: int) -> tally.Tally:
        again = tally.Tally(*totals.centres.shape)
        for work, blocks in blocks_after(again, count):
            again.add(work.stream, blocks)
        return again

    if checkpoint is not None:
        checkpoint.resume(totals, runs, block, rerun)
        checkpoint.save(totals)  # a path that cannot be written is better found now
    done, saved = int(np.minimum(totals.blocks * block, runs).sum()), -math.inf
    with reporter(progress, runs * len(jobs)) as report:
        for work, blocks in blocks_after(totals, runs):
            totals.add(work.stream, blocks)
            done += int(work.runs.sum())
            if checkpoint is not None and (time.monotonic() - saved > CHECKPOINT_SECONDS or done == runs * len(jobs)):
                checkpoint.save(totals)
                saved = time.monotonic()
            report(done)


def _stacked(jobs: list[StudyJob], group: list[int]) -> StudyJob:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(jobs[k] for k in group))


@shielded
def study(
    key: Any,
    experiment: Experiment | Sequence[Experiment],
    statistic: Statistic,
    runs: int,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    precision: str = "float64",
    **fit_options: Any,
) -> Study:
    """Simulate and fit an experiment ``runs`` times, on all cores and devices, and average a statistic of the fits.

    Args:
        key: a JAX random key, or a seed.
        experiment: one ``Experiment``, or a list of them.
        statistic: a JAX function ``(fit, experiment, key)`` that returns an array, or a dict or tuple of them.
            ``key`` is the run's own, for drawing new readings.
        runs: for each experiment.
        checkpoint: a file in which the study keeps its state, and from which it resumes.
        progress: whether to show a bar (by default, on a terminal), or a function of the runs done and their total.
        precision: "float32" simulates and fits in single precision.
        fit_options: the keywords of ``fit``. ``model`` fits another curve than the true one.
    """
    if not callable(statistic):
        raise InputError("statistic must be a function (fit, experiment, key), and comes before runs")

    def prepared(job: StudyJob) -> tuple[Any, Any, Any]:
        program = freeze(
            lambda *args: jax.tree.map(jnp.asarray, statistic(*args)), *jax.eval_shape(_example, job), order=0
        )
        if not jax.tree.leaves(program.code.shapes):
            raise InputError("statistic returned nothing: return an array, or a dict or tuple of them")
        return program, program.code.shapes, program

    return run_study(key, experiment, prepared, runs, checkpoint, progress, precision, fit_options)
