"""From a setup to the estimator's problem: a constraint, covariance terms, and the evidence for their sizes."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.calibration.estimation.components.base import SCALE, Data, index_of, residual_component
from jaxcal.calibration.estimation.components.functions import functions_of
from jaxcal.calibration.estimation.curves import Curve
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.models.base import Frame
from jaxcal.core.bounds import Bounds
from jaxcal.core.numerics import safe_sqrt
from jaxcal.core.observations import Observations, Variables
from jaxcal.core.problem import Line, Problem
from jaxcal.core.terms import Full, Joint, Pointwise, Term
from jaxcal.core.variances import Evidence, SeparateEstimates


def stated_terms(setup: Setup, levels: Variables) -> tuple[Term, ...]:
    """The type B terms, with relative uncertainties taken at ``levels``."""
    terms = [term for k, side in enumerate(setup.sides) for term in side.stated.terms(levels[k], k, setup.labels[k])]
    if setup.corr_xy is not None:
        x = setup.predictor
        y = setup.response
        u_x, u_y = (safe_sqrt(setup.sides[k].stated.independent_variance(levels[k])) for k in (x, y))
        terms.append(Pointwise(u_x * u_y * setup.corr_xy, x, y, name="corr_xy"))
    if setup.cov_xy is not None:
        kind = Full if setup.cov_xy.ndim == 2 else Pointwise
        terms.append(kind(jnp.asarray(setup.cov_xy), setup.predictor, setup.response, name="cov_xy"))
    if setup.cov is not None:
        terms.append(Joint(jnp.asarray(setup.cov).reshape((len(levels), setup.rows) * 2), name="cov"))
    return tuple(terms)


def make_observations(data: Data) -> Observations:
    """The model of 2007 eq. 3: the means, and the terms of their covariance."""
    setup = jax.tree.map(jnp.asarray, data.setup)
    components = setup.components
    stated = stated_terms(setup, data.levels)
    known = tuple(term for term in stated if not any(component.scales(term.name) for component in components))
    scaled = tuple(each.terms(data) + tuple(term for term in stated if each.scales(term.name)) for each in components)
    return Observations(setup.means, known, scaled, setup.present, tuple(functions_of(setup, data.levels)))


def make_problem(data: Data, frame: Frame | None = None, offset: Array | None = None) -> Problem:
    """The observations with their constraint (2007 eq. 4): in the model's parameters, or in a frame's coefficients."""
    setup = jax.tree.map(jnp.asarray, data.setup)
    return in_frame(
        Problem(
            **vars(make_observations(data)),
            constraint=Curve.of(setup, None),
            offset=offset,
            bounds=None if setup.bounds is None else Bounds(*setup.bounds[:, np.array(setup.free)]),
            curved=setup.is_curved,
            linear=setup.model.linear,
            line=Line(setup.predictor, setup.response) if setup.has_noisy_line else None,
        ),
        frame,
    )


def in_frame(problem: Problem, frame: Frame | None) -> Problem:
    assert isinstance(problem.constraint, Curve)
    curve = replace(problem.constraint, frame=frame)
    return replace(problem, constraint=curve, observed=curve.centred(problem.observed))


def _matrix(names: list[str], entries: dict[tuple[str, str], Array], like: Array) -> Array | None:
    """The identity with some entries replaced; None if there are none."""
    rows = [[entries.get((row, column), float(row == column)) for column in names] for row in names]
    return jnp.array(rows, like.dtype) if entries else None


def _before_fit(setup: Setup, pooled: Array) -> tuple[Array, Array]:
    """The raw theta before the fit, and whether chi-square gives one component that is all of V."""
    places = np.arange(len(pooled))
    scale_place = index_of(setup, SCALE)
    is_rescaled = scale_place is not None
    raw_theta = jnp.where(places == scale_place, 1, pooled) if is_rescaled else pooled
    residual_place = residual_component(setup)
    if residual_place is None:
        return raw_theta, jnp.array(is_rescaled)

    # If every other error turns out to be zero, the residuals alone must say how large the errors are.
    multiplies_stated = np.array([each.multiplies_stated for each in setup.components])
    has_no_errors = jnp.all((pooled == 0) | multiplies_stated)
    for side in setup.sides:
        for uncertainty in side.stated.uncertainties():
            has_no_errors &= jnp.all(uncertainty == 0)
    return jnp.where(has_no_errors, places == residual_place, raw_theta), has_no_errors | is_rescaled


def _separate_estimates(data: Data) -> Iterator[SeparateEstimates]:
    for component in data.setup.components:
        if (dof := component.separate_dof(data.setup)) is not None:
            assert component.variable is not None
            (term,) = (term for term in stated_terms(data.setup, data.levels) if component.scales(term.name))
            yield SeparateEstimates(term.values * safe_sqrt(2 / dof), component.variable)


def make_evidence(data: Data) -> Evidence:
    """The pooled variances of 2007 eq. 16 and 17, and their like for every other component."""
    setup = data.setup
    dtype = data.levels[0].dtype
    components = setup.components
    statistics = [each.statistic(data) for each in components]
    names = [each.name for each in components]
    pooled = jnp.array([each.value for each in statistics], dtype)
    raw_theta, from_residuals = _before_fit(setup, pooled)
    weights = {(each.name, name): weight for each in components for name, weight in each.mixing(data).items()}
    mixing = _matrix(names, weights, pooled)
    correlations = {pair: value for each in components for pair, value in each.correlations(data).items()}
    correlations |= {(second, first): value for (first, second), value in correlations.items()}
    return Evidence(
        pooled=pooled,
        yardsticks=jnp.array([each.value if each.yardstick is None else each.yardstick for each in statistics], dtype),
        dof=jnp.array([each.dof for each in statistics], dtype),
        raw_theta=raw_theta,
        from_residuals=from_residuals,
        known_from=tuple(each.known_from for each in components),
        correlation=_matrix(names, correlations, pooled),
        mixing=None if mixing is None else jnp.where(from_residuals, np.eye(len(names), dtype=bool), mixing),
        separate=tuple(_separate_estimates(data)),
    )


@jax.jit
def weigh(setup: Setup, levels: Variables) -> tuple[Observations, Evidence]:
    """All that depends on the levels at which relative errors are taken."""
    data = Data(setup, levels)
    return make_observations(data), make_evidence(data)
