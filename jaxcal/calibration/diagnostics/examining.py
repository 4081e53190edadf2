"""All that the data show to be wrong with a fit. Only an option that mends a fault silences its finding."""

from collections.abc import Iterator

from jaxcal.base.findings import Finding, Kind, causes_among
from jaxcal.base.labelled import Labels
from jaxcal.base.messages import option
from jaxcal.calibration.diagnostics import from_approximations, functions
from jaxcal.calibration.diagnostics.remedies import IF_RUNS, use_first
from jaxcal.calibration.estimation.padding import on_host
from jaxcal.calibration.estimation.solved import Solved

# With more objects than this, the residuals are tested only when a fit is printed or asked for its warnings.
MOST_UNASKED = 10_000
# No option mends these, so they are listed before others that are as grave.
FOR_THE_USER = (Kind.BEND, Kind.WILD_OBJECT)
EXCLUDE = "If it is a slip, correct it, or leave it out with " + option("exclude") + "."
# The faults that both instruments often share, each with the condition of its advice.
IN_BOTH = {Kind.RUNS: IF_RUNS, Kind.UNEQUAL_REPLICATES: ""}


def each_finding(solved: Solved, grave_only: bool = False) -> Iterator[Finding]:
    """Of a concrete fit, in the order in which to mend them: the readings' errors, the weights, then what is left.

    A test is compiled only when it is reached. ``grave_only`` skips those that cannot give a grave finding.
    """
    from jaxcal.calibration.diagnostics import from_replicates, from_residuals, laboratory  # SciPy is slow to import

    solved = on_host(solved)
    if solved.solution.status:
        return
    of_readings = list(laboratory.of_hysteresis(solved))
    if solved.setup.has_replicates:
        in_series = [k for k, side in enumerate(solved.setup.sides) if side.origin.directions is not None]
        of_readings += from_replicates.findings(solved, explained=in_series if of_readings else ())
    yield from of_readings
    if not grave_only:
        yield from laboratory.of_averaging(solved)
        yield from laboratory.of_pairing(solved)
        yield from functions.findings(solved)
    yield from from_approximations.of_levels(solved, grave_only)
    yield from from_approximations.of_bend(solved)
    of_residuals = []
    if not (grave_only and solved.setup.rows > MOST_UNASKED):
        of_residuals = list(from_residuals.findings(solved, of_readings))
    yield from of_residuals
    if not grave_only or from_residuals.may_fit_gravely(solved):
        yield from from_residuals.of_fit(solved, of_residuals)
    yield from from_approximations.of_slope(solved, grave_only)
    yield from from_approximations.of_bounds(solved)
    if not grave_only:
        yield from from_approximations.of_skew(solved)
    yield from from_approximations.of_method(solved)


def _as_one(first: Finding, second: Finding) -> Finding:
    """Days, say, that show in the readings of both instruments are one fault, and their remedies go together."""
    remedy = first.remedies[0] + " and " + second.remedies[0]
    return first._replace(
        detail=first.detail + " Likewise, " + second.statement,
        advice=use_first([remedy], condition=IN_BOTH[first.kind]),
        grave=first.grave or second.grave,
    )


def _merged(findings: list[Finding]) -> list[Finding]:
    for kind in IN_BOTH:
        alike = [finding for finding in findings if finding.kind == kind and finding.remedies]
        if len(alike) == 2 and alike[0].remedies[0] != alike[1].remedies[0]:
            findings = [_as_one(*alike) if each is alike[0] else each for each in findings if each is not alike[1]]
    return findings


def listed(findings: list[Finding], labels: Labels) -> list[Finding]:
    """As the user gets them: without their symptoms, the most important first, and with the objects' names."""
    causes = sorted(_merged(causes_among(findings)), key=lambda each: (not each.grave, each.kind not in FOR_THE_USER))
    if labels.file_rows is not None:
        causes = [each._replace(advice=EXCLUDE) if each.kind == Kind.WILD_OBJECT else each for each in causes]
    return [finding.reworded(labels.identified) for finding in causes]
