"""Why a setup cannot be fitted as it asks. No option is silently ignored."""

from collections.abc import Iterator

import numpy as np

from jaxcal.base.messages import argument, option
from jaxcal.calibration.estimation.components.base import has_type_a
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.core.variances import KnownFrom


def _of_parameters(setup: Setup) -> Iterator[str]:
    if not setup.free:
        yield (argument("fixed") + " holds every parameter: leave at least one to fit")
    if setup.redundancy < 0:
        yield (
            f"there are fewer points than parameters: {setup.rows} object{'s' * (setup.rows > 1)} cannot determine "
            f"the {len(setup.free)} parameters of {setup.model.equation}. Add objects, or choose a simpler model"
        )


def _of_errors(setup: Setup) -> Iterator[str]:
    if not setup.is_curve and not (setup.has_stated or setup.has_replicates or setup.has_function):
        yield (
            "every variable is exact: give uncertainties, or u=1 with "
            + setup.option("rescale", True)
            + " for unknown equal ones"
        )
    for k, side in enumerate(setup.sides):
        factors = side.stated.variance_factors
        weighs = side.stated.rule or (factors.any() if isinstance(factors, np.ndarray) else factors is not None)
        if (weighs and not has_type_a(setup, k)) or (side.stated.two_component and side.replicates is None):
            yield (
                argument("variance_factors")
                + f" weigh replicates, and {setup.labels[k]} has none: use u or u_rel. If a file has a row for each "
                "replicate, read it with " + option("label")
            )


def _of_functions(setup: Setup) -> Iterator[str]:
    unknown = sum(each.known_from in (KnownFrom.FUNCTION, KnownFrom.RESIDUALS) for each in setup.components)
    has_own_scatter = any(side.stated.is_power and side.replicates is not None for side in setup.sides)
    if setup.has_function and not has_own_scatter and setup.redundancy < unknown:
        yield (
            f"the covariance has {unknown} unknown parameters, and the residuals have only {setup.redundancy} degrees "
            "of freedom to estimate them: add objects"
        )


def _of_minque(setup: Setup) -> Iterator[str]:
    if setup.options.variances == "minque" and not setup.has_replicates:
        yield (
            option("variances", "minque")
            + " needs replicates, and there are none: leave it out, or use "
            + option("excess", True)
        )


def _of_second_order(setup: Setup) -> Iterator[str]:
    if setup.options.second_order and setup.model.straight and len(setup.model.names) - 1 in setup.options.fixed:
        yield (
            argument("second_order") + " applies to a line whose slope is fitted, and this one's is fixed: leave it out"
        )
    if setup.options.second_order and setup.has_exact_x:
        yield (argument("second_order") + " corrects for noise in x, and x is exact: leave it out")


def _of_levels(setup: Setup) -> Iterator[str]:
    if setup.options.relative_to == "fitted" and not setup.is_relative:
        yield (argument("relative_to") + " applies to errors that follow the level, such as u_rel, and none is given")


def _of_sandwich(setup: Setup) -> Iterator[str]:
    if not setup.options.sandwich:
        return
    if setup.has_matrix or any(each.ties_objects for each in setup.components):
        yield (
            argument("sandwich")
            + " cannot be combined with a covariance matrix or "
            + argument("by_run")
            + ", which already tie the objects together"
        )
    if setup.model.outputs > 1:
        yield (argument("sandwich") + " needs a constraint that returns one value")
    groups = setup.rows if setup.groups is None else int(np.max(setup.groups)) + 1
    if groups <= len(setup.free):
        yield (
            argument("sandwich")
            + f" needs more groups or objects than the {len(setup.free)} parameters, and there are {groups}"
        )


def objections(setup: Setup) -> Iterator[str]:
    """Each with its remedy. What concerns one kind of variance stands in its own class."""
    yield from _of_parameters(setup)
    for component in setup.components:
        yield from component.objections(setup)
    for check in (_of_functions, _of_minque, _of_second_order, _of_levels, _of_errors, _of_sandwich):
        yield from check(setup)
