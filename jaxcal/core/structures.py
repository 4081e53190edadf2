"""The covariance Z of the constraints, factorised: per-point blocks or a chain, those plus low rank, or dense.

With c constraints at each of n points, k vectors have shape (k, c, n). All but the dense structure cost O(n).
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.core import small
from jaxcal.core.chains import Chain, Filtered, Order, summed
from jaxcal.core.small import Vectors
from jaxcal.core.tolerances import is_singular


class Structure(Protocol):
    def whiten(self, vectors: Array) -> Vectors:
        """Map k vectors to a space whose ordinary inner product is v'Z^-1 w."""

    def solve(self, whitened: Vectors) -> tuple[Array, Array]:
        """From whitened vectors v: Z^-1 v (k, c, n), and its products (r, k) with the low-rank factors."""

    def logdet(self) -> Array: ...

    def precision(self) -> Array:
        """The diagonal of Z^-1, (c, n)."""


def _no_factors(solution: Array) -> tuple[Array, Array]:
    return solution, jnp.zeros((0, len(solution)), solution.dtype)


class Diagonal(NamedTuple):
    """One constraint for each point; ``weight`` (1, 1, n) is 1 / sqrt(Z)."""

    weight: Array

    def whiten(self, vectors: Array) -> Vectors:
        return ((vectors * self.weight)[:, 0],)

    def solve(self, whitened: Vectors) -> tuple[Array, Array]:
        return _no_factors(whitened[0][:, None] * self.weight)

    def logdet(self) -> Array:
        return -2 * jnp.sum(jnp.log(self.weight))

    def precision(self) -> Array:
        return self.weight[0] ** 2


class Blocks(NamedTuple):
    """Several constraints for each point; ``weight`` (c, c, n) is the inverse Cholesky factor of each block."""

    weight: Array

    def whiten(self, vectors: Array) -> Vectors:
        return (jnp.sum(self.weight[None] * vectors[:, None], axis=2).reshape(len(vectors), -1),)

    def solve(self, whitened: Vectors) -> tuple[Array, Array]:
        vectors = whitened[0].reshape(-1, self.weight.shape[0], 1, self.weight.shape[2])
        return _no_factors(jnp.sum(self.weight[None] * vectors, axis=1))

    def logdet(self) -> Array:
        return -2 * jnp.sum(jnp.log(jnp.diagonal(self.weight)))

    def precision(self) -> Array:
        return jnp.sum(self.weight**2, axis=0)


class LowRank(NamedTuple):
    """``base`` + u u'; the base may be one of these too. The amplitude of u is fitted like a parameter with a prior.

    That is Woodbury's identity without its subtraction, so common errors far above the independent ones are safe.
    """

    base: Structure
    factor: Vectors  # u, whitened by the base
    capacitance: Array  # 1 + u' base^-1 u

    def whiten(self, vectors: Array) -> Vectors:
        plain = self.base.whiten(vectors)
        amplitudes = small.gram(plain, self.factor) / self.capacitance
        return *(piece - amplitudes * own for piece, own in zip(plain, self.factor, strict=True)), amplitudes

    def solve(self, whitened: Vectors) -> tuple[Array, Array]:
        solution, earlier = self.base.solve(whitened[:-1])
        return solution, jnp.concatenate([earlier, whitened[-1].T])

    def logdet(self) -> Array:
        return self.base.logdet() + jnp.log(self.capacitance)

    def precision(self) -> Array:
        return self.base.precision() - self.base.solve(self.factor)[0][0] ** 2 / self.capacitance


class GroupedUpdate(NamedTuple):
    """``base`` + s U'U for m factors U, with s of either sign.

    With F = U whitened by the base and R R' = I + s F F', the matrix I - F' K F for K = s R'^-1 (R + I)^-1 is a root
    of (I + s F'F)^-1 (Andrews, 1968, AIAA Journal 6, 1165). It needs no root of s, so it is smooth at s = 0.
    """

    base: Structure  # without low-rank factors, so its whitened vectors are in one piece
    factors: Array  # F, (m, c n)
    weight: Array  # s
    root: Array  # R, (m, m)
    gain: Array  # K, (m, m)

    @classmethod
    def of(cls, base: Structure, factors: Array, weight: Array) -> "GroupedUpdate":
        (whitened,) = base.whiten(factors)
        identity = jnp.eye(len(factors), dtype=factors.dtype)
        root = lax.linalg.cholesky(identity + weight * (whitened @ whitened.T), symmetrize_input=False)
        return cls(
            base, whitened, weight, root, weight * _substitute(root, _substitute(root + identity, identity), True)
        )

    def whiten(self, vectors: Array) -> Vectors:
        (plain,) = self.base.whiten(vectors)
        return (plain - plain @ self.factors.T @ self.gain @ self.factors,)

    def solve(self, whitened: Vectors) -> tuple[Array, Array]:
        return self.base.solve((whitened[0] - whitened[0] @ self.factors.T @ self.gain.T @ self.factors,))

    def logdet(self) -> Array:
        return self.base.logdet() + 2 * jnp.sum(jnp.log(jnp.diagonal(self.root)))

    def precision(self) -> Array:
        rows, _ = self.base.solve((_substitute(self.root, self.factors),))
        return self.base.precision() - self.weight * jnp.sum(rows**2, axis=0)


