"""What the report of ``fit`` or ``fit_implicit`` says."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.findings import ANY_LACK_OF_FIT, Kind, findings_in
from jaxcal.base.formatting import among, chance, degrees, listings, needs_exponents, rounded
from jaxcal.base.labelled import Labels
from jaxcal.base.messages import Argument, Row, Term, reworded
from jaxcal.calibration.data.sides import Side
from jaxcal.calibration.diagnostics.from_approximations import BIAS_LIMIT, WIDENING_LIMIT
from jaxcal.calibration.diagnostics.residual_faults import limit_of_residuals
from jaxcal.calibration.diagnostics.residuals import LACK_OF_FIT_LEVEL
from jaxcal.calibration.diagnostics.summary import kind_of_fit
from jaxcal.calibration.estimation.components.base import has_columns
from jaxcal.calibration.estimation.components.functions import families_of
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import corrects_bend
from jaxcal.calibration.inference.agreement import Agreement
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.detection import DetectionLimits
from jaxcal.calibration.inference.digits import digits_of
from jaxcal.calibration.inference.inversion import Inverse
from jaxcal.calibration.inference.uncertainties import error_bars
from jaxcal.calibration.median_line import PassingBablok
from jaxcal.calibration.result import Fit, solved_of, summary_of
from jaxcal.io.names import Names
from jaxcal.report import first_page, plot
from jaxcal.report.axes import percent
from jaxcal.report.page import Grid, Page, Parts, Section, exact, first_rows, matched, of_columns, picture, tidy
from jaxcal.report.points import usual_points
from jaxcal.report.quantities import has_uncertainty

# The keywords that name a source of uncertainty, in words.
SOURCES = {
    "type A": "repeatability (type A)",
    "proportional": "repeatability, proportional part",
    "runs": "scatter between runs",
    "run offset": "offset of a run",
    "run gain": "gain of a run",
    "sandwich": "correction from the residuals (sandwich)",
    "u": "stated uncertainty",
    "u_rel": "stated relative uncertainty",
    "u_common": "offset common to all objects",
    "u_rel_common": "relative error common to all objects",
    "cov": "stated covariance matrix",
    "corr_xy": "correlation of x and y",
    "cov_xy": "covariance of x and y",
    "pairing": "correlation of paired replicates",
    "excess": "excess scatter about the curve",
    "scale": "stated uncertainties, rescaled",
    "second order": "second-order terms",
}
# The faults that put objects far from the curve.
STRAYING = {*ANY_LACK_OF_FIT, Kind.BEND, Kind.WILD_OBJECT, Kind.WILD_REPLICATE}
STRAYING |= {Kind.UNEQUAL_RESIDUALS, Kind.UNEQUAL_REPLICATES, Kind.NOISY_BLANK}
MOST_DEVIATION = 2  # ISO 6143
# Further results that belong on the first page.
SIGNED = DetectionLimits, PassingBablok


def build(fit: Fit, names: Names, level: float, included: Sequence[Any], **of_points: Any) -> Page:
    """``of_points`` has the keywords of the first page."""
    summary = summary_of(fit, level, Labels(names.labels, file_rows=names.file_rows))
    in_words = partial(_in_words, fit)
    front = first_page.build(fit, names, level, included, **of_points)
    front += [part for result in included if isinstance(result, SIGNED) for part in _included(result, names, set())]
    shown = {section.title for section in front}
    further = [section for result in included for section in _included(result, names, shown)]
    of_results = (finding for section in front + further for finding in section.findings)
    findings = list(dict.fromkeys([*summary.findings, *of_results]))
    advice = [f"Warning: {in_words(finding.text)}" for finding in findings if finding.advice]
    remarks = [f"{in_words(line)}." for line in summary.remarks if line not in summary.checks]
    inputs = [*(names.description or "").splitlines(), *map(in_words, summary.inputs), *_inputs(fit, names)]
    sections = [
        Section("The curve in use", _for_calculating(fit) + _use(fit, names, level, "Amounts" in shown)),
        *further,
        Section("Diagnostics", [*_checks(fit, summary.faults), *advice, *remarks, *_residual_plots(fit, names, level)]),
        Section("Uncertainty budget", _budget(fit, names)),
        Section("Method", _method(fit)),
        Section("Inputs", inputs),
    ]
    sides = [_meaning(f"x{k + 1}", name, None) for k, name in enumerate(names.x_columns or ())]
    sides += [_meaning(side, getattr(names, f"{side}_name"), getattr(names, f"{side}_unit")) for side in "xy"]
    subject = "; ".join(filter(None, [f"{summary.title} by {kind_of_fit(solved_of(fit).setup)}", *sides])) + "."
    warnings = [in_words(finding.statement) for finding in findings]
    return Page(subject, warnings, front, [section for section in sections if section.parts])


def _in_words(fit: Fit, message: str) -> str:
    """An object also gets its x, by which the first page's tables go."""
    setup = solved_of(fit).setup

    def words_for(term: Term) -> str:
        if isinstance(term, Row):
            x = among(setup.means[0][term.index], np.ptp(setup.means[0]), 5)
            return f"{term.name} at {setup.labels[0]} = {x}"
        return SOURCES.get(term.name, term.name) if isinstance(term, Argument) else str(term)

    return str(reworded(message, words_for))


