"""The variance components that maximise the restricted likelihood, where V is not linear in all of them.

The step is that of ``variances``, Fisher's scoring, with V replaced by its tangent. Far from the optimum it can
overshoot, and near it it is slow. So Newton's step is tried beside it, both are kept within the bounds and shortened
until the likelihood rises, and the better one is taken.

Lengths are in each component's own yardstick: about its standard deviation, were all else known.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base.errors import Status
from jaxcal.core import small, tolerances
from jaxcal.core.bounds import Bounds, inside, landing
from jaxcal.core.numerics import at_least, epsilon, safe_divide, safe_rsqrt
from jaxcal.core.observations import Observations
from jaxcal.core.problem import Linearisation
from jaxcal.core.step import Step
from jaxcal.core.variances import STEEPEST_FALL, Evidence, KnownFrom, Scoring, deviance_parts, select

# Steps in one linearisation. A start that is wrong by a factor of ten needs up to about 30.
MAX_STEPS = 50
# A step is shortened by this factor, at most so often. That can undo one that is 1e15 times too long.
SHORTER = 4
MAX_TRIALS = 25
# On a bound V is often singular, or has no derivative. So a component stays away from it by this power of eps (2e-12)
# times the start's distance.
MARGIN = 0.75
# Within this power of eps (2e-8) of that place, it counts as being there.
TOUCHING = 0.5
# The rounding of the deviance over its value, as a power of eps (2e-12).
ROUNDING = 0.75
# This power of eps (4e-10) keeps a singular information invertible.
RIDGE = 0.6
# A component depends on others if they leave it less than this power of eps (3e-13) of the information in V.
DEPENDENT = 0.8
# A step may go all the way to a bound that is nearer than this length.
NEAR = 0.3
# A component whose yardstick is so many times its whole range has no effect. So it is with a correlation beside a
# variance of zero.
IDLE = 1e4


class Likelihood(NamedTuple):
    """That of the scored theta, in one linearised model."""

    data: Observations
    evidence: Evidence
    model: Linearisation
    start: Array

    @classmethod
    def of(cls, data: Observations, evidence: Evidence, step: Step, start: Array) -> "Likelihood":
        """The parameters' step is taken out of the misclosure. That changes nothing, but it saves digits."""
        model = step.orthonormal
        residuals = model.misclosure - small.matmul(step.coordinates[None], model.design)[0]
        return cls(data, evidence, model._replace(misclosure=residuals), start)

    def _scored(self, values: Array) -> Array:
        return select(values, self.evidence.scored_places)

    def _has(self, source: KnownFrom) -> np.ndarray:
        return self.evidence.has(source)[self.evidence.scored_places]

    def theta(self, scored_theta: Array) -> Array:
        return self.evidence.mixed(self.evidence.completed(scored_theta))

    def parts(self, scored_theta: Array) -> Array:
        """The three parts of -2 log L, with those of the mean squares that MINQUE uses."""
        parts = deviance_parts(self.data, self.theta(scored_theta), self.model)
        if not self._has(KnownFrom.BOTH).any():
            return parts
        pooled = self._scored(self.evidence.pooled)
        counts = self._has(KnownFrom.BOTH) & (pooled > 0)
        dof = jnp.where(counts, self._scored(self.evidence.dof), 0)
        ratios = jnp.where(counts, safe_divide(pooled, scored_theta), 1)
        return parts + jnp.stack([-jnp.sum(dof * jnp.log(ratios)), 0, jnp.sum(dof * ratios)])

    def deviance(self, scored_theta: Array) -> Array:
        return jnp.sum(self.parts(scored_theta))

    def bounds(self) -> Bounds:
        """A variance is at least zero, and stays there if its replicates are identical."""
        lower = list(jnp.zeros_like(self.evidence.pooled))
        upper = list(jnp.where(self.evidence.has(KnownFrom.BOTH) & (self.evidence.pooled == 0), 0, jnp.inf + lower[0]))
        for function in self.data.functions:
            for k, low, high in zip(function.places, *function.bounds, strict=True):
                lower[k] = low
                upper[k] = high
        share = jnp.where(self._has(KnownFrom.RESIDUALS), 0, epsilon(self.start) ** MARGIN).astype(self.start.dtype)

        def with_margin(ends: list[Array]) -> Array:
            scored_ends = self._scored(jnp.stack(ends))
            return scored_ends + share * jnp.where(jnp.isfinite(scored_ends), self.start - scored_ends, 0)

        return Bounds(with_margin(lower), with_margin(upper))


