"""How often each kind of interval holds the truth."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.tracing import if_concrete
from jaxcal.base.types import Numbers, Seed, Values
from jaxcal.calibration.data.covariances.family import Objects
from jaxcal.calibration.estimation.curves import as_x
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.core.numerics import safe_sqrt
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.progress import Progress
from jaxcal.simulation import variates
from jaxcal.simulation.experiment import Experiment, behaviours, columns_of, ties
from jaxcal.simulation.grids import Grid, points_of
from jaxcal.simulation.instrument import Behaviour
from jaxcal.simulation.jobs import Preparation, Prepared, StudyJob
from jaxcal.simulation.results import Coverage, as_coverage
from jaxcal.simulation.sampling import OTHER_STREAMS, excess_variance
from jaxcal.simulation.scenarios import Scenario
from jaxcal.simulation.studies import run_studies

INTERVALS = ("region", "parameters", "profile", "band", "pointwise", "predict", "multiple", "inverse")
OF_PARAMETERS = INTERVALS[:3]
BAND_POINTS = 33
GAMMA = 0.01


def _new_reading(key: Array, behaviour: Behaviour, objects: Numbers, true: Array) -> Array:
    """One reading of new objects at ``true``, by an instrument whose stated errors are given at ``objects``."""
    stated = behaviour.stated

    def errors(key: Array, level: Array) -> Array:
        factor = stated.factor_at(level, objects)
        sizes = [*stated.sizes_at(level, objects).values(), safe_sqrt(behaviour.reading_variance(level, factor))]
        sizes += [behaviour.run_deviation(level, factor, objects)] if "run_sd" in behaviour.faults else []
        sizes += [behaviour.faults["run_sd_rel"] * level] if "run_sd_rel" in behaviour.faults else []
        if (family := stated.covariance) is not None:
            read = Objects(objects, jnp.ones_like(objects), None)
            sizes.append(jnp.sqrt(family.of_new_reading(family.first_sizes(read), level, jnp.ones_like(level), read)))
        error = jnp.sum(jnp.stack(sizes) * variates.standard(key, behaviour.law, (len(sizes),), true.dtype))
        if "outlier_rate" in behaviour.faults:
            error += variates.outliers(jax.random.fold_in(key, OTHER_STREAMS), behaviour.faults, (), true.dtype)
        return error

    return true + jax.vmap(errors)(jax.random.split(key, true.size), true.ravel()).reshape(true.shape)


@pytree
@dataclass(frozen=True)
class Covers:
    level: Numbers
    at: Numbers | None
    interval: str = static()

    def __call__(self, fit: Fit, experiment: Experiment, key: Array) -> Array:
        dtype = fit.params.dtype
        if self.interval == "region":
            return fit.test(experiment.params).pvalue >= 1 - self.level
        if self.interval in OF_PARAMETERS:
            method = "profile" if self.interval == "profile" else "linearised"
            return fit.confint(self.level, method).contains(experiment.params)
        x = self._places(experiment, dtype)
        *predictors, response = behaviours(experiment)
        y = experiment.model(x, experiment.params)
        if self.interval in ("band", "pointwise"):
            holds = fit.band(x, self.level, simultaneous=self.interval == "band").contains(y)
            return jnp.all(holds) if self.interval == "band" else holds
        own, reading = jax.random.split(key)
        if experiment.excess_sd is not None or experiment.excess_rel is not None:
            deviation = safe_sqrt(excess_variance(ties(experiment), y))
            y = y + deviation * variates.standard(own, response.law, y.shape, dtype)
        if self.interval == "inverse":
            signal = _new_reading(reading, response, experiment.y_true, y)
        keys = variates.for_each_predictor(reading, len(predictors))
        each = zip(keys, predictors, columns_of(experiment), map(jnp.asarray, columns_of(experiment, x)), strict=True)
        readings = [_new_reading(*arguments) for arguments in each]
        if self.interval == "inverse":
            given = [None, *readings[1:]] if len(readings) > 1 else None
            return fit.inverse(signal, level=self.level, given=given).contains(columns_of(experiment, x)[0])
        new = as_x(readings)

        def holds_with(u: Values | None) -> Array:
            if self.interval == "predict":
                return fit.predict(new, u, level=self.level).contains(y)
            return fit.predict_multiple(new, alpha=1 - self.level, gamma=GAMMA, u=u).contains(y)

        setup = solved_of(fit).setup
        if any(each.replicated or each.faults for each in predictors) or setup.has_stated or not setup.has_exact_x:
            return holds_with(None)
        # A fit cannot tell that x is exact. Someone who knows it says so.
        exact = sum(each.sd for each in predictors) == 0
        return jnp.where(exact, holds_with(as_x([0.0] * len(predictors))), holds_with(None))

    def _places(self, experiment: Experiment, dtype: DTypeLike) -> Array:
        """The true x at which the curve is judged."""
        if self.at is not None:
            return jnp.asarray(self.at, dtype)
        if self.interval == "band" and experiment.model.predictors > 1:
            return jnp.asarray(experiment.x_true)
        low = jnp.min(experiment.x_true, axis=0)
        high = jnp.max(experiment.x_true, axis=0)
        fractions = np.linspace(0, 1, BAND_POINTS, dtype=dtype) if self.interval == "band" else 0.5
        if experiment.model.logarithmic:
            low = jnp.min(jnp.where(experiment.x_true > 0, experiment.x_true, high))
            return low * (high / low) ** fractions
        return low + (high - low) * fractions


def judging(interval: str, level: Values, at: Values | None) -> Preparation:
    """The statistic that says whether an interval holds the truth."""
    validate.as_choice("interval", interval, INTERVALS)
    level = validate.one_number("level", validate.as_probability("level", level))
    if at is not None and interval in OF_PARAMETERS:
        raise InputError(f"at does not apply to interval={interval!r}")
    covers = Covers(level, None if at is None else validate.as_finite("at", at), interval)

    def prepare(job: StudyJob) -> Prepared:
        true = job.experiment.model
        fitted = job.setup.model
        if interval in OF_PARAMETERS and len(true.names) != len(fitted.names):
            raise InputError(
                f"the fitted {fitted.equation} has other parameters than the true curve: use interval='band'"
            )
        points = () if covers.at is None else covers.at.shape[: -1 if true.predictors > 1 else None]
        shape = () if interval in ("region", "band") else (len(true.names),) if interval in OF_PARAMETERS else points
        return Prepared(covers, jax.ShapeDtypeStruct(shape, bool), (interval, level, covers.at))

    return prepare


@if_concrete()
def _as_typed(points: Numbers) -> list[str] | None:
    """The values (m, 1) of one predictor."""
    return [f"{x:.10g}" for x in points[:, 0]] if points.shape[1] == 1 else None


def entries_of(interval: str, experiment: Experiment, at: Values | None) -> tuple[str, ...]:
    """A name for each of an experiment's rates."""
    if interval in ("parameters", "profile"):
        return tuple(
            f"{'profile of' if interval == 'profile' else 'parameter'} {name}" for name in experiment.model.names
        )
    if interval in ("region", "band"):
        return ("band at all given x" if at is not None and interval == "band" else interval,)
    if at is None:
        return (f"{interval} at mid-range",)
    points = validate.as_float("at", at).reshape(-1, experiment.model.predictors)
    places = _as_typed(points) or [f"x[{k}]" for k in range(len(points))]
    return tuple(f"{interval} at {place}" for place in places)


