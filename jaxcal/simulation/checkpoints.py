"""A study's state in a file, and making sure that a file belongs to the study that would resume it.

A study is known by a digest of its arguments. A user's function enters that as its traced program, which another
release of JAX or jaxcal may trace differently, and which does not show what a callback does. In those cases the
study's first blocks are run again, and must give what the file holds. So they are for a file of format 1 or 2, which
does not name its random generator.
"""

import contextlib
import hashlib
import io
import os
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcal.base.errors import InputError, warn
from jaxcal.base.files import write_atomically
from jaxcal.base.host import threefry_is_partitionable
from jaxcal.base.types import PyTree
from jaxcal.runtime import devices
from jaxcal.runtime.cache import software
from jaxcal.runtime.programs import Program
from jaxcal.simulation.tally import Tally

FORMAT = 5
# The arrays that each format added.
FIELDS = {
    1: ("identity", "sums", "centres", "blocks"),
    2: ("outline", "software", "opening"),
    3: ("generator", "quantiles", "values", "sketch_counts", "sketch_values"),
    4: ("failed_runs",),
    5: ("sketch_arrived",),
}
# A block's mean counts as reproduced within this share of its runs' standard deviation, by precision.
REPRODUCED = {"float64": 1e-7, "float32": 1e-3}
# It marks the generator of a study that has two t laws. Files without it hold runs in which those were not independent.
INDEPENDENT_LAWS = ", with a key for each t law"


class Identity(NamedTuple):
    whole: str  # of all arguments; format 1 has this alone
    outline: str  # the same without the traced programs
    sure: bool  # the programs hold nothing that their digests do not show


def digest(*parts: PyTree) -> str:
    """Of nested tuples and dicts of text and numbers."""
    hasher = hashlib.sha256()
    for path, leaf in jax.tree.flatten_with_path(parts)[0]:
        hasher.update(f"{[getattr(key, 'key', '') for key in path]}{np.shape(leaf)}".encode())
        hasher.update(leaf.encode() if isinstance(leaf, str) else np.asarray(leaf, "<f8").tobytes())
    return hasher.hexdigest()


def identify(*described: PyTree) -> Identity:
    """From nested tuples and dicts of text, numbers and traced programs."""

    def is_program(part: PyTree) -> bool:
        return isinstance(part, Program)

    def digest_with(describe: Callable[[Program], object]) -> str:
        parts = jax.tree.map(lambda part: describe(part) if is_program(part) else part, described, is_leaf=is_program)
        return digest(parts)

    programs = filter(is_program, jax.tree.leaves(described, is_leaf=is_program))
    return Identity(
        whole=digest_with(lambda program: (program.code.lasting_digest(), program.constants)),
        outline=digest_with(lambda program: None),
        sure=not any(program.code.objects for program in programs),
    )


def generator_of(key: Array, two_t_laws: bool) -> str:
    """All that a key's variates depend on, beside its bits."""
    name = str(jax.random.key_impl(key))
    if name != "threefry2x32":
        name += f" on a {devices.platform().upper()}"
    elif not threefry_is_partitionable():
        name += " with jax_threefry_partitionable off"
    return name + INDEPENDENT_LAWS * two_t_laws


