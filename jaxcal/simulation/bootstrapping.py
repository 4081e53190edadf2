"""Refitting simulated or resampled data, to see a fit's uncertainty without linearising it."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import FitError, InputError, warn
from jaxcal.base.findings import warning_lines
from jaxcal.base.host import inside_transform
from jaxcal.base.labelled import u_is_not_the_level
from jaxcal.base.pytrees import pytree, static
from jaxcal.base.results import result
from jaxcal.base.tracing import in_numpy, is_traced, namespace
from jaxcal.base.types import Numbers, PyTree, Seed, Values
from jaxcal.calibration.data.sides import Side
from jaxcal.calibration.estimation.components.base import has_columns
from jaxcal.calibration.estimation.components.functions import to_sizes
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import at_point, intervals
from jaxcal.calibration.inference.checks import NewValues, Uncertainties, new_values, probability
from jaxcal.calibration.inference.intervals import Interval
from jaxcal.calibration.inference.predictions import predict_at
from jaxcal.calibration.models.base import Frame
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.core import small
from jaxcal.core.bounds import landing
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.core.observations import Variables
from jaxcal.runtime import extrema
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.devices import entry_point
from jaxcal.runtime.keys import KeyBits, with_keys, without_keys
from jaxcal.runtime.packing import to_device
from jaxcal.runtime.progress import Progress, reporter
from jaxcal.simulation import doubts, runner
from jaxcal.simulation.batches import Batch, plan_for
from jaxcal.simulation.experiment import fitted_behaviour, fitted_errors
from jaxcal.simulation.sampling import Drawing, Noise, Sampler, choose_drawings, drawn_setup, make_sampler
from jaxcal.simulation.short import ShortBatch, is_short
from jaxcal.simulation.staging import FUSED, Stages
from jaxcal.simulation.variates import as_key, for_each_predictor

METHODS = ("percentile", "studentised")
# Bootstraps are often repeated, for one fit after another, so only a very short one runs in stages.
VERY_SHORT = 1e6


class _Refit(NamedTuple):
    """What is kept of each refit."""

    params: Array
    stderr: Array
    wald: Array  # of the original estimates, in this refit's covariance
    frame: Frame | None
    coefficients: Array
    basis: Array
    theta: Array
    factor: Array
    unbounded: tuple[Array, Array] | None  # the parameters and coefficients after one more step, free of any bounds

    def as_pivot(self) -> "_Refit":
        """Errors over their uncertainties must have one law whatever the truth, and a bound nearby cuts that off."""
        if self.unbounded is None:
            return self
        return self._replace(params=self.unbounded[0], coefficients=self.unbounded[1])


def _unbounded(solved: Solved) -> tuple[Array, Array]:
    step = solved.relinearise()[1]
    coefficients = landing(None, solved.solution.params, step.lower, step.coordinates)
    return solved.curve.to_params(coefficients), coefficients


def _sampler_of(solved: Solved, resample: bool, drawings: tuple[Drawing, ...]) -> Sampler:
    solved = jax.tree.map(jnp.asarray, solved)
    setup, factor = solved.setup, solved.solution.factor
    behaviours = tuple(fitted_behaviour(solved, k) for k in range(len(setup.sides)))
    if not resample:
        true = tuple(replace(side, mean=mean) for mean, side in zip(solved.true_values, setup.sides, strict=True))
        return make_sampler(replace(setup, sides=true), behaviours, fitted_errors(solved, None), factor, drawings)
    # No choice of objects shows an error that they all share, so those are drawn.
    sampler = make_sampler(setup, behaviours, {}, factor, drawings)
    return replace(
        sampler,
        truth=tuple(Side(side.mean, None, replace(side.stated, dofs=None)) for side in setup.sides),
        sources=tuple(source for source in sampler.sources if not source.shape),
        behaviours=tuple(replace(behaviour, faults={}) for behaviour in behaviours),
    )


def _choices(key: Array, runs: int, objects: int | None) -> tuple[Array, Array | None]:
    """The key of a block's errors; and if ``objects`` are resampled, those that each run has chosen."""
    data, rows = jax.random.split(key)
    return data, None if objects is None else jax.random.randint(rows, (objects, runs), 0, objects)


