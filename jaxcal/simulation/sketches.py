"""Quantiles of a stream of numbers, in little memory and with a sure bound on their error.

After Munro and Paterson (1980), Selection and sorting with limited storage. A number at level h stands for 2^h of the
stream. Whenever a level is full it is sorted, and every second number moves up. Nothing is random, and the state
follows from the stream alone, however that was cut into pieces.

A GPU sorts a large piece itself, and sends back only every 2^h-th number. Those enter at level h.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base.types import Numbers

RANK_ERROR = 1e-3
# A piece is thinned to about this many numbers.
THINNED_LENGTH = 2**13


class Thinned(NamedTuple):
    """A piece of a stream, sorted and cut into groups of 2^h numbers. Any leading axes run over streams."""

    middles: Numbers  # of the groups; the last ones, which are not whole, mean nothing
    rest: Numbers  # (2^h,): it begins with the numbers that fill no group
    total: Numbers  # how many numbers it had

    @classmethod
    def of(cls, values: Array) -> "Thinned":
        """From (streams, numbers), in which a NaN is no number."""
        group = 2 ** max((values.shape[1] // THINNED_LENGTH).bit_length() - 1, 0)
        rising = jnp.sort(values)
        count = jnp.sum(~jnp.isnan(values), axis=1)
        longer = jnp.pad(rising, ((0, 0), (0, group)))
        rest = jax.vmap(lambda row, start: lax.dynamic_slice_in_dim(row, start, group))(longer, count - count % group)
        return cls(rising[:, group // 2 :: group], rest, count)

    @property
    def height(self) -> int:
        return self.rest.shape[-1].bit_length() - 1

    def suffices_for(self, length: int) -> bool:
        """Whether it moves a rank no further, in a stream of that length, than the levels that it skips could."""
        return bool(np.all(2**self.height * _width(length) <= self.height * self.total))


def _depth(length: int, width: int) -> int:
    """The number of levels that a stream fills at least once."""
    return (length // width).bit_length()


def _width(length: int) -> int:
    """The numbers that fill a level.

    Halving level h moves a rank by at most 2^h, up and down in turn. That happens length / (2^h width) times, so each
    level adds 1 / (2 width) to the error. Unpaired halvings and interpolation add at most 3 / width.
    """
    width = 2**12
    while (_depth(length, width) / 2 + 3) / width > RANK_ERROR:
        width *= 2
    return width


class Sketch:
    def __init__(self, length: int) -> None:
        """For a stream of at most that length."""
        self.width = _width(length)
        self.count = 0
        self.levels = [np.zeros(0) for _ in range(_depth(length, self.width) + 1)]
        self.arrived = np.zeros(len(self.levels), int)  # how many numbers have reached each level

    @property
    def most_held(self) -> int:
        return self.width * len(self.levels)

    def add(self, values: np.ndarray, lowest: int = 0) -> None:
        """Each stands for 2^lowest numbers of the stream."""
        self.count += len(values) << lowest
        for height in range(lowest, len(self.levels)):
            waiting = np.concatenate([self.levels[height], values])
            halvings = self.arrived[height] // self.width
            full = len(waiting) - len(waiting) % self.width
            self.levels[height] = waiting[full:].copy()
            self.arrived[height] += len(values)
            if not full:
                break
            pairs = np.sort(waiting[:full].reshape(-1, self.width)).reshape(-1, self.width // 2, 2)
            turns = np.arange(len(pairs))
            values = pairs[turns, :, (turns + halvings) % 2].ravel()

    def add_thinned(self, piece: Thinned) -> None:
        groups, left = divmod(int(piece.total), len(piece.rest))
        self.add(np.asarray(piece.middles[:groups]), piece.height)
        self.add(np.asarray(piece.rest[:left]))

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """While no level has been halved, these are ``numpy.quantile``'s."""
        values = np.concatenate(self.levels)
        order = np.argsort(values, kind="stable")
        weights = np.repeat(2.0 ** np.arange(len(self.levels)), [len(level) for level in self.levels])[order]
        return np.interp(probabilities * (self.count - 1), np.cumsum(weights) - (weights + 1) / 2, values[order])

    def restore(self, count: int, arrived: np.ndarray | None, values: np.ndarray) -> np.ndarray:
        """Take the levels from the start of ``values``, and return what is left of those.

        If no piece was thinned, ``arrived`` follows from the count.
        """
        if arrived is None:
            halvings = count // self.width >> np.arange(len(self.levels) - 1)
            arrived = np.append(count, halvings * (self.width // 2))
        self.count = count
        self.arrived = arrived.copy()
        *self.levels, rest = np.split(values, np.cumsum(arrived % self.width))
        return rest
