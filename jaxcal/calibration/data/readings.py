"""One instrument's readings of n objects, reduced to means and scatter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.host import inside_transform, shielded
from jaxcal.base.labelled import Labels, in_unit_of, labels_of, magnitude, warn_of_order
from jaxcal.base.messages import option, row_name
from jaxcal.base.tracing import in_numpy, is_traced, namespace, possibly, surely
from jaxcal.base.types import Numbers, Values
from jaxcal.calibration.data.anova import require_runs
from jaxcal.calibration.data.covariances.public import Covariance
from jaxcal.calibration.data.sides import Replicates, Side
from jaxcal.calibration.data.type_b import Dofs, HasStated, Stated

POWERS_OF_THE_UNIT = {"sd": 1, "u": 1, "u_common": 1, "cov": 2, "u_rel": 0, "u_rel_common": 0}
FOR_A_BLANK: str = option("variance_factors", "two-component", flag="")


class Measured:
    """A result that can stand for readings. It has a ``value`` and its ``dof``, each (n,), and a ``cov``."""


def _with_own_errors(result: Any, keywords: dict[str, Any]) -> tuple[Numbers, dict[str, Any]]:
    """The values of such a result, and the keywords of ``Readings`` with its covariance added."""
    if np.ndim(result.value) != 1:
        raise InputError(f"an Interval of shape {np.shape(result.value)} cannot be readings: it must hold n values")
    dofs = keywords["u_dof"]
    dofs = {} if dofs is None else dict(dofs) if isinstance(dofs, Mapping) else {"u": dofs}
    if keywords["cov"] is not None or "cov" in dofs:
        raise InputError("an Interval brings its own cov. To give another, use the Interval's value")
    count = len(result.value)
    validate.require_memory(f"a fit to an Interval of {count} values", 128.0 * count**2, "use fewer of them")
    fewest = in_numpy(result.dof).min()
    if possibly(namespace(fewest).isfinite(fewest)):
        dofs["cov"] = fewest
    return result.value, keywords | {"cov": result.cov, "u_dof": dofs}


@shielded
@jax.tree_util.register_pytree_node_class
class Readings(HasStated):
    """One instrument's readings of n objects, with what is known of their errors.

    One reading has the variance c_i sigma^2 (type A), which replicates estimate and average away. The other arguments
    are standard uncertainties (type B), which they do not; these add up. Each is one number or one for each object.

    The arguments can be read back as attributes.

    Args:
        values: (n,) single readings, or replicates as (n, m) padded with NaN, or as a ragged list. Or an ``Interval``
            (n,), such as another calibration's predictions, which gives ``cov`` and its degrees of freedom.
        u: independent between objects.
        u_rel: the same, as a fraction of each object's mean.
        u_common: one error that all objects share, such as an offset.
        u_rel_common: one relative error that all objects share, such as a gain.
        cov: any covariance matrix, (n, n); or a ``Covariance``, whose parameters the fit estimates.
        variance_factors: c_i, of which some may be zero; or "proportional" for the squared means (a constant
            coefficient of variation); or "two-component" for a constant variance plus a proportional one; or "power"
            for the standard deviation sd |level|^power, which needs no replicates.
        u_dof: the degrees of freedom of ``u``. One number is one estimate that all objects share, and (n,) numbers are
            n estimates. A dict such as ``{"u": 9, "u_common": 4}`` gives them for any of the terms.
        by_run: each column of ``values`` is one run, such as a day, whose readings share an error: an "offset", a
            "gain", or "both". With True its size follows the level as a reading's own sd does.

    Example:
        >>> readings = jc.Readings([[1.0, 1.2], [2.0, 2.1, 2.2]], u_rel_common=0.01)
        >>> readings.mean.round(2).tolist(), readings.counts.tolist()
        ([1.1, 2.1], [2.0, 3.0])
    """

    _side: Side
    _labels = Labels()  # of the values, if they had any. JAX does not see them
    _gaps_last: np.ndarray | None = None  # nor this: see ``with_gaps_shown_last``

    def __init__(
        self,
        values: Values | Measured,
        *,
        u: Values | None = None,
        u_rel: Values | None = None,
        u_common: Values | None = None,
        u_rel_common: Values | None = None,
        cov: Values | Covariance | None = None,
        variance_factors: Values | str | None = None,
        u_dof: Dofs | None = None,
        by_run: bool | str = False,
    ) -> None:
        sizes = {"u": u, "u_rel": u_rel, "u_common": u_common, "u_rel_common": u_rel_common, "cov": cov}
        keywords = _converted(
            values, {"values": values}, sizes | {"variance_factors": variance_factors, "u_dof": u_dof}
        )
        if isinstance(values, Measured):
            values, keywords = _with_own_errors(values, keywords)
        side = _stating(*_reduce("values", values), **keywords, by_run=by_run)
        vars(self).update(_side=side, _labels=labels_of(values))

    @classmethod
    def from_summary(cls, mean: Values, sd: Values | None, count: Values, **keywords: Any) -> "Readings":
        """Readings from a table of means, which give the same fit as the replicates themselves.

        Args:
            mean: of each object's replicates, (n,).
            sd: their sample standard deviation (with count - 1 in the denominator), not that of the mean. One number
                or (n,). It is ignored, and may be NaN, where the count is 1.
            count: their number, one or (n,).
            **keywords: those of ``Readings``, but for ``by_run``.
        """
        if len(shape := validate.as_float("mean", magnitude(mean)).shape) != 1:
            raise InputError(f"mean has shape {shape}: give one for each object")
        labels, keywords = labels_of(mean), _converted(mean, {"mean": mean, "count": count}, keywords | {"sd": sd})
        mean, _ = _reduce("mean", mean)
        sd = validate.per_row("sd", validate.as_float("sd", keywords.pop("sd")), len(mean))
        count = validate.per_row("count", validate.as_finite("count", count), len(mean))
        xp = namespace(mean, sd, count)
        counts = count + xp.zeros(len(mean))
        sd = xp.where(counts == 1, 0, sd)
        whole, usable = (counts >= 1) & (counts % 1 == 0), (sd >= 0) & xp.isfinite(sd)
        validate.require("count", counts, whole, "it must be 1, 2, 3, ...")
        validate.require("sd", sd, usable, "it must be a finite number, zero or more")
        single = surely(validate.as_float("count", count) == 1)
        replicates = None if single else Replicates(counts, (counts - 1) * sd**2, None)
        return to_readings(_stating(xp.where(whole & usable, mean, np.nan), replicates, **keywords), labels)

    def tree_flatten(self) -> tuple[tuple[Side], None]:
        return (self._side,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Side]) -> "Readings":
        return _holding(children[0], Labels())

    @property
    def _stated(self) -> Stated:
        return self._side.stated

    @property
    def mean(self) -> Numbers:
        """Each object's mean, (n,)."""
        return self._side.mean

    @property
    def values(self) -> Numbers | None:
        """(n,), or (n, m) padded with NaN. None from a summary, or in a study that draws only means and scatter."""
        return self._side.values if self._gaps_last is None else self._gaps_last

    @property
    def counts(self) -> Numbers:
        """The number of readings of each object, (n,)."""
        return self._side.counts

    def replace(self, **changes: Any) -> "Readings":
        """A copy in which the keywords of ``Readings`` that are in ``changes`` have those values."""
        keywords = self._stated.keywords() | changes
        if "values" in keywords:
            return Readings(**keywords)
        keywords = _converted(None, {"values": self}, keywords)
        side = _stating(self._side.mean, self._side.replicates, **keywords)
        changed = to_readings(replace(side, origin=self._side.origin), self._labels)
        return with_gaps_shown_last(changed) if self._gaps_last is not None and not changed.by_run else changed

    def __len__(self) -> int:
        return self.mean.shape[-1]

    def __repr__(self) -> str:
        kind = "single readings" if self._side.replicates is None else "replicates"
        return f"Readings({', '.join([f'{len(self)} objects', kind, *self._stated.keywords()])})"


