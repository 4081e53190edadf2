"""Algebra of small matrices as array operations, because a LAPACK call for each lane of a batch is far slower.

Matrix axes come first; any further axes run over points. Each function is traced once for each shape.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.core.numerics import epsilon, safe_divide, safe_rsqrt, safe_sqrt

State = TypeVar("State")
# k vectors that are stored in pieces, each piece of shape (k, length).
Vectors = tuple[Array, ...]
# What Gram-Schmidt leaves of a dependent vector is rounding, eps^2 of its square. This power (1e-22) allows 5e4 times
# that in length, and still passes the powers of x up to the degree 20.
DEPENDENT = 1.4
# Up to this size, the steps of an elimination are written out. Beyond it they are a loop, so the program stops growing.
WRITTEN_OUT = 5


def _eliminate(
    step: Callable[[State, Array | int], tuple[State, Array]], state: State, size: int, reverse: bool = False
) -> tuple[State, Array]:
    """``lax.scan`` over the pivots. The results are stacked on their first axis."""
    if size > WRITTEN_OUT:
        return lax.scan(step, state, jnp.arange(size), reverse=reverse)
    results = {}
    for j in reversed(range(size)) if reverse else range(size):
        state, results[j] = step(state, j)
    return state, jnp.stack([results[j] for j in range(size)])


def _entry(array: Array, j: Array | int, axis: int = 0) -> Array:
    take = lax.index_in_dim if isinstance(j, int) else lax.dynamic_index_in_dim
    return take(array, j, axis, keepdims=False)  # type: ignore[arg-type]


@jax.jit
def diagonal(matrix: Array) -> Array:
    """Of a (k, k) matrix, without the gather that ``jnp.diagonal`` compiles."""
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


@jax.jit
def matmul(left: Array, right: Array) -> Array:
    """(i, j) times (j, ...)."""
    return jnp.sum(left.reshape(left.shape + (1,) * (right.ndim - 1)) * right[None], axis=1)


@jax.jit
def gram(left: Vectors, right: Vectors) -> Array:
    """All inner products, (k_left, k_right)."""
    products = [jnp.sum(a[:, None] * b[None], axis=-1) for a, b in zip(left, right, strict=True)]
    return sum(products[1:], products[0])


@partial(jax.jit, static_argnames="semidefinite")
def cholesky(matrix: Array, semidefinite: bool = False) -> Array:
    """The lower factor of a (k, k, ...) matrix. A zero pivot gives a zero column if ``semidefinite``, else NaN."""
    rows = np.arange(len(matrix)).reshape((-1,) + (1,) * (matrix.ndim - 2))

    def step(matrix: Array, j: Array | int) -> tuple[Array, Array]:
        column = _entry(matrix, j, 1)
        pivot = _entry(column, j)[None]
        column = safe_divide(column, safe_sqrt(pivot)) if semidefinite else column / jnp.sqrt(pivot)
        return matrix - column[:, None] * column[None], jnp.where(rows >= j, column, 0)

    return _eliminate(step, matrix, len(matrix))[1].swapaxes(0, 1) if len(matrix) else matrix


@partial(jax.jit, static_argnames="transposed")
def solve_lower(lower: Array, right: Array, transposed: bool = False) -> Array:
    """Solve with a lower triangle (k, k, ...) or its transpose, for ``right`` (k, ...). A zero pivot gives zero."""
    lower = lower.reshape(lower.shape[:2] + (1,) * (right.ndim + 1 - lower.ndim) + lower.shape[2:])

    def step(right: Array, j: Array | int) -> tuple[Array, Array]:
        column = _entry(lower, j, 0 if transposed else 1)
        row = _entry(right, j) * safe_divide(1, _entry(column, j))  # all solves with this triangle share the reciprocal
        return right - column * row[None], row

    return _eliminate(step, right, len(lower), reverse=transposed)[1]


@jax.jit
def inverse(matrix: Array) -> Array:
    """Gauss-Jordan elimination without pivoting: for positive definite (k, k) matrices and their row scalings."""

    def step(matrix: Array, j: Array | int) -> tuple[Array, Array]:
        here = np.arange(len(matrix)) == j
        column = _entry(matrix, j, 1)
        row = jnp.where(here, 1, _entry(matrix, j)) / _entry(column, j)
        return jnp.where(here[:, None], row, jnp.where(here, 0, matrix) - column[:, None] * row), column

    return _eliminate(step, matrix, len(matrix))[0]


@jax.jit
def orthogonalise(vectors: Vectors) -> tuple[Array, Array]:
    """Least squares of the last of k + 1 vectors on the first k, by modified Gram-Schmidt.

    Returns the lower factor L (k, k) of the normal matrix, and the last vector's coordinates (k,) in the orthonormal
    basis. A vector that depends on those before it, to rounding, gets a zero column.
    """
    size = len(vectors[0]) - 1
    negligible = epsilon(vectors[0]) ** DEPENDENT

    def step(state: tuple[Vectors, Array], j: Array | int) -> tuple[tuple[Vectors, Array], Array]:
        vectors, removed = state
        first = j if isinstance(j, int) else 0  # written out, a step drops its vector; a loop must keep its shapes
        pivot = tuple(_entry(piece, j - first)[None] for piece in vectors)
        products = gram(pivot, vectors)[0]
        square = _entry(products, j - first)
        scale = safe_rsqrt(jnp.where(square <= negligible * _entry(removed, j), 0, square))
        column = jnp.pad(products * scale, (first, 0)) if isinstance(j, int) else products * scale * (places >= j)
        left = slice(1 if isinstance(j, int) else 0, None)
        weights = (products[left, None] * scale) * scale
        rest = tuple(piece[left] - weights * own for piece, own in zip(vectors, pivot, strict=True))
        return (rest, removed + column**2), column

    places = np.arange(size + 1)
    factor = _eliminate(step, (vectors, jnp.zeros(size + 1, vectors[0].dtype)), size)[1].T
    return factor[:size], factor[size]
