"""The x at which the curve gives a new y, and its confidence set (Fieller's, for any curve)."""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base.formatting import among, interval_table
from jaxcal.base.results import result
from jaxcal.base.types import Values
from jaxcal.calibration.estimation.curves import as_x
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import at_point
from jaxcal.calibration.inference.checks import NewValues, Uncertainties, new_responses, probability
from jaxcal.calibration.inference.intervals import ConfidenceSet, kind_of, notes_of, of_new_values, shapes_of
from jaxcal.calibration.inference.questions import Asked, Shape, asked, question
from jaxcal.calibration.models.builtin import Plane, Polynomial
from jaxcal.core.distributions import coverage_factor
from jaxcal.core.numerics import at_least, safe_sqrt
from jaxcal.core.observations import Variables
from jaxcal.core.roots import (
    Scalar,
    brackets,
    coefficients_of,
    crossings,
    follow,
    inserted,
    narrowed,
    real_roots,
    rising,
)
from jaxcal.runtime.devices import entry_point

# How many roots, and pieces of the confidence set, are kept: those nearest to the calibrated range.
KEPT = 6
# Places s are measured in half-widths of the calibrated range. A curve whose inverse has no closed form is scanned on
# a grid that is even within twice that range, and geometric beyond.
_OUTER = 2 * np.exp(np.cumsum(np.geomspace(0.02, 1.5, 96)))
GRID = np.concatenate([-_OUTER[::-1], np.linspace(-2, 2, 257), _OUTER])


@entry_point
@result
class Inverse(ConfidenceSet):
    """The x that gives each y.

    ``value`` is the one root in the calibrated range or, with none there, the nearest outside it. It is NaN with no
    root, or several in the range. ``pieces`` is the confidence set; ``lower`` and ``upper`` enclose the pieces
    that hold ``value`` or reach into the range, so for two rays they are infinite.

    Attributes:
        roots: (..., 6), every x that gives y, rising and padded with NaN.
    """

    roots: Array = None  # type: ignore[assignment]

    def _text(self) -> str:
        return interval_table(self, (), notes_of_inverse(self))


def notes_of_inverse(inverse: Inverse) -> list[str]:
    """For each value, what its two ends do not say."""
    notes = []
    inverse = jax.device_get(inverse)
    columns = (np.ravel(inverse.kind), np.ravel(inverse.extrapolated), np.reshape(inverse.roots, (-1, KEPT)))
    for shape, note, kind, outside, roots in zip(shapes_of(inverse), notes_of(inverse), *columns, strict=True):
        roots = roots[~np.isnan(roots)]
        listed = ", ".join(among(root, np.min(np.diff(roots), initial=np.inf)) for root in roots)
        several = "," in listed and bool(outside or kind == "several roots")
        notes.append("; ".join(filter(None, [shape, f"the roots are {listed}" * several, note])))
    return notes


def _degree(solved: Solved) -> int | None:
    """That of the curve in the x that is sought, if its inverse has a closed form."""
    model = solved.setup.model
    if model.straight or isinstance(model, Plane):
        return 1
    return 2 if model == Polynomial(2) and solved.frame is not None else None


def _roots_on_grid(miss: Scalar, grid: Array, monotone: bool) -> tuple[Array, Array]:
    """The roots, and the grid with the curve's turning points added, between which two roots cannot hide."""
    if not monotone:
        grid = inserted(grid, crossings(jax.grad(miss), grid, KEPT).left)
    left, right, falls = crossings(miss, grid, 2 if monotone else KEPT)
    low, slope = jax.vmap(jax.value_and_grad(miss))(left)
    high = jax.vmap(miss)(right)
    # At a pole the curve also changes sign, but against its own slope.
    genuine = (jnp.where(falls, -slope, slope) >= 0) & jnp.isfinite(low + high)
    # What lies beyond a pole outside the range is another branch of the curve.
    poles = jnp.where(~genuine & (jnp.abs(right) > 1), right, jnp.nan)
    beyond = jnp.any(right[:, None] / poles[None] > 1, axis=1)
    return jnp.where(genuine & ~beyond, right, jnp.nan), grid


def _turns_of_the_square(miss: list[Array], reach: Scalar) -> Array:
    """Where miss^2 - reach^2 turns, for a polynomial with these coefficients."""
    powers = coefficients_of(lambda s: -(reach(s) ** 2), 2 * (len(miss) - 1), miss[0])
    for (j, first), (k, second) in itertools.product(enumerate(miss), repeat=2):
        powers[j + k] += first * second
    return real_roots([power * each for power, each in enumerate(powers)][1:])


