"""Where the estimator starts: a frame around the data, pooled variances, and least squares on the means."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.calibration.models.base import Frame
from jaxcal.calibration.setup import Curve, Setup, make_problem
from jaxcal.core.descent import descend
from jaxcal.core.estimator import Task
from jaxcal.core.numerics import safe_divide
from jaxcal.core.problem import Problem, Variables, linearise, project_once, solve_linearised, take_step
from jaxcal.core.terms import Term, variance


def _rough_variances(problem: Problem, theta: Array) -> Array:
    """Each point's independent variance about a curve whose slope is that of the data's bounding box."""
    x, y = problem.observed
    variance_x, variance_y = (variance(problem.terms(theta), z, k, common=False) for k, z in enumerate((x, y)))
    total = variance_y + variance_x * safe_divide(jnp.ptp(y), jnp.ptp(x)) ** 2
    largest = jnp.max(total)
    return jnp.where(total > 0, total, jnp.where(largest > 0, largest, 1))


def _frame(setup: Setup, x: Array, y: Array, weights: Array) -> Frame:
    """The origin is the weighted mean, so that the most precise points lose no digits."""
    x0, y0 = (jnp.sum(weights * z) / jnp.sum(weights) if setup.model.shifts else jnp.zeros((), z.dtype) for z in (x, y))
    scale = jnp.max(jnp.abs(x - x0))
    return Frame(x0, y0, jnp.where(scale > 0, scale, 1))


def _implicit_starts(problem: Problem, theta: Array, start: Array) -> Array:
    """One least-squares step at the observed values, so that a poor start does not drag the true values away."""
    first = project_once(problem, theta, start, ())
    moved = start + solve_linearised(first, first.linearisation.design).change
    return jnp.stack([jnp.where(project_once(problem, theta, moved, ()).chi2 < first.chi2, moved, start), start])


def make_task(setup: Setup, levels: Variables) -> tuple[Task, Frame | None, Array]:
    """The estimator's task, its frame, and whether the means alone identify a linear model."""
    options, model = setup.options, setup.model
    problem, replication = make_problem(setup, None, levels)
    theta = replication.pooled
    from_residuals = jnp.all(theta == 0) if setup.may_use_residuals else jnp.array(options.rescale)
    if len(theta):
        theta = jnp.where(from_residuals & (jnp.arange(len(theta)) == len(theta) - 1), 1, theta)
    if options.implicit:
        start = Curve(model, None, setup.fixed, options).to_coefficients(setup.start)
        tries = _implicit_starts(*lax.stop_gradient((problem, theta, start)))
        return Task(problem, replication, tries, theta, from_residuals), None, jnp.array(True)

    x, y = lax.stop_gradient(problem.observed)
    variances = lax.stop_gradient(_rough_variances(problem, theta))
    around = _frame(setup, x, y, 1 / variances)
    frame = None if options.fixed or not model.automatic_start else around
    problem, _ = make_problem(setup, frame, levels)
    plain, given = lax.stop_gradient((problem, setup.start))
    plain = replace(plain, known=(Term(variances, "pointwise", 1, 1),), components=(), rescale=False, curved=False)
    curve = Curve(model, frame, setup.fixed, options)
    if given is not None:
        start = curve.to_coefficients(given)
    else:
        start = model.guess(x - around.x0, y - around.y0, 1 / variances, around)
        if frame is None:
            start = curve.to_coefficients(start if model.linear else model.to_params(start, around))

    identified, starts = jnp.array(True), [start]
    if model.linear:
        step = take_step(plain, theta[:0], jnp.zeros_like(start), ())
        identified = jnp.all(jnp.diagonal(step.lower) != 0)
        starts = [step.change] + ([] if given is None else starts)
    elif problem.curved:
        found = descend(plain, theta[:0], start, (), jnp.zeros((), start.dtype))
        starts = [jnp.where(found.status == Status.OK, found.params, start), start]
    if options.excess:
        theta = theta.at[-1].set(jnp.mean(linearise(plain, theta[:0], starts[0], ()).misclosure ** 2))
    return Task(problem, replication, lax.stop_gradient(jnp.stack(starts)), theta, from_residuals), frame, identified
