"""The arguments that made a fit, with some of them changed."""

from collections.abc import Mapping
from typing import Any

from jaxcal.base.errors import InputError
from jaxcal.base.labelled import Labels
from jaxcal.calibration.arguments import labels_of_curve, setup_of_constraint, setup_of_curve
from jaxcal.calibration.data.readings import to_readings
from jaxcal.calibration.estimation.options import FIT_OPTIONS, IMPLICIT_OPTIONS
from jaxcal.calibration.estimation.setup import Setup, default_levels
from jaxcal.calibration.models.base import Model
from jaxcal.calibration.models.builtin import Plane, line
from jaxcal.calibration.models.functions import numbered_names

# Each says what the other does, so a new one takes the place of either.
CORRELATIONS = ("corr_xy", "cov_xy")


def _start_for(setup: Setup, model: object) -> object:
    """The old start, as the new model takes it. A model that finds its own has no use for that of another."""
    if setup.start is None or (isinstance(model, Model) and model.automatic_start and model != setup.model):
        return None
    names = setup.model.names
    return setup.start if names == numbered_names(len(names)) else dict(zip(names, setup.start, strict=True))


def _kept_options(setup: Setup, model: object) -> dict[str, Any]:
    options = setup.keywords() | {"start": _start_for(setup, model)}
    if setup.options.relative_to == default_levels(setup.sides, setup.options.excess, setup.variance_ratio):
        options.pop("relative_to", None)  # it goes on following the errors, as it would if they had been given so
    return options


def _require_known(changes: Mapping[str, object], function: str, known: tuple[str, ...]) -> None:
    if unknown := set(changes) - set(known):
        raise InputError(f"refit takes the arguments of {function}, and {min(unknown)} is none: {', '.join(known)}")


def _of_constraint(setup: Setup, changes: Mapping[str, Any]) -> Setup:
    _require_known(changes, "fit_implicit", ("constraint", "variables", "cov", *IMPLICIT_OPTIONS))
    kept = {"constraint": setup.model, "variables": list(map(to_readings, setup.sides)), "cov": setup.cov}
    if "constraint" not in changes and len(changes.get("variables", setup.sides)) != len(setup.sides):
        raise InputError(f"the constraint takes {len(setup.sides)} variables: for another number, give constraint too")
    arguments: dict[str, Any] = kept | _kept_options(setup, changes.get("constraint")) | dict(changes)
    return setup_of_constraint(**arguments)


def _of_curve(setup: Setup, changes: Mapping[str, Any]) -> Setup:
    _require_known(changes, "fit", ("x", "y", "model", *FIT_OPTIONS))
    *x, y = map(to_readings, setup.sides)
    kept: dict[str, Any] = {"x": x, "y": y, "model": line if isinstance(setup.model, Plane) else setup.model}
    if not any(name in changes for name in CORRELATIONS):
        kept |= {name: getattr(setup, name) for name in CORRELATIONS}
    return setup_of_curve(**(kept | _kept_options(setup, changes.get("model")) | dict(changes)))


def changed_setup(setup: Setup, changes: Mapping[str, Any]) -> Setup:
    """It is checked as ``fit`` or ``fit_implicit`` would check it."""
    return _of_curve(setup, changes) if setup.is_curve else _of_constraint(setup, changes)


def changed_labels(labels: Labels, changes: Mapping[str, Any]) -> Labels:
    """The objects keep their labels as long as one side keeps its readings."""
    new = labels_of_curve(changes.get("x", []), changes.get("y", []))
    has_rows = labels.rows is not None or labels.file_rows is not None
    of_objects = labels if has_rows and not {"x", "y"} <= set(changes) else new
    return of_objects._replace(columns=new.columns if "x" in changes else labels.columns)
