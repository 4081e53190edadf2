"""Fits of any size share a few compiled programs, and show only their own shapes."""

import itertools
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxcal as jc
from jaxcal.calibration import fitting
from jaxcal.calibration.estimation.padding import padded_setup
from jaxcal.runtime import loaded, sizes

RNG = np.random.default_rng(0)


def use(n, m, new):
    true = np.linspace(10, 20, n)[:, None]
    y = jc.Readings(3 * true + 0.05 * RNG.normal(size=(n, m)), u_rel_common=0.005)
    fit = jc.fit(true + 0.05 * RNG.normal(size=(n, m)), y)
    values = np.linspace(11, 19, new)
    answers = fit.predict(values), fit.band(values), fit.inverse(3 * values)
    assert str(fit) and all(str(answer) and answer.upper.shape == (new,) for answer in answers)
    assert fit.x_true.shape == fit.diagnostics().residuals.shape == (n,)


@pytest.mark.thorough
def test_other_numbers_of_objects_replicates_and_new_values_compile_nothing(compilations):
    use(64, 12, 3)  # so many that the bias from the relative error is worked out too
    assert compilations
    compilations.clear()
    for n, m, new in zip(RNG.integers(5, 65, 12), RNG.integers(2, 13, 12), RNG.integers(1, 200, 12), strict=True):
        use(n, m, new)
    assert compilations == []


@pytest.mark.thorough
def test_a_thousand_sizes_take_a_few_programs_and_few_memory_mappings(compilations):
    def mappings():
        return Path("/proc/self/maps").read_text().count("\n") if sys.platform == "linux" else 0

    before = mappings()
    for n, m in itertools.product(range(4, 104), range(2, 12)):
        x = np.linspace(0, 1, n)
        y = 2 * x[:, None] + 0.01 * RNG.normal(size=(n, m))
        np.testing.assert_allclose(jc.fit(x, y).params, np.polyfit(x, y.mean(axis=1), 1)[::-1], atol=1e-10)
    assert len(loaded._programs) <= 8 and mappings() - before < 5000


def test_other_numbers_of_new_multivariate_readings_compile_nothing(compilations):
    truth, slope = RNG.normal(size=(30, 2)), RNG.normal(size=(2, 4))
    readings = truth @ slope + 0.01 * RNG.normal(size=(30, 4))
    fit = jc.multivariate.fit_classical(readings, truth)
    all_eight = fit.gls(readings[:8]).value
    compilations.clear()
    for count in (2, 3, 7):
        np.testing.assert_array_equal(fit.gls(readings[:count]).value, np.asarray(all_eight)[:count])
    assert fit.gls(readings[0]).value.shape == (2,) and compilations == []


def test_large_fits_waste_at_most_an_eighth():
    for rows in RNG.integers(513, 10**6, 1000).tolist():
        assert rows <= (sizes.padded_rows(rows) or rows) <= 1.125 * rows


@pytest.mark.parametrize(("variables", "objects", "width"), [(23, 1, 46), (3, 10, 48), (2, 12, 64), (2, 40, 128)])
def test_a_joint_covariance_is_not_padded_to_a_large_matrix(variables, objects, width, monkeypatch):
    monkeypatch.setattr(fitting, "fit_setup", padded_setup)
    readings, cov = list(RNG.normal(size=(variables, objects))), np.eye(variables * objects)
    assert jc.fit_implicit(lambda z, p: z - p[0], readings, [0.0], cov=cov).cov.shape == (width, width)
