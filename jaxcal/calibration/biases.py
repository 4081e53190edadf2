"""How far the linearised model's own shortcuts move the estimates, in standard uncertainties."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcal.calibration.solved import Solved
from jaxcal.core import small
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.core.problem import Step
from jaxcal.core.second_order import bend, widening
from jaxcal.core.terms import own_variances
from jaxcal.runtime.compiling import compiled


def _length(solved: Solved, coordinates: Array) -> Array:
    """Of a step: the most that it moves any combination of the parameters."""
    return safe_sqrt(safe_divide(jnp.sum(coordinates**2), solved.solution.factor))


@compiled()
def from_observed_levels(solved: Solved) -> Array:
    """The step that the fit would take if its relative errors were taken at the fitted true values."""
    _, step = replace(solved, fitted_levels=solved.true_values).relinearise()
    return _length(solved, step.coordinates)


class Bend(NamedTuple):
    bias: Array  # the step that the expected misclosure gives, beyond what was corrected for
    sharpness: Array  # the most that the curve bends within an uncertainty, over the point's whole uncertainty
    widening: Array  # the most that the second order would still multiply an uncertainty by


def _coordinates(step: Step, misclosure: Array) -> Array:
    return small.gram(step.structure.whiten(step.orthonormal_design), step.structure.whiten(misclosure[None]))[:, 0]


@compiled()
def from_bend(solved: Solved) -> Bend:
    (problem, step), solution = solved.relinearise(), solved.solution
    expected, within = bend(problem, solution.theta, solution.params, step, solution.factor)
    sizes = safe_sqrt(solution.factor * own_variances(problem.terms(solution.theta), step.linearisation.slopes))
    sharpness = jnp.max(safe_divide(2 * jnp.abs(within), sizes))
    if solved.offset is not None:
        return Bend(_length(solved, _coordinates(step, expected - solved.offset)), sharpness, jnp.ones(()))
    factors = widening(problem, solution.theta, solution.spread, solution.params, step, solution.factor)
    return Bend(_length(solved, _coordinates(step, expected)), sharpness, jnp.max(jnp.linalg.norm(factors, axis=1)))
