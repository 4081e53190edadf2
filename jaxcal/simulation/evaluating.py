"""Several estimators on the same simulated data: what is recorded of each in one run."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError, warn
from jaxcal.base.labelled import by_name
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.tracing import require_outside_transforms
from jaxcal.base.types import Parameters, PyTree, Seed
from jaxcal.calibration.inference.intervals import Interval, names_in
from jaxcal.calibration.result import Fit
from jaxcal.core.distributions import coverage_factor
from jaxcal.multivariate import ClassicalFit, EivFit
from jaxcal.multivariate.outcome import Uncertain
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.progress import Progress
from jaxcal.simulation.bootstrapping import Bootstrap
from jaxcal.simulation.experiment import Experiment
from jaxcal.simulation.grids import Experiments, Grid, points_of
from jaxcal.simulation.jobs import Prepared, Several
from jaxcal.simulation.measures import COLUMNS, KEPT, Evaluation, Records, evaluation_of
from jaxcal.simulation.replaying import Runs
from jaxcal.simulation.runner import holds_runs
from jaxcal.simulation.scenarios import DataJob, Scenario, labels_in, schedule_of_data, traced_or_refused, truths_of
from jaxcal.simulation.studies import Path, figures_of
from jaxcal.simulation.variates import as_key

Estimator = Callable[[Any, Array], object]
OF_A_LINE = {"intercept": "a", "slope": "b"}
OWN_INTERVAL = ("value", "u", "dof", "lower", "upper")


class Answer(NamedTuple):
    """What an estimator gave in one run. Each array has the truth's shape."""

    value: Array
    u: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    covers: Array | None = None


class _Aim(NamedTuple):
    truth: Array
    names: tuple[str, ...]  # of its numbers, if the truth has any
    level: float


def _of_dict(given: Mapping[str, Any], aim: _Aim) -> Answer:
    if aim.names and set(given) == set(aim.names):
        return Answer(jnp.array([given[name] for name in aim.names], float))
    if "value" not in given or not set(given) <= set(OWN_INTERVAL) or ("lower" in given) != ("upper" in given):
        raise InputError(
            f"it gave a dict of {', '.join(map(str, given))}. Its keys must be the truth's names; or value, with any "
            "of u, dof, and both lower and upper"
        )
    value, u, dof, lower, upper = (jnp.asarray(given[name], float) if name in given else None for name in OWN_INTERVAL)
    assert value is not None
    if lower is None and u is not None:
        half_width = coverage_factor(aim.level, jnp.array(jnp.inf) if dof is None else dof) * u
        lower, upper = value - half_width, value + half_width
    return jax.tree.map(lambda each: each + jnp.zeros_like(value), Answer(value, u, lower, upper))


def _require_shape(value: Array, truth: Array, remedy: str = "") -> None:
    if value.shape != truth.shape and not value.size == truth.size == 1:
        raise InputError(f"its estimate has the shape {value.shape}, and the truth has {truth.shape}{remedy}")


def _of_interval(given: Interval, aim: _Aim) -> Answer:
    """Its numbers are paired with the truth's by name, and then it may have more; or else by position."""
    names, places = names_in(given), np.arange(aim.truth.size)
    wanted = [OF_A_LINE.get(name.lower(), name) for name in aim.names] if names == ("a", "b") else aim.names
    if wanted and set(wanted) <= set(names):
        places = np.array([names.index(name) for name in wanted])
    else:
        remedy = f". To judge only some of {', '.join(names)}, name those in the truth" if len(names) > 1 else ""
        _require_shape(given.value, aim.truth, remedy)
        if len(names) > 1 and aim.names and names[0] != "b0":  # those of a function's parameters say nothing
            warn(f"an estimator's {', '.join(names)} are paired by position with the truth's {', '.join(aim.names)}")
    sources = np.zeros(given.value.size, int)  # for each of its numbers, the truth's that it is compared with
    sources[places] = np.arange(aim.truth.size)
    covers = given.contains(aim.truth.ravel()[sources].reshape(given.value.shape))
    found = Answer(given.value, given.u, given.lower, given.upper, covers)
    return jax.tree.map(lambda each: each.ravel()[places].reshape(aim.truth.shape), found)


