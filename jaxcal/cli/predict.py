"""``jaxcal predict``."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcal.base import formatting
from jaxcal.base.errors import InputError
from jaxcal.base.findings import warning_lines
from jaxcal.base.labelled import Labels
from jaxcal.base.messages import Row, Term, amended_errors
from jaxcal.calibration.diagnostics.remedies import GRAVE
from jaxcal.calibration.estimation.components.base import has_type_a
from jaxcal.calibration.inference.intervals import Interval, notes_of, scaled
from jaxcal.calibration.inference.inversion import Inverse, notes_of_inverse
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.cli import output
from jaxcal.cli.arguments import MULTIVARIATE_PREDICTION, READING, UsageError, reading, refuse
from jaxcal.cli.calibrations import open_calibration, warnings_of_saved
from jaxcal.cli.predictors import Column, Predictors
from jaxcal.cli.wording import for_command
from jaxcal.io.names import Names
from jaxcal.io.read_columns import NewReadings, read_new_readings
from jaxcal.io.tables.grid import check_size
from jaxcal.io.tables.headers import fold

OF_FILE = ("column", "dilution", "u_column", *READING)
OF_CURVE = ("u", "u_column", "inverse", "multiple", "tolerance", "alpha", "gamma", "given", "dilution", "save_cov")
FIELDS = ("value", "u", "lower", "upper", "dof", "extrapolated")
_DISAGREE = (
    "the replicates of {} of {} samples differ far more than the calibration's did, so their uncertainties are too "
    "small. Look for a slip."
)


def run(arguments: Namespace) -> None:
    if bool(arguments.values) == (arguments.file is not None):
        raise UsageError("give the new readings either as values after the calibration, or with --file")
    if arguments.values:
        refuse(arguments, OF_FILE, "without --file")
    saved = open_calibration(arguments.calibration)
    if isinstance(saved.fit, Fit):
        refuse(arguments, MULTIVARIATE_PREDICTION, "to the calibration of a curve")
        _run_curve(arguments, saved.fit, saved.names)
    else:
        from jaxcal.cli import predict_multivariate

        refuse(arguments, OF_CURVE, "to a multivariate calibration")
        predict_multivariate.run(arguments, saved.fit, saved.names, saved.reference)


def _method(arguments: Namespace) -> tuple[str, dict[str, float], str]:
    """The method of the fit, its levels, and the interval in words."""
    if arguments.multiple or arguments.tolerance:
        refuse(arguments, ("inverse", "level"), "with --multiple or --tolerance, which take --alpha and --gamma")
        alpha, gamma = arguments.alpha or 0.05, arguments.gamma or 0.01
        words = f"on average over calibrations, at least {100 * max(1 - alpha - gamma, 0):.10g} % of them hold"
        if arguments.tolerance:
            words = f"with {100 * (1 - gamma):.10g} % confidence, at least {100 * (1 - alpha):.10g} % of them hold"
        levels = {"alpha": alpha, "gamma": gamma, "tolerance": bool(arguments.tolerance)}
        return "predict_multiple", levels, f"multiple-use intervals: {words}"
    refuse(arguments, ("alpha", "gamma"), "without --multiple")
    level = arguments.level or 0.95
    return "inverse" if arguments.inverse else "predict", {"level": level}, f"{100 * level:.10g} % single-use intervals"


def _run_curve(arguments: Namespace, fit: Fit, names: Names) -> None:
    method, levels, intervals = _method(arguments)
    known, wanted = "yx" if arguments.inverse else "xy"
    roles = Predictors(arguments, fit, names)
    names, new = roles.names, None if arguments.file is None else _read(arguments, roles, known, wanted)
    values, others = (new.values, roles.others_in(new)) if new else roles.typed(arguments.values)
    labels, faults = new.labels if new else None, _faults(fit, new, arguments.inverse) if new else [""] * len(values)
    (u, source), good = _uncertainty(arguments, new), np.array([not fault for fault in faults])
    replicates, cautions = _replicates(arguments, fit, new)
    # A row that cannot be converted takes the place of the first that can, and is blanked afterwards.
    taken = np.where(good, np.arange(len(good)), good.argmax())
    own = Column(values, u, replicates).taken(taken)
    kept = {k: other.taken(taken) for k, other in others.items()}
    single_use = partial(roles.convert, "inverse" if arguments.inverse else "predict", kept)
    with output.working("predicting"), amended_errors(words_for=partial(_new_reading, new)):
        found = jax.device_get(roles.convert(method, kept, own, **levels))
        cautions += warnings_of_saved(fit, names)
    if new and new.dilution is not None:
        found = scaled(found, new.dilution)
    if arguments.inverse and arguments.values == [0] and u is None and found.value[0] < 0:
        cautions.append(
            "for standard addition, the signal 0 is no reading: give --u 0. The amount is the result's size."
        )
    results = {key: np.where(good, getattr(found, key), np.nan) for key in FIELDS[:5]}
    results |= {key: good & getattr(found, key) for key in ("extrapolated", "exact_reading")}
    if outside := np.count_nonzero(results["extrapolated"]):
        cautions.append(f"{outside} of {len(values)} readings lie outside the calibrated range, and are extrapolated.")
    remarks = list(notes_of_inverse(found) if arguments.inverse else notes_of(found))
    if new and np.ndim(replicates):
        scattered = good & _disagree(single_use, own.values, new, own.replicates)
        for k in np.flatnonzero(scattered):
            remarks[k] = f"replicates disagree; {remarks[k]}".rstrip("; ")
        cautions += [_DISAGREE.format(scattered.sum(), len(scattered))] * bool(scattered.any())
    notes, cautions = output.with_faults(remarks, faults, cautions)
    source = source or _own_uncertainty(fit, found, replicates, arguments.inverse)

    if others and not arguments.inverse:
        values = np.column_stack([values, *(other.values for other in others.values())])
        names = replace(names, x_name="; ".join(roles.headings), x_unit=None)
    description, unit = for_command(new.description) if new else None, getattr(names, f"{wanted}_unit")
    counts = (new.counts if new else np.ones(len(values), int)) * (arguments.replicates or 1)
    content: dict[str, Any] = {"interval": method.removeprefix("predict_"), **levels, "reading": values}
    content |= {"replicates": counts, "labels": labels, "name": getattr(names, f"{wanted}_name"), "unit": unit}
    content |= results | (_sets(found, good) if arguments.inverse else {})
    content |= {"dilution": new.dilution} if new and new.dilution is not None else {}
    content |= {"faults": [fault or None for fault in faults], "description": description, "warnings": cautions}
    heading = f"{names.heading(wanted)} from {names.heading(known)}, with {intervals}.\nThe readings have {source}."
    heading += " Each result is multiplied by its dilution." * ("dilution" in content)
    if solved_of(fit).setup.options.paired and u is None:
        heading += " That counts the scatter which both instruments shared."
    header = [names.heading(known), names.heading(wanted), "u", "lower", "upper", "dof"]
    text = "" if arguments.json else _table(header, values, counts, labels, results, notes)
    output.show(arguments.json, content, description or "", heading, text, warning_lines(cautions))

    headings = ["reading"] if values.ndim == 1 else roles.headings
    table = [("label", labels or [""] * len(values)), *zip(headings, values.reshape(len(values), -1).T, strict=True)]
    table += [*((key, results[key]) for key in FIELDS), ("note", notes), ("replicates", counts.tolist())]
    table += [("dilution", content["dilution"])] if "dilution" in content else []
    level = levels.get("level") or 1 - levels["alpha"] - (0 if levels["tolerance"] else levels["gamma"])
    shared = {"quantity": content["name"], "unit": unit, "reading_unit": getattr(names, f"{known}_unit")}
    shared |= {"level": float(f"{level:.12g}"), "interval": intervals.replace("intervals", "interval")}
    output.write_predictions(arguments, table, shared, cautions, save_cov=partial(_save_cov, found, good))


def _new_reading(new: NewReadings | None, term: Term) -> str | Term:
    if not isinstance(term, Row):
        return term
    if new is None:
        return f"value {term.index + 1}"
    return Labels(new.labels, None, new.rows).identified(term)


def _save_cov(found: Interval, good: np.ndarray, path: str) -> None:
    """A plain matrix in the order of the results, as --cov-x and --cov-y read it."""
    if not np.all(good & np.isfinite(found.u)):
        raise InputError("some readings have no result: leave them out with --exclude")
    check_size("the matrix", len(good), len(good), len(good) ** 2)
    first, *rows = np.asarray(found.cov).tolist()
    output.write_csv(path, first, rows)
    dof = f" --u-dof-y cov={np.min(found.dof):.4g}" * bool(np.isfinite(np.min(found.dof)))
    output.note(f"to use these results as a reference, give jaxcal fit their values and --cov-y {path} --u-y none{dof}")


def _disagree(
    convert: Callable[[Column], Interval], values: np.ndarray, new: NewReadings, counts: np.ndarray
) -> np.ndarray:
    """Which samples' replicates scatter far more than the calibration's did, by an F test on the result's scale."""
    from scipy.special import fdtrc

    one, mean, moved = map(convert, (Column(values), Column(values, None, counts), Column(values + new.sd)))
    with np.errstate(all="ignore"):
        expected = np.asarray(one.u**2 - mean.u**2) / (1 - 1 / counts) * new.counts / counts
        ratio = np.asarray(moved.value - one.value) ** 2 / expected
        return fdtrc(new.counts - 1, np.minimum(one.dof, 1e6), ratio) < GRAVE


