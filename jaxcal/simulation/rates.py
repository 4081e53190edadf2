"""The derivatives of a study's rates, such as a coverage or a power.

A run counts if its margin m is positive, so the derivative of the rate is the density of m at zero times the mean of
dm there. Both come from the runs whose margins are nearest to zero in rank. The rate itself stays the exact count.
"""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcal.base.errors import InputError, warn
from jaxcal.base.host import shielded
from jaxcal.base.pytrees import pytree
from jaxcal.base.types import PyTree
from jaxcal.core.numerics import safe_divide
from jaxcal.runtime.margins import Margins, with_margins
from jaxcal.simulation.jobs import Job, Statistic
from jaxcal.simulation.runner import RUNS
from jaxcal.simulation.staging import FUSED, Stages
from jaxcal.simulation.tally import Block

# If r runs have the rarer outcome, the window reaches REACH r^(4/5) ranks to each side. That balances bias and noise.
REACH = 1.5
JUMPS = (
    "the statistic jumps as the experiment changes, so its mean has no derivative run by run. For a rate, return the "
    "truth values themselves, and combine their means afterwards"
)
SECOND = "the statistic is a rate, which has only a first derivative. For a second, take differences of first ones"


def _over_its_scatter(margin: Array) -> Array:
    """A margin in units of its mean deviation between the runs of a block. One that never varies is not finite.

    The least of two margins would otherwise always be the one with the smaller unit, and hide the other's crossings.
    """
    if lax.axis_size(RUNS) == 1:
        return margin
    known = jnp.isfinite(margin)

    def mean(values: Array) -> Array:
        return lax.psum(jnp.where(known, values, 0), RUNS) / lax.psum(known.astype(margin.dtype), RUNS)

    frozen = lax.stop_gradient(margin)
    scatter = mean(jnp.abs(frozen - mean(frozen)))
    return jnp.where(scatter > 0, safe_divide(margin, jnp.nan_to_num(scatter)), jnp.nan)


@pytree
@dataclass(frozen=True)
class _Margined:
    statistic: Statistic

    def __call__(self, *arguments: PyTree) -> tuple[PyTree, list[Margins]]:
        return with_margins(self.statistic, *arguments, comparable=_over_its_scatter)


@pytree
@dataclass(frozen=True)
class MarginJob:
    """A job that also gives every run's margins. Unless a derivative is taken, nothing uses them."""

    job: Job

    def prepare(self, stages: Stages = FUSED) -> PyTree:
        return self.job.prepare()

    def noise(self, shared: PyTree, key: Array, runs: int, stages: Stages = FUSED) -> PyTree:
        return self.job.noise(shared, key, runs)

    def run(self, shared: PyTree, noise: PyTree, stages: Stages = FUSED) -> PyTree:
        return replace(self.job, statistic=_Margined(self.job.statistic)).run(shared, noise)

    def reduce(self, results: PyTree, wanted: Array) -> tuple[Block, list[Margins]]:
        (values, margins), succeeded = results
        kept = [
            Margins(None if margin is None else jnp.where(succeeded & wanted, margin, -jnp.inf), jnp.sum(jumps))
            for margin, jumps in margins
        ]
        return self.job.reduce((values, succeeded), wanted), kept


def in_one_row(blocks: Array, runs: int) -> Array:
    """From a field of ``Margins`` (blocks, ...) to the same of all runs."""
    return jnp.sum(blocks) if blocks.ndim == 1 else jnp.concatenate(blocks, axis=-1)[..., :runs]


def _weights(margins: Array) -> Array:
    """Those (runs,) with which the changes of the margins add up to the change of the rate."""
    order = jnp.argsort(margins)
    rising = margins[order]
    below = jnp.sum(margins <= 0)
    rarer = jnp.minimum(*(jnp.sum(jnp.isfinite(margins) & side) for side in (margins <= 0, margins > 0)))
    reach = jnp.minimum(REACH * rarer**0.8, rarer - 1.0).clip(min=0.5)
    kernel = (1 - ((jnp.arange(len(margins)) + 0.5 - below) / reach) ** 2).clip(min=0)
    spacings = jnp.where(kernel > 0, jnp.roll(rising, -1) - jnp.roll(rising, 1), 0) / 2
    return jnp.zeros_like(margins).at[order].set(safe_divide(kernel, kernel @ spacings))


def _refuse(alone: bool, why: str) -> None:
    """Beside other arrays, whose derivatives may be the ones that are wanted, only warn."""
    if alone:
        raise InputError(why)
    warn(f"a part of {why}. Its derivative is NaN")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _all_weights(alone: bool, margins: Array) -> Array:
    """For each row of margins. They rest on ranks, so they cannot be differentiated in turn."""
    return jax.vmap(_weights)(margins)


@_all_weights.defjvp
def _all_weights_jvp(alone: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    _refuse(alone, SECOND)
    return jax.vmap(_weights)(lax.stop_gradient(primals[0])), jnp.nan * tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def moving(runs: int, alone: bool, figures: tuple[Array, ...], margins: Margins) -> tuple[Array, ...]:
    """One array's mean, sd and stderr (points, ...), with the derivatives that its margins (points, ..., runs) give.

    If it jumps in another way, the derivative is refused. Beside other arrays, which may be wanted, it is NaN.
    """
    return figures


@functools.partial(moving.defjvp, symbolic_zeros=True)
@shielded
def _moving_jvp(runs: int, alone: bool, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    figures = moving(runs, alone, *primals)
    margin = primals[1].margin
    (changes, (moves, jumps)) = tangents
    if not isinstance(jumps, SymbolicZero):
        _refuse(alone, JUMPS)
        return figures, tuple(jnp.nan * jnp.sum(jumps) * jnp.ones_like(each) for each in figures)
    if margin is None or isinstance(moves, SymbolicZero):
        return figures, changes
    margin, moves = (each.reshape(-1, runs) for each in (margin, moves))
    rate = figures[0]
    weights = _all_weights(alone, margin)
    change = jnp.sum(jnp.where(weights > 0, weights * moves, 0), axis=1).reshape(rate.shape) / runs
    relative = safe_divide(1 - 2 * rate, 2 * rate * (1 - rate))
    return figures, (change, *(each * relative * change for each in figures[1:]))
