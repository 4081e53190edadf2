"""An experiment in other sizes: more or fewer objects, runs and readings. One compiled program judges them all."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.pytrees import pytree, static
from jaxcal.base.types import Numbers
from jaxcal.calibration.result import Fit
from jaxcal.design.allocation import ROUNDING
from jaxcal.design.brief import Brief
from jaxcal.design.expecting import expected_fit
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.lapack import map_safely
from jaxcal.simulation.experiment import Experiment, behaviours
from jaxcal.simulation.grids import at_ranks

# The places of a design's four numbers. With runs, an instrument's readings are those of an object in each run.
OBJECTS, READINGS, RUNS = 0, (1, 2), 3
BATCH = 1024
# The first grid has every number up to DENSE, and then steps of this ratio. Later ones have NEAR numbers on each side.
DENSE, RATIO, NEAR = 4, 1.6, 3


def resized(experiment: Experiment, sizes: Numbers, rows: int, ratios: bool, xp: ModuleType) -> Experiment:
    """With objects that are spread as the given ones are. Rows beyond their number repeat the last."""
    count, given = sizes[OBJECTS], len(experiment.x_true)
    ranks = xp.minimum(xp.arange(rows), count - 1) * (given - 1) / xp.maximum(count - 1, 1)
    x = at_ranks(experiment.x_true, ranks, ratios, xp)
    if rows == given:  # each object keeps its place, and with it whatever is stated of it
        x = xp.where(count == given, experiment.x_true, x)
    instruments = {}
    for label, behaviour, k in zip("xy", behaviours(experiment), READINGS, strict=True):
        changes = {"replicates": sizes[k]}
        if "run_sd" in behaviour.faults:  # a run's readings of an object are averaged first
            changes = {"sd": behaviour.sd / sizes[k] ** 0.5, "replicates": sizes[RUNS], "by_run": True}
        instruments[label] = getattr(experiment, label).replace(**changes)
    return experiment.replace(x_true=x, **instruments)


@pytree
@dataclass(frozen=True)
class Family:
    brief: Brief
    measure: Callable[[Fit, Experiment], Array]  # a pytree; it takes an expected fit and its experiment
    rows: int = static()
    ratios: bool = static()  # the objects are spread on the scale of log x

    def figures(self, sizes: Numbers) -> Array:
        given, present = self.brief.experiment, jnp.arange(self.rows) < sizes[OBJECTS]
        candidate = resized(given, sizes, self.rows, self.ratios, jnp)
        quiet = {label: getattr(given, label) for label, noisy in zip("xy", self.brief.noisy, strict=True) if not noisy}
        candidate = candidate.replace(**quiet)
        return self.measure(expected_fit(self.brief, candidate, present), candidate)

    def judge(self, sizes: np.ndarray) -> np.ndarray:
        """The figures of any number of designs (s, 4)."""
        batches = np.resize(sizes.astype(float), (-(-len(sizes) // BATCH), BATCH, 4))
        return np.concatenate([_figures(self, batch) for batch in batches])[: len(sizes)]


@compiled(on_host=True)
def _figures(family: Family, sizes: Numbers) -> Array:
    return map_safely(family.figures, sizes)


class Space(NamedTuple):
    """The designs to choose from, and what they cost."""

    least: np.ndarray  # (4,)
    most: np.ndarray
    prices: np.ndarray  # of an object, a reading of x, a reading of y, and a run
    by_run: np.ndarray  # (2,): whether each instrument's readings are repeated in every run

    def cost(self, sizes: np.ndarray) -> np.ndarray:
        readings = sizes[..., list(READINGS)] * np.where(self.by_run, sizes[..., RUNS:], 1)
        each = self.prices[OBJECTS] + readings @ self.prices[list(READINGS)]
        return sizes[..., OBJECTS] * each + self.prices[RUNS] * sizes[..., RUNS]

    def _lines(self, near: np.ndarray | None) -> Iterator[tuple[int, np.ndarray]]:
        """Each number in turn, with a grid (s, 4) over the other three in which it is at its least."""
        axes = []
        for k, (least, most) in enumerate(zip(self.least, self.most, strict=True)):
            values = np.append(least + np.arange(DENSE), (least + DENSE) * RATIO ** np.arange(40))
            if near is not None:
                steps = np.arange(-NEAR, NEAR + 1)
                values = np.append(near[k] + steps, near[k] * RATIO ** (steps / NEAR / 2))
            axes.append(np.unique(np.round(values).clip(least, most)))
        for k in np.flatnonzero(self.least < self.most).tolist() or [OBJECTS]:
            yield k, np.array(list(itertools.product(*axes[:k], [self.least[k]], *axes[k + 1 :])))

    def afforded(self, grid: np.ndarray, k: int, budget: float) -> np.ndarray:
        """The designs of the grid that the budget allows, each with as much of number k as it then buys."""
        budget *= 1 + ROUNDING
        grid = grid[self.cost(grid) <= budget]
        price = self.cost(grid + np.eye(4)[k]) - self.cost(grid)
        with np.errstate(divide="ignore", invalid="ignore"):
            more = np.where(price > 0, np.floor((budget - self.cost(grid)) / price), np.inf)
        grid[:, k] = np.fmin(grid[:, k] + more, self.most[k])
        return grid

    def search(self, along: Callable[[int, np.ndarray, float], tuple[np.ndarray, np.ndarray]]) -> np.ndarray | None:
        """The design of least loss. ``along(k, grid, least loss so far)`` chooses number k, and gives the losses."""
        best, least, improved = None, np.inf, True
        while improved:
            improved = False
            for k, grid in self._lines(best):
                designs, losses = along(k, grid, least)
                if len(losses) and np.min(losses) < least * (1 - 1e-12):
                    best, least, improved = designs[np.argmin(losses)], np.min(losses), True
        return best