def _included(result: Any, names: Names, shown: set[str]) -> list[Section]:
    """The tables whose titles are ``shown`` on the first page are not repeated."""
    if isinstance(result, Inverse) or not (found := listings(result)):
        raise InputError(
            "include takes the results of agreement, detection_limits, passing_bablok, select_degree and "
            f"confint(method='profile'), not {type(result).__name__}"
        )
    sections = []
    for title, caption, header, rows, _ in found:
        text = [k for k, heading in enumerate(header) if not heading]
        parts: Parts = [] if title in shown else [Grid(caption, header, list(map(tidy, rows)), text)]
        sections.append(Section(title, parts, findings_in(result)))
    if isinstance(result, Agreement):
        drawn = picture("The differences of the objects' means.", partial(plot.differences, result, table=names))
        sections.append(Section("Differences", [drawn]))
    return sections


def _meaning(side: str, name: str, unit: str | None) -> str:
    words = [name] * (name != side) + [f"in {unit}"] * bool(unit)
    return f"{side} is {', '.join(words)}" if words else ""


def _for_calculating(fit: Fit) -> Parts:
    if not has_uncertainty(fit):
        return []
    free = list(solved_of(fit).setup.free)
    value, u, names = np.asarray(fit.params)[free], np.asarray(fit.stderr)[free], [fit.names[k] for k in free]
    correlation = np.asarray(fit.cov)[np.ix_(free, free)] / np.outer(u, u)
    # Fifteen digits do, unless the curve needs more of them.
    needed = np.max(np.log10(np.abs(value) / u + 1)) + 2 + digits_of(solved_of(fit), 2).further
    decimals = 14 if needed < 14 else 16
    columns = [
        ("parameter", names),
        ("estimate", [f"{each:.{decimals}e}" for each in value]),
        ("u", [f"{each:.5e}" for each in u]),
    ]
    if 1 < len(free) <= 5:
        columns += [(f"r with {name}", [f"{r:.8f}" for r in row]) for name, row in zip(names, correlation, strict=True)]
    caption = "For calculating: the parameters are correlated, so rounded ones can miss the curve."
    if len(free) > 5 or np.linalg.eigvalsh(correlation)[0] < 1e-6:
        caption += " These figures cannot give the curve's uncertainty: take that from the saved calibration."
    return [of_columns(caption, columns)]


