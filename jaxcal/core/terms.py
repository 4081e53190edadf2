"""The kinds of term whose sum is the covariance V of d variables at n points.

Each kind knows its own structure, so that only the dense ones cost more than O(n). ``slopes`` is B: for each variable,
the (c, n) derivatives of each point's c constraints.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxcal.base.pytrees import pytree, static
from jaxcal.base.types import Numbers
from jaxcal.core import chains
from jaxcal.core.chains import Chain, Order
from jaxcal.core.numerics import safe_sqrt
from jaxcal.core.structures import Parts

# Two variables, and their covariances: at each point (n,), or between all points (n, n).
Entry = tuple[int, int, Array]


@dataclass(frozen=True)
class Term:
    values: Array
    name: str = field(default="", kw_only=True, metadata={"static": True})

    is_shared: ClassVar[bool] = False  # it is of low rank: a few errors that the points share
    is_dense: ClassVar[bool] = False
    is_serial: ClassVar[bool] = False

    @property
    def ties_variables(self) -> bool:
        """Whether it holds covariances between different variables."""
        return False

    def scaled(self, factor: Numbers | int) -> Self:
        return replace(self, values=self.values * factor)

    def plus(self, change: Self) -> Self:
        """To first order in a change of its fields."""
        return replace(self, values=self.values + change.values)

    def at_points(self) -> Iterator[Entry]:
        """The covariances within each point."""
        return ((i, j, jnp.diagonal(matrix)) for i, j, matrix in self.matrices())

    def variances(self, variable: int) -> list[Array]:
        """What it adds to one variable's variances, (n,), if anything."""
        return [values for i, j, values in self.at_points() if i == j == variable]

    def matrices(self) -> Iterator[Entry]:
        """Its blocks, written out."""
        raise NotImplementedError

    def times(self, vectors: Sequence[Array]) -> list[tuple[int, Array]]:
        """The term times one (n,) vector for each variable, as pairs of variable and product."""
        return [(i, matrix @ vectors[j]) for i, j, matrix in self.matrices()]

    def project(self, slopes: Sequence[Array], into: Parts) -> None:
        """Add B V B' for this term to the parts of Z."""
        raise NotImplementedError

    def quadratic(self, vectors: Sequence[Array]) -> Array:
        """v' V v for one (n,) vector for each variable."""
        return jnp.sum(jnp.stack([jnp.sum(vectors[i] * product) for i, product in self.times(vectors)]))


@dataclass(frozen=True)
class _OfTwo(Term):
    """Between the variables ``row`` and ``column``, with its mirror image if the two differ."""

    row: int = static()
    column: int = static()

    @property
    def ties_variables(self) -> bool:
        return self.row != self.column

    def _entries(self) -> list[Entry]:
        mirrored = [(self.column, self.row, self.values.T)] if self.ties_variables else []
        return [(self.row, self.column, self.values), *mirrored]


@pytree
@dataclass(frozen=True)
class Pointwise(_OfTwo):
    """One covariance for each point, (n,): the matrix diag(values), such as sigma^2 Delta in 2007 eq. 1."""

    def at_points(self) -> Iterator[Entry]:
        return iter(self._entries())

    def matrices(self) -> Iterator[Entry]:
        return ((i, j, jnp.diag(values)) for i, j, values in self._entries())

    def times(self, vectors: Sequence[Array]) -> list[tuple[int, Array]]:
        return [(i, values * vectors[j]) for i, j, values in self._entries()]

    def project(self, slopes: Sequence[Array], into: Parts) -> None:
        into.pointwise.extend((slopes[i], values, slopes[j]) for i, j, values in self._entries())


@pytree
@dataclass(frozen=True)
class Full(_OfTwo):
    """Any matrix (n, n), as Sigma in 2007 eq. 1 may be."""

    is_dense = True

    def matrices(self) -> Iterator[Entry]:
        return iter(self._entries())

    def project(self, slopes: Sequence[Array], into: Parts) -> None:
        for i, j, matrix in self._entries():
            into.matrices.append(slopes[i][:, :, None, None] * matrix[None, :, None, :] * slopes[j][None, None])


@pytree
@dataclass(frozen=True)
class Joint(Term):
    """The matrix of all variables, (d, n, d, n)."""

    is_dense = True

    @property
    def ties_variables(self) -> bool:
        return True

    def matrices(self) -> Iterator[Entry]:
        variables = range(len(self.values))
        return ((i, j, self.values[i, :, j]) for i in variables for j in variables)

    def variances(self, variable: int) -> list[Array]:
        return [jnp.diagonal(self.values[variable, :, variable])]

    def times(self, vectors: Sequence[Array]) -> list[tuple[int, Array]]:
        return list(enumerate(jnp.einsum("injm,jm->in", self.values, jnp.stack(list(vectors)))))

    def project(self, slopes: Sequence[Array], into: Parts) -> None:
        stacked = jnp.stack(list(slopes))
        into.matrices.append(jnp.einsum("ian,injm,jbm->anbm", stacked, self.values, stacked))


@pytree
@dataclass(frozen=True)
class Common(Term):
    """One error that all points of a variable share: the matrix u u' for u = values (n,), as Sigma^II in 2007."""

    row: int = static()
    is_shared = True

    def scaled(self, factor: Numbers | int) -> Self:
        return replace(self, values=self.values * safe_sqrt(factor))

    def at_points(self) -> Iterator[Entry]:
        yield self.row, self.row, self.values**2

    def matrices(self) -> Iterator[Entry]:
        yield self.row, self.row, jnp.outer(self.values, self.values)

    def times(self, vectors: Sequence[Array]) -> list[tuple[int, Array]]:
        return [(self.row, self.values * jnp.sum(self.values * vectors[self.row]))]

    def project(self, slopes: Sequence[Array], into: Parts) -> None:
        into.factors.append(slopes[self.row] * self.values[None])


