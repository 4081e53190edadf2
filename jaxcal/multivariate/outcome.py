"""What the questions to a fit have in common: the status and text of their results."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcal.base.errors import FitError, Status
from jaxcal.base.findings import findings_in
from jaxcal.base.results import Result
from jaxcal.base.tracing import if_concrete
from jaxcal.base.types import Numbers, PyTree, Values
from jaxcal.calibration.inference.intervals import Interval
from jaxcal.core.distributions import coverage_factor
from jaxcal.core.numerics import safe_sqrt
from jaxcal.multivariate.arguments import as_level
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.devices import entry_point


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status that goes with the first false condition among (condition, status) pairs."""
    status = jnp.int32(Status.OK)
    for good, failure in reversed(checks):
        status = jnp.where(good, status, jnp.int32(failure))
    return status


def all_finite(*values: PyTree) -> Array:
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(values)]))


@if_concrete(otherwise=False)
def has_failed(result: "Printable") -> bool:
    """Whether the result is concrete and holds a failure, so that the caller should raise."""
    return bool(np.any(np.asarray(result.status) != Status.OK))


def require_fitted(fit: "Printable") -> None:
    if has_failed(fit):
        raise FitError(f"the calibration failed with status {Status(int(fit.status)).name}: fit it again")


def text(values: Values, digits: int = 6) -> str:
    """An array on one line, shortened if it is long."""
    number = f"{{:.{digits}g}}".format
    shown = np.array2string(np.asarray(values), separator=", ", threshold=24, formatter={"float_kind": number})
    return " ".join(shown.split())


class Figures(str):
    """A line of a result's text whose numbers a report shows in a table instead."""


class Printable(Result):
    """Prints one concrete, successful result in words, and any other as its fields."""

    status: Array

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def _text(self) -> str:
        if np.ndim(self.status) == 0:
            if self.status != Status.OK:
                return self._failure()
            return "\n".join([*self._lines(), *(f"  {finding.text}" for finding in findings_in(self))])
        fields = vars(self).items()
        return "\n".join(f"{name}: {text(value)}" for name, value in fields if isinstance(value, Array | np.ndarray))

    def _failure(self) -> str:
        return f"{type(self).__name__}: failed with status {Status(int(self.status)).name}"


@compiled()
def _interval(value: Array, cov: Array, dof: Array, level: Numbers) -> Interval:
    u = safe_sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))
    half_width = coverage_factor(level, dof) * u
    return Interval(value, u, value - half_width, value + half_width, dof, jnp.zeros(u.shape, bool), None)  # type: ignore[arg-type]


@entry_point
class Uncertain(Printable):
    """Estimates (..., p) with their errors."""

    value: Array
    cov_adjusted: Array
    dof: Array
    u_reading: Array

    @property
    def u(self) -> Array:
        """The standard uncertainty to quote, (..., p): the root of the diagonal of ``cov_adjusted``."""
        return safe_sqrt(jnp.diagonal(self.cov_adjusted, axis1=-2, axis2=-1))

    @property
    def u_calibration(self) -> Array:
        """The rest of ``u`` beside ``u_reading``. All uses of this calibration share it, and more samples lessen it."""
        return safe_sqrt(self.u**2 - self.u_reading**2)

    def interval(self, level: Values = 0.95) -> Interval:
        """Each quantity's ``Interval`` (..., p), from Student's t, which holds the truth with probability ``level``."""
        return _interval(self.value, self.cov_adjusted, self.dof, as_level(level))

    def _lines(self) -> list[str]:
        parts = f"{text(self.u_reading, 2)} from the reading and {text(self.u_calibration, 2)} from the calibration"
        return [f"{text(self.value)} with standard uncertainty {text(self.u, 2)}: {parts}"]


def remarks_of(fit: Printable) -> list[str]:
    """What a concrete fit says of itself, apart from its heading and its figures."""
    return [line.strip() for line in fit._lines()[1:] if not isinstance(line, Figures)]
