"""A study's state in a file, and making sure that a file belongs to the study that would resume it.

A study is known by a digest of its arguments. A user's function enters that as its traced program, which another
release of JAX or jaxcal may trace differently, and which does not show what a callback does. In those cases the
study's first blocks are run again, and must give what the file holds.
"""

import hashlib
import io
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcal.base.errors import InputError, warn
from jaxcal.base.files import write_atomically
from jaxcal.runtime.cache import software
from jaxcal.simulation.tally import Tally

FORMAT = 2
# A block's mean counts as reproduced within this share of its runs' standard deviation, by precision.
REPRODUCED = {"float64": 1e-7, "float32": 1e-3}


class Identity(NamedTuple):
    whole: str  # of all arguments; format 1 has this alone
    outline: str  # the same without the traced programs
    sure: bool  # the programs hold nothing that their digests do not show


def digest(*parts: Any) -> str:
    """Of nested tuples and dicts of text and numbers."""
    found = hashlib.sha256()
    for path, leaf in jax.tree.flatten_with_path(parts)[0]:
        found.update(f"{[getattr(key, 'key', '') for key in path]}{np.shape(leaf)}".encode())
        found.update(leaf.encode() if isinstance(leaf, str) else np.asarray(leaf, "<f8").tobytes())
    return found.hexdigest()


class Checkpoint(NamedTuple):
    path: str
    identity: Identity
    precision: str

    def save(self, tally: Tally) -> None:
        if jax.process_index() != 0:
            return
        buffer, identity = io.BytesIO(), self.identity
        known_by: dict[str, Any] = {"identity": identity.whole, "outline": identity.outline, "software": software()}
        np.savez(buffer, format=FORMAT, **known_by, **vars(tally))
        try:
            write_atomically(self.path, buffer.getvalue())
        except OSError as error:
            raise InputError(f"the checkpoint {self.path} cannot be written: {error.strerror}") from None

    def resume(self, tally: Tally, runs: int, block: np.ndarray, rerun: Callable[[int], Tally]) -> None:
        """Take up the file, if there is one. ``rerun`` tallies so many of the first blocks of each experiment."""
        if Path(self.path).exists():
            stored = self._read()
            if not self._belongs(stored, tally, runs, block, rerun):
                raise InputError(
                    f"the checkpoint {self.path} belongs to another study (its key, experiments, statistic, runs or "
                    "options differ): delete it, or name another file"
                )
            tally.sums, tally.centres, tally.blocks = stored["sums"], stored["centres"], stored["blocks"]
            tally.opening[:, : stored["opening"].shape[1]] = stored["opening"]
        if jax.process_count() > 1:
            from jax.experimental.multihost_utils import process_allgather

            if np.ptp(process_allgather(tally.blocks.sum())):
                raise InputError(f"the hosts see different checkpoints at {self.path}: put it on a shared file system")

    def _read(self) -> dict[str, Any]:
        try:
            with open(self.path, "rb") as file, np.load(file, allow_pickle=False) as stored:
                if (version := int(stored["format"])) <= FORMAT:
                    added = ("outline", "software", "opening") if version > 1 else ()
                    found = {name: stored[name] for name in ("identity", "sums", "centres", "blocks", *added)}
                    # Format 1 kept the mean of the first block alone, as the centre.
                    first = np.where(found["blocks"][:, None] > 0, found["centres"], np.nan)
                    return {"opening": first[:, None]} | found
        except (OSError, ValueError, KeyError, IndexError, EOFError, TypeError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path} is damaged, or is not a checkpoint: delete it, or name another file"
            ) from None
        raise InputError(f"the checkpoint {self.path} is from a newer jaxcal (format {version}): upgrade to resume it")

    def _belongs(
        self, stored: dict[str, Any], tally: Tally, runs: int, block: np.ndarray, rerun: Callable[[int], Tally]
    ) -> bool:
        whole, outline, sure = self.identity
        same = str(stored["identity"]) == whole
        if same and sure:
            return True
        if not same and whole == outline:
            return False
        if "outline" in stored and not same and (stored["outline"] != outline or stored["software"] == software()):
            return False
        if stored["sums"].shape != tally.sums.shape or np.any((stored["blocks"] - 1) * block >= runs):
            return False
        count, failures = stored["sums"][:, 0], stored["sums"][:, 3]
        done = np.minimum(stored["blocks"] * block, runs)[:, None]
        return bool(np.all((count == done) | (count + failures == done))) and self._reproduces(stored, rerun)

    def _reproduces(self, stored: dict[str, Any], rerun: Callable[[int], Tally]) -> bool:
        opening = stored["opening"]
        again, kept = rerun(opening.shape[1]), ~np.isnan(opening)
        with np.errstate(invalid="ignore", divide="ignore"):
            sd = np.nan_to_num(np.sqrt(again.sums[:, 2] / again.sums[:, 0]), posinf=0)[:, None]
        allowed = REPRODUCED[self.precision] * sd + 1e3 * np.finfo(self.precision).eps * np.abs(opening)
        if np.any(kept & ~(np.abs(again.opening[:, : opening.shape[1]] - opening) <= allowed)):
            return False
        counted = opening[kept] * np.broadcast_to(again.sums[:, None, 0], opening.shape)[kept]
        if "outline" not in stored and counted.size and np.all(np.abs(counted - counted.round()) < 1e-6):
            warn(
                f"the checkpoint {self.path} has format 1, and is taken for this study's because its first runs give "
                "the same counts. Another study's could do so by chance: if it may be one, delete it"
            )
        return True
