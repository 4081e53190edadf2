"""Operations on whole arrays whose last axis is the lanes. A rule returns None where it does not apply."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.runtime.lanes.cells import STYLE, Params, stored

# Dense algebra up to this size is written out across the lanes; above it, LAPACK is faster.
SMALL = 16


def _dot(params: Params, shape: tuple[int, ...], left: Array, right: Array) -> Array | None:
    (left_summed, right_summed), (left_batch, right_batch) = params["dimension_numbers"]
    if left_batch or np.prod([left.shape[axis] for axis in left_summed]) > SMALL:
        return None
    count = len(left_summed)
    left, right = jnp.moveaxis(left, left_summed, range(count)), jnp.moveaxis(right, right_summed, range(count))
    left_free, right_free = left.ndim - 1 - count, right.ndim - 1 - count
    left = jnp.expand_dims(left, range(count + left_free, count + left_free + right_free))
    right = jnp.expand_dims(right, range(count, count + left_free))
    return jnp.sum(left * right, axis=tuple(range(count)))


def _cholesky(params: Params, shape: tuple[int, ...], matrix: Array) -> Array | None:
    if matrix.ndim != 3 or len(matrix) > SMALL:
        return None
    columns: list[Array] = []
    for j in range(len(matrix)):
        rest = matrix[:, j] - sum(column * column[j : j + 1] for column in columns)
        below = np.arange(len(matrix))[:, None] >= j
        columns.append(stored(jnp.where(below, rest * stored(1 / jnp.sqrt(rest[j : j + 1])), 0)))
    # As with LAPACK, a matrix that is not positive definite gives NaN throughout.
    return jnp.where(columns[-1][-1] > 0, jnp.stack(columns, axis=1), jnp.nan)


def _triangular_solve(params: Params, shape: tuple[int, ...], lower: Array, right: Array) -> Array | None:
    if (
        lower.ndim != 3
        or len(lower) > SMALL
        or params["unit_diagonal"]
        or not (params["lower"] and params["left_side"])
    ):
        return None
    size, transposed = len(lower), params["transpose_a"]
    rows: dict[int, Array] = {}
    for j in reversed(range(size)) if transposed else range(size):
        known = sum((lower[k, j] if transposed else lower[j, k])[None] * row for k, row in rows.items())
        rows[j] = stored((right[j] - known) * stored(1 / lower[j, j])[None])
    return jnp.stack([rows[j] for j in range(size)])


def _by_network(values: Array) -> Array:
    """Sort the first axis by Batcher's (1968) bitonic network, whose comparisons are the same in every lane."""
    size = len(values)
    places = jnp.arange(size, dtype=np.int32)

    def exchange(values: Array, mask: Array) -> tuple[Array, None]:
        partners = jnp.where(places ^ mask < size, places ^ mask, places)
        others = values.at[partners].get(mode="promise_in_bounds")
        is_first = jnp.expand_dims(places < partners, range(1, values.ndim))
        first = jnp.where(is_first, values, others)
        second = jnp.where(is_first, others, values)
        return jnp.where((second < first) | jnp.isnan(first), others, values), None

    # Sorted runs are merged in pairs: each place is compared with its mirror image, and then at halving distances.
    masks = []
    for power in range((size - 1).bit_length()):
        masks += [2 ** (power + 1) - 1, *(2**lower for lower in reversed(range(power)))]
    return lax.scan(exchange, values, jnp.array(masks, np.int32))[0]


def _with_zeros_in_order(ordered: Array, given: Array) -> Array:
    """A stable sort leaves 0 and -0 in their order, and the network does not. So their signs are sorted by place."""
    place_and_sign = 2 * lax.broadcasted_iota(np.int32, given.shape, 0) + jnp.signbit(given).astype(np.int32)
    marks = jnp.where(given == 0, place_and_sign, jnp.where(given < 0, np.int32(-1), np.int32(2 * len(given))))
    zeros = jnp.where(_by_network(marks) % 2 == 1, -0.0, 0.0).astype(given.dtype)
    return jnp.where(ordered == 0, zeros, ordered)


def _sort(params: Params, shape: tuple[int, ...], values: Array, *companions: Array) -> Array | None:
    """On a CPU, XLA would sort one lane at a time, with a call for each comparison."""
    axis = params["dimension"]
    if companions or shape[axis] < 2 or not STYLE.get().stores:
        return None
    given = jnp.moveaxis(values, axis, 0)
    ordered = _by_network(given)
    if jnp.issubdtype(given.dtype, jnp.floating):
        has_negative_zero = jnp.any((given == 0) & jnp.signbit(given))
        ordered = lax.cond(has_negative_zero, _with_zeros_in_order, lambda ordered, _: ordered, ordered, given)
    return jnp.moveaxis(ordered, 0, axis)


Rule = Callable[..., Array | None]
MOVES: dict[str, Rule] = {
    "concatenate": lambda p, shape, *arrays: lax.concatenate(arrays, p["dimension"]),
    "reshape": lambda p, shape, a: a.reshape(shape) if p["dimensions"] is None else None,
    "sort": _sort,
    "stack": lambda p, shape, *arrays: jnp.stack(arrays, p["axis"]),
}
# For operands and a result of one real type.
ALGEBRA: dict[str, Rule] = {"cholesky": _cholesky, "dot_general": _dot, "triangular_solve": _triangular_solve}
