"""A fit in words: what was assumed, what was found, and what to be wary of."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcal.base.findings import Finding, Kind, warning_lines
from jaxcal.base.formatting import chance, degrees, interval_cells, needs_exponents, table
from jaxcal.base.labelled import Labels
from jaxcal.base.messages import argument, joined
from jaxcal.base.types import Numbers
from jaxcal.calibration.data.anova import MOST_RATIO
from jaxcal.calibration.data.type_b import is_common
from jaxcal.calibration.diagnostics.biases import slope_widening
from jaxcal.calibration.diagnostics.examining import each_finding, listed
from jaxcal.calibration.diagnostics.functions import estimates_in_words
from jaxcal.calibration.diagnostics.residuals import Diagnostics, of_residuals
from jaxcal.calibration.estimation.components.base import PROPORTIONAL, TYPE_A, name_of
from jaxcal.calibration.estimation.padding import on_host
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved, corrects_bend
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.digits import NEVER_ENOUGH, digits_of
from jaxcal.calibration.inference.intervals import confint

DIGITS = 4  # of the parameters' uncertainties
UNSEEN = "The residuals show no fault, but a slow drift or an error that all objects share would not show there"


class Summary(NamedTuple):
    title: str
    inputs: list[str]
    header: list[str]
    rows: list[list[str]]
    remarks: list[str]
    checks: list[str]  # those of the remarks that give a test of the fit
    findings: list[Finding]
    faults: frozenset[Kind]  # of the findings, and of their symptoms

    def text(self) -> str:
        """A message, without the findings."""
        blocks = [[self.title, *self.inputs], [table(self.header, self.rows)], self.remarks]
        return joined("\n\n", (joined("\n", block) for block in blocks if block))

    def with_warnings(self) -> str:
        warnings = warning_lines(finding.text for finding in self.findings)
        return "\n\n".join(filter(None, [str(self.text()), warnings]))

    def html(self) -> str:
        def tags(name: str, texts: list[str]) -> str:
            return "".join(f"<{name}>{html.escape(text)}</{name}>" for text in texts)

        rows = "".join(f"<tr>{tags('td', row)}</tr>" for row in self.rows)
        warnings = "".join(f"<p><strong>Warning:</strong> {html.escape(str(each.text))}</p>" for each in self.findings)
        return (
            f"<div>{tags('h4', [self.title])}{tags('div', self.inputs)}<table><thead><tr>{tags('th', self.header)}</tr>"
            f"</thead><tbody>{rows}</tbody></table>{tags('div', self.remarks)}{warnings}</div>"
        )


def kind_of_fit(setup: Setup) -> str:
    """The name that a method comparison or a textbook has for it."""
    is_weighted = any(side.stated.rule or side.stated.variance_factors is not None for side in setup.sides)
    if not setup.is_curve:
        return "least squares with errors in all variables"
    if setup.variance_ratio is not None:
        return "weighted Deming regression" if is_weighted else "Deming regression"
    if not setup.has_exact_x:
        return "least squares with errors in both x and y"
    stated = setup.y.stated
    if setup.has_matrix or setup.has_tying_function or stated.by_run or any(map(is_common, stated.sizes())):
        return "generalised least squares"
    is_unequal = np.ptp(setup.y.independent_variance()) > 0 or np.ptp(setup.y.counts) > 0
    return "weighted least squares" if is_weighted or is_unequal or setup.is_relative else "ordinary least squares"


def _span(values: Numbers) -> str:
    low = np.min(values)
    high = np.max(values)
    return f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"


def _in_words(solved: Solved, variable: int | None) -> list[str]:
    """What one instrument's variance components say of themselves, or with None the fit's own."""
    own = (each for each in solved.setup.components if each.variable == variable)
    return list(filter(None, (each.in_words(solved.data, solved.components) for each in own)))


def _scatter(solved: Solved, variable: int) -> list[str]:
    """What the fit has found of one instrument's type A errors."""
    setup = solved.setup
    side = solved.setup.sides[variable]
    own, proportional = (solved.variance(name_of(setup, variable, each)) for each in (TYPE_A, PROPORTIONAL))
    measure = "CV" if side.stated.proportional else "sd"
    deviation = f"{measure} {np.sqrt(own or 0):.3g}"
    if proportional is not None:
        vanishes = (own or 0) * MOST_RATIO < 10 * proportional * np.mean(side.mean**2)  # it is as low as it can go
        deviation = f"{'sd 0' if vanishes else deviation} and CV {np.sqrt(proportional):.3g}"
    parts = [] if side.replicates is None else [f"{_span(side.counts)} replicates"]
    tied = setup.variance_ratio is not None
    if (tied or variable == setup.roles.response) and solved.solution.from_residuals and not setup.options.rescale:
        parts.append(f"{deviation} from the residuals" if setup.redundancy else "no uncertainty")
    elif (parts or tied) and not side.stated.is_power:
        parts.append(f"{deviation} ({setup.options.variances})")
    return parts + _in_words(solved, variable) + [family.description for family in side.stated.families]


