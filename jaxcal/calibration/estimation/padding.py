"""Concrete fits run in a few sizes, so that most of them share their compiled programs."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from jaxcal.base.tracing import namespace
from jaxcal.calibration.data.sides import Side
from jaxcal.calibration.estimation.components.base import has_columns
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import (
    Estimates,
    Solved,
    estimate,
    estimate_plainly,
    estimates_at,
    for_estimator,
)
from jaxcal.calibration.estimation.starting import make_start
from jaxcal.core.estimator import Located, locate
from jaxcal.runtime import stages
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.sizes import padded_rows, padded_rows_of_many, padded_width


def _table(side: Side, columns_matter: bool) -> Side:
    """Without the single readings, or with them in one of a few widths."""
    if side.replicates is None or (values := side.replicates.values) is None:
        return side
    if columns_matter:
        gaps = padded_width(values.shape[1]) - values.shape[1]
        values = namespace(values).pad(values, ((0, 0), (0, gaps)), constant_values=np.nan)
    else:
        values = None
    return Side(side.mean, side.replicates._replace(values=values), side.stated)


def padded_setup(setup: Setup, rows: int | None = None) -> Setup:
    if setup.has_replicates:
        setup = replace(setup, sides=tuple(_table(side, has_columns(setup, k)) for k, side in enumerate(setup.sides)))
    rows = rows or padded_rows(setup.rows, setup.has_matrix, 1 if setup.cov is None else len(setup.sides))
    return setup if rows is None else setup.padded(rows)


def _resized(estimates: Estimates, resize: Callable[[Array], Array]) -> Estimates:
    """The same solution for a longer or shorter setup. Its objects lie on the last axis of each array."""
    by_object = {name: getattr(estimates.solution, name) for name in ("shift", "separate", "levels", "offset")}
    return estimates._replace(solution=estimates.solution._replace(**jax.tree.map(resize, by_object)))


def trimmed(estimates: Estimates, setup: Setup) -> Solved:
    """From a padded fit to that of ``setup`` itself."""
    return Solved(setup, _resized(estimates, lambda array: array[..., : setup.rows]))


def solve_padded(setup: Setup) -> Solved:
    """For one concrete setup."""
    longer = padded_setup(for_estimator(setup))
    estimates = estimate_plainly(longer)
    if estimates.solution.status:
        estimates = estimate(longer)
    return trimmed(setup.inference.covariance(estimates), setup)


def padded_as_one_of_many(_: None, setup: Setup) -> Setup:
    """In the one form that a study, a bootstrap and ``fit_many`` all give the estimator."""
    rows = padded_rows_of_many(setup.rows, setup.has_matrix, 1 if setup.cov is None else len(setup.sides))
    return padded_setup(replace(setup, sides=tuple(side.by_object() for side in setup.sides)), rows)


@compiled(static=1)
def _locate_one(with_safeguards: bool, _: None, setup: Setup) -> Located:
    return locate(make_start(setup).task, setup.options.second_order, with_safeguards)


@compiled()
def _describe_one(_: None, row: tuple[Setup, Located]) -> Estimates:
    setup, located = row
    return estimates_at(setup, make_start(setup), located)


def _locate_each(setups: Setup) -> Located:
    """As for a single fit, the safeguards are compiled only if some data need them."""
    located = stages.each(_locate_one, None, setups, constants=(False,))
    failed = np.flatnonzero(located.report.status)
    if not failed.size:
        return located

    def mended(of_all: np.ndarray, of_failed: np.ndarray) -> np.ndarray:
        of_all[failed] = of_failed
        return of_all

    troubled = jax.tree.map(lambda leaf: leaf[failed], setups)
    return jax.tree.map(mended, located, stages.each(_locate_one, None, troubled, constants=(True,)))


def solve_each(setups: Setup) -> Solved:
    """A short batch of concrete setups, on a first axis. Its programs depend on their kind and padded size alone."""
    longer = stages.each(padded_as_one_of_many, None, for_estimator(setups))
    estimates = stages.each(_describe_one, None, (longer, _locate_each(longer)))
    return trimmed(setups.inference.covariance(estimates), setups)


def shaped_as_one_of_many(setup: Setup) -> Solved:
    """For one traced setup, a fit of which only the shapes count. ``solve_each`` then finds its stages traced."""
    longer = padded_as_one_of_many(None, for_estimator(setup))
    estimates = _describe_one(None, (longer, _locate_one(False, None, longer)))
    return trimmed(setup.inference.covariance(estimates), setup)


def padded(solved: Solved) -> Solved:
    solved = on_host(solved)
    setup = padded_setup(solved.setup)
    rows = solved.setup.rows
    if setup.present is None:
        return replace(solved, setup=setup)
    longer = _resized(solved.estimates, lambda array: array[..., np.arange(setup.rows).clip(max=rows - 1)])
    absent = {
        name: jax.tree.map(setup.present.__mul__, getattr(longer.solution, name)) for name in ("separate", "offset")
    }
    return Solved(setup, longer._replace(solution=longer.solution._replace(**absent)))


def on_host(solved: Solved) -> Solved:
    return solved if type(solved.solution.params) is np.ndarray else jax.device_get(solved)
