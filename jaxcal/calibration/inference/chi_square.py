"""Chi-square at any parameters, as a sampler or a profile needs it."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.types import Parameters
from jaxcal.calibration.estimation.curves import Curve
from jaxcal.calibration.estimation.problems import make_problem
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference.checks import in_precision
from jaxcal.calibration.inference.questions import Asked, asked, question
from jaxcal.calibration.parameters import as_params
from jaxcal.core.fixed_point import Standardisation, fixed_point
from jaxcal.core.numerics import safe_divide
from jaxcal.core.observations import Variables
from jaxcal.core.problem import Problem
from jaxcal.core.safeguards.closest import closest
from jaxcal.core.step import project_once


class _Trial(NamedTuple):
    problem: Problem
    theta: Array
    coefficients: Array
    fitted: Variables  # the shift of the true values at the estimates


def _step(trial: _Trial, shift: Variables) -> tuple[Variables, None]:
    return project_once(trial.problem, trial.theta, trial.coefficients, shift).shift, None


def _standardisation(trial: _Trial, shift: Variables, _: None) -> Standardisation[Variables]:
    deviations = [jnp.sqrt(variance) for variance in trial.problem.variances(trial.theta)]
    return Standardisation(
        into=lambda change: tuple(map(safe_divide, change, deviations)),
        back=lambda change: tuple(map(jnp.multiply, change, deviations)),
    )


def _checked_params(solved: Solved, params: Parameters) -> Asked:
    return asked(in_precision(solved, as_params("params", params, solved.setup.model)))


@question(check=_checked_params)
def chi2_at(solved: Solved, params: Array) -> Array:
    """The least w' Z^-1 w over the true values, at the variances as estimated; NaN where those values do not settle."""
    setup = solved.setup
    solution = solved.solution
    held = params[np.array(setup.options.fixed, int)]
    curve = Curve.of(replace(setup, fixed=held), solved.frame)
    problem = replace(make_problem(solved.data, solved.frame, solution.offset), constraint=curve)
    coefficients = curve.to_coefficients(params)
    if not problem.curved:
        return project_once(problem, solution.theta, coefficients, ()).chi2 / solution.factor

    def search(trial: _Trial) -> tuple[Variables, Array]:
        return closest(*trial, response=setup.roles.response)

    shift, settled = fixed_point(
        search, _step, _standardisation, _Trial(problem, solution.theta, coefficients, solution.shift)
    )
    chi2 = project_once(problem, solution.theta, coefficients, shift).chi2
    return jnp.where(settled, chi2 / solution.factor, jnp.nan)