def _answer(given: Any, aim: _Aim) -> tuple[Answer, tuple[str, ...]]:
    """From any kind of result; and the names of its numbers, if it has any."""
    succeeded, names = getattr(given, "status", 0) == 0, tuple[str, ...]()
    if isinstance(given, Fit | Bootstrap | Uncertain):
        given = given.interval(aim.level) if isinstance(given, Uncertain) else given.confint(aim.level)
    if isinstance(given, Interval):
        found, names = _of_interval(given, aim), names_in(given)
    elif isinstance(given, Mapping):
        found = _of_dict(given, aim)
    elif isinstance(given, ClassicalFit | EivFit):
        found = Answer(given.slope)
    elif isinstance(given, Array | np.ndarray | np.number | int | float | list | tuple):
        found = Answer(jnp.asarray(given, float))
    else:
        raise InputError(
            f"it gave a {type(given).__name__}: return a Fit, an Interval, an Estimate, an array or a dict"
        )
    _require_shape(found.value, aim.truth)
    found = jax.tree.map(jnp.ravel, found)
    if found.covers is None and found.lower is not None:
        found = found._replace(covers=(found.lower <= aim.truth.ravel()) & (aim.truth.ravel() <= found.upper))
    succeeded &= jnp.all(jnp.isfinite(found.value)) & ~jnp.any(jnp.isnan(jnp.stack(jax.tree.leaves(found[:4]))))
    return jax.tree.map(lambda each: jnp.where(succeeded, each.astype(float), jnp.nan), found), names


def _records(answers: Sequence[Answer], truth: Array, keep: bool) -> Records:
    """The quantities whose means give every measure and its error. All of a failed estimator's are NaN."""
    own: list[dict[str, Any]] = []
    for value, u, lower, upper, covers in answers:
        error = value - truth.ravel()
        own.append({"bias": error, "mse": error**2, "cube": error**3})
        own[-1] |= {} if u is None else {"variance": u**2}
        own[-1] |= {} if lower is None or upper is None else {"coverage": covers, "width": upper - lower}
    pairs = [
        {name: first[name] - second[name] for name in first.keys() & second.keys() - {"cube", "variance"}}
        for first, second in itertools.combinations(own, 2)
    ]
    kept = [{name: each for name in KEPT if keep and (each := getattr(found, name)) is not None} for found in answers]
    return Records(kept, own, pairs)


@pytree
@dataclass(frozen=True)
class _Estimators(Several):
    keep: bool = static()

    def joined(self, results: tuple[Answer, ...], context: tuple[PyTree, Array]) -> Records:
        with np.errstate(all="ignore"):  # an interval may be infinite
            return _records(results, context[1], self.keep)


def _truths(source: Scenario | Experiments) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """At each condition; and the names of their numbers, if they have any."""
    given: Sequence[Parameters]
    if isinstance(source, Scenario):
        given = [by_name(each) for each in truths_of(source)]
    else:
        experiments = [point.experiment for point in points_of(source, {})]
        given = [dict(zip(each.model.names, each.params, strict=True)) for each in experiments]
    names = [tuple(map(str, each)) if isinstance(each, Mapping) else () for each in given]
    truths = [validate.as_finite("truth", [*each.values()] if isinstance(each, Mapping) else each) for each in given]
    if len({(own, truth.shape) for own, truth in zip(names, truths, strict=True)}) > 1:
        raise InputError("the truth has other names or another shape at some conditions: evaluate those separately")
    if not truths[0].size or (names[0] and truths[0].ndim > 1):
        raise InputError("truth must be a number, an array, or a dict from a name to each single number")
    return list(map(np.asarray, truths)), names[0]


