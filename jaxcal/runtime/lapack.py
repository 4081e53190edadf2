"""Keeping batches of matrices small enough for jaxlib 0.10, which can hang on large ones.

Its LAPACK kernels share a large batch out among XLA's threads, and wait for them on one of those threads. When as many
such calls are under way as there are cores, none can finish. JAX 0.12 works through a batch on the calling thread.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.stages import Traced

from jaxcal.base.host import inside_transform
from jaxcal.base.types import PyTree
from jaxcal.runtime.sizes import power_of_two
from jaxcal.runtime.walking import all_equations, bind, type_of, with_replaced

SHARES_BATCHES_OUT = jax.__version_info__ < (0, 12)
# A batch of up to this cost is not shared out (jaxlib/cpu/lapack_kernels.cc).
UNSHARED = 199_999
# A real matrix costs this, times its rows, its columns, and the lesser of the two. A complex one costs thrice that.
# The figures are jaxlib's, rounded up, but that of qr is its factorisation's alone. Rarer calls are not guarded.
_FACTORS = {"cholesky": 1, "triangular_solve": 1, "lu": 1, "qr": 2, "geqrf": 2, "eigh": 5, "eig": 10, "svd": 10}


def _batch_of(equation: JaxprEqn) -> tuple[int, int]:
    """The number of matrices that it hands to LAPACK, and the cost of each."""
    if equation.primitive.name not in _FACTORS:
        return 0, 0
    operands = [type_of(atom) for atom in equation.invars]
    size = max(math.prod(each.shape[-2:]) * min(each.shape[-2:]) for each in operands)
    is_complex = jnp.issubdtype(operands[0].dtype, jnp.complexfloating)
    return math.prod(operands[0].shape[:-2]), size * _FACTORS[equation.primitive.name] * (3 if is_complex else 1)


def largest_batch(jaxpr: Jaxpr | ClosedJaxpr) -> int:
    """The highest cost of one LAPACK call on several matrices; 0 if there is none."""
    return max((count * cost for count, cost in map(_batch_of, all_equations(jaxpr)) if count > 1), default=0)


def _in_pieces_on_a_cpu(equation: JaxprEqn, piece: int, *operands: Array) -> list[Array]:
    batch = operands[0].shape[:-2]
    whole = functools.partial(bind, equation)

    def in_pieces(operands: tuple[Array, ...]) -> list[Array]:
        in_a_row = [operand.reshape(-1, *operand.shape[len(batch) :]) for operand in operands]
        results = jax.lax.map(whole, in_a_row, batch_size=piece)
        return [result.reshape(*batch, *result.shape[1:]) for result in results]

    return jax.lax.platform_dependent(operands, cpu=in_pieces, default=whole)


def _loop_for(equation: JaxprEqn) -> Callable[..., list[Array]] | None:
    count, cost = _batch_of(equation)
    if count < 2 or count * cost <= UNSHARED:
        return None
    return functools.partial(_in_pieces_on_a_cpu, equation, max(UNSHARED // cost, 1))


def with_safe_batches(jaxpr: Jaxpr) -> Jaxpr:
    """A user's program, with a loop in place of each batch that could hang even in one run alone."""
    return with_replaced(jaxpr, _loop_for) if SHARES_BATCHES_OUT else jaxpr


def _safe_chunk(jaxpr: Jaxpr | ClosedJaxpr, chunk: int) -> int:
    """How many fits at a time cannot hang, from a program that does ``chunk`` at a time."""
    shares = math.ceil(largest_batch(jaxpr) / UNSHARED) if SHARES_BATCHES_OUT else 1
    return max(chunk // power_of_two(shares), 1)


def trace_safely(trace: Callable[[int], Traced], chunk: int) -> Traced:
    """``trace(chunk)``, a CPU program that does ``chunk`` fits at a time; with a smaller chunk if that could hang."""
    traced = trace(chunk)
    safe = _safe_chunk(traced.jaxpr, chunk)
    return traced if safe == chunk else trace(safe)


def map_safely(function: Callable[[PyTree], PyTree], items: PyTree, most: int | None = None) -> PyTree:
    """``jax.vmap(function)(items)``, with at most ``most`` items at a time, and fewer if that could hang."""
    count = len(jax.tree.leaves(items)[0])
    chunk = max(min(most or count, count), 1)
    if SHARES_BATCHES_OUT and chunk > 1:
        function = jax.jit(function) if inside_transform() else function  # so that it is traced only once
        first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((chunk, *leaf.shape[1:]), leaf.dtype), items)
        chunk = _safe_chunk(jax.make_jaxpr(jax.vmap(function))(first), chunk)
    if chunk >= count:
        return jax.vmap(function)(items)
    # A last batch of another size would be compiled apart, so the last item is repeated to fill it.
    places = np.arange(-(-count // chunk) * chunk).clip(max=count - 1)
    results = jax.lax.map(function, jax.tree.map(lambda leaf: leaf[places], items), batch_size=chunk)
    return jax.tree.map(lambda leaf: leaf[:count], results)
