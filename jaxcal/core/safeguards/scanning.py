"""Looking for a better optimum of the restricted likelihood than the one that scoring has found.

An excess has several where the stated uncertainties span decades: it may or may not swamp the precise points. MINQUE
has two where the residuals are far larger than the replicates allow: either instrument may be blamed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.core.numerics import choose, epsilon, safe_divide
from jaxcal.core.observations import Observations
from jaxcal.core.step import Step
from jaxcal.core.terms import own_variances
from jaxcal.core.tolerances import BLUR
from jaxcal.core.variances import Evidence, KnownFrom, deviance, may_vanish, select

# -2 log L is a sum of terms that each turn over about a decade of a variance. A scan has three points in each decade,
# and a parabola finds the optimum between them. It spans a range of more than twelve decades more thinly.
SPACING = math.log(10) / 3
FEWEST_INTERVALS = 6
MOST_INTERVALS = 36
# An excess below this share of the smallest variance is as good as zero, from where scoring finds it.
NEGLIGIBLE = 1e-2


def _others_over_own(data: Observations, evidence: Evidence, raw_theta: Array, step: Step, k: int) -> Array:
    """At each point, the value at which component k would equal the rest of Z. NaN where it has no part."""
    slopes = step.linearisation.slopes
    without = evidence.mixed(jnp.where(np.arange(len(raw_theta)) == k, 0, raw_theta))
    weights = own_variances(data.components[k], slopes)
    return jnp.where(weights > 0, own_variances(data.terms(without), slopes) / weights, jnp.nan)


def is_unique(data: Observations, evidence: Evidence, raw_theta: Array, step: Step) -> Array:
    """Whether there is no other optimum to look for.

    With an excess t, -2 log L is the sum of log s + r^2 / s over variances s = lambda + t. Where its slope is zero,
    its curvature exceeds (2 / max s - 1 / min s) times the sum of 1 / s. So if the lambda lie within a factor of 2,
    every stationary point is a minimum, and there is only one. A shared error adds one larger lambda, which matters
    only if it leaves chi-square large.

    With MINQUE, the Hessian in log theta exceeds min f - chi-square at a stationary point, and for two instruments
    whose errors are alike it is singular only at chi-square = f + the redundancy. The limit between the two is
    empirical: test_no_better_optimum_is_left_unsought.
    """
    terms = data.terms(raw_theta)
    redundancy = data.count * len(step.linearisation.misclosure) - len(step.lower)
    unique = jnp.array(not any(term.is_dense for term in terms))
    for k in np.flatnonzero(evidence.has(KnownFrom.RESIDUALS)).tolist():
        ratios = _others_over_own(data, evidence, raw_theta, step, k)
        unique &= ~(jnp.nanmax(ratios) > 2 * jnp.nanmin(ratios))
        unique &= step.chi2 <= 4 * redundancy if any(term.is_shared for term in terms) else True
    if (replicated := evidence.has(KnownFrom.BOTH)).any():
        fewest = jnp.min(jnp.where(replicated & (evidence.pooled > 0), evidence.dof, jnp.inf))
        unique &= step.chi2 <= fewest + jnp.minimum(fewest, redundancy) / 2
    return unique


class _Range(NamedTuple):
    """Where one component is scanned."""

    is_scanned: Array  # (K,), true for that component
    others: Array  # the raw theta, whose other entries stay as they are
    low: Array
    high: Array
    extra: Array  # one more value to try, which is zero if it can be; else NaN


class _Best(NamedTuple):
    raw_theta: Array
    deviance: Array
    latest: Array  # the deviance of the last visit. At the end of a scan, that is of the present raw theta


class _Visit(NamedTuple):
    """The state of one scan."""

    visits: Array
    left: Array  # the deviance two visits ago
    middle: Array  # and at the last visit
    vertex: Array  # the lowest of the parabolas through three neighbours
    vertex_place: Array  # in steps of the grid
    best: _Best


def _range_of(data: Observations, evidence: Evidence, raw_theta: Array, step: Step, k: int) -> _Range:
    replicated = evidence.has(KnownFrom.BOTH)
    model = step.orthonormal
    is_scanned = np.arange(len(raw_theta)) == k
    others = jnp.where(replicated & replicated[k], evidence.pooled, raw_theta)
    # No optimum lies beyond the value that alone explains the largest residual four times over.
    reach = 4 * jnp.max(safe_divide(model.misclosure**2, own_variances(data.components[k], model.slopes)))
    if replicated[k]:
        return _Range(jnp.asarray(is_scanned), others, evidence.pooled[k], evidence.pooled[k] + reach, jnp.nan * reach)
    negligible = NEGLIGIBLE * jnp.nanmin(_others_over_own(data, evidence, raw_theta, step, k))
    low = jnp.fmax(negligible, epsilon(raw_theta) * reach)
    can_be_zero = may_vanish(data, evidence.mixed(jnp.where(is_scanned, 0, others)))
    return _Range(jnp.asarray(is_scanned), others, low, low + reach, jnp.where(can_be_zero, 0 * reach, jnp.nan))


def _scan(objective: Callable[[Array], Array], present: Array, best: _Best, span: _Range) -> tuple[_Best, None]:
    """One loop makes all visits, so that the objective is compiled once.

    It visits a geometric grid, then the lowest vertex, the extra value, and last the ``present`` raw theta.
    """
    width = jnp.log(span.high / span.low)
    intervals = jnp.nan_to_num(jnp.ceil(width / SPACING)).clip(FEWEST_INTERVALS, MOST_INTERVALS)
    spacing = width / intervals
    at_extra = intervals + 2
    at_present = intervals + 3

    def visit(last: _Visit) -> _Visit:
        is_on_grid = last.visits <= intervals
        value = span.low * jnp.exp(spacing * jnp.where(is_on_grid, last.visits, last.vertex_place))
        tried = jnp.where(span.is_scanned, jnp.where(last.visits == at_extra, span.extra, value), span.others)
        right = objective(jnp.where(last.visits == at_present, present, tried))

        offset = safe_divide(last.left - right, 2 * (last.left - 2 * last.middle + right))
        vertex = last.middle - (last.left - right) * offset / 4
        is_lowest = is_on_grid & (last.middle <= last.left) & (last.middle <= right) & (vertex < last.vertex)
        is_best = (last.visits < at_present) & (right < last.best.deviance)
        return _Visit(
            visits=last.visits + 1,
            left=last.middle,
            middle=right,
            vertex=jnp.where(is_lowest, vertex, last.vertex),
            vertex_place=jnp.where(is_lowest, last.visits - 1 + offset, last.vertex_place),
            best=_Best(*choose(is_best, (tried, right), (last.best.raw_theta, last.best.deviance)), right),
        )

    zero = jnp.zeros_like(span.low)
    first = _Visit(zero, zero + jnp.nan, zero + jnp.nan, zero + jnp.inf, zero, best._replace(latest=zero))
    return lax.while_loop(lambda last: last.visits <= at_present, visit, first).best, None


@jax.jit
def better_theta(data: Observations, evidence: Evidence, raw_theta: Array, step: Step) -> tuple[Array, Array]:
    """Scan each scored component in this linearisation: the best scored theta, and whether it is better."""
    replicated = evidence.has(KnownFrom.BOTH)
    model = step.orthonormal

    def objective(raw_theta: Array) -> Array:
        of_replicates: Array | int = 0
        if replicated.any():
            ratios = jnp.where(replicated & (evidence.pooled > 0), safe_divide(evidence.pooled, raw_theta), 1)
            of_replicates = jnp.sum(jnp.where(replicated, evidence.dof, 0) * (ratios - jnp.log(ratios)))
        return of_replicates + jnp.sum(deviance(data, evidence.mixed(raw_theta), model))

    ranges = [_range_of(data, evidence, raw_theta, step, k) for k in evidence.scored_places]
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *ranges)
    infinite = jnp.full((), jnp.inf, raw_theta.dtype)
    best, _ = lax.scan(partial(_scan, objective, raw_theta), _Best(raw_theta, infinite, infinite), stacked)
    blur = epsilon(raw_theta) ** BLUR * (jnp.abs(best.latest) + data.count)
    is_better = best.deviance < best.latest - blur
    return select(jnp.where(is_better, best.raw_theta, raw_theta), evidence.scored_places), is_better
