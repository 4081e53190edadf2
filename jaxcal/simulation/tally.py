"""Running means and variances of a study's statistics."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.core.numerics import safe_divide

# The means of so many blocks at the start are kept, by which a checkpoint can be recognised.
OPENING = 8


class Block(NamedTuple):
    """One block's moments of all statistics, flattened into one vector."""

    count: Any
    mean: Any
    squares: Any
    failures: Any


def reduce_block(values: Any, succeeded: Array, wanted: Array) -> Block:
    """A failed run counts as false in a true-or-false statistic, and is left out of any other."""
    counts, means, squares = [], [], []
    for leaf in jax.tree.leaves(values):
        counted = (wanted if leaf.dtype == bool else wanted & succeeded)[None]
        leaf = jnp.where((wanted & succeeded)[None], leaf.reshape(-1, len(wanted)).astype(float), 0)
        count = jnp.sum(counted, axis=1, dtype=float)
        mean = safe_divide(jnp.sum(leaf, axis=1), count)
        counts.append(jnp.broadcast_to(count, mean.shape))
        means.append(mean)
        squares.append(jnp.sum(jnp.where(counted, leaf - mean[:, None], 0) ** 2, axis=1))
    failures = jnp.sum(wanted & ~succeeded)
    return Block(jnp.concatenate(counts), jnp.concatenate(means), jnp.concatenate(squares), failures)


def addends(blocks: Block, centre: Any, xp: Any) -> Any:
    """What each block adds to the sums (blocks, 4, statistics), about a ``centre`` near the mean."""
    offset = blocks.mean - centre
    failures = blocks.failures[:, None] + 0 * blocks.count
    return xp.stack([blocks.count, blocks.count * offset, blocks.squares + blocks.count * offset**2, failures], axis=1)


def moments(sums: Any, centre: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
    """The mean, the standard deviation, the mean's standard error and the failures, from sums (..., 4, statistics)."""
    count, first, second, failures = xp.moveaxis(sums, -2, 0)
    sd = xp.sqrt(xp.maximum(second - first**2 / count, 0) / (count - 1))
    return centre + first / count, sd, sd / xp.sqrt(count), failures[..., 0].astype(int)


class Tally:
    """The sums of each experiment. Blocks are added strictly in order, so the result does not depend on batching."""

    def __init__(self, experiments: int, statistics: int) -> None:
        self.sums = np.zeros((experiments, 4, statistics))
        self.centres = np.zeros((experiments, statistics))
        self.blocks = np.zeros(experiments, int)
        self.opening = np.full((experiments, OPENING, statistics), np.nan)

    def add(self, streams: np.ndarray, blocks: Block) -> None:
        for stream in np.unique(streams):
            own = Block(*(field[streams == stream] for field in blocks))
            first, means = self.blocks[stream], np.nan_to_num(own.mean, posinf=0, neginf=0)
            if not first:
                self.centres[stream] = means[0]
            self.opening[stream, first : first + len(means)] = means[: max(OPENING - first, 0)]
            with np.errstate(invalid="ignore", over="ignore"):
                rows = np.concatenate([self.sums[stream][None], addends(own, self.centres[stream], np)])
                self.sums[stream] = np.cumsum(rows, axis=0)[-1]
            self.blocks[stream] += len(own.failures)
