"""Many small arrays as one vector: each array that enters or leaves a program costs about as much as its work."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.runtime.host import inside_transform

# float64 holds these exactly; our 64-bit integers are counts and indices, far below 2^53.
_EXACT = frozenset(map(np.dtype, ("float64", "float32", "bool", "int32", "uint32", "int64")))


class Layout(NamedTuple):
    """Where each leaf of a tree lies in the vector."""

    tree: Any
    places: tuple[tuple[Any, tuple[int, ...] | None, Any], ...]  # an index; a shape and a type, if those must change
    size: int

    @classmethod
    def of(cls, example: Any, leading: int = 0) -> "Layout":
        """For trees like this one, without so many ``leading`` axes."""
        (leaves, tree), places, end = jax.tree.flatten(example), [], 0
        for leaf in leaves:
            shape, dtype, start = np.shape(leaf)[leading:], np.dtype(getattr(leaf, "dtype", type(leaf))), end
            end += math.prod(shape)
            index = (..., slice(start, end) if shape else start)
            places.append((index, shape if len(shape) > 1 else None, None if dtype == np.float64 else dtype))
        return cls(tree, tuple(places), end)

    def unpack(self, packed: Any) -> Any:
        """From a vector, or from one in each row. NumPy's floats are views of it."""
        leaves = []
        for index, shape, dtype in self.places:
            leaf = packed[index] if shape is None else packed[index].reshape(packed.shape[:-1] + shape)
            leaves.append(leaf if dtype is None else leaf.astype(dtype))
        return self.tree.unflatten(leaves)


def can_pack(leaves: Sequence[Any]) -> bool:
    return all(getattr(leaf, "dtype", np.dtype(float)) in _EXACT for leaf in leaves)


def pack(tree: Any) -> Array:
    """Inside a program."""
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def _on_device(leaf: Any) -> Any:
    if not isinstance(leaf, np.ndarray | np.generic):
        return leaf
    if not inside_transform() and (only := _only_device()) is not None:  # a third of the time of device_put
        return jax.make_array_from_callback(leaf.shape, only, lambda _: leaf)  # type: ignore[arg-type, return-value]
    return jax.device_put(leaf)


@functools.cache
def _only_device() -> Any:
    """With several devices a result must stay free to move to any of them, which only ``device_put`` leaves it."""
    return jax.device_put(0).sharding if jax.device_count() == 1 and jax.default_backend() == "cpu" else None


def to_device(tree: Any) -> Any:
    """NumPy's arrays as JAX's, which is what users are given. ``jnp.asarray`` would compile for each shape."""
    return _on_device(tree) if type(tree) is np.ndarray else jax.tree.map(_on_device, tree)