class Checkpoint(NamedTuple):
    path: str
    identity: Identity
    precision: str
    generator: str
    shared: bool  # several hosts run the study together

    @contextlib.contextmanager
    def _on_every_host(self, tally: Tally) -> Iterator[None]:
        """A fault on one host is raised on all, which would otherwise wait for it."""
        if not self.shared:
            yield
            return
        from jax.experimental.multihost_utils import process_allgather

        try:
            yield
        except Exception:
            process_allgather(np.array(-1))
            raise
        progress = process_allgather(np.array(tally.blocks.sum()))
        if progress.min() < 0:
            raise InputError(f"the checkpoint {self.path} cannot be used on host {progress.argmin()}, which says why")
        if np.ptp(progress):
            raise InputError(f"the hosts see different checkpoints at {self.path}: put it on a shared file system")

    def save(self, tally: Tally, due: bool = True) -> None:
        """Every host calls this at the same points. The first one writes, if it finds that ``due``."""
        with self._on_every_host(tally):
            if not due or (self.shared and jax.process_index() != 0):
                return
            buffer = io.BytesIO()
            identity = self.identity
            fields: dict[str, Any] = {"identity": identity.whole, "outline": identity.outline, "software": software()}
            np.savez(buffer, format=FORMAT, generator=self.generator, **fields, **tally.state())  # type: ignore[arg-type]
            try:
                write_atomically(self.path, buffer.getvalue())
            except OSError as error:
                raise InputError(f"the checkpoint {self.path} cannot be written: {error.strerror}") from None

    def resume(self, tally: Tally, block: np.ndarray, rerun: Callable[[int], Tally]) -> None:
        """Take up the file, if there is one. ``rerun(count)`` tallies the first blocks of each experiment again."""
        with self._on_every_host(tally):  # before the reruns, which all hosts must join
            stored = self._read() if os.path.exists(self.path) else None
            tally.blocks = tally.blocks if stored is None else stored["blocks"]
        if stored is None:
            return
        if INDEPENDENT_LAWS in self.generator and INDEPENDENT_LAWS not in str(stored.get("generator")):
            raise InputError(
                f"the checkpoint {self.path} cannot be resumed by this study, which has two t distributions. Either it "
                "is another study's, or an earlier jaxcal wrote it, in which their errors were not independent, so "
                "that its runs are wrong: delete it, or name another file"
            )
        generator = str(stored.get("generator", self.generator))
        if generator.removesuffix(INDEPENDENT_LAWS) != self.generator.removesuffix(INDEPENDENT_LAWS):
            raise InputError(
                f"the checkpoint {self.path} was drawn by another random generator, {generator}, and this study uses "
                f"{self.generator}: use that one, or name another file"
            )
        if not self._belongs(stored, tally, block, rerun):
            raise InputError(
                f"the checkpoint {self.path} belongs to another study (its key, random generator, experiments, "
                "statistic, runs or options differ): delete it, or name another file"
            )
        tally.restore(stored)

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with open(self.path, "rb") as file, np.load(file, allow_pickle=False) as stored:
                if (version := int(stored["format"])) <= FORMAT:
                    names = [name for added in range(1, version + 1) for name in FIELDS[added]]
                    arrays = {name: stored[name] for name in names}
                    # Format 1 kept the mean of the first block alone, as the centre.
                    first = np.where(arrays["blocks"][:, None] > 0, arrays["centres"], np.nan)
                    return {"opening": first[:, None]} | arrays
        except (OSError, ValueError, KeyError, IndexError, EOFError, TypeError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path} is damaged, or is not a checkpoint: delete it, or name another file"
            ) from None
        raise InputError(f"the checkpoint {self.path} is from a newer jaxcal (format {version}): upgrade to resume it")

    def _belongs(
        self, stored: dict[str, np.ndarray], tally: Tally, block: np.ndarray, rerun: Callable[[int], Tally]
    ) -> bool:
        whole, outline, sure = self.identity
        runs = tally.runs
        same = str(stored["identity"]) == whole
        if same and sure and "generator" in stored:
            return True
        if not same and whole == outline:
            return False
        if "outline" in stored and not same and (stored["outline"] != outline or stored["software"] == software()):
            return False
        if "values" not in stored and (tally.sketches or tally.values.size):
            return False
        if stored["sums"].shape != tally.sums.shape or np.any((stored["blocks"] - 1) * block >= runs):
            return False
        count = stored["sums"][:, 0]
        failures = stored["sums"][:, 3]
        done = np.minimum(stored["blocks"] * block, runs)[:, None]
        adds_up = count <= done if "failed_runs" in stored else (count == done) | (count + failures == done)
        return bool(np.all(adds_up)) and self._reproduces(stored, rerun)

    def _reproduces(self, stored: dict[str, np.ndarray], rerun: Callable[[int], Tally]) -> bool:
        opening = stored["opening"]
        # Up to format 3 a statistic's own NaN was not left out, and spoilt its sums.
        again = rerun(opening.shape[1])
        kept = ~np.isnan(opening + stored["sums"][:, None, 1])
        with np.errstate(invalid="ignore", divide="ignore"):
            sd = np.nan_to_num(np.sqrt(again.sums[:, 2] / again.sums[:, 0]), posinf=0)[:, None]
        allowed = REPRODUCED[self.precision] * sd + 1e3 * np.finfo(self.precision).eps * np.abs(opening)
        if np.any(kept & ~(np.abs(again.opening[:, : opening.shape[1]] - opening) <= allowed)):
            return False
        counted = opening[kept] * np.broadcast_to(again.sums[:, None, 0], opening.shape)[kept]
        unproven = "outline" not in stored and not (self.identity.sure and stored["identity"] == self.identity.whole)
        if unproven and counted.size and np.all(np.abs(counted - counted.round()) < 1e-6):
            warn(
                f"the checkpoint {self.path} has format 1, and is taken for this study's because its first runs give "
                "the same counts. That could be chance, so delete the file if it may come from another study"
            )
        return True
