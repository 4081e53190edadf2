"""What a study holds of its statistics while it runs: means and variances, and if asked, quantiles or every value."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.base.tracing import namespace
from jaxcal.base.types import Numbers, PyTree
from jaxcal.simulation.sketches import Sketch, Thinned

# The number of blocks at the start whose means are kept. A checkpoint is recognised by them.
OPENING = 8
# The most failed runs that are listed, for each array of a statistic in each experiment.
LISTED = 10


class Block(NamedTuple):
    """One block's moments of all statistics, flattened into one vector."""

    counted: Numbers
    mean: Numbers
    squares: Numbers
    failures: Numbers
    failed: Numbers  # (arrays of the statistic, LISTED): the first runs whose fit failed or whose array holds a NaN
    values: Numbers | None = None  # (statistics, runs), if they are kept; NaN where a run is left out

    def part(self, numbers: slice, arrays: slice) -> "Block":
        """Of several blocks: what belongs to some numbers of the statistic, which make up some of its arrays."""
        sliced = jax.tree.map(lambda field: field[:, numbers] if field.ndim > 1 else field, self)
        return sliced._replace(failed=self.failed[:, arrays])


def _reduce_array(values: Numbers, succeeded: Numbers, wanted: Numbers, xp: ModuleType) -> tuple[Numbers, ...]:
    """A failed run counts as false in a true-or-false statistic, and is left out of any other. So is a NaN."""
    values = values.reshape(-1, len(wanted))
    usable = (wanted & succeeded)[None] & ~xp.isnan(values)
    counted = xp.broadcast_to(wanted, values.shape) if values.dtype == bool else usable
    values = xp.where(usable, values, 0).astype(float)
    count = xp.sum(counted, axis=1, dtype=float)
    mean = xp.sum(values, axis=1) / xp.maximum(count, 1)
    squares = xp.sum(xp.where(counted, values - mean[:, None], 0) ** 2, axis=1)
    failed = wanted[None] & ~xp.all(usable, axis=0)
    return count, mean, squares, failed, xp.where(counted, values, np.nan)


def _first_places(flags: Numbers, xp: ModuleType) -> Numbers:
    """Where the first LISTED in each row are true, padded with -1. Few blocks have any."""

    def search() -> Numbers:
        ranks = xp.cumsum(flags, axis=1, dtype=np.int16)
        places = xp.sum(ranks[:, None] <= np.arange(LISTED, dtype=np.int16)[:, None], axis=2, dtype=np.int16)
        return xp.where(places < flags.shape[1], places, np.int16(-1))

    def nothing() -> Numbers:
        return xp.full((len(flags), LISTED), -1, np.int16)

    if xp is np:
        return search() if flags.any() else nothing()
    return jax.lax.cond(jnp.any(flags), search, nothing)


def reduce_block(values: PyTree, succeeded: Numbers, wanted: Numbers, keep: bool) -> Block:
    """From a statistic's arrays, with the runs on their last axis."""
    xp = namespace(values, succeeded, wanted)
    with np.errstate(all="ignore"):  # a statistic may be infinite
        reduced = [_reduce_array(leaf, succeeded, wanted, xp) for leaf in jax.tree.leaves(values)]
    count, mean, squares, failed, kept = map(xp.concatenate, zip(*reduced, strict=True))
    return Block(count, mean, squares, xp.sum(wanted & ~succeeded), _first_places(failed, xp), kept if keep else None)


def addends(blocks: Block, centre: Numbers, xp: ModuleType) -> Numbers:
    """What each block adds to the sums (blocks, 4, statistics), about a ``centre`` near the mean."""
    offset = blocks.mean - centre
    failures = blocks.failures[:, None] + 0 * blocks.counted
    return xp.stack(
        [blocks.counted, blocks.counted * offset, blocks.squares + blocks.counted * offset**2, failures], axis=1
    )


