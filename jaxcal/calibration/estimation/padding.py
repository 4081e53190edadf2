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
from jaxcal.calibration.estimation.solved import Estimates, Solved, estimate, estimate_plainly, for_estimator
from jaxcal.runtime.sizes import padded_rows, padded_width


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
    """For one concrete setup. Where the safeguards would make its program much longer, it first tries without them."""
    longer = padded_setup(for_estimator(setup))
    tries_plainly = not (setup.is_least_squares or setup.has_function)
    estimates = estimate_plainly(longer) if tries_plainly else None
    if estimates is None or estimates.solution.status:
        estimates = estimate(longer)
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
