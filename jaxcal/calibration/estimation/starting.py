"""Where the estimator starts: a frame around the data, pooled variances, and least squares on the means.

That is step (i) of the 2007 algorithm, eq. 14 to 17.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base.pytrees import pytree
from jaxcal.calibration.estimation.components.base import Data
from jaxcal.calibration.estimation.components.functions import families_of
from jaxcal.calibration.estimation.curves import Curve, frame_around
from jaxcal.calibration.estimation.problems import in_frame, make_evidence, make_problem, weigh
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.models.base import Frame
from jaxcal.core import small
from jaxcal.core.bounds import inside
from jaxcal.core.numerics import at_least, epsilon, safe_divide
from jaxcal.core.observations import Observations, Variables
from jaxcal.core.problem import Problem, linearise
from jaxcal.core.step import Step, project_once, solve_linearised, take_step
from jaxcal.core.task import Levels, Task
from jaxcal.core.terms import Pointwise, own_variances, variance
from jaxcal.core.variances import Evidence, KnownFrom, may_vanish, select


@pytree
@dataclass(frozen=True)
class _Weighing:
    setup: Setup
    evidence: Evidence  # at the observed means

    def __call__(self, levels: Variables) -> tuple[Observations, Evidence]:
        """V's terms and the evidence, with relative errors taken at these levels.

        A relative excess changes the terms, but not what the replicates say. The evidence at the observed means then
        serves, which spares compiling it a second time.
        """
        data, evidence = weigh(self.setup, levels)
        evidence_has_moved = any(side.stated.is_relative for side in self.setup.sides)
        return data, evidence if evidence_has_moved else self.evidence


class Start(NamedTuple):
    task: Task
    frame: Frame | None
    identified: Array  # false if the means alone show that a linear model's parameters cannot be separated


def _rough_variances(setup: Setup, problem: Problem, theta: Array) -> Array:
    """Each point's independent variance about a curve whose slope is that of the data's bounding box."""
    y = problem.observed[setup.response]
    terms = problem.terms(theta)
    total = variance(terms, y, setup.response, common=False)
    for k in setup.predictors:
        total += variance(terms, y, k, common=False) * safe_divide(jnp.ptp(y), jnp.ptp(setup.means[k])) ** 2
    largest = jnp.max(total)
    return jnp.where(total > 0, total, jnp.where(largest > 0, largest, 1))


def _implicit_starts(problem: Problem, theta: Array, start: Array) -> Array:
    """One least-squares step at the observed values, so that a poor start does not drag the true values away."""
    first = project_once(problem, theta, start, ())
    moved = start + solve_linearised(first, first.linearisation.design).change
    has_helped = project_once(problem, theta, moved, ()).chi2 < first.chi2
    return jnp.stack([jnp.where(has_helped, moved, start), start])


def _coefficients(setup: Setup, curve: Curve, around: Frame, weights: Array) -> Array:
    """Coefficients from the user's start, or else from the model's own rule."""
    if setup.start is not None:
        return curve.to_coefficients(jnp.asarray(setup.start))
    model = setup.model
    guess = model.guess(jnp.subtract(setup.means[0], around.x0), jnp.subtract(setup.y.mean, around.y0), weights, around)
    if curve.frame is not None:
        return guess
    return curve.to_coefficients(guess if model.linear else model.to_params(guess, around))


def _with_functions(setup: Setup, problem: Problem, evidence: Evidence, raw_theta: Array, params: Array) -> Array:
    """The raw theta with each function's start within its bounds.

    A function that finds its own variance is scaled to the scatter about the curve of these parameters.
    """
    problem, evidence, params = lax.stop_gradient((problem, evidence, params))
    theta = evidence.mixed(raw_theta)
    model = linearise(problem, theta, params, ())
    chi2 = jnp.sum(safe_divide(model.misclosure**2, own_variances(problem.terms(theta), model.slopes)))
    entries = list(raw_theta)
    for (family, *_), function in zip(families_of(setup), problem.functions, strict=True):
        start = list(inside(function.bounds, function.own(raw_theta)))
        if family.finds_its_scale:
            squares = chi2
            dof = setup.redundancy
            if function.squares is not None:
                squares = squares + jnp.sum(problem.masked(function.squares.sums / function.term(theta).values))
                dof = dof + jnp.sum(problem.masked(function.squares.dof))
            start[0] = start[0] * at_least(squares / dof, epsilon(raw_theta) ** 2)
        entries[function.places[0] : function.places[-1] + 1] = start
    return jnp.stack(entries)


class _Rough(NamedTuple):
    """A first fit of a curve, by weighted least squares that take x as exact."""

    variances: Array  # of each point, (n,)
    weights: Array  # their inverses, and zero at absent points
    squares: Array  # of its residuals


def _with_excess(
    setup: Setup, problem: Problem, evidence: Evidence, raw_theta: Array, rough: _Rough
) -> tuple[Array, Array]:
    """The raw theta with an excess started as the scatter that nothing else explains; and how much it inflates V."""
    theta = lax.stop_gradient(evidence.mixed(raw_theta))
    inflation = jnp.ones_like(rough.variances[0])
    for k in np.flatnonzero(evidence.has(KnownFrom.RESIDUALS)):
        scatter = jnp.sum(rough.squares) / at_least(setup.redundancy, 1)
        inflation = at_least(scatter / problem.mean(rough.variances), 1)
        explained_share = jnp.where(may_vanish(lax.stop_gradient(problem.observations), theta), 1 / inflation, 0)
        weight = problem.mean(variance(problem.components[k], rough.variances, setup.response))
        raw_theta = jnp.where(np.arange(len(raw_theta)) == k, (1 - explained_share) * scatter / weight, raw_theta)
    return raw_theta, inflation


def _flattening(setup: Setup, problem: Problem, theta: Array, rough: _Rough, step: Step, inflation: Array) -> Array:
    """The factor by which noise in x has flattened a least-squares line, to first order."""
    variance_x = variance(lax.stop_gradient(problem.terms(theta)), rough.variances, setup.predictor, common=False)
    loss = safe_divide(jnp.sum(variance_x * rough.weights**2 * rough.squares), inflation * step.lower[-1, -1] ** 2)
    return 1 + jnp.minimum(loss, 1)


class _Guess(NamedTuple):
    problem: Problem  # in its frame, if it has one
    starts: list[Array]  # of the coefficients, the best first
    raw_theta: Array
    frame: Frame | None
    identified: Array
    rough: Problem | None  # as in ``Task``


def _guess_for_constraint(setup: Setup, problem: Problem, raw_theta: Array, theta: Array) -> _Guess:
    start = Curve.of(setup, None).to_coefficients(jnp.asarray(setup.start))
    starts = list(_implicit_starts(lax.stop_gradient(problem), theta, start))
    return _Guess(problem, starts, raw_theta, frame=None, identified=jnp.array(True), rough=None)


def _guess_for_curve(setup: Setup, problem: Problem, evidence: Evidence, raw_theta: Array, theta: Array) -> _Guess:
    variances = _rough_variances(setup, lax.stop_gradient(problem), theta)
    weights = problem.masked(1 / variances)
    x, y = lax.stop_gradient((problem.observed[0], problem.observed[setup.response]))
    around = frame_around(setup.model, x, y, weights)
    frame = around if setup.takes_frame else None
    problem = in_frame(problem, frame)

    only_y = (Pointwise(variances, setup.response, setup.response),)
    with_exact_x = replace(
        lax.stop_gradient(problem), known=only_y, components=(), functions=(), curved=False, line=None
    )
    no_theta = theta[:0]
    starts = [_coefficients(setup, Curve.of(setup, frame), around, weights)]
    identified = jnp.array(True)
    if setup.model.linear:  # 2007 eq. 15, with weights
        step = take_step(with_exact_x, no_theta, jnp.zeros_like(starts[0]), ())
        identified = jnp.all(small.diagonal(step.lower) != 0)
        starts = [step.change] + ([] if setup.start is None else starts)

    rough = _Rough(variances, weights, linearise(with_exact_x, no_theta, starts[0], ()).misclosure[0] ** 2)
    raw_theta, inflation = _with_excess(setup, problem, evidence, raw_theta, rough)
    if problem.line is not None:  # undoing the flattening saves the iteration a round
        slope = starts[0][-1] * _flattening(setup, problem, theta, rough, step, inflation)
        starts[0] = jnp.append(starts[0][:-1], slope)
    needs_safer_start = problem.curved and not problem.linear
    return _Guess(problem, starts, raw_theta, frame, identified, with_exact_x if needs_safer_start else None)


def make_start(setup: Setup) -> Start:
    means = tuple(map(jnp.asarray, setup.means))
    data = Data(setup, means)
    problem = make_problem(data)
    evidence = make_evidence(data)
    levels = None
    if setup.options.relative_to == "fitted":
        levels = Levels(_Weighing(setup, evidence), observed=means, start=means, may_move=jnp.array(True))

    # The estimates do not depend on where the search starts, so nothing below needs derivatives.
    setup, raw_theta = lax.stop_gradient((setup, evidence.raw_theta))
    theta = lax.stop_gradient(evidence.mixed(raw_theta))
    if setup.is_curve:
        guess = _guess_for_curve(setup, problem, evidence, raw_theta, theta)
    else:
        guess = _guess_for_constraint(setup, problem, raw_theta, theta)
    starts = lax.stop_gradient(inside(problem.bounds, jnp.stack(guess.starts)))
    raw_theta = guess.raw_theta
    if problem.functions:
        raw_theta = _with_functions(setup, guess.problem, evidence, raw_theta, starts[0])
    scored_theta = select(lax.stop_gradient(raw_theta), evidence.scored_places)
    task = Task(guess.problem, evidence, starts, scored_theta, levels, guess.rough)
    return Start(task, guess.frame, guess.identified)