def _inputs(solved: Solved) -> list[str]:
    setup = solved.setup
    lines: list[str] = []
    for k, (label, side) in enumerate(zip(setup.labels, setup.sides, strict=True)):
        terms: dict[str, str] = {name: argument(name) + f" {_span(size)}" for name, size in side.stated.sizes().items()}
        terms |= {"cov": "a covariance matrix"} if side.stated.cov is not None or setup.cov is not None else {}
        for name, dof in (side.stated.dofs or {}).items():
            terms[name] += f" on {_span(dof)} dof" + (" each" if dof.ndim else "")
        lines.append(f"{label}: " + joined(", ", [*_scatter(solved, k), *terms.values()] or ["exact"]))
    if setup.corr_xy is not None or setup.cov_xy is not None:
        lines.append("The errors of x and y are correlated.")
    if setup.variance_ratio is not None:
        lines.append(f"The variance of a reading of y is taken as {setup.variance_ratio:.6g} times that of one of x.")
    if setup.bounds is not None:
        ranges = (f"{name} from {low:g} to {high:g}" for name, (low, high) in setup.named_bounds().items())
        lines.append(f"Bounds: {', '.join(ranges)}")
    return lines


def _checks(solved: Solved, diagnostics: Diagnostics) -> list[str]:
    statistic, dof, pvalue = diagnostics.lack_of_fit
    if not np.isfinite(pvalue):
        return []
    without = " without the excess" if solved.setup.options.excess else ""
    return [
        f"Lack of fit{without}: F({solved.setup.redundancy}, {degrees(dof)}) = {statistic:.3g}, {chance(pvalue)}",
        f"Largest weighted deviation {diagnostics.max_weighted_deviation:.3g}",
    ]


def _remarks(solved: Solved, checks: list[str]) -> list[str]:
    setup = solved.setup
    solution = solved.solution
    lines = _in_words(solved, None)
    lines += estimates_in_words(solved)
    if not setup.redundancy:
        lines.append("There are as many points as parameters, so the fit cannot be tested")
    else:
        name = "Chi-square" if setup.has_stated or not solution.from_residuals else "Residual sum of squares"
        lines.append(f"{name} {float(solution.chi2):.6g} on {setup.redundancy} degrees of freedom")
    lines += checks
    if np.isfinite((law := solved.estimates.reference).dof):
        method = setup.inference.law_name
        lines.append(f"Joint region: {degrees(law.dof)} degrees of freedom, scale {float(law.scale):.4f} ({method})")
    lines += setup.inference.in_words(setup)
    if corrects_bend(setup):
        lines.append("The estimates are corrected for the bias from the bend, and their covariance is of second order")
    elif setup.options.second_order:
        factor = ask(slope_widening, solved)
        lines.append(f"The second-order term multiplies the slope's uncertainty by {factor:.3g}")
    return lines


def summarise(solved: Solved, level: float, labels: Labels, remedies: Sequence[str]) -> Summary:
    interval = ask(confint, solved, level)
    diagnostics = ask(of_residuals, solved)
    solved = on_host(solved)
    rows = []
    scientific = needs_exponents(interval.u, DIGITS)
    digits = digits_of(solved, DIGITS)
    for k, name in enumerate(solved.setup.model.names):
        numbers = (getattr(interval, column)[k] for column in ("value", "u", "lower", "upper", "dof"))
        cells = interval_cells(*numbers, digits=DIGITS, further=digits.further, scientific=scientific)
        rows.append([name, cells[0], "fixed", "", "", ""] if k in solved.setup.options.fixed else [name, *cells])
    checks = _checks(solved, diagnostics)
    findings = list(each_finding(solved))
    remarks = [NEVER_ENOUGH] * (not digits.enough) + _remarks(solved, checks)
    remarks += ["Remedy: " + remedy for remedy in remedies]
    if not findings and solved.setup.redundancy > 1 and not solved.solution.exact:
        remarks.append(UNSEEN)
    return Summary(
        title=f"{solved.setup.model.equation}, fitted to {solved.setup.rows} objects",
        inputs=_inputs(solved),
        header=["", "estimate", "u", f"{100 * level:g} % from", "to", "dof"],
        rows=rows,
        remarks=remarks,
        checks=checks,
        findings=listed(findings, labels),
        faults=frozenset(finding.kind for finding in findings),
    )
