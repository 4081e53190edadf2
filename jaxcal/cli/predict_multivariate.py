"""``jaxcal predict`` with a multivariate calibration."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.findings import findings_in, warning_lines
from jaxcal.base.formatting import degrees, rounded, table
from jaxcal.base.types import Values
from jaxcal.cli import output
from jaxcal.cli.arguments import MULTIVARIATE_PREDICTION, UsageError, given, reading, refuse
from jaxcal.cli.covariances import covariance
from jaxcal.cli.wording import for_command
from jaxcal.io.names import Names
from jaxcal.io.read_columns import read_matrices
from jaxcal.multivariate import ClassicalFit, CurvedFit
from jaxcal.multivariate.kinds import MultivariateFit, sizes_of
from jaxcal.multivariate.outcome import Uncertain

NOVELTY_LEVEL = 0.01
FIGURES = ("value", "u", "lower", "upper", "u_reading", "u_calibration")


def run(arguments: Namespace, fit: MultivariateFit, names: Names, trained_on: np.ndarray | None) -> None:
    _, channels, unknowns = sizes_of(fit)
    quantities = names.y_columns or tuple(f"reference {k + 1}" for k in range(unknowns))
    new, labels, description, faults = _readings(arguments, names, channels)
    good = np.array([not fault for fault in faults])
    new = np.where(good[:, None], new, new[good.argmax()])  # the others are blanked afterwards
    with output.working("predicting"):
        found = jax.device_get(_estimate(arguments, fit, names, new))
    found.setdefault("extrapolated", _outside(found["value"], trained_on))
    cautions = [finding.text for finding in findings_in(fit)]
    notes, cautions = output.with_faults((_note(found, k) for k in range(len(new))), faults, cautions)
    found = {key: _blanked(values, good) for key, values in found.items()}

    # One row for each quantity of each reading.
    rows, level = [], arguments.level or 0.95
    for k, j in np.ndindex(found["value"].shape):
        cells = ("-" if np.isnan(found[key][k, j]) else rounded(found[key][k, j], found["u"][k, j]) for key in FIGURES)
        dof = "" if arguments.region or not good[k] else degrees(found["dof"][k, j])
        rows.append([labels[k] if labels else "", quantities[j], *cells, dof, "" if j else notes[k]])
    header = ["", "", *FIGURES[:4], "u of reading", "of calibration", "" if arguments.region else "dof", ""]
    content = {"names": quantities, "labels": labels, "level": level, **found}
    content |= {"faults": [fault or None for fault in faults], "description": description, "warnings": cautions}
    ends = "the box around Brown's joint {} region" if arguments.region else "{} intervals"
    heading = f"Estimates by {found['estimator']}, with {ends.format(f'{100 * level:.10g} %')}."
    text = table(header, rows, text=(0, 1, len(header) - 1))
    output.show(arguments.json, content, description or "", heading, text, warning_lines(cautions))

    def columns(keys: Sequence[str]) -> list[tuple[str, Iterable[output.Cell]]]:
        named = ((key, j, name) for j, name in enumerate(quantities) for key in keys)
        return [(name if key == "value" else f"{key}({name})", found[key][:, j]) for key, j, name in named]

    listed = [("label", labels or [""] * len(new)), *columns(FIGURES[:2]), ("note", notes)]
    interval = "box around Brown's region" if arguments.region else "single-use interval"
    listed += columns([*FIGURES[2:], "dof"])
    output.write_predictions(arguments, listed, {"level": level, "interval": interval}, cautions)


def _blanked(values: object, good: np.ndarray) -> object:
    """A result for each reading, without those of the readings that could not be converted."""
    if isinstance(values, list):
        return [own if kept else own[:0] for own, kept in zip(values, good, strict=True)]
    if not isinstance(values, np.ndarray):
        return values
    return np.where(good, values.T, False if values.dtype == bool else np.nan).T


def _figures(estimator: str, estimate: Uncertain, arguments: Namespace) -> dict[str, object]:
    own = output.fields(estimate, "value", "u", "u_reading", "u_calibration", "dof")
    return {"estimator": estimator} | own | output.fields(estimate.interval(arguments.level or 0.95), "lower", "upper")


def _readings(
    arguments: Namespace, names: Names, channels: int
) -> tuple[np.ndarray, Sequence[str] | None, str | None, list[str]]:
    """The new readings (n, channels), with their labels, their description and their faults."""
    if arguments.file is None:
        if len(arguments.values) != channels > 1:
            raise UsageError(f"a reading has {channels} channels, not {len(arguments.values)}; for several, use --file")
        return np.reshape(arguments.values, (-1, channels)), None, None, [""] * (len(arguments.values) // channels)
    selection = {"column": arguments.column or names.x_columns}
    read = read_matrices(arguments.file, selection, strict=False, **reading(arguments))
    columns = read.names["column"]
    if len(columns) != channels:
        raise InputError(f"the calibration has {channels} channels, and {len(columns)} were read: use --column")
    for found, wanted in zip(columns, names.x_columns or columns, strict=True):
        if arguments.column is None and found.casefold() != wanted.casefold():
            raise InputError(f"the calibration has {wanted!r} where the file has {found!r}: confirm it with --column")
    if names.x_columns and columns != names.x_columns and set(columns) == set(names.x_columns):
        raise InputError("--column has the calibration's channels in another order: leave it out")
    return read.values["column"], read.labels, for_command(read.description), read.faults


def _population(arguments: Namespace, fit: MultivariateFit, names: Names) -> tuple[Values | None, Values | None]:
    return arguments.mean, covariance(arguments, "cov", sizes_of(fit)[2], names.y_columns)


def _estimate(arguments: Namespace, fit: MultivariateFit, names: Names, new: np.ndarray) -> dict[str, object]:
    if isinstance(fit, ClassicalFit):
        return _classical(arguments, fit, names, new)
    if isinstance(fit, CurvedFit):
        return _curved(arguments, fit, names, new)
    refuse(arguments, MULTIVARIATE_PREDICTION, "to a calibration with errors on both sides")
    return _figures("eiv", fit.estimate(new, **given(arguments, ["replicates"])), arguments)


def _classical(arguments: Namespace, fit: ClassicalFit, names: Names, new: np.ndarray) -> dict[str, object]:
    refuse(arguments, ["bounds"], "to a linear calibration")
    repeats = given(arguments, ["replicates"])
    repeats["cov_object"] = covariance(arguments, "cov_object", fit.columns, names.x_columns)
    if arguments.estimator == "blp":
        found = fit.blp(new, *_population(arguments, fit, names), **repeats)
    else:
        refuse(arguments, ("mean", "cov"), "without --estimator blp")
        found = fit.gls(new, **repeats)
    content = _figures(arguments.estimator or "gls", found, arguments) | {"pvalue": fit.test(new).pvalue}
    if arguments.region:
        region = fit.region(new, arguments.level or 0.95, **repeats)
        content |= output.fields(region, "lower", "upper", "empty", "bounded", "gap")
    return content


def _curved(arguments: Namespace, fit: CurvedFit, names: Names, new: np.ndarray) -> dict[str, object]:
    refuse(arguments, ("estimator", "replicates", "cov_object", "region"), "to a curved calibration")
    if arguments.bounds and list(map(len, arguments.bounds)) != [2] * len(fit.lower):
        raise UsageError(f"give --bounds LOW,HIGH once for each of the {len(fit.lower)} quantities")
    bounds = arguments.bounds and tuple(np.transpose(arguments.bounds))
    found = fit.solve(new, *_population(arguments, fit, names), bounds=bounds)
    candidates = [rows[~np.isnan(rows[:, 0])] for rows in np.asarray(found.candidates)]
    return _figures("curved", found, arguments) | {"extrapolated": found.extrapolated, "candidates": candidates}


def _outside(values: np.ndarray, reference: np.ndarray | None) -> np.ndarray | None:
    """Whether an estimate lies beyond the training values of some quantity, if those were saved."""
    if reference is None:
        return None
    trained = reference.reshape(-1, values.shape[1])
    return np.any((values < np.nanmin(trained, axis=0)) | (values > np.nanmax(trained, axis=0)), axis=1)


def _note(found: dict[str, Any], k: int) -> str:
    words = ["extrapolated"] * bool(found["extrapolated"] is not None and found["extrapolated"][k])
    if "pvalue" in found and found["pvalue"][k] < NOVELTY_LEVEL:
        words.append(f"unlike the training set (p = {found['pvalue'][k]:.2g})")
    if "empty" in found and found["empty"][k]:
        words.append("the region is empty: the channels contradict each other")
    elif "empty" in found and not found["bounded"][k]:
        low, high = found["gap"][k]
        words.append("the region is unbounded" + (f", without {low:.6g} to {high:.6g}" if np.isfinite(low) else ""))
    if "candidates" in found and np.isnan(found["value"][k]).any():
        listed = [", ".join(f"{number:.6g}" for number in row) for row in found["candidates"][k]]
        problem = {0: "no solution", 1: "at a turning point: "}.get(len(listed), "several solutions: ")
        words.append(problem + " or ".join(f"({row})" for row in listed))
    return "; ".join(words)
