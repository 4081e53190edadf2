"""What a summary and the warnings say of the parameters of covariance functions."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.findings import Finding, Kind
from jaxcal.calibration.estimation.components.functions import families_of
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.questions import question
from jaxcal.core.problem import linearise
from jaxcal.core.terms import own_variances

# The estimator stops short of a bound by a small share of the way from its start. This share is well above that.
ON_BOUND = 1e-10
# A function has vanished if it is less than this share of each object's variance.
VANISHED = 1e-8


class _State(NamedTuple):
    """Of one function."""

    has_vanished: Array
    on_bound: Array  # for each parameter


@question()
def _states(solved: Solved) -> list[_State]:
    problem = solved.problem
    theta = solved.solution.theta
    states = []
    slopes = linearise(problem, theta, solved.solution.params, solved.solution.shift).slopes
    whole = own_variances(problem.terms(theta), slopes)
    for each, function in zip(families_of(solved.setup), problem.functions, strict=True):
        ends = jnp.stack(function.bounds)
        reach = ON_BOUND * jnp.maximum(jnp.abs(each.family.first_sizes(each.objects) - ends), jnp.abs(ends))
        on_bound = jnp.any(jnp.isfinite(ends) & (jnp.abs(function.own(theta) - ends) <= reach), axis=0)
        if each.family.has_scale:  # its start follows the residuals, and it is on its bound if it has vanished
            on_bound &= np.arange(len(on_bound)) > 0
        is_negligible = jnp.all(own_variances([function.term(theta)], slopes) <= VANISHED * whole)
        states.append(_State(is_negligible & (function.squares is None), on_bound))
    return states


def estimates_in_words(solved: Solved) -> Iterator[str]:
    """A line for each function of a concrete fit."""
    values, spread = solved.values
    for each in families_of(solved.setup):
        parts = []
        for k in range(each.places.start, each.places.stop):
            u = float(np.linalg.norm(spread[k]))
            decimals = 1 - int(np.floor(np.log10(u))) if 0 < u < np.inf else 0
            digits = max(3, decimals + 1 + int(np.floor(np.log10(abs(values[k]) or 1))))
            parts.append(f"{solved.setup.components[k].name} = {values[k]:.{digits}g}" + f" (u {u:.2g})" * (u > 0))
        yield f"Estimated errors: {', '.join(parts)}"
    if solved.setup.is_curve and solved.setup.y.stated.is_unassigned:
        yield "Nothing says whose errors these are, so they also enter the prediction from a new x"


def findings(solved: Solved) -> Iterator[Finding]:
    setup = solved.setup
    solution = solved.solution
    if not setup.has_function:
        return
    for each, state in zip(families_of(setup), ask(_states, solved), strict=True):
        label = setup.labels[each.variable]
        if state.has_vanished:
            yield Finding(
                Kind.ERROR_ON_BOUND,
                f"the size of the estimated errors of {label} is on its bound, zero",
                ": the other errors explain the scatter, and their other parameters mean nothing. The intervals still "
                "allow for such errors, and may be very wide.",
                "Leave them out if you know that there are none.",
            )
            continue
        for component, is_on_bound in zip(setup.components[each.places], state.on_bound, strict=True):
            if is_on_bound:
                yield Finding(
                    Kind.ERROR_ON_BOUND,
                    f"{component.name} is on its bound",
                    ", so the data would go further than the covariance allows. The intervals are those of the value "
                    "at the bound.",
                )
        yield from each.family.findings(label, solution.theta[each.places], each.objects)
