"""The flags of ``jaxcal fit`` that fill a report's first page."""

from argparse import Namespace
from typing import Any

from jaxcal.base.errors import InputError
from jaxcal.calibration.result import Fit
from jaxcal.cli import toml_files
from jaxcal.cli.arguments import given, refuse
from jaxcal.io.names import Names
from jaxcal.report.text import DETAILS

OF_POINTS = ("at", "tolerance", "decision_rule", "purpose")
KEYS = ("title", *DETAILS, *OF_POINTS)


def keywords(arguments: Namespace) -> dict[str, Any]:
    """The keywords of ``write_report``, from the flags and the file of --details. A flag overrides the file."""
    if arguments.report is None:
        refuse(arguments, ["details", "title", "purpose", *DETAILS], "without --report")
        refuse(arguments, [] if arguments.tolerance else ["decision_rule"], "without --tolerance")
        return given(arguments, OF_POINTS)
    path = arguments.details
    found = {} if path is None else toml_files.parse(path, toml_files.load(path))
    found = {key.replace("-", "_"): value for key, value in found.items()}
    for key in found.keys() - set(KEYS):
        raise InputError(f"{path}: {key!r} is not a key. They are {', '.join(KEYS)}")
    found |= given(arguments, KEYS)
    return {"details": {key: found.pop(key) for key in DETAILS if key in found}} | found


def conformity(fit: Fit, names: Names, level: float, front: dict[str, Any]) -> dict[str, Any]:
    """The statement of conformity with its points, as JSON has it."""
    from jaxcal.report import instrument

    found = instrument.results(fit, names, level, *map(front.get, ("at", "tolerance", "decision_rule")))
    assert found.conformity is not None
    x, curve = found.points[:, 0], found.alone
    columns = {"at": x, "correction": curve.value - x, "expanded_uncertainty": curve.upper - curve.value}
    return found.conformity._asdict() | columns | {"measured_error": found.errors, "hysteresis": found.hysteresis}
