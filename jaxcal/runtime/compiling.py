"""``jax.jit`` with compiler options that suit the job, and with its programs kept for this process and later ones.

Options change how results are rounded, and nothing else: see ``extrema`` for the one place where that mattered.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxcal.base.host import inside_transform, tracing_settings
from jaxcal.base.types import PyTree
from jaxcal.runtime import cache, devices, loaded
from jaxcal.runtime.assumptions import require_known_jax
from jaxcal.runtime.kernels import IN_ONE_THREAD, WITHOUT_LIBRARIES, WITHOUT_THREADS, as_one_kernel, is_self_contained
from jaxcal.runtime.packing import Layout, can_pack, pack, to_device
from jaxcal.runtime.walking import all_equations

Function = TypeVar("Function", bound=Callable[..., Any])
CompilerOptions = tuple[tuple[str, int | str], ...]

# With arrays no larger than this, a call costs less than its dispatch, so only the time to compile matters.
SMALL, SMALL_TABLE = 512, 64 * 64
# A program goes to a GPU from this many numbers on, unless it has a scan of more steps than this. Neither is measured.
LARGE, LONGEST_SCAN = 2**20, 1000
QUICK_TO_COMPILE = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
QUICK_TO_RUN = (("xla_cpu_prefer_vector_width", 512), ("xla_cpu_experimental_ynn_fusion_type", ""))


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError), jax.default_device("cpu"):
        return bool(jax.jit(lambda: None).lower().compile({name: value}))
    return False


def supported(options: CompilerOptions, platform: str | None = None) -> dict[str, Any]:
    """Those of some CPU options that this XLA knows; they come and go between releases. Other platforms get none."""
    on_cpu = (platform or devices.present_platform()) == "cpu"
    return {name: value for name, value in dict(options).items() if on_cpu and _is_known(name, value)}


def batch_options(platform: str | None = None) -> dict[str, Any]:
    return supported(QUICK_TO_RUN, platform)


def compile_batch(lower: Callable[[bool], jax.stages.Lowered], platform: str) -> jax.stages.Compiled:
    """A long batch's program, from ``lower(in_one_kernel)``.

    A CPU takes about as long to go from one of its hundreds of kernels to the next as to run them.
    """
    if platform == "cpu":
        # XLA's own passes may bring in an operation that it cannot write into one kernel.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lower(True).compile(supported((*QUICK_TO_RUN, *WITHOUT_THREADS), platform))
    return lower(False).compile(batch_options(platform))


def jit_quickly(function: Callable[..., Any]) -> Any:
    """For a function that is called a few times on small arrays, and then dropped."""
    return jax.jit(function, compiler_options=supported(QUICK_TO_COMPILE))


class Built(NamedTuple):
    executable: jax.stages.Compiled
    results: Layout | None = None  # if it takes one packed vector and gives one


def keep(key: Hashable, build: Callable[[], Built]) -> Built:
    """The program that is known by ``key``: from this process, from the cache on disk, or else from ``build``."""

    def checked() -> Built:
        require_known_jax()  # a stored program passed this under the same release and flags
        return build()

    key = key, tracing_settings()
    return loaded.program(key, lambda: Built(*cache.fetch(key, checked)))


def _build_small(function: Callable[..., Any], arguments: PyTree) -> Built:
    """One packed vector in and out, and if possible one kernel: XLA's threads cost more than a small program's work.

    That also takes three memory mappings in place of hundreds.
    """
    inputs, results = Layout.of(arguments), []

    @jax.jit
    def packed(vector: Array) -> Array:
        found = function(*inputs.unpack(vector))
        results.append(Layout.of(found))
        return pack((found, vector[:1]))  # so that it reads its input

    example = jax.ShapeDtypeStruct((inputs.size,), float)
    if is_self_contained(packed.trace(example).jaxpr) and devices.present_platform() == "cpu":
        options = supported((*QUICK_TO_COMPILE, *WITHOUT_LIBRARIES, *IN_ONE_THREAD))
        # XLA's own passes may still bring in an operation that it cannot write into one kernel.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return Built(as_one_kernel(packed).lower(example).compile(options), results[0])
    return Built(packed.lower(example).compile(supported(QUICK_TO_COMPILE)), results[0])


def _is_small(leaf: Any) -> bool:
    return np.size(leaf) <= SMALL_TABLE and max(np.shape(leaf), default=0) <= SMALL


def _suits_a_gpu(function: jax.stages.Wrapped, leaves: list[Any]) -> bool:
    """Each step of a scan launches kernels of its own, so a long one, as serial errors have, is far faster on a CPU."""
    if sum(map(np.size, leaves)) < LARGE:
        return False
    lengths = (each.params.get("length", 0) for each in all_equations(function.trace(*leaves).jaxpr))
    return max(lengths, default=0) <= LONGEST_SCAN


def _kind_of(leaf: Any) -> Hashable:
    """All that a program depends on of one argument."""
    if type(leaf) is np.ndarray:
        return leaf.shape, leaf.dtype
    if isinstance(leaf, jax.Array) and leaf.committed and not _is_small(leaf):
        return leaf.shape, leaf.dtype, leaf.sharding
    return np.shape(leaf), getattr(leaf, "dtype", None) or np.dtype(type(leaf))


def signature_of(arguments: PyTree) -> Hashable:
    """All that a program depends on of its arguments."""
    leaves, tree = jax.tree.flatten(arguments)
    return tree, tuple(map(_kind_of, leaves))


def compiled(static: int = 0, on_host: bool = False) -> Callable[[Function], Function]:
    """Like ``jax.jit``, for a function whose first ``static`` arguments are compile-time constants.

    With ``on_host``, it gives NumPy's arrays outside a transform.
    """

    def decorate(function: Function) -> Function:
        traced, name = jax.jit(function, static_argnums=range(static)), f"{function.__module__}.{function.__qualname__}"
        # A function that is defined inside another may close over anything, so its name does not identify it.
        identity = function if "<" in name else name

        @functools.wraps(function)
        def call(*arguments: PyTree) -> Any:
            if inside_transform():
                require_known_jax()
                return traced(*arguments)
            constants, (leaves, tree) = arguments[:static], jax.tree.flatten(arguments[static:])

            def build() -> Built:
                small = all(map(_is_small, leaves))
                if small and can_pack(leaves):
                    with devices.for_small_work():
                        return _build_small(functools.partial(function, *constants), arguments[static:])
                flat = jax.jit(lambda *leaves: function(*constants, *jax.tree.unflatten(tree, leaves)))
                with devices.for_large_work() if _suits_a_gpu(flat, leaves) else devices.for_small_work():
                    return Built(flat.lower(*leaves).compile(supported(QUICK_TO_COMPILE if small else ())))

            executable, results = keep((identity, constants, tree, tuple(map(_kind_of, leaves))), build)
            if results is None:
                found = executable(*leaves)
                return jax.tree.map(np.asarray, found) if on_host else found
            found = results.unpack(np.asarray(executable(np.concatenate(leaves, axis=None, dtype=float))))
            if on_host:
                return found
            with devices.for_small_work():
                return to_device(found)

        return cast(Function, call)

    return decorate
