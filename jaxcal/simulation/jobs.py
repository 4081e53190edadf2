"""What one run of a study does: draw data, perhaps fit them, and take a statistic."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError, Status
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.tracing import if_concrete, possibly
from jaxcal.base.types import PyTree
from jaxcal.calibration.arguments import check_values
from jaxcal.calibration.estimation.batches import shaped_as_one_of_many
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.runtime.programs import Program, freeze
from jaxcal.simulation import runner, tally, variates
from jaxcal.simulation.experiment import Experiment, behaviours, planned_setup, ties
from jaxcal.simulation.sampling import (
    Drawing,
    Noise,
    Sampler,
    as_data,
    drawings_of,
    drawn_setup,
    sampler_of,
    with_single_readings,
)
from jaxcal.simulation.staging import FUSED, Stages

# Of a fit, its experiment and a key; or of a scenario's data, their condition and a key.
Statistic = Callable[[Any, Any, Array], PyTree]
# This is folded into a run's key for the single readings that only a replay draws.
REPLAYED = 2**30
NOT_DRAWN = (
    "the statistic needs the single readings, and this study has not drawn them: with normal errors it draws only "
    "their means and their scatter, so values is None. To get them, study the data themselves, as in "
    "study(key, Scenario(lambda key: simulate(key, experiment)), lambda data, _, key: ..., runs), where data is (x, y) "
    "and fit(*data) is the fit"
)


@pytree
@dataclass(frozen=True)
class Several:
    """Statistics of the same runs. In a short study each has a program of its own."""

    statistics: tuple[Statistic, ...]

    def joined(self, results: tuple[PyTree, ...], context: PyTree) -> PyTree:
        """What is kept of their results, which may be those of many runs."""
        return results

    def __call__(self, subject: PyTree, context: PyTree, key: Array) -> PyTree:
        return self.joined(tuple(statistic(subject, context, key) for statistic in self.statistics), context)


class Arguments(NamedTuple):
    """Those of a statistic."""

    subject: PyTree  # the run's fit, or its data
    context: PyTree  # the experiment, or the conditions; all runs share it
    bits: Array  # of the run's own key


def _statistic_of_run(shared: tuple[Statistic, PyTree], own: tuple[PyTree, Array]) -> PyTree:
    statistic, context = shared
    subject, bits = own
    return jax.tree.map(jnp.asarray, statistic(subject, context, key_from(bits)))


def _take(statistic: Statistic, arguments: Arguments, stages: Stages) -> PyTree:
    if isinstance(statistic, Several):
        results = tuple(_take(each, arguments, stages) for each in statistic.statistics)
        return statistic.joined(results, arguments.context)
    return stages.each(_statistic_of_run, (statistic, arguments.context), (arguments.subject, arguments.bits))


@dataclass(frozen=True, kw_only=True)
class Job:
    """One point of a study. A run draws data, and gives a statistic of them and whether its fit succeeded."""

    statistic: PyTree = None  # a callable one, once the schedule has set it
    precision: str = static("float64")
    keeps: bool = static(False)  # it gives every run's values, beside each block's moments
    is_short: bool = static(False)  # its data are few enough for it to run in stages

    def prepare(self, stages: Stages = FUSED) -> PyTree:
        """What all runs share."""
        raise NotImplementedError

    def noise(self, shared: PyTree, key: Array, runs: int, stages: Stages = FUSED) -> tuple[PyTree, Array]:
        """What the data of a block's runs are made from, and the bits of the statistic's key in each run."""
        raise NotImplementedError

    def arguments(self, shared: PyTree, noise: tuple[PyTree, Array], stages: Stages = FUSED) -> Arguments:
        raise NotImplementedError

    def succeeded(self, arguments: Arguments, stages: Stages) -> Array:
        return stages.xp.ones(arguments.bits.shape[:-1], bool)

    def data(self, shared: PyTree, noise: tuple[PyTree, Array]) -> PyTree:
        """One run's data, for a user to look at."""
        return self.arguments(shared, noise).subject

    def describe(self) -> PyTree:
        """What defines the runs, in terms that do not change between releases."""
        raise NotImplementedError

    @property
    def has_two_t_laws(self) -> bool:
        return False

    def full_precision(self) -> contextlib.AbstractContextManager:
        """Recent GPUs multiply float32 matrices in TF32 by default, whose ten bits would drown the errors."""
        return jax.default_matmul_precision("highest") if self.precision == "float32" else contextlib.nullcontext()

    def run(self, shared: PyTree, noise: tuple[PyTree, Array], stages: Stages = FUSED) -> tuple[PyTree, Array]:
        with self.full_precision():
            arguments = self.arguments(shared, noise, stages)
            return _take(self.statistic, arguments, stages), self.succeeded(arguments, stages)

    def reduce(self, results: tuple[PyTree, Array], wanted: Array) -> tally.Block:
        return tally.reduce_block(*results, wanted, self.keeps)

    def frozen(self, statistic: Statistic) -> Program:
        """A user's statistic, traced for this job."""
        subject, context, bits = jax.eval_shape(_example, self)
        example = subject, context, jax.eval_shape(key_from, bits)
        with self.full_precision():
            return freeze(lambda *arguments: jax.tree.map(jnp.asarray, statistic(*arguments)), *example, order=0)


