"""Seeded batches of simulated problems that are hard for the solver, each in its own way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcal as jc
from jaxcal.calibration.estimation.starting import make_start
from jaxcal.calibration.result import solved_of
from jaxcal.core.safeguards.descent import descend
from jaxcal.runtime.compiling import jit_quickly


class Outcome(NamedTuple):
    status: np.ndarray
    chi2: np.ndarray
    params: np.ndarray
    stderr: np.ndarray
    passes: np.ndarray
    restarts: np.ndarray
    variances: np.ndarray


def each(fit, *batch):
    def one(*arguments):
        found = fit(*arguments)
        return Outcome(*(getattr(found, name) for name in Outcome._fields))

    return jax.device_get(jit_quickly(lambda *batch: jax.lax.map(lambda row: one(*row), batch))(*batch))


CURVES = {
    "growth": (lambda x, p: p[0] * (1 - jnp.exp(-p[1] * x)), [200, 0.5], np.arange(1.0, 11), 10, 2.3),
    "rational": (
        lambda x, p: p[0] * (x**2 + p[1] * x) / (x**2 + p[2] * x + p[3]),
        [0.2, 0.2, 0.12, 0.14],
        4 / np.arange(1.0, 65, 6),
        0.002,
        2.3,
    ),
    "decay": (lambda x, p: p[0] * jnp.exp(p[1] / (x + p[2])), [0.006, 6000, 350], np.linspace(50, 125, 16), 3, 0.7),
}


def far_starts(name, count=200):
    """Fits from starts that are wrong by large factors, and those of the same data from the true parameters."""
    model, true, x, sd, decades = CURVES[name]
    rng = np.random.default_rng(1)
    y = np.asarray(model(x, np.array(true))) + sd * rng.normal(size=(count, len(x)))
    starts = np.concatenate(
        [true * 10 ** rng.uniform(-decades, decades, (count, len(true))), np.tile(true, (count, 1))]
    )
    found = each(lambda y, start: jc.fit(x, y, model, start=start), np.tile(y, (2, 1)), starts)
    return (jax.tree.map(lambda leaf, part=part: leaf[part], found) for part in (slice(count), slice(count, None)))


def noisy_parabolas(count=300):
    """Points lie further from the curve than its radius of curvature."""
    rng, true = np.random.default_rng(2), np.linspace(-1, 1, 30)
    u = np.tile([[0.1, 0.02], [0.2, 0.2], [0.3, 0.05]], (count // 3, 1))
    x, y = (level + u[:, k, None] * rng.normal(size=(count, 30)) for k, level in enumerate((true, true**2)))
    quadratic = jc.models.polynomial(2)
    return each(lambda x, y, u: jc.fit(jc.Readings(x, u=u[0]), jc.Readings(y, u=u[1]), quadratic), x, y, u)


def near_a_domains_edge(count=200):
    """The first steps towards a true x can leave the domain of the logarithm."""
    rng, true = np.random.default_rng(3), np.geomspace(0.02, 5, 12)
    x, y = np.abs(true + 0.2 * rng.normal(size=(count, 12))), 1 + np.log(true) + 0.05 * rng.normal(size=(count, 12))
    model = jc.models.formula("a + b * log(x)")
    return each(lambda x, y: jc.fit(jc.Readings(x, u=0.2), jc.Readings(y, u=0.05), model, start=[0, 2]), x, y)


def vertical_lines(count=100):
    """Points that are symmetric about y = 0 and spread less in x, with equal errors."""
    x, y = np.random.default_rng(5).normal(size=(2, count, 3))
    x, y = np.hstack([x, x]), np.hstack([y, -y])
    x *= 0.5 * y.std(axis=1, keepdims=True) / x.std(axis=1, keepdims=True)
    return each(lambda x, y: jc.fit(jc.Readings(x, u=1.0), jc.Readings(y, u=1.0)), x, y)


def first_descents(x, y, model, starts):
    """The chi-square that one descent reaches from each start, with no restart."""
    setup = solved_of(jc.fit(x, y, model, start=CURVES["rational"][1])).setup
    task = jit_quickly(make_start)(setup).task

    def one(start):
        return descend(task.problem, task.evidence.mixed(task.evidence.raw_theta), start, (), jnp.zeros(())).chi2

    return jit_quickly(lambda starts: jax.lax.map(one, starts))(starts)


def a_model_that_rounds(u, large):
    """The model adds and subtracts a ``large`` number, so it loses more digits than the solver can know of."""
    rng, true = np.random.default_rng(8), np.linspace(1, 3, 10)
    x, y = (level + u * rng.normal(size=(len(large), 10)) for level in (true, 5 + 2 * true**1.5))

    def fit(x, y, large):
        def model(x, p):
            return p[0] + p[1] * ((x ** p[2] + large) - large)

        return jc.fit(jc.Readings(x, u=u), jc.Readings(y, u=u), model, start=[4, 1, 1])

    return each(fit, x, y, large)


def swinging_excess(count=4000):
    """Six objects whose uncertainties span three decades, where plain scoring steps overshoot."""
    rng, x = np.random.default_rng(7), np.arange(6.0)
    u = 10 ** rng.uniform(-3, 0, (count, 6))
    y = x + np.hypot(u, 10 ** rng.uniform(-3, 0, (count, 1))) * rng.normal(size=(count, 6))
    return each(lambda y, u: jc.fit(x, jc.Readings(y, u=u), excess=True), y, u)
