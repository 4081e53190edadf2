"""Applying the remedies of a fit's findings, one at a time."""

from dataclasses import replace

from jaxcal.base.errors import InputError
from jaxcal.base.messages import Option, options_in
from jaxcal.base.tracing import require_outside_transforms
from jaxcal.calibration.diagnostics.examining import each_finding
from jaxcal.calibration.diagnostics.remedies import applied
from jaxcal.calibration.estimation.padding import on_host, solve_padded
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved


def _still_unassigned(setup: Setup) -> Setup:
    """A function of y that takes the place of the residuals' scatter does not make that scatter y's."""
    if not (setup.has_function and setup.has_exact_x):
        return setup
    return replace(setup, sides=(*setup.sides[:-1], setup.y.restated(is_unassigned=True)))


def _refitted(remedy: str, solved: Solved) -> Solved | None:
    """None if the remedy makes the fit fail."""
    try:
        setup = applied(remedy, solved.setup)
        refit = solve_padded(_still_unassigned(setup) if solved.has_unassigned_scatter else setup)
    except InputError:
        return None
    return None if refit.solution.status else refit


def remedied(solved: Solved) -> tuple[Solved, tuple[str, ...]]:
    """The last fit, and a sentence for each remedy that it has. No remedy is tried twice, so this ends.

    A symptom is treated too, if its cause has no remedy: the excess beside a bend makes the intervals less wrong.
    """
    require_outside_transforms(
        "remedied chooses what to compile from the data, so it cannot run inside a study, jit or vmap"
    )
    solved = on_host(solved)
    tried: set[Option] = set()
    reasons: dict[object, str] = {}  # a later value of an option takes the place of an earlier one
    while True:
        for finding, remedy in ((each, remedy) for each in each_finding(solved) for remedy in each.remedies):
            option = options_in(remedy)[0]
            if option in tried:
                continue
            tried.add(option)
            if refit := _refitted(remedy, solved):
                solved = refit
                whose = " and ".join(solved.setup.labels[k] for k in option.variables)
                subject = f"for {whose}, " if whose else ""
                reasons[option.name, option.variables] = subject + remedy + ", because " + finding.fact
                break
        else:
            return solved, tuple(reasons.values())
