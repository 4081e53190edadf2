"""The same simulated runs on JAX's devices and on one CPU device: whether they agree, and how fast each is."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.calibration.models import polynomial
from jaxcal.calibration.result import Fit
from jaxcal.simulation.covering import coverage
from jaxcal.simulation.experiment import Experiment
from jaxcal.simulation.instrument import Instrument
from jaxcal.simulation.studies import study

CASES = ("line", "dense", "cubic", "float32")
# The most by which a run may differ, in standard uncertainties. float32 resolves these readings to about 1e-3 of that.
ALLOWED = {"float64": 1e-6, "float32": 0.03}
# With this number of runs even the smallest case is a long study, and so runs on the devices.
COMPARED_RUNS = FIRST_TIMED_RUNS = 2**18
SECONDS = 2.0


class Comparison(NamedTuple):
    compared: int  # runs; none if there is no other device
    differing: int
    largest: float  # difference, in standard uncertainties
    rate: float  # runs a second on JAX's devices
    cpu_rate: float


def _experiment(case: str) -> Experiment:
    lags = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    stated: dict[str, Any] = {"cov": 0.01 * 0.7**lags} if case == "dense" else {"u_rel_common": 0.005}
    params = [0, 3, 0.1, 0.01] if case == "cubic" else [0, 3]
    instruments = Instrument(0.05, 5), Instrument(0.05, 5, **stated)
    return Experiment(np.linspace(10, 20, 10), params, *instruments, polynomial(len(params) - 1))


def _figures(fit: Fit, experiment: Experiment, key: Array) -> Array:
    """Each has a scatter of about 1. The test of a contrast multiplies matrices."""
    at = (15.0 ** np.arange(len(fit.names)))[None].astype(fit.params.dtype)
    found = fit.test(at @ experiment.params, at)
    errors = (fit.params - experiment.params) / fit.stderr
    return jnp.concatenate([errors, jnp.log(fit.stderr), jnp.sqrt(jnp.stack([found.statistic, fit.chi2]))])


def _rate(experiment: Experiment, precision: str, runs: int | None) -> float:
    def timed(runs: int) -> float:
        began = time.perf_counter()
        coverage(0, experiment, runs, precision=precision, progress=False)
        return runs / (time.perf_counter() - began)

    timed(runs or FIRST_TIMED_RUNS)  # this one compiles
    return timed(runs or max(FIRST_TIMED_RUNS, int(SECONDS * timed(FIRST_TIMED_RUNS))))


def compare(case: str, runs: int | None = None) -> Comparison:
    """``runs`` are timed; by default, about two seconds' worth."""
    experiment, precision = _experiment(case), "float32" if case == "float32" else "float64"
    cpu, rate = jax.local_devices(backend="cpu")[0], _rate(experiment, precision, runs)
    if jax.devices() == [cpu]:
        return Comparison(0, 0, np.nan, rate, rate)

    def values() -> np.ndarray:
        return study(1, experiment, _figures, COMPARED_RUNS, keep=True, precision=precision, progress=False).values

    with jax.default_device(cpu):
        expected, cpu_rate = values(), _rate(experiment, precision, runs)
    differences = np.nan_to_num(np.abs(values() - expected), nan=np.inf).max(axis=1)  # no fit of these should fail
    return Comparison(COMPARED_RUNS, int(np.sum(differences > ALLOWED[precision])), differences.max(), rate, cpu_rate)
