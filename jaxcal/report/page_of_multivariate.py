"""What the report of a multivariate fit says."""

from functools import partial
from typing import Any

import numpy as np

from jaxcal.calibration.formatting import rounded
from jaxcal.io.names import Names
from jaxcal.multivariate import ClassicalFit, CurvedFit, EivFit
from jaxcal.report import plot, quantities
from jaxcal.report.figures import MAX_PANELS
from jaxcal.report.page import Grid, Page, Section, first_rows, picture

METHODS = {
    EivFit: "A linear relation between the true readings and the true reference values, fitted by maximum likelihood. "
    "The uncertainties are large-sample ones.",
    ClassicalFit: "Each channel is regressed on the reference values, which are taken as exact. The estimates here are "
    "by generalised least squares or, with fewer channels than quantities, by the best linear predictor. Their "
    "uncertainty includes the error of the calibration, and is cross-validated where the channels are reduced.",
    CurvedFit: "Each channel is regressed on a full polynomial in the reference values, which are taken as exact. An "
    "estimate is the one solution in or near the calibrated range, and its uncertainty is linearised there.",
}


def build(fit: Any, names: Names, reading: Any, reference: Any) -> Page:
    subject, *lines = (line.strip() for line in str(fit).splitlines())
    warnings = [line for line in lines if "too small" in line]
    truth, value, u = quantities.training_estimates(fit, reading, reference)
    wanted = names.y_columns or [f"reference {k + 1}" for k in range(truth.shape[1])]
    caption = "{}: the samples that were fitted, whose errors are smaller than those of new ones."
    pictures = [
        picture(caption.format(name), partial(plot.training, fit, reading, reference, column=k, name=name))
        for k, name in enumerate(wanted[:MAX_PANELS])
    ]
    rows, rest = first_rows(len(truth))
    tables = []
    for j, name in enumerate(wanted):
        cells = [
            [names.labels[k] if names.labels else str(k + 1), f"{truth[k, j]:.12g}"]
            + ["–" if np.isnan(number) else rounded(number, u[k, j]) for number in (value[k, j], u[k, j])]
            for k in rows
        ]
        tables.append(Grid(f"The samples' {name}.{rest}", ["sample", "reference", "estimate", "u"], cells))
    columns = [
        f"The {side}, in order: {', '.join(listed)}."
        for side, listed in (("reference quantities", names.y_columns), ("reading's columns", names.x_columns))
        if listed
    ]
    sections = [
        Section("Results", [line for line in lines if line not in warnings]),
        Section("Diagnostics", pictures),
        Section("Method", [METHODS[type(fit)]]),
        Section("Inputs", [*filter(None, [names.description]), *columns, *tables]),
    ]
    return Page(subject, warnings, sections)