def _converted(readings: object, given: dict[str, object], keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords, with their uncertainties in the readings' unit. Their labels must agree with those ``given``."""
    warn_of_order(given | keywords)
    return {
        name: in_unit_of(readings, POWERS_OF_THE_UNIT[name], name, value) if name in POWERS_OF_THE_UNIT else value
        for name, value in keywords.items()
    }


def _stating(mean: Numbers, replicates: Replicates | None, **keywords: Any) -> Side:
    return _side(mean, replicates, Stated.checked(len(mean), **keywords))


def _side(mean: Numbers, replicates: Replicates | None, stated: Stated) -> Side:
    """Refuse stated terms that do not go with these readings."""
    if stated.proportional:
        problem = "errors cannot be proportional to it. With a blank, use " + FOR_A_BLANK
        validate.require("the mean of values", mean, mean != 0, problem)
    if stated.is_power:
        problem = "no power of it is a variance. With a blank, use " + FOR_A_BLANK
        validate.require("the mean of values", mean, mean != 0, problem)
    if stated.variance_factors is not None and replicates is not None and np.ndim(replicates.squares):
        scatters = (stated.variance_factors == 0) & (replicates.squares > 0)
        problem = "that says that its readings do not scatter, and they do. Give it a factor above zero"
        validate.require("variance_factors", stated.variance_factors, ~scatters, problem)
        mean = validate.nan_unless(~scatters, mean)
    if stated.by_run:
        require_runs(replicates, len(stated.run_errors))
    if inside_transform() and is_traced(stated):
        mean = jnp.where(stated.is_valid(), mean, jnp.nan)
    return Side(mean, replicates, stated)


def _holding(side: Side, labels: Labels, gaps_last: np.ndarray | None = None) -> Readings:
    readings = object.__new__(Readings)
    vars(readings).update(_side=side, _labels=labels, _gaps_last=gaps_last)
    return readings


def to_readings(side: Side, labels: Labels | None = None) -> Readings:
    return _holding(side, labels or Labels())


def with_labels(readings: Readings, labels: Labels) -> Readings:
    return _holding(readings._side, labels, readings._gaps_last)


def with_origin(readings: Readings, **changes: Any) -> Readings:
    side = replace(readings._side, origin=readings._side.origin._replace(**changes))
    return _holding(side, readings._labels, readings._gaps_last)


def with_gaps_shown_last(readings: Readings) -> Readings:
    """Let ``values`` show each object's gaps at the end of its row, as for a file. A fit still knows the columns."""
    values = readings.values
    if not isinstance(values, np.ndarray) or values.ndim != 2:
        return readings
    gaps = np.isnan(values)
    closed = np.take_along_axis(values, np.argsort(gaps, axis=1, kind="stable"), axis=1)
    return _holding(readings._side, readings._labels, closed[:, : np.max(np.sum(~gaps, axis=1))])


def as_side(name: str, value: Readings | Values | Measured) -> Side:
    """From ``Readings``, or from their values alone."""
    value = Readings(value) if isinstance(value, Measured) else value
    if not isinstance(value, Readings):
        return Side(*_reduce(name, value), Stated())
    side = value._side
    return side if type(side.mean) is np.ndarray else replace(in_numpy(side), origin=side.origin)


def _pad(name: str, values: Any) -> object:
    """Make a ragged list rectangular."""
    if type(values) is np.ndarray and values.dtype.kind == "f":
        return values
    if hasattr(type(values), "to_list") and str(getattr(values, "dtype", "")).startswith(("object", "List")):
        values = values.to_list()
    if not (isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.dtype == object)):
        return values
    if set(map(type, values)) <= {float, int}:
        return values
    sizes = [
        len(row) if hasattr(row, "__len__") and getattr(row, "ndim", 1) > 0 and not isinstance(row, str) else -1
        for row in values
    ]
    if len(set(sizes)) == 1 and isinstance(values, list | tuple):
        return values
    rows = [validate.as_float(f"{name} at " + row_name(i), row).reshape(-1) for i, row in enumerate(values)]
    xp = namespace(rows)
    width = max(map(len, rows), default=0)
    validate.require_memory(f"padding {name}", 32.0 * width * len(rows), "average the object with the most readings")
    return xp.stack([xp.concatenate([row, np.full(width - len(row), np.nan)]) for row in rows]) if rows else []


def as_table(name: str, given: object) -> Numbers:
    return validate.as_float(name, _pad(name, magnitude(given)))


def _reduce(name: str, given: object) -> tuple[Numbers, Replicates | None]:
    validate.require_float64()
    values = as_table(name, given)
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"{name} has shape {values.shape}: give n readings, or n rows of replicates")
    if values.ndim == 1 or values.shape[1] == 1:
        mean = values if values.ndim == 1 else values[:, 0]
        if isinstance(mean, np.ndarray):
            validate.require(
                name, mean, np.isfinite(mean), "every object needs a finite reading; drop it from both sides"
            )
        return mean, None
    xp = namespace(values)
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
