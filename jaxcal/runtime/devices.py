"""Where work runs, and how much of a GPU it may fill."""

import contextlib
import contextvars
import functools
import hashlib
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import jax
import numpy as np

from jaxcal.base.host import Shielded, decorate_members, inside_transform, shielded
from jaxcal.runtime import lanes

# A batch plans for this share of the memory that JAX holds: two calls may be under way, beside the host's own arrays.
MEMORY_SHARE = 0.25
# A batch's memory for each number of a run: 8 bytes in some 60 arrays. benchmarks/gpu_traffic.py checks that.
BYTES_OF_A_NUMBER = 500
# The number of runs that fills the largest GPU, which has 270,000 threads.
MOST_RUNS = 2**18
# With the runs on the last axis, a line of 20 objects moves half the bytes. Longer arrays are left to ``vmap``.
MOST_OBJECTS_ACROSS_LANES = 64

# Whether it was we who made the CPU JAX's default, and not the host program.
_diverted = contextvars.ContextVar("diverted", default=False)


def chosen(local: bool = False) -> list[jax.Device]:
    """The device that the host program has made JAX's default; or else all, of every host unless ``local``."""
    default = None if _diverted.get() else jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default) if local else jax.devices(default)
    return [default]


def for_job(describe: Callable[[], str]) -> list[jax.Device]:
    """The devices of all hosts, if each has come here with the same job. Otherwise each host does its own job alone."""
    if not span_hosts(chosen()):
        return chosen()
    from jax.experimental.multihost_utils import process_allgather

    digests = process_allgather(np.frombuffer(hashlib.sha256(describe().encode()).digest(), np.uint8))
    return chosen(local=bool(np.any(digests != digests[0])))


def span_hosts(devices: Sequence[jax.Device]) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


def local_among(devices: Sequence[jax.Device]) -> jax.Device:
    """The first that belongs to this host."""
    return next(device for device in devices if device.process_index == jax.process_index())


def platform() -> str:
    """That of long studies, and of whatever runs under a transform."""
    return chosen(local=True)[0].platform


def present_platform() -> str:
    """That on which a program runs unless it is told where."""
    return "cpu" if _diverted.get() else platform()


def style_for(platform: str, objects: int) -> lanes.Style | None:
    """How a batch of fits with this number of ``objects`` is laid out; None for ``vmap``."""
    if platform == "cpu":
        return lanes.CPU
    return lanes.GPU if objects <= MOST_OBJECTS_ACROSS_LANES else None


def memory_of(device: jax.Device) -> int:
    """The bytes that JAX may use."""
    return (device.memory_stats() or {}).get("bytes_limit", 2**33)


def runs_at_a_time(numbers: int, memory: int | None = None) -> int:
    """The runs, of ``numbers`` values each, that fit into ``memory`` bytes of a GPU; by default the present one."""
    memory = memory or memory_of(chosen(local=True)[0])
    return min(2 ** int(math.log2(max(MEMORY_SHARE * memory / BYTES_OF_A_NUMBER / numbers, 1))), MOST_RUNS)


def _cpu_beside_a_gpu() -> jax.Device | None:
    """None if the CPU is the default anyway, if the host program has chosen a device, or has switched the CPU off."""
    if jax.default_backend() != "cpu" and jax.config.jax_default_device is None:  # type: ignore[attr-defined]
        with contextlib.suppress(RuntimeError):
            return jax.local_devices(backend="cpu")[0]
    return None


@contextlib.contextmanager
def _with_default(device: jax.Device | None) -> Iterator[None]:
    before = _diverted.set(device is not None)
    try:
        with jax.default_device(device):
            yield
    finally:
        _diverted.reset(before)


def for_small_work() -> contextlib.AbstractContextManager:
    """Make the CPU JAX's default in place of a GPU.

    There, launching a small fit's kernels takes longer than the fit, and the first array reserves most of its memory.
    """
    cpu = _cpu_beside_a_gpu()
    return contextlib.nullcontext() if cpu is None else _with_default(cpu)


def for_large_work() -> contextlib.AbstractContextManager:
    """Undo that."""
    return _with_default(None) if _diverted.get() else contextlib.nullcontext()


def entry_point(target: Shielded) -> Shielded:
    """For a function, or a class of results, that users compute with. It is ``shielded``, and its work starts small.

    So nothing reaches a GPU but what is sent there. Under a transform, the place is the caller's to choose.
    """
    if inspect.isclass(target):
        decorate_members(target, entry_point, with_init=False)
        return target
    with_shield = shielded(target)

    @functools.wraps(target)
    def call(*arguments: object, **keywords: object) -> object:
        with contextlib.nullcontext() if inside_transform() else for_small_work():
            return with_shield(*arguments, **keywords)

    return cast(Shielded, call)
