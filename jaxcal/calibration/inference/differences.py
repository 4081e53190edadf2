"""Whether two calibrations differ, such as this year's and last year's. Their errors are taken as independent."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.labelled import in_order_of
from jaxcal.base.tracing import if_concrete, namespace, surely
from jaxcal.base.types import Values
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.checks import hypothesis, probability, require_curve
from jaxcal.calibration.inference.intervals import Interval, Test, band, between, require_resolved, root_of
from jaxcal.calibration.inference.questions import Asked, Shape, asked, question
from jaxcal.calibration.models.functions import Function
from jaxcal.core import small
from jaxcal.core.distributions import f_sf
from jaxcal.core.numerics import only_present, reciprocal, safe_rsqrt, safe_sqrt
from jaxcal.core.observations import Variables


@if_concrete(otherwise=True)
def _agree(first: Setup, second: Setup) -> bool:
    """Whether two users' functions are one, as far as the first fit's objects show. Their equations do not say."""
    points = np.column_stack([first.means[k] for k in first.predictors or range(len(first.sides))])[:64]
    params = np.asarray(first.start) * (1 + 0.01 * np.sqrt(2 + np.arange(len(first.model.names))))
    params = np.where(params == 0, 0.01 * np.sqrt(2 + np.arange(len(params))), params)  # so that no two are equal
    at = jnp.asarray(points[:, 0] if first.model.predictors == 1 else points), jnp.asarray(params)
    mine, theirs = (jax.vmap(cast(Function, each.model).as_written, (0, None))(*at) for each in (first, second))
    return mine.shape == theirs.shape and np.allclose(mine, theirs, rtol=1e-9, atol=0, equal_nan=True)


def why_not_alike(first: Setup, second: Setup) -> str | None:
    """Why the parameters of two fits cannot be compared, if they cannot."""
    if (first.model.equation, first.model.names) != (second.model.equation, second.model.names):
        return f"their models differ, {first.model.equation} and {second.model.equation}"
    if isinstance(first.model, Function) and not _agree(first, second):
        return "their functions give other values for the same parameters"
    if first.options.fixed != second.options.fixed:
        return "they do not fix the same parameters"
    if first.options.fixed and surely(namespace(first.fixed, second.fixed).any(first.fixed != second.fixed)):
        return "their fixed values differ"
    return None


def _require_alike(first: Setup, second: Setup) -> None:
    if why := why_not_alike(first, second):
        raise InputError(f"the parameters of these two fits cannot be compared: {why}. Use difference for the curves")


class _Errors(NamedTuple):
    """Those of r quantities that one fit gives."""

    solved: Solved
    loadings: Array  # (r, q), as if the fit's ``factor`` were 1. So an exact fit has them too

    @property
    def scaled(self) -> Array:
        return safe_sqrt(self.solved.solution.factor) * self.loadings


def _wald(difference: Array, errors: list[_Errors]) -> tuple[Array, Array]:
    """The F statistic of a difference (r,), with each fit's Kenward-Roger covariance and scale; and its dof.

    Satterthwaite's rule joins the two fits' degrees of freedom, by the share that each has of the whole covariance.
    """
    rank = len(difference)
    lower = root_of(jnp.concatenate([each.scaled for each in errors], axis=1))
    covs = []
    dofs = []
    for each in errors:
        setup = each.solved.setup
        solution = each.solved.solution
        law = each.solved.estimates.reference
        if rank < len(setup.free):
            law = setup.inference.law(setup, solution, small.solve_lower(root_of(each.loadings), each.loadings))
        rows = small.solve_lower(lower, each.scaled)
        covs.append((rows @ rows.T - rows @ solution.expansion.bias @ rows.T) / law.scale)
        dofs.append(law.dof)
    weight = small.inverse(covs[0] + covs[1])
    dof = reciprocal(sum((jnp.sum(weight * cov) / rank) ** 2 / own for cov, own in zip(covs, dofs, strict=True)))
    distance = small.solve_lower(lower, difference)
    return distance @ weight @ distance / rank, dof


def _at_points(solved: Solved, points: Variables) -> tuple[Array, Array]:
    """The constraint's values (m,) at some points, and their loadings (m, q). For a curve those are f(x) - y."""
    curve = solved.curve
    solution = solved.solution

    def at(point: Variables) -> tuple[Array, Array]:
        def constraint(coefficients: Array) -> Array:
            return jnp.atleast_1d(curve(curve.centred(point), tuple(coefficients)))

        return constraint(solution.params), jax.jacrev(constraint)(solution.params) @ solution.basis

    values, loadings = jax.vmap(at)(points)
    return values.ravel(), loadings.reshape(values.size, -1)


