"""The coefficients of a concrete linear relation, and the digits with which they can be used."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcal.base.formatting import MOST_DIGITS, MOST_MISS, digits_for, most_miss
from jaxcal.base.types import Numbers
from jaxcal.multivariate.regression import Regression

USUAL_DIGITS = 6


def significant_digits(miss: Callable[[int], float]) -> int:
    """The usual number, or as many more as keep ``miss(digits)`` within a tenth of an uncertainty."""
    return next((digits for digits in range(USUAL_DIGITS, MOST_DIGITS) if not miss(digits) > MOST_MISS), MOST_DIGITS)


def to_digits(values: Numbers, digits: int) -> np.ndarray:
    return np.reshape([float(f"{value:.{digits}g}") for value in np.ravel(values)], np.shape(values))


class Coefficients(NamedTuple):
    """Those of one output: its intercept, and then its slopes."""

    values: np.ndarray
    loadings: np.ndarray  # their errors, as multiples of independent unit errors

    @classmethod
    def of(cls, intercept: Numbers, slopes: Numbers, centre: Numbers, u_centre: float, cov: Numbers) -> "Coefficients":
        """The output is independent of the slopes at the inputs' ``centre``, where its uncertainty is ``u_centre``."""
        sizes = np.sqrt(np.diag(cov))
        spectrum, directions = np.linalg.eigh(cov / np.maximum(np.outer(sizes, sizes), np.finfo(float).tiny))
        root = sizes[:, None] * directions * np.sqrt(spectrum.clip(min=0))
        loadings = np.block([[u_centre, -np.asarray(centre) @ root], [np.zeros((len(root), 1)), root]])
        return cls(np.append(intercept, slopes), loadings)

    @property
    def u(self) -> np.ndarray:
        return np.linalg.norm(self.loadings, axis=1)

    def significant_digits(self) -> int:
        if not self.u.all():
            return USUAL_DIGITS
        return significant_digits(lambda digits: most_miss(*self, to_digits(self.values, digits)))

    def further_digits(self) -> int:
        """Beyond the place of the second digit of their uncertainties."""
        return digits_for(self.values, self.u, 2, partial(most_miss, *self)).further


def of_channel(fit: Regression, channel: int) -> Coefficients:
    """Of a fit whose channels were not reduced."""
    assert fit.cov_residual is not None
    slopes, centre = np.asarray(fit.slope)[:, channel], np.asarray(fit.reference_mean)
    variance = np.asarray(fit.cov_residual)[channel, channel]
    intercept = np.asarray(fit.reading_mean)[channel] - centre @ slopes
    cov = variance * np.linalg.inv(fit.reference_scatter)
    return Coefficients.of(intercept, slopes, centre, np.sqrt(variance / fit.samples), cov)


def digits_of_weights(fit: Regression, channels: np.ndarray, u: np.ndarray) -> int:
    """Those that a reduced fit's weights and means need, to give the estimates for these ``channels`` (n, q)."""
    assert fit.reduction is not None

    def estimates(digits: int) -> np.ndarray:
        assert fit.reduction is not None
        centred = channels - to_digits(fit.reading_mean, digits + 6)
        return to_digits(fit.reference_mean, digits + 2) + centred @ to_digits(fit.reduction.weights, digits).T

    exact = estimates(MOST_DIGITS)
    return significant_digits(lambda digits: np.max(np.abs(estimates(digits) - exact) / u))