def _drawn(shared: tuple[Sampler, Setup], noise: tuple[Noise, Array | None]) -> Setup:
    (sampler, setup), (variates, chosen) = shared, noise
    if chosen is None:
        return drawn_setup(shared, variates)
    pairs = zip(sampler.readings(variates), setup.sides, strict=True)
    return replace(setup, sides=tuple(replace(old, mean=new.mean) for new, old in pairs)).take(chosen)


def _kept_of(original: Array, solved: Solved) -> _Refit:
    """Of one refit, for a fit with the ``original`` parameters."""
    solution, estimates = solved.solution, solved.estimates
    unbounded = None if solved.setup.bounds is None else _unbounded(solved)
    beyond = 0 if unbounded is None else unbounded[0] - estimates.params
    wald = jnp.sum(intervals.displacement(solved, original - beyond) ** 2)
    kept = solution.params, solution.basis, solved.values.theta, solution.factor, unbounded
    return _Refit(estimates.params, estimates.stderr, wald, solved.frame, *kept)


@pytree
@dataclass(frozen=True)
class BootstrapJob:
    solved: Solved
    resample: bool = static()
    drawings: tuple[Drawing, ...] = static()

    @property
    def size(self) -> runner.Size:
        setup = self.solved.setup
        return runner.Size(runner.numbers_in(setup), setup.rows, is_serial=setup.has_serial)

    def prepare(self, stages: Stages = FUSED) -> tuple[Sampler, Setup]:
        sampler = stages.once(_sampler_of, self.solved, resample=self.resample, drawings=self.drawings)
        setup, params = jax.tree.map(stages.xp.asarray, (self.solved.setup, self.solved.estimates.params))
        return sampler, setup if setup.model.linear else replace(setup, start=params)

    def noise(self, shared: PyTree, key: Array, runs: int, stages: Stages = FUSED) -> tuple[Noise, Array | None]:
        data, chosen = stages.once(_choices, key, runs=runs, objects=self.solved.setup.rows if self.resample else None)
        return shared[0].noise(data, (runs,), stages), chosen

    def run(self, shared: PyTree, noise: tuple[Noise, Array | None], stages: Stages = FUSED) -> _Refit:
        refitted = stages.solve(stages.each(_drawn, shared, noise))
        return stages.each(_kept_of, self.solved.estimates.params, refitted)

    def reduce(self, results: _Refit, wanted: Array) -> _Refit:
        return jax.tree.map(lambda leaf: namespace(leaf).moveaxis(leaf, -1, 0), results)


@entry_point
@result
class BootstrapInterval(Interval):
    """``u`` is the standard deviation of the refits' values, and ``bias`` their mean less ``value``."""

    bias: Array = None  # type: ignore[assignment]

    @property
    def cov(self) -> Array:
        """The covariance (m, m) of the refits' values."""
        shared = self._shared.reshape(self.value.size, -1)
        return shared @ shared.T


def _quantiles(values: Array, probabilities: Values) -> Array:
    """Over the first axis, leaving out NaN. NumPy sorts far faster than XLA does on a CPU."""
    xp = namespace(values, probabilities)
    return xp.nanquantile(xp.asarray(values), xp.asarray(probabilities), axis=0)


def _interval(
    like: Interval, values: Array, u: Array, level: Numbers | float, method: str, labels: tuple[str, ...] = ()
) -> BootstrapInterval:
    """From each refit's values and standard uncertainties, (runs, ...)."""
    xp = namespace(like, values)
    like, values, u = in_numpy((like, values, u))
    errors = values - like.value[None]
    good = ~xp.isnan(errors)
    bias = xp.nanmean(errors, axis=0)
    deviations = xp.where(good, errors - bias[None], 0) / xp.sqrt(good.sum(axis=0) - 1)[None]
    tails = [(1 - level) / 2, (1 + level) / 2]
    if validate.as_choice("method", method, METHODS) == "percentile":
        lower, upper = like.value[None] + _quantiles(errors, tails)
    else:
        pivots = xp.where(u == 0, 0, errors / xp.where(u == 0, 1, u))
        upper, lower = like.value[None] - like.u[None] * _quantiles(xp.where(good, pivots, np.nan), tails)
    sd, shared = xp.sqrt((deviations**2).sum(axis=0)), xp.moveaxis(deviations, 0, -1)
    fields = like.value, sd, lower, upper, like.dof, like.extrapolated, shared, labels, like.exact_reading, bias
    return to_device(BootstrapInterval(*fields))


