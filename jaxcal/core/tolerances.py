"""When an iteration has arrived. Each tolerance is a power of the precision eps, so that it serves float32 too.

They bound squared lengths in standard uncertainties, and the figures beside them are for float64. A value that is
called empirical names the test, in tests/core/test_solver.py, that pins it.
"""

from jax import Array

from jaxcal.core.numerics import epsilon

# The target for the step that is left: 3e-20, so that the estimates are within 2e-10 of their uncertainty.
ARRIVED = 1.25
# Chi-square holds half of the digits of a minimum's place, so below 2e-9 it stops being a guide. Such a step may be
# taken unchecked: the linearisation's error is of that order, far below the step.
STATIONARY = 0.55
# The estimator linearises once more for the covariance, and takes that step too. It must be below 1e-18, so that the
# covariance and the true values are those of a point within 1e-9 uncertainties of the estimates.
LEFT_OVER = 1.15
# A model may lose digits inside itself. Then chi-square differs by up to 9e-8 of itself between equally good points.
# Empirical: test_a_model_that_loses_digits.
BLUR = 0.45
# Its step can stay 30 times above the estimated rounding. This is the square of that factor, and no power of eps.
ABOVE_FLOOR = 1e3
# Such a model stops coming closer to its minimum. It has arrived when that has happened this often.
MAX_STALLS = 4
# A step after which a parameter keeps less than this share of its effect has run onto a plateau. Empirical:
# test_far_starts.
PLATEAU = 0.02
# A pivot of up to this multiple of eps times its diagonal entry is what rounding leaves of zero.
SINGULAR = 64


def is_singular(pivots: Array, diagonal: Array) -> Array:
    return pivots <= SINGULAR * epsilon(pivots) * diagonal


def is_stationary(distance: Array, scale: Array, floor: Array) -> Array:
    """Whether a squared step is too small to matter, beside the residuals' ``scale`` and the rounding ``floor``."""
    return distance <= epsilon(distance) ** STATIONARY * scale + ABOVE_FLOOR * floor