def size_of(shapes: PyTree) -> int:
    """How many numbers a statistic has."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))


class Figures(NamedTuple):
    """What a study has found. The statistics are on the last axis."""

    mean: Numbers
    sd: Numbers
    stderr: Numbers
    counted: Numbers
    failures: Numbers  # (experiments,)
    quantiles: Numbers  # (probabilities, experiments, statistics)
    values: Numbers  # (experiments, runs, statistics)
    failed_runs: np.ndarray | None  # (experiments, arrays of the statistic, LISTED), padded with -1
    margins: PyTree = None  # inside a transform, the ``Margins`` of each array of the statistic


def moments(sums: Numbers, centre: Numbers, xp: ModuleType) -> tuple[Numbers, Numbers, Numbers, Numbers, Numbers]:
    """The first five fields of ``Figures``, from sums (..., 4, statistics)."""
    count, first, second, failures = xp.moveaxis(sums, -2, 0)
    sd = xp.sqrt(xp.maximum(second - first**2 / count, 0) / (count - 1))
    return centre + first / count, sd, sd / xp.sqrt(count), count.astype(int), failures[..., 0].astype(int)


class Tally:
    """The state of each experiment. Blocks are added strictly in order, so the result does not depend on batching.

    One experiment ends before the next begins, so only one has sketches at a time.
    """

    def __init__(
        self, experiments: int, shapes: PyTree, runs: int, probabilities: Sequence[float] = (), kept: int = 0
    ) -> None:
        """``shapes`` are those of the statistic. Every run's values are stored for its first ``kept`` numbers."""
        self.runs = runs
        self.probabilities = probabilities
        statistics = size_of(shapes)
        self.failed_runs = np.full((experiments, len(jax.tree.leaves(shapes)), LISTED), -1)
        self.sums = np.zeros((experiments, 4, statistics))
        self.centres = np.zeros((experiments, statistics))
        self.blocks = np.zeros(experiments, int)
        self.opening = np.full((experiments, OPENING, statistics), np.nan)
        self.quantiles = np.full((len(probabilities), experiments, statistics), np.nan)
        self.values = np.zeros((experiments, runs if kept else 0, kept or statistics))
        self.sketches = [Sketch(runs) for _ in range(statistics if len(probabilities) else 0)]

    @property
    def needs_only_quantiles(self) -> bool:
        """Of the runs' values."""
        return bool(self.sketches) and not self.values.size

    def add(self, places: np.ndarray, blocks: Block, block: int, thinned: Thinned | None = None) -> None:
        """``places`` holds the index of each block's experiment, in rising order, and ``block`` is their size.

        The values of one experiment's blocks may come ``thinned``.
        """
        experiments, starts, counts = np.unique(places, return_index=True, return_counts=True)
        columns = np.repeat(np.arange(len(experiments)), counts)
        rows = np.arange(len(places)) - starts[columns]
        numbers = self.blocks[places] + rows  # of each block in its experiment
        self._note_opening(places, numbers, blocks.mean)

        # A running sum adds each experiment's blocks one by one, so its rounding does not depend on the calls.
        in_turn = np.zeros((1 + counts.max(), *self.sums[experiments].shape))
        in_turn[0] = self.sums[experiments]
        with np.errstate(invalid="ignore", over="ignore"):
            in_turn[1 + rows, columns] = addends(blocks, self.centres[places], np)
            self.sums[experiments] = np.cumsum(in_turn, axis=0)[-1]
        self.blocks[experiments] += counts
        self._list_failures(places, block * numbers, np.asarray(blocks.failed))

        if thinned is not None:
            for sketch, *own in zip(self.sketches, *thinned, strict=True):
                sketch.add_thinned(Thinned(*own))
            self._finish_quantiles(places[0], block)
        elif blocks.values is not None:
            for place, start, count in zip(experiments, starts, counts, strict=True):
                self._add_values(place, block * numbers[start], blocks.values[start : start + count])
                self._finish_quantiles(place, block)

    def _note_opening(self, places: np.ndarray, numbers: np.ndarray, means: Numbers) -> None:
        """The first block's mean is the centre of the sums."""
        early = numbers < OPENING
        self.opening[places[early], numbers[early]] = np.nan_to_num(means[early], posinf=0, neginf=0)
        self.centres[places[numbers == 0]] = self.opening[places[numbers == 0], 0]

    def _list_failures(self, places: np.ndarray, first_runs: np.ndarray, failed: np.ndarray) -> None:
        has_room = self.failed_runs[places, :, -1] < 0
        for k, array in np.argwhere(has_room & (failed[:, :, 0] >= 0)):
            listed = self.failed_runs[places[k], array]
            own = failed[k, array]
            start = np.count_nonzero(listed >= 0)
            runs = first_runs[k] + own[own >= 0][: LISTED - start]
            listed[start : start + len(runs)] = runs

    def _add_values(self, place: int, done: int, blocks: Numbers) -> None:
        values = np.concatenate(blocks, axis=1)[:, : self.runs - done]
        if self.values.size:
            self.values[place, done : done + values.shape[1]] = values[: self.values.shape[-1]].T
        for sketch, row in zip(self.sketches, values, strict=False):
            sketch.add(row[~np.isnan(row)])

    def _finish_quantiles(self, place: int, block: int) -> None:
        """If the experiment has all of its runs."""
        if self.blocks[place] * block < self.runs:
            return
        for k, sketch in enumerate(self.sketches):
            if sketch.count:
                self.quantiles[:, place, k] = sketch.quantiles(np.array(self.probabilities))
        self.sketches = [Sketch(self.runs) for _ in self.sketches]

    def figures(self) -> Figures:
        with np.errstate(invalid="ignore", divide="ignore"):
            return Figures(*moments(self.sums, self.centres, np), self.quantiles, self.values, self.failed_runs)

    def state(self) -> dict[str, np.ndarray]:
        """As the arrays of a checkpoint."""
        names = "sums", "centres", "blocks", "opening", "quantiles", "values", "failed_runs"
        arrays = {name: getattr(self, name) for name in names}
        counts = np.array([sketch.count for sketch in self.sketches], int)
        held = [level for sketch in self.sketches for level in sketch.levels]
        arrived = np.array([sketch.arrived for sketch in self.sketches], int)
        values = np.concatenate([np.zeros(0), *held])
        return arrays | {"sketch_counts": counts, "sketch_values": values, "sketch_arrived": arrived}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """A file of format 1 or 2 has only the moments, and one of format 3 does not list its failed runs."""
        self.failed_runs = state.get("failed_runs", self.failed_runs)
        self.sums = state["sums"]
        self.centres = state["centres"]
        self.blocks = state["blocks"]
        self.opening[:, : state["opening"].shape[1]] = state["opening"]
        if "values" in state:
            self.quantiles = state["quantiles"]
            self.values = state["values"]
            rest = state["sketch_values"]
            arrived = state.get("sketch_arrived", [None] * len(self.sketches))
            for sketch, count, own in zip(self.sketches, state["sketch_counts"], arrived, strict=True):
                rest = sketch.restore(int(count), own, rest)
