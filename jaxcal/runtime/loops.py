"""LAPACK's calls on small matrices as plain loops, which XLA can write into one kernel."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxcal.runtime.assumptions import is_understood
from jaxcal.runtime.walking import type_of, with_replaced

# Beyond this size LAPACK gains more than its call costs.
MOST_ROWS = 16


def _cholesky(matrix: Array) -> Array:
    """Column by column. As with LAPACK, a matrix that is not positive definite gives NaN throughout."""
    rows = jnp.arange(matrix.shape[-1])

    def add_column(k: Array, lower: Array) -> Array:
        rest = lax.dynamic_index_in_dim(matrix, k, -1)
        rest -= jnp.sum(lower * lax.dynamic_index_in_dim(lower, k, -2), axis=-1, keepdims=True)
        column = jnp.where(rows[:, None] >= k, rest / jnp.sqrt(lax.dynamic_index_in_dim(rest, k, -2)), 0)
        return lax.dynamic_update_index_in_dim(lower, column, k, -1)

    lower = lax.fori_loop(0, len(rows), add_column, jnp.zeros_like(matrix))
    return lower + 0 * lower[..., -1:, -1:]


def _triangular_solve(
    matrix: Array, right: Array, *, left_side: bool, lower: bool, transpose_a: bool, **_: bool
) -> Array:
    """Row by row. Only the named triangle of the matrix is read."""
    size = matrix.shape[-1]
    is_transposed = transpose_a == left_side
    forwards = lower != is_transposed
    rows = jnp.arange(size)[:, None]

    def add_row(step: Array, solved: Array) -> Array:
        """The rows that are not solved yet still hold the right side."""
        k = step if forwards else size - 1 - step
        weights = lax.dynamic_index_in_dim(matrix if is_transposed else matrix.mT, k, -1)
        known = jnp.where(rows < k if forwards else rows > k, weights * solved, 0)
        rest = lax.dynamic_index_in_dim(solved, k, -2) - jnp.sum(known, axis=-2, keepdims=True)
        return lax.dynamic_update_index_in_dim(solved, rest / lax.dynamic_index_in_dim(weights, k, -2), k, -2)

    solved = lax.fori_loop(0, size, add_row, right if left_side else right.mT)
    return solved if left_side else solved.mT


_LOOPS: dict[str, Callable[..., Array]] = {"cholesky": _cholesky, "triangular_solve": _triangular_solve}


def _loop_for(equation: JaxprEqn) -> Callable[..., Array] | None:
    if equation.primitive.name not in _LOOPS or not is_understood(equation):
        return None
    matrix = type_of(equation.invars[0])
    is_real = jnp.issubdtype(matrix.dtype, jnp.floating)
    if not is_real or not 0 < matrix.shape[-1] <= MOST_ROWS or equation.params.get("unit_diagonal"):
        return None
    return functools.partial(_LOOPS[equation.primitive.name], **equation.params)


def with_loops(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same jaxpr with those loops. It is for compiling, not for differentiating."""
    return with_replaced(program, _loop_for)
