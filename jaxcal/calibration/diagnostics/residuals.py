"""How well the model fits, and which objects decide the result."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.base.errors import InputError
from jaxcal.base.formatting import plain_repr
from jaxcal.base.tuples import Extended
from jaxcal.calibration.diagnostics.biases import of_values, slope_widening
from jaxcal.calibration.estimation.components.base import Data
from jaxcal.calibration.estimation.components.choosing import with_components
from jaxcal.calibration.estimation.components.functions import with_fixed_power
from jaxcal.calibration.estimation.problems import make_evidence, make_problem
from jaxcal.calibration.estimation.solved import Solved, solve
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.intervals import Test, displacement
from jaxcal.calibration.inference.questions import Asked, Shape, asked, question
from jaxcal.core.distributions import f_sf_of_rank
from jaxcal.core.kenward_roger import reference_of_rank
from jaxcal.core.numerics import at_least, safe_divide, safe_sqrt
from jaxcal.core.problem import Problem
from jaxcal.core.step import Step
from jaxcal.core.variances import separately, traces
from jaxcal.runtime import extrema
from jaxcal.runtime.lapack import map_safely

LACK_OF_FIT_LEVEL = 0.05
# An object whose leverage is this close to 1 decides its own fitted value, so its residual is rounding.
TESTABLE = 1e-10
# Numbers in the refits that run side by side.
REFIT_NUMBERS = 2**22
MAX_INFLUENCE_ROWS = 10_000


class _OfResiduals(NamedTuple):
    lack_of_fit: Test
    residuals: Array
    standardised_residuals: Array
    leverage: Array
    max_weighted_deviation: Array
    second_order_factor: Array
    gain_bias: Array


@jax.tree_util.register_pytree_node_class
class Diagnostics(Extended, _OfResiduals):  # type: ignore[misc]
    """The result of ``Fit.diagnostics``. Arrays are (n,), or (n, c) for c constraints at each point.

    Attributes:
        lack_of_fit: a ``Test``; NaN where the residuals gave the variance, or there are none.
        residuals: y - f(x), linearised at the fitted true values.
        standardised_residuals: each object against what the others predict, in standard deviations.
        leverage: how much each object decides its own fitted value. They add up to the number of parameters.
        max_weighted_deviation: the largest distance of a mean from its fitted true value, over its u.
        second_order_factor: what ``second_order=True`` multiplies a line's u(b) by.
        gain_bias: from taking ``u_rel_common`` at the observed means, in units of that uncertainty.
        value_bias: the second-order bias of the curve at each object's x; None for an implicit fit.
        bias_ratio: that over the curve's standard uncertainty there.
    """

    _ARRAYS = ("value_bias", "bias_ratio")
    value_bias: Array | None = None
    bias_ratio: Array | None = None


class Influence(NamedTuple):
    """The fit without each object in turn; NaN where that fit fails.

    Attributes:
        params: (n, p).
        cook: (n,): the squared change in standard uncertainties, for each free parameter.
    """

    params: Array
    cook: Array

    def __repr__(self) -> str:
        return plain_repr(self)


def _lack_of_fit(solved: Solved, problem: Problem, step: Step) -> Test:
    """Kenward and Roger's test of chi-square at the pooled variances, which do not depend on the residuals.

    A power of the level is taken as it was estimated. Without replicates, the residuals gave a function its size.
    """
    setup = solved.setup
    data = solved.data
    if any(side.stated.covariance or (side.stated.is_power and side.replicates is None) for side in setup.sides):
        return Test(*jnp.full(3, jnp.nan, step.chi2.dtype))
    if setup.has_function:
        data = Data(with_components(with_fixed_power(setup, solved.solution.theta, data.levels)), data.levels)
        problem = make_problem(data, solved.frame, solved.solution.offset)
    evidence = make_evidence(data)
    chi2 = step.chi2
    a1 = 0 * step.chi2
    a2 = 0 * step.chi2
    if evidence.estimated:
        errors = evidence.pooled_spread[:, : evidence.estimated]
        of_directions = traces(problem.observations, evidence.mixed(evidence.pooled), step.orthonormal, errors, errors)
        chi2 = of_directions.chi2
        a1 = jnp.sum(of_directions.first**2)
        a2 = jnp.trace(of_directions.second)
        if problem.bounds is not None:  # that is the least chi-square of all, to which a bound adds the step it forbids
            chi2 = chi2 + jnp.sum(step.coordinates**2)
    for _, trace in (separately(each, step) for each in evidence.separate):
        a1 = a1 + jnp.sum(trace**2)
        a2 = a2 + jnp.sum(trace**2)
    rank = at_least(jnp.asarray(setup.redundancy, chi2.dtype), 1)
    law = reference_of_rank(a1, a2, rank)
    statistic = law.scale * at_least(chi2, 0) / rank
    test = jnp.stack([statistic, law.dof, f_sf_of_rank(statistic, rank, law.dof, step.linearisation.misclosure.size)])
    untestable = solved.solution.from_residuals | jnp.isnan(statistic) | (setup.redundancy == 0)
    return Test(*jnp.where(untestable, jnp.nan, test))


@question(Shape.OBJECTS)
def of_residuals(solved: Solved) -> Diagnostics:
    """All but those of the second order, which are slow to compile and seldom needed for a summary."""
    setup = solved.setup
    solution = solved.solution
    problem, step = solved.relinearise()
    design = step.orthonormal_design
    misclosure = step.linearisation.misclosure
    divided, _ = step.structure.solve(step.structure.whiten(jnp.concatenate([design, misclosure[None]])))
    weighted = divided[:-1]
    dual = divided[-1]
    precision = step.structure.precision()
    remaining = precision - jnp.sum(weighted**2, axis=0)
    testable = (remaining > TESTABLE * precision) & ~(solution.exact & solution.from_residuals)
    standardised = jnp.where(testable, -safe_divide(dual, safe_sqrt(solution.factor * remaining)), jnp.nan)
    sizes = safe_sqrt(solution.factor * jnp.stack(problem.variances(solution.theta)))

    gain_bias = jnp.zeros_like(step.chi2)
    for side, slope, move in zip(setup.sides, step.linearisation.slopes, solution.shift, strict=True):
        if side.stated.u_rel_common is not None and solved.solution.levels is None:
            gain_bias += jnp.abs(jnp.sum(side.stated.u_rel_common * move * jnp.sum(slope * dual, axis=0)))

    def by_point(array: Array) -> Array:
        return array[0] if len(array) == 1 else array.T

    return Diagnostics(
        lack_of_fit=_lack_of_fit(solved, problem, step),
        residuals=by_point(-misclosure),
        standardised_residuals=by_point(standardised),
        leverage=by_point(jnp.sum(design * weighted, axis=0)),
        max_weighted_deviation=extrema.along(True, (0, 1), safe_divide(jnp.abs(jnp.stack(solution.shift)), sizes)),
        second_order_factor=jnp.ones_like(step.chi2),
        gain_bias=safe_divide(gain_bias, safe_sqrt(solution.factor)),
    )


@question(Shape.COMPOSED)
def lack_of_fit(solved: Solved) -> Test:
    return ask(of_residuals, solved).lack_of_fit


@question(Shape.COMPOSED)
def diagnose(solved: Solved) -> Diagnostics:
    diagnostics = ask(of_residuals, solved)
    setup = solved.setup
    if setup.is_curve:
        unbiased = setup.model.linear and setup.has_exact_x
        bias, ratio = (0 * diagnostics.leverage,) * 2 if unbiased else ask(of_values, solved)
        diagnostics = diagnostics.extended(value_bias=bias, bias_ratio=ratio)
    if setup.has_noisy_line:
        diagnostics = diagnostics._replace(second_order_factor=ask(slope_widening, solved))
    return diagnostics


def _enough_objects(solved: Solved) -> Asked:
    setup = solved.setup
    if setup.redundancy < setup.model.outputs + bool(setup.options.rescale or setup.options.excess):
        raise InputError(f"influence refits without each object, and {setup.rows - 1} objects are too few for this fit")
    if setup.rows > MAX_INFLUENCE_ROWS:
        raise InputError(f"influence takes at most {MAX_INFLUENCE_ROWS} objects: use the leverage in diagnostics()")
    return asked()


@question(Shape.OBJECTS, _enough_objects)
def leave_one_out(solved: Solved) -> Influence:
    setup = replace(solved.setup, sides=tuple(side.by_object() for side in solved.setup.sides))
    begun = setup if setup.model.linear else replace(setup, start=solved.estimates.params)
    rows = jnp.arange(setup.rows)

    def without(row: Array) -> Influence:
        params = solve(begun.only(rows != row)).estimates.params
        return Influence(params, jnp.mean(displacement(solved, params, setup.model.linear) ** 2))

    lanes = max(1, REFIT_NUMBERS // sum(leaf.size for leaf in jax.tree.leaves(setup)))
    return map_safely(without, rows, lanes)
