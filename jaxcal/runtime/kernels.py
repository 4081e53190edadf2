"""A whole program as one CPU kernel. XLA's own loop over many kernels costs more than a small fit's work."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxcal.base.types import PyTree
from jaxcal.runtime.keys import without_keys
from jaxcal.runtime.lanes.rules import ELEMENTWISE
from jaxcal.runtime.walking import all_equations, inner_programs, type_of

# No library of fused kernels is called, and no sum is split for threads.
WITHOUT_LIBRARIES = (
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_disable_hlo_passes", "tree_reduction_rewriter"),
)
# A large result would be shared out among threads, which XLA cannot do within one kernel.
IN_ONE_THREAD = (("xla_disable_hlo_passes", "tree_reduction_rewriter,cpu-parallel-task-assigner"),)
# The same for a long batch, whose calls already fill the cores. Its long sums are still split, which keeps digits.
WITHOUT_THREADS = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
# Splitting a small program's code for threads takes a twentieth more processor time to compile, and saves no waiting.
IN_ONE_PIECE = (("xla_cpu_parallel_codegen_split_count", 1),)
# A product of larger matrices than these needs a library to be fast.
SMALL_PRODUCT = 64 * 64
# On larger inputs than this, kernels are long enough for the steps between them not to count. As one, those of 50
# objects in each of 64 lanes took 0.8 of their time, and those of 500 objects 1.2.
MOST_NUMBERS = 2**14
# The time to compile one kernel grows faster than its length. Up to here it was less than twice that of many kernels.
MOST_OPERATIONS = 12_000
# What else XLA can write into one kernel. It cannot sort, scatter, or call LAPACK or a callback from there.
_SELF_CONTAINED = ELEMENTWISE | frozenset(
    """argmax argmin bitcast_convert_type broadcast_in_dim concatenate cond cummax cumsum custom_jvp_call
    custom_linear_solve custom_vmap_call device_put dynamic_slice dynamic_update_slice gather iota jit
    optimization_barrier pad platform_index random_fold_in random_split random_unwrap random_wrap reduce_and reduce_max
    reduce_min reduce_or reduce_sum reshape reshard rev scan shift_left shift_right_arithmetic shift_right_logical slice
    split squeeze stack tile transpose unstack while""".split()  # noqa: SIM905
)


def _fits_in_a_kernel(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "dot_general":
        return all(math.prod(type_of(operand).shape) <= SMALL_PRODUCT for operand in equation.invars)
    return equation.primitive.name in _SELF_CONTAINED and all(map(is_self_contained, inner_programs(equation)))


def is_self_contained(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    return all(map(_fits_in_a_kernel, jaxpr.eqns))


def as_one_kernel(function: Callable[..., PyTree]) -> jax.stages.Wrapped:
    """For a self-contained function that reads each input: XLA aborts the process on a kernel that does not."""
    inner = jax.jit(function)
    return jax.jit(
        lambda *arguments: set_xla_metadata(inner(*arguments), xla_cpu_small_call="true", inlineable="false")
    )


def in_one_kernel_if_possible(function: Callable[[PyTree], PyTree], arrays: PyTree) -> PyTree:
    """``function(arrays)``, inside a program that is compiled ``WITHOUT_THREADS``."""
    function = jax.jit(function)
    traced = jax.make_jaxpr(function)(arrays)
    closed_over = [value for value in traced.consts if isinstance(value, jax.core.Tracer)]

    def inputs(arrays: PyTree) -> list[Array]:
        return jax.tree.leaves(without_keys([arrays, closed_over]))

    is_small = all(0 < array.size <= MOST_NUMBERS for array in inputs(arrays))
    is_short = sum(1 for _ in all_equations(traced)) <= MOST_OPERATIONS
    if not (is_small and is_short and is_self_contained(traced)):
        return function(arrays)

    def reading_every_input(arrays: PyTree) -> tuple[PyTree, list[Array]]:
        return function(arrays), [jnp.ravel(array)[0] for array in inputs(arrays)]

    results, _ = lax.optimization_barrier(as_one_kernel(reading_every_input)(arrays))  # or JAX would drop the samples
    return results
