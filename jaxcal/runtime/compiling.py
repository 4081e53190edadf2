"""``jax.jit`` with compiler options that suit the job.

Options change how results are rounded, and nothing else: see ``extrema`` for the one place where that mattered.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxcal.runtime import cache, loaded
from jaxcal.runtime.host import inside_transform

Function = TypeVar("Function", bound=Callable[..., Any])
CompilerOptions = tuple[tuple[str, Any], ...]

# With arrays no larger than this, a call costs less than its dispatch, so only the time to compile matters.
SMALL = 500
QUICK_TO_COMPILE = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
QUICK_TO_RUN = (("xla_cpu_prefer_vector_width", 512), ("xla_cpu_experimental_ynn_fusion_type", ""))


@functools.cache
def supported(options: CompilerOptions) -> dict[str, Any]:
    """Those of some CPU options that this XLA knows; they come and go between releases."""
    known = {}
    for name, value in options if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


def jit_quickly(function: Callable[..., Any]) -> Any:
    """For a function that is called a few times on small arrays, and then dropped."""
    return jax.jit(function, compiler_options=supported(QUICK_TO_COMPILE))


def _kind(leaf: Any) -> Any:
    """All that a program depends on of one argument."""
    if isinstance(leaf, jax.Array) and leaf.committed:
        return leaf.shape, leaf.dtype, leaf.sharding
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf)


def compiled(static: int = 0) -> Callable[[Function], Function]:
    """Like ``jax.jit``, for a function whose first ``static`` arguments are compile-time constants."""

    def decorate(function: Function) -> Function:
        traced = jax.jit(function, static_argnums=range(static))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if inside_transform():
                return traced(*arguments)
            constants, (leaves, tree) = arguments[:static], jax.tree.flatten(arguments[static:])
            key = function, constants, tree, tuple(map(_kind, leaves))

            def build() -> Any:
                small = all(getattr(leaf, "size", 1) <= SMALL for leaf in leaves)
                flat = jax.jit(lambda *leaves: function(*constants, *jax.tree.unflatten(tree, leaves)))
                return flat.lower(*leaves).compile(supported(QUICK_TO_COMPILE if small else ()))

            def fetch() -> Any:
                return cache.fetch((function.__module__, function.__name__, constants, str(tree), key[3]), build)

            return loaded.program(key, fetch)(*leaves)

        return cast(Function, call)

    return decorate
