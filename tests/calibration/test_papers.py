import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import paper_2007, paper_2011
from samples import replicated, stated
from scipy import stats

import jaxcal as jc

FIELDS = ["params", "x_true", "y_true", "cov", "cov_adjusted", "variances", "variances_cov", "dof", "scale"]
SLOPES = [2.0, -1.3, 0.4, -5.0, 10.0, -0.7]


def test_pearson_york():
    fit = stated()
    assert_allclose(fit.params, [5.479910, -0.480533], atol=5e-7)
    assert_allclose(fit.stderr, [0.294971, 0.057985], atol=5e-7)
    assert_allclose(fit.chi2, 11.86635, atol=5e-6)
    assert fit.dof == np.inf and fit.scale == 1 and fit.converged


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("dense", [False, True])
def test_2007_on_structured_and_dense_covariances(seed, dense):
    rng = np.random.default_rng(100 + seed)
    x, y = replicated(seed, SLOPES[seed], unequal=True)
    factors, u = rng.uniform(0.5, 2, (2, 10)), rng.uniform(0, 0.1, 10)
    mx, my = np.nanmean(x, axis=1), np.nanmean(y, axis=1)
    sigma_x = np.diag(u**2) + 0.05**2
    sigma_y = 0.01**2 * np.diag(my**2) + 0.02**2 * np.outer(my, my)
    terms_x = {"cov": sigma_x} if dense else {"u": u, "u_common": 0.05}
    terms_y = {"cov": sigma_y} if dense else {"u_rel": 0.01, "u_rel_common": 0.02}
    fit = jc.fit(
        jc.Readings(x, variance_factors=factors[0], **terms_x), jc.Readings(y, variance_factors=factors[1], **terms_y)
    )
    want = paper_2007(x, y, *factors, sigma_x, sigma_y)
    assert_allclose(fit.readings[0].mean, mx, rtol=1e-14)
    for name in FIELDS:
        assert_allclose(getattr(fit, name), getattr(want, name), rtol=1e-9, err_msg=name)
    if not dense:
        miss = want.params - [1, SLOPES[seed]]
        statistic = want.scale / 2 * miss @ np.linalg.solve(want.cov_adjusted, miss)  # (28)
        assert_allclose(
            fit.test([1, SLOPES[seed]]), [statistic, want.dof, stats.f.sf(statistic, 2, want.dof)], rtol=1e-9
        )


@pytest.mark.parametrize("seed", range(6))
def test_2011(seed):
    x, y = replicated(seed, SLOPES[seed])
    fit, want, at = jc.fit(x, y, variances="minque"), paper_2011(x, y), np.array([1.5, 4.0, 9.0])
    for name in FIELDS:
        assert_allclose(getattr(fit, name), getattr(want, name), rtol=1e-9, err_msg=name)
    assert_allclose(fit.test([1, SLOPES[seed]]).statistic, want.statistic([1, SLOPES[seed]]), rtol=1e-9)
    band = fit.band(at, 0.99)
    assert_allclose(band.upper - band.value, want.half_width(at, 0.99), rtol=1e-9)
    multiple = fit.predict_multiple(at, 0.05, 0.01)
    assert_allclose([multiple.lower, multiple.upper], want.multiple_use(at, 0.05, 0.01), rtol=1e-9)


def test_minque_with_excess_is_the_restricted_likelihood_maximum():
    """With exact x the model is an ordinary mixed one, whose likelihood is written out here for every reading."""
    _, y = replicated(3, excess=0.6, unequal=True)
    x = np.linspace(1, 10, 10)
    fit = jc.fit(x, jc.Readings(y, u_common=0.2), variances="minque", excess=True)
    rows, _ = np.nonzero(~np.isnan(y))
    design, values = np.column_stack([np.ones(len(rows)), x[rows]]), y[~np.isnan(y)]
    parts = [np.eye(len(rows)), 1.0 * (rows[:, None] == rows)]
    precision = np.linalg.inv(fit.variances[1].item() * parts[0] + fit.variances[2].item() * parts[1] + 0.04)
    phi = np.linalg.inv(design.T @ precision @ design)
    q = precision - precision @ design @ phi @ design.T @ precision
    assert_allclose([values @ q @ g @ q @ values for g in parts], [np.trace(q @ g) for g in parts], rtol=1e-9)
    information = [[np.trace(q @ g @ q @ h) / 2 for g in parts] for h in parts]
    assert_allclose(fit.variances_cov[1:, 1:], np.linalg.inv(information), rtol=1e-9)
    assert_allclose(fit.cov, phi, rtol=1e-9)


def test_second_order_matches_the_closed_form():
    x, y = replicated(1, slope=1.0, sd=(2.0, 2.0))
    plain, fit = jc.fit(x, y), jc.fit(x, y, second_order=True)
    (vx, vy), b = np.asarray(fit.variances) / 4, fit.params[1]
    z, spread = b**2 * vx + vy, 10 * np.var(fit.x_true)
    rest = spread - 9 * vx * vy / z
    assert_allclose(fit.cov[1, 1], z * spread / rest**2 + (10 * b * vx * vy / (z * rest)) ** 2 * 4 / 30, rtol=1e-9)
    assert_allclose(plain.diagnostics().second_order_factor, fit.stderr[1] / plain.stderr[1], rtol=1e-9)
    assert_allclose(fit.params, plain.params, rtol=1e-12)
    assert "second_order=True" in str(plain)
