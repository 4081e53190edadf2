"""Dataclasses that JAX can trace."""

import dataclasses
from typing import Any, TypeVar

import jax

Tree = TypeVar("Tree")


def pytree(cls: type[Tree]) -> type[Tree]:
    """Register a dataclass with JAX; fields made by ``static`` are compile-time constants."""
    return jax.tree_util.register_dataclass(cls)


def static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})
