"""Numbers that plots and reports show, and that a fit does not hold as they are."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.calibration import intervals, local
from jaxcal.calibration.result import Fit
from jaxcal.calibration.setup import Setup
from jaxcal.calibration.state import Estimates, State, relinearise
from jaxcal.core.numerics import safe_sqrt
from jaxcal.core.terms import variance
from jaxcal.runtime.compiling import compiled

CURVE_POINTS = 201


class ErrorBars(NamedTuple):
    means: tuple[Any, ...]  # (n,) for each variable: its whole standard uncertainty, type A and B
    residuals: Any  # (n,) for y - f(x), with any excess and without the errors that all objects share


def require_fit(fit: Any, curve: str | None = None) -> None:
    """``curve`` names what needs an explicit curve."""
    if not isinstance(fit, Fit):
        raise InputError(f"the result of jaxcal.fit is needed, not {type(fit).__name__}")
    if validate.is_traced(fit) or np.ndim(fit.status) or fit.status:
        raise InputError("only one successful fit can be shown, and this one is traced, a batch, or has failed")
    if curve and fit._setup.options.implicit:
        raise InputError(f"{curve} needs an explicit curve y = f(x), and this fit is implicit")


@compiled()
def _error_bars(setup: Setup, state: State) -> ErrorBars:
    problem, _, step = relinearise(setup, state)
    terms, factor = problem.terms(state.solution.theta), state.solution.factor
    measured = [term for term in terms if term.name != "excess"]
    means = tuple(safe_sqrt(factor * variance(measured, z, k)) for k, z in enumerate(problem.observed))
    slopes, total = [slope[0] for slope in step.linearisation.slopes], jnp.zeros_like(means[0])
    for term in (term for term in terms if term.form in ("pointwise", "full")):
        each = jnp.diagonal(term.values) if term.form == "full" else term.values
        total += (1 + (term.row != term.column)) * slopes[term.row] * each * slopes[term.column]
    return ErrorBars(means, safe_sqrt(factor * total))


def error_bars(fit: Fit) -> ErrorBars:
    return jax.device_get(_error_bars(*fit._parts()[:2]))


def across(fit: Fit, count: int = CURVE_POINTS) -> np.ndarray:
    """Evenly spaced x over the observed range."""
    return np.linspace(np.min(fit.readings[0].mean), np.max(fit.readings[0].mean), count)


_scheffe_factor = compiled()(intervals.scheffe_factor)


def ellipse(fit: Fit, pair: list[int], level: Any) -> np.ndarray:
    """Points (2, m) around the joint region, as it is seen along the other parameters."""
    estimates: Estimates = jax.device_get(fit._parts()[2])
    cov = estimates.cov_adjusted[np.ix_(pair, pair)]
    sizes = np.sqrt(np.diag(cov))
    if not np.all(sizes > 0):
        raise InputError("the fit has no uncertainty, so it has no confidence region")
    correlation, angles = np.clip(cov[0, 1] / sizes[0] / sizes[1], -1, 1), np.linspace(0, 2 * np.pi, 241)
    unit = np.stack([np.cos(angles), correlation * np.cos(angles) + np.sqrt(1 - correlation**2) * np.sin(angles)])
    radius = float(_scheffe_factor(fit._setup, estimates, fit._probability("level", level)))
    return estimates.params[pair, None] + radius * sizes[:, None] * unit


@compiled()
def _reach(setup: Setup, state: State, x: Array, u: Any, replicates: Any, alpha: Array) -> Array:
    return intervals.reading_reach(local.new_reading(setup, state, 0, x, u, replicates).variance, alpha)


def reach(fit: Fit, x: Any, u: Any, replicates: Any, alpha: Any) -> float:
    """Half the width of the interval for a new reading's true x."""
    return float(_reach(*fit._parts()[:2], *fit._new("reach", 0, x, u, replicates), fit._probability("alpha", alpha)))


def training_estimates(fit: Any, reading: Any, reference: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A multivariate training set's reference values, their estimates and the uncertainties of those, each (n, p)."""
    reading, reference = validate.as_finite("reading", reading), validate.as_finite("reference", reference)
    replicates = reading.shape[1] if reading.ndim == 3 else 1
    reading, reference = (a.mean(axis=1) if a.ndim == 3 else a.reshape(len(a), -1) for a in (reading, reference))
    if hasattr(fit, "mse_parts"):
        total = fit.mse_parts(reading, replicates).total
        value, u = fit.predict(reading), np.sqrt(np.diagonal(total, axis1=1, axis2=2))
    else:
        method = fit.solve if hasattr(fit, "solve") else fit.gls if fit.slope.shape[1] >= len(fit.slope) else fit.blp
        found = method(reading)
        value, u = found.value, found.u
    if reference.shape != value.shape:
        raise InputError(f"reference has shape {reference.shape}, and the estimates from reading have {value.shape}")
    return reference, np.asarray(value), np.asarray(u)
