"""What a study gives, and the same as a tidy table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcal.base.tracing import namespace
from jaxcal.base.tuples import Extended
from jaxcal.base.types import Numbers, PyTree
from jaxcal.simulation.replaying import Replayable, Run, Runs


class _Tabled(Extended, Replayable):
    _DROPPED = ("_runs", "failed_runs", "nans")
    _runs: Runs
    failed_runs: list[Run] | None = None
    failures: Numbers
    runs: int

    def _tidy(self, heading: str, names: Sequence[str], columns: Mapping[str, Numbers]) -> dict[str, np.ndarray]:
        """A row for each experiment and each of the ``names``. The ``columns`` are (experiments, names)."""
        table: dict[str, np.ndarray] = {heading: np.tile(names, np.size(self.failures))}
        table |= {name: np.ravel(column) for name, column in columns.items()}
        failures = np.repeat(np.asarray(self.failures), len(names))
        table |= {"failures": failures, "runs": np.full_like(failures, self.runs)}
        axes = {f"condition.{axis}" if axis in table else axis: labels for axis, labels in self._labels}
        return {axis: np.repeat(np.array(labels), len(names)) for axis, labels in axes.items()} | table


class _Moments(NamedTuple):
    mean: PyTree
    sd: PyTree
    stderr: PyTree
    failures: Numbers
    runs: int


@jax.tree_util.register_pytree_node_class
class Study(_Tabled, _Moments):  # type: ignore[misc]
    """The result of ``study``. Each figure has the statistic's structure, and a first axis over a grid's points.

    Attributes:
        mean: over the runs.
        sd: the standard deviation between runs.
        stderr: the Monte Carlo error of the mean.
        failures: the failed fits. They are false in a true-or-false statistic, and are left out of any other.
        runs: of each experiment.
        quantiles: if asked for, with an axis over the probabilities before all others; else None.
        values: with ``keep``, every run's statistic on an axis after the grid's, and NaN for a failed fit; else None.
        nans: in how many other runs the statistic itself was NaN. These are left out too.
        failed_runs: the first ten runs of each experiment with a failed fit or a NaN, each as the keywords of
            ``replay``. This and ``nans`` are None after a JAX transform.
    """

    _ARRAYS = ("quantiles", "values")
    quantiles: PyTree = None
    values: PyTree = None
    nans: PyTree = None
    _levels: tuple[float, ...] = ()

    def table(self) -> dict[str, np.ndarray]:
        """Columns for ``pandas.DataFrame`` or ``polars.DataFrame``, with a row for each number at each point.

        They are the grid's axes, statistic, mean, sd, stderr, each quantile, failures and runs; and nans if there are
        any. A scenario's condition that has one of those names is told apart, as in condition.sd.
        """
        columns = {name: flattened(self, getattr(self, name)) for name in ("mean", "sd", "stderr")}
        for k, level in enumerate(self._levels):
            columns[f"quantile {level:.10g}"] = flattened(self, jax.tree.map(lambda leaf, k=k: leaf[k], self.quantiles))
        if self.nans is not None and (nans := flattened(self, self.nans)).any():
            columns["nans"] = nans
        return self._tidy("statistic", list(entry_names(self)), columns)


def entry_names(study: Study) -> Iterator[str]:
    """A name for each number of the statistic, such as bias[1]."""
    for path, leaf in jax.tree.flatten_with_path(study.mean)[0]:
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        for index in np.ndindex(np.shape(leaf)[np.ndim(study.failures) :]):
            yield f"{name}{list(index)}" if index else name


def flattened(study: Study, figures: PyTree) -> np.ndarray:
    """Figures with the structure of the mean, as (experiments, numbers of the statistic)."""
    return np.concatenate(
        [np.reshape(leaf, (np.size(study.failures), -1)) for leaf in jax.tree.leaves(figures)], axis=1
    )


def point_names(study: Study) -> list[str]:
    """For each experiment, its labels in words."""
    labels = study._labels
    return [", ".join(f"{axis} = {values[k]}" for axis, values in labels) for k in range(np.size(study.failures))]


def values_of(study: Study, entry: int) -> np.ndarray:
    """One number of the statistic in every run, (experiments, runs)."""
    leaves = (np.reshape(leaf, (np.size(study.failures), study.runs, -1)) for leaf in jax.tree.leaves(study.values))
    return [leaf[..., k] for leaf in leaves for k in range(leaf.shape[-1])][entry].astype(float)


def quantiles_of(study: Study, entry: int) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities in rising order (q,), and one number's quantiles there, (experiments, q)."""
    levels = np.sort(study._levels)
    table = study.table()
    columns = [table[f"quantile {level:.10g}"].reshape(np.size(study.failures), -1)[:, entry] for level in levels]
    return levels, np.column_stack(columns)


class _Rates(NamedTuple):
    rate: Numbers
    stderr: PyTree
    failures: Numbers
    runs: int


@jax.tree_util.register_pytree_node_class
class Coverage(_Tabled, _Rates):  # type: ignore[misc]
    """The result of ``coverage``.

    Attributes:
        rate: with a first axis over a grid's points, and a last one over the parameters or ``at``.
        stderr: the Monte Carlo error of the rate.
        failures: the failed fits, which count as not covered.
        runs: of each experiment.
        failed_runs: the first ten of each experiment, each as the keywords of ``replay``; None after a JAX transform.
    """

    _entries: tuple[str, ...] = ()

    def table(self) -> dict[str, np.ndarray]:
        """Columns for a data frame: the grid's axes, interval, coverage, stderr, failures and runs."""
        return self._tidy("interval", self._entries, {"coverage": self.rate, "stderr": self.stderr})


def as_coverage(study: Study, entries: tuple[str, ...]) -> Coverage:
    """From the study of a true-or-false statistic, with a name for each of its numbers."""
    xp = namespace(study.mean)
    rate = xp.round(study.mean * study.runs) / study.runs
    if xp is not np:  # rounding has no derivative
        rate = rate + (study.mean - jax.lax.stop_gradient(study.mean))
    coverage = Coverage(rate, xp.sqrt(rate * (1 - rate) / study.runs), study.failures, study.runs)
    return coverage.extended(_labels=study._labels, _entries=entries, _runs=study._runs, failed_runs=study.failed_runs)
