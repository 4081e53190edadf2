"""A whole program as one CPU kernel. XLA's own loop over many kernels costs more than a small fit's work."""

import math
from collections.abc import Callable

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxcal.base.types import PyTree
from jaxcal.runtime.lanes.rules import ELEMENTWISE
from jaxcal.runtime.walking import inner_programs, type_of

# No library of fused kernels is called, and no sum is split for threads.
WITHOUT_LIBRARIES = (
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_disable_hlo_passes", "tree_reduction_rewriter"),
)
# A large result would be shared out among threads, which XLA cannot do within one kernel.
IN_ONE_THREAD = (("xla_disable_hlo_passes", "tree_reduction_rewriter,cpu-parallel-task-assigner"),)
# A product of larger matrices than these needs a library to be fast.
SMALL_PRODUCT = 64 * 64
# What else XLA can write into one kernel. It cannot sort, scatter, or call LAPACK or a callback from there.
_SELF_CONTAINED = ELEMENTWISE | frozenset(
    """argmax argmin broadcast_in_dim concatenate cond cummax cumsum custom_jvp_call custom_linear_solve dynamic_slice
    dynamic_update_slice gather iota jit pad platform_index random_wrap
    reduce_and reduce_max reduce_min reduce_or reduce_sum reshape rev scan slice split squeeze stack tile transpose
    unstack while""".split()  # noqa: SIM905
)


def _fits_in_a_kernel(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "dot_general":
        return all(math.prod(type_of(operand).shape) <= SMALL_PRODUCT for operand in equation.invars)
    return equation.primitive.name in _SELF_CONTAINED and all(map(is_self_contained, inner_programs(equation)))


def is_self_contained(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    return all(map(_fits_in_a_kernel, jaxpr.eqns))


def as_one_kernel(function: Callable[..., PyTree]) -> jax.stages.Wrapped:
    """For a self-contained function that reads its input: XLA aborts the process on a single kernel that does not."""
    inner = jax.jit(function)
    return jax.jit(
        lambda *arguments: set_xla_metadata(inner(*arguments), xla_cpu_small_call="true", inlineable="false")
    )
