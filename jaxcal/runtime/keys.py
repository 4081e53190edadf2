"""Random keys as plain numbers, which NumPy can hold and the cache can describe."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxcal.base.pytrees import pytree, static
from jaxcal.base.types import PyTree


def is_key(array: object) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


@pytree
@dataclass(frozen=True)
class KeyBits:
    bits: Any
    generator: Any = static()


def without_keys(tree: PyTree) -> PyTree:
    """With ``KeyBits`` in place of each key."""
    return jax.tree.map(
        lambda leaf: KeyBits(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key(leaf) else leaf, tree
    )


def with_keys(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda part: jax.random.wrap_key_data(part.bits, impl=part.generator) if isinstance(part, KeyBits) else part,
        tree,
        is_leaf=lambda part: isinstance(part, KeyBits),
    )
