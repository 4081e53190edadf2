"""Data of any kind, drawn by a user's function over a factorial of conditions."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import InputError, warn
from jaxcal.base.host import shielded
from jaxcal.base.pytrees import dropped, pytree, static
from jaxcal.base.results import copied
from jaxcal.base.tracing import is_traced
from jaxcal.base.types import Numbers, Parameters, PyTree
from jaxcal.calibration.data.sides import Origin
from jaxcal.runtime.programs import Program, freeze
from jaxcal.simulation import runner
from jaxcal.simulation.checkpoints import digest
from jaxcal.simulation.grids import Axes, Experiments, Labels, factorial, in_words, labels_of, points_of, suggestion
from jaxcal.simulation.jobs import Arguments, Job, Statistic, key_bits, key_from, make_job
from jaxcal.simulation.sampling import Drawing, draw_once, drawings_of, origins_of, with_origins
from jaxcal.simulation.schedules import Schedule, grouped
from jaxcal.simulation.staging import FUSED, Stages
from jaxcal.simulation.variates import without_derivative

Truth = Parameters | Callable[..., Parameters]
Condition = dict[str, Any]
NO_DERIVATIVE = (
    "a study has no derivative through a Scenario's generate, whose data may jump in ways that no run shows. Use an "
    "Experiment, compare studies at two values, or draw standard variates there and scale them in the statistic"
)


@contextlib.contextmanager
def traced_or_refused(name: str) -> Iterator[None]:
    """Name the user's function in any error that tracing it raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        if not isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError) and "trace" not in cause.lower():
            raise InputError(f"{name} raised {cause}") from error
        raise InputError(
            f"{name} cannot be traced by JAX ({cause}). It must be a pure function of its arguments that uses "
            "jax.numpy and jax.random, not NumPy. Write jnp.where in place of an if, and join comparisons with & or |"
        ) from error


