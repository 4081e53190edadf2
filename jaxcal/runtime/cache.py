"""Compiled programs on disk, for later processes. JAX's own cache is looked up after tracing, which is too late."""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib

from jaxcal.base.files import write_atomically

MAX_CACHED = 300

_folder: Path | None = None


def keep_compiled(folder: Path) -> None:
    """Keep compiled programs in ``folder``. A folder that cannot be used is ignored."""
    global _folder
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
        # The entries are machine code: use them only if nobody else can have written them.
        if not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not found.st_mode & 0o022):
            _folder = folder
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder / "xla"))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@functools.cache
def software() -> str:
    """A digest of the code that traces and compiles: jaxcal's source, and the releases of JAX and jaxlib."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    return hashlib.sha256(b"".join([*sources, f"{jax.__version__} {jaxlib.__version__}".encode()])).hexdigest()


@functools.cache
def _environment() -> str:
    """All that compiled code depends on, beside its arguments."""
    device = jax.devices()[0]
    machine = platform.node(), platform.machine(), device.device_kind, jax.device_count(), os.environ.get("XLA_FLAGS")
    return repr((software(), machine, platform.python_version(), device.client.platform_version))


def fetch(signature: Any, build: Callable[[], Any]) -> Any:
    """The program with this signature from the cache, or else from ``build``."""
    if _folder is None:
        return build()
    from jax.experimental import serialize_executable

    path = _folder / hashlib.sha256(repr((signature, _environment())).encode()).hexdigest()
    with contextlib.suppress(Exception):  # whatever is wrong with an entry, compiling again mends it
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            code, inputs, outputs = pickle.loads(stored[32:])
            if b"lapack" in code:  # JAX loads LAPACK only when it lowers a call to it
                jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))
            return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    option = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, option)
    jax.config.update(option, math.inf)  # a program that came from JAX's cache cannot be serialised again
    try:
        program = build()
    finally:
        jax.config.update(option, before)
    with contextlib.suppress(Exception):
        stored = pickle.dumps(serialize_executable.serialize(program))
        write_atomically(path, hashlib.sha256(stored).digest() + stored)
        for old in sorted(_folder.glob("?" * 64), key=lambda path: -path.stat().st_mtime)[MAX_CACHED:]:
            old.unlink()
    return program
