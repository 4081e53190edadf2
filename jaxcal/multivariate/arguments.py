"""The shapes that the multivariate functions accept, and the refusal of all others."""

from collections.abc import Iterable

import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.labelled import Labels, warn_of_order
from jaxcal.base.messages import argument, option
from jaxcal.base.tracing import namespace
from jaxcal.base.types import Numbers, Values

# The columns of the reading that are averaged to make each channel, as a user gives them and as they are kept.
ChannelChoice = Iterable[int | Iterable[int]]
Channels = tuple[tuple[int, ...], ...]
# The mean (p,) and the covariance (p, p) of the samples that will be measured.
Population = tuple[Numbers, Numbers]


def as_table(name: str, value: Values) -> Numbers:
    """A finite (n, k) array; (n,) is one column."""
    table = validate.as_finite(name, value)
    if table.ndim not in (1, 2) or table.size == 0:
        raise InputError(f"{name} has shape {table.shape}: give one row for each sample and one column per quantity")
    return table.reshape(len(table), -1)


def require_same_samples(reading: Numbers, reference: Numbers) -> None:
    if len(reading) != len(reference):
        raise InputError(
            f"reading has {len(reading)} rows and reference has {len(reference)}: both need one row for each sample. "
            "Transpose a table that holds its samples in columns"
        )


def as_training(
    reading: Values, reference: Values, channels: ChannelChoice | None
) -> tuple[Numbers, Numbers, Channels | None]:
    """The readings (n, columns), the exact references (n, p) and the channels of a regression."""
    validate.require_float64()
    warn_of_order({"reading": reading, "reference": reference})
    table, values = as_table("reading", reading), as_table("reference", reference)
    require_same_samples(table, values)
    return table, values, as_channels(channels, table.shape[1])


def as_vectors(name: str, value: Values, size: int) -> Numbers:
    """Finite vectors (..., size). For size 1 the last axis may be left out."""
    vectors = validate.as_finite(name, value)
    if size == 1 and vectors.shape[-1:] != (1,):
        return vectors[..., None]
    if vectors.shape[-1:] != (size,):
        raise InputError(
            f"{name} has shape {vectors.shape}, but the calibration has {size} columns there: "
            f"give ({size},) for one sample or (samples, {size}) for several"
        )
    return vectors


def as_new(new: Values, size: int, labels: Labels) -> Numbers:
    """New readings (..., size), for a fit whose training readings had these labels."""
    warn_of_order({"the training readings": Labels(None, labels.columns), "new": new})
    return as_vectors("new", new, size)


def as_vector(name: str, value: Values, size: int) -> Numbers:
    vector = validate.as_finite(name, value)
    if vector.shape != (size,) and not (size == 1 and vector.ndim == 0):
        raise InputError(f"{name} has shape {vector.shape}: give one number for each of the {size} reference columns")
    return vector.reshape(size)


def as_cov(name: str, value: Values, size: int, expand: bool = True) -> Numbers:
    """A covariance given as (size, size), as (size,) variances, or as one variance for all.

    The result is (size, size), except that variances stay a vector (size,) if ``expand`` is false.
    """
    cov = validate.as_finite(name, value)
    if cov.shape not in ((), (size,)):
        return validate.as_covariance(name, cov, size)
    variances = validate.as_uncertainty(name, cov) * np.ones(size)
    return namespace(variances).diag(variances) if expand else variances


def as_population(mean: Values | None, cov: Values | None, size: int) -> Population | None:
    if (mean is None) != (cov is None):
        raise InputError("a population needs both mean and cov: give both, or neither")
    return None if mean is None or cov is None else (as_vector("mean", mean, size), as_cov("cov", cov, size))


def as_repeats(replicates: int, cov_object: Values | None, size: int) -> tuple[int, Numbers | None]:
    """The number of readings behind a new mean, and the part of their covariance that they share."""
    count = validate.as_count("replicates", replicates)
    if count == 1 and cov_object is not None:
        raise InputError(
            argument("cov_object") + " applies only to a mean of several readings: give replicates too, or leave it out"
        )
    if count > 1 and cov_object is None:
        raise InputError(
            argument("replicates")
            + f" is {count}, but "
            + argument("cov_object")
            + " is missing: give the part of the residual covariance that belongs to the object and does not average "
            "away, or " + option("cov_object", 0) + " if repeated readings are fully independent"
        )
    return count, None if cov_object is None else as_cov("cov_object", cov_object, size, expand=False)


def as_channels(channels: ChannelChoice | None, columns: int) -> Channels | None:
    """Groups of column indices, from a list whose items are an index or a list of indices."""
    if channels is None:
        return None
    advice = f"give a list of column indices from 0 to {columns - 1}, or a list of lists of them to average"
    if not np.iterable(channels) or isinstance(channels, str):
        raise InputError(argument("channels") + f" is {channels!r}: {advice}")
    groups = []
    for item in channels:
        group = np.atleast_1d(np.asarray(item))
        if group.ndim > 1 or group.size == 0 or group.dtype.kind not in "iu" or not 0 <= group.min() <= group.max():
            raise InputError(argument("channels") + f" holds {item!r}: {advice}")
        if group.max() >= columns:
            raise InputError(
                argument("channels") + f" holds the index {group.max()}, which reading does not have: {advice}"
            )
        groups.append(tuple(group.tolist()))
    if not groups:
        raise InputError(argument("channels") + f" is empty: {advice}")
    return tuple(groups)


def as_level(level: Values) -> Numbers:
    probability = validate.as_probability("level", level)
    if probability.ndim:
        raise InputError(f"level has shape {probability.shape}: give one number, such as 0.95")
    return probability


def as_replicates(name: str, values: Values) -> Numbers:
    """A table (n, k); or replicates (n, m, k), in which the missing ones are last, as rows of NaN."""
    if isinstance(values, list | tuple) and all(np.ndim(rows) == 2 for rows in values):
        samples, most = [validate.as_float(name, rows) for rows in values], max(map(len, values), default=0)
        values = [
            rows if len(rows) == most else np.pad(rows, ((0, most - len(rows)), (0, 0)), constant_values=np.nan)
            for rows in samples
        ]
    values = validate.as_float(name, values)
    if values.ndim != 3 or values.size == 0:
        return as_table(name, values)
    if isinstance(values, np.ndarray):
        missing = np.all(np.isnan(values), axis=2, keepdims=True)
        validate.require(
            name, values, np.isfinite(values) | missing, "a replicate must be finite in all columns, or NaN in all"
        )
        validate.require(
            f"the number of replicates in {name}", 0, ~missing.all(axis=(1, 2)), "a sample needs at least one"
        )
        order = np.argsort(missing, axis=1, kind="stable")[:, : np.max(np.sum(~missing, axis=1))]
        values = np.take_along_axis(values, order, axis=1)
    return values
