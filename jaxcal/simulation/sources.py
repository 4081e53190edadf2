"""Covariance terms as roots, which turn standard variates into errors of the means."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxcal.base.pytrees import pytree, static
from jaxcal.core import small
from jaxcal.core.chains import Order
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.core.terms import Common, Full, Pointwise, Serial, Term, point_covariances
from jaxcal.simulation.instrument import Law


@pytree
@dataclass(frozen=True)
class ErrorSource:
    """One source of error in the means: ``root`` times standard variates.

    ``root`` is (v, n) for one variate at each point or one in all, and (v, n, k) for k variates.
    """

    root: Array
    variables: tuple[int, ...] = static()
    shape: tuple[int, ...] = static()  # of the variates
    law: Law = static(Law())

    def errors(self, noise: Array) -> Array:
        if self.root.ndim == 3:
            return jnp.sum(self.root * noise[None, None], axis=2)
        return self.root * noise.reshape(1, -1)


@pytree
@dataclass(frozen=True)
class SerialSource(ErrorSource):
    """Each error is a share of the one before it, and a new one. ``root`` (1, n) holds the new ones' sizes."""

    decays: Array = None  # type: ignore[assignment]
    order: Order = Order()

    @classmethod
    def of(cls, term: Serial, law: Law) -> "SerialSource":
        decays = jnp.where(jnp.arange(len(term.decays)) == 0, 0, term.decays)
        return cls(safe_sqrt(term.values * (1 - decays**2))[None], (term.row,), decays.shape, law, decays, term.order)

    def errors(self, noise: Array) -> Array:
        def following(last: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
            decay, new = point
            return (decay * last + new,) * 2

        _, errors = lax.scan(following, jnp.zeros((), noise.dtype), (self.decays, self.root[0] * noise))
        return self.order.restore(errors)[None]


def _root(matrix: Array) -> Array:
    """A square root of a positive semidefinite matrix whose variances may differ by any factor."""
    unit = safe_sqrt(jnp.diagonal(matrix))
    values, vectors = jnp.linalg.eigh(safe_divide(matrix, unit[:, None] * unit[None]))
    return unit[:, None] * (vectors * safe_sqrt(values)[None]) @ vectors.T


def error_sources(terms: list[Term], laws: tuple[Law, ...], like: Array) -> list[ErrorSource]:
    count, points = len(laws), len(like)
    sources = [ErrorSource(t.values[None], (t.row,), (), laws[t.row]) for t in terms if isinstance(t, Common)]
    terms, everyone = [term for term in terms if not isinstance(term, Common)], tuple(range(count))
    if not any(term.ties_variables for term in terms):
        for k, law in enumerate(laws):
            matrices = (term.values for term in terms if isinstance(term, Full) and term.row == k)
            sources += [ErrorSource(_root(matrix)[None], (k,), (points,), law) for matrix in matrices]
            variances = [term.values for term in terms if isinstance(term, Pointwise) and term.row == k]
            merged = [sum(variances[1:], variances[0])] if variances and law == Law() else variances
            sources += [ErrorSource(safe_sqrt(variance)[None], (k,), (points,), law) for variance in merged]
        return sources
    if not any(term.is_dense for term in terms):
        lower = small.cholesky(point_covariances(terms, like, count), semidefinite=True)
        return sources + [ErrorSource(lower[:, k], everyone, (points,)) for k in everyone]
    total = jnp.zeros((count, points, count, points), like.dtype)
    for i, j, matrix in (entry for term in terms for entry in term.matrices()):
        total = total.at[i, :, j].add(matrix)
    root = _root(total.reshape(count * points, -1)).reshape(count, points, -1)
    return [*sources, ErrorSource(root, everyone, (count * points,))]


def source_of_function(term: Term, law: Law) -> ErrorSource:
    """The errors that a ``Covariance`` gives one variable."""
    if isinstance(term, Serial):
        return SerialSource.of(term, law)
    assert isinstance(term, Full | Pointwise)
    # Unlike a symmetric root, this one has derivatives where eigenvalues are equal, as they often are in a function.
    root = small.cholesky(term.values, semidefinite=True) if term.is_dense else safe_sqrt(term.values)
    return ErrorSource(root[None], (term.row,), (len(root),), law)
