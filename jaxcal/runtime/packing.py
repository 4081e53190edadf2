"""Many small arrays as one vector: each array that enters or leaves a program costs about as much as its work."""

import math
from collections.abc import Sequence
from types import EllipsisType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.pytrees import Tree
from jaxcal.base.types import Numbers, PyTree

# float64 holds these exactly; our 64-bit integers are counts and indices, far below 2^53.
_EXACT = frozenset(map(np.dtype, ("float64", "float32", "bool", "int32", "uint32", "int64")))


class Layout(NamedTuple):
    """Where each leaf of a tree lies in the vector."""

    tree: jax.tree_util.PyTreeDef
    indices: tuple[slice | tuple[EllipsisType, int], ...]  # with the Ellipsis, NumPy gives a number as an array
    shapes: tuple[tuple[int, tuple[int, ...]], ...]  # of the leaves that have several axes, by their number
    dtypes: tuple[tuple[int, np.dtype], ...]  # of those that are not float64
    size: int

    @classmethod
    def of(cls, example: PyTree, leading: int = 0) -> "Layout":
        """The layout of trees like ``example``, whose leaves have lost their first ``leading`` axes."""
        (leaves, tree), indices, shapes, dtypes, end = jax.tree.flatten(example), [], [], [], 0
        for number, leaf in enumerate(leaves):
            shape, dtype, start = np.shape(leaf)[leading:], np.dtype(getattr(leaf, "dtype", type(leaf))), end
            end += math.prod(shape)
            indices.append(slice(start, end) if shape else (..., start))
            shapes += [(number, shape)] if len(shape) > 1 else []
            dtypes += [(number, dtype)] if dtype != np.float64 else []
        return cls(tree, tuple(indices), tuple(shapes), tuple(dtypes), end)

    def unpack(self, packed: Numbers) -> PyTree:
        """The tree from one packed vector, or from a matrix with one in each row. Floats from NumPy are views of it."""
        rows = packed.shape[:-1]
        indices = [(..., index) if type(index) is slice else index for index in self.indices] if rows else self.indices
        leaves = [packed[index] for index in indices]
        for number, shape in self.shapes:
            leaves[number] = leaves[number].reshape(rows + shape)
        for number, dtype in self.dtypes:
            leaves[number] = leaves[number].astype(dtype)
        return self.tree.unflatten(leaves)


def can_pack(leaves: Sequence[object]) -> bool:
    return all(getattr(leaf, "dtype", np.dtype(float)) in _EXACT for leaf in leaves)


def packs_exactly(tree: PyTree) -> bool:
    """The same for NumPy's arrays that may be a user's, whose 64-bit integers may be large."""
    leaves = jax.tree.leaves(tree)
    integers = (np.asarray(leaf) for leaf in leaves if getattr(leaf, "dtype", None) == np.int64)
    return can_pack(leaves) and all(np.all((each >= -(2**53)) & (each <= 2**53)) for each in integers)


def pack(tree: PyTree) -> Array:
    """The leaves as one vector of floats, inside a traced program."""
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def to_device(tree: Tree) -> Tree:
    """NumPy's arrays as JAX's, which is what users are given. ``jnp.asarray`` would compile for each shape."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, tree)
