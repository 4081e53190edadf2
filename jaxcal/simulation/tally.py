"""Running means and variances of a study's statistics, and their checkpoint."""

import hashlib
import io
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.errors import InputError
from jaxcal.base.files import write_atomically
from jaxcal.core.numerics import safe_divide

FORMAT = 1


class Block(NamedTuple):
    """One block's moments of all statistics, flattened into one vector."""

    count: Any
    mean: Any
    squares: Any
    failures: Any


def reduce_block(values: Any, succeeded: Array, wanted: Array) -> Block:
    """A failed run counts as false in a true-or-false statistic, and is left out of any other."""
    counts, means, squares = [], [], []
    for leaf in jax.tree.leaves(values):
        counted = (wanted if leaf.dtype == bool else wanted & succeeded)[None]
        leaf = jnp.where((wanted & succeeded)[None], leaf.reshape(-1, len(wanted)).astype(float), 0)
        count = jnp.sum(counted, axis=1, dtype=float)
        mean = safe_divide(jnp.sum(leaf, axis=1), count)
        counts.append(jnp.broadcast_to(count, mean.shape))
        means.append(mean)
        squares.append(jnp.sum(jnp.where(counted, leaf - mean[:, None], 0) ** 2, axis=1))
    failures = jnp.sum(wanted & ~succeeded)
    return Block(jnp.concatenate(counts), jnp.concatenate(means), jnp.concatenate(squares), failures)


def addends(blocks: Block, centre: Any, xp: Any) -> Any:
    """What each block adds to the sums (blocks, 4, statistics), about a ``centre`` near the mean."""
    offset = blocks.mean - centre
    failures = blocks.failures[:, None] + 0 * blocks.count
    return xp.stack([blocks.count, blocks.count * offset, blocks.squares + blocks.count * offset**2, failures], axis=1)


def moments(sums: Any, centre: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
    """The mean, the standard deviation, the mean's standard error and the failures, from sums (..., 4, statistics)."""
    count, first, second, failures = xp.moveaxis(sums, -2, 0)
    sd = xp.sqrt(xp.maximum(second - first**2 / count, 0) / (count - 1))
    return centre + first / count, sd, sd / xp.sqrt(count), failures[..., 0].astype(int)


class Tally:
    """The sums of each experiment. Blocks are added strictly in order, so the result does not depend on batching."""

    def __init__(self, experiments: int, statistics: int, identity: str) -> None:
        self.sums = np.zeros((experiments, 4, statistics))
        self.centres = np.zeros((experiments, statistics))
        self.blocks = np.zeros(experiments, int)
        self.identity = identity

    def add(self, streams: np.ndarray, blocks: Block) -> None:
        for stream in np.unique(streams):
            own = Block(*(field[streams == stream] for field in blocks))
            if not self.blocks[stream]:
                self.centres[stream] = np.nan_to_num(own.mean[0], posinf=0, neginf=0)
            with np.errstate(invalid="ignore", over="ignore"):
                rows = np.concatenate([self.sums[stream][None], addends(own, self.centres[stream], np)])
                self.sums[stream] = np.cumsum(rows, axis=0)[-1]
            self.blocks[stream] += len(own.failures)

    def save(self, path: str | os.PathLike[str]) -> None:
        if jax.process_index() == 0:
            buffer = io.BytesIO()
            np.savez(
                buffer, format=FORMAT, identity=self.identity, sums=self.sums, centres=self.centres, blocks=self.blocks
            )
            try:
                write_atomically(path, buffer.getvalue())
            except OSError as error:
                raise InputError(f"the checkpoint {os.fspath(path)} cannot be written: {error.strerror}") from None

    def resume(self, path: str | os.PathLike[str]) -> None:
        """Take up the checkpoint at ``path``, if there is one."""
        name = os.fspath(path)
        if Path(path).exists():
            try:
                with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
                    version, identity = int(stored["format"]), str(stored["identity"])
                    found = [stored[field] for field in ("sums", "centres", "blocks")] if version == FORMAT else None
            except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
                raise InputError(
                    f"{name} is damaged, or is not a checkpoint: delete it, or name another file"
                ) from None
            if found is None:
                raise InputError(
                    f"the checkpoint {name} is from a newer jaxcal (format {version}): upgrade to resume it"
                )
            if identity != self.identity:
                raise InputError(
                    f"the checkpoint {name} belongs to another study (its key, experiments, statistic, runs or options "
                    "differ): delete it, or name another file"
                )
            self.sums, self.centres, self.blocks = found
        if jax.process_count() > 1:
            from jax.experimental.multihost_utils import process_allgather

            if np.ptp(process_allgather(self.blocks.sum())):
                raise InputError(f"the hosts see different checkpoints at {name}: put it on a shared file system")


def identify(*parts: Any) -> str:
    """A digest of nested tuples and dicts of text and numbers."""
    digest = hashlib.sha256()
    for path, leaf in jax.tree.flatten_with_path(parts)[0]:
        digest.update(f"{[getattr(key, 'key', '') for key in path]}{np.shape(leaf)}".encode())
        digest.update(leaf.encode() if isinstance(leaf, str) else np.asarray(leaf, "<f8").tobytes())
    return digest.hexdigest()
