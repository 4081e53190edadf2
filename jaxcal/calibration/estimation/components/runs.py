"""The errors that the readings of one run share."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.types import Numbers
from jaxcal.calibration.data import anova
from jaxcal.calibration.data.type_b import RUN_GAIN, RUN_OFFSET, RUNS
from jaxcal.calibration.estimation.components.base import (
    PROPORTIONAL,
    TYPE_A,
    Component,
    Data,
    Statistic,
    Truth,
    name_of,
)
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.core.terms import Grouped, Term


@dataclass(frozen=True)
class Runs(Component):
    """The variance of the error that a run's readings share. It follows the level as a reading's own does.

    Its estimate may be negative. Cutting it off at zero would make intervals too wide where the runs differ little.
    """

    variable: int
    source: ClassVar[str] = RUNS
    reads_columns = ties_objects = True
    since = 2
    method = (
        "Each column of replicates is one run, and a two-way analysis of variance separates the runs' scatter from the "
        "repeatability."
    )

    def _place(self, data: Data) -> int:
        return data.setup.sides[self.variable].stated.run_errors.index(self.source)

    def terms(self, data: Data) -> tuple[Term, ...]:
        k = self.variable
        analysis = data.analysis(self.variable)
        assert analysis.read is not None and analysis.shapes is not None
        sizes = analysis.shapes[self._place(data)] * safe_sqrt(analysis.factors)
        shares = analysis.read.T * (sizes / data.setup.sides[k].counts)[None]
        return (Grouped(shares, jnp.ones((), shares.dtype), k, name=self.name),)

    def statistic(self, data: Data) -> Statistic:
        analysis = data.analysis(self.variable)
        assert analysis.runs is not None
        return Statistic(analysis.between_runs[self._place(data)], analysis.runs.dof)

    def mixing(self, data: Data) -> dict[str, Array]:
        runs = data.analysis(self.variable).runs
        assert runs is not None
        weight = runs.weight[self._place(data)]
        return {self.name: 1 / weight, name_of(data.setup, self.variable, TYPE_A): -1 / weight}

    def _factor(self, data: Data, sizes: dict[str, Array], level: Array) -> Array:
        setup = data.setup
        k = self.variable
        if not setup.sides[k].stated.two_component:
            return setup.sides[k].stated.factor_at(level, setup.sides[k].mean)
        constant, slope = (sizes[name_of(setup, k, source)] for source in (TYPE_A, PROPORTIONAL))
        typical = constant + slope * anova.mean_square(data.levels[k], setup.present)
        return safe_divide(constant + slope * level**2, typical)

    def in_reading(self, data: Data, sizes: dict[str, Array], level: Array, replicates: Array) -> Array | None:
        """The new readings come from one run, so their number does not help."""
        return jnp.where(sizes[self.name] > 0, self._factor(data, sizes, level), 0)

    def simulated(self, data: Data, sizes: dict[str, Array]) -> dict[str, Array]:
        keyword = "run_sd_rel" if self.source == RUN_GAIN else "run_sd"
        return {keyword: safe_sqrt(sizes[self.name])}  # none, if the estimate is negative

    def planned(self, setup: Setup, truth: Truth, statistic: Array) -> Numbers | float:
        return statistic

    def in_words(self, data: Data, sizes: dict[str, Array]) -> str:
        measure = "CV" if data.setup.sides[self.variable].stated.proportional else "sd"
        size = sizes[self.name]
        if self.source == RUNS:
            return f"{measure} {np.sqrt(size):.3g} between runs" if size >= 0 else "no scatter between runs"
        return f"sd {np.sqrt(size):.3g} of a {self.source}" if size >= 0 else f"no {self.source}"


@dataclass(frozen=True)
class RunOffset(Runs):
    """The same for an error that is equal at all levels, whatever the variance factors are."""

    source = RUN_OFFSET
    since = 4

    def _factor(self, data: Data, sizes: dict[str, Array], level: Array) -> Array:
        return jnp.ones_like(level)


@dataclass(frozen=True)
class RunGain(Runs):
    """The same for one that is a fraction of the level. Beside an offset, neither estimate can be negative."""

    source = RUN_GAIN
    since = 4

    def _factor(self, data: Data, sizes: dict[str, Array], level: Array) -> Array:
        return level**2
