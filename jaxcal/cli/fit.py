"""``jaxcal fit``."""

import re
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxcal
from jaxcal.base.errors import InputError
from jaxcal.calibration.fitting import fit
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.readings import Readings
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.calibration.setup import Setup
from jaxcal.calibration.summary import summarise
from jaxcal.cli import output
from jaxcal.cli.arguments import UsageError, as_dict, given, refuse
from jaxcal.cli.models import model_named
from jaxcal.cli.wording import FileRows, flags, reword, reworded, with_flags
from jaxcal.io.read import Table, read, read_groups

TABLE = ("x", "y", "label", "sheet", "decimal", "encoding")
STATED = ("u_x", "u_y", "corr_xy", "cov_x", "cov_y", "cov_xy")
ADDED = ("type_b_x", "type_b_y", "variance_factors_x", "variance_factors_y", "u_dof_x", "u_dof_y")
RUNS = ("by_run", "by_run_x", "by_run_y")
METHOD = ("variances", "rescale", "excess", "second_order", "relative_to", "paired")
OF_CURVE = (*STATED, *ADDED, *RUNS, *METHOD, "model", "start", "fixed", "level", "by", "csv")
OF_MULTIVARIATE = ("factors", "select", "components", "cov_setpoint", "cov_reading", "cov_reference")
KEYWORDS = flags(*METHOD, "start", "fixed", "corr_xy", "cov_xy") | {
    "u": "--type-b-x, --type-b-y",
    "variance_factors": "--variance-factors-x or -y",
    "u_dof": "--u-dof-x or -y",
    "by_run": "--by-run",
}


def run(arguments: Namespace) -> None:
    if arguments.multivariate:
        from jaxcal.cli import fit_multivariate

        refuse(arguments, OF_CURVE, "to a multivariate fit")
        fit_multivariate.run(arguments)
        return
    refuse(arguments, OF_MULTIVARIATE, "without --multivariate")
    model = model_named(arguments.model, arguments.degree, "--degree")
    options: dict[str, Any] = {name: as_dict(name, getattr(arguments, name)) for name in ("start", "fixed")}
    options |= given(arguments, METHOD)
    if arguments.by is not None:
        _run_groups(arguments, model, options)
        return
    refuse(arguments, ["csv"], "without --by")
    table = _read(arguments, read)
    corr_xy = _correlation(arguments, table)
    level = arguments.level or 0.95
    with output.working("fitting"):
        sides = [_with_flags(table, side, arguments) for side in "xy"]
        # The summary repeats the fit's own warning.
        with reworded(KEYWORDS, rows=FileRows(table.rows, table.labels)), warnings.catch_warnings(action="ignore"):
            result = fit(sides[0], sides[1], model, corr_xy=corr_xy, cov_xy=table.cov_xy, **options)
        summary = summarise(solved_of(result), level)
    cautions = [reword(line, {}, rows=FileRows(table.rows, table.labels)) for line in summary.warnings]
    content = _content(result, table, level) | {"warnings": cautions} if arguments.json else {}
    text = summary._replace(warnings=[]).text()
    output.show(arguments.json, content, with_flags(table.description), text, output.warning_lines(cautions))
    output.write_files(
        arguments,
        [arguments.file, arguments.cov_x, arguments.cov_y, arguments.cov_xy],
        save=lambda path: jaxcal.save(result, path, table=table),
        plot=lambda path: _plot(result, table, level, path),
        report=lambda path: jaxcal.write_report(result, path, level=level, table=table),
    )


def _run_groups(arguments: Namespace, model: Model, options: dict[str, Any]) -> None:
    from jaxcal.calibration.many.groups import checked_setup
    from jaxcal.cli import fit_groups

    def setup_of(table: Table) -> Setup:
        x, y = (_with_flags(table, side, arguments) for side in "xy")
        return checked_setup(x, y, model, options | {"corr_xy": _correlation(arguments, table)})

    refuse(arguments, ("cov_x", "cov_y", "cov_xy", "save", "plot", "report"), "with --by, which gives one table")
    fit_groups.run(arguments, _read(arguments, partial(read_groups, by=arguments.by)), setup_of, KEYWORDS)