@entry_point
def evaluate(
    key: Seed,
    scenario: Scenario | Experiment | Sequence[Experiment] | Grid,
    estimators: Mapping[str, Estimator],
    runs: int,
    level: float = 0.95,
    *,
    keep: bool = False,
    checkpoint: Path = None,
    progress: Progress = None,
) -> Evaluation:
    """Compare estimators on the same simulated data, on all cores and devices.

    An estimator fails in a run if its result has a status other than zero, or holds a NaN. That costs no other its run.

    Args:
        key: a JAX random key, or a seed.
        scenario: a ``Scenario``. It may also be an ``Experiment``, a list of them or a ``Grid``, whose data are the
            readings (x, y), and whose truth is the parameters.
        estimators: a dict from a name to a JAX function ``(data, key)``. It returns a ``Fit``, a ``Bootstrap``, an
            ``Interval``, a multivariate estimate, or an array of the truth's shape. An interval of its own is a dict
            of "value" with "u" (and perhaps "dof"), or with "lower" and "upper", or both.
        runs: at each condition.
        level: of the intervals that are not made by the estimators themselves.
        keep: keep every run's estimates, uncertainties and intervals, at 8 bytes a number.
        checkpoint: as in ``study``.
        progress: as in ``study``.

    Returns:
        An ``Evaluation``.

    Example:
        >>> scenario = jc.Scenario(lambda key: 5 + jax.random.normal(key, (9,)), truth=5.0)
        >>> estimators = {"mean": lambda data, key: data.mean(), "median": lambda data, key: jnp.median(data)}
        >>> jc.evaluate(0, scenario, estimators, runs=20_000).table()["rmse"].round(1).tolist()
        [0.3, 0.4]
    """
    validate.require_float64()
    require_outside_transforms("evaluate cannot run inside jit, vmap or grad: use study there")
    if not (isinstance(estimators, Mapping) and estimators and all(map(callable, estimators.values()))):
        raise InputError("estimators must be a dict from a name to a function (data, key), and come before runs")
    if not isinstance(scenario, Scenario | Experiment | Grid | list | tuple):
        raise InputError(f"scenario must be a Scenario, an Experiment or a Grid, not {type(scenario).__name__}")
    key, runs, keep = as_key(key), validate.as_count("runs", runs), validate.as_flag("keep", keep)
    level = float(validate.one_number("level", validate.as_probability("level", level)))
    (truths, names), labels, offered = _truths(scenario), labels_in(scenario), []
    for name in (name for name, _ in labels if name in COLUMNS):
        raise InputError(f"a condition cannot be called {name!r}, which is a column of the table")

    def answer_of(name: str, job: DataJob, data: PyTree, context: tuple[PyTree, Array], key: Array) -> Answer:
        with traced_or_refused(f"the estimator {name!r}"):
            answer, own = _answer(estimators[name](job.copy_of(data), key), _Aim(context[1], names, level))
        offered.append(own)
        return answer

    def prepare(job: DataJob) -> Prepared:
        programs = tuple(job.frozen(partial(answer_of, name, job)) for name in estimators)
        shapes = jax.eval_shape(partial(_records, keep=keep), [each.code.shapes for each in programs], job.truth)
        nested = any(holds_runs(each.code.jaxpr) for each in programs)
        return Prepared(_Estimators(programs, keep), shapes, (programs, list(map(str, estimators))), nested)

    schedule = schedule_of_data(key, scenario, runs, keep, truths)
    part = schedule.prepare(prepare)
    kept = sum(leaf.size for leaf in jax.tree.leaves(part.shapes.kept))
    (figures,) = figures_of(schedule, [part], [checkpoint], progress, np.zeros(0), kept)
    numbered = tuple(f"value{list(index)}" if index else "value" for index in np.ndindex(truths[0].shape))
    parameters = names or next(filter(None, offered), numbered)
    shape = (len(truths),) * bool(labels) + (runs, *truths[0].shape)
    return evaluation_of(figures, part.shapes, tuple(map(str, estimators)), parameters, labels, shape, Runs(schedule))
