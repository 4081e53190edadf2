"""A run in its stages: drawing, the estimator, and each statistic.

A long study compiles them as one program, which runs fastest. A short one compiles each on its own, so that an edit
compiles only the stage that it changes.
"""

from collections.abc import Callable, Hashable
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxcal.base.types import PyTree
from jaxcal.calibration.estimation.batches import solve_each
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved, solve
from jaxcal.runtime import stages


class Stages:
    """The stages of one run, as plain calls inside a traced program."""

    xp: ModuleType = jnp
    shares_programs = False  # so that a stage may do a little more than it must, to be the same as another

    def once(self, function: Callable[..., PyTree], *arguments: PyTree, **constants: Hashable) -> PyTree:
        """A stage that serves many runs."""
        return function(*arguments, **constants)

    def each(self, function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, own: PyTree) -> PyTree:
        """A stage of each run."""
        return function(shared, own)

    def solve(self, setup: Setup) -> Solved:
        return solve(setup)


class SeparateStages(Stages):
    """The same as programs of their own. Whatever is a run's own holds many runs, on a first axis."""

    xp = np
    shares_programs = True

    def once(self, function: Callable[..., PyTree], *arguments: PyTree, **constants: Hashable) -> PyTree:
        return stages.once(function, *arguments, **constants)

    def each(self, function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, own: PyTree) -> PyTree:
        return stages.each(function, shared, own)

    def solve(self, setup: Setup) -> Solved:
        return solve_each(setup)


FUSED = Stages()
SEPARATE = SeparateStages()