def _of_curves(first: Solved, second: Solved) -> tuple[Array, Array]:
    """The statistic for all parameters, found from the two curves at the objects of both.

    Parameters may be nearly dependent, or far from normal, where the curve's values are neither. So the difference of
    those values is tested, in the q directions in which a curve can move. For a linear model that is Wald's test.
    """
    fits = first, second
    points = tuple(map(jnp.concatenate, zip(first.true_values, second.true_values, strict=True)))
    present = jnp.concatenate([only_present(each.setup.present, jnp.ones(each.setup.rows)) > 0 for each in fits])
    (mine, theirs), loadings = zip(*(_at_points(each, points) for each in fits), strict=True)
    variances = sum(each.solution.factor * jnp.sum(own**2, axis=1) for each, own in zip(fits, loadings, strict=True))
    # One curve may not be defined at an object of the other.
    usable = jnp.repeat(present, first.setup.model.outputs) & jnp.isfinite(mine + theirs + variances)
    weights = safe_rsqrt(jnp.where(usable, variances, 0))
    difference = weights * jnp.where(usable, mine - theirs, 0)
    weighted = [weights[:, None] * jnp.where(usable[:, None], own, 0) for own in loadings]

    def along(own: Array) -> Array:
        directions = small.solve_lower(root_of(own.T), own.T)
        errors = [_Errors(solved, directions @ each) for solved, each in zip(fits, weighted, strict=True)]
        return jnp.stack(_wald(directions @ difference, errors))

    # The two curves' directions differ a little. The mean makes the test the same whichever fit asks.
    statistic, dof = jnp.mean(jax.vmap(along)(jnp.stack(weighted)), axis=0)
    return statistic, dof


def _of_contrasts(first: Solved, second: Solved, contrast: Array) -> tuple[Array, Array]:
    errors = []
    for solved in (first, second):
        change = jax.jacfwd(solved.curve.to_params)(solved.solution.params)
        errors.append(_Errors(solved, contrast @ change @ solved.solution.basis))
    return _wald(contrast @ (first.estimates.params - second.estimates.params), errors)


@if_concrete()
def _require_uncertainty(first: Solved, second: Solved) -> None:
    """Refuse two fits that cannot say how large a difference chance would make."""
    solutions = first.solution, second.solution
    unknown = any(np.isnan(each.factor) and not each.status for each in solutions)
    if unknown or all(each.from_residuals and each.exact for each in solutions):
        raise InputError(
            "the two fits cannot be compared: their uncertainty is to come from the residuals, and "
            f"{'one has none' if unknown else 'both are exact'}. State u, or add objects"
        )


def _checked_pair(first: Solved, second: Solved, contrast: Values | None) -> Asked:
    _require_alike(first.setup, second.setup)
    _require_uncertainty(first, second)
    if contrast is None:
        return asked(second, None)
    rows = validate.as_finite("contrast", in_order_of(first.setup.model.names, contrast))
    return asked(second, hypothesis(first, np.zeros(rows.shape[:-1]), rows)[1])


def _resolved(outcome: Test, first: Solved, second: Solved, contrast: Array | None) -> Test:
    require_resolved(outcome, first, second)
    return outcome


@question(check=_checked_pair, finish=_resolved)
def test(first: Solved, second: Solved, contrast: Array | None) -> Test:
    """Whether the contrasts of the two fits differ; by default, whether any of their parameters do."""
    count = len(first.setup.free)
    if contrast is None or len(contrast) == count:
        rank = count
        statistic, dof = _of_curves(first, second)
    else:
        rank = len(contrast)
        statistic, dof = _of_contrasts(first, second, contrast)
    return Test(statistic, dof, f_sf(statistic, rank, dof))


@question(Shape.COMPOSED)
def of_curves_at(first: Solved, second: Solved, x: Values, confidence: Values) -> Interval:
    """The first curve less the second."""
    for solved in (first, second):
        require_curve(solved, "difference")
    mine, theirs = (ask(band, solved, x, confidence, simultaneous=False) for solved in (first, second))
    return between(mine, theirs, probability(first, "level", confidence))
