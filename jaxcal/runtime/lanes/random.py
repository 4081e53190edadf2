"""The two costly steps of JAX's random variates, written so that a CPU's vector units can run them.

On a CPU, ``jax.random`` runs Threefry's rounds as a loop over whole arrays, and calls the C library for each logarithm.
Here the same bits come from one kernel, and the same normal variates to rounding.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.host import threefry_is_partitionable
from jaxcal.runtime.lanes.cells import STYLE, stored
from jaxcal.runtime.lanes.functions import log, polynomial

# Threefry-2x32 with 20 rounds: Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
ROTATIONS, PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA
# erfinv(x) / x as a quotient of polynomials in sqrt(9 - log(1 - x^2)) - 3, highest power first. They were fitted by
# least squares in 60 digits, at 120 Chebyshev points up to 1 - x^2 = exp(-37). Their relative error is below 1e-15.
ABOVE = (
    0.0008657215979394774, 0.0031868590547779437, 0.010175328380007254, 0.03562421313694526, 0.09401612299338721,
    0.21942323940085767, 0.4445202252850512, 0.8201464295782636, 1.2280145092275392, 1.7215656144266378,
    1.6510344389733866, 1.9031137633559907, 0.7814539733988314, 0.8862269254527582,
)  # fmt: skip
BELOW = (
    1.0529648606338138e-07, 0.0008603799234972761, 0.0007312651388283795, 0.011513513185981667, 0.0007422363516461217,
    0.12401933561627486, -0.09322321939572768, 0.7343943079866068, -0.5815251806455498, 2.0901454383810214,
    -1.145708527859258, 2.4987912010043685, -0.6890199431675628, 1.0,
)  # fmt: skip


def is_usual(key: Array, count: int) -> bool:
    """Whether ``threefry`` gives the words that JAX would."""
    threefry = jax.random.key_impl(key) == "threefry2x32" and threefry_is_partitionable()
    return threefry and count < 2**32


def threefry(key: Array, count: int) -> tuple[Array, Array]:
    """The two words (count, ...) of keys (...) for each of the counters 0 to count - 1."""
    data = jax.random.key_data(key)
    first, second = data[..., 0], data[..., 1]
    words = first, second, first ^ second ^ np.uint32(PARITY)
    high, low = first, jnp.arange(count, dtype=np.uint32).reshape(-1, *[1] * key.ndim) + second
    for group in range(1, 6):
        for rotation in ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = ((low << rotation) | (low >> (32 - rotation))) ^ high
        high, low = high + words[group % 3], low + (words[(group + 1) % 3] + np.uint32(group))
    if not STYLE.get().stores:
        return high, low
    # The widest type in a kernel sets the length of its vectors: without float64 they hold twice as many words. A stack
    # would compute each word in a loop of its own.
    both = stored(jnp.where(jnp.arange(2) == 0, high[..., None], low[..., None]))
    return both[..., 0], both[..., 1]


def bits(keys: Array, shape: tuple[int, ...], width: int) -> Array | None:
    """``jax.random.bits`` of a key in each lane, (*shape, lanes); or None if that is left to JAX."""
    if keys.ndim != 1 or width not in (32, 64) or not is_usual(keys, math.prod(shape)):
        return None
    high, low = threefry(keys, math.prod(shape))
    return (high ^ low if width == 32 else high.astype(np.uint64) << 32 | low).reshape(*shape, len(keys))


def times_erf_inv(factor: float, x: Array) -> Array:
    """For float64 within (-1, 1)."""
    # In one kernel, the chain of dependent steps is too long for a CPU to overlap it with the next.
    depth = stored(jnp.sqrt(9 - log((1 - x) * (1 + x))) - 3)
    return factor * x * polynomial(ABOVE, depth) / polynomial(BELOW, depth)


def erf_inv(x: Array) -> Array:
    return jnp.where(jnp.abs(x) == 1, x * np.inf, times_erf_inv(1, x))