class _Outlook(NamedTuple):
    """The deviance about some scored theta, in multiples of its yardsticks."""

    deviance: Array
    yardsticks: Array
    gradient: Array
    fisher: Array  # its expected Hessian
    newton: Array  # its Hessian, if that is positive definite
    held: Array  # the components that stay on a bound, or have no effect. Both matrices are the identity there
    anchors: Array  # where those stay
    deviations: Array  # the components' standard deviations
    is_identified: Array


def _expand(function: Callable[[Array], Array], scored_theta: Array, scale: Array) -> tuple[Array, Array, Array]:
    """A function's values, and their first and second derivatives in multiples of ``scale``."""

    def moved(change: Array) -> tuple[Array, Array]:
        values = function(scored_theta + scale * change)
        return values, values

    def gradient(change: Array) -> tuple[Array, tuple[Array, Array]]:
        first, values = jax.jacfwd(moved, has_aux=True)(change)
        return first, (values, first)

    second, (values, first) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(scored_theta))
    return values, first, second


def _is_regular(information: Array) -> Array:
    """Whether each component adds something to those before it. NaN, from a negative pivot, says that it does not."""
    return jnp.all(small.diagonal(small.cholesky(information)) ** 2 > epsilon(information) ** DEPENDENT)


@jax.jit
def _outlook(likelihood: Likelihood, scored_theta: Array) -> _Outlook:
    eps = epsilon(scored_theta)
    identity = jnp.eye(len(scored_theta), dtype=scored_theta.dtype)
    bounds = likelihood.bounds()
    scale = jnp.maximum(jnp.abs(scored_theta), jnp.abs(likelihood.start))
    scale = jnp.where(scale > 0, scale, 1)
    deviance, gradient, observed = _expand(likelihood.deviance, scored_theta, scale)

    # Where V is linear, the Hessian of the log determinants is minus Fisher's information.
    tangent = likelihood._replace(data=likelihood.data.tangent_at(likelihood.theta(scored_theta)))
    of_z, of_parameters, _ = -_expand(tangent.parts, scored_theta, scale)[2]
    lengths = safe_rsqrt(small.diagonal(of_z))
    fisher = lengths[:, None] * (of_z + of_parameters) * lengths[None]
    observed = lengths[:, None] * observed * lengths[None]
    yardsticks = scale * lengths
    gradient = lengths * gradient

    # Where a standard deviation is near zero, its own curvature is far above Fisher's, and it is the one that counts.
    stiffness = at_least(jnp.abs(small.diagonal(observed)), 1)
    touching = eps**TOUCHING * yardsticks * lax.rsqrt(stiffness)
    at_lower = (scored_theta - bounds.lower <= touching) & (gradient >= 0)
    at_upper = (bounds.upper - scored_theta <= touching) & (gradient < 0)
    is_idle = yardsticks * lax.rsqrt(stiffness) >= IDLE * (bounds.upper - bounds.lower)
    held = ((at_lower | at_upper) & (yardsticks > 0)) | is_idle
    anchors = jnp.where(is_idle, scored_theta, jnp.where(at_lower, bounds.lower, bounds.upper))

    def without_held(matrix: Array) -> Array:
        return jnp.where(held[:, None] | held[None], identity, matrix)

    fisher = without_held(fisher)
    observed = without_held(observed)
    # A bound may take away the effect of another component, as a correlation of 1 does that of a variance.
    is_identified = jnp.where(jnp.any(held), jnp.all(held | (yardsticks > 0)), _is_regular(fisher))
    fisher = fisher + eps**RIDGE * identity
    is_definite = jnp.all(small.diagonal(small.cholesky(observed)) ** 2 > eps**RIDGE)
    stiffened = fisher + jnp.diag(at_least(small.diagonal(observed - fisher), 0))
    return _Outlook(
        deviance=deviance,
        yardsticks=yardsticks,
        gradient=jnp.where(held, 0, gradient),
        fisher=fisher,
        newton=jnp.where(is_definite, observed, stiffened),
        held=held,
        anchors=anchors,
        deviations=yardsticks * jnp.sqrt(2 * small.diagonal(small.inverse(fisher))),
        is_identified=is_identified,
    )


