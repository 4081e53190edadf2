"""Dataclasses that JAX can trace, and stacks of them."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

Tree = TypeVar("Tree")


def pytree(cls: type[Tree]) -> type[Tree]:
    """Register a dataclass with JAX; fields made by ``static`` are compile-time constants."""
    kinds: dict[str, list[str]] = {"traced": [], "static": [], "dropped": []}
    for field in dataclasses.fields(cls):  # type: ignore[arg-type]
        kinds[next(iter(field.metadata), "traced")].append(field.name)
    return jax.tree_util.register_dataclass(cls, *kinds.values())


def static(default: object = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


def dropped(default: Tree, kw_only: bool = False) -> Tree:
    """A field that JAX does not see, such as labels. It causes no compilation, and a transform resets it."""
    return dataclasses.field(default=default, metadata={"dropped": True}, kw_only=kw_only)


@dataclass_transform(frozen_default=True)
def record(cls: type[Tree]) -> type[Tree]:
    """A dataclass and pytree that every fit makes anew. Only mypy holds it frozen, since Python's way is slow."""
    return pytree(dataclasses.dataclass(cls))


def stacked(trees: Iterable[Tree]) -> Tree:
    """Concrete trees of one structure as one, with a new first axis in each array."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
