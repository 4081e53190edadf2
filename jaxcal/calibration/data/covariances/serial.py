"""Errors that drift: sd^2 rho^|t - t'|, which is an autoregression of order one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.findings import Finding, Kind
from jaxcal.base.pytrees import pytree
from jaxcal.base.tracing import constant
from jaxcal.base.types import Numbers, Values
from jaxcal.calibration.data.covariances.family import Family, Objects
from jaxcal.calibration.data.rows import rows_of
from jaxcal.core import terms
from jaxcal.core.bounds import Bounds
from jaxcal.core.chains import Order

# Neighbours keep a correlation of at most 1 - LEAST_LOSS, and in a longer series of 1 - 1 / n. Beyond that the errors
# are a random walk, whose variance and offset no series can show. docs/validation.md has the coverage with this bound.
LEAST_LOSS = 0.005
# With times, the nearest two objects keep this correlation. At zero the decays would have no derivative.
LEAST_CORRELATION = 1e-6
FIRST_CORRELATION = 0.5
# The automatic sd is this share of the readings' range, until there are residuals.
FIRST_SHARE = 0.01
# A series with fewer independent objects' worth than this leaves less than one degree of freedom beside a line.
FEWEST_INDEPENDENT = 3


@pytree
@dataclass(frozen=True)
class Serial(Family):
    """Its sizes are the variance, and the loss: 1 - the correlation of the two objects that are nearest in time."""

    times: Numbers | None  # (n,), from the earliest; None if they count the objects
    sd: Numbers | None  # to start from
    rho: Numbers | None

    names = ("sd", "rho")
    has_scale = True
    description = "serial errors"
    method = "Errors that are correlated in time are estimated by restricted maximum likelihood."

    @classmethod
    def checked(cls, times: Values | None, sd: Values | None, rho: Values | None) -> Self:
        if times is not None:
            times = validate.as_finite("times", times)
            if times.ndim != 1 or not times.size:
                raise InputError(f"times has shape {times.shape}: give one for each object")
            times = times - constant(times.min())
            validate.require("the span of times", times.max(), times.max() > 0, "the objects need different times")
        if sd is not None:
            sd = validate.one_number("sd", validate.as_finite("sd", sd))
            sd = validate.nan_unless(validate.require("sd", sd, sd > 0, "it must be positive"), sd)
        if rho is not None:
            rho = validate.one_number("rho", validate.as_finite("rho", rho))
            valid = validate.require("rho", rho, rho**2 < 1, "a correlation lies between -1 and 1")
            if times is not None:
                valid &= validate.require("rho", rho, rho >= 0, "with times it cannot be negative")
            rho = validate.nan_unless(valid, rho)
        return cls(times, sd, rho)

    @property
    def ties_objects(self) -> bool:
        return True

    @property
    def finds_its_scale(self) -> bool:
        return self.sd is None

    def _gaps(self) -> Array:
        """In the order of time, each object's distance from the one before it."""
        assert self.times is not None
        return jnp.diff(jnp.sort(self.times), prepend=jnp.min(self.times))

    def _shortest_gap(self) -> Array:
        gaps = lax.stop_gradient(self._gaps())
        return jnp.min(jnp.where(gaps > 0, gaps, jnp.inf))

    def _loss_for(self, correlation: Array | float, objects: Objects) -> Array:
        """That which gives this correlation to objects at the average distance."""
        if self.times is None:
            return jnp.asarray(1 - correlation, objects.means.dtype)
        average_gap = lax.stop_gradient(jnp.ptp(self.times)) / (objects.number - 1)
        return -jnp.expm1(jnp.log(correlation) * self._shortest_gap() / average_gap)

    def to_values(self, sizes: Array, objects: Objects) -> Array:
        variance, loss = sizes
        rho = 1 - loss if self.times is None else jnp.exp(jnp.log1p(-loss) / self._shortest_gap())
        return jnp.stack([jnp.sqrt(variance), rho])

    def to_sizes(self, values: Array, objects: Objects) -> Array:
        sd, rho = values
        if self.times is None:
            return jnp.stack([sd**2, 1 - rho])
        loss = -jnp.expm1(jnp.log(jnp.where(rho == 0, 1, rho)) * self._shortest_gap())
        return jnp.stack([sd**2, jnp.where(rho == 0, 1 - LEAST_CORRELATION, loss)])

    def first_sizes(self, objects: Objects) -> Array:
        span = lax.stop_gradient(jnp.ptp(objects.means))
        sd = FIRST_SHARE * jnp.where(span > 0, span, 1) if self.sd is None else self.sd
        if self.rho is None:
            return jnp.stack([sd**2, self._loss_for(FIRST_CORRELATION, objects)])
        return self.to_sizes(jnp.stack([sd, self.rho]), objects)

    def bounds(self, objects: Objects) -> Bounds:
        least = self._loss_for(1 - jnp.minimum(LEAST_LOSS, 1 / objects.number), objects)
        most = 2 - LEAST_LOSS if self.times is None else 1 - LEAST_CORRELATION
        return Bounds(jnp.stack([0 * least, least]), jnp.array([jnp.inf, most], least.dtype))

    def term(self, sizes: Array, levels: Array, objects: Objects, variable: int) -> terms.Serial:
        variance, loss = sizes
        if self.times is None:
            return terms.Serial(variance, (1 - loss) * jnp.ones_like(levels), Order(), variable)
        decays = jnp.exp(jnp.log1p(-loss) * self._gaps() / self._shortest_gap())
        return terms.Serial(variance, decays, Order.of(jnp.asarray(self.times)), variable)

    def of_new_reading(self, sizes: Array, level: Array, replicates: Array, objects: Objects) -> Array:
        """It is taken long after the calibration, and its replicates share their drift."""
        return sizes[0]

    def for_objects(self, count: int) -> Self:
        if self.times is not None and len(self.times) != count:
            raise InputError(f"times has {len(self.times)} values: give one for each of the {count} objects")
        return self

    def take(self, rows: Numbers) -> Self:
        return replace(self, times=rows_of(self.times, rows))

    def starting_at(self, values: Array) -> Self:
        return replace(self, sd=values[0], rho=values[1])

    def findings(self, label: str, sizes: Numbers, objects: Objects) -> Iterator[Finding]:
        """Each gap adds (1 - r) / (1 + r) of an object to what the series says of its mean, for the correlation r."""
        gaps = np.ones(len(objects.means) - 1) if self.times is None else np.diff(np.unique(self.times))
        decays = (1 - sizes[1]) ** (gaps / gaps.min())
        if (worth := 1 + np.sum((1 - decays) / (1 + decays))) < FEWEST_INDEPENDENT:
            yield Finding(
                Kind.SHORT_SERIES,
                f"for the errors of {label}, the series is too short to tell drift from the curve",
                f": it is worth about {worth:.2g} independent objects, so the intervals are wide.",
                "Read for longer, and take the objects in random order.",
                explains=frozenset([Kind.FEW_DEGREES]),
            )
