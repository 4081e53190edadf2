"""The outlines that a plot draws of a concrete fit's joint region, and of a multiple-use interval."""

import numpy as np
from jax import Array

from jaxcal.base.errors import InputError
from jaxcal.base.types import Values
from jaxcal.calibration.estimation.padding import on_host
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import at_point, intervals, predictions
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.checks import NewValues, checked_level, new_values, probability
from jaxcal.calibration.inference.questions import question

_scheffe_factor = question(check=checked_level)(intervals.scheffe_factor)


def ellipse(solved: Solved, pair: list[int], level: float) -> np.ndarray:
    """Points (2, m) around the joint region, as it is seen along the other parameters."""
    estimates = on_host(solved).estimates
    cov = estimates.cov_adjusted[np.ix_(pair, pair)]
    sizes = np.sqrt(np.diag(cov))
    if not np.all(sizes > 0):
        raise InputError("the fit has no uncertainty, so it has no confidence region")
    correlation = np.clip(cov[0, 1] / sizes[0] / sizes[1], -1, 1)
    angles = np.linspace(0, 2 * np.pi, 241)
    unit = np.stack([np.cos(angles), correlation * np.cos(angles) + np.sqrt(1 - correlation**2) * np.sin(angles)])
    radius = float(ask(_scheffe_factor, solved, level))
    return estimates.params[pair, None] + radius * sizes[:, None] * unit


@question()
def _reach(solved: Solved, new: NewValues, alpha: Array, risk: Array | None) -> Array:
    reading = at_point.new_reading(solved, solved.setup.predictor, new.value[0], new.u[0], new.replicates[0])
    return predictions.reading_reach(reading.variance, alpha, risk)


def reach(solved: Solved, x: Values, u: Values | None, replicates: Values, alpha: float, risk: float | None) -> float:
    """Half the width of the interval for a new reading's true x."""
    levels = probability(solved, "alpha", alpha), None if risk is None else probability(solved, "gamma", risk)
    return float(ask(_reach, solved, new_values(solved, "reach", x, u, replicates), *levels))
