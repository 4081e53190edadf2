"""Turning arguments into float arrays, and refusing the concrete ones that are wrong.

Concrete arguments stay NumPy arrays, which are cheap to check. Traced ones cannot be refused: ``require`` gives its
condition back, and the caller lets the result fail instead.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import InputError, warn
from jaxcal.base.labelled import magnitude, unit_of
from jaxcal.base.messages import argument, row_name
from jaxcal.base.tracing import is_traced
from jaxcal.base.types import Numbers

Condition = TypeVar("Condition")

# Relative defects of symmetry or definiteness up to this size count as rounding.
ROUNDING = 1e-8
# A variable counts as a combination of others when they leave less than this share of its variance unexplained.
DEPENDENT = 1e-12
FOR_INDEFINITE = ". Check the signs, and give the entries with more digits"


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError("jaxcal needs float64, which is switched off: call jax.config.update('jax_enable_x64', True)")


def as_float(name: str, value: object) -> Numbers:
    """A float64 copy of an array, a list, or a pandas or polars column. A masked or missing entry is NaN."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy()
    if isinstance(value, jax.core.Tracer) or (isinstance(value, list | tuple) and _holds_tracer(value)):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(_plain(name, value))
        if array.dtype.kind in "cmM":
            raise TypeError(f"{array.dtype} is not a real number")
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold numbers in a regular shape" + _first_non_number(value) + f": {error}"
        ) from None


def _plain(name: str, value: Any) -> object:
    """NumPy would take the numbers behind a mask or a unit without a word, also inside a list."""
    if isinstance(value, list | tuple):
        return value if set(map(type, value)) <= {float, int} else [_plain(name, item) for item in value]
    if (unit := unit_of(value) or getattr(getattr(value, "dtype", None), "units", None)) and str(
        unit
    ) != "dimensionless":
        warn(f"{name} is in {unit}, and only its numbers are used: give plain numbers, in the unit of the readings")
    if hasattr(type(value), "iloc") and value.isna().any(axis=None):  # pandas has missing values of its own
        return value.astype(object).where(value.notna(), np.nan)
    if type(value).__name__ == "NAType":
        return np.nan
    return np.where(value.mask, np.nan, value.data) if isinstance(value, np.ma.MaskedArray) else magnitude(value)


def _holds_tracer(items: list | tuple) -> bool:
    kinds = set(map(type, items))
    return not kinds <= {float, int} and is_traced(items)


def _first_non_number(value: Any) -> str:
    value = value.to_numpy() if hasattr(type(value), "columns") else value  # a frame would give its headers
    for index, item in enumerate(value if np.iterable(value) and not isinstance(value, str) else []):
        try:
            np.asarray(item, dtype=float)
        except (TypeError, ValueError):
            return ", but " + row_name(index) + f" is {item.tolist() if isinstance(item, np.ndarray) else item!r}"
    return ""


def require(name: str, value: object, good: Condition, problem: str) -> Condition:
    """Refuse a concrete value wherever ``good`` is false, naming the first such row. Give ``good`` back."""
    if isinstance(good, jax.core.Tracer) or (held := np.asarray(good)).all():
        return good
    where = tuple(np.argwhere(~held)[0])
    place = (" at " + row_name(int(where[0]))) if where else ""
    shown = f" is {np.broadcast_to(np.asarray(value), held.shape)[where]:g}" if not is_traced(value) else ""
    raise InputError(argument(name) + place + f"{shown}: " + problem)


def nan_unless(good: Numbers | bool, values: Numbers) -> Numbers:
    """Spoil the values if a traced condition is false anywhere. A concrete one has been required already."""
    return jnp.where(jnp.all(good), values, jnp.nan) if is_traced(good) else values


def as_finite(name: str, value: object) -> Numbers:
    array = as_float(name, value)
    require(name, array, (array > -np.inf) & (array < np.inf), "it must be a finite number")
    return array


def as_uncertainty(name: str, value: object) -> Numbers:
    array = as_finite(name, value)
    require(name, array, array >= 0, "it cannot be negative; use 0 for an exact value")
    return array


def as_probability(name: str, value: object) -> Numbers:
    array = as_finite(name, value)
    require(name, array, (array > 0) & (array != 1), "it must lie strictly between 0 and 1")
    require(name, array, array < 1, "it must be a fraction between 0 and 1, not a percentage")
    return array


def one_number(name: str, array: Numbers) -> Numbers:
    if array.ndim:
        raise InputError(argument(name) + " must be one number")
    return array


