"""The linear relation between samples with unequal numbers of replicates, by the general estimator."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcal.core.estimator import estimate
from jaxcal.core.problem import Problem
from jaxcal.core.task import Task
from jaxcal.core.terms import Pointwise
from jaxcal.core.variances import Evidence
from jaxcal.multivariate import algebra


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Relation:
    """Among p references and then q readings. For each reference, the parameters are a level and q slopes."""

    p: int

    def __call__(self, point: tuple[Array, ...], params: tuple[Array, ...]) -> Array:
        terms = jnp.stack([jnp.ones_like(point[0]), *point[self.p :]])
        return jnp.sum(jnp.stack(params).reshape(self.p, -1) * terms[None], axis=1) - jnp.stack(point[: self.p])


class Refined(NamedTuple):
    level: Array  # of the centred references where the centred readings are zero, (p,)
    slope: Array  # (p, q)
    cov: Array  # of the level and the slopes of each reference, (p, 1 + q, p, 1 + q)
    chi2: Array
    status: Array


def refine(centred: Array, errors: Array, slope: Array) -> Refined:
    """From the samples' means (n, p + q), the covariance of each (n, p + q, p + q), and a rough slope."""
    p, q = slope.shape
    pairs = (pair for side in (range(p), range(p, p + q)) for pair in itertools.combinations_with_replacement(side, 2))
    terms = tuple(Pointwise(errors[:, i, j], i, j) for i, j in pairs)
    problem = Problem(tuple(centred.T), terms, constraint=_Relation(p), curved=False, linear=True)
    start = jax.lax.stop_gradient(jnp.pad(slope, ((0, 0), (1, 0))).reshape(1, -1))
    solution = estimate(Task(problem, Evidence.none(centred), start, jnp.zeros(0)))
    level, slope = jnp.split(solution.params.reshape(p, -1), [1], axis=1)

    # The second-order covariance (N - C)^-1 N (N - C)^-1, in which C is what noise in the true readings adds to N.
    carried = slope @ errors[:, p:, p:]
    weights = jax.vmap(algebra.inverse)(errors[:, :p, :p] + carried @ slope.T)
    noise = jnp.pad(errors[:, p:, p:] - carried.mT @ weights @ carried, ((0, 0), (1, 0), (1, 0)))
    true = jnp.pad(centred[:, p:] + jnp.stack(solution.shift[p:], axis=1), ((0, 0), (1, 0)), constant_values=1)
    normal, added = (
        jnp.einsum("nij,nab->iajb", weights, each).reshape(start.size, -1)
        for each in (true[:, :, None] * true[:, None], noise)
    )
    inverse = algebra.inverse(normal - added)
    return Refined(
        level[:, 0], slope, (inverse @ normal @ inverse).reshape(p, q + 1, p, q + 1), solution.chi2, solution.status
    )
