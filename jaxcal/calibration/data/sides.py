"""One instrument's readings as the estimator takes them: means, scatter and stated uncertainties."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcal.base.pytrees import dropped, pytree
from jaxcal.base.types import Numbers
from jaxcal.calibration.data.rows import rows_of
from jaxcal.calibration.data.type_b import Stated


class Replicates(NamedTuple):
    counts: Numbers  # m_i, (n,); a study gives one number if they are equal
    squares: Numbers  # each object's sum of squared deviations, (n,); a study draws their weighted total alone, ()
    values: Numbers | None  # (n, m), padded with NaN; None from a summary, and in most studies


class Origin(NamedTuple):
    """What a file or a simulation says of readings. It changes no estimate, only what is said of the fit."""

    # True if u comes from a certificate, and nobody has said whether the objects share its error. False if someone has.
    certified: bool | None = None
    directions: np.ndarray | None = None  # (n, m): 1 for a reading of a rising series, and -1 for a falling one
    has_u_column: bool = False  # the file has a column of its uncertainties, which ``shared`` can make one error
    untold_scatter: bool = False  # they are simulated single readings of an instrument that has an sd


@pytree
@dataclass(frozen=True)
class Side:
    mean: Numbers  # (n,)
    replicates: Replicates | None
    stated: Stated
    origin: Origin = dropped(Origin())

    @property
    def counts(self) -> Numbers:
        if self.replicates is None:
            return np.ones(np.shape(self.mean))
        counts = self.replicates.counts
        return counts if counts.ndim == self.mean.ndim else counts[..., None] * np.ones(self.mean.shape, counts.dtype)

    @property
    def dof(self) -> Numbers:
        """What each object's replicates tell of the type A variance, (n,): nothing, if its factor is zero."""
        factors = self.stated.variance_factors
        return self.counts - 1 if factors is None else (self.counts - 1) * (factors > 0)

    @property
    def is_exact(self) -> bool:
        return self.replicates is None and not (self.stated.has_terms or self.stated.is_power)

    @property
    def values(self) -> Numbers | None:
        return self.mean if self.replicates is None else self.replicates.values

    def take(self, rows: Numbers) -> "Side":
        """The given objects."""
        mean, replicates = jax.tree.map(lambda leaf: rows_of(leaf, rows), (self.mean, self.replicates))
        return Side(mean, replicates, self.stated.take(rows))

    def restated(self, **changes: Any) -> "Side":
        return replace(self, stated=replace(self.stated, **changes))

    def pooled_variance(self) -> Numbers:
        """The type A variance of each mean, (n,), from the side's own replicates."""
        if self.replicates is None:
            return 0 * self.mean
        factors, squares = self.stated.factors(self.mean), self.replicates.squares
        total = (squares / (factors + (factors == 0))).sum() if squares.ndim else squares
        return total / self.dof.sum().clip(min=1) * factors / self.counts

    def by_object(self) -> "Side":
        """Where a study has drawn the total scatter alone, each object gets its expected share of it."""
        if self.replicates is None:
            return self
        if self.replicates.squares.ndim:
            return replace(self, replicates=self.replicates._replace(counts=self.counts))
        squares = self.pooled_variance() * self.counts * self.dof
        return replace(self, replicates=Replicates(self.counts, squares, None))

    def independent_variance(self) -> Numbers:
        """The variance of each mean, (n,), without the errors that all objects share."""
        stated = self.stated.independent_variance(self.mean)
        return stated if self.replicates is None else stated + self.pooled_variance()
