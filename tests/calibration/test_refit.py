"""A refit repeats a fit whole."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import U_X, U_Y, X, Y, replicated, stated

import jaxcal as jc


@pytest.mark.thorough
def test_it_keeps_the_correlations_until_others_are_given():
    fit = stated(corr_xy=np.full(10, 0.9))
    assert str(fit.refit()) == str(fit) != str(stated())
    assert str(fit.refit(corr_xy=None)) == str(stated())
    assert_allclose(fit.refit(cov_xy=0.5 * U_X * U_Y).cov, stated(corr_xy=np.full(10, 0.5)).cov)


def test_it_keeps_a_function_with_its_start_and_names():
    fit = jc.fit(X, Y, lambda x, p: p["top"] - p["fall"] * x, start={"top": 1, "fall": 1})
    assert_allclose(fit.refit(y=2 * Y).params, 2 * fit.params)
    assert fit.refit(model=lambda x, p: p.top - 2 * p.fall * x).names == ("top", "fall")
    assert_allclose(fit.refit(model=jc.models.line).params, np.polyfit(X, Y, 1)[::-1])


def test_what_names_a_parameter_is_never_dropped_unasked():
    fit = stated(fixed={"a": 6}, bounds={"b": (-9, 9)})
    assert fit.refit(y=jc.Readings(Y + 0.1, u=U_Y)).params[0] == 6
    with pytest.raises(jc.InputError, match="fixed names 'a'"):
        fit.refit(model=jc.models.polynomial(2))
    assert str(fit.refit(fixed=None, bounds=None)) == str(stated())
    with pytest.raises(jc.InputError, match="exess is none"):
        fit.refit(exess=True)


@pytest.mark.thorough
def test_a_default_that_followed_from_an_option_goes_with_it():
    fit = jc.fit(*replicated(0, excess=0.5), excess="relative")
    assert fit.options["relative_to"] == "fitted" and fit.refit(excess=False).options == {}


@pytest.mark.thorough
def test_an_implicit_fit_keeps_its_constraint_and_its_joint_covariance():
    cov = np.kron([[1, 0.5], [0.5, 1]], np.diag(U_X * U_Y))
    fit = jc.fit_implicit(lambda z, p: p[0] + p[1] * z[0] - z[1], [X, Y], [5.0, -0.5], cov=cov)
    assert str(fit.refit()) == str(fit)
    assert_allclose(fit.refit(cov=4 * cov).stderr, 2 * fit.stderr)
    with pytest.raises(jc.InputError, match="arguments of fit_implicit, and excess"):
        fit.refit(excess=True)


def test_the_objects_keep_their_labels():
    fit = jc.fit(pd.Series(X, list("abcdefghij")), Y)
    assert any("labelled 'c'" in line for line in fit.refit(y=Y + 9 * (X[2] == X)).warnings())


@pytest.mark.thorough
def test_it_is_a_pure_function():
    fit = stated(corr_xy=np.full(10, 0.9))
    found = jax.jit(lambda fit, y: fit.refit(y=jc.Readings(y, u=U_Y)).stderr)(fit, Y)
    assert_allclose(found, fit.stderr)
