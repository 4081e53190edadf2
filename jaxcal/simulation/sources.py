"""Covariance terms as roots, which turn standard variates into errors of the means."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxcal.base.pytrees import pytree, static
from jaxcal.core import small
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.core.terms import Term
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


def _root(matrix: Array) -> Array:
    """A square root of a positive semidefinite matrix whose variances may differ by any factor."""
    unit = safe_sqrt(jnp.diagonal(matrix))
    values, vectors = jnp.linalg.eigh(safe_divide(matrix, unit[:, None] * unit[None]))
    return unit[:, None] * (vectors * safe_sqrt(values)[None]) @ vectors.T


def error_sources(terms: list[Term], laws: tuple[Law, ...], like: Array) -> list[ErrorSource]:
    count, points = len(laws), len(like)
    sources = [ErrorSource(t.values[None], (t.row,), (), laws[t.row]) for t in terms if t.form == "common"]
    terms = [term for term in terms if term.form != "common"]
    if any(term.row != term.column or term.form == "joint" for term in terms):
        dense = any(term.form != "pointwise" for term in terms)
        total = jnp.zeros((count, points, count, points) if dense else (count, count, points), like.dtype)
        for term in terms:
            if term.form == "joint":
                total = total + term.values
                continue
            values = jnp.diag(term.values) if dense and term.form == "pointwise" else term.values
            for (i, j), part in {(term.column, term.row): values.T, (term.row, term.column): values}.items():
                total = (total.at[i, :, j] if dense else total.at[i, j]).add(part)
        everyone = tuple(range(count))
        if dense:
            root = _root(total.reshape(count * points, -1)).reshape(count, points, -1)
            return [*sources, ErrorSource(root, everyone, (count * points,))]
        lower = small.cholesky(total, semidefinite=True)
        return sources + [ErrorSource(lower[:, k], everyone, (points,)) for k in everyone]
    for k, law in enumerate(laws):
        sources += [
            ErrorSource(_root(t.values)[None], (k,), (points,), law) for t in terms if (t.form, t.row) == ("full", k)
        ]
        variances = [term.values for term in terms if (term.form, term.row) == ("pointwise", k)]
        merged = [sum(variances)] if variances and law == Law() else variances
        sources += [ErrorSource(safe_sqrt(variance)[None], (k,), (points,), law) for variance in merged]
    return sources
