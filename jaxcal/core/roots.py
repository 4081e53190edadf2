"""Where a function of one number changes its sign, with derivatives by the implicit function theorem.

The search is given rising nodes, between two of which the sign changes at most once: a grid, or for a polynomial its
turning points. Lists of places are short arrays that are padded with NaN. Nothing is sorted, which is slow in a batch.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcal.base.host import shielded
from jaxcal.core import small
from jaxcal.core.numerics import choose, epsilon, safe_divide

Scalar = Callable[[Array], Array]
# The number of halvings that take a bracket which spans all decades to the last digit.
MAX_STEPS = 80


def inserted(nodes: Array, places: Array) -> Array:
    """The nodes with some more among them. NaN, or a place beyond the nodes, repeats the first or the last one."""
    for place in jnp.where(jnp.isnan(places), nodes[-1], places):
        nodes = jnp.clip(place, jnp.concatenate([nodes[:1], nodes]), jnp.concatenate([nodes, nodes[-1:]]))
    return nodes


def rising(values: Array, count: int) -> Array:
    """The lowest ``count`` of a few values, in order."""
    places = np.arange(len(values))
    before = (values[None] < values[:, None]) | ((values[None] == values[:, None]) & (places[None] < places[:, None]))
    chosen = (jnp.sum(before, axis=1)[None] == np.arange(count)[:, None]) & ~jnp.isnan(values)[None]
    return jnp.where(jnp.any(chosen, axis=1), jnp.sum(jnp.where(chosen, values[None], 0), axis=1), jnp.nan)


class Brackets(NamedTuple):
    """Pairs of places, between which the function stops or starts being positive; NaN where there is no such pair."""

    left: Array
    right: Array
    falls: Array  # it is not positive on the right. This is read off the nodes: at a root it hangs on rounding


def brackets(nodes: Array, low: Array, count: int) -> Brackets:
    """From the nodes at which the function is not positive. Of more than ``count``, those nearest to zero are kept."""
    changes = low[1:] != low[:-1]
    brackets_of_all = Brackets(jnp.where(changes, nodes[:-1], jnp.nan), jnp.where(changes, nodes[1:], jnp.nan), low[1:])
    if len(changes) <= count:
        return brackets_of_all
    distances = jnp.abs(brackets_of_all.left + brackets_of_all.right)
    places = jnp.arange(len(changes), dtype=np.int32)

    def take_nearest(state: tuple[Array, Brackets, Array]) -> tuple[Array, Brackets, Array]:
        waiting, kept, slot = state
        least = jnp.min(jnp.where(waiting, distances, jnp.inf))
        taken = places == jnp.min(jnp.where(waiting & (distances == least), places, len(places)))
        one = jax.tree.map(lambda field: jnp.sum(jnp.where(taken, field, 0)).astype(field.dtype), brackets_of_all)
        return waiting & ~taken, choose(np.arange(count) == slot, one, kept), slot + 1

    none = jnp.full(count, jnp.nan, nodes.dtype)
    start = changes, Brackets(none, none, none > 0), jnp.zeros((), np.int32)
    return lax.while_loop(lambda state: jnp.any(state[0]) & (state[2] < count), take_nearest, start)[1]


def _between(left: Array, right: Array) -> Array:
    """The middle, or that of the logarithms if the two lie decades apart."""
    near = jnp.minimum(jnp.abs(left), jnp.abs(right)) + 1
    far = jnp.maximum(jnp.abs(left), jnp.abs(right))
    return jnp.where(far > 16 * near, jnp.sign(left + right) * jnp.sqrt(near * far), (left + right) / 2)


def narrowed(function: Scalar, given: Brackets) -> Brackets:
    """Close the brackets by Newton's method, or by halving where that strays. The function takes a place in each.

    At a pole, a jump or the end of the function's domain, the two ends stay on their own sides.
    """
    low, high = choose(given.falls, (given.right, given.left), (given.left, given.right))
    eps = epsilon(low)
    first = jnp.where(jnp.abs(low) > 16 * (jnp.abs(high) + 1), high, low)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, right, at, last, count = state
        value, slope = jax.jvp(function, (at,), (jnp.ones_like(at),))
        beyond = (value <= 0) == given.falls
        known = count == 0
        left = jnp.where(beyond | known, left, at)
        right = jnp.where(beyond & ~known, at, right)
        step = -value / slope
        resolution = 2 * eps * jnp.abs(at)
        usable = jnp.isfinite(slope) & ((slope < 0) == given.falls) & (jnp.abs(step) < last)
        usable &= (left - resolution <= at + step) & (at + step <= right + resolution)
        arrived = usable & (jnp.abs(step) <= eps**0.55 * jnp.abs(at - first) + resolution)
        moved = jnp.where(usable, at + step, _between(left, right))
        ended = ~((left < _between(left, right)) & (_between(left, right) < right))
        left, right = choose(arrived & ~ended, (moved, moved), (left, right))
        return left, right, moved, jnp.where(usable, 0.6 * jnp.abs(step), jnp.inf), count + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        left, right, _, _, count = state
        return jnp.any(right - left > 2 * eps * jnp.abs(right)) & (count < MAX_STEPS)

    state: tuple[Array, ...] = given.left, given.right, first, jnp.full_like(first, jnp.inf), jnp.zeros((), np.int32)
    left, right, *_ = lax.while_loop(goes_on, improve, state)
    return Brackets(left, right, given.falls)


def crossings(function: Scalar, nodes: Array, count: int) -> Brackets:
    """NaN counts as not positive."""
    each = jax.vmap(lambda at: jnp.where(jnp.isnan(value := function(at)), -1, value))
    return narrowed(each, brackets(nodes, each(nodes) <= 0, count))


def real_roots(coefficients: Sequence[Array]) -> Array:
    """Those of a polynomial of degree 1, 2 or 3, which is given in rising powers."""
    *lower, leading = coefficients
    c, *rest = (each / leading for each in lower)
    if not rest:
        return -c[None]
    if len(rest) == 1:  # in a form that loses no digits if one root is far larger than the other
        b = lower[1]
        larger = -(b + jnp.where(b < 0, -1, 1) * jnp.sqrt(b**2 - 4 * lower[0] * leading)) / 2
        return jnp.stack([larger / leading, lower[0] / larger])
    b, a = rest  # three roots by Viete's method, or one by Cardano's
    q = (a**2 - 3 * b) / 9
    r = (2 * a**3 - 9 * a * b + 27 * c) / 54
    three = (
        -2 * jnp.sqrt(q) * jnp.cos((jnp.arccos(r / q / jnp.sqrt(q)) + 2 * jnp.pi * jnp.arange(3, dtype=q.dtype)) / 3)
    )
    part = -jnp.sign(r) * jnp.cbrt(jnp.abs(r) + jnp.sqrt(r**2 - q**3))
    return jnp.where(jnp.isnan(three), part + safe_divide(q, part), three) - a / 3


def coefficients_of(polynomial: Scalar, degree: int, like: Array) -> list[Array]:
    """In rising powers, from its values between -1 and 1."""
    places = np.linspace(-1, 1, degree + 1)
    weights = jnp.asarray(np.linalg.inv(np.vander(places, increasing=True)), like.dtype)
    return list(small.matmul(weights, jax.vmap(polynomial)(jnp.asarray(places, like.dtype))))


def follow(function: Scalar, root: Array, elsewhere: ArrayLike = 0) -> Array:
    """The same root, with the derivatives that the implicit function theorem gives it.

    If there is none, the function is evaluated ``elsewhere``, to no effect.
    """
    has_root = jnp.isfinite(root)
    at = jnp.where(has_root, lax.stop_gradient(root), elsewhere)
    traced = jax.make_jaxpr(function)(at)  # which makes arguments of the values that it closes over
    jaxpr = traced.jaxpr

    def value(at: Array, inputs: list[Array]) -> Array:
        return jax.core.eval_jaxpr(jaxpr, inputs, at)[0]

    return jnp.where(has_root, _as_root(value, at, has_root, list(traced.consts)), root)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_root(function: Callable[..., Array], at: Array, has_root: Array, inputs: list[Array]) -> Array:
    """``lax.custom_root`` would do, but later releases of JAX make it a call that no single kernel can hold."""
    return at


@_as_root.defjvp
@shielded  # JAX may call it after jaxcal has returned
def _move_of_root(function: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, has_root, inputs = primals
    at = _as_root(function, *primals)
    _, slope = jax.jvp(lambda at: function(at, inputs), (at,), (jnp.ones_like(at),))
    _, change = jax.jvp(partial(function, at), (inputs,), (tangents[-1],))
    usable = has_root & jnp.isfinite(slope)
    return at, -safe_divide(jnp.where(usable, change, 0), jnp.where(usable, slope, 0))
