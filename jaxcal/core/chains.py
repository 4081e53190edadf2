"""Matrices in which each point depends on the earlier ones through a few numbers, as with serial errors.

Below its diagonal such a matrix has the entries p_i' A_i ... A_(j+1) q_j, for a state of r numbers. One pass along the
points multiplies by it, and one factorises it as L D L'. That pass is the Kalman filter: D holds the variances of the
innovations, and L^-1 gives the innovations themselves. So everything costs O(n r^2).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxcal.core import small
from jaxcal.core.small import Vectors
from jaxcal.core.tolerances import is_singular


class Chain(NamedTuple):
    """The entries off the diagonal of a symmetric matrix. The points are on the first axis, in the order of time."""

    transition: Array  # A, (n, r, r): from the point before
    reads: Array  # p, (n, r)
    writes: Array  # q, (n, r)

    def between(self, weights: Array) -> "Chain":
        """With a diagonal matrix (n,) on either side."""
        return Chain(self.transition, self.reads * weights[:, None], self.writes * weights[:, None])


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
    if len(chains) == 1:
        return chains[0]
    transitions, reads, writes = zip(*chains, strict=True)
    return Chain(jax.vmap(block_diag)(*transitions), jnp.concatenate(reads, 1), jnp.concatenate(writes, 1))


def _sweep(chain: Chain, vectors: Array, solves: bool, transposed: bool) -> Array:
    """For the chain's lower triangle N and rows (k, n): N times each, or if it ``solves``, (I + N)^-1 times each."""

    def visit(state: Array, point: tuple[Chain, Array]) -> tuple[Array, Array]:
        (transition, reads, writes), values = point
        if transposed:
            reads, writes = writes, reads
        else:
            state = small.matmul(transition, state)
        from_others = jnp.sum(reads[:, None] * state, axis=0)
        result = values - from_others if solves else from_others
        state = state + writes[:, None] * (result if solves else values)[None]
        return small.matmul(transition.T, state) if transposed else state, result

    empty = jnp.zeros((chain.reads.shape[1], len(vectors)), vectors.dtype)
    return lax.scan(visit, empty, (chain, vectors.T), reverse=transposed)[1].T


@jax.jit
def times(chain: Chain, vectors: Array) -> Array:
    """The matrix, with zeros on its diagonal, times each of some rows (k, n)."""
    from_earlier = _sweep(chain, vectors, solves=False, transposed=False)
    from_later = _sweep(chain, vectors, solves=False, transposed=True)
    return from_earlier + from_later


def _factorise(diagonal: Array, chain: Chain) -> tuple[Array, Array]:
    """D (n,), and the gains (n, r) that take the place of q in L."""

    def visit(explained: Array, point: tuple[Array, Chain]) -> tuple[Array, tuple[Array, Array]]:
        """``explained`` (r, r) is the part of the state's covariance that the earlier points have shown."""
        variance, (transition, reads, writes) = point
        explained = small.matmul(transition, small.matmul(transition, explained).T)
        predicted = small.matmul(explained, reads)
        pivot = variance - jnp.sum(reads * predicted)
        news = writes - predicted
        gain = news / pivot
        return explained + gain[:, None] * news[None], (pivot, gain)

    return lax.scan(visit, jnp.zeros_like(chain.transition[0]), (diagonal, chain))[1]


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
