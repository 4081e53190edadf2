"""The results on a curve's first page, which faces the way that its user works."""

import re
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.findings import findings_in
from jaxcal.base.formatting import degrees, estimate_text, listings, needs_exponents
from jaxcal.base.messages import argument
from jaxcal.base.types import Values
from jaxcal.calibration.estimation.components.base import has_type_a
from jaxcal.calibration.inference.agreement import Agreement
from jaxcal.calibration.inference.detection import DetectionLimits
from jaxcal.calibration.inference.digits import NEVER_ENOUGH, digits_of
from jaxcal.calibration.inference.intervals import Interval
from jaxcal.calibration.inference.inversion import Inverse
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.io.names import Names
from jaxcal.io.tables.headers import parse_header
from jaxcal.report import instrument, quantities, units
from jaxcal.report.axes import percent
from jaxcal.report.page import Grid, Parts, Section, exact, first_rows, matched, of_columns, tidy
from jaxcal.report.points import chosen_points, valid_range

PURPOSES = INSTRUMENT, ASSAY, COMPARISON = "instrument", "assay", "comparison"
_AMOUNT = re.compile(r"(?i)conc|konz|amount|dose|standard|content|gehalt|added|spike")
_SIGNAL = re.compile(r"(?i)\b(od\d*|abs|rlu|rfu|mfi|cps)\b|absorb|area|signal|response|peak|intensity|fluoresc")
_NOTES = {"interval": "", "ray": "one limit only", "whole line": "no limits", "no root": "beyond the curve"}


def parameters(fit: Fit, names: Names, level: float) -> Grid:
    interval, setup = jax.device_get(fit.confint(level)), solved_of(fit).setup
    scientific, held = needs_exponents(interval.u), setup.options.fixed

    def column(cells: list[str], fixed: str | list[str] = "") -> list[str]:
        return [(fixed if isinstance(fixed, str) else fixed[k]) if k in held else cell for k, cell in enumerate(cells)]

    cells = partial(matched, u=interval.u, scientific=scientific)
    digits = digits_of(solved_of(fit), 2)
    pairs = zip(interval.value, interval.u, strict=True)
    estimates = tidy([estimate_text(value, u, 2, digits.further, scientific) for value, u in pairs])
    given = estimates if digits.further else [exact([value], scientific)[0] for value in interval.value]
    columns = [("parameter", list(fit.names)), ("estimate", column(estimates, given))]
    columns += [("u", column(cells(interval.u), "fixed"))]
    columns += [(f"{percent(level)} from", column(cells(interval.lower))), ("to", column(cells(interval.upper)))]
    columns += [("degrees of freedom", column(tidy(list(map(degrees, interval.dof)))))]
    own = [parse_header(0, name).unit for name in names.x_columns or ()] or [names.x_unit] * fit.model.predictors
    if setup.is_curve and (found := units.of_parameters(fit.model, [*own, names.y_unit])):
        columns.append(("unit", found))
    caption = "The parameters, with their standard uncertainties u."
    if not digits.enough:
        caption += f" {NEVER_ENOUGH}."
    elif digits.further:
        caption += " They are correlated, so the curve needs all the digits shown."
    return of_columns(caption, columns)


def _names_an_assay(amount: str, signal: str) -> int:
    """How many of the two columns' names suit these parts."""
    return bool(_AMOUNT.search(amount)) + bool(_SIGNAL.search(signal.replace("_", " ")))


def _purpose_of(fit: Fit, names: Names, included: Sequence[object]) -> str:
    """As far as the model, the columns' names and the further results tell."""
    if any(isinstance(result, Agreement) for result in included):
        return COMPARISON
    if fit.model.predictors > 1 or _AMOUNT.search(names.y_name):
        return INSTRUMENT
    named = _names_an_assay(names.x_name, names.y_name)
    limits = any(isinstance(result, DetectionLimits) for result in included)
    same_unit = names.x_unit and names.x_unit == names.y_unit
    return ASSAY if fit.model.logarithmic or limits or (named and not same_unit) else INSTRUMENT


def _converted(
    names: Names, sides: str, level: float, signals: np.ndarray, u: np.ndarray, found: Interval, standards: bool
) -> list[tuple[str, list[str]]]:
    """The columns from a signal to its amount. ``sides`` names the two, in that order.

    The ``standards`` make the range, so none of them is called extrapolated.
    """
    cells = partial(matched, u=found.u, scientific=needs_exponents(found.u))
    kinds = np.asarray(found.kind).tolist() if isinstance(found, Inverse) else ["interval"] * len(signals)
    notes = [
        _NOTES.get(kind, kind) or "extrapolated" * bool(outside and not standards)
        for kind, outside in zip(kinds, found.extrapolated, strict=True)
    ]
    signal, amount = map(names.heading, sides)
    columns = [(signal, matched(signals, u, needs_exponents(u))), (amount, cells(found.value))]
    columns += [("u", cells(found.u)), (f"{percent(level)} from", cells(found.lower)), ("to", cells(found.upper))]
    return columns + [("", notes)] * any(notes)