def _as_refitted(solved: Solved, refit: _Refit) -> Solved:
    theta = to_sizes(solved.setup, refit.theta)
    return solved.with_solution(
        refit.frame, params=refit.coefficients, basis=refit.basis, theta=theta, factor=refit.factor
    )


@compiled()
def _predictions(solved: Solved, refits: _Refit, key: KeyBits, new: NewValues) -> tuple[Array, Array]:
    """Each refit's prediction from its own draw of the new reading, and the standard uncertainty that it states."""
    setup, runs, count = solved.setup, len(refits.params), len(solved.setup.predictors)
    keys = for_each_predictor(jax.random.fold_in(with_keys(key), 1), count)  # 0 is the refits' stream

    def drawn(k: int, x: Array, u: Array | None, replicates: Array, index: Array) -> tuple[Array, Array]:
        """A predictor's readings, and standard variates to spare."""
        reading = at_point.new_reading(solved, k, x, u, replicates)
        common = jax.random.normal(jax.random.fold_in(keys[k], 0), (runs, 2 + len(setup.sides[k].stated.run_errors)))
        noise = jax.random.normal(jax.random.fold_in(keys[k], 1 + index), (2, runs))
        own = safe_sqrt(reading.variance.value - jnp.sum(reading.shared**2)) * noise[0]
        return x + own + small.matmul(common[:, : len(reading.shared)], reading.shared), noise[1]

    def at(xs: Variables, us: Uncertainties, replicates: Variables, index: Array) -> tuple[Array, Array]:
        readings, spare = zip(*(drawn(k, xs[k], us[k], replicates[k], index) for k in range(count)), strict=True)
        found = jax.vmap(lambda one, xs: predict_at(_as_refitted(solved, one), xs, us, replicates))(refits, readings)
        deviation = safe_sqrt(predict_at(solved, xs, us, replicates).deviation.variance.value)
        return found.value + deviation * spare[0], safe_sqrt(found.first_order.value)

    found = at_point.each(at, *new, jnp.arange(np.prod(new.shape, dtype=int)).reshape(new.shape), chunk=1)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)


