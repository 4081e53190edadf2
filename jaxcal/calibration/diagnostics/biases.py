"""How far the linearised model's own shortcuts move the estimates, in standard uncertainties."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.calibration.data.type_b import RUN_GAIN
from jaxcal.calibration.estimation.curves import as_x
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import at_point
from jaxcal.calibration.inference.questions import Shape, question
from jaxcal.core.bounds import allowed
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.core.second_order import bend, estimates_bias, slope_inflation, widening
from jaxcal.core.terms import own_variances
from jaxcal.core.variances import KnownFrom

# A variance that is estimated near zero has any relative error. But it is estimated from the scatter of all of Z, whose
# relative error is below this with even one degree of freedom.
MOST_CHANGE = 2


def _length(solved: Solved, coordinates: Array) -> Array:
    """Of a step: the most that it moves any combination of the parameters."""
    return safe_sqrt(safe_divide(jnp.sum(coordinates**2), solved.solution.factor))


@question()
def from_observed_levels(solved: Solved) -> Array:
    """The step that the fit would take if its relative errors were taken at the fitted true values."""
    problem, step = solved.with_solution(levels=solved.true_values).relinearise()
    return _length(solved, allowed(problem.bounds, solved.solution.params, step.lower, step.coordinates))


@question()
def pull_on_bounds(solved: Solved) -> Array:
    """The step that the fit would take without its bounds."""
    return _length(solved, solved.relinearise()[1].coordinates)


def most_from_observed_levels(solved: Solved) -> float:
    """A bound on that step for a concrete fit, which compiles nothing.

    Weights that change by the share d move the estimates by at most d times the residuals' length. A common relative
    error tau shrinks the scale by up to tau chi-square times itself. Each is doubled for the terms of higher order.
    """
    solution = solved.solution
    bound = 0.0
    for side, shift in zip(solved.setup.sides, solution.shift, strict=True):
        stated = side.stated
        relative_excess = solved.setup.options.excess == "relative"
        if any(family.follows_level for family in stated.families):
            return math.inf
        if stated.u_rel is not None or stated.rule is not None or relative_excess or RUN_GAIN in stated.run_errors:
            change = np.max(np.abs(shift) / np.maximum(np.abs(side.mean), 1e-100))
            bound += 4 * change * float(solved.setup.redundancy if solution.from_residuals else solution.chi2) ** 0.5
        if stated.u_rel_common is not None:
            bound += 2 * np.max(stated.u_rel_common) * solution.chi2 / np.sqrt(solution.factor or 1)
    return bound


@question(Shape.OBJECTS)
def of_values(solved: Solved) -> tuple[Array, Array]:
    """The second-order bias (n,) of the curve at each object's x, and that over the curve's uncertainty there."""
    problem, step = solved.relinearise()
    solution = solved.solution
    bias = estimates_bias(problem, solution.theta, solution.params, step, solution.factor)

    def at(t: Array) -> tuple[Array, Array]:
        height = partial(solved.curve.height, t)
        root = safe_sqrt(solution.factor) * solution.basis
        value = jax.jvp(height, (solution.params,), (bias,))[1]
        if not problem.linear:
            value = value + jnp.trace(root.T @ jax.hessian(height)(solution.params) @ root) / 2
        return value, safe_divide(value, safe_sqrt(jnp.sum(at_point.loadings(solved, t) ** 2)))

    return jax.vmap(at)(as_x([problem.observed[k] for k in solved.setup.predictors]))


class Bend(NamedTuple):
    bias: Array  # the step that the expected misclosure gives, beyond what was corrected for
    sharpness: Array  # the most that the curve bends within an uncertainty, over the point's whole uncertainty
    widening: Array  # the most that the second order would still multiply an uncertainty by


@question()
def from_bend(solved: Solved) -> Bend:
    problem, step = solved.relinearise()
    solution = solved.solution
    expected, within = bend(problem, solution.theta, solution.params, step, solution.factor)
    sizes = safe_sqrt(solution.factor * own_variances(problem.terms(solution.theta), step.linearisation.slopes))
    sharpness = jnp.max(safe_divide(2 * jnp.abs(within), sizes))
    if solved.solution.offset is not None:
        return Bend(_length(solved, step.coordinates_of(expected - solved.solution.offset)), sharpness, jnp.ones(()))
    factors = widening(problem, solution.theta, solution.spread, solution.params, step, solution.factor)
    return Bend(_length(solved, step.coordinates_of(expected)), sharpness, jnp.max(jnp.linalg.norm(factors, axis=1)))


@question()
def slope_widening(solved: Solved) -> Array:
    """What the second order multiplies the uncertainty of a line's slope by."""
    problem, step = solved.relinearise()
    solution = solved.solution
    spread = solution.spread[:, : sum(each.known_from != KnownFrom.CHI_SQUARE for each in solved.setup.components)]
    return jnp.sqrt(slope_inflation(problem, solution.theta, spread, solution.params, step, solution.factor))


def most_slope_widening(solved: Solved) -> float:
    """A bound on that factor for a concrete fit, which compiles nothing.

    With the correlation rho between x and y, Z exceeds (1 - |rho|) b^2 V(x). So the noise makes up at most
    n (u(b) / b)^2 / (1 - |rho|) of the slope's information. A relative change r of Z moves the slope by at most
    2 r root(n) times the root of that share, in units of its uncertainty.
    """
    setup = solved.setup
    solution = solved.solution
    slope = solved.estimates.params.item(-1)
    error = solved.estimates.stderr.item(-1)
    tying = (each for each in setup.components if each.ties_instruments)
    uncorrelated = 1 - sum(abs(float(each.correlation(solved.data, solved.components))) for each in tying)
    if setup.corr_xy is not None or setup.cov_xy is not None or error >= abs(slope) or uncorrelated <= 0:
        return math.inf
    noise = setup.rows * (error / slope) ** 2 / uncorrelated
    pairs = zip(solution.theta.tolist(), (math.hypot(*errors) for errors in solution.spread.tolist()), strict=True)
    change = math.hypot(*(sd / max(size, sd / MOST_CHANGE) for size, sd in pairs if sd)) / uncorrelated
    change = max(change, MOST_CHANGE) if setup.has_function else change  # its parameters are no factors of Z
    return math.sqrt(1 + 4 * setup.rows * noise * change**2) / (1 - noise) if noise < 1 else math.inf
