"""The digits that a fit's parameters need, if they are to give its curve to a tenth of its uncertainty."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.formatting import MOST_MISS, Digits, digits_for, most_miss
from jaxcal.calibration.estimation.curves import Curve
from jaxcal.calibration.estimation.padding import on_host
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import at_point
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.questions import question
from jaxcal.core.numerics import safe_divide

# The curve is compared at the objects, and at this many even steps across them.
STEPS = 256
NEVER_ENOUGH = (
    "The parameters are so closely correlated that no printed digits can give the curve. Take its values from the "
    "saved calibration, or subtract an offset from x and fit again"
)


@question()
def _miss_in_range(solved: Solved, shown: Any) -> Array:
    setup = solved.setup
    fitted = solved.curve
    other = Curve.of(replace(setup, fixed=shown[np.array(setup.options.fixed, int)]), solved.frame)
    coefficients = other.to_coefficients(shown)

    def at(t: Array) -> Array:
        difference = other.height(t, coefficients) - at_point.height(solved, t)
        return safe_divide(jnp.abs(difference), jnp.linalg.norm(at_point.loadings(solved, t)))

    objects = jnp.maximum(setup.x.mean, setup.model.lowest) - fitted.origin[0]
    places = jnp.concatenate([objects, jnp.linspace(objects.min(), objects.max(), STEPS + 1)])
    # The fitted curve itself may have a gap or a pole there.
    defined = jnp.isfinite(jax.vmap(lambda t: at_point.height(solved, t))(places))
    return jnp.max(jnp.where(defined, jax.vmap(at)(places), 0))


def digits_of(solved: Solved, digits: int) -> Digits:
    """For a concrete fit whose parameters are shown to the place of the last of so many ``digits`` of their u."""
    solved = on_host(solved)
    estimates = solved.estimates
    solution = solved.solution
    if solution.exact and solution.from_residuals:  # it has no uncertainty to go by
        return Digits()

    def miss(shown: np.ndarray) -> float:
        """The bound compiles nothing, and settles most cases."""
        bound = most_miss(estimates.params, estimates.loadings, shown)
        if bound <= MOST_MISS or len(solved.setup.predictors) != 1:
            return bound
        return float(ask(_miss_in_range, solved, shown))

    return digits_for(estimates.params, estimates.stderr, digits, miss)
