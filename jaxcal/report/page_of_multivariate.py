"""What the report of a multivariate fit says."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcal.base.findings import findings_in
from jaxcal.base.formatting import estimate_text, needs_exponents
from jaxcal.base.types import Values
from jaxcal.io.names import Names
from jaxcal.multivariate import ClassicalFit, CurvedFit, EivFit
from jaxcal.multivariate.arguments import as_table
from jaxcal.multivariate.coefficients import Coefficients, digits_of_weights, of_channel
from jaxcal.multivariate.curved import products
from jaxcal.multivariate.eiv_result import coefficients_of
from jaxcal.multivariate.kinds import MultivariateFit, linear_part, sizes_of
from jaxcal.multivariate.outcome import remarks_of
from jaxcal.multivariate.reduction import Recipe, left_out_errors
from jaxcal.multivariate.regression import combine
from jaxcal.multivariate.training import training_estimates
from jaxcal.report import axes, plot
from jaxcal.report.figures import MAX_PANELS
from jaxcal.report.page import Page, Parts, Section, exact, first_rows, matched, of_columns, picture, tidy
from jaxcal.runtime.compiling import compiled

# The coefficients of more channels are drawn, and not listed.
MOST_LISTED = 30
METHODS = {
    EivFit: "A linear relation between the true readings and the true reference values, fitted by maximum likelihood. "
    "The uncertainties are large-sample ones.",
    ClassicalFit: "Each channel is regressed on the reference values, which are taken as exact. The estimates here are "
    "by generalised least squares or, with fewer channels than quantities, by the best linear predictor. Their "
    "uncertainty includes the error of the calibration, and is cross-validated where the channels are reduced.",
    CurvedFit: "Each channel is regressed on a full polynomial in the reference values, which are taken as exact. An "
    "estimate is the one solution in or near the calibrated range, and its uncertainty is linearised there.",
}


_left_out_errors = compiled(static=1)(left_out_errors)


def _with_u(coefficients: list[Coefficients]) -> list[list[str]]:
    """For each output, its intercept and its slopes with their uncertainties."""
    scientific, rows = needs_exponents([each.u for each in coefficients]), []
    for each in coefficients:
        further = each.further_digits()
        values = tidy(
            [estimate_text(value, u, 2, further, scientific) for value, u in zip(each.values, each.u, strict=True)]
        )
        rows.append([f"{value} ± {u}" for value, u in zip(values, matched(each.u, each.u, scientific), strict=True)])
    return rows


def _channels(fit: MultivariateFit, columns: Sequence[str]) -> list[str]:
    """The names of what was fitted: the columns, or those that were chosen and averaged."""
    groups = (not isinstance(fit, EivFit) and linear_part(fit).channels) or [(k,) for k in range(len(columns))]
    return [columns[own[0]] if len(own) == 1 else f"mean of {columns[own[0]]} ... {columns[own[-1]]}" for own in groups]


def _along_channels(values: np.ndarray, channels: Sequence[str], heading: str, ax: Axes) -> None:
    """Against the number in each channel's name, such as a wavelength, if they have one and are in order."""
    found = [re.findall(r"\d+(?:\.\d+)?", name) for name in channels]
    places = np.array([float(own[0]) if len(own) == 1 else np.nan for own in found])
    named = np.all(np.diff(places) > 0) or np.all(np.diff(places) < 0)
    ax.axhline(0, color=axes.GREY, linewidth=0.8)
    ax.plot(places if named else np.arange(1, len(places) + 1), values, color=axes.BLUE, linewidth=1)
    axes.name(ax, f"channel, from {axes.short(channels[0], 20)} to {axes.short(channels[-1], 20)}", heading)


def _coefficients(
    fit: MultivariateFit, channels: list[str], wanted: Sequence[str], reading: Values, u: np.ndarray
) -> Parts:
    """``u`` is that of the estimates from the training set's ``reading``."""
    if isinstance(fit, EivFit):
        columns = list(zip(wanted, _with_u([coefficients_of(fit, j) for j in range(len(wanted))]), strict=True))
        caption = "Each quantity is the intercept plus these multiples of the channels, ± their standard uncertainty."
        return [of_columns(caption, [("term", ["intercept", *channels]), *columns])]
    linear, terms = linear_part(fit), list(wanted)
    caption = "Each channel is its intercept plus these multiples of the quantities"
    if isinstance(fit, CurvedFit):
        terms = [" × ".join(wanted[k] for k in product) for product in products(len(wanted), fit.degree)]
        caption += ", each mapped from its calibrated range to −1 ... 1"
    heading, values = "slope on {}", np.asarray(linear.slope)
    if linear.reduction is not None:
        heading, values = "weight for {}", np.asarray(linear.reduction.weights)
        caption = "An estimate is the training mean plus these multiples of the channels less their means"
    used = np.flatnonzero(np.any(values != 0, axis=0))
    if len(used) > MOST_LISTED:
        pictures: Parts = []
        for name, row in zip(terms[:MAX_PANELS], values, strict=False):
            draw = partial(_along_channels, row, channels, heading.format(name))
            pictures.append(picture(f"{caption}: {name}. The saved calibration has the numbers.", draw))
        return pictures
    columns = [("channel", [channels[k] for k in used])]
    if linear.reduction is not None:
        digits = digits_of_weights(linear, np.asarray(combine(as_table("reading", reading), linear.channels)), u)
        columns += [("mean", exact(np.asarray(linear.reading_mean)[used]))]
        for name, row in zip(terms, values, strict=True):
            columns.append((heading.format(name), [f"{each:.{digits - 1}e}" for each in row[used]]))
        means = "; ".join(
            f"{name} {mean:.{digits + 2}g}" for name, mean in zip(wanted, linear.reference_mean, strict=True)
        )
        return [of_columns(f"{caption}. The training means are: {means}.", columns)]
    sd, coefficients = np.sqrt(np.diag(np.asarray(linear.cov_residual))), [of_channel(linear, j) for j in used.tolist()]
    columns += zip(["intercept", *terms], map(list, zip(*_with_u(coefficients), strict=True)), strict=True)
    columns += [("residual sd", matched(sd[used], sd[used], needs_exponents([each.u for each in coefficients])))]
    return [of_columns(f"{caption}, ± their standard uncertainty.", columns)]


