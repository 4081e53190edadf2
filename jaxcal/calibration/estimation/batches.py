"""A short batch of concrete fits, in stages: padding, the search, and the description of its result.

The estimator's programs depend only on the kind of fit and the padded size.
"""

from dataclasses import replace

import jax
import numpy as np

from jaxcal.calibration.estimation.padding import padded_setup, trimmed
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Estimates, Solved, corrects_bend, estimates_at, for_estimator
from jaxcal.calibration.estimation.starting import Start, make_start
from jaxcal.core.estimator import Located, locate
from jaxcal.core.search import by_descent, plain_search, search
from jaxcal.core.variances import SCORED
from jaxcal.runtime import stages
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.sizes import padded_rows_of_many

Searched = tuple[Start, Located]


def _pad_one(_: None, setup: Setup) -> Setup:
    """In the one form that a study, a bootstrap and ``fit_many`` all give the estimator."""
    rows = padded_rows_of_many(setup.rows, setup.has_matrix, 1 if setup.cov is None else len(setup.sides))
    return padded_setup(replace(setup, sides=tuple(side.by_object() for side in setup.sides)), rows)


def _has_separate_safeguards(setup: Setup) -> bool:
    """Whether they are one descent, which a batch compiles only if some data need it.

    Weights that move have their safeguards inside the iteration, and a large batch nearly always needs them.
    """
    weights_move = setup.options.relative_to == "fitted" or any(each.known_from in SCORED for each in setup.components)
    return not (weights_move or setup.is_least_squares or corrects_bend(setup))


@compiled()
def _search_one(_: None, setup: Setup) -> Searched:
    start = make_start(setup)
    by = plain_search if _has_separate_safeguards(setup) else search
    return start, locate(start.task, setup.options.second_order, by)


def _descend_one(_: None, searched: Searched) -> Located:
    start, failed = searched
    return Located(*by_descent(start.task, failed.report), failed.offset)


@compiled()
def _describe_one(_: None, row: tuple[Setup, Searched]) -> Estimates:
    setup, searched = row
    return estimates_at(setup, *searched)


def _search_each(setups: Setup) -> Searched:
    start, located = stages.each(_search_one, None, setups)
    failed = np.flatnonzero(located.report.status)
    if not (failed.size and _has_separate_safeguards(setups)):
        return start, located

    def mended(of_all: np.ndarray, of_failed: np.ndarray) -> np.ndarray:
        of_all[failed] = of_failed
        return of_all

    troubled = jax.tree.map(lambda leaf: leaf[failed], (start, located))
    return start, jax.tree.map(mended, located, stages.each(_descend_one, None, troubled))


def solve_each(setups: Setup) -> Solved:
    """The setups lie on a first axis."""
    longer = stages.each(_pad_one, None, for_estimator(setups))
    estimates = stages.each(_describe_one, None, (longer, _search_each(longer)))
    return trimmed(setups.inference.covariance(estimates), setups)


def shaped_as_one_of_many(setup: Setup) -> Solved:
    """For one traced setup, a fit of which only the shapes count. ``solve_each`` then finds its stages traced."""
    longer = _pad_one(None, for_estimator(setup))
    estimates = _describe_one(None, (longer, _search_one(None, longer)))
    return trimmed(setup.inference.covariance(estimates), setup)
