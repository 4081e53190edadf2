"""The ways from a fit's estimates to its intervals: Kenward and Roger's, the sandwich, and Wald's.

Each has a covariance of the parameters, and a law for the statistics that are measured against it.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcal.base.tracing import namespace
from jaxcal.base.types import Numbers
from jaxcal.calibration.estimation.options import LABELLED, Options
from jaxcal.core.kenward_roger import FLaw, moments, reference
from jaxcal.core.sandwich import Groups
from jaxcal.core.solution import Solution

if TYPE_CHECKING:
    from jaxcal.calibration.estimation.setup import Setup
    from jaxcal.calibration.estimation.solved import Estimates

# Fewer blocks would leave too few degrees of freedom, and more would be too short to be independent of each other.
SERIAL_BLOCKS = 8
ALLOWS_FOR = {True: "unequal scatter", "serial": "unequal scatter and drift", LABELLED: "errors that a group shares"}


def _derivatives_along(solution: Solution, rows: Array | None) -> Array:
    """Those of the covariance of some orthonormal rows (r, q) of loadings; by default, of all parameters."""
    return solution.derivatives if rows is None else jnp.einsum("ai,kij,bj->kab", rows, solution.derivatives, rows)


@dataclass(frozen=True)
class Inference:
    law_name: ClassVar[str] = ""
    takes_variances_as_known: ClassVar[bool] = False

    def groups(self, setup: "Setup") -> Groups | None:
        """Those whose residuals give the covariance; None if the model gives it."""
        return None

    def covariance(self, estimates: "Estimates") -> "Estimates":
        """The estimator's results, with the covariance that this way takes. They may be those of many fits."""
        return estimates

    def law(self, setup: "Setup", solution: Solution, rows: Array | None = None) -> FLaw:
        """That of the Wald statistic of some orthonormal rows (r, q) of loadings; by default, of all parameters."""
        raise NotImplementedError

    def least_dof(self, setup: "Setup") -> Numbers | float:
        """The floor of every interval's degrees of freedom.

        An excess is a difference of variances, so near zero its relative uncertainty has no bound. The approximations
        would then give almost no degrees of freedom, and infinite intervals, just where the data fit best. The same
        happens where a function's errors are hardly told apart from the curve.
        """
        if setup.options.excess:
            return namespace(setup.redundancy).minimum(setup.redundancy, 2)
        return 1 if setup.has_function else 0

    def in_words(self, setup: "Setup") -> list[str]:
        """Lines for a summary."""
        return []


@dataclass(frozen=True)
class KenwardRoger(Inference):
    """The model's own covariance, with a scaled F law that allows for the variances being estimated."""

    law_name = "Kenward-Roger"

    def law(self, setup: "Setup", solution: Solution, rows: Array | None = None) -> FLaw:
        derivatives = _derivatives_along(solution, rows)
        return reference(*moments(derivatives), derivatives.shape[1], self.least_dof(setup))


@dataclass(frozen=True)
class Sandwiched(Inference):
    """The covariance that the residuals of groups of objects give, with Hotelling's law."""

    kind: bool | str
    law_name = "Hotelling"

    def groups(self, setup: "Setup") -> Groups:
        """Serial ones are consecutive blocks of the objects, as equal as they can be."""
        if self.kind != "serial":
            return Groups(None if setup.groups is None else jnp.asarray(setup.groups), setup.rows)
        blocks = max(SERIAL_BLOCKS, 2 * len(setup.free))
        before = np.arange(setup.rows) if setup.present is None else (jnp.cumsum(setup.present) - 1).clip(0)
        return Groups(jnp.asarray(before * blocks // setup.count, int), blocks)

    def law(self, setup: "Setup", solution: Solution, rows: Array | None = None) -> FLaw:
        assert solution.sandwich is not None
        _, of_shared_errors = moments(_derivatives_along(solution, rows))
        rows = jnp.eye(len(solution.params), dtype=solution.params.dtype) if rows is None else rows
        return solution.sandwich.law(rows, of_shared_errors, self.least_dof(setup))

    def in_words(self, setup: "Setup") -> list[str]:
        lines = [f"The covariance is a sandwich of the residuals, which allows for {ALLOWS_FOR[self.kind]}"]
        if setup.is_curve:
            lines.append("A new reading's own error is still the one that the model gives")
        return lines


@dataclass(frozen=True)
class Wald(Inference):
    """The covariance of either of those, taken as known, with the normal law.

    It only sets aside some of the estimator's results, so it needs no program of its own.
    """

    underlying: Inference
    takes_variances_as_known = True

    def groups(self, setup: "Setup") -> Groups | None:
        return self.underlying.groups(setup)

    def covariance(self, estimates: "Estimates") -> "Estimates":
        xp = namespace(estimates)
        solution = estimates.solution
        law = estimates.reference

        def set_to(value: float, numbers: Array) -> Array:
            """The NaN of a failed fit stays."""
            return xp.where(xp.isnan(numbers), np.nan, xp.full_like(numbers, value))

        # The variances have no errors, so the covariance has no derivatives along them.
        errors = {name: getattr(solution, name) for name in ("spread", "expansion", "separate")}
        return estimates._replace(
            solution=solution._replace(**jax.tree.map(lambda numbers: set_to(0, numbers), errors)),
            cov_adjusted=estimates.cov,
            reference=FLaw(set_to(np.inf, law.dof), set_to(1, law.scale), xp.zeros_like(law.fallback)),
            variances_cov=set_to(0, estimates.variances_cov),
            values=estimates.values and estimates.values._replace(spread=set_to(0, estimates.values.spread)),
        )

    def law(self, setup: "Setup", solution: Solution, rows: Array | None = None) -> FLaw:
        dtype = solution.params.dtype
        return FLaw(jnp.full((), np.inf, dtype), jnp.ones((), dtype), jnp.array(False))

    def least_dof(self, setup: "Setup") -> float:
        return np.inf

    def in_words(self, setup: "Setup") -> list[str]:
        own = "These are Wald's intervals, which take the estimated variances as known"
        return [*self.underlying.in_words(setup), own]


def inference_for(options: Options) -> Inference:
    inference = Sandwiched(options.sandwich) if options.sandwich else KenwardRoger()
    return Wald(inference) if options.wald else inference