@entry_point
def coverage(
    key: Seed,
    experiment: Experiment | Sequence[Experiment] | Grid,
    runs: int,
    level: float = 0.95,
    *,
    interval: str = "region",
    at: Values | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    precision: str = "float64",
    **fit_options: Any,
) -> Coverage:
    """The share of simulated runs in which an interval holds the truth.

    Args:
        key: a JAX random key, or a seed.
        experiment: one ``Experiment``, a list of them, or a ``Grid``.
        runs: for each experiment.
        level: the nominal one.
        interval: "region" (all parameters jointly), "parameters" or "profile" (each one), "band" (the whole curve),
            "pointwise" (the curve at each x), or for one new reading "predict", "multiple" (alpha = 1 - level,
            gamma = 0.01) or "inverse" (with several predictors, for the first).
        at: the true x at which the last five are judged. The default is the middle of the objects' range, and for
            the band 33 points across it.
        checkpoint: as in ``study``.
        progress: as in ``study``.
        precision: as in ``study``.
        **fit_options: the keywords of ``fit``. ``model`` fits another curve than the true one.

    Returns:
        A ``Coverage``.

    Example:
        >>> experiment = jc.Experiment(np.linspace(1, 10, 10), [1.0, 2.0], jc.Instrument(0.1, 3), jc.Instrument(u=0.2))
        >>> print(f"{jc.coverage(0, experiment, runs=10_000).rate:.2f}")
        0.95
    """
    if isinstance(experiment, Scenario):
        raise InputError("coverage fits an Experiment. For the coverage of intervals in a Scenario, use evaluate")
    statistics = [(judging(interval, level, at), checkpoint)]
    (outcome,) = run_studies(key, experiment, statistics, runs, fit_options, progress, precision)
    return as_coverage(outcome, entries_of(interval, points_of(experiment, {})[0].experiment, at))
