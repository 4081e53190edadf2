"""Where work runs, and how much of a GPU it may fill."""

import contextlib
import hashlib
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxcal.runtime import lanes

# A batch plans for this share of the memory that JAX holds: two calls may be under way, beside the host's own arrays.
MEMORY_SHARE = 0.25
# A batch's memory for each number of a run: 8 bytes in some 60 arrays. benchmarks/gpu_traffic.py checks that.
BYTES_OF_A_NUMBER = 500
# The number of runs that fills the largest GPU, which has 270,000 threads.
MOST_RUNS = 2**18


def chosen(local: bool = False) -> list[jax.Device]:
    """The device that the host program has made JAX's default; or else all, of every host unless ``local``."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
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


def platform() -> str:
    return chosen(local=True)[0].platform


def style_for(platform: str, objects: int) -> lanes.Style | None:
    """How a batch of fits with this number of ``objects`` is laid out; None for ``vmap``."""
    if platform == "cpu":
        return lanes.CPU
    return lanes.GPU if objects <= lanes.GPU.tiny else None


def runs_at_a_time(numbers: int, memory: int | None = None) -> int:
    """The runs, of ``numbers`` values each, that fit into ``memory`` bytes of a GPU; by default the present one."""
    memory = memory or (chosen(local=True)[0].memory_stats() or {}).get("bytes_limit", 2**33)
    return min(2 ** int(math.log2(max(MEMORY_SHARE * memory / BYTES_OF_A_NUMBER / numbers, 1))), MOST_RUNS)


def for_small_work() -> contextlib.AbstractContextManager:
    """Make the CPU JAX's default in place of a GPU, where launching a small fit's kernels takes longer than the fit.

    Nothing changes if the host program has chosen a device, or has switched the CPU off.
    """
    if jax.default_backend() != "cpu" and jax.config.jax_default_device is None:  # type: ignore[attr-defined]
        with contextlib.suppress(RuntimeError):
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()