def _use(fit: Fit, names: Names, level: float, backwards: bool) -> Parts:
    """A curve that is read ``backwards``, from y to x, has its table on the first page."""
    parts: Parts = []
    if fit.model.predictors == 1:
        draw = partial(plot.curve, fit, level=level, table=names, deviations=None)
        parts.append(picture("The calibration curve. Where its band is too thin to see, the residuals show it.", draw))
    if backwards or not (solved_of(fit).setup.is_curve and has_uncertainty(fit)):
        return parts
    points, alpha = usual_points(fit), 1 - level
    x, labels = points[:, 0] if fit.model.predictors == 1 else points, solved_of(fit).setup.labels
    single, multiple = jax.device_get((fit.predict(x, level=level), fit.predict_multiple(x, alpha, tolerance=True)))
    cells = partial(matched, u=single.u, scientific=needs_exponents(single.u))
    columns = [
        (names.heading(label), exact(own, needs_exponents(single.u)))
        for label, own in zip(labels, points.T, strict=False)
    ]
    columns += [(names.heading("y"), cells(single.value)), ("u", cells(single.u))]
    columns += [("single use from", cells(single.lower)), ("to", cells(single.upper))]
    columns += [("multiple use from", cells(multiple.lower)), ("to", cells(multiple.upper))]
    reading = "with the instrument's own uncertainty"
    if np.all(single.exact_reading):
        reading = "taken as exact, as those of the calibration were: its own uncertainty must be added"
    elif solved_of(fit).has_unassigned_scatter:
        reading = "with the scatter of the calibration's residuals"
    caption = (
        f"One new reading, {reading}. A single-use interval holds the true value with "
        f"probability {percent(level)}. With 99 % confidence, at least {percent(level)} of all multiple-use ones do."
    )
    parts.append(of_columns(caption, columns, text=()))
    if x.ndim == 1 and not np.all(single.exact_reading) and multiple.upper[len(x) // 2] > multiple.lower[len(x) // 2]:
        draw = partial(plot.multiple_use, fit, x[len(x) // 2], alpha=alpha, table=names, tolerance=True)
        parts.append(picture(f"The multiple-use interval of a new reading of {x[len(x) // 2]:.15g}.", draw))
    return parts


def _checks(fit: Fit, faults: frozenset[Kind]) -> Parts:
    """Each diagnostic that applies, with its criterion and its verdict. One that is not met has a warning."""
    setup, found, rows = solved_of(fit).setup, jax.device_get(fit.diagnostics()), []
    strays = bool(faults & STRAYING)

    def at_most(name: str, values: Any, limit: float, why: str, warned: bool) -> None:
        if has_uncertainty(fit) and values is not None and np.isfinite(values).any() and np.isfinite(limit):
            size = np.nanmax(np.abs(values))
            verdict = "met" if size <= limit else "not met" if warned else "exceeded, but no test finds a fault"
            rows.append([name, f"{size:.2f}", f"at most {limit:.3g} ({why})", verdict])

    if np.isfinite(pvalue := found.lack_of_fit.pvalue):
        value = (
            f"F({setup.redundancy}, {tidy([degrees(found.lack_of_fit.dof)])[0]}) = {found.lack_of_fit.statistic:.3g}"
        )
        verdict = (
            "met"
            if pvalue >= LACK_OF_FIT_LEVEL
            else "not met"
            if faults & ANY_LACK_OF_FIT
            else "allowed for by the excess"
        )
        rows.append(["Lack of fit", f"{value}, {chance(pvalue)}", f"p of at least {LACK_OF_FIT_LEVEL:g}", verdict])
        at_most("Largest weighted deviation", found.max_weighted_deviation, MOST_DEVIATION, "ISO 6143", strays)
    if setup.redundancy:
        limit = limit_of_residuals(solved_of(fit), found)
        at_most(
            "Largest standardised residual", found.standardised_residuals, limit, "5 % for all objects together", strays
        )
    if not setup.options.second_order and not (setup.model.linear and setup.has_exact_x):
        at_most(
            "Second-order bias of the curve, over its u", found.bias_ratio, BIAS_LIMIT, "coverage of 93 %", bool(faults)
        )
    if not setup.options.second_order and setup.has_noisy_line:
        at_most("Second-order factor of the slope's u", found.second_order_factor, WIDENING_LIMIT, "the same", True)
    return [Grid("Checks of the model.", ["check", "value", "criterion", "verdict"], rows, (0, 2, 3))] if rows else []


def _residual_plots(fit: Fit, names: Names, level: float) -> Parts:
    parts: Parts = []
    if solved_of(fit).setup.is_curve:
        parts.append(picture("Residuals.", partial(plot.residuals, fit, level=level, table=names)))
    if solved_of(fit).setup.redundancy and has_uncertainty(fit):
        draw = partial(plot.residuals, fit, standardised=True, table=names)
        parts.append(picture("About 1 in 20 should lie beyond ±2.", draw, half=True))
    if len(solved_of(fit).setup.free) > 1 and has_uncertainty(fit):
        parts.append(picture("The confidence region.", partial(plot.ellipse, fit, level=level), half=True))
    return parts


def _source(name: str, setup: Setup) -> str:
    """Such as "new x u_rel" or "y type A"."""
    found = re.fullmatch(r"(new object's|new \w+|[xyz]\d*) (.+)", name)
    whose, what = found.groups() if found else ("", name)
    functions = {each.name: each.family.description for each in families_of(setup)}
    words = functions.get(name.removeprefix("new "), SOURCES.get(what, what))
    whose = re.sub(r"^new ([xyz]\d*)$", r"new reading of \1", whose).removesuffix("'s")
    return f"{whose}: " * bool(whose) + words


def _budget(fit: Fit, names: Names) -> Parts:
    if not has_uncertainty(fit):
        return ["The fit has no uncertainty to apportion."]
    budgets = {fit.names[k]: fit.budget(k) for k in solved_of(fit).setup.free[:4]}
    if solved_of(fit).setup.is_curve:
        points = usual_points(fit)
        x = points[len(points) // 2]
        budgets[f"y at x = {'; '.join(f'{each:.15g}' for each in x)}"] = fit.budget(x=x if len(x) > 1 else x[0])
    totals = {name: float(budget.u) for name, budget in budgets.items()}
    scientific = needs_exponents([*totals.values(), *(1e-2 * u for u in totals.values())])
    variances = {name: jax.device_get(budget.variances) for name, budget in budgets.items()}

    def cell(name: str, source: str) -> str:
        if source not in variances[name]:
            return ""
        part, total = float(variances[name][source]), totals[name] ** 2
        if abs(part) <= 1e-4 * total:
            return "negligible" if abs(part) > 1e-12 * total else "0"
        share = f"({100 * part / total:.1f} %)"
        return share if part < 0 else f"{rounded(part**0.5, part**0.5, scientific=scientific)} {share}"

    sources = dict.fromkeys(source for parts in variances.values() for source in parts)
    rows = [[_source(source, solved_of(fit).setup), *(cell(name, source) for name in budgets)] for source in sources]
    rows.append(["combined u", *(rounded(u, u, scientific=scientific) for u in totals.values())])
    caption = "Each source's contribution to u, and its share of the variance. A correlation's share can be negative."
    caption += " The first four parameters are listed." * (len(solved_of(fit).setup.free) > 4)
    return [Grid(caption, ["source", *budgets], rows)]


def _method(fit: Fit) -> Parts:
    setup, options = solved_of(fit).setup, solved_of(fit).setup.options
    replicated = any(side.replicates is not None and not side.stated.is_power for side in setup.sides)
    source = "the replicates and the residuals (iterated MINQUE)" if options.variances == "minque" else "the replicates"
    held = ", ".join(f"{name} = {float(value):.15g}" for name, value in fit.options.get("fixed", {}).items())
    unassigned = solved_of(fit).has_unassigned_scatter
    sentences = {
        "The parameters and the true values minimise the squared distances from the readings, weighted by the inverse "
        "of their covariance. The parameters' covariance is linearised at the fitted true values.": True,
        f"The type A variances are estimated from {source}.": replicated,
        "No uncertainty was stated, so the variance of y is estimated from the residuals.": unassigned,
        "The parameters are kept within their bounds, and so are their intervals.": setup.bounds is not None,
        **{component.method: bool(component.method) for component in setup.components},
        **{family.method: True for side in setup.sides for family in side.stated.families},
        "The excess grows with the square of the level.": options.excess == "relative",
        "The covariance has second-order terms for the noise in the true values.": options.second_order,
        "The bias that this noise and the bend give the estimates is corrected.": corrects_bend(setup),
        f"Relative uncertainties are taken at the {options.relative_to} values.": setup.is_relative,
        f"Held fixed: {held}.": bool(held),
        "Intervals allow for the estimation of variances by the method of Kenward and Roger, with Satterthwaite's "
        "degrees of freedom for a single quantity.": bool(np.isfinite(fit.dof)) and not options.sandwich,
        "The parameters' covariance is Bell and McCaffrey's sandwich of the residuals.": bool(options.sandwich),
        "The residuals are tested for a bend, a wild object, unequal scatter and serial correlation.": setup.redundancy
        > 1,
        "All uncertainties are taken as known, so the intervals are normal ones.": bool(np.isinf(fit.dof))
        and (setup.has_stated or options.wald),
        "The band is Scheffé's, and holds the whole curve at once.": setup.is_curve,
    }
    return [" ".join(sentence for sentence, applies in sentences.items() if applies)]


def _replicates(side: Side, rows: range, with_gaps: bool) -> list[str]:
    assert side.replicates is not None
    counts, squares, values = side.replicates
    if values is not None:
        cells = np.reshape(exact(values[: len(rows)].ravel()), (len(rows), -1))
        return [", ".join(cell for cell in row if with_gaps or cell != "–") for row in cells]
    known = [np.ndim(squares) and counts[k] > 1 for k in rows]
    return [
        f"n = {counts[k]:g}" + (f", sd {np.sqrt(squares[k] / (counts[k] - 1)):.6g}" if known[k] else "") for k in rows
    ]


def _inputs(fit: Fit, names: Names) -> Parts:
    setup, found = solved_of(fit).setup, jax.device_get(fit.diagnostics())
    rows, rest = first_rows(len(fit.readings[0]))
    bars, count = [u[: len(rows)] for u in ask(error_bars, solved_of(fit)).means], len(rows)
    first = names.column_of_objects(rows)
    scientific = needs_exponents(bars)
    columns, adjusted, replicates = [first], [first], []
    for k, side in enumerate(jax.device_get(setup.sides)):
        label, u, true = setup.labels[k], bars[k], fit.true_values[k]
        heading, mean = names.heading(label) if setup.is_curve else label, side.mean[:count]
        given = side.replicates is None or not np.all(u > 0)
        columns.append((heading, exact(mean, scientific, u) if given else matched(mean, u, scientific)))
        columns.append(("u", matched(u, u, scientific) if np.any(u != 0) else ["exact"] * count))
        if np.all(u > 0):
            adjusted.append((f"adjusted {heading}", matched(true[:count], u, scientific)))
            adjusted.append(
                ("shift / u", [f"{round(each, 2) + 0.0:.2f}" for each in (np.asarray(true[:count]) - mean) / u])
            )
        else:
            adjusted.append((f"adjusted {heading}", exact(true[:count], scientific)))
        if side.replicates is not None:
            replicates.append((heading, _replicates(side, rows, has_columns(setup, k))))
    if setup.corr_xy is not None:
        columns.append(("r(x, y)", exact(np.broadcast_to(setup.corr_xy, setup.rows)[:count].round(4))))
    if found.leverage.ndim == 1:
        columns.append(("standardised residual", tidy([f"{found.standardised_residuals[k]:.2f}" for k in rows])))
        columns.append(("leverage", [f"{found.leverage[k]:.2f}" for k in rows]))
    caption = "The adjusted points: the fitted true values, and how far each lies from its mean."
    caption += " The shift of y holds the object's excess too." * bool(setup.options.excess)
    return [
        of_columns("The objects. u is the standard uncertainty of the mean, type A and B together." + rest, columns),
        of_columns(caption + rest, adjusted),
        *([of_columns("The replicates." + rest, [first, *replicates])] if replicates else []),
    ]