def _pieces(miss: Scalar, reach: Scalar, nodes: Array, roots: Array, lowest: Array, count: int) -> Array:
    """The intervals (count, 2) on which |miss| does not exceed the reach. Each root lies in one, and is a node."""

    def excess(s: Array, sign: Array | float = jnp.nan) -> Array:
        """Beside a root the sign of the miss is given, for the sake of the slope there. The reach may overflow."""
        value = miss(s)
        allowed = reach(s)
        return jnp.where(jnp.isnan(sign), jnp.sign(value), sign) * value - jnp.where(
            jnp.isnan(allowed), jnp.inf, allowed
        )

    inside = jax.vmap(lambda s: (excess(s) <= 0) | jnp.any(s == roots))(nodes)
    given = brackets(nodes, inside, 2 * KEPT - 2)
    signs = jnp.sign(jax.vmap(miss)(jnp.where(given.falls, given.left, given.right)))
    left, right, opens = narrowed(lambda s: jax.vmap(excess)(s, signs), given)
    lows = jnp.where(opens, right, jnp.nan)
    highs = jnp.where(opens, jnp.nan, left)
    # With more pieces than are kept, the outermost ones stand open.
    first = jnp.where(inside[0], lowest, jnp.where(jnp.nanmin(highs) < jnp.nanmin(lows), -jnp.inf, jnp.nan))
    last = jnp.where(inside[-1] | (jnp.nanmax(lows) > jnp.nanmax(highs)), jnp.inf, jnp.nan)
    return jnp.stack([rising(jnp.append(lows, first), count), rising(jnp.append(highs, last), count)], axis=1)


def _padded(values: Array) -> Array:
    return jnp.concatenate([values, jnp.full((KEPT - len(values), *values.shape[1:]), jnp.nan, values.dtype)])


class _Question(NamedTuple):
    """One new y, with the other predictors' values, and all that is differentiated."""

    solved: Solved
    y: Array
    own: at_point.Variance  # of the reading of y, and of the new object's deviation from the curve
    others: tuple[Array, ...]
    their_variances: tuple[at_point.Variance, ...]


