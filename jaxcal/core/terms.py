"""The covariance V of the observations, as a sum of terms, and its image Z = B V B' on the constraints.

Observations are d variables at n points. ``slopes`` is B: for each variable, the (c, n) derivatives of each point's
constraints. A variable that no term names is exact and costs nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcal.base.pytrees import pytree, static
from jaxcal.core.structures import Structure, factorise


@pytree
@dataclass(frozen=True)
class Term:
    """Covariances between variables ``row`` and ``column``, and their mirror image if the two differ.

    By ``form``, ``values`` holds one covariance for each point (n,), a factor u of the matrix u u' (n,), or a
    matrix (n, n). A joint term holds the matrix of all variables, (d, n, d, n), and its row and column are -1. A
    grouped term holds m factors U (m, n) of the matrix ``weight`` U'U, and its weight may be negative.
    """

    values: Array
    form: str = static()  # "pointwise", "common", "grouped", "full" or "joint"
    row: int = static()
    column: int = static()
    name: str = static("")
    weight: Array | None = None

    @property
    def is_shared(self) -> bool:
        """Whether it is of low rank: a few errors that the points share."""
        return self.form in ("common", "grouped")

    def scaled(self, factor: Array) -> "Term":
        if self.weight is not None:
            return replace(self, weight=self.weight * factor)
        return replace(self, values=self.values * (jnp.sqrt(factor) if self.form == "common" else factor))

    def diagonal(self, variable: int) -> Any:
        """What the term adds to one variable's variances."""
        if self.form == "joint":
            return jnp.diagonal(self.values[variable, :, variable])
        if not self.row == self.column == variable:
            return 0
        if self.form == "full":
            return jnp.diagonal(self.values)
        if self.weight is not None:
            return self.weight * jnp.sum(self.values**2, axis=0)
        return self.values**2 if self.form == "common" else self.values

    def times(self, vectors: Sequence[Array]) -> list[tuple[int, Array]]:
        """The term times one (n,) vector for each variable, as pairs of variable and product."""
        if self.form == "common":
            return [(self.row, self.values * jnp.sum(self.values * vectors[self.row]))]
        if self.weight is not None:
            amplitudes = self.weight * jnp.sum(self.values * vectors[self.row][None], axis=1)
            return [(self.row, jnp.sum(self.values * amplitudes[:, None], axis=0))]
        if self.form == "joint":
            return list(enumerate(jnp.einsum("injm,jm->in", self.values, jnp.stack(list(vectors)))))
        pairs = [(self.row, self.column, self.values), (self.column, self.row, self.values.T)]
        return [
            (i, values * vectors[j] if self.form == "pointwise" else values @ vectors[j])
            for i, j, values in pairs[: 1 + (self.row != self.column)]
        ]

    def quadratic(self, vectors: Sequence[Array]) -> Array:
        """v' V v for one (n,) vector for each variable."""
        return jnp.sum(jnp.stack([jnp.sum(vectors[i] * product) for i, product in self.times(vectors)]))


def variance(terms: Sequence[Term], like: Array, variable: int, common: bool = True) -> Array:
    """The (n,) variances of one variable, with or without its low-rank terms."""
    own = (term.diagonal(variable) for term in terms if common or not term.is_shared)
    return sum(own, jnp.zeros_like(like))


def project(terms: Sequence[Term], slopes: Sequence[Sequence[Array]], present: Array | None) -> Structure:
    """Factorise B V B', summed over the given B."""
    count, points = slopes[0][0].shape
    blocks = jnp.zeros((count, count, points), slopes[0][0].dtype)
    if present is not None:
        blocks = jnp.where(jnp.eye(count, dtype=bool)[:, :, None] & ~present, 1, blocks)
    factors, groups, matrices = [], [], []
    for each in slopes:
        for term in terms:
            left, right, mirrored = each[term.row], each[term.column], term.row != term.column
            if term.form == "common":
                factors.append(left * term.values[None])
            elif term.weight is not None:
                groups.append((left[None] * term.values[:, None], term.weight))
            elif term.form == "joint":
                stacked = jnp.stack(list(each))
                matrices.append(jnp.einsum("ian,injm,jbm->anbm", stacked, term.values, stacked))
            elif term.form == "pointwise":
                block = left[:, None] * term.values[None, None] * right[None]
                blocks = blocks + (block + block.swapaxes(0, 1) if mirrored else block)
            else:
                matrix = left[:, :, None, None] * term.values[None, :, None, :] * right[None, None]
                matrices.append(matrix + matrix.transpose(2, 3, 0, 1) if mirrored else matrix)
    return factorise(blocks, factors, groups, matrices)


def own_variances(terms: Sequence[Term], slopes: Sequence[Array]) -> Array:
    """The diagonal (c, n) of Z = B V B', without the errors that all points share."""
    total = jnp.zeros_like(slopes[0])
    for term in terms:
        if term.form == "joint":
            stacked = jnp.stack(list(slopes))
            total = total + jnp.einsum("ian,injn,jan->an", stacked, term.values, stacked)
        elif not term.is_shared:
            values = jnp.diagonal(term.values) if term.form == "full" else term.values
            mirrored = term.row != term.column
            total = total + (2 if mirrored else 1) * slopes[term.row] * values[None] * slopes[term.column]
    return total


def adjustment(terms: Sequence[Term], slopes: Sequence[Array], dual: Array, amplitudes: Array) -> tuple[Array, ...]:
    """-V B' k for k = ``dual`` (c, n): the move from each observation to its fitted true value.

    ``amplitudes`` (r,) are the products of k with the common terms, which the structure knows more exactly.
    """
    pulls = [jnp.sum(slope * dual, axis=0) for slope in slopes]
    moves = [jnp.zeros_like(pull) for pull in pulls]
    for index, term in enumerate(t for t in terms if t.form == "common"):
        moves[term.row] -= term.values * amplitudes[index]
    for term in (t for t in terms if t.form != "common"):
        for variable, product in term.times(pulls):
            moves[variable] -= product
    return tuple(moves)


def multiply(terms: Sequence[Term], slopes: Sequence[Array], vector: Array) -> Array:
    """Z times one (c, n) vector."""
    pulls = [jnp.sum(slope * vector, axis=0) for slope in slopes]
    products = [slopes[variable] * product[None] for term in terms for variable, product in term.times(pulls)]
    return sum(products[1:], products[0])
