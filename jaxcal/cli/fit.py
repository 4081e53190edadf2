"""``jaxcal fit``."""

import re
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import numpy as np

import jaxcal
from jaxcal.base.errors import InputError
from jaxcal.base.findings import warning_lines
from jaxcal.base.labelled import labels_of
from jaxcal.base.messages import Option, Term, amended_errors, flag_for, message_of, options_in
from jaxcal.calibration.data.covariances.public import Covariance
from jaxcal.calibration.data.readings import Readings, with_origin
from jaxcal.calibration.degrees import select_degree
from jaxcal.calibration.estimation.options import METHODS, FitOptions
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.fitting import fit
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.result import Fit, remedies_of, summary_of
from jaxcal.cli import answers, output, reports
from jaxcal.cli.arguments import UsageError, as_dict, given, reading, refuse, stated_terms
from jaxcal.cli.models import model_named
from jaxcal.cli.wording import as_keyword, for_command
from jaxcal.io.names import OF_SEVERAL, Names, names_of
from jaxcal.io.read import Table, description_of, groups_of, read_groups, read_predictors, times_of

STATED = ("u_x", "u_y", "corr_xy", "cov_x", "cov_y", "cov_xy", "shared", "missing")
ADDED = ("type_b_x", "type_b_y", "variance_factors_x", "variance_factors_y", "u_dof_x", "u_dof_y")
RUNS = ("by_run", "by_run_x", "by_run_y")
DRIFT = ("drift_x", "drift_y", "times")
METHOD = (*METHODS, "variance_ratio")
CHOOSING = ("remedied", "sandwich_by")
BY_NAME = ("start", "fixed", "bounds")
OF_CURVE = (
    *STATED,
    *ADDED,
    *RUNS,
    *DRIFT,
    *METHOD,
    *answers.FLAGS,
    *BY_NAME,
    "model",
    "predictor",
    "level",
    "by",
    "each",
    "csv",
    *CHOOSING,
)
OF_MULTIVARIATE = ("factors", "select", "components", "cov_setpoint", "cov_reading", "cov_reference")


def run(arguments: Namespace) -> None:
    grouped = arguments.by is not None or arguments.each is not None
    if arguments.degree != "auto":
        refuse(arguments, ["max_degree"], "without --degree auto")
    elif grouped:
        raise UsageError(
            "--degree auto does not go with --by, whose groups share one model: choose a group with --where"
        )
    elif arguments.multivariate or arguments.model not in (None, "polynomial"):
        raise UsageError("--degree auto applies only to one fit of the model polynomial")
    front = reports.keywords(arguments)
    if arguments.multivariate:
        from jaxcal.cli import fit_multivariate

        refuse(arguments, OF_CURVE + reports.OF_POINTS, "to a multivariate fit")
        fit_multivariate.run(arguments, front)
        return
    refuse(arguments, OF_MULTIVARIATE, "without --multivariate")
    answers.require_consistent(arguments)
    if not (arguments.drift_x or arguments.drift_y):
        refuse(arguments, ["times"], "without --drift-x or --drift-y")
    model = None if arguments.degree == "auto" else model_named(arguments.model, arguments.degree, "--degree")
    options: dict[str, Any] = {name: as_dict(name, getattr(arguments, name)) for name in BY_NAME}
    options |= given(arguments, METHOD)
    if grouped and model is not None:
        _run_groups(arguments, model, options)
        return
    refuse(arguments, ["csv"], "without --by or --each")
    table, *further = _read(
        arguments, partial(read_predictors, further=arguments.predictor or [], groups=arguments.sandwich_by)
    )
    options |= {"sandwich": groups_of(table)} if arguments.sandwich_by else {}
    options |= {"corr_xy": _correlation(arguments, table), "cov_xy": table.cov_xy}
    level = arguments.level or 0.95
    asked: dict[str, Any] = {}
    with output.working("fitting"), amended_errors(words_for=labels_of(table.x).identified):
        x, y = (_with_flags(table, side, arguments) for side in "xy")
        predictors = [x, *(each.x for each in further)]
        # The summary repeats the fit's own warning.
        with warnings.catch_warnings(action="ignore"):
            if model is None:
                asked["degrees"] = select_degree(predictors, y, arguments.max_degree, **options)
            result = asked["degrees"].fit if model is None else fit(predictors, y, model, **options)
            result = result.remedied() if arguments.remedied else result
        summary = summary_of(result, level)
        asked |= answers.of_fit(result, arguments, level)
    given_names = _names([table, *further])
    names = names_of(result, **given_names)
    cautions = [for_command(finding.text) for finding in (*summary.findings, *answers.findings(asked))]
    content = _content(result, table, level) | answers.content(asked) | {"warnings": cautions} if arguments.json else {}
    content |= {"x_columns": names.x_columns} if further else {}
    text = for_command(description_of(table)), for_command(summary.text()), *answers.paragraphs(asked)
    statement = ""
    if front.get("tolerance") is not None and (arguments.json or arguments.report is None):
        found = content["conformity"] = reports.conformity(result, names, level, front)
        statement = textwrap.fill(f"{found['statement']} {found['judged']}", 110)
    output.show(arguments.json, content, *text, statement, warning_lines(cautions))
    output.write_files(
        arguments,
        [arguments.file, arguments.cov_x, arguments.cov_y, arguments.cov_xy, arguments.details],
        save=lambda path: jaxcal.save(result, path, **given_names),
        plot=lambda path: _plot(result, asked.get("agreement"), names, level, path),
        report=lambda path: _report(result, path, names, table, level=level, include=[*asked.values()], **front),
    )