@pytree
@dataclass(frozen=True)
class Grouped(Term):
    """m shared errors of one variance: the matrix ``weight`` U'U for U = values (m, n). The weight may be negative."""

    weight: Array
    row: int = static()
    is_shared = True

    def scaled(self, factor: Numbers | int) -> Self:
        return replace(self, weight=self.weight * factor)

    def at_points(self) -> Iterator[Entry]:
        yield self.row, self.row, self.weight * jnp.sum(self.values**2, axis=0)

    def matrices(self) -> Iterator[Entry]:
        yield self.row, self.row, self.weight * self.values.T @ self.values

    def times(self, vectors: Sequence[Array]) -> list[tuple[int, Array]]:
        amplitudes = self.weight * jnp.sum(self.values * vectors[self.row][None], axis=1)
        return [(self.row, jnp.sum(self.values * amplitudes[:, None], axis=0))]

    def project(self, slopes: Sequence[Array], into: Parts) -> None:
        into.groups.append((slopes[self.row][None] * self.values[:, None], self.weight))


@pytree
@dataclass(frozen=True)
class Serial(Term):
    """Errors of the one variance ``values``. Their correlation is the product of the decays between two points."""

    decays: Array  # (n,): each point's correlation with the one before it, in the order of time
    order: Order
    row: int = static()
    tilts: Array | None = None  # (n,): the variance times a change of the decays, which enters to first order
    is_serial = True

    def scaled(self, factor: Numbers | int) -> Self:
        return replace(self, values=self.values * factor, tilts=None if self.tilts is None else self.tilts * factor)

    def plus(self, change: Self) -> Self:
        return replace(self, values=self.values + change.values, tilts=self.values * change.decays)

    @property
    def _chain(self) -> Chain:
        """With tilts, a second number in the state carries the change of the first."""
        ones = jnp.ones_like(self.decays)
        if self.tilts is None:
            return Chain(((self.decays,),), (self.values * ones,), (ones,))
        return Chain(((self.decays, None), (self.tilts, self.decays)), (self.values * ones, ones), (ones, 0 * ones))

    def _times(self, rows: Array) -> Array:
        return self.values * rows + self.order.restore(chains.times(self._chain, self.order.sort(rows)))

    def at_points(self) -> Iterator[Entry]:
        yield self.row, self.row, self.values * jnp.ones_like(self.decays)

    def matrices(self) -> Iterator[Entry]:
        yield self.row, self.row, self._times(jnp.eye(len(self.decays), dtype=self.decays.dtype))

    def written_out(self) -> Full:
        ((row, column, matrix),) = self.matrices()
        return Full(matrix, row, column, name=self.name)

    def times(self, vectors: Sequence[Array]) -> list[tuple[int, Array]]:
        return [(self.row, self._times(vectors[self.row][None])[0])]

    def project(self, slopes: Sequence[Array], into: Parts) -> None:
        own = slopes[self.row]
        into.pointwise.extend((own, variances, own) for _, _, variances in self.at_points())
        into.chains.append((self._chain.between(self.order.sort(own[0])), self.order))


def variance(terms: Sequence[Term], like: Array, variable: int, common: bool = True) -> Array:
    """The (n,) variances of one variable, with or without its shared terms."""
    own = (values for term in terms if common or not term.is_shared for values in term.variances(variable))
    return sum(own, jnp.zeros_like(like))


def own_variances(terms: Sequence[Term], slopes: Sequence[Array]) -> Array:
    """The diagonal (c, n) of Z = B V B', without the errors that points share."""
    total = jnp.zeros_like(slopes[0])
    for term in terms:
        if isinstance(term, Joint):
            stacked = jnp.stack(list(slopes))
            total = total + jnp.einsum("ian,injn,jan->an", stacked, term.values, stacked)
        elif not term.is_shared:
            total = sum((slopes[i] * values[None] * slopes[j] for i, j, values in term.at_points()), total)
    return total


def point_covariances(terms: Sequence[Term], like: Array, count: int) -> Array:
    """The covariance (d, d, n) of each point's ``count`` variables."""
    entries = [[jnp.zeros_like(like)] * count for _ in range(count)]
    for i, j, values in (entry for term in terms if not isinstance(term, Joint) for entry in term.at_points()):
        entries[i][j] = entries[i][j] + values
    joint = (jnp.diagonal(term.values, axis1=1, axis2=3) for term in terms if isinstance(term, Joint))
    return sum(joint, jnp.array(entries))


def adjustment(terms: Sequence[Term], slopes: Sequence[Array], dual: Array, amplitudes: Array) -> tuple[Array, ...]:
    """-V B' k for k = ``dual`` (c, n): the move from each observation to its fitted true value (2007 eq. 7 and 8).

    ``amplitudes`` (r,) are the products of k with the common terms, which the factorised Z gives more exactly.
    """
    pulls = [jnp.sum(slope * dual, axis=0) for slope in slopes]
    moves = [jnp.zeros_like(pull) for pull in pulls]
    for index, common in enumerate(term for term in terms if isinstance(term, Common)):
        moves[common.row] -= common.values * amplitudes[index]
    for variable, product in (pair for term in terms if not isinstance(term, Common) for pair in term.times(pulls)):
        moves[variable] -= product
    return tuple(moves)


def multiply(terms: Sequence[Term], slopes: Sequence[Array], vector: Array) -> Array:
    """Z times one (c, n) vector."""
    pulls = [jnp.sum(slope * vector, axis=0) for slope in slopes]
    products = [slopes[variable] * product[None] for term in terms for variable, product in term.times(pulls)]
    return sum(products[1:], products[0])
