"""An instrument's ``Covariance``. A Python function is not stored, but enough of its values are to know it again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.calibration.data.covariances.family import Family
from jaxcal.calibration.data.covariances.public import Covariance, family_of
from jaxcal.calibration.data.covariances.serial import Serial
from jaxcal.calibration.data.covariances.written import UsersFunction, Written, evaluated
from jaxcal.calibration.estimation.components.functions import families_of
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.io.saved.fields import Fields
from jaxcal.io.saved.models import MissingModel, WrongModel

# What a user gives to ``load``: one function, or a dict from each instrument's label to its own.
UsersCovariance = Covariance | UsersFunction | Mapping[str, Covariance | UsersFunction] | None
# Rounding differs between machines. The values must agree to this share of their size.
AGREEMENT = 1e-9


def _probe(family: Written, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(2, n): the variances, and the matrix times a vector that has no pattern. Each is in units of a variance."""
    result = evaluated(family.program, values, levels)
    if not family.is_dense:
        return np.stack([result, result])
    return np.stack([np.diagonal(result), np.asarray(result) @ np.cos(np.arange(len(levels)) ** 2.0)])


def write(solved: Solved, variable: int) -> dict[str, Any] | None:
    side = solved.setup.sides[variable]
    if isinstance(family := side.stated.covariance, Serial):
        return {"kind": "serial", "times": family.times, "sd": family.sd, "rho": family.rho}
    if not isinstance(family, Written):
        return None
    (places,) = (
        each.places for each in families_of(solved.setup) if each.family is family and each.variable == variable
    )
    points = np.stack([family.start, np.asarray(solved.solution.theta)[places]])
    return {
        "kind": "function",
        "parameters": family.names,
        "bounds": family.limits,
        "probe_points": points,
        "probe_values": np.stack([_probe(family, point, np.asarray(side.mean)) for point in points]),
    }


def read(fields: Fields, label: str, means: np.ndarray, given: UsersCovariance) -> Family:
    if fields.text("kind", "serial", "function") == "serial":
        return Serial.checked(fields.optional("times", means.shape), fields.optional("sd"), fields.optional("rho"))
    names = tuple(fields.items("parameters", str))
    points, bounds = (
        fields.array("probe_points", (2, len(names))),
        fields.array("bounds", (2, len(names)), finite=False),
    )
    saved = fields.array("probe_values", (2, 2, len(means)), finite=False)
    if (function := given.get(label) if isinstance(given, Mapping) else given) is None:
        raise MissingModel(
            f"the covariance of {label} is a Python function of {', '.join(names)}, and a file holds no code: give "
            f"that function, as in jaxcal.load(path, cov=f), or for several cov={{{label!r}: f, ...}}"
        )
    wrong = f"cov is not the covariance function of {label} that was fitted"
    if isinstance(function, Covariance):
        if not isinstance(own := family_of(function), Written):
            raise WrongModel(wrong)
        function = own.function.function
    try:
        start, limits = dict(zip(names, points[0], strict=True)), dict(zip(names, bounds.T, strict=True))
        family = Written.checked(function, start, limits).for_objects(len(means))
    except InputError as error:
        raise WrongModel(f"{wrong}: {error}") from None
    for point, then in zip(points, saved, strict=True):
        allowed = AGREEMENT * np.abs(np.nan_to_num(then)).sum(axis=0)
        if not np.allclose(_probe(family, point, means), then, rtol=0, atol=allowed, equal_nan=True):
            where = ", ".join(f"{name} = {value:g}" for name, value in zip(names, point, strict=True))
            raise WrongModel(f"{wrong}: at {where} it gives other values")
    return family
