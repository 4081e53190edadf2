"""What the user calls the things in a calibration. A fit holds numbers alone."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.labelled import labels_of
from jaxcal.calibration.result import Fit, solved_of
from jaxcal.io.read import Table

if TYPE_CHECKING:  # importing it takes 0.4 s, which the fit of a curve does not need
    from jaxcal.multivariate.kinds import MultivariateFit

OF_CURVE = ("x_name", "y_name", "x_unit", "y_unit", "labels", "description")
OF_SEVERAL = ("x_columns", "y_name", "y_unit", "labels", "description")
OF_IMPLICIT = ("labels", "description")
OF_MULTIVARIATE = ("x_columns", "y_columns", "labels", "description")


@dataclass(frozen=True)
class Names:
    x_name: str = "x"
    y_name: str = "y"
    x_unit: str | None = None
    y_unit: str | None = None
    x_columns: tuple[str, ...] | None = None
    y_columns: tuple[str, ...] | None = None
    labels: tuple[str, ...] | None = None
    description: str | None = None
    file_rows: np.ndarray | None = field(default=None, compare=False)  # of the objects. A saved file does not keep them

    def column_of_objects(self, rows: range) -> tuple[str, list[str]]:
        """A heading, and the names by which warnings call these objects."""
        if self.labels:
            return "object", [self.labels[k] for k in rows]
        if self.file_rows is not None:
            return "row of the file", [str(self.file_rows[k]) for k in rows]
        return "row", [str(k + 1) for k in rows]

    def heading(self, side: str) -> str:
        """The name of "x" or "y", with its unit; or that of a predictor, such as "x2"."""
        if side not in ("x", "y"):
            return side if self.x_columns is None else self.x_columns[int(side[1:]) - 1]
        name, unit = getattr(self, f"{side}_name"), getattr(self, f"{side}_unit")
        return f"{name} ({unit})" if unit else name


def _shape_of_names(fit: "Fit | MultivariateFit") -> tuple[tuple[str, ...], dict[str, int]]:
    """Which names apply to a fit, and the length of those that are lists."""
    if isinstance(fit, Fit):
        count = len(solved_of(fit).setup.predictors)
        return (OF_IMPLICIT, OF_CURVE, OF_SEVERAL)[min(count, 2)], {"labels": len(fit.readings[0]), "x_columns": count}
    from jaxcal.multivariate.kinds import sizes_of

    samples, columns, unknowns = sizes_of(fit)
    return OF_MULTIVARIATE, {"x_columns": columns, "y_columns": unknowns, "labels": samples}


def names_of(fit: "Fit | MultivariateFit", table: Table | None = None, **given: object) -> Names:
    """The names in a ``Table``, if there is one, with those that are given in their place."""
    known, lengths = _shape_of_names(fit)
    if unknown := set(given) - set(known):
        raise InputError(f"{min(unknown)} is not among the names of this fit, which are {', '.join(known)}")
    if table is not None:
        if not (isinstance(fit, Fit) and known == OF_CURVE and all(hasattr(table, key) for key in ("x", "y", *known))):
            raise InputError("table must be the result of jaxcal.read, and goes with the fit of a curve to it")
        for label, read, fitted in zip("xy", (table.x, table.y), fit.readings, strict=True):
            if len(read) != len(fitted) or not np.allclose(read.mean, fitted.mean, rtol=1e-12, atol=0):
                raise InputError(f"the fit's {label} is not the table's: give {', '.join(OF_CURVE)} in place of table")
        given = {name: getattr(table, name) for name in OF_CURVE} | given
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    for name, value in chosen.items():
        if name in lengths:
            listed = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
            chosen[name] = tuple(map(str, value)) if listed else ()
            if len(chosen[name]) != lengths[name]:
                raise InputError(f"{name} must be a list of {lengths[name]} names")
        elif not isinstance(value, str):
            raise InputError(f"{name} must be text, not {type(value).__name__}")
    return Names(**chosen, file_rows=labels_of(fit).file_rows if table is None else table.rows)


def as_keywords(fit: "Fit | MultivariateFit", names: Names) -> dict[str, object]:
    """The names that apply to the fit, as ``names_of`` takes them."""
    return {name: getattr(names, name) for name in _shape_of_names(fit)[0]}