class _ForShapes(Stages):
    def solve(self, setup: Setup) -> Solved:
        """The estimator is traced at its padded size, as a short study will need it."""
        return shaped_as_one_of_many(setup)


@jax.jit
def _example(job: Job) -> Arguments:
    """Arguments for the statistic; only their shapes mean anything."""
    shared = job.prepare()
    noise = jax.tree.map(lambda leaf: leaf[..., 0], job.noise(shared, jax.random.key(0), 1))
    return job.arguments(shared, noise, _ForShapes() if job.is_short else FUSED)


def _gaps_in(results: PyTree) -> int:
    """How many of a statistic's own results are None."""
    own = jax.tree.leaves(results, is_leaf=lambda each: type(each) not in (dict, list, tuple))
    return sum(each is None for each in own)


def key_bits(key: Array, runs: int) -> Array:
    """A key for each run, as bits (2, runs)."""
    return jax.random.bits(key, (2, runs), jnp.uint32)


def key_from(bits: Array) -> Array:
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def _keys_of_block(key: Array, runs: int) -> tuple[Array, Array]:
    """The key of a block's data, and the bits of the statistic's key in each run."""
    data, own = jax.random.split(key)
    return data, key_bits(own, runs)


@pytree
@dataclass(frozen=True)
class StudyJob(Job):
    """An experiment whose readings are fitted in each run. The statistic gets the fit."""

    experiment: Experiment
    setup: Setup
    drawings: tuple[Drawing, ...] = static()

    def cast(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: a.astype(self.precision) if jnp.issubdtype(a.dtype, jnp.floating) else a, tree)

    def prepare(self, stages: Stages = FUSED) -> tuple[Sampler, Setup, Experiment]:
        sampler = stages.once(sampler_of, self.experiment, drawings=self.drawings)
        return self.cast(jax.tree.map(stages.xp.asarray, (sampler, self.setup, self.experiment)))

    def noise(self, shared: PyTree, key: Array, runs: int, stages: Stages = FUSED) -> tuple[Noise, Array]:
        data, bits = stages.once(_keys_of_block, key, runs=runs)
        return shared[0].noise(data, (runs,), stages), bits

    def arguments(self, shared: PyTree, noise: tuple[Noise, Array], stages: Stages = FUSED) -> Arguments:
        sampler, setup, experiment = shared
        variates, bits = noise
        drawn = stages.each(drawn_setup, (sampler, setup), variates)
        return Arguments(Fit(stages.solve(drawn)), experiment, bits)

    def succeeded(self, arguments: Arguments, stages: Stages) -> Array:
        return stages.xp.asarray(arguments.subject.status) == int(Status.OK)

    def data(self, shared: PyTree, noise: tuple[Noise, Array]) -> PyTree:
        sides = drawn_setup(shared[:2], noise[0]).sides
        sides = jax.tree.map(lambda a: a.astype(float) if jnp.issubdtype(a.dtype, jnp.floating) else a, sides)
        keys = jax.random.split(jax.random.fold_in(key_from(noise[1]), REPLAYED), len(sides))
        return as_data(map(with_single_readings, keys, sides, self._widths))

    def frozen(self, statistic: Statistic) -> Program:
        """If a statistic fails or gives None for want of the single readings, which are seldom drawn, say so."""
        try:
            program = super().frozen(statistic)
        except Exception as error:
            if self._traces_with_single_readings(statistic):
                raise InputError(NOT_DRAWN) from error
            raise
        gaps = _gaps_in(program.code.shapes)
        if gaps and (whole := self._traces_with_single_readings(statistic)) and _gaps_in(whole.code.shapes) < gaps:
            raise InputError(NOT_DRAWN)
        return program

    def _traces_with_single_readings(self, statistic: Statistic) -> Program | None:
        def with_values(fit: Fit, experiment: Experiment, key: Array) -> PyTree:
            solved = solved_of(fit)
            sides = tuple(map(partial(with_single_readings, key), solved.setup.sides, self._widths))
            return statistic(Fit(replace(solved, setup=replace(solved.setup, sides=sides))), experiment, key)

        with contextlib.suppress(Exception):
            return Job.frozen(self, with_values)
        return None

    @property
    def _widths(self) -> list[int]:
        """The most replicates that each instrument takes of an object."""
        return [int(np.max(each.replicates)) for each in behaviours(self.experiment)]

    @property
    def numbers(self) -> int:
        drawn = len(self.experiment.x_true) * max(drawing.width or 1 for drawing in self.drawings)
        return max(runner.numbers_in(self.setup, self.experiment), drawn)

    @property
    def has_two_t_laws(self) -> bool:
        if len({each.law for each in behaviours(self.experiment) if each.law.name == "t"}) < 2:
            return False
        sampler = jax.eval_shape(StudyJob.prepare, self)[0]
        return variates.begin_with_two_t(list(dict.fromkeys(law for law, _ in sampler.requests())))

    def describe(self) -> PyTree:
        experiment = self.experiment
        setup = self.setup
        instruments = [behaviour.keywords() for behaviour in behaviours(experiment)]
        models = [(model.equation, getattr(model, "program", None)) for model in (experiment.model, setup.model)]
        truth = {name: getattr(experiment, name) for name in ("x_true", "params", "corr_xy", "cov_xy")}
        analysis = {name: getattr(setup, name) for name in ("start", "fixed", "corr_xy", "cov_xy")}
        later = {name: getattr(setup, name) for name in ("bounds", "variance_ratio", "groups")}
        analysis |= {name: given for name, given in later.items() if given is not None}
        options = {name: value for name, value in setup.options._asdict().items() if value}
        return instruments, models, truth | ties(experiment), analysis, options, self.precision


