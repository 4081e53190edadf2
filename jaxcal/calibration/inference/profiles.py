"""Profile intervals: the values of a parameter at which chi-square, with the others refitted, stays near its least.

The variance components stay at their estimates. The rise that ends an interval is the one that the linearised model
has at the end of its own, so the two agree where the model is linear, small samples included.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base.errors import InputError
from jaxcal.calibration.estimation.problems import make_problem
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference.checks import checked_level
from jaxcal.calibration.inference.intervals import ConfidenceSet, confint, half_widths, kind_of, with_provenance
from jaxcal.calibration.inference.questions import question
from jaxcal.core import small
from jaxcal.core.bounds import inside
from jaxcal.core.numerics import Tree, safe_divide
from jaxcal.core.profiling import ProfileTarget, rough_height, walk
from jaxcal.core.step import take_step


def is_linear(setup: Setup) -> bool:
    """Whether chi-square is a quadratic in the parameters."""
    return setup.model.linear and setup.has_exact_x


def _on_both_sides(function: Callable[[ProfileTarget, Array, Array], Tree], solved: Solved, confidence: Array) -> Tree:
    """``function(target, own, way)`` below and above each free parameter, with results (2, q)."""
    solution = solved.solution
    estimates = solved.estimates
    free = np.array(solved.setup.free)
    problem = make_problem(solved.data, offset=solution.offset)
    params = estimates.params[free]
    shift = solution.shift if problem.curved else ()
    step = take_step(problem, solution.theta, params, shift)
    cov = estimates.cov[free][:, free]
    widths = half_widths(solved, confidence)[0][free]
    stderr = estimates.stderr[free]
    rises = solution.factor * (widths / stderr) ** 2
    if solved.setup.options.second_order or solution.sandwich:
        # Chi-square's own curvature holds half of the second order's widening, and none of the sandwich's.
        basis = small.solve_lower(step.lower, jnp.eye(len(free), dtype=params.dtype))
        widening = stderr / jnp.sqrt(solution.factor * jnp.sum(basis**2, axis=0))
        rises = rises * widening ** (2 if solution.sandwich else 1)
    ways = cov * safe_divide(widths, stderr**2)[:, None]
    own = np.eye(len(free), dtype=bool)
    least_scale = jnp.where(solution.from_residuals, 0, 1).astype(params.dtype)

    def one(each: tuple[Array, Array, Array]) -> Tree:
        return function(
            ProfileTarget(problem, solution.theta, least_scale, params, shift, step.chi2, each[0]), *each[1:]
        )

    ends = lax.map(one, (jnp.tile(rises, 2), jnp.tile(own, (2, 1)), jnp.concatenate([-ways, ways])))
    return jax.tree.map(lambda leaf: leaf.reshape(2, len(free)), ends)


@jax.custom_jvp
def _without_derivative(tree: Tree) -> Tree:
    return tree


@_without_derivative.defjvp
def _refuse(primals: object, tangents: object) -> NoReturn:
    raise InputError("a profile interval cannot be differentiated: use confint() without method='profile'")


@question(check=checked_level, finish=with_provenance)
def profile(solved: Solved, confidence: Array) -> ConfidenceSet:
    setup = solved.setup
    plain = confint(solved, confidence)
    near = jnp.stack([plain.lower, plain.upper])
    far = jnp.full((2, len(plain.value)), jnp.nan, plain.value.dtype)
    limits = jnp.stack([near[0] - jnp.inf, near[1] + jnp.inf]) if setup.bounds is None else setup.bounds
    if not is_linear(setup) or setup.bounds is not None:
        ends = _on_both_sides(walk, *_without_derivative((solved, confidence)))
        free = np.array(setup.free)
        place = np.minimum(np.searchsorted(free, np.arange(len(plain.value))), len(free) - 1)
        walked = np.isin(np.arange(len(plain.value)), free) & (plain.u != 0)
        near = jnp.where(walked, ends.near[:, place], near)
        far = jnp.where(walked, ends.far[:, place], far)
    # What ran off below comes in from above, and the other way round. A piece that reaches the interval joins it.
    low = jnp.where(far[1] >= near[0], limits[0], near[0])
    high = jnp.where(far[0] <= near[1], limits[1], near[1])
    below = far[1] < near[0]
    above = far[0] > near[1]
    second = jnp.where(below, jnp.stack([limits[0], far[1]]), jnp.where(above, jnp.stack([far[0], limits[1]]), jnp.nan))
    pieces = jnp.stack(
        [jnp.where(below, second, jnp.stack([low, high])), jnp.where(below, jnp.stack([low, high]), second)]
    )
    lower = jnp.where(below, limits[0], low)
    upper = jnp.where(above, limits[1], high)
    fields: dict[str, Any] = vars(plain) | {"lower": lower, "upper": upper}
    kind = kind_of(1 + (below | above), lower, upper)
    return ConfidenceSet(
        **fields, pieces=jnp.moveaxis(pieces, -1, 0), _kind=kind, _level=jnp.full_like(lower, confidence)
    )


@question(check=checked_level)
def heights_at_linearised_ends(solved: Solved, confidence: Array) -> Array:
    """(2, q): roughly, how far out each end is by the profile, over how far it should be. 1 if a bound cuts it off."""

    def height(target: ProfileTarget, own: Array, way: Array) -> Array:
        end = target.params + way
        return jnp.where(jnp.any(inside(target.problem.bounds, end) != end), 1, rough_height(target, own, way))

    return _on_both_sides(height, solved, confidence)
