"""The uncertainties of a fit's own objects, as the fit has estimated them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.calibration.data.type_b import FORMS
from jaxcal.calibration.estimation.components.base import EXCESS, name_of
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference.questions import Shape, question
from jaxcal.core.numerics import reciprocal, safe_divide, safe_sqrt
from jaxcal.core.terms import own_variances, variance


class Uncertainty(NamedTuple):
    """Standard uncertainties (n,), each with Satterthwaite's degrees of freedom."""

    u: Any
    dof: Any


class ErrorBars(NamedTuple):
    means: tuple[Any, ...]  # (n,) for each variable: its whole standard uncertainty, type A and B
    residuals: Any  # (n,) for y - f(x), with any excess and without the errors that all objects share
    reference: Uncertainty  # of the last variable's means
    stated: Uncertainty  # the part of that which is type B


def _uncertainty(solved: Solved, variable: int, names: set[str]) -> Uncertainty:
    """That which the terms of these ``names`` give one variable's means."""
    setup = solved.setup
    solution = solved.solution
    problem = solved.problem
    like = problem.observed[variable]

    def variances(terms: tuple[Any, ...]) -> Array:
        return variance([term for term in terms if term.name in names], like, variable)

    whole = variances(problem.terms(solution.theta))
    by_component = jnp.array([variances(terms) for terms in problem.components]).reshape(-1, len(like))
    for function in problem.functions:
        by_component += jax.jacfwd(lambda theta, own=function: variances((own.term(theta),)))(solution.theta).T
    squares = jnp.sum(safe_divide(solution.spread.T @ by_component, whole) ** 2, axis=0)
    for source, dof in (setup.sides[variable].stated.dofs or {}).items():
        # Each object's own estimate is no component of the fit.
        if dof.ndim and not setup.inference.takes_variances_as_known:
            own = (term for term in problem.terms(solution.theta) if term.name == name_of(setup, variable, source))
            squares = squares + 2 / dof * safe_divide(variances(tuple(own)), whole) ** 2
    return Uncertainty(safe_sqrt(solution.factor * whole), 2 * reciprocal(squares))


@question(Shape.OBJECTS)
def error_bars(solved: Solved) -> ErrorBars:
    problem, step = solved.relinearise()
    terms = problem.terms(solved.solution.theta)
    factor = solved.solution.factor
    measured = [term for term in terms if term.name != EXCESS]
    last = len(problem.observed) - 1
    return ErrorBars(
        means=tuple(safe_sqrt(factor * variance(measured, z, k)) for k, z in enumerate(problem.observed)),
        residuals=safe_sqrt(factor * own_variances(terms, step.linearisation.slopes)[0]),
        reference=_uncertainty(solved, last, {term.name for term in measured}),
        stated=_uncertainty(solved, last, {name_of(solved.setup, last, source) for source in (*FORMS, "cov")}),
    )