class Prepared(NamedTuple):
    """A statistic, made ready for one kind of job."""

    function: Statistic  # a callable pytree
    shapes: PyTree  # of its results
    identity: PyTree  # what a checkpoint knows it by
    nested: bool = False  # it makes many fits of its own in each run


Preparation = Callable[[Any], Prepared]  # of a job


@if_concrete()
def _require_resolution(setup: Setup, experiment: Experiment) -> None:
    """float32 must resolve the errors of the means, and hold their squares' squares."""
    for label, side, instrument in zip(setup.labels, setup.sides, behaviours(experiment), strict=True):
        type_a = instrument.reading_variance(side.mean, side.stated.factors(side.mean)) / side.counts
        errors = np.sqrt(side.stated.independent_variance(side.mean) + type_a)
        fine = (errors == 0) | ((errors > 1e-5 * np.abs(side.mean)) & (errors > 1e-8) & (errors < 1e8))
        problem = "float32 needs it above 1e-5 of the value, and within 1e-8 to 1e8: use float64"
        validate.require(f"the error of {label}", errors, fine, problem)


def make_job(experiment: Experiment, precision: str, options: dict[str, Any], keeps: bool) -> StudyJob:
    setup = check_values(planned_setup(experiment, **options))
    if precision == "float32":
        _require_resolution(setup, experiment)
    errors = [size for each in behaviours(experiment) for size in (each.sd, *each.faults.values())]
    if not (setup.has_stated or any(map(possibly, [*errors, experiment.excess_sd, experiment.excess_rel]))):
        raise InputError("the experiment has no errors at all: give an Instrument an sd or an uncertainty")
    return StudyJob(experiment, setup, drawings_of(experiment, setup.options.paired), precision=precision, keeps=keeps)