def _faults(fit: Fit, new: NewReadings, inverse: bool) -> list[str]:
    """For each sample, why it cannot be converted; or nothing."""
    lowest, faults = -np.inf if inverse else fit.model.lowest, list(new.faults)
    for k in np.flatnonzero(np.any(new.values.reshape(len(faults), -1) < lowest, axis=1)):
        faults[k] = f"the {fit.model.name} model needs x >= {lowest:g}"
    if all(faults):
        raise InputError(f"no row can be converted: {faults[0]}")
    return faults


def _replicates(arguments: Namespace, fit: Fit, new: NewReadings | None) -> tuple[Any, list[str]]:
    """The readings behind each value, as far as the calibration knows what averaging gains; and a warning if not."""
    each, setup = 1 if arguments.replicates is None else arguments.replicates, solved_of(fit).setup
    if new is None or new.counts.max() == 1 or arguments.u is not None:
        return each, []
    if has_type_a(setup, setup.response if arguments.inverse else setup.predictors[0]):
        return each * new.counts.clip(1), []
    return each, [
        "the calibration does not tell how much of a reading's error averages away, so each mean has the uncertainty "
        "of one reading. If you know that of a mean, give it with --u."
    ]


def _read(arguments: Namespace, roles: Predictors, known: str, wanted: str) -> NewReadings:
    """The file's readings, unless they are plainly of the other instrument or in another unit."""
    names, (column, others) = roles.names, roles.columns(arguments.column)
    name, unit = getattr(names, f"{known}_name"), getattr(names, f"{known}_unit")
    chosen = {"column": column, "u_column": arguments.u_column, "others": others, "dilution": arguments.dilution}
    new = read_new_readings(arguments.file, prefer=name, **chosen, **reading(arguments))
    if column is None and fold(new.name) in {wanted, fold(getattr(names, f"{wanted}_name"))} - {fold(name)}:
        raise InputError(
            f"the readings in {arguments.file} are called {new.name!r}, and readings of {name!r} are needed. "
            f"{'Leave out' if arguments.inverse else 'Add'} --inverse, or confirm the column with --column"
        )
    expected = [(name, unit), *((header.name, header.unit) for header in roles.unstated.values())]
    for found, (name, unit) in zip((new, *new.others), expected, strict=True):
        if unit and found.unit and found.unit != unit:
            raise InputError(
                f"the readings in {arguments.file} are in {found.unit!r}, and the calibration's {name!r} is in "
                f"{unit!r}: convert them, or spell the unit alike"
            )
    return new


