"""Matrices in which each point depends on the earlier ones through a few numbers, as with serial errors.

Below its diagonal such a matrix has the entries p_i' A_i ... A_(j+1) q_j, for a state of r numbers. One pass along the
points multiplies by it, and one factorises it as L D L'. That pass is the Kalman filter: D holds the variances of the
innovations, and L^-1 gives the innovations themselves. So everything costs O(n r^2).
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcal.core.small import Vectors
from jaxcal.core.tolerances import is_singular

# The state is a few numbers. Written out one by one, they compile to far faster loops than tiny arrays do.
Vector = tuple[Array, ...]
Matrix = tuple[tuple[Array | None, ...], ...]  # None stands for zero


class Chain(NamedTuple):
    """The entries off the diagonal of a symmetric matrix. Each array has the points, in the order of time."""

    transition: Matrix  # A: from the point before
    reads: Vector  # p
    writes: Vector  # q

    def between(self, weights: Array) -> "Chain":
        """With a diagonal matrix (n,) on either side."""
        return Chain(self.transition, _scaled(weights, self.reads), _scaled(weights, self.writes))


def _scaled(factor: Array, vector: Vector) -> Vector:
    return tuple(factor * entry for entry in vector)


def _dot(row: Sequence[Array | None], vector: Sequence[Array]) -> Array:
    first, *others = (weight * entry for weight, entry in zip(row, vector, strict=True) if weight is not None)
    return sum(others, first)


def _product(matrix: Iterable[Sequence[Array | None]], vector: Sequence[Array]) -> Vector:
    return tuple(_dot(row, vector) for row in matrix)


class Order(NamedTuple):
    """A permutation of the points. With None, they already stand in the order of time."""

    by_time: Array | None = None  # the points, the earliest first
    places: Array | None = None  # of each point among those

    @classmethod
    def of(cls, times: Array) -> "Order":
        by_time = jnp.argsort(times)
        return cls(by_time, jnp.argsort(by_time))

    def sort(self, values: Array) -> Array:
        return values if self.by_time is None else values[..., self.by_time]

    def restore(self, values: Array) -> Array:
        return values if self.places is None else values[..., self.places]


def summed(chains: Sequence[Chain]) -> Chain:
    """The state of a sum holds the states of all its parts."""
    reads = tuple(entry for chain in chains for entry in chain.reads)
    writes = tuple(entry for chain in chains for entry in chain.writes)
    rows: list[tuple[Array | None, ...]] = []
    for chain in chains:
        before = len(rows)
        after = len(reads) - len(rows) - len(chain.reads)
        rows += [(None,) * before + row + (None,) * after for row in chain.transition]
    return Chain(tuple(rows), reads, writes)


def _sweep(chain: Chain, vectors: Array, solves: bool, transposed: bool) -> Array:
    """For the chain's lower triangle N and rows (k, n): N times each, or if it ``solves``, (I + N)^-1 times each."""

    def visit(state: Vector, point: tuple[Chain, Array]) -> tuple[Vector, Array]:
        (transition, reads, writes), values = point
        if transposed:
            reads, writes = writes, reads
        else:
            state = _product(transition, state)
        from_others = _dot(reads, state)
        result = values - from_others if solves else from_others
        state = tuple(map(jnp.add, state, _scaled(result if solves else values, writes)))
        return _product(zip(*transition, strict=True), state) if transposed else state, result

    empty = (jnp.zeros_like(vectors[:, 0]),) * len(chain.reads)
    return lax.scan(visit, empty, (chain, vectors.T), reverse=transposed)[1].T


@jax.jit
def times(chain: Chain, vectors: Array) -> Array:
    """The matrix, with zeros on its diagonal, times each of some rows (k, n)."""
    from_earlier = _sweep(chain, vectors, solves=False, transposed=False)
    from_later = _sweep(chain, vectors, solves=False, transposed=True)
    return from_earlier + from_later


def _factorise(diagonal: Array, chain: Chain) -> tuple[Array, Vector]:
    """D, and the gains that take the place of q in L."""
    states = range(len(chain.reads))

    def visit(triangle: Any, point: tuple[Array, Chain]) -> tuple[Any, tuple[Array, Vector]]:
        """It carries the lower triangle of the part of the state's covariance that the earlier points have shown."""
        variance, (transition, reads, writes) = point
        columns = [_product(transition, [triangle[max(i, j)][min(i, j)] for i in states]) for j in states]
        explained = [_product(transition, row) for row in zip(*columns, strict=True)]
        predicted = _product(explained, reads)
        pivot = variance - _dot(reads, predicted)
        news = tuple(map(jnp.subtract, writes, predicted))
        gains = _scaled(1 / pivot, news)
        triangle = tuple(tuple(explained[i][j] + gains[i] * news[j] for j in states[: i + 1]) for i in states)
        return triangle, (pivot, gains)

    nothing = tuple((jnp.zeros_like(diagonal[0]),) * (i + 1) for i in states)
    return lax.scan(visit, nothing, (diagonal, chain))[1]


class Filtered(NamedTuple):
    """Z for one constraint at each point, factorised: a diagonal and a chain."""

    diagonal: Array
    chain: Chain
    order: Order
    pivots: Array  # D; NaN where Z is singular
    lower: Chain  # L, without its diagonal of ones

    @classmethod
    def of(cls, diagonal: Array, chain: Chain, order: Order) -> "Filtered":
        diagonal = order.sort(diagonal)
        pivots, gains = _factorise(diagonal, chain)
        pivots = jnp.where(is_singular(pivots, diagonal), jnp.nan, pivots)
        return cls(diagonal, chain, order, pivots, chain._replace(writes=gains))

    def whiten(self, vectors: Array) -> Vectors:
        innovations = _sweep(self.lower, self.order.sort(vectors[:, 0]), solves=True, transposed=False)
        return (self.order.restore(innovations * lax.rsqrt(self.pivots)[None]),)

    def solve(self, whitened: Vectors) -> tuple[Array, Array]:
        scaled = self.order.sort(whitened[0]) * lax.rsqrt(self.pivots)[None]
        solution = self.order.restore(_sweep(self.lower, scaled, solves=True, transposed=True))
        return solution[:, None], jnp.zeros((0, len(solution)), solution.dtype)

    def logdet(self) -> Array:
        return jnp.sum(jnp.log(self.pivots))

    def precision(self) -> Array:
        """The diagonal of Z^-1 is the derivative of log det Z in that of Z."""
        derivative = jax.grad(lambda diagonal: jnp.sum(jnp.log(_factorise(diagonal, self.chain)[0])))
        return self.order.restore(derivative(self.diagonal))[None]