def as_count(name: str, value: Any, least: int = 1) -> int:
    """A Python integer of at least ``least``; 1e6 is accepted for 1000000."""
    try:
        if not isinstance(value, bool | str) and value == int(value) >= least:
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(argument(name) + f" is {value!r}: it must be a whole number of at least {least}")


def per_row(name: str, array: Numbers, rows: int) -> Numbers:
    """Accept one number for all rows or one for each."""
    if array.shape not in ((), (rows,)):
        raise InputError(f"{name} has shape {array.shape}: give one number, or one for each of the {rows} rows")
    return array


def as_covariance(name: str, value: object, size: int, advice: str = FOR_INDEFINITE) -> Numbers:
    """A symmetric positive semidefinite (size, size) matrix, judged on its correlations so that units do not matter.

    A traced one that is none becomes NaN.
    """
    matrix = as_finite(name, value)
    if matrix.shape != (size, size):
        raise InputError(f"{name} has the wrong size: its shape is {matrix.shape} and must be ({size}, {size})")
    if isinstance(matrix, np.ndarray):
        variances = matrix.diagonal()
        require(f"the diagonal of {name}", variances, variances >= 0, "a negative variance makes it indefinite")
        stray = (variances == 0) & (matrix.any(axis=0) | matrix.any(axis=1))
        require(f"the diagonal of {name}", variances, ~stray, "with covariances beside it, the matrix is indefinite")
        unit = np.sqrt(np.where(variances > 0, variances, 1.0))
        correlation = matrix / unit / unit[:, None]
        defect = np.abs(correlation - correlation.T)
        if defect.max(initial=0) > ROUNDING:
            i, j = np.unravel_index(defect.argmax(), defect.shape)
            raise InputError(
                f"{name} is asymmetric: "
                + row_name(int(i))
                + f", column {j + 1} is {matrix[i, j]:g}, but its mirror image is {matrix[j, i]:g}"
            )
        try:
            np.linalg.cholesky(correlation + ROUNDING * size * np.eye(size))
        except np.linalg.LinAlgError:
            raise InputError(
                f"{name} is indefinite (not positive semidefinite): its correlation matrix has the eigenvalue "
                f"{np.linalg.eigvalsh(correlation)[0]:.3g}{advice}"
            ) from None
        return (matrix + matrix.T) / 2
    return jnp.where(is_covariance(matrix), (matrix + matrix.T) / 2, jnp.nan)


def is_definite(matrix: Numbers) -> Array:
    """Whether a symmetric matrix is positive definite by more than rounding."""
    matrix = jax.lax.stop_gradient(matrix)
    return jnp.all(jnp.diag(jnp.linalg.cholesky(matrix)) ** 2 > DEPENDENT * jnp.diag(matrix))


def is_semidefinite(matrix: Numbers) -> Array:
    """Whether a symmetric matrix is positive semidefinite up to rounding."""
    matrix = jax.lax.stop_gradient(matrix)
    variances = jnp.diag(matrix)
    stray = (variances == 0) & jnp.any(matrix != 0, axis=0)
    padding = jnp.where(variances == 0, 1, ROUNDING * len(matrix) * variances)
    return is_definite(matrix + jnp.diag(padding)) & ~jnp.any(stray)


def is_covariance(matrix: Numbers) -> Array:
    """What ``as_covariance`` checks, as a traceable truth value."""
    matrix = jax.lax.stop_gradient(jnp.asarray(matrix))
    unit = jnp.sqrt(jnp.diag(matrix))
    return jnp.all(jnp.abs(matrix - matrix.T) <= ROUNDING * unit[None] * unit[:, None]) & is_semidefinite(matrix)


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}: it must be True or False")
    return bool(value)


def as_choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}: it must be one of {', '.join(map(repr, choices))}")
    return value


def require_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse work that needs more bytes than the machine has."""
    try:
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        available = 16 * 2**30
    if needed > available:
        raise InputError(
            f"{what} needs {needed / 2**30:.3g} GiB of memory, and there is {available / 2**30:.3g} GiB: {remedy}"
        )


def require_room_for_dense(name: str, value: object) -> None:
    """Look at a matrix's shape alone, before it is copied. A fit holds about 16 arrays of its size."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) == 2 and shape[0] > 1000:
        require_memory(
            f"a fit with the dense {shape[0]} x {shape[1]} matrix {name}",
            16 * 8.0 * shape[0] * shape[1],
            "describe the errors by the structured forms u, u_rel, u_common, u_rel_common and corr_xy, which cost O(n)",
        )


def run_with_numpy(call: Callable[[], object]) -> None:
    """Let a call of a user's function on NumPy's arrays raise ``IndexError``. JAX clamps such an index silently."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(call)
    except IndexError:
        raise
    except Exception:  # it needs JAX arrays
        return
