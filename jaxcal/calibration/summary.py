"""A fit in words: what was assumed, what was found, and what to be wary of."""

import html
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcal.calibration.components import EXCESS, SCALE, type_a_name
from jaxcal.calibration.diagnostics import Diagnostics, diagnose
from jaxcal.calibration.formatting import degrees, interval_cells, table
from jaxcal.calibration.intervals import confint
from jaxcal.calibration.questions import probability
from jaxcal.calibration.solved import Solved

LACK_OF_FIT_LEVEL = 0.05
SECOND_ORDER_LIMIT = 1.05
GAIN_BIAS_LIMIT = 0.3


class Summary(NamedTuple):
    title: str
    inputs: list[str]
    header: list[str]
    rows: list[list[str]]
    findings: list[str]
    warnings: list[str]

    def text(self) -> str:
        warnings = [textwrap.fill(f"Warning: {line}", 110, subsequent_indent="  ") for line in self.warnings]
        blocks = [[self.title, *self.inputs], [table(self.header, self.rows)], self.findings, warnings]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def html(self) -> str:
        def tags(name: str, texts: list[str]) -> str:
            return "".join(f"<{name}>{html.escape(text)}</{name}>" for text in texts)

        rows = "".join(f"<tr>{tags('td', row)}</tr>" for row in self.rows)
        warnings = "".join(f"<p><strong>Warning:</strong> {html.escape(line)}</p>" for line in self.warnings)
        return (
            f"<div>{tags('h4', [self.title])}{tags('div', self.inputs)}<table><thead><tr>{tags('th', self.header)}</tr>"
            f"</thead><tbody>{rows}</tbody></table>{tags('div', self.findings)}{warnings}</div>"
        )


def _span(values: Any) -> str:
    low, high = np.min(values), np.max(values)
    return f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"


def _inputs(solved: Solved) -> list[str]:
    setup, lines = solved.setup, []
    for k, (label, side) in enumerate(zip(setup.labels, setup.sides, strict=True)):
        deviation = (
            f"{'CV' if side.stated.proportional else 'sd'} {np.sqrt(solved.variance(type_a_name(label)) or 0):.3g}"
        )
        parts = [] if side.replicates is None else [f"{_span(side.counts)} replicates"]
        if k == setup.roles.response and solved.solution.from_residuals and not setup.options.rescale:
            parts.append(f"{deviation} from the residuals" if setup.redundancy else "no uncertainty")
        elif parts:
            parts.append(f"{deviation} ({setup.options.variances})")
        parts += [f"{name} {_span(size)}" for name, size in side.stated.sizes().items()]
        parts += ["a covariance matrix"] * (side.stated.cov is not None or setup.cov is not None)
        lines.append(f"{label}: {', '.join(parts) or 'exact'}")
    if setup.corr_xy is not None or setup.cov_xy is not None:
        lines.append("The errors of x and y are correlated.")
    return lines


def _findings(solved: Solved, found: Diagnostics) -> list[str]:
    setup, solution, lines = solved.setup, solved.solution, []
    if (excess := solved.variance(EXCESS)) is not None:
        lines.append(f"Excess scatter of the objects: sd {np.sqrt(excess):.3g}")
    if (scale := solved.variance(SCALE)) is not None:
        lines.append(f"The stated uncertainties are multiplied by {np.sqrt(scale):.4g}")
    if not setup.redundancy:
        lines.append("There are as many points as parameters, so the fit cannot be tested")
    else:
        name = "Chi-square" if setup.has_stated or not solution.from_residuals else "Residual sum of squares"
        lines.append(f"{name} {float(solution.chi2):.6g} on {setup.redundancy} degrees of freedom")
    if np.isfinite(found.lack_of_fit.pvalue):
        statistic, dof, pvalue = found.lack_of_fit
        without = " without the excess" if setup.options.excess else ""
        chance = f"p = {pvalue:.2g}" if pvalue > 1e-15 else "p < 1e-15"
        lines.append(f"Lack of fit{without}: F({setup.redundancy}, {degrees(dof)}) = {statistic:.3g}, {chance}")
        lines.append(f"Largest weighted deviation {found.max_weighted_deviation:.3g}")
    if np.isfinite((law := solved.estimates.reference).dof):
        lines.append(
            f"Joint region: {degrees(law.dof)} degrees of freedom, scale {float(law.scale):.4f} (Kenward-Roger)"
        )
    if setup.options.second_order:
        lines.append(f"The second-order term multiplies the slope's uncertainty by {found.second_order_factor:.3g}")
    return lines


