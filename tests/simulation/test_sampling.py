import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import replicated, stated
from scipy import stats

import jaxcal as jc
from jaxcal.simulation.variates import chi_square

TRUE, RUNS = np.array([1.0, 2, 4, 8]), 40_000
DENSE = 0.04 * 0.5 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))


def draws(experiment):
    return jax.jit(jax.vmap(lambda key: jc.simulate(key, experiment)))(jax.random.split(jax.random.key(0), RUNS))


def assert_covariance(x, y, want):
    means = np.hstack([x.mean, y.mean])
    unit = np.sqrt(want.diagonal())
    assert_allclose((means.mean(axis=0) - [*TRUE, *(1 + 2 * TRUE)]) / unit, 0, atol=4 / np.sqrt(RUNS))
    assert_allclose((np.cov(means.T) - want) / np.outer(unit, unit), 0, atol=6 / np.sqrt(RUNS))


def test_every_kind_of_error_has_its_covariance():
    counts, nu = np.array([1, 2, 3, 3]), 1 + 2 * TRUE
    x = jc.Instrument(0.3, counts, u=0.1, u_common=0.2, variance_factors=TRUE)
    y = jc.Instrument(0.02, 2, u_rel=0.01, u_rel_common=0.02, cov=DENSE, variance_factors="proportional")
    x, y = draws(jc.Experiment(TRUE, [1, 2], x, y, excess_sd=0.15))
    want = np.zeros((8, 8))
    want[:4, :4] = np.diag(0.09 * TRUE / counts + 0.01) + 0.04
    want[4:, 4:] = np.diag((0.02**2 / 2 + 0.01**2) * nu**2 + 0.15**2) + 0.02**2 * np.outer(nu, nu) + DENSE
    assert_covariance(x, y, want)
    assert_allclose(np.nanmean(x.values, axis=2), x.mean, atol=1e-13)
    assert_allclose(np.nanvar(x.values[:, 1:], axis=2, ddof=1).mean(axis=0), 0.09 * TRUE[1:], rtol=0.03)


@pytest.mark.parametrize("cross", [np.array([0.01, -0.02, 0.0, 0.025]), np.triu(DENSE) / 5])
def test_errors_correlated_between_x_and_y(cross):
    x, y = draws(jc.Experiment(TRUE, [1, 2], jc.Instrument(u=0.1), jc.Instrument(u=0.3), cov_xy=cross))
    cross = cross if cross.ndim == 2 else np.diag(cross)
    assert_covariance(x, y, np.block([[0.01 * np.eye(4), cross], [cross.T, 0.09 * np.eye(4)]]))


def test_rectangular_and_student_errors():
    instruments = jc.Instrument(2.0, 2, distribution="rectangular"), jc.Instrument(u=2.0, distribution="t", dof=5)
    x, y = draws(jc.Experiment(TRUE, [1, 2], *instruments))
    assert stats.kstest(x.values[:, 0, 1] - 1, stats.uniform(-np.sqrt(12), 2 * np.sqrt(12)).cdf).pvalue > 1e-3
    assert stats.kstest(y.values[:, 0] - 3, stats.t(5, scale=2 * np.sqrt(3 / 5)).cdf).pvalue > 1e-3


def test_chi_square_variates():
    dofs = np.array([0.0, 1, 2, 5, 40, 1000])
    found = jax.jit(lambda: chi_square(jax.random.key(1), jax.numpy.array(dofs)[:, None], (6, RUNS)))()
    assert not found[0].any()
    assert (
        min(stats.kstest(row, stats.chi2(dof).cdf).pvalue for row, dof in zip(found[1:], dofs[1:], strict=True)) > 1e-3
    )


def test_from_fit():
    x, y = replicated(1, unequal=True)
    fit = jc.fit(x, y)
    experiment = jc.Experiment.from_fit(fit)
    assert_allclose([experiment.x.sd**2, experiment.y.sd**2], fit.variances)
    assert_allclose([experiment.x.replicates, experiment.y_true], [np.sum(~np.isnan(x), axis=1), fit.y_true])
    scaled = stated(rescale=True)
    assert_allclose(jc.Experiment.from_fit(scaled).y.u, scaled.readings[1].u * np.sqrt(scaled.chi2 / 8))
    assert scaled.options == {"rescale": True}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Instrument(-1), "sd is -1"),
        (lambda: jc.Instrument(1, [2, 0]), "replicates at row 2"),
        (lambda: jc.Instrument(1, distribution="t"), "dof"),
        (lambda: jc.Experiment(TRUE, [1, 2, 3]), "2 parameters"),
        (lambda: jc.Experiment(TRUE, [1, 2], jc.Instrument(u=[1, 2])), "each of the 4 rows"),
        (lambda: jc.coverage(0, jc.Experiment(TRUE, [1, 2]), 10), "no errors at all"),
        (lambda: jc.coverage(0, jc.Experiment(TRUE, [1, 2]), 0), "runs is 0"),
        (lambda: jc.coverage(0, jc.Experiment(TRUE, [1, 2]), 10, exces=True), "exces is not an option"),
        (lambda: jc.coverage(0, jc.Experiment(TRUE, [1, 2]), 10, at=1), "at does not apply"),
        (lambda: jc.coverage("a", jc.Experiment(TRUE, [1, 2]), 10), "key must be"),
        (lambda: jc.coverage(0, jc.Experiment(TRUE, [1e9, 2], y=jc.Instrument(1)), 9, precision="float32"), "float32"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(jc.InputError, match=message):
        make()