def _keywords_of(function: Callable[..., object], skipped: int) -> tuple[list[str], list[str], bool]:
    """The names that it takes after its first arguments, those that it needs, and whether it takes any others."""
    try:
        every = list(inspect.signature(function).parameters.values())
    except ValueError:
        return [], [], True
    named = [each for each in every[skipped:] if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    needed = [each.name for each in named if each.default is each.empty]
    return [each.name for each in named], needed, any(each.kind == each.VAR_KEYWORD for each in every)


@shielded
class Scenario:
    """How the data of a simulation study are drawn, for ``evaluate`` and ``study``.

    Args:
        generate: a pure JAX function ``generate(key, **condition)`` that returns one run's data: an array, or any
            tuple, dict or other pytree of arrays and ``Readings``.
        truth: what the estimators aim at: an array, or a dict that names its numbers. It may also be a function that
            gives either, and takes some or all of the conditions as keywords. ``study`` needs none.
        conditions: a dict from a keyword of ``generate`` to a list of its values, or to a dict from a label to each
            value. Every combination is studied. Numbers share one compilation, unless they change a shape, as n does.

    Example:
        >>> def generate(key, n, sd):
        ...     return 5 + sd * jax.random.normal(key, (n,))
        >>> jc.Scenario(generate, 5.0, conditions={"n": [5, 20], "sd": [0.1, 1.0, 2.0]})
        Scenario(6 conditions: 2 of n by 3 of sd)
    """

    def __init__(self, generate: Callable[..., PyTree], truth: Truth | None = None, conditions: Axes | None = None):
        conditions = {} if conditions is None else conditions
        if not callable(generate) or not isinstance(conditions, Mapping):
            raise InputError("a Scenario takes a function, the truth, and a dict of conditions such as {'n': [5, 20]}")
        taken, needed, takes_any = _keywords_of(generate, 1)
        for name in conditions:
            if not isinstance(name, str) or not (takes_any or name in taken):
                raise InputError(f"generate takes no condition {name!r}{suggestion(name, taken)}")
            if name == "run":
                raise InputError("a condition cannot be called 'run', which replay needs for the run's number")
        for user, names in {"generate": needed, "truth": _keywords_of(truth, 0)[1] if callable(truth) else []}.items():
            for name in (name for name in names if name not in conditions):
                raise InputError(f"{user} needs {name!r}, which is not a condition{suggestion(name, conditions)}")
        self._generate, self._truth = generate, copied(truth)
        self._places, self._conditions, self._labels = factorial(conditions)

    def __len__(self) -> int:
        return len(self._conditions)

    def __repr__(self) -> str:
        return f"Scenario({len(self)} condition{'s' * (len(self) > 1)}{in_words(self._labels)})"


def truths_of(scenario: Scenario) -> list[Parameters]:
    """At each condition."""
    truth = scenario._truth
    if truth is None:
        raise InputError("this Scenario has no truth, against which the estimators could be judged: give it one")
    if not callable(truth):
        return [truth] * len(scenario)
    taken, _, takes_any = _keywords_of(truth, 0)
    return [truth(**{k: v for k, v in each.items() if takes_any or k in taken}) for each in scenario._conditions]


def _two_keys_each(key: Array, runs: int) -> tuple[Array, Array]:
    """The bits of each run's key for its data, and of that for its statistic."""
    data, own = jax.random.split(key)
    return key_bits(data, runs), key_bits(own, runs)


def _generated(shared: tuple[PyTree, PyTree], bits: Array) -> PyTree:
    generate, numbers = shared
    return generate(key_from(bits), numbers)


@pytree
@dataclass(frozen=True)
class DataJob(Job):
    """Data that a function draws in each run. The statistic gets them as they are."""

    generate: PyTree  # a callable one, of a key and ``numbers``
    numbers: PyTree  # the conditions that are traced, or an experiment
    truth: Numbers
    identity: PyTree = dropped(None)  # of an experiment, for a checkpoint
    constants: Condition | None = dropped(None)  # the conditions that are compiled into ``generate``

    def prepare(self, stages: Stages = FUSED) -> tuple[PyTree, Array]:
        return jax.tree.map(stages.xp.asarray, (self.numbers, self.truth))

    def noise(self, shared: PyTree, key: Array, runs: int, stages: Stages = FUSED) -> tuple[Array, Array]:
        return stages.once(_two_keys_each, key, runs=runs)

    def arguments(self, shared: PyTree, noise: tuple[Array, Array], stages: Stages = FUSED) -> Arguments:
        """The context holds the traced conditions and the truth."""
        data = stages.each(_generated, (self.generate, shared[0]), noise[0])
        return Arguments(data, shared, noise[1])

    def copy_of(self, data: PyTree) -> PyTree:
        """In containers of their own, which an estimator may change. Readings say again how they were simulated."""
        if isinstance(self.generate, _Simulation):
            return with_origins(data, self.generate.origins)
        return jax.tree.map(lambda leaf: leaf, data)

    def describe(self) -> PyTree:
        return self.identity or (self.generate, self.numbers), self.truth


def with_condition(statistic: Statistic, job: DataJob) -> Statistic:
    """From a user's statistic, whose second argument is the whole condition."""
    return lambda data, shared, key: statistic(data, (job.constants or {}) | shared[0], key)


@pytree
@dataclass(frozen=True)
class _Simulation:
    drawings: tuple[Drawing, ...] = static()
    origins: tuple[Origin, ...] = static()

    def __call__(self, key: Array, experiment: PyTree) -> PyTree:
        return draw_once(self.drawings, key, experiment)


class _Traced(NamedTuple):
    program: Program
    constants: dict[str, int]  # the place on its axis of each condition that is compiled into it


def _as_number(value: object) -> np.ndarray | None:
    """A condition's value as it would be traced; None if it is text, a function or the like.

    A whole number becomes a float, because JAX's integers wrap around where Python's do not, as in 10**-k.
    """
    if isinstance(value, bool) or not isinstance(value, int | float | np.number | np.ndarray | Array):
        return None
    number = np.array(value)
    if number.dtype.kind == "i" and not number.ndim:
        return number.astype(float) if abs(int(number)) <= 2**53 else None
    return number if number.dtype.kind in "if" else None


def _draw(generate: Callable[..., PyTree], condition: Condition, key: Array, traced: Condition) -> PyTree:
    return jax.tree.map(jnp.asarray, generate(key, **(condition | traced)))


def _numbers_in(program: Program) -> str:
    return digest(program.code.digest, *program.constants)


def _trace(generate: Callable[..., PyTree], condition: Condition, numbers: Condition, place: dict[str, int]) -> _Traced:
    """With as many of the conditions' ``numbers`` traced as leave the data's shapes and kinds as they are."""
    key, drawing = jax.random.key(0, impl="threefry2x32"), functools.partial(_draw, generate, condition)

    def shapes_with(traced: Condition) -> PyTree:
        shapes = jax.eval_shape(drawing, key, traced)
        return jax.tree.map(lambda leaf: f"{leaf.shape} {jnp.issubdtype(leaf.dtype, jnp.floating)}", shapes)

    with traced_or_refused("generate"):
        expected = shapes_with({})
    if not jax.tree.leaves(expected):
        raise InputError("generate returned nothing: return the data, as an array or a tuple or dict of them")
    traced: Condition = {}
    for more in (numbers, *({name: value} for name, value in numbers.items())):
        with contextlib.suppress(Exception):  # whatever fails now is the fault of a traced condition
            if not more.keys() <= traced.keys() and str(shapes_with(traced | more)) == str(expected):
                traced |= more
    program = freeze(drawing, key, traced, order=0)
    if is_traced(program):
        program = jax.tree.map(functools.partial(without_derivative, NO_DERIVATIVE), program)
    elif _numbers_in(program) != _numbers_in(freeze(drawing, key, traced, order=0)):
        raise InputError(
            "generate gives other numbers each time that it is called with one key. It is called once for all runs, "
            "so random numbers from NumPy would be the same in each: draw them with jax.random from the key"
        )
    if not any(atom is program.code.jaxpr.invars[0] for each in program.code.jaxpr.eqns for atom in each.invars):
        warn("generate does not use its key, so every run has the same data: draw them with jax.random from the key")
    return _Traced(program, {name: k for name, k in place.items() if name not in traced})


def _jobs_of(scenario: Scenario, truths: list[np.ndarray], keeps: bool) -> Iterator[tuple[DataJob, Hashable]]:
    """Each with a mark that tells the traces apart."""
    traces: dict[Hashable, list[_Traced]] = {}
    for condition, place, truth in zip(scenario._conditions, scenario._places, truths, strict=True):
        numbers = {name: found for name, value in condition.items() if (found := _as_number(value)) is not None}
        alike = traces.setdefault(tuple((name, each.shape, each.dtype) for name, each in numbers.items()), [])
        trace = next((each for each in alike if each.constants.items() <= place.items()), None)
        if trace is None:
            alike.append(trace := _trace(scenario._generate, condition, numbers, place))
        traced = {name: value for name, value in numbers.items() if name not in trace.constants}
        constants = {name: condition[name] for name in trace.constants}
        yield DataJob(trace.program, traced, truth, constants=constants, keeps=keeps), id(trace)


def _simulations_of(experiments: Experiments, truths: list[np.ndarray], keeps: bool) -> Iterator[tuple[DataJob, None]]:
    for point, truth in zip(points_of(experiments, {}), truths, strict=True):
        if point.options:
            raise InputError("each estimator makes its own fit, so the grid can have no axis of the fit's options")
        identity = make_job(point.experiment, "float64", {}, keeps).describe()
        generate = _Simulation(drawings_of(point.experiment, always=True), origins_of(point.experiment))
        yield DataJob(generate, point.experiment, truth, identity, keeps=keeps), None


def _size_of(job: DataJob) -> runner.Size:
    is_users = isinstance(job.generate, Program)
    shapes = job.generate.code.shapes if is_users else jax.eval_shape(job.generate, jax.random.key(0), job.numbers)
    return runner.Size(runner.numbers_in(shapes), max(max(leaf.shape, default=1) for leaf in jax.tree.leaves(shapes)))


def schedule_of_data(
    key: Array, source: Scenario | Experiments, runs: int, keeps: bool, truths: list[np.ndarray] | None = None
) -> Schedule:
    """For statistics of the raw data. Each condition has a random stream of its own."""
    if isinstance(source, Scenario):
        jobs, marks = zip(*_jobs_of(source, truths or [np.zeros(0)] * len(source), keeps), strict=True)
    else:
        jobs, marks = zip(*_simulations_of(source, truths or [], keeps), strict=True)
    groups = grouped(jobs, marks)
    sizes = {index: size for group in groups for size in [_size_of(jobs[group[0]])] for index in group}
    return Schedule(key, runs, jobs, list(range(len(jobs))), [sizes[k] for k in range(len(jobs))], groups)


def labels_in(source: Scenario | Experiments) -> Labels:
    return source._labels if isinstance(source, Scenario) else labels_of(source)
