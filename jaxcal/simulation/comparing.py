"""The same simulated work on JAX's devices and on one CPU device: whether they agree, and how fast each is."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.calibration.data.covariances.public import Covariance
from jaxcal.calibration.fitting import fit
from jaxcal.calibration.many.fitting import fit_many
from jaxcal.calibration.models import polynomial
from jaxcal.calibration.result import Fit
from jaxcal.runtime.threads import cores, in_order
from jaxcal.simulation.bootstrapping import bootstrap
from jaxcal.simulation.covering import coverage
from jaxcal.simulation.evaluating import evaluate
from jaxcal.simulation.experiment import Experiment
from jaxcal.simulation.instrument import Instrument
from jaxcal.simulation.sampling import simulate
from jaxcal.simulation.scenarios import Scenario
from jaxcal.simulation.studies import study

# With this number of runs even the smallest case is a long study, and so runs on the devices.
LONG = 2**18
# The first runs of a study that are compared one by one. On the CPU they are a short study, which compiles quickly.
COMPARED_RUNS = 2**14
SECONDS = 2.0
TRUE = np.linspace(10, 20, 10)


class Comparison(NamedTuple):
    compared: int  # runs, or figures of all runs; none if there is no other device
    differing: int
    largest: float  # difference, in standard uncertainties
    rate: float  # runs a second on JAX's devices
    cpu_rate: float


class Case(NamedTuple):
    """Both functions take a number of runs."""

    figures: Callable[[int], Any]  # a row for each thing that is compared, in units of about its scatter
    work: Callable[[int], Any] | None = None  # what is timed, if not that
    allowed: float = 1e-6  # the most by which a figure may differ
    runs: int | None = None  # if it always takes the same number


def _experiment(degree: int = 1, **stated: Any) -> Experiment:
    instruments = Instrument(0.05, 5), Instrument(0.05, 5, **(stated or {"u_rel_common": 0.005}))
    return Experiment(TRUE, [0, 3, 0.1, 0.01][: degree + 1], *instruments, polynomial(degree))


def _errors(fit: Fit, experiment: Experiment, key: Array) -> Array:
    return (fit.params - experiment.params) / fit.stderr


def _figures(fit: Fit, experiment: Experiment, key: Array) -> Array:
    """Each has a scatter of about 1. The test of a contrast multiplies matrices."""
    at = (15.0 ** np.arange(len(fit.names)))[None].astype(fit.params.dtype)
    statistics = jnp.stack([fit.test(at @ experiment.params, at).statistic, fit.chi2])
    return jnp.concatenate([_errors(fit, experiment, key), jnp.log(fit.stderr), jnp.sqrt(statistics)])


def _run_for_run(experiment: Callable[[], Experiment], precision: str = "float64") -> Case:
    """float32 resolves these readings to about 1e-3 of their uncertainty."""
    keywords: dict[str, Any] = {"precision": precision, "progress": False}
    return Case(
        figures=lambda runs: study(1, experiment(), _figures, runs, keep=True, **keywords).values[:COMPARED_RUNS],
        work=lambda runs: coverage(0, experiment(), runs, **keywords),
        allowed=0.03 if precision == "float32" else 1e-6,
    )


def _evaluated(runs: int) -> np.ndarray:
    scenario = Scenario(lambda key: jax.random.normal(key, (9,)), truth=0.0)
    estimators = {
        "mean": lambda data, key: {"value": data.mean(), "u": data.std(ddof=1) / 3, "dof": 8},
        "median": lambda data, key: jnp.median(data),
    }
    table = evaluate(1, scenario, estimators, runs, progress=False).table()
    return np.column_stack([table[name] / table[f"{name}_mcse"] for name in ("bias", "rmse")])


def _quantiles(runs: int) -> np.ndarray:
    return study(1, _experiment(), _errors, runs, quantiles=[0.1, 0.5, 0.9], progress=False).quantiles


def _refits(runs: int) -> np.ndarray:
    original = fit(*simulate(1, _experiment()))
    return np.asarray(bootstrap(1, original, runs, progress=False).params) / np.asarray(original.stderr)


@cache
def _data_sets(count: int) -> np.ndarray:
    return np.array([TRUE, 3 * TRUE])[:, None] + 0.05 * np.random.default_rng(1).normal(size=(2, count, len(TRUE)))


def _many(runs: int) -> np.ndarray:
    fits = fit_many(*_data_sets(runs), u_x=0.05, u_y=0.05, progress=False)
    return np.asarray(fits.params) / np.asarray(fits.stderr)


@partial(jax.jit, static_argnums=0)
def _gradient(runs: int) -> Array:
    """Of the logarithm of the slope's mean uncertainty, in those of the two instruments' sd."""

    def log_u(log_sds: Array) -> Array:
        x, y = (Instrument(sd, 5) for sd in jnp.exp(log_sds))
        return jnp.log(study(1, Experiment(TRUE, [0, 3], x, y), lambda fit, *_: fit.stderr[1], runs).mean)

    return jax.grad(log_u)(jnp.log(jnp.array([0.05, 0.05])))[:, None]


def _with_a_function() -> Experiment:
    growing = Covariance(lambda theta, level: theta["cv"] ** 2 * level**2, {"cv": 0.01})
    return Experiment(TRUE, [0, 3], y=Instrument(cov=growing))


CASES = {
    "line": _run_for_run(_experiment),
    "dense": _run_for_run(partial(_experiment, cov=0.01 * 0.7 ** np.abs(np.arange(10)[:, None] - np.arange(10)))),
    "cubic": _run_for_run(partial(_experiment, degree=3)),
    "float32": _run_for_run(_experiment, "float32"),
    "covariance": _run_for_run(_with_a_function),
    "evaluate": Case(_evaluated),
    # Each device's quantiles are within 0.001 in rank, which at these levels is 0.006 in value.
    "quantiles": Case(_quantiles, allowed=0.012),
    "bootstrap": Case(_refits, runs=LONG),
    "fit_many": Case(_many, runs=LONG),
    "gradient": Case(lambda runs: np.asarray(_gradient(runs)), runs=COMPARED_RUNS),
}


def _cpu() -> jax.Device:
    return jax.local_devices(backend="cpu")[0]


def _on(cpu: bool) -> contextlib.AbstractContextManager:
    return jax.default_device(_cpu()) if cpu else contextlib.nullcontext()


def _first_results(name: str, cpu: bool, compares: bool) -> np.ndarray | None:
    """This compiles all that the case needs there."""
    case = CASES[name]
    with _on(cpu):
        if case.work is None:
            return case.figures(case.runs or LONG)
        case.work(LONG)
        return case.figures(COMPARED_RUNS if cpu else LONG) if compares else None


def _rate(case: Case, cpu: bool, runs: int | None) -> float:
    def timed(runs: int) -> float:
        began = time.perf_counter()
        (case.work or case.figures)(runs)
        return runs / (time.perf_counter() - began)

    with _on(cpu):
        if runs and runs < LONG and not case.runs:  # so few have a program of their own
            timed(runs)
        return timed(case.runs or runs or max(LONG, int(SECONDS * timed(LONG))))


def compare(names: Sequence[str], runs: int | None = None) -> Iterator[tuple[str, Comparison]]:
    """``runs`` are timed; by default, about two seconds' worth. All cases are compiled first, side by side."""
    compares = jax.devices() != [_cpu()]
    tasks = [(name, cpu) for name in names for cpu in (False, True)[: 1 + compares]]
    # Programs that span several devices must be launched in one order.
    threads = min(cores(), len(tasks)) if len(jax.devices()) == 1 else 1
    results = in_order(lambda task: _first_results(*task, compares), tasks, threads, ahead=len(tasks))
    first: dict[tuple[str, bool], Any] = dict(zip(tasks, results, strict=True))
    for name in names:
        case = CASES[name]
        rate = _rate(case, False, runs)
        if not compares:
            yield name, Comparison(0, 0, np.nan, rate, rate)
            continue
        # No fit of these should fail.
        differences = np.nan_to_num(np.abs(first[name, False] - first[name, True]), nan=np.inf).max(axis=1)
        differing = int(np.sum(differences > case.allowed))
        yield name, Comparison(len(differences), differing, differences.max(), rate, _rate(case, True, runs))