def _report(result: Fit, path: str, names: Names, table: Table, **keywords: Any) -> None:
    from jaxcal.report.writing import write

    for statement in write(result, path, names, table, **keywords):
        output.note(statement)


def _names(tables: list[Table]) -> dict[str, Any]:
    """As ``save`` takes them."""
    if len(tables) == 1:
        return {"table": tables[0]}
    columns = [Names(x_name=table.x_name, x_unit=table.x_unit).heading("x") for table in tables]
    return {name: getattr(tables[0], name) for name in OF_SEVERAL[1:]} | {"x_columns": columns}


def _run_groups(arguments: Namespace, model: Model, options: dict[str, Any]) -> None:
    from jaxcal.calibration.many.groups import checked_setup
    from jaxcal.cli import fit_groups

    def setup_of(tables: list[Table]) -> Setup:
        x, y = (_with_flags(tables[0], side, arguments) for side in "xy")
        own = cast(FitOptions, options | {"corr_xy": _correlation(arguments, tables[0])})
        return checked_setup([x, *(each.x for each in tables[1:])], y, model, own)

    refuse(
        arguments,
        ("cov_x", "cov_y", "cov_xy", "save", "plot", "report", "tolerance", "agreement", "passing_bablok", *CHOOSING),
        "with --by or --each, which give one table. Fit one group alone with --where COLUMN=ENTRY",
    )
    reader = partial(read_groups, by=arguments.by, each=arguments.each, further=arguments.predictor or [])
    by, tables = _read(arguments, reader)
    fit_groups.run(arguments, by, tables, setup_of)


def _read(arguments: Namespace, reader: Callable[..., Any]) -> Any:
    chosen = given(arguments, ("x", "y", *STATED, "times")) | reading(arguments)
    if arguments.shared == "none":
        chosen["shared"] = False
    if isinstance(arguments.corr_xy, float):
        del chosen["corr_xy"]
    try:
        return reader(arguments.file, **chosen)
    except InputError as error:
        named = {option.name for option in options_in(message_of(error))}
        for side in "xy":
            value = str(chosen.get(f"u_{side}")).strip()
            if re.fullmatch(r"\d*\.\d+|[\d.]+e-?\d+", value) and f"u_{side}" in named:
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


def _as_factors_of(side: str, term: Term) -> str | Term:
    """``Readings`` do not know their side, which the flag needs."""
    return flag_for(f"{term.name}_{side}", term.value) if isinstance(term, Option) else term


