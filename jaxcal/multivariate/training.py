"""What a multivariate fit gives for the samples that it was fitted to."""

from typing import Any

import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.multivariate.arguments import as_replicates


def training_estimates(fit: Any, reading: Any, reference: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A multivariate training set's reference values, their estimates and the uncertainties of those, each (n, p)."""
    reading, reference = as_replicates("reading", reading), as_replicates("reference", reference)
    counts = np.sum(~np.isnan(reading[..., 0]), axis=1) if reading.ndim == 3 else np.ones(len(reading), int)
    reading, reference = (np.nanmean(a, axis=1) if a.ndim == 3 else a for a in (reading, reference))
    if hasattr(fit, "estimate"):
        by_count = {count: np.asarray(fit.estimate(reading, int(count)).u) for count in np.unique(counts)}
        value, u = fit.predict(reading), np.array([by_count[count][k] for k, count in enumerate(counts)])
    else:
        method = fit.solve if hasattr(fit, "solve") else fit.gls if fit.slope.shape[1] >= len(fit.slope) else fit.blp
        found = method(reading)
        value, u = found.value, found.u
    if reference.shape != value.shape:
        raise InputError(f"reference has shape {reference.shape}, and the estimates from reading have {value.shape}")
    return reference, np.asarray(value), np.asarray(u)
