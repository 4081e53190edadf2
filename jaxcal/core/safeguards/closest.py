"""Each object's nearest point on a curve that may bend back on itself, for fixed parameters.

``projection.nearest`` ends at whichever local minimum lies downhill from its start. That will do during a fit, whose
parameters move little. For parameters from anywhere, better starts are sought here, one object at a time.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.core.numerics import choose, epsilon, safe_divide, safe_sqrt
from jaxcal.core.observations import Variables
from jaxcal.core.problem import Problem
from jaxcal.core.safeguards.projection import nearest
from jaxcal.core.step import project_once
from jaxcal.core.terms import Pointwise, adjustment, point_covariances

# The nodes of a scan. The wide ones cover all places that could be nearer than the best so far, up to FARTHEST
# uncertainties away. Each narrow one covers two cells to each side of the best place, and so gains four binary digits.
NODES = 65
WIDE_SCANS = 3
NARROW_SCANS = 7
FARTHEST = 100.0
# The number of objects that are scanned side by side.
SCANNED_AT_ONCE = 4096
# A constraint has no curve to scan. Each variable is moved by these shares of the distance to the local minimum.
MOVES = (-1.0, -0.3, 0.3, 1.0)
# An object has reached a minimum when its squared move is below this power of eps (1e-6) times its chi-square.
AT_REST = 0.38


def _own_errors_alone(problem: Problem, theta: Array) -> Problem:
    """The same problem, as if no error tied one object to another."""
    terms = tuple(term for term in problem.terms(theta) if not term.is_shared)
    count = len(problem.observed)
    own = point_covariances(terms, problem.observed[0], count)
    tied = any(term.ties_variables for term in terms)
    pairs = [(i, j) for i in range(count) for j in range(i, count) if i == j or tied]
    return replace(problem, known=tuple(Pointwise(own[i, j], i, j) for i, j in pairs), components=(), functions=())


def _shared_part(problem: Problem, theta: Array, params: Array, shift: Variables) -> Array:
    """The part (d, n) of a shift that is put down to the errors which all objects share."""
    projection = project_once(problem, theta, params, shift)
    dual, amplitudes = projection.structure.solve(projection.misclosure)
    shared = [term for term in problem.terms(theta) if term.is_shared]
    return jnp.stack(adjustment(shared, projection.linearisation.slopes, dual[0], amplitudes[:, 0]))


def _scan_object(miss: Callable[[Array], Array], covariance: Array, response: int, shift: Array) -> Array:
    """The shift (d,) to one object's nearest point, by scans along each predictor. ``miss`` is f(x) - y at a shift."""
    is_response = np.arange(len(shift)) == response
    deviations = safe_sqrt(jnp.diagonal(covariance))
    regression = jnp.where(is_response, 0, safe_divide(covariance[response], deviations**2))
    unexplained = safe_sqrt(covariance[response, response] - regression @ covariance[response])
    shares = jnp.linspace(-1, 1, NODES, dtype=shift.dtype)

    def on_curve(shift: Array) -> Array:
        return shift + jnp.where(is_response, miss(shift), 0)

    def best_on_chords(predictor: int, shift: Array, places: Array) -> tuple[Array, Array]:
        """The nearest place, and its distance. Chords do not step over a narrow valley, as the nodes alone would."""
        nodes = jax.vmap(lambda place: on_curve(shift.at[predictor].set(place * deviations[predictor])))(places)
        heights = nodes[:, response] - nodes @ regression
        # For an exact y the nearest point is a root, to which a tiny uncertainty leads too.
        unit = jnp.where(unexplained > 0, unexplained, epsilon(shift) ** 0.25 * jnp.nanmedian(jnp.abs(heights)))
        whitened = jnp.where(is_response, heights[:, None] / unit, safe_divide(nodes, deviations))
        starts = whitened[:-1]
        chords = jnp.diff(whitened, axis=0)
        along = safe_divide(-jnp.sum(starts * chords, axis=1), jnp.sum(chords**2, axis=1)).clip(0, 1)
        distances = jnp.linalg.norm(starts + along[:, None] * chords, axis=1)
        best = jnp.argmin(jnp.where(jnp.isfinite(distances), distances, jnp.inf))
        return places[best] + along[best] * (places[1] - places[0]), distances[best]

    def scan(predictor: int, shift: Array, number: Array, window: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, reach = window
        place, distance = best_on_chords(predictor, shift, centre + reach * shares)
        cell = 2 * reach / (NODES - 1)
        wide = 0 * centre, jnp.fmin(reach, distance + cell)
        return choose(number + 1 < WIDE_SCANS, wide, (place, 2 * cell))

    for predictor in np.flatnonzero(~is_response).tolist():
        everywhere = jnp.zeros((), shift.dtype), jnp.full((), FARTHEST, shift.dtype)
        place, _ = lax.fori_loop(0, WIDE_SCANS + NARROW_SCANS, partial(scan, predictor, shift), everywhere)
        shift = shift.at[predictor].set(place * deviations[predictor])
    return on_curve(shift)


def _starts_on_curve(alone: Problem, params: Array, start: Array, response: int) -> Array:
    offsets = jnp.zeros_like(start[0]) if alone.offset is None else alone.offset[0]
    covariances = point_covariances(alone.known, start[0], len(start))

    def of_object(own: tuple[Array, ...]) -> Array:
        observed, covariance, offset, shift = own
        return _scan_object(
            lambda shift: alone.constraint(tuple(observed + shift), tuple(params)) - offset, covariance, response, shift
        )

    by_object = jnp.stack(alone.observed).T, jnp.moveaxis(covariances, -1, 0), offsets, start.T
    return lax.map(of_object, by_object, batch_size=min(len(offsets), SCANNED_AT_ONCE)).T[None]


def _starts_all_round(alone: Problem, params: Array, start: Array) -> Array:
    deviations = safe_sqrt(jnp.stack(alone.variances(params[:0])))
    radius = safe_sqrt(_distances(alone, params, start)[0])
    directions = np.concatenate([share * np.eye(len(start), dtype=start.dtype) for share in MOVES])
    return directions[:, :, None] * deviations * radius


def _distances(alone: Problem, params: Array, shift: Array) -> tuple[Array, Array]:
    """Each object's chi-square (n,) at a shift, and the square of the move that it would still make."""
    projection = project_once(alone, params[:0], params, tuple(shift))
    squares = projection.misclosure[0].reshape(-1, shift.shape[1]) ** 2
    moves = safe_divide((jnp.stack(projection.shift) - shift) ** 2, jnp.stack(alone.variances(params[:0])))
    return jnp.sum(squares, axis=0), jnp.sum(moves, axis=0)


def _best_for_each(alone: Problem, params: Array, start: Array, response: int | None) -> tuple[Array, Array]:
    """The shift (d, n) to the lowest minimum that each object reaches from any start, and whether all reach one."""
    eps = jnp.asarray(epsilon(params), params.dtype)

    def descend(begin: Array) -> Array:
        return jnp.stack(nearest(alone, params[:0], params, tuple(begin), eps)[0])

    def judged(shift: Array) -> Array:
        """With the move that is left, so that a place which has not quite settled does not look the better for it."""
        chi2, move = _distances(alone, params, shift)
        return jnp.where(move <= eps**AT_REST * (1 + chi2), chi2 + move, jnp.inf)

    if response is None:
        others = _starts_all_round(alone, params, start)
    else:
        others = _starts_on_curve(alone, params, start, response)
    # Far outside a sharp bend the descent swings, and cannot improve on a scan. So the starts are candidates too.
    shifts = jnp.concatenate([lax.map(descend, jnp.concatenate([start[None], others])), others])
    chi2 = lax.map(judged, shifts)
    best = jnp.take_along_axis(shifts, jnp.argmin(chi2, axis=0)[None, None], axis=0)[0]
    return best, jnp.all(jnp.isfinite(jnp.min(chi2, axis=0)))


def closest(
    problem: Problem, theta: Array, params: Array, start: Variables, response: int | None
) -> tuple[Variables, Array]:
    """The shift of the true values at which chi-square is least, and whether it has settled.

    ``response`` is the variable that a curve gives; None for a constraint. Where errors tie the objects together, each
    object's own best place is only a second start for all of them, and the better of the two ends is taken.
    """
    alone = _own_errors_alone(problem, theta)
    if not any(term.is_shared or term.is_dense or term.is_serial for term in problem.terms(theta)):
        best, settled = _best_for_each(alone, params, jnp.stack(start), response)
        return tuple(best), settled

    @jax.jit
    def descend(begin: Variables) -> tuple[Variables, Array]:
        shift, settled = nearest(problem, theta, params, begin, jnp.asarray(epsilon(params), params.dtype))
        return shift, jnp.where(settled, project_once(problem, theta, params, shift).chi2, jnp.inf)

    local, local_chi2 = descend(start)
    local = choose(jnp.isfinite(local_chi2), local, start)
    shared = _shared_part(problem, theta, params, local)
    alone = replace(alone, observed=tuple(jnp.stack(alone.observed) + shared))
    own, _ = _best_for_each(alone, params, jnp.stack(local) - shared, response)
    other, other_chi2 = descend(tuple(shared + own))
    return choose(other_chi2 < local_chi2, other, local), jnp.isfinite(jnp.fmin(other_chi2, local_chi2))
