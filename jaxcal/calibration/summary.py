"""A fit in words: what was assumed, what was found, and what to be wary of."""

import html
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxcal.calibration.diagnostics import Diagnostics
from jaxcal.calibration.formatting import degrees, interval_cells, table

if TYPE_CHECKING:
    from jaxcal.calibration.result import Fit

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


def _inputs(fit: "Fit") -> list[str]:
    setup, lines = fit._setup, []
    for k, (label, side) in enumerate(zip(setup.labels, setup.variables, strict=True)):
        deviation = f"{'CV' if side._stated.proportional else 'sd'} {np.sqrt(fit.variances[k]):.3g}"
        parts = [] if side._replicates is None else [f"{_span(side.counts)} replicates"]
        if k == 1 and fit._state.solution.from_residuals and not setup.options.rescale:
            parts.append(f"{deviation} from the residuals" if setup.redundancy else "no uncertainty")
        elif parts:
            parts.append(f"{deviation} ({setup.options.variances})")
        parts += [f"{name} {_span(size)}" for name, size in side._stated.sizes().items()]
        parts += ["a covariance matrix"] * (side.cov is not None or setup.cov is not None)
        lines.append(f"{label}: {', '.join(parts) or 'exact'}")
    if setup.corr_xy is not None or setup.cov_xy is not None:
        lines.append("The errors of x and y are correlated.")
    return lines


def _findings(fit: "Fit", found: Diagnostics) -> list[str]:
    setup, solution, lines = fit._setup, fit._state.solution, []
    if setup.options.excess:
        lines.append(f"Excess scatter of the objects: sd {np.sqrt(fit.variances[-1]):.3g}")
    if setup.options.rescale:
        lines.append(f"The stated uncertainties are multiplied by {np.sqrt(solution.factor):.4g}")
    if not setup.redundancy:
        lines.append("There are as many points as parameters, so the fit cannot be tested")
    else:
        name = "Chi-square" if setup.has_stated or not solution.from_residuals else "Residual sum of squares"
        lines.append(f"{name} {float(fit.chi2):.6g} on {setup.redundancy} degrees of freedom")
    if np.isfinite(found.lack_of_fit.pvalue):
        statistic, dof, pvalue = found.lack_of_fit
        without = " without the excess" if setup.options.excess else ""
        chance = f"p = {pvalue:.2g}" if pvalue > 1e-15 else "p < 1e-15"
        lines.append(f"Lack of fit{without}: F({setup.redundancy}, {degrees(dof)}) = {statistic:.3g}, {chance}")
        lines.append(f"Largest weighted deviation {found.max_weighted_deviation:.3g}")
    if np.isfinite(fit.dof):
        lines.append(
            f"Joint region: {degrees(fit.dof)} degrees of freedom, scale {float(fit.scale):.4f} (Kenward-Roger)"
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


def warnings(fit: "Fit", found: Diagnostics) -> list[str]:
    setup, solution, lines = fit._setup, fit._state.solution, []
    options = setup.options
    if found.lack_of_fit.pvalue < LACK_OF_FIT_LEVEL and not options.excess:
        remedy = "rescale=True" if options.implicit else "excess=True (--excess)"
        lines.append(
            "lack of fit: the objects scatter about the curve more than their uncertainties explain, so the intervals "
            f"are too narrow. Look at the residuals, then try another model or {remedy}."
        )
    for k, side in enumerate(setup.variables):
        if side._replicates is not None and not np.any(side._replicates.squares):
            lines.append(
                f"the replicates of {setup.labels[k]} are identical, so their variance is on its boundary, zero. "
                "If the display's resolution hides the scatter, state u = resolution / sqrt(12)."
            )
    if options.excess and fit.variances[-1] == 0:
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
    if fit.model.name == "exponential" and not options.fixed and abs(fit.params[2]) < 4 * fit.stderr[2]:
        lines.append(
            "the exponential is close to a line, so b0 and b1 are far from normal and their intervals do not hold. "
            "The curve and its predictions are unaffected. A line or a quadratic describes it better."
        )
    if fit._estimates.reference.fallback:
        lines.append(
            "Kenward and Roger's approximation has no valid answer with so few degrees of freedom, and a conservative "
            "one stands in for the joint region and the band. Add replicates or objects."
        )
    return lines + [message for message in [gain_bias_warning(found)] if message]


def summarise(fit: "Fit", level: float = 0.95) -> Summary:
    interval, found = jax.device_get((fit.confint(level), fit.diagnostics()))
    fit = jax.device_get(fit)
    rows = []
    for k, name in enumerate(fit.names):
        numbers = (getattr(interval, column)[k] for column in ("value", "u", "lower", "upper", "dof"))
        held = [f"{interval.value[k]:.10g}", "fixed", "", "", ""]
        rows.append([name, *(held if k in fit._setup.options.fixed else interval_cells(*numbers, digits=4))])
    percent = f"{100 * level:g} %"
    return Summary(
        title=f"{fit.model.equation}, fitted to {len(fit._setup.variables[0])} objects",
        inputs=_inputs(fit),
        header=["", "estimate", "u", f"{percent} from", "to", "dof"],
        rows=rows,
        findings=_findings(fit, found),
        warnings=warnings(fit, found),
    )
