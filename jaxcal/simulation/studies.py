"""Any statistic of a fit, over many simulated runs and a grid of experiments, reduced as it goes."""

import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError, warn
from jaxcal.base.host import inside_transform
from jaxcal.base.tracing import require_concrete
from jaxcal.base.types import Numbers, PyTree, Seed, Values
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.margins import Margins
from jaxcal.runtime.progress import Progress
from jaxcal.simulation.experiment import Experiment
from jaxcal.simulation.grids import Experiments, Grid, points_of
from jaxcal.simulation.jobs import Job, Preparation, Prepared, Statistic
from jaxcal.simulation.rates import moving
from jaxcal.simulation.replaying import Runs, listed
from jaxcal.simulation.results import Study
from jaxcal.simulation.runner import holds_runs
from jaxcal.simulation.scenarios import (
    DataJob,
    Scenario,
    labels_in,
    schedule_of_data,
    traced_or_refused,
    with_condition,
)
from jaxcal.simulation.schedules import Part, Schedule, Task, make_schedule
from jaxcal.simulation.sketches import Sketch
from jaxcal.simulation.tally import Figures, Tally
from jaxcal.simulation.variates import as_key


def users_statistic(statistic: Statistic) -> Preparation:
    def prepare(job: Job) -> Prepared:
        if isinstance(job, DataJob):
            with traced_or_refused("statistic(data, condition, key)"):
                program = job.frozen(with_condition(statistic, job))
        else:
            program = job.frozen(statistic)
        if not jax.tree.leaves(program.code.shapes):
            raise InputError("statistic returned nothing: return an array, or a dict or tuple of them")
        return Prepared(program, program.code.shapes, program, holds_runs(program.code.jaxpr))

    return prepare


def _unflatten(shapes: PyTree, flat: Numbers, keep_truth: bool = False) -> PyTree:
    """From arrays whose last axis runs over all numbers of the statistic, to its own structure."""
    leaves, tree = jax.tree.flatten(shapes)
    parts = []
    start = 0
    for leaf in leaves:
        part = flat[..., start : start + math.prod(leaf.shape)].reshape(flat.shape[:-1] + leaf.shape)
        parts.append((part.astype(bool) if keep_truth and leaf.dtype == bool else part)[()])
        start += math.prod(leaf.shape)
    return jax.tree.unflatten(tree, parts)


def _with_derivatives(figures: tuple[PyTree, ...], margins: list[Margins], runs: int) -> list[PyTree]:
    arrays = zip(*map(jax.tree.leaves, figures), strict=True)
    moved = [moving(runs, len(margins) == 1, *each) for each in zip(arrays, margins, strict=True)]
    return [jax.tree.unflatten(jax.tree.structure(figures[0]), each) for each in zip(*moved, strict=True)]


def _as_probabilities(quantiles: Values | None) -> np.ndarray:
    if quantiles is None:
        return np.zeros(0)
    require_concrete(quantiles, "quantiles must be concrete numbers: close over them")
    probabilities = validate.as_probability("quantiles", quantiles)
    if probabilities.ndim > 1 or not probabilities.size:
        raise InputError("quantiles must be a list of probabilities, such as [0.05, 0.5, 0.95]")
    return np.ravel(probabilities)


Path = str | os.PathLike[str] | None


def _require_room(part: Part, experiments: int, runs: int, sketched: bool, kept: int, copies: int) -> None:
    if kept:
        needed = 8.0 * copies * runs * kept * experiments
        remedy = "use fewer runs, or ask for quantiles"
        validate.require_memory(f"keeping the values of {runs * experiments:,} runs", needed, remedy)
    if sketched:
        needed = 8.0 * copies * part.size * Sketch(runs).most_held
        validate.require_memory(f"finding the quantiles of {part.size:,} values", needed, "use a smaller statistic")


def figures_of(
    schedule: Schedule,
    parts: list[Part],
    paths: list[Path],
    progress: Progress,
    probabilities: np.ndarray,
    kept: int | None,
) -> list[Figures]:
    """Run a schedule, and store each run's first ``kept`` numbers of a statistic; with None, all."""
    if inside_transform():
        if progress or any(path is not None for path in paths):
            raise InputError("checkpoint and progress need a study that is not inside jit, vmap or grad")
        return [schedule.run_traced(part, probabilities) for part in parts]
    more = ({"quantiles": probabilities} if probabilities.size else {}) | ({"keep": 1} if kept != 0 else {})
    schedule = schedule.placed(parts, more, [path is None for path in paths])
    tasks = []
    for part, path in zip(parts, paths, strict=True):
        count = len(schedule.jobs)
        stored = part.size if kept is None else kept
        _require_room(part, count, schedule.runs, bool(probabilities.size), stored, copies=1 if path is None else 3)
        checkpoint = None if path is None else schedule.checkpoint(os.fspath(path), part, more)
        tasks.append(Task(part, Tally(count, part.shapes, schedule.runs, probabilities.tolist(), stored), checkpoint))
    schedule.run(tasks, progress)
    return [task.tally.figures() for task in tasks]


