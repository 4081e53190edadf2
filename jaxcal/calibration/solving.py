"""From a checked setup to its solution. A concrete fit raises if it fails, and warns of grave faults."""

from jaxcal.base.errors import FitError, Status, warn
from jaxcal.base.host import inside_transform
from jaxcal.base.labelled import Labels
from jaxcal.base.messages import amended_errors
from jaxcal.calibration.arguments import check_values, mark_refused
from jaxcal.calibration.diagnostics.examining import each_finding, listed
from jaxcal.calibration.diagnostics.failures import explain, let_jax_find_the_nan
from jaxcal.calibration.estimation.padding import solve_padded
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved, solve


def warn_of_untold_scatter(setup: Setup) -> None:
    """A simulated predictor may scatter in a way that its single readings cannot show to the fit."""
    for k in setup.predictors if setup.variance_ratio is None else ():
        side = setup.sides[k]
        if side.origin.untold_scatter and side.is_exact:
            warn(
                f"{setup.labels[k]} has an sd and single readings, from which a fit cannot estimate it. So it is taken "
                "as exact, as in least squares, and the slope comes out too low. If the sd is known, give it as u; if "
                "only its ratio to that of y is, give variance_ratio; or else give replicates. For least squares on "
                "purpose, state u=0"
            )


def solve_or_raise(setup: Setup, labels: Labels) -> Solved:
    """``labels`` name the objects in a warning or an error."""
    warn_of_untold_scatter(setup)
    with amended_errors(words_for=labels.identified):
        setup = check_values(setup)
        if inside_transform():
            return solve(mark_refused(setup))
        solved = solve_padded(setup)
        if status := solved.solution.status.item():
            let_jax_find_the_nan(solved.setup)
            raise FitError(explain(solved.setup, Status(status)))
    for finding in listed(list(each_finding(solved, grave_only=True)), labels):
        if finding.grave:
            warn(finding.text)
    return solved
