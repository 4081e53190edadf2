"""Changes of a calibration that no answer may depend on, and a few kinds of fit on which to try them.

The data are simulated. They are multiples of 1/4096, so that adding an offset loses none of their digits.
"""

import functools
from typing import NamedTuple

import numpy as np

import jaxcal as jc

N = 10
TRUE = np.linspace(1, 10, N)


def binary(values):
    return np.round(np.asarray(values) * 4096) / 4096


class Change(NamedTuple):
    x_unit: float = 1.0
    y_unit: float = 1.0
    offset: float = 0.0  # of x, in its first unit
    shuffled: bool = False

    @property
    def order(self):
        return np.random.default_rng(5).permutation(N) if self.shuffled else np.arange(N)

    def x(self, values):
        return self.x_unit * (np.asarray(values) + self.offset)

    def y(self, values):
        return self.y_unit * np.asarray(values)

    def x_back(self, values):
        return np.asarray(values) / self.x_unit - self.offset

    def y_back(self, values):
        return np.asarray(values) / self.y_unit

    def order_back(self, values):
        return np.asarray(values)[np.argsort(self.order)]


SAME = Change()
UNITS = {"x times 1e9, y over 1e9": Change(1e9, 1e-9), "x over 1e9, y times 1e9": Change(1e-9, 1e9)}
ONE_UNIT = {"both times 1e9": Change(1e9, 1e9), "both over 1e9": Change(1e-9, 1e-9)}
ORDER = {"order": Change(shuffled=True)}


def noise(seed, sd, *shape):
    return sd * np.random.default_rng(seed).normal(size=(N, *shape))


def stated(change, seed):
    """A line with known errors on both sides, one of them common."""
    x, y = binary(TRUE + noise(seed, 0.05))[change.order], binary(0.5 + TRUE + noise(seed + 1, 0.1))[change.order]
    u_x, u_y = change.x_unit * np.full(N, 0.05), change.y((0.08 + 0.004 * TRUE)[change.order])
    return jc.fit(jc.Readings(change.x(x), u=u_x), jc.Readings(change.y(y), u=u_y, u_common=change.y(0.05)))


def estimated(change, seed):
    """Least squares, whose scale the residuals give."""
    return jc.fit(change.x(TRUE[change.order]), change.y(binary(0.5 + TRUE + noise(seed, 0.1))[change.order]))


def replicates(seed, curve=lambda x: 0.5 + x):
    return binary(TRUE[:, None] + noise(seed, 0.06, 4)), binary(curve(TRUE)[:, None] + noise(seed + 1, 0.1, 4))


def replicated(change, seed, curve=lambda x: 0.5 + x, **options):
    x, y = replicates(seed, curve)
    return jc.fit(change.x(x[change.order]), change.y(y[change.order]), **options)


def deming(change, seed):
    x, y = (table[change.order, 0] for table in replicates(seed))
    return jc.fit(change.x(x), change.y(y), variance_ratio=(1.5 * change.y_unit / change.x_unit) ** 2)


def drifting(change, seed):
    y = binary(0.5 + TRUE + 0.1 * np.sin(1.3 * np.arange(N)) + noise(seed, 0.03))[change.order]
    drift = jc.Covariance.serial(TRUE[change.order])
    return jc.fit(change.x(TRUE[change.order]), jc.Readings(change.y(y), cov=drift))


def power(change, seed):
    y = binary(3 + TRUE[:, None] + np.sqrt(TRUE[:, None]) * noise(seed, 0.03, 4))[change.order]
    return jc.fit(change.x(TRUE[change.order]), jc.Readings(change.y(y), variance_factors="power"))


class Kind(NamedTuple):
    make: object
    offset: float  # the largest at which float64 still holds its parameters
    is_line: bool = True


KINDS = {
    "stated": Kind(stated, 2.0**24),
    "estimated": Kind(estimated, 2.0**24),
    "replicates and an excess": Kind(
        functools.partial(replicated, curve=lambda x: 0.5 + x + 0.15 * np.cos(7 * x), excess=True), 2.0**24
    ),
    "Deming": Kind(deming, 2.0**24),
    "serial": Kind(drifting, 2.0**24),
    "power": Kind(power, 2.0**24),
    "quadratic": Kind(
        functools.partial(replicated, curve=lambda x: 0.5 + x + 0.02 * x**2, model=jc.models.polynomial(2)),
        2.0**13,
        is_line=False,
    ),
    "exponential": Kind(
        functools.partial(replicated, curve=lambda x: 10 * np.expm1(0.08 * x), model=jc.models.exponential),
        2.0**9,
        is_line=False,
    ),
}


@functools.cache
def fit_of(kind, change, seed=0):
    return KINDS[kind].make(change, seed)