def _counted_nans(figures: Figures, runs: int) -> np.ndarray:
    """The runs whose fit succeeded, and whose statistic was NaN all the same. It warns if there are any."""
    nans = np.maximum(runs - figures.counted - figures.failures[:, None], 0)
    if nans.any():
        warn(
            f"the statistic was NaN in up to {nans.max():,} of {runs:,} runs, which are left out of its figures "
            "and may bias them: see nans, failed_runs and replay"
        )
    return nans


def run_studies(
    key: Seed,
    experiment: Experiments | Scenario,
    statistics: Sequence[tuple[Preparation, Path]],
    runs: int,
    options: dict[str, Any],
    progress: Progress = None,
    precision: str = "float64",
    quantiles: Values | None = None,
    keep: bool = False,
) -> list[Study]:
    """A study of each statistic, with its checkpoint if it has one. They share their fits."""
    validate.require_float64()
    key = as_key(key)
    runs = validate.as_count("runs", runs)
    probabilities = _as_probabilities(quantiles)
    keep = validate.as_flag("keep", keep)
    validate.as_choice("precision", precision, ("float64", "float32"))
    if not isinstance(experiment, Scenario):
        schedule = make_schedule(key, points_of(experiment, options), runs, precision, keep or bool(probabilities.size))
    elif options or precision != "float64":
        raise InputError(f"{min(options, default='precision')} does not apply to a Scenario, whose data are not fitted")
    else:
        schedule = schedule_of_data(key, experiment, runs, keep or bool(probabilities.size))
    parts = [schedule.prepare(statistic) for statistic, _ in statistics]
    labels = labels_in(experiment)
    all_figures = figures_of(
        schedule, parts, [path for _, path in statistics], progress, probabilities, None if keep else 0
    )
    # A single experiment has no axis of points.
    points = slice(None) if labels or isinstance(experiment, Grid) else 0

    def as_study(shapes: PyTree, figures: Figures) -> Study:
        mean, sd, stderr = (_unflatten(shapes, each[points]) for each in (figures.mean, figures.sd, figures.stderr))
        if figures.margins is not None:
            mean, sd, stderr = _with_derivatives((mean, sd, stderr), figures.margins, runs)
        outcome = Study(mean, sd, stderr, figures.failures[points], runs).extended(
            quantiles=_unflatten(shapes, figures.quantiles[:, points]) if probabilities.size else None,
            values=_unflatten(shapes, figures.values[points], keep_truth=True) if keep else None,
            _levels=tuple(probabilities.tolist()),
            _labels=labels,
        )
        if figures.failed_runs is None:  # it ran under a transform
            return outcome
        nans = _unflatten(shapes, _counted_nans(figures, runs)[points])
        return outcome.extended(nans=nans, failed_runs=listed(figures.failed_runs, labels), _runs=Runs(schedule))

    return [as_study(part.shapes, figures) for part, figures in zip(parts, all_figures, strict=True)]


@entry_point
def study(
    key: Seed,
    experiment: Experiment | Sequence[Experiment] | Grid | Scenario,
    statistic: Statistic,
    runs: int,
    *,
    quantiles: Values | None = None,
    keep: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    precision: str = "float64",
    **fit_options: Any,
) -> Study:
    """Simulate and fit an experiment ``runs`` times, on all cores and devices, and summarise a statistic of the fits.

    Args:
        key: a JAX random key, or a seed.
        experiment: one ``Experiment``, a list of them, a ``Grid``, or a ``Scenario``.
        statistic: a JAX function ``(fit, experiment, key)`` that returns an array, or a dict or tuple of them.
            ``key`` is the run's own, for drawing new readings. For a scenario nothing is fitted, and the arguments are
            ``(data, condition, key)``, with the condition as a dict.
        runs: for each experiment.
        quantiles: probabilities (q,) at which to find the statistic's quantiles, within 0.001 in rank.
        keep: keep every run's statistic, at 8 bytes a number.
        checkpoint: a file in which the study keeps its state, and from which it resumes.
        progress: whether to show a bar (by default, on a terminal), or a function of the runs done and their total.
        precision: "float32" simulates and fits in single precision.
        **fit_options: the keywords of ``fit``. ``model`` fits another curve than the true one.

    Returns:
        A ``Study``.

    Example:
        >>> experiment = jc.Experiment(np.linspace(1, 10, 10), [1.0, 2.0], jc.Instrument(0.1, 3), jc.Instrument(u=0.2))
        >>> slopes = jc.study(0, experiment, lambda fit, *_: fit.params[1], 10_000)
        >>> print(f"{slopes.mean:.2f} with an sd of {slopes.sd:.3f}")
        2.00 with an sd of 0.025
    """
    if not callable(statistic):
        raise InputError("statistic must be a function (fit, experiment, key), and comes before runs")
    statistics = [(users_statistic(statistic), checkpoint)]
    return run_studies(key, experiment, statistics, runs, fit_options, progress, precision, quantiles, keep)[0]
