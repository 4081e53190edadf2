"""Compiled programs on disk, for later processes. JAX's own cache is looked up after tracing, which is too late.

Each entry is one file, written whole and with a checksum, so any number of processes can share the folder. Whatever
goes wrong with it, the program is compiled instead.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import os
import pickle
import platform
import sys
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from types import FunctionType

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import Mesh
from jax.stages import Compiled

from jaxcal.base.files import write_atomically
from jaxcal.runtime.packing import Layout
from jaxcal.runtime.processor import features

MAX_BYTES = 256 * 2**20
# A process prunes the folder with its first entry, and again whenever it has added this share of the limit.
SLACK = 0.02
SUFFIX = ".program"

# An executable, and the layout of its results if they come as one packed vector.
Entry = tuple[Compiled, Layout | None]

_unpruned_bytes: dict[Path, int] = {}


class _Unidentified(Exception):
    """A key holds an object that has no description which another process could recognise."""


def folder() -> Path | None:
    """$JAXCAL_CACHE, or none if that is empty; by default the user's cache folder."""
    if (chosen := os.environ.get("JAXCAL_CACHE")) is not None:
        return Path(os.path.expanduser(chosen)) if chosen else None
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME") or os.path.expanduser(usual)
    return Path(base, "jaxcal") if os.path.isabs(base) else None


def _is_ours(found: os.stat_result) -> bool:
    """The entries are machine code: use them only if nobody else can have written them, or their folder."""
    return not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not found.st_mode & 0o022)


def _trusted_folder() -> Path | None:
    if (chosen := folder()) is not None:
        with contextlib.suppress(OSError):
            chosen.mkdir(mode=0o700, parents=True, exist_ok=True)
            return chosen if _is_ours(chosen.stat()) else None
    return None


@functools.cache
def software() -> str:
    """A digest of the code that traces and compiles: jaxcal's source, and the releases of JAX and jaxlib."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    return hashlib.sha256(b"".join([*sources, f"{jax.__version__} {jaxlib.__version__}".encode()])).hexdigest()


software()  # read the files at import, in case they are upgraded while this process runs


def _jax_flags() -> list[tuple[str, str]]:
    """All that are set, since any may change a program. Which platforms JAX looks for does not."""
    return sorted((name, repr(value)) for name, value in jax.config.values.items() if value and name != "jax_platforms")


def _environment() -> tuple[object, ...]:
    """All that compiled code depends on, beside its arguments."""
    device = jax.devices()[0]
    hardware = platform.machine(), features(), device.device_kind, device.client.platform_version, jax.device_count()
    flags = os.environ.get("XLA_FLAGS"), _jax_flags()
    return software(), sys.platform, platform.python_version(), np.__version__, hardware, flags


def _described(item: object) -> object:
    """A key as plain values, which mean the same in every process."""
    if item is None or isinstance(item, bool | int | float | str | np.generic | np.dtype | enum.Enum):
        return repr(item)
    if isinstance(item, jax.tree_util.PyTreeDef):
        return [_described(item.node_data()), *map(_described, item.children())]
    if isinstance(item, tuple | list):
        return [type(item).__name__, *map(_described, item)]
    if isinstance(item, jax.Device):
        return [item.platform, item.id]
    if isinstance(item, Mesh):
        return [item.axis_names, item.device_ids.tolist(), item.devices.flat[0].platform]
    if isinstance(item, FunctionType) and str(item.__module__).startswith("jaxcal."):
        module, name = item.__module__, item.__name__
        if getattr(sys.modules[module], name, None) is not item:  # one that is made inside another may hold anything
            raise _Unidentified
        return f"{module}.{name}"
    kind = item if isinstance(item, type) else type(item)
    if kind.__module__.partition(".")[0] not in ("jaxcal", "builtins", "collections"):
        raise _Unidentified
    if item is kind:
        return f"{kind.__module__}.{kind.__qualname__}"
    if not dataclasses.is_dataclass(item):
        raise _Unidentified
    compared = (getattr(item, field.name) for field in dataclasses.fields(item) if field.compare)
    return [_described(kind), *map(_described, compared)]


def _path(key: Hashable) -> Path | None:
    try:
        name = hashlib.sha256(repr((_described(key), _environment())).encode()).hexdigest()
    except _Unidentified:
        return None
    place = _trusted_folder() if jax.process_count() == 1 else None
    return place and place / f"{name}{SUFFIX}"


def _load(path: Path) -> Entry:
    with path.open("rb") as file:
        if not _is_ours(os.fstat(file.fileno())):
            raise OSError("others may have written the entry")
        stored = file.read()
    if stored[:32] != hashlib.sha256(stored[32:]).digest():
        raise OSError("the entry is damaged")
    (code, inputs, outputs), backend, device_ids, results = pickle.loads(zlib.decompress(stored[32:]))
    if b"lapack" in code:  # JAX loads LAPACK only when it lowers a call to it for the CPU
        jax.jit(jnp.linalg.cholesky).trace(jax.ShapeDtypeStruct((2, 2), float)).lower(lowering_platforms=("cpu",))
    devices = [device for device in jax.devices(backend) if device.id in device_ids]
    executable = serialize_executable.deserialize_and_load(code, inputs, outputs, backend, execution_devices=devices)
    with contextlib.suppress(OSError):
        os.utime(path)
    return executable, results


def _store(path: Path, executable: Compiled, results: Layout | None) -> None:
    shardings = jax.tree.leaves(executable.output_shardings)
    devices = [device for sharding in shardings for device in sharding.device_set]
    placed = devices[0].platform, {device.id for device in devices}
    stored = zlib.compress(pickle.dumps((serialize_executable.serialize(executable), *placed, results)), 1)
    write_atomically(path, hashlib.sha256(stored).digest() + stored, private=True)
    if _is_time_to_prune(path.parent, len(stored)):
        _prune(path.parent)


def _is_time_to_prune(place: Path, added: int) -> bool:
    """Listing a full folder takes as long as compiling a small program, so it is not done for each entry."""
    unpruned = _unpruned_bytes.get(place, MAX_BYTES) + added
    is_time = unpruned > SLACK * MAX_BYTES
    _unpruned_bytes[place] = 0 if is_time else unpruned
    return is_time


def _prune(place: Path) -> None:
    """Delete the entries that were used longest ago, beyond the limit. Another process may be doing the same."""
    entries, total = [], 0
    for path in place.glob(f"{'[0-9a-f]' * 64}*"):  # an earlier release's entries have no suffix
        with contextlib.suppress(OSError):
            if path.suffix in ("", SUFFIX) and len(path.stem) == 64:
                entries.append((path.stat(), path))
    for found, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (total := total + found.st_size) > MAX_BYTES:
            path.unlink(missing_ok=True)


def fetch(key: Hashable, build: Callable[[], Entry]) -> Entry:
    """An executable and a description of its results: from the cache, or else from ``build``."""
    if (path := _path(key)) is None:
        return build()
    with contextlib.suppress(Exception):
        return _load(path)
    found = build()
    # An executable that JAX has loaded from a cache of the host's cannot be serialised again.
    if not (jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache):  # type: ignore[attr-defined]
        with contextlib.suppress(Exception):
            _store(path, *found)
    return found
