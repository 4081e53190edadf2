"""What differs between concrete numbers and those that ``jit``, ``vmap`` or ``grad`` trace.

Nothing can be decided from a traced number. So a caller says here what it needs, and does not ask which kind it has.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.base.errors import InputError
from jaxcal.base.host import inside_transform

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def is_traced(*values: object) -> bool:
    """Whether any leaf of the values is under a JAX transform."""
    return any(type(leaf) is not np.ndarray and isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: object) -> ModuleType:
    """The library that computes with these values: NumPy, which compiles nothing, unless one of them is traced."""
    return jnp if is_traced(*values) else np


def in_numpy(tree: Returned) -> Returned:
    """With NumPy's arrays for JAX's concrete ones, on which each operation would compile a program."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf, tree
    )


def constant(values: Returned) -> Returned:
    """Without a derivative. Concrete values stay as they are."""
    return jax.lax.stop_gradient(values) if is_traced(values) else values


def surely(condition: Any) -> bool:
    """Whether a condition is known to hold everywhere. A traced one is not."""
    return not is_traced(condition) and bool(np.all(np.asarray(condition)))


def possibly(condition: Any) -> bool:
    """Whether a condition may hold anywhere, or a number be other than zero. A traced one may."""
    return is_traced(condition) or bool(np.any(np.asarray(condition)))


def if_concrete(otherwise: Any = None) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """For a check or a remark that needs its arguments' numbers. If any is traced, the result is ``otherwise``."""

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        @functools.wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
            return otherwise if is_traced(arguments, keywords) else function(*arguments, **keywords)

        return call

    return decorate


def require_concrete(values: object, problem: str) -> None:
    if is_traced(values):
        raise InputError(problem)


def require_outside_transforms(problem: str) -> None:
    if inside_transform():
        raise InputError(problem)
