"""One estimator gives one answer, run for run: eagerly, under jit and vmap, across lanes, and by a GPU's plan."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LEVELS, X, Y, thorough

import jaxcal as jc
from jaxcal.runtime.compiling import jit_quickly
from jaxcal.simulation import batches, runner

RUNS = 64
ANGLE = np.linspace(0, 6, 10)


def circle(z, p):
    return jnp.hypot(z[0] - p[0], z[1] - p[1]) - p[2]


def curved(noise):
    x, y = LEVELS + 0.2 * noise[0, :, 0], 1 + 0.2 * LEVELS**2 + 0.1 * noise[1, :, 0]
    return jc.fit(jc.Readings(x, u=0.2), jc.Readings(y, u=0.1, u_common=0.1), jc.models.polynomial(2))


def implicit(noise):
    points = (3 * f(ANGLE) + 0.2 * noise[k, :, 0] for k, f in enumerate((np.cos, np.sin)))
    return jc.fit_implicit(circle, [jc.Readings(values, u=0.2) for values in points], [0.1, 0.1, 3.0])


def minque(noise):
    return jc.fit(LEVELS[:, None] + 0.2 * noise[0], 2 * LEVELS[:, None] + 0.3 * noise[1], variances="minque")


def excess(noise):
    return jc.fit(
        LEVELS, jc.Readings(2 * LEVELS + 0.3 * noise[1, :, 0], u=0.3), excess=True
    )  # zero in half of the runs


def failing(noise):
    """The root is not finite where an x is negative."""
    x, y = LEVELS - 0.95 + 0.1 * noise[0, :, 0], 2 * np.sqrt(LEVELS - 0.95) + 0.1 * noise[1, :, 0]
    return jc.fit(x, jc.Readings(y, u=0.1), jc.models.formula("a * sqrt(x)"), start=[1.0])


def figures(fit):
    return jnp.concatenate([fit.params, fit.stderr, fit.variances, jnp.stack([fit.chi2, 1 / fit.dof, fit.status > 0])])


@jax.tree_util.register_dataclass
@dataclass
class Job:
    """Runs that return their own noise beside their figures."""

    sd: float
    case: Callable = field(metadata={"static": True})

    def prepare(self):
        return None

    def noise(self, shared, key, runs):
        return self.sd * jax.random.uniform(key, (2, 10, 4, runs), minval=-1.7, maxval=1.7)

    def run(self, shared, noise):
        return figures(self.case(noise)), noise

    def reduce(self, results, wanted):
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)


def by_plan(case, key, plan):
    batch = batches.Batch(Job(np.ones(1), case), key, [0], 2 * runner.BLOCK, plan, jax.devices()).compile()
    parts = [blocks for _, blocks in batch.results()]
    return jax.tree.map(lambda *leaves: np.concatenate(np.concatenate(leaves)), *parts)


@pytest.mark.optimised
@pytest.mark.parametrize("case", [failing, *thorough(curved, implicit, minque, excess)])
def test_every_way_to_run_a_fit_agrees(case, users_options):
    """A CPU's plan runs across lanes, and a GPU's for 80 objects under vmap. Each has its users' compiler options."""
    key = jax.random.key(5, impl="rbg" if case is failing else "threefry2x32")
    gpu = runner.make_plan(runner.Size(80, 80), "cuda", memory=2**29)
    (want, noise), (vmapped, _) = (
        by_plan(case, key, plan) for plan in (runner.make_plan(runner.Size(80, 10), "cpu"), gpu)
    )
    failed = want[:, -1] > 0
    assert gpu.blocks_at_once > 1 and (0 < failed[:RUNS].sum() < RUNS if case is failing else not failed.any())
    assert_allclose(vmapped, want, rtol=1e-7, atol=1e-9)
    jitted = jax.jit(lambda noise: figures(case(noise)), compiler_options=users_options)
    for k in range(RUNS):
        assert_allclose(jitted(noise[k]), want[k], rtol=1e-7, atol=1e-9)
        if failed[k]:
            with pytest.raises(jc.FitError):
                case(noise[k])
        else:
            assert_allclose(figures(case(noise[k])), want[k], rtol=1e-7, atol=1e-9)


def test_uncertainties_that_are_all_zero_give_least_squares_on_every_path(tmp_path):
    def run(u):
        fits = [jc.fit(X, jc.Readings(Y, u=u), rescale=rescale) for rescale in (False, True)]
        return fits, [jnp.concatenate([figures(fit), fit.confint().upper]) for fit in fits]

    (traced, got), (_, want) = jit_quickly(run)(np.zeros(10)), run(np.zeros(10))
    assert_allclose(got, want, rtol=1e-9)
    for fit in traced:
        assert_allclose(fit.cov, np.polyfit(X, Y, 1, cov=True)[1][::-1, ::-1], rtol=1e-9)
        jc.save(fit, tmp_path / "cal.json")
        assert_allclose(jc.load(tmp_path / "cal.json").confint().upper, want[0][-2:], rtol=1e-9)
