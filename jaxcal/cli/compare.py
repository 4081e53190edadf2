"""``jaxcal compare``."""

import textwrap
from argparse import Namespace

import jax
import numpy as np

from jaxcal.base import formatting
from jaxcal.base.errors import InputError
from jaxcal.base.findings import warning_lines
from jaxcal.calibration.inference.differences import why_not_alike
from jaxcal.calibration.inference.intervals import notes_of
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.cli import output
from jaxcal.cli.calibrations import open_calibration, warnings_of_saved
from jaxcal.io.names import Names
from jaxcal.report.points import chosen_points

INDEPENDENT = (
    "The errors of the two calibrations are taken as independent. One that they share, such as that of a reference "
    "which both used, cancels in their difference. Leave it out of both fits, or a drift will be harder to see."
)


def _curve(path: str) -> tuple[Fit, Names]:
    saved = open_calibration(path)
    if not (isinstance(saved.fit, Fit) and solved_of(saved.fit).setup.is_curve):
        raise InputError(f"{path} is not the calibration of a curve y = f(x), and only those can be compared")
    return saved.fit, saved.names


def run(arguments: Namespace) -> None:
    (new, names), (old, theirs), level = _curve(arguments.new), _curve(arguments.old), arguments.level or 0.95
    for side in "xy":
        mine, other = (getattr(each, f"{side}_unit") for each in (names, theirs))
        if mine and other and mine != other:
            raise InputError(f"{side} is in {mine!r} in {arguments.new}, and in {other!r} in {arguments.old}")
    if (names.x_name, names.y_name) == (theirs.y_name, theirs.x_name) != (theirs.x_name, theirs.y_name):
        raise InputError(f"x and y have changed places between {arguments.old} and {arguments.new}")
    why = why_not_alike(solved_of(new).setup, solved_of(old).setup)
    with output.working("comparing"):
        points = chosen_points(new, arguments.at)
        x = points[:, 0] if new.model.predictors == 1 else points
        found, test = jax.device_get((new.difference(old, x, level), None if why else new.test(old)))
        cautions = [
            f"{path}: {line}"
            for path, fit, own in ((arguments.new, new, names), (arguments.old, old, theirs))
            for line in warnings_of_saved(fit, own)
        ]

    verdict = f"The parameters are not tested, since {why}."
    if test is not None:
        law = f"F({len(solved_of(new).setup.free)}, {formatting.degrees(test.dof)}) = {test.statistic:.3g}"
        differ = "The calibrations differ" if test.pvalue < 1 - level else "No difference is shown"
        verdict = f"{differ}: {law}, {formatting.chance(test.pvalue)}."
    columns = output.fields(found, "value", "u", "lower", "upper", "dof")
    rows = [
        ["; ".join(f"{each:.15g}" for each in point), *formatting.interval_cells(*figures), note]
        for point, note, *figures in zip(points, notes_of(found), *map(np.asarray, columns.values()), strict=True)
    ]
    predictors = "; ".join(map(names.heading, solved_of(new).setup.labels[:-1]))
    table = formatting.table([predictors, "difference", "u", "lower", "upper", "dof", ""], rows, text=(6,))
    heading = (
        f"{names.heading('y')} by {arguments.new} less that by {arguments.old}, with {100 * level:.10g} % intervals:"
    )
    content = {"test": test and test._asdict(), "level": level, "at": x, **columns, "extrapolated": found.extrapolated}
    text = verdict, f"{heading}\n{table}", textwrap.fill(INDEPENDENT, 110), warning_lines(cautions)
    output.show(arguments.json, content | {"warnings": cautions}, *text)
