"""``jaxcal predict`` with a multivariate calibration."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.calibration.formatting import rounded, table
from jaxcal.cli import output
from jaxcal.cli.arguments import UsageError, given, refuse
from jaxcal.cli.covariances import covariance
from jaxcal.cli.wording import flags, reworded, with_flags
from jaxcal.io.names import Names, sizes_of
from jaxcal.io.read_columns import read_matrices
from jaxcal.io.saving import Saved
from jaxcal.multivariate import ClassicalFit, CurvedFit, EivFit

NOVELTY_LEVEL = 0.01
KEYWORDS = flags("mean", "cov", "cov_object", "replicates", "bounds") | {"blp": "--estimator blp"}


def run(arguments: Namespace, saved: Saved) -> None:
    fit, names = saved.fit, saved.names
    _, channels, unknowns = sizes_of(fit)
    quantities = names.y_columns or tuple(f"reference {k + 1}" for k in range(unknowns))
    new, labels, description = _readings(arguments, names, channels)
    estimate: Any = {EivFit: _eiv, ClassicalFit: _classical, CurvedFit: _curved}[type(fit)]
    with output.working("predicting"), reworded(KEYWORDS):
        found = jax.device_get(estimate(arguments, fit, names, new))
    found.setdefault("extrapolated", _outside(found["value"], saved.reference))
    notes = [_note(found, k) for k in range(len(new))]
    cautions = [line.strip() for line in str(fit).splitlines() if "too small" in line]

    header = [name for quantity in quantities for name in (quantity, f"u({quantity})")]
    numbers = np.stack([found["value"], found["u"]], axis=-1)
    labelled = list(zip(labels or [""] * len(new), numbers, notes, strict=True))
    rows = [
        [label, *("-" if np.isnan(number) else rounded(number, pair[1]) for pair in row for number in pair), note]
        for label, row, note in labelled
    ]
    content = {"names": quantities, "labels": labels, **found, "description": description, "warnings": cautions}
    text = table(["", *header, ""], rows, text=(0, len(header) + 1))
    heading = f"Estimates by {found['estimator']}, with their standard uncertainties."
    output.show(arguments.json, content, description or "", heading, text, output.warning_lines(cautions))
    output.write_files(
        arguments,
        [arguments.calibration, arguments.file, arguments.cov, arguments.cov_object],
        csv=lambda path: output.write_csv(
            path, ["label", *header, "note"], ([label, *row.ravel(), note] for label, row, note in labelled)
        ),
    )


def _readings(arguments: Namespace, names: Names, channels: int) -> tuple[Any, Sequence[str] | None, str | None]:
    if arguments.file is None:
        if len(arguments.values) != channels > 1:
            raise UsageError(f"a reading has {channels} channels, not {len(arguments.values)}; for several, use --file")
        return np.reshape(arguments.values, (-1, channels)), None, None
    selection = {"column": arguments.column or names.x_columns}
    read = read_matrices(arguments.file, selection, **given(arguments, ("label", "sheet", "decimal", "encoding")))
    columns = read.names["column"]
    if len(columns) != channels:
        raise InputError(f"the calibration has {channels} channels, and {len(columns)} were read: use --column")
    for found, wanted in zip(columns, names.x_columns or columns, strict=True):
        if arguments.column is None and found.casefold() != wanted.casefold():
            raise InputError(f"the calibration has {wanted!r} where the file has {found!r}: confirm it with --column")
    if names.x_columns and columns != names.x_columns and set(columns) == set(names.x_columns):
        raise InputError("--column has the calibration's channels in another order: leave it out")
    return read.values["column"], read.labels, with_flags(read.description)


def _population(arguments: Namespace, fit: Any, names: Names) -> tuple[Any, Any]:
    return arguments.mean, covariance(arguments, "cov", sizes_of(fit)[2], names.y_columns)


def _eiv(arguments: Namespace, fit: EivFit, names: Names, new: np.ndarray) -> dict[str, Any]:
    refuse(
        arguments, ("estimator", "mean", "cov", "cov_object", "bounds"), "to a calibration with errors on both sides"
    )
    total = fit.mse_parts(new, **given(arguments, ["replicates"])).total
    return {"estimator": "eiv", "value": fit.predict(new), "u": np.sqrt(np.diagonal(total, axis1=1, axis2=2))}


def _classical(arguments: Namespace, fit: ClassicalFit, names: Names, new: np.ndarray) -> dict[str, Any]:
    refuse(arguments, ["bounds"], "to a linear calibration")
    repeats = given(arguments, ["replicates"])
    repeats["cov_object"] = covariance(arguments, "cov_object", fit.columns, names.x_columns)
    if arguments.estimator == "blp":
        found = fit.blp(new, *_population(arguments, fit, names), **repeats)
    else:
        refuse(arguments, ("mean", "cov"), "without --estimator blp")
        found = fit.gls(new, **repeats)
    return {
        "estimator": arguments.estimator or "gls",
        "value": found.value,
        "u": found.u,
        "pvalue": fit.test(new).pvalue,
    }


def _curved(arguments: Namespace, fit: CurvedFit, names: Names, new: np.ndarray) -> dict[str, Any]:
    refuse(arguments, ("estimator", "replicates", "cov_object"), "to a curved calibration")
    if arguments.bounds and list(map(len, arguments.bounds)) != [2] * len(fit.lower):
        raise UsageError(f"give --bounds LOW,HIGH once for each of the {len(fit.lower)} quantities")
    bounds: Any = arguments.bounds and tuple(np.transpose(arguments.bounds))
    found = fit.solve(new, *_population(arguments, fit, names), bounds=bounds)
    candidates = [rows[~np.isnan(rows[:, 0])] for rows in np.asarray(found.candidates)]
    fields = {key: getattr(found, key) for key in ("value", "u", "extrapolated")}
    return {"estimator": "curved", **fields, "candidates": candidates}


def _outside(values: np.ndarray, reference: np.ndarray | None) -> np.ndarray | None:
    """Whether an estimate lies beyond the training values of some quantity, if those were saved."""
    if reference is None:
        return None
    trained = reference.reshape(-1, values.shape[1])
    return np.any((values < trained.min(axis=0)) | (values > trained.max(axis=0)), axis=1)


def _note(found: dict[str, Any], k: int) -> str:
    words = ["extrapolated"] * bool(found["extrapolated"] is not None and found["extrapolated"][k])
    if "pvalue" in found and found["pvalue"][k] < NOVELTY_LEVEL:
        words.append(f"unlike the training set (p = {found['pvalue'][k]:.2g})")
    if "candidates" in found and np.isnan(found["value"][k]).any():
        listed = [", ".join(f"{number:.6g}" for number in row) for row in found["candidates"][k]]
        problem = {0: "no solution", 1: "at a turning point: "}.get(len(listed), "several solutions: ")
        words.append(problem + " or ".join(f"({row})" for row in listed))
    return "; ".join(words)
