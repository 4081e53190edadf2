"""Scalar functions whose values and gradients stay finite at zero."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcal.base.errors import Status
from jaxcal.base.types import Numbers

Tree = TypeVar("Tree")


@jax.jit
def safe_sqrt(value: Numbers | float) -> Array:
    """The square root; zero, with a zero gradient, where the value is not positive. NaN stays NaN."""
    zero = value <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


@jax.jit
def safe_rsqrt(value: Array) -> Array:
    """One over ``safe_sqrt``, or zero where that is."""
    zero = value <= 0
    return jnp.where(zero, 0, jax.lax.rsqrt(jnp.where(zero, 1, value)))


@jax.jit
def safe_divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient; zero, with a zero gradient, where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


@jax.jit
def reciprocal(value: Array) -> Array:
    """1 / value, mapping zero and infinity onto each other with a zero gradient."""
    zero = jnp.abs(value) < 1e-30
    infinite = jnp.isinf(value)
    return jnp.where(zero, jnp.inf, jnp.where(infinite, 0, 1 / jnp.where(zero | infinite, 1, value)))


def choose(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """``where`` for whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def unless(condition: Array, usual: Tree, otherwise: Callable[[], Tree]) -> Tree:
    """``usual`` if the condition holds. A batch computes ``otherwise`` only if one of its lanes needs that.

    ``lax.cond`` would compute it for every batch. This is a loop of at most one pass, so it has no reverse derivative.
    """
    with jax.named_scope("seldom"):
        _, value = jax.lax.while_loop(lambda at: ~at[0], lambda _: (jnp.array(True), otherwise()), (condition, usual))
    return value


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def at_least(value: ArrayLike, bound: ArrayLike) -> Array:
    """``maximum`` for what is differentiated; ``runtime.extrema`` says why JAX's own will not do. NaN stays NaN."""
    return jnp.where(jnp.less(value, bound), bound, value)


def at_most(value: ArrayLike, bound: ArrayLike) -> Array:
    return jnp.where(jnp.greater(value, bound), bound, value)


def secant_gain(rate: Array, most: float = 4.0) -> Array:
    """If each step is ``rate`` times the one before, the multiple of a step that goes all the way.

    The rate is measured on one step, so it is trusted to shorten a step tenfold, or to lengthen it ``most`` times.
    """
    return 1 / (1 - rate.clip(-9, 1 - 1 / most))


def only_present(present: Numbers | None, values: Numbers) -> Array:
    """Values (..., n), with zero wherever the mask (n,) is false. No mask keeps them all."""
    return jnp.asarray(values) if present is None else jnp.where(present, values, 0)


def nan_if_failed(result: Tree, status: Array) -> Tree:
    """Put NaN in the numbers, and in their derivatives, wherever the status is a failure; and false in the flags.

    The status's shape leads the shape of every leaf.
    """
    good = status == Status.OK
    # XLA would repeat the status's computation for each use of a plain 1 or NaN, but not of a root.
    factor = jnp.sqrt(jnp.where(good, 1.0, -1.0))

    def mask(leaf: Array) -> Array:
        shape = status.shape + (1,) * (jnp.ndim(leaf) - status.ndim) if status.ndim else ()
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf * factor.reshape(shape)
        return leaf & good.reshape(shape) if leaf.dtype == bool else leaf

    return jax.tree.map(mask, result)
