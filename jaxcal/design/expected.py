"""The fit that an experiment is expected to give: the estimator's description of the truth, with no iteration."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import Status
from jaxcal.base.pytrees import pytree, static
from jaxcal.calibration.models.base import Frame
from jaxcal.calibration.result import Fit
from jaxcal.calibration.setup import Curve, Options, make_problem
from jaxcal.calibration.state import State, to_estimates
from jaxcal.core.estimator import Task, Unknowns, describe
from jaxcal.simulation.experiment import Experiment, planned_setup


@pytree
@dataclass(frozen=True)
class Brief:
    """What all candidate designs share."""

    experiment: Experiment
    prior: Any  # (k, p); the experiment's own parameters are a prior of one
    extent: Any  # the lowest and the highest x that an object may take, (2,)
    options: Options = static()
    noisy: tuple[bool, ...] = static()  # whether x and y have a type A error

    def candidate(self, x: Array, counts: Array, params: Array) -> Experiment:
        """The experiment with objects at ``x`` (n,), read ``counts`` (2, n) times, which need not be whole."""
        sides = {
            label: getattr(self.experiment, label).replace(replicates=counts[k])
            for k, label in enumerate("xy")
            if self.noisy[k]
        }
        return self.experiment.replace(x_true=x, params=params, **sides)

    def curve(self, params: Array) -> Curve:
        """The model in a frame that does not move with the objects."""
        model, held = self.experiment.model, self.options.fixed
        if held or not model.automatic_start:
            return Curve(model, None, params[np.array(held)] if held else None, self.options)
        x0 = jnp.mean(self.extent) if model.shifts else jnp.zeros(())
        scale = jnp.max(jnp.abs(self.extent - x0))
        y0 = model(x0, params) if model.shifts else x0
        return Curve(model, Frame(x0, y0, jnp.where(scale > 0, scale, 1)), None, self.options)


def expected_fit(brief: Brief, experiment: Experiment) -> Fit:
    """Every estimate is the truth, and has the degrees of freedom that the experiment gives it.

    An ``sd`` that neither replicates nor residuals estimate counts as known.
    """
    options, curve = brief.options, brief.curve(experiment.params)
    setup = replace(planned_setup(experiment), fixed=curve.fixed, options=options)
    problem, replication = make_problem(setup, curve.frame, tuple(side.mean for side in setup.variables))
    variances = [(experiment.x, experiment.y)[k].sd ** 2 for k in setup.estimated]
    variances += [0.0 if experiment.excess_sd is None else experiment.excess_sd**2] if options.excess else []
    theta = jnp.ones(1) if options.rescale else jnp.array(variances, float)
    y_alone = setup.may_use_residuals and not brief.noisy[0]
    from_residuals = replication.dof[-1] == 0 if y_alone else jnp.array(options.rescale)

    coefficients = curve.to_coefficients(experiment.params)
    task = Task(problem, replication, coefficients[None], theta, from_residuals)
    truth = Unknowns(coefficients, problem.unshifted(), theta)
    solution = describe(task, truth, jnp.array(Status.OK, jnp.int32), options.second_order)
    solution = solution._replace(factor=jnp.ones(()), chi2=jnp.array(float(setup.redundancy)), exact=jnp.array(False))
    state = State(solution, curve.frame, None)
    return Fit(setup, state, to_estimates(setup, state))