def _invert(
    sought: int, solved: Solved, confidence: Array, values: Variables, us: Uncertainties, replicates: Variables
) -> Inverse:
    setup = solved.setup
    x0, y0 = solved.curve.origin
    low, high = (end(lax.stop_gradient(setup.means[sought] - x0)) for end in (jnp.min, jnp.max))
    centre = (low + high) / 2
    half = jnp.where(high > low, (high - low) / 2, jnp.abs(high))
    edge = lax.stop_gradient((setup.model.lowest - x0 - centre) / half)
    variables = setup.response, *(k for k in setup.predictors if k != sought)
    reading, *given = (
        at_point.new_reading(solved, *each) for each in zip(variables, values, us, replicates, strict=True)
    )
    own = reading.variance.plus(at_point.new_object(solved, values[0]).variance)
    asked = _Question(solved, values[0], own, values[1:], tuple(each.variance for each in given))

    def point(others: tuple[Array, ...], s: Array) -> Array:
        return as_x((*others[:sought], centre + half * s, *others[sought:]))

    def miss(asked: _Question, s: Array) -> Array:
        return jnp.where(s < edge, jnp.nan, at_point.height(asked.solved, point(asked.others, s)) - (asked.y - y0))

    def other_slopes(asked: _Question, s: Array) -> tuple[Array, ...]:
        return jax.grad(lambda others: at_point.height(asked.solved, point(others, s)))(asked.others) if given else ()

    def variance(asked: _Question, s: Array) -> at_point.Variance:
        curve = at_point.variance_along(asked.solved.solution, at_point.loadings(asked.solved, point(asked.others, s)))
        for slope, theirs in zip(other_slopes(asked, s), asked.their_variances, strict=True):
            curve = curve.plus(theirs, jnp.where(theirs.value == 0, 0, slope) ** 2)
        return asked.own.plus(curve)

    def reach(asked: _Question, factor: Array, s: Array) -> Array:
        return factor * safe_sqrt(variance(asked, s).adjusted)

    def to_x(s: Array) -> Array:
        return at_least(x0 + (centre + half * s), setup.model.lowest)

    frozen = lax.stop_gradient(asked)
    degree = _degree(solved)
    nodes = jnp.asarray(GRID, asked.y.dtype)
    if degree is None:
        roots, nodes = _roots_on_grid(partial(miss, frozen), jnp.maximum(nodes, edge), setup.model.monotone)
    else:
        coefficients = coefficients_of(partial(miss, frozen), degree, asked.y)
        roots = real_roots(coefficients)
        roots = jnp.where(jnp.abs(roots) < GRID[-1], roots, jnp.nan)
        nodes = jnp.asarray(GRID[[0, -1]], asked.y.dtype)
    roots = rising(roots, len(roots))
    is_root = ~jnp.isnan(roots)
    within = is_root & ~at_point.beyond(solved, sought, to_x(roots))
    unique = jnp.any(is_root) & (jnp.sum(within) <= 1)
    distances = jnp.where(within, 0, jnp.where(is_root, jnp.abs(roots), jnp.inf))
    nearest = is_root & (
        distances <= jnp.min(distances) * (1 + 1e-6)
    )  # XLA may round two copies of a value differently
    best = nearest & ~jnp.any(np.tri(len(roots), k=-1, dtype=bool) & nearest[None], axis=1)
    followed = jax.vmap(partial(follow, partial(miss, asked)))(roots)
    chosen = jnp.sum(jnp.where(best, followed, 0))

    there = variance(asked, chosen)
    dof = at_point.effective_dof(solved, there)
    factor = coverage_factor(confidence, dof)
    allowed = partial(reach, frozen, lax.stop_gradient(factor))
    nodes = inserted(nodes, roots if degree is None else jnp.append(roots, _turns_of_the_square(coefficients, allowed)))
    pieces = _pieces(partial(miss, frozen), allowed, nodes, roots, edge, KEPT if degree is None else degree + 1)
    pieces = jnp.vectorize(partial(follow, lambda s: jnp.abs(miss(asked, s)) - reach(asked, factor, s)))(pieces)

    lows, highs = pieces.T
    counted = ((lows <= chosen) & (chosen <= highs) & jnp.any(is_root)) | ((lows <= 1) & (highs >= -1))
    unbounded = jnp.isinf(lows) | jnp.isinf(highs)
    counted |= unbounded & jnp.any(counted & unbounded)
    # Far enough out any extrapolated curve is uncertain enough to allow y. Such pieces, with no root, say nothing.
    kept = counted | jnp.any((lows[:, None] <= roots[None]) & (roots[None] <= highs[:, None]), axis=1)
    listed = jnp.stack([rising(jnp.where(kept, ends, jnp.nan), len(ends)) for ends in (lows, highs)], axis=1)
    lower, upper = (rising(jnp.where(counted, ends, jnp.nan), 1)[0] for ends in (lows, -highs))
    number = jnp.sum(counted)
    outside = ~jnp.any(within)
    upper = -upper
    kind = jnp.where(unique, kind_of(number, lower, upper), jnp.where(jnp.any(is_root), 5, 6))

    slope = jax.grad(lambda s: miss(asked, s))(chosen) / half
    theirs = (-each.shared * along for each, along in zip(given, other_slopes(asked, chosen), strict=True))
    shared = jnp.concatenate([-at_point.loadings(solved, point(asked.others, chosen)), reading.shared, *theirs]) / slope
    for variable, value in zip(variables[1:], asked.others, strict=True):
        outside |= at_point.beyond(solved, variable, value)
    in_x = jax.tree.map(lambda part: part / slope**2, there)
    return Inverse(
        value=jnp.where(unique, to_x(chosen), jnp.nan),
        u=jnp.where(unique, safe_sqrt(there.value) / jnp.abs(slope), jnp.nan),
        lower=to_x(lower),
        upper=to_x(upper),
        dof=dof,
        extrapolated=unique & outside,
        _shared=jnp.where(unique, shared, jnp.nan),
        exact_reading=reading.variance.value == 0,
        roots=_padded(to_x(followed)),
        pieces=_padded(to_x(listed)),
        _kind=kind,
        _unshared=at_point.unshared(solved.solution, in_x, shared, [reading, *given]),
    )


def _checked_responses(
    solved: Solved,
    y: Values,
    u: Values | None,
    replicates: Values,
    confidence: Values,
    given: Values | None,
    u_given: Values | None,
) -> Asked:
    sought, new = new_responses(solved, "inverse", y, u, replicates, given, u_given)
    return asked(new, probability(solved, "level", confidence), sought=sought)


@question(Shape.VALUES, _checked_responses, of_new_values)
def inverse(solved: Solved, new: NewValues, confidence: Array, *, sought: int) -> Inverse:
    return at_point.each(partial(_invert, sought, solved, confidence), *new, chunk=512)
