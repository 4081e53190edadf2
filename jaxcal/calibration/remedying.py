"""Applying the remedies that a fit's warnings name, one at a time."""

from dataclasses import replace
from typing import Any

from jaxcal.base.errors import InputError
from jaxcal.base.tracing import require_outside_transforms
from jaxcal.calibration.arguments import check_values
from jaxcal.calibration.data.covariances.public import Covariance
from jaxcal.calibration.data.readings import to_readings
from jaxcal.calibration.diagnostics.cautions import each_caution
from jaxcal.calibration.diagnostics.remedies import Remedy
from jaxcal.calibration.estimation.padding import on_host, solve_padded
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.refitting import changed_setup


def _applied(remedy: Remedy, setup: Setup) -> Setup:
    """It is checked as ``fit`` would check it."""
    change: dict[str, Any] = {remedy.keyword: Covariance.serial() if remedy.keyword == "cov" else remedy.value}
    if remedy.variables:
        readings = [to_readings(side) for side in setup.sides]
        readings = [each.replace(**change) if k in remedy.variables else each for k, each in enumerate(readings)]
        change = {"x": readings[:-1], "y": readings[-1]} if setup.is_curve else {"variables": readings}
    if remedy.beside:
        change[remedy.beside.keyword] = remedy.beside.value
    return check_values(changed_setup(setup, change))


def _is_needless(remedy: Remedy, setup: Setup) -> bool:
    """Whether the fit has it already, or has a sandwich that does more."""
    if remedy.variables:
        return all(setup.sides[k].stated.keywords().get(remedy.keyword) is remedy.value for k in remedy.variables)
    now = getattr(setup.options, remedy.keyword)
    return now == remedy.value or (remedy.keyword == "sandwich" and isinstance(now, str))


def _still_unassigned(setup: Setup) -> Setup:
    """A function of y that takes the place of the residuals' scatter does not make that scatter y's."""
    if not (setup.has_function and setup.has_exact_x):
        return setup
    return replace(setup, sides=(*setup.sides[:-1], setup.y.restated(is_unassigned=True)))


def _refitted(remedy: Remedy, solved: Solved) -> Solved | None:
    """None if the remedy cannot be combined with this fit, or makes it fail."""
    try:
        setup = _applied(remedy, solved.setup)
        found = solve_padded(_still_unassigned(setup) if solved.has_unassigned_scatter else setup)
    except InputError:
        return None
    return None if found.solution.status else found


def remedied(solved: Solved) -> tuple[Solved, tuple[str, ...]]:
    """The last fit, and a sentence for each remedy that it has. No remedy is tried twice, so this ends."""
    require_outside_transforms(
        "remedied chooses what to compile from the data, so it cannot run inside a study, jit or vmap"
    )
    solved, tried, reasons = on_host(solved), set(), dict[object, str]()
    while True:
        for caution, remedy in ((each, remedy) for each in each_caution(solved) for remedy in each.remedies):
            if remedy in tried or _is_needless(remedy, solved.setup):
                continue
            tried.add(remedy)
            if found := _refitted(remedy, solved):
                whose = " and ".join(found.setup.labels[k] for k in remedy.variables)
                words = f"for {whose}, " * bool(whose) + remedy.words(found.setup)
                solved, reasons[remedy.keyword, remedy.variables] = found, f"{words}, because {caution.reason}"
                break
        else:
            return solved, tuple(reasons.values())
