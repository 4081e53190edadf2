"""One instrument's readings of n objects, reduced to means and scatter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError, row_name
from jaxcal.calibration.sides import Replicates, Side
from jaxcal.calibration.type_b import HasStated, Stated
from jaxcal.runtime.host import shielded


@shielded
@jax.tree_util.register_pytree_node_class
class Readings(HasStated):
    """One instrument's readings of n objects, with what is known of their errors.

    One reading has the variance c_i sigma^2 (type A), which replicates estimate and average away. The other arguments
    are standard uncertainties (type B), which they do not; these add up. Each is one number or one for each object.

    Args:
        values: (n,) single readings, or replicates as (n, m) padded with NaN, or as a ragged list.
        u: independent between objects.
        u_rel: the same, as a fraction of each object's mean.
        u_common: one error that all objects share, such as an offset.
        u_rel_common: one relative error that all objects share, such as a gain.
        cov: any covariance matrix, (n, n).
        variance_factors: c_i, or "proportional" for the squared means (a constant coefficient of variation).
    """

    _side: Side

    def __init__(
        self,
        values: Any,
        *,
        u: Any = None,
        u_rel: Any = None,
        u_common: Any = None,
        u_rel_common: Any = None,
        cov: Any = None,
        variance_factors: Any = None,
    ) -> None:
        mean, replicates = _reduce("values", values)
        stated = Stated.checked(
            len(mean), cov, variance_factors, u=u, u_rel=u_rel, u_common=u_common, u_rel_common=u_rel_common
        )
        if stated.proportional:
            validate.require("the mean of values", mean, mean != 0, "errors cannot be proportional to it")
        if validate.is_traced(stated):
            mean = jnp.where(stated.is_valid(), mean, jnp.nan)
        vars(self)["_side"] = Side(mean, replicates, stated)

    def tree_flatten(self) -> tuple[tuple[Side], None]:
        return (self._side,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Readings":
        readings = object.__new__(cls)
        (vars(readings)["_side"],) = children
        return readings

    @property
    def _stated(self) -> Stated:
        return self._side.stated

    @property
    def mean(self) -> Any:
        """Each object's mean, (n,)."""
        return self._side.mean

    @property
    def values(self) -> Any:
        """(n,), or (n, m) padded with NaN. None for replicates inside a study, which draws only means and scatter."""
        return self._side.values

    @property
    def counts(self) -> Any:
        """The number of readings of each object, (n,)."""
        return self._side.counts

    def replace(self, **changes: Any) -> "Readings":
        """A copy with some arguments changed."""
        return Readings(**({"values": self.values} | self._stated.keywords() | changes))

    def __len__(self) -> int:
        return self.mean.shape[-1]

    def __repr__(self) -> str:
        kind = "single readings" if self._side.replicates is None else "replicates"
        return f"Readings({', '.join([f'{len(self)} objects', kind, *self._stated.keywords()])})"


def to_readings(side: Side) -> Readings:
    return Readings.tree_unflatten(None, (side,))


def as_side(name: str, value: Any) -> Side:
    """From ``Readings``, or from their values alone."""
    return value.tree_flatten()[0][0] if isinstance(value, Readings) else Side(*_reduce(name, value), Stated())


def _pad(name: str, values: Any) -> Any:
    """Make a ragged list rectangular."""
    if hasattr(values, "to_list") and str(getattr(values, "dtype", "")).startswith(("object", "List")):
        values = values.to_list()
    if not isinstance(values, list | tuple) and getattr(values, "dtype", None) != np.dtype(object):
        return values
    if set(map(type, values)) <= {float, int}:
        return values
    sizes = [
        len(row) if hasattr(row, "__len__") and getattr(row, "ndim", 1) > 0 and not isinstance(row, str) else -1
        for row in values
    ]
    if len(set(sizes)) == 1 and isinstance(values, list | tuple):
        return values
    rows = [validate.as_float(f"{name} at {row_name(i)}", row).reshape(-1) for i, row in enumerate(values)]
    xp = jnp if validate.is_traced(rows) else np
    width = max(map(len, rows), default=0)
    validate.require_memory(f"padding {name}", 32.0 * width * len(rows), "average the object with the most readings")
    return xp.stack([xp.concatenate([row, np.full(width - len(row), np.nan)]) for row in rows]) if rows else []


def _reduce(name: str, values: Any) -> tuple[Any, Replicates | None]:
    validate.require_float64()
    values = validate.as_float(name, _pad(name, values))
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"{name} has shape {values.shape}: give n readings, or n rows of replicates")
    if values.ndim == 1 or values.shape[1] == 1:
        mean = values.reshape(-1)
        if isinstance(mean, np.ndarray):
            validate.require(
                name, mean, np.isfinite(mean), "every object needs a finite reading; drop it from both sides"
            )
        return mean, None
    xp: Any = np if isinstance(values, np.ndarray) else jnp
    present = ~xp.isnan(values)
    counts = present.sum(axis=1).astype(float)
    validate.require(name, values, ~xp.isinf(values), "a reading must be finite; pad with NaN")
    validate.require(f"the number of readings in {name}", counts, counts > 0, "an object needs at least one reading")
    # Deviations from one of the readings are exactly zero for identical replicates.
    anchor = xp.where(present, values if xp is np else jax.lax.stop_gradient(values), -np.inf).max(
        axis=1, keepdims=True
    )
    deviations = xp.where(present, values, anchor) - anchor
    offset = deviations.sum(axis=1) / counts
    squares = xp.where(present, (deviations - offset[:, None]) ** 2, 0).sum(axis=1)
    if xp is np and counts.max() == 1:
        return anchor[:, 0], None
    return anchor[:, 0] + offset, Replicates(counts, squares, values)
