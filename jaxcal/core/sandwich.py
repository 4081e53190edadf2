"""The covariance from the residuals of groups of points, in the form of Bell and McCaffrey (2002).

Let the whitened design have orthonormal columns, and let X_g and r_g be group g's rows of it and of the residuals. Then

    H_g = X_g' X_g
    a_g = (I - H_g)^(-1/2) X_g' r_g
    meat = the sum of a_g a_g'

estimates the covariance of the coefficients whatever the variances are, and whatever is correlated within a group. If
the stated model holds, its mean is I. Only (q, q) matrices of each group are formed, so it costs O(n).

Its degrees of freedom are those of a Wishart matrix that varies as much under that model (Pustejovsky and Tipton,
2018). For one contrast these are Bell and McCaffrey's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcal.core import small
from jaxcal.core.kenward_roger import FLaw
from jaxcal.core.numerics import at_least, epsilon, reciprocal, safe_divide
from jaxcal.core.step import Step

# A group whose leverage is within this power of eps (1e-6) of 1 decides a parameter alone, and leaves no residual.
ALONE = 3 / 8
# Each of Newton and Schulz's steps multiplies a small eigenvalue by 2.25, so these reach 1 from below 1e-6.
ROOT_STEPS = 24


class Groups(NamedTuple):
    labels: Array | None  # (n,), from 0; None if each point is a group
    most: int  # no label reaches this


class Sandwich(NamedTuple):
    """How sure the covariance is. The matrices act on loadings, in whose coordinates that covariance is I."""

    own: Array  # (q, q): the part that the residuals gave. The rest is that of the stated errors that all points share
    directions: Array  # (q, q): from loadings to the orthonormal columns of the design
    scatter: Array  # (q, q, q, q): the covariance of the meat's entries, under the stated model

    def variance_of(self, outer: Array) -> Array:
        """The variance of the estimated variance tr(outer), where ``outer`` is a sum of l l' over loadings l."""
        turned = self.directions @ outer @ self.directions.T
        share = safe_divide(jnp.sum(outer * self.own), jnp.trace(turned))
        return share**2 * jnp.einsum("abcd,ab,cd->", self.scatter, turned, turned)

    def law(self, rows: Array, others: Array, least: ArrayLike) -> FLaw:
        """Hotelling's, for orthonormal contrasts (r, q). ``others`` is A2 of the estimated errors that points share."""
        rank = len(rows)
        turned = rows @ self.directions.T
        lower, _ = small.orthogonalise((jnp.concatenate([turned, 0 * turned[:1]]),))
        turned = small.solve_lower(lower, turned)
        projector = turned.T @ turned
        share = jnp.sum(rows.T @ rows * self.own) / rank
        total = others + share**2 * jnp.einsum("abcd,ac,bd->", self.scatter, projector, projector)
        dof = at_least(rank * (rank + 1) * reciprocal(total) - rank + 1, at_least(least, 1.0)).astype(rows.dtype)
        return FLaw(dof, 1 / (1 + (rank - 1) * reciprocal(dof)), jnp.zeros((), bool))


def _product(left: Array, right: Array) -> Array:
    """Of each group's matrices, (q, q, G)."""
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _inverse_root(matrices: Array) -> Array:
    """Of (q, q, G) with eigenvalues in (0, 1], by Newton and Schulz. Unlike eigenvectors, it is smooth at ties."""
    identity = jnp.broadcast_to(jnp.eye(len(matrices), dtype=matrices.dtype)[:, :, None], matrices.shape)

    def improve(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        change = (3 * identity - _product(pair[1], pair[0])) / 2
        return _product(pair[0], change), _product(change, pair[1])

    return lax.fori_loop(0, ROOT_STEPS, improve, (matrices, identity))[1]


def _pairs(matrices: Array) -> Array:
    """The sum over the groups of M[a, c] M[b, d], as [a, b, c, d]."""
    return jnp.einsum("acg,bdg->abcd", matrices, matrices)


def estimate(step: Step, groups: Groups, factor: Array) -> tuple[Array, Sandwich, Array]:
    """The upper triangle U with U U' = the covariance, where the model's is ``factor`` I; and whether it exists."""
    design, *shared = step.structure.whiten(step.orthonormal_design)
    misclosure = step.structure.whiten(step.linearisation.misclosure[None])[0]
    identity = jnp.eye(len(design))
    lower, fitted = small.orthogonalise((jnp.concatenate([design, misclosure]),))
    columns = small.solve_lower(lower, design)
    identity = identity.astype(design.dtype)
    leverage = columns[:, None] * columns[None]
    scores = columns * (misclosure[0] - fitted @ columns)
    if groups.labels is None:
        gain = lax.rsqrt(1 - jnp.sum(columns**2, axis=0))
        adjusted = scores * gain
        pulls = leverage * gain
    else:
        leverage, scores = (
            jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(each, -1, 0), groups.labels, groups.most), 0, -1)
            for each in (leverage, scores)
        )
        gain = _inverse_root(identity[:, :, None] - leverage)
        adjusted = jnp.sum(gain * scores[None], axis=1)
        pulls = _product(leverage, gain)
    # The products of the adjusted residuals' weights are H_g within a group, and -pulls_g pulls_h between two.
    between = jnp.einsum("abij,cdij->abcd", _pairs(pulls), _pairs(pulls)) - _pairs(_product(pulls, pulls))
    scatter = _pairs(leverage) + between

    own = safe_divide(lower @ adjusted @ adjusted.T @ lower.T, factor)
    root = small.cholesky(sum((each @ each.T for each in shared), own)[::-1, ::-1])[::-1, ::-1]
    undone = small.solve_lower(root.T, identity, transposed=True)
    exists = jnp.all(gain**2 < epsilon(design) ** -ALONE) & jnp.all(small.diagonal(root) > 0)
    return root, Sandwich(undone @ own @ undone.T, (undone @ lower).T, scatter + scatter.swapaxes(2, 3)), exists
