"""Derivatives of the whole fit against central differences."""

import gradient_cases as cases
import jax
import numpy as np
import pytest
from gradient_cases import RX, RY
from numpy.testing import assert_allclose
from samples import LEVELS, X, Y, thorough

import jaxcal as jc


@pytest.mark.thorough
@pytest.mark.parametrize("function", [cases.curve_rescaled, *thorough(cases.low_rank_minque, cases.dense_excess)])
def test_reverse_mode(function):
    cases.check_reverse(function)


@pytest.mark.thorough
def test_forward_mode_and_second_derivatives():
    cases.check_forward_and_second(cases.diagonal_pooled)


@pytest.mark.thorough
def test_no_nan_at_a_zero_variance_a_zero_excess_or_from_padding():
    x = np.where(np.isnan(RX), np.nan, LEVELS[:, None])
    y = RY - np.nanmean(RY, axis=1, keepdims=True) + (2 * LEVELS + 0.01 * np.cos(LEVELS))[:, None]

    def total(x, y):
        fit = jc.fit(x, y, variances="minque", excess=True)
        return fit.confint().upper[1] + fit.dof, fit.variances

    gradients, variances = jax.jit(jax.grad(total, (0, 1), has_aux=True))(x, y)
    assert variances[0] == 0 and variances[2] == 0
    assert np.isfinite(gradients).all() and np.any(gradients[1]) and not np.any(gradients[1][np.isnan(y)])


def test_at_infinite_degrees_of_freedom():
    def half_width(u):
        interval = jc.fit(X, jc.Readings(Y, u=u)).confint()
        return interval.upper[1] - interval.value[1]

    value, slope = jax.jit(jax.value_and_grad(half_width))(0.3)
    assert_allclose(slope, value / 0.3, rtol=1e-10)


@pytest.mark.thorough
def test_a_fits_derivative_has_all_its_digits():
    """That of Deming's slope in the variance ratio, against the complex step of its closed form."""
    rng = np.random.default_rng(1)
    x, y = LEVELS + 2 * rng.normal(size=10), 1 + 2 * LEVELS + 2 * rng.normal(size=10)
    (sxx, sxy), (_, syy) = np.cov(x, y)

    def claimed(ratio):
        gap = syy - (ratio + 1e-30j) * sxx
        return ((gap + np.sqrt(gap**2 + 4 * (ratio + 1e-30j) * sxy**2)) / (2 * sxy)).imag / 1e-30

    check = jc.check_derivative(lambda ratio: jc.fit(x, y, variance_ratio=ratio).params[1], claimed, 1.087, nearby=8)
    assert check.ok
    assert_allclose(check.autodiff, claimed(1.087), rtol=1e-12)