def _with_flags(table: Table, side: str, arguments: Namespace) -> Readings:
    """One side's readings with the type B terms of the command line, which never replace the file's."""
    readings: Readings = getattr(table, side)
    typed = as_dict(f"type_b_{side}", getattr(arguments, f"type_b_{side}")) or {}
    terms: dict[str, Any] = stated_terms(f"--type-b-{side}", typed)
    if "u_common" in terms and readings.u_common is not None:
        raise InputError(
            f"--type-b-{side} gives a common error, and so does the file's column: combine them in the file"
        )
    if {"U", "U_rel"} & set(typed) and arguments.shared is None:
        readings = with_origin(readings, certified=True)
    if "u" in terms and readings.u is not None and readings.u_dof is None and not {"u", "U"} & set(typed):
        terms["u"] = np.hypot(terms["u"], readings.u)  # a resolution or a limit is a further source
    elif "u" in terms and readings.u is not None:
        raise InputError(
            f"--type-b-{side} gives u, and the file already has uncertainties of {side}. "
            f"Leave u out, combine the two in the file, or drop the file's with --u-{side} none"
        )
    if table.corr_xy is not None and {"u", "u_rel"} & set(terms) and not (readings.u is readings.cov is None):
        raise InputError(
            f"the file's correlations are those of its own uncertainties, and would spread to the u or u_rel of "
            f"--type-b-{side}. Combine them in the file, or give the covariances with --cov-xy and --corr-xy none"
        )
    with amended_errors(f"--type-b-{side}: ", as_keyword):
        readings = readings.replace(**terms) if terms else readings
    factors = getattr(arguments, f"variance_factors_{side}")
    with amended_errors(f"--variance-factors-{side}: ", partial(_as_factors_of, side)):
        readings = readings.replace(variance_factors=factors) if factors else readings
    if dofs := getattr(arguments, f"u_dof_{side}"):
        if "u" in dofs and readings.u_dof is not None:
            raise InputError(f"--u-dof-{side} is for u, and the file already has its degrees of freedom: drop one")
        with amended_errors(f"--u-dof-{side}: ", as_keyword):
            readings = readings.replace(u_dof=dofs if readings.u_dof is None else dofs | {"u": readings.u_dof})
    if getattr(arguments, f"drift_{side}"):
        if readings.cov is not None:
            raise InputError(f"--drift-{side} and --cov-{side} are both the covariance of {side}: drop one")
        with amended_errors("--times: ", as_keyword):
            readings = readings.replace(cov=Covariance.serial(times_of(table)))
    # --by-run is for each side that has replicates; if neither has, the refusal says so.
    replicated = [name for name in "xy" if getattr(table, name).counts.max() > 1]
    if by_run := getattr(arguments, f"by_run_{side}") or (side in (replicated or "y") and arguments.by_run):
        with amended_errors(f"for {side}, "):
            readings = readings.replace(by_run=by_run)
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
        "remedies": list(map(for_command, remedies_of(result))),
        "lack_of_fit": found.lack_of_fit._asdict(),
        **{key: getattr(found, key) for key in ("max_weighted_deviation", "residuals", "standardised_residuals")},
        **{key: getattr(found, key) for key in ("leverage", "value_bias", "bias_ratio")},
        "x_true": np.asarray(result.x_true),
        "y_true": np.asarray(result.y_true),
        **{key: getattr(table, key) for key in ("x_name", "y_name", "x_unit", "y_unit", "labels", "rows")},
        "excluded": table.excluded,
        "checksum": table.checksum,
        "description": for_command(description_of(table)),
    }


def _plot(result: Fit, agreement: Any, names: Names, level: float, path: str) -> None:
    from jaxcal.report import figures, plot

    panels = [partial(plot.curve, result, level=level, deviations=None)] * (result.model.predictors == 1)
    panels += [partial(plot.residuals, result, level=level)]
    panels += [] if agreement is None else [partial(plot.differences, agreement)]
    layout: dict[str, Any] = {"sharex": True, "height_ratios": (3, 2)} if len(panels) == 2 and agreement is None else {}
    with figures.written_to(path, rows=len(panels), **layout) as axes:
        for draw, ax in zip(panels, axes, strict=True):
            draw(ax, table=names)
        if layout:
            axes[0].set_xlabel("")
