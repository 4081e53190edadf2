"""Scalar functions whose values and gradients stay finite at zero."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def safe_sqrt(value: Any) -> Array:
    """The square root; zero, with a zero gradient, where the value is not positive. NaN stays NaN."""
    zero = value <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def safe_divide(numerator: Any, denominator: Any) -> Array:
    """The quotient; zero, with a zero gradient, where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def reciprocal(value: Array) -> Array:
    """1 / value, mapping zero and infinity onto each other with a zero gradient."""
    zero, infinite = jnp.abs(value) < 1e-30, jnp.isinf(value)
    return jnp.where(zero, jnp.inf, jnp.where(infinite, 0, 1 / jnp.where(zero | infinite, 1, value)))


def choose(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """``where`` for whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)
