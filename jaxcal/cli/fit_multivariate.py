"""``jaxcal fit --multivariate``."""

from argparse import Namespace
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

import jaxcal
from jaxcal import multivariate
from jaxcal.base.errors import InputError
from jaxcal.base.messages import Column, Term, amended_errors
from jaxcal.base.types import Numbers
from jaxcal.cli import arguments as kinds
from jaxcal.cli import output
from jaxcal.cli.arguments import given, refuse
from jaxcal.cli.covariances import covariance
from jaxcal.cli.wording import for_command
from jaxcal.io.names import names_of
from jaxcal.io.read_columns import Matrices, read_matrices
from jaxcal.io.tables.objects import rows_by_text
from jaxcal.multivariate import CurvedFit, EivFit
from jaxcal.multivariate.arguments import as_replicates
from jaxcal.multivariate.kinds import MultivariateFit

COVARIANCES = {"cov_setpoint": "y", "cov_reading": "x", "cov_reference": "y"}
OPTIONS = {
    "classical": ("factors", "select", "components", "cov_setpoint"),
    "curved": ("degree",),
    "eiv": ("cov_reading", "cov_reference"),
}


def run(arguments: Namespace, front: Mapping[str, object]) -> None:
    """``front`` has the keywords of the report's first page."""
    kind = arguments.multivariate
    for other in OPTIONS.keys() - {kind}:
        refuse(arguments, OPTIONS[other], f"to --multivariate {kind}")
    selections = {"x": arguments.x, "y": arguments.y}
    table = read_matrices(arguments.file, selections, **kinds.reading(arguments))
    reading, reference, labels = _samples(table, replicates=kind == "eiv" and bool(arguments.label))
    options = given(arguments, OPTIONS[kind])
    for name in options.keys() & COVARIANCES.keys():
        columns = table.names[COVARIANCES[name]]
        options[name] = covariance(arguments, name, len(columns), columns)
    for name, values in (("reading", reading), ("reference", reference)):
        if kind == "eiv" and values.ndim == 2 and f"cov_{name}" not in options:
            raise InputError(
                f"the errors of the {name} are not known: give --cov-{name} (0 for exact values), or repeat each "
                "sample in several rows and name the column of samples with --label"
            )
    with output.working("fitting"), amended_errors(words_for=partial(_by_header, table)):
        result = getattr(multivariate, f"fit_{kind}")(reading, reference, **options)

    description = for_command(table.description)
    names: dict[str, Any] = {f"{side}_columns": table.names[side] for side in "xy"}
    names |= {"labels": labels, "description": description}
    content = {"multivariate": kind, **_numbers(result), **names}
    output.show(arguments.json, content, description, str(result))
    output.write_files(
        arguments,
        [arguments.file, arguments.details, *given(arguments, COVARIANCES).values()],
        save=lambda path: jaxcal.save(result, path, reading=reading, reference=reference, **names),
        plot=lambda path: _plot(result, reading, reference, table.names["y"], path),
        report=lambda path: _report(result, path, names, table, reading=reading, reference=reference, **front),
    )


def _by_header(table: Matrices, term: Term) -> str | Term:
    if not isinstance(term, Column):
        return term
    headers = table.names["x" if term.table == "reading" else "y"]
    return f"column {headers[term.index]!r}"


def _samples(table: Matrices, replicates: bool) -> tuple[Numbers, Numbers, tuple[str, ...] | None]:
    """The reading, the reference and the labels. Rows that share a label become (samples, replicates, columns)."""
    groups = rows_by_text(table.labels or ())
    if len(groups) == len(table.labels or ()):
        return table.values["x"], table.values["y"], table.labels
    most = max(groups, key=lambda label: len(groups[label]))
    if not replicates:
        first, second = table.rows[groups[most][:2]]
        raise InputError(
            f"rows {first} and {second} are both called {most!r}. If they are different samples, give --label none. "
            "If they are replicates, average them; --multivariate eiv pools them if --label names their column"
        )
    if "" in groups:
        raise InputError(f"row {table.rows[groups[''][0]]} has no label: every replicate needs that of its sample")
    # A side that is the same in all of a sample's rows was measured once.
    sides = (as_replicates(side, [table.values[side][rows] for rows in groups.values()]) for side in "xy")
    reading, reference = (side[:, 0] if np.all((side == side[:, :1]) | np.isnan(side)) else side for side in sides)
    return reading, reference, tuple(groups)


def _numbers(fit: MultivariateFit) -> dict[str, object]:
    """``params`` is the slope; only errors on both sides give it a standard uncertainty."""
    linear = fit.linear if isinstance(fit, CurvedFit) else fit
    found = {"samples": linear.samples, "params": linear.slope, "stderr": None, "intercept": linear.intercept}
    if isinstance(linear, EivFit):
        found |= {"stderr": np.sqrt(np.diag(linear.slope_cov)).reshape(linear.slope.shape), "cov": linear.slope_cov}
        return found | output.fields(fit, "chi2", "reverse_slope", "reverse_intercept")
    reduction = linear.reduction and output.fields(linear.reduction, "method", "count", "cv_rmse")
    curved = {} if fit is linear else output.fields(fit, "degree", "lower", "upper")
    return found | {"cov_residual": linear.cov_residual, "reduction": reduction} | curved


def _report(result: MultivariateFit, path: str, names: dict[str, Any], table: Matrices, **keywords: Any) -> None:
    from jaxcal.report.writing import write

    write(result, path, names_of(result, **names), table, **keywords)


def _plot(result: MultivariateFit, reading: Numbers, reference: Numbers, columns: tuple[str, ...], path: str) -> None:
    from jaxcal.report import figures, plot

    with figures.written_to(path, rows=len(columns)) as panels:
        for k, ax in enumerate(panels):
            plot.training(result, reading, reference, ax, column=k, name=columns[k])