def _substitute(lower: Array, columns: Array, transposed: bool = False) -> Array:
    return lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True, transpose_a=transposed)


class Dense(NamedTuple):
    lower: Array  # the Cholesky factor, (c n, c n)
    factors: Array  # (r, c, n), already part of the matrix
    singular: Array  # rounding can let such a matrix through with a tiny pivot, and its results would be noise

    def whiten(self, vectors: Array) -> Vectors:
        rows = jnp.where(self.singular, jnp.nan, vectors.reshape(len(vectors), -1))
        return (_substitute(self.lower, rows.T).T,)

    def solve(self, whitened: Vectors) -> tuple[Array, Array]:
        solution = _substitute(self.lower, whitened[0].T, transposed=True).T.reshape(-1, *self.factors.shape[1:])
        return solution, jnp.sum(self.factors[:, None] * solution[None], axis=(2, 3))

    def logdet(self) -> Array:
        return 2 * jnp.sum(jnp.log(jnp.diagonal(self.lower)))

    def precision(self) -> Array:
        rows = _substitute(self.lower, jnp.eye(len(self.lower), dtype=self.lower.dtype)).T
        return jnp.sum(rows**2, axis=1).reshape(self.factors.shape[1:])


class Parts(NamedTuple):
    """The terms of Z, by their structure."""

    pointwise: list[tuple[Array, Array, Array]]  # (c, n), (n,) and (c, n), whose product is a block for each point
    factors: list[Array]  # u (c, n), of u u'
    groups: list[tuple[Array, Array]]  # U (m, c, n) and s, of s U'U
    matrices: list[Array]  # (c, n, c, n)
    chains: list[tuple[Chain, Order]]  # all in one order. There are none with matrices, or with several constraints


def factorise(parts: Parts, absent: Array) -> Structure:
    """The cheapest structure for the sum of the parts. Z is 1 wherever ``absent`` (c, n) is, and else that is 0."""
    count, points = absent.shape
    size = absent.size
    blocks = jnp.where(np.eye(count, dtype=bool)[:, :, None], absent[None], 0) if count > 1 else absent[None]
    if len(parts.pointwise) > small.WRITTEN_OUT and count > 1:
        left, values, right = map(jnp.stack, zip(*parts.pointwise, strict=True))
        blocks = blocks + jnp.sum(left[:, :, None] * values[:, None, None] * right[:, None], axis=0)
    else:
        blocks = sum((left[:, None] * values * right[None] for left, values, right in parts.pointwise), blocks)
    if parts.matrices:
        stacked = jnp.stack(parts.factors) if parts.factors else jnp.zeros((0, count, points), blocks.dtype)
        same_point = jnp.eye(points, dtype=bool)[None, :, None, :]
        total = sum(parts.matrices, jnp.where(same_point, blocks[:, None], 0))
        total = sum((u[:, :, None, None] * u[None, None] for u in parts.factors), total).reshape(size, size)
        for group, weight in parts.groups:
            total = total + weight * (group.reshape(-1, size).T @ group.reshape(-1, size))
        lower = lax.linalg.cholesky(total, symmetrize_input=False)
        singular = jnp.any(is_singular(jnp.diagonal(lower) ** 2, jnp.diagonal(total)))
        return Dense(lower, stacked, singular)
    base: Structure
    if parts.chains:
        chains, orders = zip(*parts.chains, strict=True)
        base = Filtered.of(blocks[0, 0], summed(chains), orders[0])
    elif count == 1:
        base = Diagonal(lax.rsqrt(blocks))
    else:
        identity = jnp.broadcast_to(jnp.eye(count, dtype=blocks.dtype)[:, :, None], blocks.shape)
        base = Blocks(small.solve_lower(small.cholesky(blocks), identity))
    for group, weight in parts.groups:
        base = GroupedUpdate.of(base, group, weight)
    for factor in parts.factors:
        whitened = base.whiten(factor[None])
        base = LowRank(base, whitened, 1 + small.gram(whitened, whitened)[0, 0])
    return base