def _step_within(bounds: Bounds, scored_theta: Array, outlook: _Outlook, hessian: Array) -> Array:
    """To the least value of a quadratic. It leaves a share of the way to a bound, unless that is near."""

    def reach(end: Array) -> Array:
        length = safe_divide(end - scored_theta, outlook.yardsticks)
        return jnp.where(outlook.held, 0, jnp.where(jnp.abs(length) < NEAR, length, length * (1 - 1 / STEEPEST_FALL)))

    lower = small.cholesky(hessian)
    return landing(Bounds(*map(reach, bounds)), 0 * scored_theta, lower, small.solve_lower(lower, outlook.gradient))


class _Trial(NamedTuple):
    scored_theta: Array
    has_risen: Array  # the likelihood
    trials: Array


def _improved(likelihood: Likelihood, scored_theta: Array, outlook: _Outlook) -> tuple[Array, Array]:
    """The components after one controlled step, and the squared length of Newton's."""
    bounds = likelihood.bounds()
    steps = jax.vmap(partial(_step_within, bounds, scored_theta, outlook))(jnp.stack([outlook.newton, outlook.fisher]))
    rounding = epsilon(scored_theta) ** ROUNDING * (jnp.abs(outlook.deviance) + likelihood.data.count)
    origin = jnp.where(outlook.held, outlook.anchors, scored_theta)

    def attempt(last: _Trial) -> _Trial:
        shortening = SHORTER ** -last.trials.astype(scored_theta.dtype)
        tried = inside(bounds, origin + outlook.yardsticks * steps * shortening)
        by_newton, by_fisher = jnp.nan_to_num(jax.vmap(likelihood.deviance)(tried), nan=jnp.inf)
        has_risen = jnp.minimum(by_newton, by_fisher) <= outlook.deviance + rounding
        better = jnp.where(by_newton <= by_fisher + rounding, tried[0], tried[1])
        return _Trial(jnp.where(has_risen, better, scored_theta), has_risen, last.trials + 1)

    first = _Trial(scored_theta, jnp.array(False), jnp.zeros((), jnp.int32))
    moved = lax.while_loop(lambda last: ~last.has_risen & (last.trials < MAX_TRIALS), attempt, first).scored_theta
    return moved, -jnp.sum(outlook.gradient * steps[0])


class _Climb(NamedTuple):
    scored_theta: Array
    length: Array  # of the last step, squared
    steps: Array
    deviations: Array
    is_identified: Array


@jax.jit
def maximise(likelihood: Likelihood, scored_theta: Array) -> Scoring:
    """The change from here to the nearest maximum. It has no derivatives."""
    # Newton's step squares the error, so after one of this length they have arrived.
    short = epsilon(scored_theta) ** (tolerances.ARRIVED / 2)

    def climb(state: _Climb) -> _Climb:
        outlook = _outlook(likelihood, state.scored_theta)
        moved, length = _improved(likelihood, state.scored_theta, outlook)
        return _Climb(moved, length, state.steps + 1, outlook.deviations, outlook.is_identified)

    first = _Climb(
        scored_theta, jnp.full((), jnp.inf, scored_theta.dtype), jnp.zeros((), jnp.int32), scored_theta, jnp.array(True)
    )
    last = lax.while_loop(lambda state: (state.length > short) & (state.steps < MAX_STEPS), climb, first)
    status = jnp.where(last.length <= short, Status.OK, Status.NOT_CONVERGED)
    status = jnp.where(last.is_identified, status, Status.NOT_IDENTIFIED)
    return Scoring(
        last.scored_theta - scored_theta, likelihood.bounds().lower, last.deviations, status.astype(jnp.int32)
    )


@jax.jit
def one_step(likelihood: Likelihood, scored_theta: Array) -> Scoring:
    """Newton's bare step, whose fixed point is that maximum too. Only the gradient in it needs derivatives."""
    outlook = _outlook(*lax.stop_gradient((likelihood, scored_theta)))
    bounds = likelihood.bounds()
    along_yardsticks = jax.jacfwd(lambda change: likelihood.deviance(scored_theta + outlook.yardsticks * change))
    gradient = jnp.where(outlook.held, 0, along_yardsticks(jnp.zeros_like(scored_theta)))
    change = -outlook.yardsticks * small.matmul(small.inverse(outlook.newton), gradient)
    status = jnp.where(outlook.is_identified, Status.OK, Status.NOT_IDENTIFIED).astype(jnp.int32)
    return Scoring(
        jnp.where(outlook.held, outlook.anchors - scored_theta, change), bounds.lower, outlook.deviations, status
    )
