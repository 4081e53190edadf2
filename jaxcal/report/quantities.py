"""What plots and reports need to know of a fit, in order to choose what to show."""

from typing import Any

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.tracing import possibly
from jaxcal.calibration.inference.checks import require_curve
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.io.names import Names

CURVE_POINTS = 201


def require_fit(fit: Any, curve: str | None = None) -> None:
    """``curve`` names what needs an explicit curve."""
    if not isinstance(fit, Fit):
        raise InputError(f"the result of jaxcal.fit is needed, not {type(fit).__name__}")
    if np.ndim(fit.status) or possibly(fit.status):
        raise InputError("only one successful fit can be shown, and this one is traced, a batch, or has failed")
    if curve:
        require_curve(solved_of(fit), curve, predictors=1)


def has_uncertainty(fit: Fit) -> bool:
    return bool(np.all(np.asarray(fit.stderr)[list(solved_of(fit).setup.free)] > 0))


def is_comparison(fit: Fit, names: Names) -> bool:
    """Whether x and y measure the same quantity, so that their difference is an error. Without units, the data tell."""
    if fit.model.predictors != 1 or (names.x_unit and names.y_unit and names.x_unit != names.y_unit):
        return False
    x, y = (np.asarray(side.mean) for side in fit.readings)
    return bool((names.x_unit and names.y_unit) or np.max(np.abs(x - y)) < 0.25 * np.ptp(y))


def across(fit: Fit, count: int = CURVE_POINTS) -> np.ndarray:
    """Evenly spaced x over the observed range; for a curve over decades, in the logarithm of those above zero."""
    x = np.asarray(fit.readings[0].mean)
    return (
        np.geomspace(x[x > 0].min(), x.max(), count) if fit.model.logarithmic else np.linspace(x.min(), x.max(), count)
    )
