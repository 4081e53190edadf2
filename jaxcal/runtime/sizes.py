"""The few sizes in which concrete work is compiled."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxcal.base.pytrees import Tree
from jaxcal.base.types import Numbers, PyTree

Count = TypeVar("Count", int, jax.Array)

# A small program's call is nearly all dispatch, so the smallest size is generous.
FEWEST_ROWS = 64
# A short batch's time does grow with the size, so the few objects of most studies have one of their own.
FEWEST_ROWS_OF_MANY = 16
# Sizes double up to here. Beyond, there are eight in each doubling, so at most an eighth of the work is wasted.
DOUBLING_ROWS = 512
# Beyond these numbers of rows, copying the data or the added work would soon cost more than compiling does.
MOST_ROWS, MOST_DENSE_ROWS = 2**18, 2**10
# Up to FEW_VALUES new values are converted PIECE at a time, by one small program.
PIECE, FEW_VALUES, LEAST_LARGE_PIECE = 8, 256, 4096
# The most numbers in a batch (200,000 runs of 10 objects) for which optimising takes longer than it saves.
SHORT = 4e6
# The lanes that a CPU works on at once. With fewer its vector loops are too short, and with more its cache overflows:
# 32 made a line's study 40 % slower, and 256 a cubic's 25 %.
LANES = 64


def divide_up(count: Count, size: int) -> Count:
    """How many groups of this size it takes to hold ``count`` things."""
    return -(-count // size)


def power_of_two(count: int, least: int = 1) -> int:
    return max(least, 1 << max(count - 1, 0).bit_length())


def padded_rows(rows: int, dense: bool = False, variables: int = 1) -> int | None:
    """The size to pad ``rows`` to, or None if they are too many. A dense matrix costs more, so it has finer steps.

    If it spans several ``variables``, the smallest size is that which leaves the whole matrix small.
    """
    if rows > (MOST_DENSE_ROWS if dense else MOST_ROWS):
        return None
    size = power_of_two(rows, FEWEST_ROWS // power_of_two(variables))
    if rows <= (FEWEST_ROWS if dense else DOUBLING_ROWS):
        return size
    step = size // 16
    return -(-rows // step) * step


def padded_rows_of_many(rows: int, dense: bool = False, variables: int = 1) -> int:
    """The same for a short batch of fits."""
    if rows <= FEWEST_ROWS_OF_MANY or (dense and rows <= FEWEST_ROWS):
        return power_of_two(rows, FEWEST_ROWS_OF_MANY)
    return padded_rows(rows, dense, variables) or rows


def padded_width(columns: int) -> int:
    return power_of_two(columns, 8)


def in_pieces(
    function: Callable[[Tree], PyTree], values: Tree, shape: tuple[int, ...], large: int = LEAST_LARGE_PIECE
) -> PyTree:
    """Apply a function of rows to a tree of arrays that broadcast to ``shape``.

    The rows are padded with copies of the last. The results are NumPy's, and have ``shape`` first.
    Many rows go in pieces of at least ``large``.
    """
    count = math.prod(shape)
    size = PIECE if count <= FEW_VALUES else max(large, power_of_two(count) // 16)

    def rows(array: Numbers) -> np.ndarray:
        return np.broadcast_to(array, shape).reshape(count) if count else np.ones(1, array.dtype)

    flat, found = jax.tree.map(rows, values), []
    for first in range(0, max(count, 1), size):
        places = np.arange(first, first + size).clip(max=max(count - 1, 0))
        found.append(function(jax.tree.map(lambda array, places=places: array[places], flat)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count].reshape(shape + parts[0].shape[1:]), *found)
