"""Checking what is asked of a solved fit: levels, new readings and contrasts."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.labelled import warn_of_order
from jaxcal.base.tracing import if_concrete, possibly
from jaxcal.base.types import Numbers, Parameters, Values
from jaxcal.calibration.data.covariances.written import Written
from jaxcal.calibration.estimation.components.base import has_type_a
from jaxcal.calibration.estimation.components.functions import families_of
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference.questions import Asked, asked
from jaxcal.runtime.compiling import compiled

# Rows of a contrast count as dependent if they leave less than this share of one of them, in any units.
DEPENDENT = 1e-10
Uncertainties = tuple[Array | None, ...]  # of new readings; None for the instrument's own


class NewValues(NamedTuple):
    """Readings to convert. Each field has an entry for each variable that is given, and all broadcast together."""

    value: tuple[Array, ...]
    u: Uncertainties
    replicates: tuple[Array, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))


def in_precision(solved: Solved, value: Numbers) -> Array:
    """The argument of a compiled function. A concrete one stays NumPy's, which those take as they take JAX's."""
    return cast(Array, value.astype(solved.estimates.params.dtype))


def probability(solved: Solved, name: str, value: Values) -> Array:
    return in_precision(solved, validate.one_number(name, validate.as_probability(name, value)))


def checked_level(solved: Solved, level: Values) -> Asked:
    return asked(probability(solved, "level", level))


@compiled(static=1, on_host=True)
def _is_defined(variable: int, setup: Setup, theta: Array) -> Array:
    """Whether a variable's functions give a variance to a new reading, at the level of the first object."""
    own = (each for each in families_of(setup) if each.variable == variable)
    variances = [each.of_new_reading(theta, each.objects.means[0], jnp.ones_like(theta[0])) for each in own]
    return ~jnp.isnan(sum(variances)) | jnp.isnan(jnp.sum(theta))


def _require_known_error(solved: Solved, variable: int) -> None:
    family = solved.setup.sides[variable].stated.covariance
    if not isinstance(family, Written):
        return
    if family.single is None or not possibly(_is_defined(variable, solved.setup, solved.solution.theta)):
        raise InputError(
            f"the covariance function of {solved.setup.labels[variable]} depends on the calibration's own objects, so "
            "it gives no variance for a new reading: give that reading's whole standard uncertainty as u"
        )


def _reading(
    solved: Solved, variable: int, value: Values, u: Values | None, replicates: Values
) -> tuple[Numbers, Numbers | None, Numbers]:
    setup = solved.setup
    label = solved.setup.labels[variable]
    value = validate.as_finite(label, value)
    replicates = validate.as_finite("replicates", replicates)
    validate.require("replicates", replicates, replicates >= 1, "it must be at least 1")
    if variable != setup.response:
        setup.model.require_domain(value)
    if u is None:
        _require_known_error(solved, variable)
    if u is not None:
        u = in_precision(solved, validate.as_uncertainty("u", u))
        validate.require("replicates", replicates, replicates == 1, "u is already that of the mean: give only one")
    elif not has_type_a(setup, variable):
        problem = f"{label} was calibrated without replicates, so averaging is not known to help: give u instead"
        validate.require("replicates", replicates, replicates == 1, problem)
    return in_precision(solved, value), u, in_precision(solved, replicates)


def _readings(solved: Solved, given: list[tuple[Any, ...]]) -> NewValues:
    """From the variable, the value, the u and the replicates of each."""
    fields = ("{}", "u of {}", "replicates of {}")
    labels = solved.setup.labels
    warn_of_order(
        {field.format(labels[k]): part for k, *parts in given for field, part in zip(fields, parts, strict=True)}
    )
    new = NewValues(*zip(*(_reading(solved, *each) for each in given), strict=True))
    try:
        _ = new.shape
    except ValueError:
        shape = new.value[0].shape
        label = solved.setup.labels[given[0][0]]
        raise InputError(f"u and replicates must be single numbers, or have the shape {shape} of {label}") from None
    return new


