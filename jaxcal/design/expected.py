"""The fit that an experiment is expected to give: the estimator's description of the truth, with no iteration."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import Status
from jaxcal.base.pytrees import pytree, static
from jaxcal.calibration.components import Standby, components_of, last_resort
from jaxcal.calibration.curves import Curve, frame_around, takes_frame
from jaxcal.calibration.problems import in_frame, make_evidence, make_problem
from jaxcal.calibration.result import Fit
from jaxcal.calibration.setup import Options
from jaxcal.calibration.solved import Solved, to_estimates
from jaxcal.core.estimator import describe
from jaxcal.core.search import Task, Unknowns
from jaxcal.simulation.experiment import Experiment, planned_setup, true_variances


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
        if not takes_frame(model, held):
            return Curve(model, None, params[np.array(held)] if held else None, held)
        middle = jnp.broadcast_to(model(jnp.mean(self.extent), params), (2,))
        return Curve(model, frame_around(model, self.extent, middle, jnp.ones(2)), None, held)


def expected_fit(brief: Brief, experiment: Experiment) -> Fit:
    """Every estimate is the truth, and has the degrees of freedom that the experiment gives it.

    An ``sd`` that neither replicates nor residuals estimate counts as known.
    """
    options, curve = brief.options, brief.curve(experiment.params)
    setup = replace(planned_setup(experiment), fixed=curve.fixed, options=options)
    problem, evidence = in_frame(make_problem(setup, setup.means), curve.frame), make_evidence(setup, setup.means)
    truth = true_variances(experiment)
    theta = jnp.array([0.0 if isinstance(each, Standby) else truth[each.name] for each in components_of(setup)], float)
    # Chi-square gives the size of V if all of it is one component, and no replicates estimate that.
    resort = last_resort(setup)
    alone = resort is not None and not (setup.has_stated or brief.noisy[0])
    from_residuals = evidence.dof[resort] == 0 if alone else jnp.array(options.rescale)

    coefficients = curve.to_coefficients(experiment.params)
    task = Task(problem, evidence, coefficients[None], theta, from_residuals)
    unknowns = Unknowns(coefficients, problem.unshifted(), theta)
    solution = describe(task, unknowns, jnp.array(Status.OK, jnp.int32), options.second_order)
    solution = solution._replace(factor=jnp.ones(()), chi2=jnp.array(float(setup.redundancy)), exact=jnp.array(False))
    return Fit(Solved(setup, solution, curve.frame, None, to_estimates(setup, solution, curve.frame)))
