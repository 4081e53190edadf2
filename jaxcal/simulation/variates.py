"""Random variates for a block of runs, with the runs on the last axis."""

import functools
import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcal.base.errors import InputError
from jaxcal.base.types import Numbers, Seed
from jaxcal.runtime.lanes import random
from jaxcal.runtime.lanes.functions import log
from jaxcal.runtime.sizes import power_of_two
from jaxcal.simulation import generator
from jaxcal.simulation.instrument import Law

FEWEST_VARIATES = 64

Request = tuple[Law, tuple[int, ...]]  # the law and the shape of some variates of one run
Pools = tuple[tuple[Law, int], ...]  # how many variates of each law a run takes


def as_key(key: Seed) -> Array:
    """A typed JAX key from a key of either kind, or from any whole number as a seed."""
    if isinstance(key, int) and not -(2**63) <= key < 2**63:
        digest = hashlib.sha256(hex(key).encode()).digest()
        key = np.uint64(key if 0 <= key < 2**64 else int.from_bytes(digest[:8]))
    array = jax.device_put(key) if isinstance(key, int) or hasattr(key, "dtype") else None
    if array is not None and array.shape == () and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array
    if array is not None and jnp.issubdtype(array.dtype, jnp.integer):
        if not array.shape:
            return jax.random.key(array)
        # Bare bits do not say whose they are: the host's generator's if they fit it.
        for kind in (None, "threefry2x32", "rbg"):
            if jax.eval_shape(functools.partial(jax.random.PRNGKey, impl=kind), 0).shape == array.shape:
                return jax.random.wrap_key_data(array.astype(jnp.uint32), impl=kind)
    raise InputError("key must be jax.random.key(seed), or a whole number")


def standard(key: Array, law: Law, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Variates with mean 0 and variance 1."""
    if law.name == "rectangular":
        return generator.uniform(key, shape, dtype, -math.sqrt(3), math.sqrt(3))
    if law.dof is None:
        return generator.normal(key, shape, dtype)
    above, below = jax.random.split(key)
    squares = chi_square(below, jnp.asarray(law.dof, dtype), shape)
    return generator.normal(above, shape, dtype) * jnp.sqrt((law.dof - 2) / squares)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(why: str, value: Numbers) -> Numbers:
    """The value itself. A derivative through it, which would be wrong, is refused with this message."""
    return value


@without_derivative.defjvp
def _refuse(why: str, primals: object, tangents: object) -> NoReturn:
    raise InputError(why)


def outliers(key: Array, faults: Mapping[str, Numbers], shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Errors that are zero but for the chance ``outlier_rate``."""
    chance, size = jax.random.split(key)
    rate = without_derivative(
        "simulated data have no derivative in outlier_rate, since a small change of that chance moves no run smoothly. "
        "Compare studies at two rates, or hold it with jax.lax.stop_gradient",
        faults["outlier_rate"],
    )
    struck = generator.uniform(chance, shape, dtype) < rate
    return jnp.where(struck, faults["outlier_sd"] * generator.normal(size, shape, dtype), 0)


def for_each_predictor(key: Array, count: int) -> list[Array]:
    """Keys of which the first is the key itself, so that a seed keeps its runs with one predictor."""
    return [key, *(jax.random.fold_in(key, 2**31 - k) for k in range(1, count))]


def begin_with_two_t(laws: Sequence[Law]) -> bool:
    """Splitting a key gives what folding in 0 and 1 does. A t law splits its key, so a second one must not fold in 1.

    Any other law may, since it takes its variates from the key itself, and a t law takes them from keys made from it.
    """
    return len(laws) > 1 and laws[0].name == laws[1].name == "t"


def pools_for(requests: Sequence[Request]) -> Pools:
    """A generator is slow to compile, so all variates of each law are drawn in one call."""
    laws = dict.fromkeys(law for law, _ in requests)
    return tuple((law, sum(math.prod(shape) for own, shape in requests if own == law)) for law in laws)


def widened(pools: Pools, key: Array) -> Pools:
    """In a few sizes, where more variates leave the first ones as they are. Then most studies share one program."""
    if not random.is_usual(key, 0):
        return pools
    return tuple((law, size if law.dof else power_of_two(size, FEWEST_VARIATES)) for law, size in pools)


def draw_pools(key: Array, pools: Pools, runs: tuple[int, ...], dtype: DTypeLike) -> list[Array]:
    """Standard variates (size, *runs) for each pool."""
    keys = [jax.random.fold_in(key, number) if number else key for number in range(len(pools))]
    if begin_with_two_t([law for law, _ in pools]):
        keys[1] = jax.random.fold_in(key, len(pools))
    return [standard(key, law, (size, *runs), dtype) for key, (law, size) in zip(keys, pools, strict=True)]


def shared_out(drawn: Sequence[Array], requests: Sequence[Request]) -> list[Array]:
    """The variates of each request, from the pools that were drawn for them."""
    left = dict(zip((law for law, _ in pools_for(requests)), drawn, strict=True))
    variates = []
    for law, shape in requests:
        own = left[law][: math.prod(shape)]
        left[law] = left[law][math.prod(shape) :]
        variates.append(own.reshape(shape + own.shape[1:]))
    return variates


def chi_square(key: Array, dof: Array, shape: tuple[int, ...]) -> Array:
    """Marsaglia and Tsang's (2000) rejection method, with all lanes in one loop; zero for ``dof`` = 0.

    ``jax.random.chisquare`` loops lane by lane on a CPU, which costs as much as the fit.
    """
    dtype = dof.dtype
    half = jnp.where(dof > 0, dof / 2, 1)
    centre = half + jnp.where(half < 1, 1, 0) - 1 / 3
    fixed = lax.stop_gradient(centre)

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, spare, count = state
        uniform = generator.uniform(jax.random.fold_in(key, count), (2, *shape), dtype, float(jnp.finfo(dtype).eps), 1)
        normal = generator.normal_within(2 * uniform[0] - 1)
        cube = (1 + normal / jnp.sqrt(9 * fixed)) ** 3
        # Given acceptance this is the logarithm of a fresh uniform variate, which a shape below 1 needs.
        margin = log(uniform[1]) - (normal**2 / 2 + fixed * (1 - cube + log(cube)))
        taken = jnp.isnan(kept) & (margin < 0)
        return jnp.where(taken, normal, kept), jnp.where(taken, margin, spare), count + 1

    nothing = jnp.full(shape, jnp.nan, dtype)
    with jax.named_scope("rejection"):
        normal, spare, _ = lax.while_loop(
            lambda state: jnp.any(jnp.isnan(state[0])) & (state[2] < 100), propose, (nothing, nothing, jnp.array(0))
        )
    gamma = centre * (1 + normal / jnp.sqrt(9 * centre)) ** 3 * jnp.where(half < 1, jnp.exp(spare / half), 1)
    return jnp.where(dof > 0, 2 * gamma, 0)
