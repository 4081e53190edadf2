"""A short batch of concrete fits, in stages: padding, the search, and the description of what it has found.

The estimator's programs depend only on the kind of fit and the padded size.
"""

from dataclasses import replace

import jax
import numpy as np

from jaxcal.calibration.estimation.padding import padded_setup, trimmed
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Estimates, Found, Solved, estimates_at, find, for_estimator
from jaxcal.calibration.estimation.starting import resumed
from jaxcal.runtime import stages
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.sizes import padded_rows_of_many


def _pad_one(_: None, setup: Setup) -> Setup:
    """In the one form that a study, a bootstrap and ``fit_many`` all give the estimator."""
    rows = padded_rows_of_many(setup.rows, setup.has_matrix, 1 if setup.cov is None else len(setup.sides))
    return padded_setup(replace(setup, sides=tuple(side.by_object() for side in setup.sides)), rows)


@compiled(static=1)
def _find_one(with_safeguards: bool, _: None, setup: Setup) -> Found:
    return find(setup, with_safeguards)[1]


@compiled()
def _describe_one(_: None, row: tuple[Setup, Found]) -> Estimates:
    setup, found = row
    return estimates_at(setup, resumed(setup, found.frame, found.located.unknowns), found)


def _find_each(setups: Setup) -> Found:
    """As for a single fit, the safeguards are compiled only if some data need them."""
    found = stages.each(_find_one, None, setups, constants=(False,))
    failed = np.flatnonzero(found.located.report.status)
    if not failed.size:
        return found

    def mended(of_all: np.ndarray, of_failed: np.ndarray) -> np.ndarray:
        of_all[failed] = of_failed
        return of_all

    troubled = jax.tree.map(lambda leaf: leaf[failed], setups)
    return jax.tree.map(mended, found, stages.each(_find_one, None, troubled, constants=(True,)))


def solve_each(setups: Setup) -> Solved:
    """The setups lie on a first axis."""
    longer = stages.each(_pad_one, None, for_estimator(setups))
    estimates = stages.each(_describe_one, None, (longer, _find_each(longer)))
    return trimmed(setups.inference.covariance(estimates), setups)


def shaped_as_one_of_many(setup: Setup) -> Solved:
    """For one traced setup, a fit of which only the shapes count. ``solve_each`` then finds its stages traced."""
    longer = _pad_one(None, for_estimator(setup))
    estimates = _describe_one(None, (longer, _find_one(False, None, longer)))
    return trimmed(setup.inference.covariance(estimates), setup)