def _of_assay(fit: Fit, names: Names, level: float, at: Values | None) -> list[Section]:
    """The amount is x, unless the columns' names say that it is y."""
    setup, forwards = (
        solved_of(fit).setup,
        _names_an_assay(names.y_name, names.x_name) > _names_an_assay(names.x_name, names.y_name),
    )
    sides, (amount, signal) = ("xy", (setup.y, setup.x)) if forwards else ("yx", (setup.x, setup.y))

    def converted(x: np.ndarray, signals: np.ndarray | None = None) -> tuple[Interval, list[tuple[str, list[str]]]]:
        """At these x, for the signals that were measured there, or else for those of the curve."""
        curve = jax.device_get(fit.band(x))
        read = x if forwards else curve.value if signals is None else signals
        found = jax.device_get((fit.predict if forwards else fit.inverse)(read, level=level))
        u = curve.u * (np.ptp(signal.mean) / np.ptp(amount.mean) if forwards else 1)
        return found, _converted(names, sides, level, read, u, found, signals is not None)

    parts: Parts = [valid_range(fit, names)]
    amounts, groups = np.unique(amount.mean, return_inverse=True)
    counts = np.asarray(signal.counts)
    signals = np.bincount(groups, counts * np.asarray(signal.mean)) / np.bincount(groups, counts)
    rows, rest = first_rows(len(amounts))
    amounts, signals = amounts[: len(rows)], signals[: len(rows)]
    own = has_type_a(setup, setup.predictor if forwards else setup.response)
    reading = "one new reading" if own else "a new reading like those of the standards"
    if at is not None:
        columns = converted(chosen_points(fit, at)[:, 0])[1]
        parts.append(of_columns(f"The amount that a signal stands for, for {reading}.", columns, text=()))
    found, columns = converted(signals if forwards else amounts, signals)
    columns.insert(0, ("standard", exact(amounts)))
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(amounts != 0, 100 * found.value / amounts, np.nan)
    columns.insert(3, ("recovery (%)", tidy([f"{share:.1f}" for share in shares])))
    caption = (
        "Each standard's mean signal is back-calculated to an amount. The recovery is that amount divided by the "
        f"nominal one. The u and the interval are those of a sample that gives this signal in {reading}."
    )
    if np.any(missed := np.isfinite(found.value) & ~np.asarray(found.contains(amounts)) | np.isnan(found.value)):
        columns.append(("", np.where(missed, "nominal outside the interval", "").tolist()))
        caption += f" Of {len(amounts)} standards, {missed.sum()} did not give back the nominal amount."
    return [Section("Amounts", [*parts, of_columns(caption + rest, columns, text=())])]


def _of_comparison(found: Agreement) -> list[Section]:
    bias, limits = listings(found)
    at, interval = jax.device_get((found.at, found.bias))
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.where(at != 0, 100 / np.abs(at), np.nan)
    shares = (
        matched(scale * end, scale * interval.u, False) for end in (interval.value, interval.lower, interval.upper)
    )
    rows = [[*tidy(row[:-1]), *more, row[-1]] for row, *more in zip(bias.rows, *shares, strict=True)]
    header = [*bias.header[:-1], "bias (% of x)", "from", "to", ""]
    return [
        Section(bias.title, [Grid(bias.caption, header, rows, (len(header) - 1,))]),
        Section(limits.title, [Grid(limits.caption, limits.header, list(map(tidy, limits.rows)))], findings_in(found)),
    ]


def build(
    fit: Fit,
    names: Names,
    level: float,
    included: Sequence[object],
    at: Values | None = None,
    tolerance: float | str | None = None,
    decision_rule: str | None = None,
    purpose: str | None = None,
) -> list[Section]:
    if tolerance is None and decision_rule is not None:
        raise InputError(argument("decision_rule") + " needs a tolerance")
    result: Parts = [parameters(fit, names, level)]
    is_curve = solved_of(fit).setup.is_curve
    usable = is_curve and quantities.has_uncertainty(fit)
    if not usable and all(each is None for each in (at, tolerance, purpose)):
        return [Section("Result", result + ([valid_range(fit, names)] if is_curve else []))]
    if purpose is None:
        purpose = _purpose_of(fit, names, included) if usable else INSTRUMENT
    elif validate.as_choice("purpose", purpose, PURPOSES) != INSTRUMENT and not (usable and fit.model.predictors == 1):
        raise InputError(f"purpose={purpose!r} needs a curve in one x that has an uncertainty")
    sections = []
    if purpose == COMPARISON:
        given = [each for each in included if isinstance(each, Agreement)]
        sections = _of_comparison(given[0] if given else fit.agreement(at, level))
    elif purpose == ASSAY:
        sections = _of_assay(fit, names, level, at)
    sections.append(Section("Result", result))
    if purpose == INSTRUMENT or tolerance is not None:
        sections += instrument.sections(
            fit, names, level, instrument.results(fit, names, level, at, tolerance, decision_rule)
        )
    return sections
