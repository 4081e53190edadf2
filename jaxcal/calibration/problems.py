"""From a setup to the estimator's problem: a constraint, covariance terms, and the evidence for their sizes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.calibration.components import SCALE, components_of, index_of, last_resort
from jaxcal.calibration.curves import Curve
from jaxcal.calibration.models.base import Frame
from jaxcal.calibration.setup import Setup
from jaxcal.core.components import Evidence
from jaxcal.core.numerics import safe_sqrt
from jaxcal.core.problem import Line, Problem, Variables
from jaxcal.core.terms import Term


def stated_terms(setup: Setup, levels: Variables) -> tuple[Term, ...]:
    """The type B terms, with relative uncertainties taken at ``levels``."""
    terms = []
    for k, side in enumerate(setup.sides):
        terms += side.stated.terms(levels[k], k, setup.labels[k])
    if setup.corr_xy is not None:
        x, y = setup.predictor, setup.response
        u_x, u_y = (safe_sqrt(setup.sides[k].stated.independent_variance(levels[k])) for k in (x, y))
        terms.append(Term(setup.corr_xy * u_x * u_y, "pointwise", x, y, "corr_xy"))
    if setup.cov_xy is not None:
        form = "full" if setup.cov_xy.ndim == 2 else "pointwise"
        terms.append(Term(jnp.asarray(setup.cov_xy), form, setup.predictor, setup.response, "cov_xy"))
    if setup.cov is not None:
        count = len(levels)
        terms.append(Term(jnp.asarray(setup.cov).reshape(count, setup.rows, count, setup.rows), "joint", -1, -1, "cov"))
    return tuple(terms)


def make_evidence(setup: Setup, levels: Variables) -> Evidence:
    components, dtype = components_of(setup), levels[0].dtype
    scatters = [component.scatter(setup, levels) for component in components]
    squares, dof = (jnp.array([scatter[k] for scatter in scatters], dtype) for k in range(2))
    return Evidence(squares, dof, tuple(component.basis for component in components))


def make_problem(setup: Setup, levels: Variables) -> Problem:
    """In the model's own parameters; ``in_frame`` moves it."""
    setup = jax.tree.map(jnp.asarray, setup)
    model, components, stated = setup.model, components_of(setup), stated_terms(setup, levels)
    known = tuple(term for term in stated if not any(component.scales(term.name) for component in components))
    scaled = tuple(
        component.terms(setup, levels) + tuple(term for term in stated if component.scales(term.name))
        for component in components
    )
    problem = Problem(Curve.of(setup, None), setup.means, known, scaled, setup.present, linear=model.linear)
    if not setup.is_curve:
        return problem
    uncertain_x = any(term.row == setup.predictor for term in sum(scaled, known))
    straight = model.straight and uncertain_x and setup.free[-1] == len(model.names) - 1
    line = Line(setup.predictor, setup.response) if straight else None
    return replace(problem, curved=uncertain_x and not model.straight, line=line)


def in_frame(problem: Problem, frame: Frame | None) -> Problem:
    assert isinstance(problem.constraint, Curve)
    curve = replace(problem.constraint, frame=frame)
    return replace(problem, constraint=curve, observed=curve.centred(problem.observed))


def unless_from_residuals(setup: Setup, theta: Array) -> tuple[Array, Array]:
    """``theta``, or 1 for the one component that chi-square gives; and whether there is such a component."""
    scale, resort = index_of(setup, SCALE), last_resort(setup)
    from_residuals = jnp.array(scale is not None)
    if resort is not None:
        sizes = [leaf for side in setup.sides for leaf in side.stated.uncertainties()]
        nothing_else = jnp.all(theta == 0)
        for size in sizes:
            nothing_else &= jnp.all(size == 0)
        theta, from_residuals = theta + nothing_else * _one_at(resort, theta), from_residuals | nothing_else
    if scale is not None:
        theta = theta + jnp.all(theta == 0) * _one_at(scale, theta)
    return theta, from_residuals


def _one_at(index: int, like: Array) -> Array:
    return (jnp.arange(len(like)) == index).astype(like.dtype)