@compiled()
def _largest_deviation(solved: Solved, refits: _Refit, x: Numbers, true: Array) -> Array:
    """Each refit's largest distance from the original curve over x, in its own standard uncertainties."""

    def distance(x: Array, true: Array, refit: _Refit) -> Array:
        refitted = _as_refitted(solved, refit)
        x0, y0 = refitted.curve.origin
        miss = at_point.height(refitted, x - x0) - (true - y0)
        return safe_divide(jnp.abs(miss), jnp.linalg.norm(at_point.loadings(refitted, x - x0)))

    def further(largest: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        return extrema.of_two(True, largest, jax.vmap(functools.partial(distance, *point))(refits)), None

    points = jnp.reshape(x, (true.size, *x.shape[true.ndim :])), true.ravel()
    return jax.lax.scan(further, jnp.zeros_like(refits.wald), points)[0]


@entry_point
@pytree
@dataclass(frozen=True, repr=False)
class Bootstrap:
    """The refits of a bootstrap. Those that failed hold NaN, and are left out of every interval."""

    _fit: Fit
    _refits: _Refit
    _key: Array
    _resampled: bool = static(False)

    @property
    def params(self) -> Array:
        """Each refit's parameters, (runs, p)."""
        return self._refits.params

    @property
    def failures(self) -> Array:
        """The number of refits that failed."""
        params = in_numpy(self.params)
        return to_device(namespace(params).isnan(params[:, 0]).sum())

    def confint(self, level: Numbers | float = 0.95, method: str = "percentile") -> BootstrapInterval:
        """Each parameter's interval, as a ``BootstrapInterval`` (p,).

        Args:
            level: the probability that an interval holds the truth.
            method: "studentised" allows for estimated variances and for bias, which "percentile" does not.
        """
        return self._doubted(self._parameters(level, method), level, method)

    def _refits_for(self, method: str) -> _Refit:
        return self._refits.as_pivot() if method == "studentised" else self._refits

    def _parameters(self, level: Numbers | float, method: str) -> BootstrapInterval:
        refits = self._refits_for(method)
        found = _interval(self._fit.confint(level), refits.params, refits.stderr, level, method, self._fit.names)
        lower, upper = (intervals.within_bounds(solved_of(self._fit).setup, end) for end in (found.lower, found.upper))
        return replace(found, lower=lower, upper=upper)

    def _doubts(self, found: BootstrapInterval, level: Numbers | float) -> list[str]:
        return doubts.of_percentiles(found, float(level), len(self.params), estimated_afresh=self._resampled)

    def _doubted(self, found: BootstrapInterval, level: Numbers | float, method: str) -> BootstrapInterval:
        if method == "percentile" and not is_traced(found, level):
            for doubt in self._doubts(found, level):
                warn(doubt)
        return found

    def warnings(self) -> list[str]:
        """Why the parameters' 95 % percentile intervals cannot be trusted, each with the better interval."""
        few = doubts.of_resampling(solved_of(self._fit).setup) if self._resampled else []
        return few + self._doubts(self._parameters(0.95, "percentile"), 0.95)

    @u_is_not_the_level
    def predict(
        self,
        x: Values,
        u: Values | None = None,
        replicates: Values = 1,
        level: Numbers | float = 0.95,
        method: str = "percentile",
    ) -> BootstrapInterval:
        """As ``Fit.predict``, with the new reading's error drawn too. ``method`` is as in ``confint``."""
        new = new_values(solved_of(self._fit), "predict", x, u, replicates)
        validate.require_memory(
            "this prediction", 64.0 * len(self.params) * np.prod(new.shape), "use fewer runs or fewer x"
        )
        values, stated = _predictions(solved_of(self._fit), self._refits_for(method), without_keys(self._key), new)
        found = _interval(self._fit.predict(x, u, replicates, level), values, stated, level, method)
        return self._doubted(found, level, method)

    def critical_value(self, level: Numbers | float = 0.95) -> Array:
        """The c for which (estimate - params)' cov^-1 (estimate - params) <= c is the joint region at ``level``."""
        return to_device(_quantiles(self._refits.wald, probability(solved_of(self._fit), "level", level)))

    def band(self, x: Values, level: Numbers | float = 0.95) -> Interval:
        """The curve plus and minus c times ``u``, with c chosen to hold the true curve at all the given x at once.

        Args:
            x: (m,).
            level: the probability that an interval holds the truth.

        Returns:
            An ``Interval`` (m,).
        """
        plain = self._fit.band(x, level)
        refits = self._refits.as_pivot()
        largest = _largest_deviation(solved_of(self._fit), refits, validate.as_float("x", x), plain.value)
        value, u = in_numpy((plain.value, plain.u))
        half_width = _quantiles(largest, level) * u
        return replace(plain, lower=to_device(value - half_width), upper=to_device(value + half_width))

    def __repr__(self) -> str:
        if is_traced(self):
            return "Bootstrap(traced)"
        heading = f"{len(self.params)} refits, of which {self.failures} failed. Percentile intervals, 95 %:"
        blocks = heading, str(self._parameters(0.95, "percentile")), warning_lines(self.warnings())
        return "\n".join(filter(None, blocks))


def make_job(fit: Fit, resample: bool) -> BootstrapJob:
    setup = solved_of(fit).setup
    if setup.options.sandwich and not (resample and setup.options.sandwich is True):
        raise InputError(
            "a bootstrap would draw independent errors of the stated sizes, which sandwich does not assume. "
            + ("Use resample=True" if setup.options.sandwich is True else "Use the fit's own intervals")
        )
    if resample and any(side.stated.covariance for side in setup.sides):
        raise InputError("resampling moves the objects, and a Covariance needs each in its place: leave resample out")
    if resample and setup.has_matrix:
        raise InputError(
            "resampling needs independent objects, and this fit has a covariance matrix: leave resample out"
        )
    if not setup.redundancy and (resample or not (setup.has_stated or setup.has_replicates)):
        raise InputError("the fit has as many points as parameters, so there is nothing to draw from: add objects")
    if resample and any(each.ties_objects for each in setup.components):
        raise InputError(
            "resampling needs independent objects, and with by_run they share their runs: leave resample out"
        )
    if resample:
        return BootstrapJob(solved_of(fit), True, (Drawing(),) * len(setup.sides))
    behaviours = tuple(fitted_behaviour(solved_of(fit), k) for k in range(len(setup.sides)))
    drawings = []
    for k, (side, behaviour) in enumerate(zip(setup.sides, behaviours, strict=True)):
        if side.values is not None and side.values.ndim == 2 and (behaviour.faults or has_columns(setup, k)):
            drawings.append(Drawing(side.values.shape[1], whole=True))
        elif setup.has_exact_x and k in setup.predictors:
            drawings.append(Drawing(exact=True))
        else:
            drawings += choose_drawings((behaviour,), correlated=False, paired=False)
    return BootstrapJob(solved_of(fit), False, tuple(drawings))


def _batch_of(job: BootstrapJob, key: Array, runs: int) -> Batch | ShortBatch:
    if is_short(runs, job.size, VERY_SHORT):
        return ShortBatch([job], key, [0], runs, job.size)
    stacked = jax.tree.map(lambda leaf: np.asarray(leaf)[None], job)
    on = runner.devices_for(job, key, runs)
    return Batch(stacked, key, [0], runs, plan_for(job.size, 1, runs, on), on)


@entry_point
def bootstrap(key: Seed, fit: Fit, runs: int, *, resample: bool = False, progress: Progress = None) -> Bootstrap:
    """Repeat a fit on many new data sets, on all cores and devices.

    Args:
        key: a JAX random key, or a seed.
        fit: a ``Fit``.
        runs: the number of data sets. They are drawn about the fitted true values with the fit's uncertainties, which
            is the Monte Carlo method of JCGM 101.
        resample: draw objects with replacement instead, which assumes less and needs more objects.
        progress: whether to show a bar (by default, on a terminal), or a function of the runs done and their total.

    Returns:
        A ``Bootstrap``.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be the result of fit or fit_implicit, not {type(fit).__name__}")
    key, runs = as_key(key), validate.as_count("runs", runs, least=2)
    job, size = make_job(fit, resample), len(fit.names)
    validate.require_memory(
        f"keeping {runs} refits", 24.0 * runs * (size**2 + 3 * size + 8), "use fewer runs, or a study"
    )
    if inside_transform():
        blocks = runner.run_traced(job, key, 0, runs, job.size, lanes=True)
        refits = jax.tree.map(lambda leaf: jnp.concatenate(leaf)[:runs], blocks)
        return Bootstrap(fit, refits, key, job.resample)

    parts, done = [], 0
    with reporter(progress, runs) as report:
        for work, blocks in _batch_of(job, key, runs).compile().results():
            parts.append(jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), blocks))
            report(done := done + int(work.runs.sum()))
    refits = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:runs], *parts)
    failures = int(np.isnan(refits.params[:, 0]).sum())
    if failures > runs - 2:
        raise FitError(f"{failures} of {runs} refits failed: the model is too weakly determined to bootstrap")
    if failures > 0.01 * runs:
        warn(f"{failures} of {runs} refits failed and are left out: intervals may be too narrow")
    for doubt in doubts.of_resampling(job.solved.setup) if job.resample else []:
        warn(doubt)
    return Bootstrap(fit, jax.device_put(refits), key, job.resample)