def _read(arguments: Namespace, reader: Callable[..., Any]) -> Any:
    chosen = given(arguments, TABLE + STATED)
    if isinstance(arguments.corr_xy, float):
        del chosen["corr_xy"]
    try:
        return reader(arguments.file, **chosen)
    except InputError as error:
        for side in "xy":
            value = str(chosen.get(f"u_{side}")).strip()
            if re.fullmatch(r"\d*\.\d+|[\d.]+e-?\d+", value) and f"--u-{side}" in str(error):
                hint = f"--u-{side} names a column. For one uncertainty for all objects, use --type-b-{side} u={value}"
                raise UsageError(hint) from None
        raise


def _correlation(arguments: Namespace, table: Table) -> Any:
    """That of x with y: the flag's number, or the file's."""
    if not isinstance(arguments.corr_xy, float):
        return table.corr_xy
    if table.corr_xy is not None:
        raise InputError("--corr-xy gives a number, and the file has correlations of its own: drop one of the two")
    return arguments.corr_xy


def _with_flags(table: Table, side: str, arguments: Namespace) -> Readings:
    """One side's readings with the type B terms of the command line, which never replace the file's."""
    readings: Readings = getattr(table, side)
    terms: dict[str, Any] = as_dict(f"type_b_{side}", getattr(arguments, f"type_b_{side}")) or {}
    if "u" in terms and readings.u is not None:
        raise InputError(
            f"--type-b-{side} gives u, and the file already has uncertainties of {side}. "
            f"Leave u out, combine the two in the file, or drop the file's with --u-{side} none"
        )
    if table.corr_xy is not None and {"u", "u_rel"} & set(terms) and not (readings.u is readings.cov is None):
        raise InputError(
            f"the file's correlations are those of its own uncertainties, and would spread to the u or u_rel of "
            f"--type-b-{side}. Combine them in the file, or give the covariances with --cov-xy and --corr-xy none"
        )
    with reworded({}, f"--type-b-{side}: "):
        readings = readings.replace(**terms) if terms else readings
    factors = getattr(arguments, f"variance_factors_{side}")
    with reworded({}, f"--variance-factors-{side}: ", rows=FileRows(table.rows, table.labels)):
        readings = readings.replace(variance_factors=factors) if factors else readings
    if dofs := getattr(arguments, f"u_dof_{side}"):
        if "u" in dofs and readings.u_dof is not None:
            raise InputError(f"--u-dof-{side} is for u, and the file already has its degrees of freedom: drop one")
        with reworded({}, f"--u-dof-{side}: "):
            readings = readings.replace(u_dof=dofs if readings.u_dof is None else dofs | {"u": readings.u_dof})
    # --by-run is for each side that has replicates; if neither has, the refusal says so.
    replicated = [name for name in "xy" if getattr(table, name).counts.max() > 1]
    if getattr(arguments, f"by_run_{side}") or (arguments.by_run and side in (replicated or "y")):
        with reworded(KEYWORDS, f"for {side}, "):
            readings = readings.replace(by_run=True)
    return readings


def _content(result: Fit, table: Table, level: float) -> dict[str, Any]:
    result, interval, found = jax.device_get((result, result.confint(level), result.diagnostics()))
    return {
        "equation": result.model.equation,
        "names": result.names,
        **{key: getattr(result, key) for key in ("params", "stderr", "cov", "cov_adjusted", "dof", "scale")},
        "level": level,
        "confint": {key: getattr(interval, key) for key in ("lower", "upper", "dof")},
        **{key: getattr(result, key) for key in ("variances", "variances_cov", "components", "chi2", "options")},
        "lack_of_fit": found.lack_of_fit._asdict(),
        **{key: getattr(found, key) for key in ("max_weighted_deviation", "residuals", "standardised_residuals")},
        "leverage": found.leverage,
        "x_true": np.asarray(result.x_true),
        "y_true": np.asarray(result.y_true),
        **{key: getattr(table, key) for key in ("x_name", "y_name", "x_unit", "y_unit", "labels", "rows")},
        "description": with_flags(table.description),
    }


def _plot(result: Fit, table: Table, level: float, path: str) -> None:
    from jaxcal.report import figures, plot

    with figures.written_to(path, rows=2, sharex=True, height_ratios=(3, 2)) as (above, below):
        plot.curve(result, above, level=level, table=table).set_xlabel("")
        plot.residuals(result, below, level=level, table=table)