def require_curve(solved: Solved, method: str, predictors: int | None = None) -> None:
    setup = solved.setup
    if not setup.is_curve:
        raise InputError(f"{method} needs an explicit curve y = f(x), and this fit is implicit")
    if predictors not in (None, len(setup.predictors)):
        raise InputError(f"{method} needs a curve in one x, and this fit has {len(setup.predictors)} predictors")


def _columns(name: str, values: Values, count: int) -> list[Values | None]:
    """From an array whose last axis runs over the predictors, or from a list in which some are None."""
    if isinstance(values, list | tuple) and len(values) == count:
        if any(each is None for each in values):
            return list(values)
        if all(getattr(each, "shape", None) == (count,) for each in values):
            raise InputError(f"{name} is a list of {count} arrays, which may be points or predictors: give one array")
    array = validate.as_float(name, values)
    if not array.ndim:
        raise InputError(f"{name} is one number, and there are {count} predictors: give a list with an entry for each")
    if array.shape[-1:] != (count,):
        raise InputError(
            f"{name} has shape {array.shape}: its last axis must hold the {count} predictors, as np.column_stack gives"
        )
    return [array[..., k] for k in range(count)]


def new_values(solved: Solved, method: str, x: Values, u: Values | None, replicates: Values) -> NewValues:
    """New readings of the predictors."""
    require_curve(solved, method)
    predictors = solved.setup.predictors
    if (count := len(predictors)) == 1:
        return _readings(solved, [(predictors[0], x, u, replicates)])
    values = _columns("x", x, count)
    sizes = [None] * count if u is None else _columns("u", u, count)
    if isinstance(replicates, int | float):  # it is that of each predictor whose replicates can be averaged
        averaged = [size is None and has_type_a(solved.setup, k) for k, size in zip(predictors, sizes, strict=True)]
        replicates = [replicates if own or not any(averaged) else 1 for own in averaged]
    return _readings(
        solved, list(zip(predictors, values, sizes, _columns("replicates", replicates, count), strict=True))
    )


def new_responses(
    solved: Solved,
    method: str,
    y: Values,
    u: Values | None,
    replicates: Values,
    given: Values | None = None,
    u_given: Values | None = None,
) -> tuple[int, NewValues]:
    """The predictor that is sought; and new readings of the response, then of the other predictors."""
    require_curve(solved, method)
    setup = solved.setup
    readings = [(solved.setup.response, y, u, replicates)]
    if (count := len(setup.predictors)) == 1:
        if given is not None or u_given is not None:
            raise InputError("given holds the values of the other predictors, and this fit has only one")
        return 0, _readings(solved, readings)
    if not (isinstance(given, list | tuple) and len(given) == count and sum(each is None for each in given) == 1):
        example = ", ".join(["None", *setup.labels[1:count]])
        raise InputError(f"{method} finds one predictor from the others: give them as in given=[{example}]")
    sizes = [None] * count if u_given is None else _columns("u_given", u_given, count)
    readings += [(k, given[k], sizes[k], 1) for k in setup.predictors if given[k] is not None]
    return next(k for k in setup.predictors if given[k] is None), _readings(solved, readings)


def hypothesis(solved: Solved, values: Parameters, contrast: Values) -> tuple[Numbers, Numbers]:
    """The values (q,) and the contrast (q, p) of a test."""
    setup = solved.setup
    count = len(solved.setup.model.names)
    values = validate.as_finite("params", values).reshape(-1)
    contrast = validate.as_finite("contrast", contrast)
    if not values.size or contrast.size != len(values) * count or contrast.shape[-1:] != (count,):
        raise InputError(f"contrast has shape {contrast.shape}: it must be ({len(values)}, {count})")
    contrast = contrast.reshape(len(values), -1)
    _require_independent(contrast[:, setup.free])
    return in_precision(solved, values), in_precision(solved, contrast)


@if_concrete()
def _require_independent(rows: Numbers) -> None:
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