def _uncertainty(arguments: Namespace, new: NewReadings | None) -> tuple[np.ndarray | float | None, str | None]:
    """The readings' stated uncertainty, and that in words; None for the instrument's own."""
    if new is not None and new.u is not None:
        refuse(arguments, ("u", "replicates"), "where the file has uncertainties, unless --u-column none drops them")
        return new.u, "the file's standard uncertainties, and no other"
    if arguments.u is not None:
        refuse(arguments, ["replicates"], "with --u, which is already that of the mean")
        return arguments.u, f"the standard uncertainty {arguments.u:g}, and no other"
    return None, None


def _own_uncertainty(fit: Fit, found: Interval, replicates: np.ndarray | int, inverse: bool) -> str:
    if np.all(np.asarray(found.exact_reading)):
        return "no uncertainty of their own, like those of the calibration; --u gives them one"
    if solved_of(fit).has_unassigned_scatter and not inverse:
        return "the scatter of the calibration's residuals; --u 0 takes them as exact"
    fewest, most = np.min(replicates), np.max(replicates)
    count = "one reading" if most == 1 else f"a mean of {fewest}" + f" to {most}" * int(fewest < most)
    return f"the instrument's uncertainty in the calibration, for {count}"


def _sets(found: Inverse, good: np.ndarray) -> dict[str, object]:
    return {
        "kind": [str(kind) if kept else None for kind, kept in zip(found.kind, good, strict=True)],
        "roots": [roots[~np.isnan(roots) & kept] for roots, kept in zip(found.roots, good, strict=True)],
        "pieces": [pieces[~np.isnan(pieces[:, 0]) & kept] for pieces, kept in zip(found.pieces, good, strict=True)],
    }


def _table(
    header: list[str],
    values: np.ndarray,
    counts: np.ndarray,
    labels: Sequence[str] | None,
    results: dict[str, np.ndarray],
    notes: list[str],
) -> str:
    averaged = counts.max() > 1

    def row(k: int) -> list[str]:
        read = "; ".join(f"{each:.{10 if averaged else 15}g}" for each in np.ravel(values[k])).replace("nan", "-")
        cells = [read, *[str(counts[k])] * int(averaged)]
        cells += formatting.interval_cells(*(results[key][k] for key in FIELDS[:5]))
        return [labels[k] if labels else "", *("-" if cell == "nan" else cell for cell in cells), notes[k]]

    header = ["", header[0], *["n"] * int(averaged), *header[1:], ""]
    return formatting.table(header, list(map(row, range(len(values)))), text=(0, len(header) - 1))
