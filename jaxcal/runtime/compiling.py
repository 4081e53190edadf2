"""``jax.jit`` with compiler options that suit the job, and an optional cache that saves tracing too."""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from jaxcal.base.files import write_atomically

Function = TypeVar("Function", bound=Callable[..., Any])

# With arrays no larger than this, a call costs less than its dispatch, so only the time to compile matters.
SMALL = 500
QUICK_TO_COMPILE = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
QUICK_TO_RUN = (("xla_cpu_prefer_vector_width", 512), ("xla_cpu_experimental_ynn_fusion_type", ""))
MAX_CACHED = 300
COMPILING_SECONDS = 0.1  # a call that takes longer has probably compiled

with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()
_cache_folder: Path | None = None


def inside_transform() -> bool:
    return get_opaque_trace_state() != _TOP_LEVEL


@functools.cache
def supported(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of some CPU options that this XLA knows; they come and go between releases."""
    known = {}
    for name, value in options if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


def make_room(share: float = 0.6) -> None:
    """Drop all compiled programs once they take this share of the memory mappings that Linux allows a process.

    A fit takes hundreds of them, so fitting a hundred different sizes would otherwise abort the process.
    """
    with contextlib.suppress(OSError):
        if Path("/proc/self/maps").read_bytes().count(b"\n") > share * int(
            Path("/proc/sys/vm/max_map_count").read_text()
        ):
            _loaded.clear()
            jax.clear_caches()


def compiled(static: int = 0) -> Callable[[Function], Function]:
    """Like ``jax.jit``, for a function whose first ``static`` arguments are compile-time constants."""

    def decorate(function: Function) -> Function:
        plain = jax.jit(function, static_argnums=range(static))

        @functools.cache
        def quick() -> Any:
            return jax.jit(plain, static_argnums=range(static), compiler_options=supported(QUICK_TO_COMPILE))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if inside_transform():
                return plain(*arguments)
            small = all(getattr(leaf, "size", 1) <= SMALL for leaf in jax.tree.leaves(arguments[static:]))
            if _cache_folder is not None:
                options = QUICK_TO_COMPILE if small else ()
                return _call_cached(_cache_folder, function, arguments[:static], arguments[static:], options)
            began = time.monotonic()
            result = (quick() if small else plain)(*arguments)
            if time.monotonic() - began > COMPILING_SECONDS:
                make_room()
            return result

        return cast(Function, call)

    return decorate


def keep_compiled(folder: Path) -> None:
    """Keep compiled programs in ``folder`` for later processes. A folder that cannot be used is ignored.

    JAX's own cache is looked up after tracing, which takes longer than a small fit's whole process may.
    """
    global _cache_folder
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
        # The entries are machine code: use them only if nobody else can have written them.
        if not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not found.st_mode & 0o022):
            _cache_folder = folder
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder / "xla"))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@functools.cache
def _environment() -> str:
    """All that compiled code depends on, beside its arguments."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    sources = [(str(path), (found := path.stat()).st_size, found.st_mtime_ns) for path in files]
    device = jax.devices()[0]
    machine = platform.node(), platform.machine(), device.device_kind, jax.device_count(), os.environ.get("XLA_FLAGS")
    return repr((sources, machine, platform.python_version(), jax.__version__, device.client.platform_version))


_loaded: dict[str, Any] = {}


def _call_cached(folder: Path, function: Callable[..., Any], constants: tuple, arguments: tuple, options: tuple) -> Any:
    from jax.experimental import serialize_executable

    leaves, tree = jax.tree.flatten(arguments)
    signature = (function.__module__, function.__name__, constants, str(tree), [jax.typeof(leaf) for leaf in leaves])
    name = hashlib.sha256(repr((signature, _environment())).encode()).hexdigest()
    if name not in _loaded:
        try:
            stored = (folder / name).read_bytes()
            if stored[:32] != hashlib.sha256(stored[32:]).digest():
                raise OSError("the entry is damaged")
            code, inputs, outputs = pickle.loads(stored[32:])
            if b"lapack" in code:  # JAX loads LAPACK only when it lowers a call to it
                jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))
            _loaded[name] = serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.devices()[:1]
            )
        except Exception:  # whatever is wrong with an entry, compiling again mends it
            lowered = jax.jit(lambda *leaves: function(*constants, *jax.tree.unflatten(tree, leaves))).lower(*leaves)
            _loaded[name] = _compile_uncached(lowered, options)
            with contextlib.suppress(Exception):
                stored = pickle.dumps(serialize_executable.serialize(_loaded[name]))
                write_atomically(folder / name, hashlib.sha256(stored).digest() + stored)
                for old in sorted(folder.glob("?" * 64), key=lambda path: -path.stat().st_mtime)[MAX_CACHED:]:
                    old.unlink()
    return _loaded[name](*leaves)


def _compile_uncached(lowered: Any, options: tuple) -> Any:
    """An executable that came from JAX's cache cannot be serialised again, so keep these out of it."""
    option = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, option)
    jax.config.update(option, math.inf)
    try:
        return lowered.compile(supported(options))
    finally:
        jax.config.update(option, before)
