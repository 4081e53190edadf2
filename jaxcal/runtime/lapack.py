"""Keeping batches of matrices small enough for jaxlib 0.10, which can hang on large ones.

Its LAPACK kernels share a large batch out among XLA's threads, and wait for them on one of those threads. When as many
such calls are under way as there are cores, none can finish. JAX 0.12 works through a batch on the calling thread.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.stages import Traced

from jaxcal.base.host import inside_transform
from jaxcal.base.types import PyTree
from jaxcal.runtime.sizes import power_of_two
from jaxcal.runtime.walking import all_equations, type_of

SHARES_BATCHES_OUT = jax.__version_info__ < (0, 12)
# The most operations, roughly, in a batch that LAPACK does not share out.
UNSHARED = 2e5
_CALLS = frozenset(["cholesky", "triangular_solve", "lu", "qr", "geqrf", "eigh", "eig", "svd"])


def largest_batch(jaxpr: Jaxpr | ClosedJaxpr) -> int:
    """The most operations in one LAPACK call on several matrices; 0 if there is none."""
    largest = 0
    for equation in all_equations(jaxpr):
        for operand in equation.invars if equation.primitive.name in _CALLS else ():
            *batch, rows, columns = type_of(operand).shape
            if math.prod(batch) > 1:
                largest = max(largest, math.prod(batch) * rows * columns * min(rows, columns))
    return largest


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