def _against_reference(truth: np.ndarray, value: np.ndarray, what: str, name: str, ax: Axes) -> None:
    ax.axline((truth.mean(),) * 2, slope=1, color=axes.BLUE, linewidth=1.2)
    axes.points(ax, truth, value)
    axes.name(ax, f"{name}, reference", f"{name}, {what}")


def _cross_validation(counts: Sequence[int], rmse: np.ndarray, chosen: int, heading: str, ax: Axes) -> None:
    ax.plot(counts, rmse, "o-", color=axes.BLUE, markersize=3.5, linewidth=1.2)
    ax.plot(chosen, rmse[list(counts).index(chosen)], "o", color=axes.ORANGE, markersize=7, label="the fit's count")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylim(0)
    axes.legend(axes.name(ax, heading, "root mean square error"))


def _predictions(
    fit: MultivariateFit, reading: Values, truth: np.ndarray, value: np.ndarray, wanted: Sequence[str]
) -> tuple[Parts, np.ndarray]:
    """The plots, and each quantity's root mean square error."""
    errors, what, reduction = value - truth, "estimated", None
    if isinstance(fit, ClassicalFit) and (reduction := fit.reduction) is not None:
        table, chosen = np.asarray(combine(as_table("reading", reading), fit.channels)), int(reduction.count)
        centred = table - table.mean(axis=0), truth - truth.mean(axis=0)
        trials = np.asarray(_left_out_errors(Recipe(reduction.method, reduction.counts), *centred))
        errors, what = trials[reduction.counts.index(chosen)], "predicted when left out"
    parts: Parts = []
    for k, name in enumerate(wanted[:MAX_PANELS]):
        draw = partial(_against_reference, truth[:, k], truth[:, k] + errors[:, k], what, name)
        parts.append(picture(f"{name}: {what}, against the reference.", draw, half=True))
        if reduction is not None and len(reduction.counts) > 1:
            heading = {"select": "selected channels"}.get(reduction.method, reduction.method)
            rmse = np.sqrt(np.mean(trials[..., k] ** 2, axis=1))
            draw = partial(_cross_validation, reduction.counts, rmse, chosen, heading)
            parts.append(picture(f"{name}: the cross-validated error of each count.", draw, half=True))
    return parts, np.sqrt(np.mean(np.ma.masked_invalid(errors) ** 2, axis=0)).filled(np.nan)


def build(fit: MultivariateFit, names: Names, reading: Values, reference: Values) -> Page:
    samples, width, _ = sizes_of(fit)
    truth, value, u = training_estimates(fit, reading, reference)
    wanted = names.y_columns or [f"reference {k + 1}" for k in range(truth.shape[1])]
    channels = _channels(fit, names.x_columns or [f"channel {k + 1}" for k in range(width)])
    pictures, rmse = _predictions(fit, reading, truth, value, wanted)
    typical = np.ma.median(np.ma.masked_invalid(u), axis=0).filled(np.nan)
    scientific, validated = needs_exponents([typical, rmse]), getattr(fit, "reduction", None) is not None
    columns = [("quantity", wanted), ("valid from", exact(truth.min(axis=0))), ("to", exact(truth.max(axis=0)))]
    columns += [("median u", matched(typical, typical, scientific)), ("error", matched(rmse, rmse, scientific))]
    caption = "u is the standard uncertainty of a new sample's estimate. The error is the root mean square over "
    caption += "samples that were left out in turn." if validated else "the samples that were fitted."
    caption += " New samples will have larger errors." * (not validated)
    result: Parts = [of_columns(caption, columns), *(f"{line[0].upper()}{line[1:]}." for line in remarks_of(fit))]

    caption = "{}: the samples that were fitted, whose errors are smaller than those of new ones."
    for k, name in enumerate(wanted[:MAX_PANELS]):
        draw = partial(plot.training, fit, reading, reference, column=k, name=name)
        pictures.append(picture(caption.format(name), draw))
    (rows, rest), inputs = first_rows(len(truth)), Parts((names.description or "").splitlines())
    labels = [names.labels[k] if names.labels else str(k + 1) for k in rows]
    for j, name in enumerate(wanted):
        own, scientific = u[rows, j], needs_exponents(u[:, j])
        columns = [("sample", labels), ("reference", exact(truth[rows, j]))]
        columns += [("estimate", matched(value[rows, j], own, scientific)), ("u", matched(own, own, scientific))]
        inputs.append(of_columns(f"The samples' {name}.{rest}", columns))
    sections = [
        Section("Coefficients", _coefficients(fit, channels, wanted, reading, u)),
        Section("Diagnostics", pictures),
        Section("Method", [METHODS[type(fit)]]),
        Section("Inputs", inputs),
    ]
    read = ", ".join(channels) if len(channels) <= 6 else f"{len(channels)} channels, {channels[0]} to {channels[-1]}"
    subject = f"{', '.join(wanted)} from {read}, fitted to {samples} samples."
    return Page(subject, [finding.statement for finding in findings_in(fit)], [Section("Result", result)], sections)
