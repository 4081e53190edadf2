"""What we rely on that JAX does not promise, and what happens in a release in which it no longer holds.

- The names of the operations in a traced program. Our interpreters know extrema, roots, comparisons, calls and loops by
  them. ``require_known_jax`` traces one of each, and stops with an error if any has another name.
- The meaning of their parameters. A rule of ours applies only to an equation that ``is_understood``. Any other is left
  to JAX, which is slower and gives the same numbers.
- The names of the functions that JAX traces as opaque calls, such as ``interp``'s search. A model with any other opaque
  call is refused.
- XLA's options, the mark that makes one kernel of a program, and the operations that such a kernel can hold
  (``compiling``, ``kernels``). Each option is tried before it is used, and an unknown operation gets ordinary kernels.
- That a compiled program can be serialised (``cache``). If not, it is compiled again. The key holds all of JAX's flags.
- How Threefry's bits become variates (``lanes.random``, ``simulation.generator``). Tests hold ours to JAX's.
- That LAPACK's batches hang before JAX 0.12 (``lapack``), and that barriers are dropped before 0.11 (``lanes.cells``).
  Both only choose how work is divided.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

SUPPORTED = "0.10 to 0.12"
# JAX's coming form of calls, whose contents we cannot see.
OPAQUE_CALL = "call_hi_primitive"
# JAX's own functions that have that form by default in some release, and bring their own rules for derivatives.
_OF_JAX = frozenset(["CustomRoot", "Frexp", "Ldexp", "Nonzero", "SearchSorted"])
# The flags that make loops into such calls. With them JAX 0.12 gives a fit wrong degrees of freedom.
_OF_LOOPS = ("jax_scan3",)

_OF_ONE = "sqrt cbrt log log1p rsqrt exp exp2 expm1 sinh cosh floor ceil round sign is_finite"
_OF_TWO = "max min pow div gt ge lt le eq ne"
_EXAMPLES: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(lax, name) for name in _OF_ONE.split()},
    **{name: lambda x, name=name: getattr(lax, name)(x, x) for name in _OF_TWO.split()},  # type: ignore[misc]
    "reduce_max": lambda x: lax.reduce_max(x, (0,)),
    "reduce_min": lambda x: lax.reduce_min(x, (0,)),
    "reduce_and": lambda x: lax.reduce_and(x > 0, (0,)),
    "reduce_or": lambda x: lax.reduce_or(x > 0, (0,)),
    "and": lambda x: lax.bitwise_and(x > 0, x > 1),
    "or": lambda x: lax.bitwise_or(x > 0, x > 1),
    "not": lambda x: lax.bitwise_not(x > 0),
    "integer_pow": lambda x: lax.integer_pow(x, -2),
    "select_n": lambda x: lax.select(x > 0, x, x),
    "convert_element_type": lambda x: lax.convert_element_type(x, jnp.int32),
    "jit": jax.jit(lambda x: x),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x, lambda: -x),
    "while": lambda x: lax.while_loop(lambda x: x[0] > 0, lambda x: -x, x),
    "scan": lambda x: lax.scan(lambda last, _: (-last, None), x, length=2),
}

# For each operation that has a rule of ours, the parameters that the rule allows for.
_PARAMETERS = {
    name: frozenset(parameters.split())
    for name, parameters in {
        "broadcast_in_dim": "shape broadcast_dimensions sharding",
        "closed_call": "call_jaxpr",
        "concatenate": "dimension",
        "convert_element_type": "new_dtype weak_type sharding",
        "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
        "custom_linear_solve": "const_lengths jaxprs",
        "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk num_consts bwd out_trees symbolic_zeros",
        "dot_general": "dimension_numbers precision preferred_element_type",
        "integer_pow": "y",
        "iota": "dtype shape dimension",
        "jit": "jaxpr in_shardings out_shardings in_layouts out_layouts donated_invars ctx_mesh name keep_unused "
        "inline compiler_options_kvs",
        "pad": "padding_config",
        "random_bits": "bit_width shape",
        **dict.fromkeys(["reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"], "axes"),
        "reshape": "new_sizes dimensions",
        "round": "rounding_method",
        "scan": "reverse length jaxpr unroll num_consts num_carry ft_in ft_out",
        "slice": "start_indices limit_indices strides",
        "sort": "dimension is_stable num_keys",
        "split": "sizes axis",
        "squeeze": "dimensions",
        "stack": "axis",
        "transpose": "permutation",
        "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
        "unstack": "axis",
        "while": "cond_nconsts cond_jaxpr body_nconsts body_jaxpr",
    }.items()
}
# Any other parameter must be unset: None, or else this.
_UNSET = {"num_streams": 1}


def is_understood(equation: JaxprEqn) -> bool:
    known = _PARAMETERS.get(equation.primitive.name, frozenset())
    return all(name in known or value is _UNSET.get(name) for name, value in equation.params.items())


def hides_its_contents(equation: JaxprEqn) -> bool:
    """Whether it is an opaque call that may hold any of a user's operations, out of our interpreters' reach."""
    return equation.primitive.name == OPAQUE_CALL and type(equation.params.get("_prim")).__name__ not in _OF_JAX


@functools.cache
def _renamed(flags: tuple[object, ...]) -> list[str]:
    """The operations that no longer have their names, under these values of the flags."""
    example, renamed = jax.ShapeDtypeStruct((2,), jnp.float32), []
    for name, function in _EXAMPLES.items():
        traced = jax.make_jaxpr(lambda x, function=function: function(x))(example)  # type: ignore[misc]
        if name not in {equation.primitive.name for equation in traced.eqns}:
            renamed.append(name)
    return renamed


def require_known_jax() -> None:
    if renamed := _renamed(tuple(getattr(jax.config, flag, None) for flag in _OF_LOOPS)):
        raise RuntimeError(
            f"JAX {jax.__version__} traces {', '.join(renamed)} in a way that jaxcal does not know, so results "
            f"could be wrong. Use JAX {SUPPORTED}, without upgrade flags such as JAX_SCAN3"
        )
