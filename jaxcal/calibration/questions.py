"""Checking what is asked of a solved fit: levels, new readings and contrasts."""

from typing import Any, NamedTuple

import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.calibration.components import has_type_a
from jaxcal.calibration.solved import Solved

# Rows of a contrast count as dependent if they leave less than this share of one of them, in any units.
DEPENDENT = 1e-10


class NewValues(NamedTuple):
    """Readings to convert. The three broadcast together."""

    value: Any
    u: Any  # None for the instrument's own
    replicates: Any


def in_precision(solved: Solved, value: Any) -> Any:
    return value.astype(solved.estimates.params.dtype)


def probability(solved: Solved, name: str, value: Any) -> Any:
    value = validate.as_probability(name, value)
    if value.ndim:
        raise InputError(f"{name} must be one number")
    return in_precision(solved, value)


def new_values(
    solved: Solved, method: str, value: Any, u: Any, replicates: Any, of_response: bool = False
) -> NewValues:
    """New readings of the predictor, or of the response."""
    setup = solved.setup
    if not setup.is_curve:
        raise InputError(f"{method} needs an explicit curve y = f(x), and this fit is implicit")
    variable = setup.response if of_response else setup.predictor
    label = setup.labels[variable]
    value, replicates = validate.as_finite(label, value), validate.as_finite("replicates", replicates)
    validate.require("replicates", replicates, replicates >= 1, "it must be at least 1")
    if not of_response:
        setup.model.require_domain(value)
    if u is not None:
        u = in_precision(solved, validate.as_uncertainty("u", u))
        validate.require("replicates", replicates, replicates == 1, "u is already that of the mean: give only one")
    elif not has_type_a(setup, variable):
        problem = f"{label} was calibrated without replicates, so averaging is not known to help: give u instead"
        validate.require("replicates", replicates, replicates == 1, problem)
    try:
        np.broadcast_shapes(value.shape, np.shape(u), replicates.shape)
    except ValueError:
        raise InputError(
            f"u and replicates must be single numbers, or have the shape {value.shape} of {label}"
        ) from None
    return NewValues(in_precision(solved, value), u, in_precision(solved, replicates))


def hypothesis(solved: Solved, values: Any, contrast: Any) -> tuple[Any, Any]:
    """The values (q,) and the contrast (q, p) of a test."""
    setup, count = solved.setup, len(solved.setup.model.names)
    values, contrast = validate.as_finite("params", values).reshape(-1), validate.as_finite("contrast", contrast)
    if not values.size or contrast.size != len(values) * count or contrast.shape[-1:] != (count,):
        raise InputError(f"contrast has shape {contrast.shape}: it must be ({len(values)}, {count})")
    contrast = contrast.reshape(len(values), -1)
    if not validate.is_traced(contrast):
        _require_independent(contrast[:, setup.free])
    return in_precision(solved, values), in_precision(solved, contrast)


def _require_independent(rows: np.ndarray) -> None:
    if not rows.any():
        raise InputError("contrast involves no fitted parameter")
    for axis in (0, 1):
        sizes = np.abs(rows).max(axis=axis, keepdims=True)
        rows = rows / np.where(sizes > 0, sizes, 1)
    for count in range(1, len(rows) + 1):
        if np.linalg.matrix_rank(rows[:count], tol=DEPENDENT) < count:
            raise InputError(
                f"row {count} of contrast (index {count - 1}) involves no fitted parameter, or depends on the rows "
                "before it: leave it out, with its value"
            )
