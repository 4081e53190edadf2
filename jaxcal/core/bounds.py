"""Steps of the linearised model that keep the parameters within their bounds.

The model is |L'd + c|^2 for a change d, with the Cholesky factor L of the normal matrix and the coordinates c.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcal.core import small
from jaxcal.core.numerics import epsilon, safe_divide

# A pull that is no larger than this many roundings of the step counts as none.
ROUNDINGS = 64
# After this many changes for each parameter, no bound lets go any more: rounding could make the changes circle.
CHANGES = 4


class Bounds(NamedTuple):
    """Each is (p,), and infinite where there is no bound."""

    lower: Array
    upper: Array


def _holding(lower: Array, coordinates: Array, held: Array, change: Array) -> Array:
    """The best change whose ``held`` entries are those of ``change``."""
    change = jnp.where(held, change, 0)
    left = coordinates + small.matmul(lower.T, change)
    reduced, along = small.orthogonalise((jnp.concatenate([jnp.where(held[:, None], 0, lower), left[None]]),))
    return change - small.solve_lower(reduced, along, transposed=True)


class _ActiveSet(NamedTuple):
    sides: Array  # as ``_sides_held`` gives them
    change: Array  # of the parameters so far
    changes: Array
    has_changed: Array


def _sides_held(bounds: Bounds, params: Array, lower: Array, coordinates: Array) -> Array:
    """For each parameter, -1 or 1 if the step ends on its lower or upper bound, and else 0.

    This is the active-set method (Nocedal and Wright, Numerical Optimization, algorithm 16.3). The free parameters go
    towards their best values until one meets a bound, which then holds it. When none does, the one that pulls inwards
    hardest is let go.
    """
    below = bounds.lower - params
    above = bounds.upper - params
    places = jnp.arange(len(params))
    norms = jnp.sqrt(jnp.sum(lower**2, axis=1))
    noise = ROUNDINGS * epsilon(params) * jnp.sum(jnp.abs(coordinates))

    def advance(last: _ActiveSet) -> _ActiveSet:
        way = _holding(lower, coordinates, last.sides != 0, last.change) - last.change
        room = jnp.where(way < 0, below, above) - last.change
        shares = jnp.where((last.sides == 0) & (way != 0), safe_divide(room, way), jnp.inf)
        meets_bound = (places == jnp.argmin(shares)) & (shares < 1)
        change = last.change + jnp.clip(jnp.min(shares), 0, 1) * way

        gradient = small.matmul(lower, coordinates + small.matmul(lower.T, change))
        pulls = jnp.where(below < above, last.sides * safe_divide(gradient, norms), 0)
        pulls_hardest = (places == jnp.argmax(pulls)) & (pulls > noise)
        is_freed = pulls_hardest & ~jnp.any(meets_bound) & (last.changes < CHANGES * len(params))
        sides = jnp.where(meets_bound, jnp.where(way < 0, -1, 1), jnp.where(is_freed, 0, last.sides))
        return _ActiveSet(sides, change, last.changes + 1, jnp.any(meets_bound | is_freed))

    touching = jnp.where(below >= 0, -1, jnp.where(above <= 0, 1, 0))
    start = _ActiveSet(touching, jnp.zeros_like(params), jnp.array(0), jnp.array(True))
    return lax.while_loop(lambda last: last.has_changed, advance, start).sides


@jax.jit
def landing(bounds: Bounds | None, params: Array, lower: Array, coordinates: Array) -> Array:
    """The parameters after the Gauss-Newton step. One that a bound holds equals it exactly, and has its derivative."""
    if bounds is None:
        return params - small.solve_lower(lower, coordinates, transposed=True)
    sides = _sides_held(*lax.stop_gradient((bounds, params, lower, coordinates)))
    walls = jnp.where(sides < 0, bounds.lower, jnp.where(sides > 0, bounds.upper, params))
    return jnp.where(
        sides == 0, inside(bounds, params + _holding(lower, coordinates, sides != 0, walls - params)), walls
    )


def allowed(bounds: Bounds | None, params: Array, lower: Array, coordinates: Array) -> Array:
    """The coordinates of that step."""
    if bounds is None:
        return coordinates
    return small.matmul(lower.T, params - landing(bounds, params, lower, coordinates))


def inside(bounds: Bounds | None, params: Array) -> Array:
    """The nearest values within the bounds."""
    if bounds is None:
        return params
    return jnp.where(params < bounds.lower, bounds.lower, jnp.where(params > bounds.upper, bounds.upper, params))
