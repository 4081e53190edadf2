"""One round of the papers' algorithm, which is step (ii) in section 3 of 2007.

It moves everything that is unknown: the true values and the parameters by 2007 eq. 7 to 9, the variances that the
residuals inform by 2011 eq. 8, and the levels at which relative errors are taken. The estimates are its fixed point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.core import likelihood
from jaxcal.core.bounds import landing
from jaxcal.core.numerics import choose, epsilon
from jaxcal.core.problem import Problem
from jaxcal.core.step import Step, shift_after, take_step
from jaxcal.core.task import Task, Unknowns
from jaxcal.core.variances import Evidence, Scoring, score, select


class Round(NamedTuple):
    moved: Unknowns
    problem: Problem  # at the levels from which the round began
    theta: Array  # likewise
    step: Step  # of the parameters
    scoring: Scoring  # the step of the scored components


def _with_frozen_normal_matrix(step: Step) -> Step:
    """The fixed point is the same with any normal matrix, so the derivatives of this one are never needed."""
    step = step._replace(lower=lax.stop_gradient(step.lower))
    return step._replace(coordinates=step.coordinates_of(step.linearisation.misclosure))


def _minque_step(
    problem: Problem, evidence: Evidence, raw_theta: Array, scored_theta: Array, step: Step, newton: Array
) -> Scoring:
    """Where chi-square alone gives the size of V, nothing is scored: the components return to their fixed values."""
    scoring = score(problem.observations, evidence, raw_theta, step, newton)
    to_fixed_values = select(evidence.raw_theta, evidence.scored_places) - scored_theta
    return scoring._replace(change=jnp.where(evidence.from_residuals, to_fixed_values, scoring.change))


def one_round(task: Task, unknowns: Unknowns, newton: Array, differentiated: bool = False) -> Round:
    """``newton`` allows a faster step of the variances. A round that is ``differentiated`` has no loop inside."""
    problem, evidence, raw_theta = task.at(unknowns)
    theta = evidence.mixed(raw_theta)
    step = take_step(problem, theta, unknowns.params, unknowns.shift)
    if differentiated:
        step = _with_frozen_normal_matrix(step)

    scored_theta = unknowns.scored_theta
    if problem.functions:
        climb = likelihood.one_step if differentiated else likelihood.maximise
        scoring = climb(likelihood.Likelihood.of(problem.observations, evidence, step, task.scored_theta), scored_theta)
    elif evidence.scored_places:
        scoring = _minque_step(problem, evidence, raw_theta, scored_theta, step, newton)
    else:
        scoring = Scoring(scored_theta, scored_theta, scored_theta)  # all are empty
    if evidence.scored_places:
        scored_theta = scored_theta + scoring.change

    params = landing(problem.bounds, unknowns.params, step.lower, step.coordinates)
    shift = unknowns.shift
    levels = unknowns.levels
    if shift or levels:
        new_shift = shift_after(problem.observations, theta, step, params - unknowns.params)
        shift = new_shift if shift else ()
        if task.levels:
            true_values = tuple(z + move for z, move in zip(task.levels.observed, new_shift, strict=True))
            levels = choose(task.levels.may_move, true_values, task.levels.start)
    return Round(Unknowns(params, shift, scored_theta, levels), problem, theta, step, scoring)


def within_range(
    scored_theta: Array, scoring: Scoring, gain: Array | int = 1, may_vanish: Array | bool = True
) -> Array:
    """The components after ``gain`` times their step. One that the plain step takes to zero may land there exactly."""
    reaches_zero = (
        scored_theta + scoring.change <= -(epsilon(scored_theta) ** 0.5) * scoring.change
    )  # to half the digits
    moved = jnp.maximum(scored_theta + gain * scoring.change, scoring.lowest)
    return jnp.where((scoring.lowest == 0) & may_vanish & reaches_zero, 0, moved)