def gain_bias_warning(found: Diagnostics, least: float = GAIN_BIAS_LIMIT) -> str | None:
    if not found.gain_bias > least:
        return None
    return (
        f"taking u_rel_common at the observed means biases the curve's scale by about {float(found.gain_bias):.2g} "
        "times that uncertainty. Use relative_to='fitted' (--relative-to fitted)."
    )


def warnings(solved: Solved, found: Diagnostics) -> list[str]:
    setup, solution, lines = solved.setup, solved.solution, []
    options = setup.options
    if found.lack_of_fit.pvalue < LACK_OF_FIT_LEVEL and not options.excess:
        remedy = "excess=True (--excess)" if setup.is_curve else "rescale=True"
        lines.append(
            "lack of fit: the objects scatter about the curve more than their uncertainties explain, so the intervals "
            f"are too narrow. Look at the residuals, then try another model or {remedy}."
        )
    for k, side in enumerate(setup.sides):
        if side.replicates is not None and not np.any(side.replicates.squares):
            lines.append(
                f"the replicates of {setup.labels[k]} are identical, so their variance is on its boundary, zero. "
                "If the display's resolution hides the scatter, state u = resolution / sqrt(12)."
            )
    if solved.variance(EXCESS) == 0:
        lines.append(
            "the excess variance is on its boundary, zero: the uncertainties explain the scatter. The intervals still "
            "allow for it; leave out excess if you know that there is none."
        )
    if found.second_order_factor > SECOND_ORDER_LIMIT and not options.second_order:
        lines.append(
            "x is noisy beside the spread of the objects, so the slope's uncertainty is too small by a factor of "
            f"{found.second_order_factor:.3g}. Use second_order=True (--second-order)."
        )
    if solution.from_residuals and (solution.exact or not setup.redundancy):
        lines.append("the fit is exact, so the residuals say nothing about the uncertainty. State u, or add objects.")
    if (
        solved.setup.model.name == "exponential"
        and not options.fixed
        and abs(solved.estimates.params[2]) < 4 * solved.estimates.stderr[2]
    ):
        lines.append(
            "the exponential is close to a line, so b0 and b1 are far from normal and their intervals do not hold. "
            "The curve and its predictions are unaffected. A line or a quadratic describes it better."
        )
    if solved.estimates.reference.fallback:
        lines.append(
            "Kenward and Roger's approximation has no valid answer with so few degrees of freedom, and a conservative "
            "one stands in for the joint region and the band. Add replicates or objects."
        )
    return lines + [message for message in [gain_bias_warning(found)] if message]


def summarise(solved: Solved, level: float = 0.95) -> Summary:
    interval, found = jax.device_get((confint(solved, probability(solved, "level", level)), diagnose(solved)))
    solved = jax.device_get(solved)
    rows = []
    for k, name in enumerate(solved.setup.model.names):
        numbers = (getattr(interval, column)[k] for column in ("value", "u", "lower", "upper", "dof"))
        held = [f"{interval.value[k]:.10g}", "fixed", "", "", ""]
        rows.append([name, *(held if k in solved.setup.options.fixed else interval_cells(*numbers, digits=4))])
    percent = f"{100 * level:g} %"
    return Summary(
        title=f"{solved.setup.model.equation}, fitted to {solved.setup.rows} objects",
        inputs=_inputs(solved),
        header=["", "estimate", "u", f"{percent} from", "to", "dof"],
        rows=rows,
        findings=_findings(solved, found),
        warnings=warnings(solved, found),
    )
