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
from jaxcal.core.iteration import Levels, Task
from jaxcal.core.numerics import at_least, epsilon, safe_divide
from jaxcal.core.observations import Observations, Variables
from jaxcal.core.problem import Problem, linearise
from jaxcal.core.step import project_once, solve_linearised, take_step
from jaxcal.core.terms import Pointwise, own_variances, variance
from jaxcal.core.variances import Basis, Evidence, may_vanish, select


@pytree
@dataclass(frozen=True)
class _Weighing:
    setup: Setup
    evidence: Evidence  # at the observed means

    def __call__(self, levels: Variables) -> tuple[Observations, Evidence]:
        """The evidence follows the levels only if an instrument's own errors do. Else it is not compiled again."""
        data, evidence = weigh(self.setup, levels)
        return data, evidence if any(side.stated.is_relative for side in self.setup.sides) else self.evidence


class Start(NamedTuple):
    task: Task
    frame: Frame | None
    identified: Array  # false if the means alone show that a linear model's parameters cannot be separated


def _rough_variances(setup: Setup, problem: Problem, theta: Array) -> Array:
    """Each point's independent variance about a curve whose slope is that of the data's bounding box."""
    y, terms = problem.observed[setup.response], problem.terms(theta)
    total = variance(terms, y, setup.response, common=False)
    for k in setup.predictors:
        total += variance(terms, y, k, common=False) * safe_divide(jnp.ptp(y), jnp.ptp(setup.means[k])) ** 2
    largest = jnp.max(total)
    return jnp.where(total > 0, total, jnp.where(largest > 0, largest, 1))


def _implicit_starts(problem: Problem, theta: Array, start: Array) -> Array:
    """One least-squares step at the observed values, so that a poor start does not drag the true values away."""
    first = project_once(problem, theta, start, ())
    moved = start + solve_linearised(first, first.linearisation.design).change
    return jnp.stack([jnp.where(project_once(problem, theta, moved, ()).chi2 < first.chi2, moved, start), start])


def _guess(setup: Setup, curve: Curve, around: Frame, weights: Array) -> Array:
    """Coefficients from the user's start, or else from the model's own rule."""
    if setup.start is not None:
        return curve.to_coefficients(jnp.asarray(setup.start))
    model = setup.model
    guess = model.guess(jnp.subtract(setup.means[0], around.x0), jnp.subtract(setup.y.mean, around.y0), weights, around)
    if curve.frame is not None:
        return guess
    return curve.to_coefficients(guess if model.linear else model.to_params(guess, around))


def _sizes_of_functions(setup: Setup, problem: Problem, evidence: Evidence, sizes: Array, params: Array) -> Array:
    """Within their bounds. An automatic variance is scaled to the scatter about the curve of these parameters."""
    problem, evidence, params = lax.stop_gradient((problem, evidence, params))
    theta, changed = evidence.mixed(sizes), list(sizes)
    model = linearise(problem, theta, params, ())
    chi2 = jnp.sum(safe_divide(model.misclosure**2, own_variances(problem.terms(theta), model.slopes)))
    for (family, *_), function in zip(families_of(setup), problem.functions, strict=True):
        own = list(inside(function.bounds, function.own(sizes)))
        if family.finds_its_scale:
            squares, dof = chi2, setup.redundancy
            if function.squares is not None:
                squares = squares + jnp.sum(problem.masked(function.squares.sums / function.term(theta).values))
                dof = dof + jnp.sum(problem.masked(function.squares.dof))
            own[0] = own[0] * at_least(squares / dof, epsilon(sizes) ** 2)
        changed[function.places[0] : function.places[-1] + 1] = own
    return jnp.stack(changed)


def make_start(setup: Setup) -> Start:
    means = tuple(map(jnp.asarray, setup.means))
    data = Data(setup, means)
    problem, evidence = make_problem(data), make_evidence(data)
    fitted = setup.options.relative_to == "fitted"
    levels = Levels(_Weighing(setup, evidence), means, means, jnp.array(True)) if fitted else None
    setup, sizes = lax.stop_gradient((setup, evidence.sizes))
    theta = lax.stop_gradient(evidence.mixed(sizes))

    def task(problem: Problem, starts: list[Array], sizes: Array, rough: Problem | None = None) -> Task:
        tries = lax.stop_gradient(inside(problem.bounds, jnp.stack(starts)))
        if problem.functions:
            sizes = _sizes_of_functions(setup, problem, evidence, sizes, tries[0])
        return Task(problem, evidence, tries, select(lax.stop_gradient(sizes), evidence.scored), levels, rough)

    if not setup.is_curve:
        guess = Curve.of(setup, None).to_coefficients(jnp.asarray(setup.start))
        return Start(
            task(problem, list(_implicit_starts(lax.stop_gradient(problem), theta, guess)), sizes),
            None,
            jnp.array(True),
        )

    variances = _rough_variances(setup, lax.stop_gradient(problem), theta)
    weights = problem.masked(1 / variances)
    around = frame_around(setup.model, *lax.stop_gradient((means[0], means[setup.response])), weights)
    frame = around if setup.takes_frame else None
    problem = in_frame(problem, frame)
    rough = Pointwise(variances, setup.response, setup.response)
    plain = replace(lax.stop_gradient(problem), known=(rough,), components=(), functions=(), curved=False, line=None)
    identified, starts = jnp.array(True), [_guess(setup, Curve.of(setup, frame), around, weights)]
    if setup.model.linear:  # 2007 eq. 15, with weights
        step = take_step(plain, theta[:0], jnp.zeros_like(starts[0]), ())
        identified = jnp.all(small.diagonal(step.lower) != 0)
        starts = [step.change] + ([] if setup.start is None else starts)
    squares, inflation = linearise(plain, theta[:0], starts[0], ()).misclosure[0] ** 2, jnp.ones_like(variances[0])
    for k in np.flatnonzero(evidence.has(Basis.RESIDUALS)):  # it starts as the scatter that nothing else explains
        scatter = jnp.sum(squares) / at_least(setup.redundancy, 1)
        inflation = at_least(scatter / problem.mean(variances), 1)
        explained = jnp.where(may_vanish(lax.stop_gradient(problem.observations), theta), 1 / inflation, 0)
        weight = problem.mean(variance(problem.components[k], variances, setup.response))
        sizes = jnp.where(np.arange(len(sizes)) == k, (1 - explained) * scatter / weight, sizes)
    if problem.line is not None:
        # Noise in x flattens a least-squares line. Undoing that to first order saves the iteration a round.
        variance_x = variance(lax.stop_gradient(problem.terms(theta)), variances, setup.predictor, common=False)
        loss = safe_divide(jnp.sum(variance_x * weights**2 * squares), inflation * step.lower[-1, -1] ** 2)
        starts[0] = jnp.append(starts[0][:-1], starts[0][-1] * (1 + jnp.minimum(loss, 1)))
    return Start(
        task(problem, starts, sizes, plain if problem.curved and not problem.linear else None), frame, identified
    )
