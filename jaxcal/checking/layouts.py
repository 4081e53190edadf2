"""The ways in which people lay out the derivative of one array in another.

JAX gives the axes of the output, and then those of the argument. Matrix calculus flattens each side, or nests them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

LAYOUTS = ("axes", "vec", "vech", "kronecker", "ravel", "distinct")
CONVENTIONS = ("numerator", "denominator")
MEANINGS = {
    "axes": "the arrays' own axes",
    "vec": "matrices stacked column by column",
    "vech": "the lower triangles of symmetric matrices, column by column",
    "kronecker": "one block for each entry",
    "ravel": "matrices stacked row by row, as NumPy does",
    "distinct": "a symmetric matrix's distinct entries, so that those off the diagonal count twice",
}


class Side(NamedTuple):
    """The output, or the argument."""

    shape: tuple[int, ...]
    symmetric: bool = False
    moves: bool = False  # it is an argument, so a distinct entry moves its mirror image with it


def _doubled(array: np.ndarray) -> np.ndarray:
    """For an array whose first two axes are those of a symmetric argument."""
    weights = 2 - np.eye(len(array))
    return array * weights.reshape(weights.shape + (1,) * (array.ndim - 2))


def _flattened(array: np.ndarray, side: Side, name: str) -> np.ndarray:
    """The first axes of ``array``, which are those of ``side``, become one last axis."""
    count, rest = len(side.shape), array.shape[len(side.shape) :]
    if name == "vech" and side.symmetric:
        columns, rows = np.triu_indices(side.shape[0])
        flat = (_doubled(array) if side.moves else array)[rows, columns]
    else:
        order = range(count) if name == "ravel" else range(count)[::-1]
        flat = array.transpose(*order, *range(count, array.ndim)).reshape(math.prod(side.shape), *rest)
    return np.moveaxis(flat, 0, -1)


class Layout(NamedTuple):
    name: str
    convention: str
    output: Side
    argument: Side

    def arrange(self, derivative: np.ndarray) -> np.ndarray:
        """From JAX's layout to this one."""
        numerator, count = self.convention == "numerator", len(self.output.shape)
        if self.name == "kronecker":
            (m, n), (p, q) = ((*side.shape, 1, 1)[:2] for side in (self.output, self.argument))
            return (
                derivative.reshape(m, n, p, q).transpose((0, 2, 1, 3) if numerator else (2, 0, 3, 1)).reshape(m * p, -1)
            )
        if self.name in ("axes", "distinct"):
            turned = np.moveaxis(derivative, range(count), range(-count, 0))
            turned = _doubled(turned) if self.name == "distinct" else turned
            return np.moveaxis(turned, range(-count, 0), range(count)) if numerator else turned
        matrix = _flattened(_flattened(derivative, self.output, self.name), self.argument, self.name)
        return matrix if numerator else matrix.T

    @property
    def whole_shape(self) -> tuple[int, ...]:
        return self.output.shape + self.argument.shape

    @property
    def shape(self) -> tuple[int, ...]:
        return self.arrange(np.broadcast_to(0.0, self.whole_shape)).shape

    def is_like(self, other: "Layout") -> bool:
        """Whether the two arrange every derivative alike, as all do for a scalar or a vector."""
        entries = 1.0 + np.arange(math.prod(self.whole_shape)).reshape(self.whole_shape)
        return np.array_equal(np.squeeze(self.arrange(entries)), np.squeeze(other.arrange(entries)))

    def symmetrised(self, claimed: np.ndarray) -> np.ndarray:
        """The part of a claim in this layout that symmetric changes of the argument can show."""
        if not self.argument.symmetric or self.name == "vech":
            return claimed
        plain = self._replace(name="axes") if self.name == "distinct" else self
        places = plain.arrange(np.arange(claimed.size).reshape(self.whole_shape))
        whole = np.empty(self.whole_shape)
        whole.flat[places] = claimed
        whole = (whole + whole.swapaxes(-1, -2)) / 2
        return plain.arrange((whole + whole.swapaxes(0, 1)) / 2 if self.output.moves else whole)

    def __str__(self) -> str:
        first = "output" if self.convention == "numerator" else "argument"
        return f"layout={self.name!r}, convention={self.convention!r}: {MEANINGS[self.name]}, with the {first}'s first"


def possible(output: Side, argument: Side) -> Iterator[Layout]:
    """In the order in which a claim's shape is tried against them."""
    for convention in CONVENTIONS:
        for name in LAYOUTS:
            if name == "vech":
                if argument.symmetric or output.symmetric:
                    yield Layout(name, convention, output, argument)
                if argument.symmetric and output.symmetric and not output.moves:  # vec of the output, by vech
                    yield Layout(name, convention, output._replace(symmetric=False), argument)
            elif name == "distinct":
                if argument.symmetric and not output.moves:
                    yield Layout(name, convention, output, argument)
            elif name != "kronecker" or max(len(output.shape), len(argument.shape)) == 2:
                yield Layout(name, convention, output, argument)
