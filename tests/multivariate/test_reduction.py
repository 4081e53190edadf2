import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from jaxcal.multivariate import algebra, fit_classical

N, Q = 24, 40
BANDS = np.random.default_rng(0).normal(size=(3, Q))


def draw(seed, n):
    """Spectra of one analyte and two interferents."""
    rng = np.random.default_rng(seed)
    amounts = rng.normal(size=(n, 3))
    return amounts @ BANDS + 0.3 * rng.normal(size=(n, Q)), amounts[:, 0]


READING, REFERENCE = draw(1, N)
NEW, TRUTH = draw(2, 100)


def dense_gls(reading, reference, new, method, count):
    """The estimate from a covariance matrix that is written out."""
    y, x = reading - reading.mean(0), reference - reference.mean()
    slope = x @ y / (x @ x)
    residuals = y - np.outer(x, slope)
    cov, keep = residuals.T @ residuals, np.eye(y.shape[1])
    if method == "factors":
        values, vectors = np.linalg.eigh(np.corrcoef(residuals.T))
        common = (vectors * values)[:, ::-1][:, :count] @ vectors[:, ::-1][:, :count].T
        np.fill_diagonal(common, 1)
        cov = common * np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    elif method == "components":
        keep = np.linalg.svd(y / y.std(0))[2][:count] / y.std(0)
    else:
        chosen = []
        for _ in range(count):
            left = [j for j in range(y.shape[1]) if j not in chosen]
            chosen.append(min(left, key=lambda j: np.linalg.lstsq(y[:, [*chosen, j]], x)[1][0]))
        keep = keep[chosen]
    weights = np.linalg.solve(keep @ cov @ keep.T, keep @ slope) @ keep
    return reference.mean() + (new - reading.mean(0)) @ weights / (weights @ slope)


def held_out_error(reading, reference, folds, *plan):
    fold = np.arange(len(reading)) % folds
    errors = [
        dense_gls(reading[fold != k], reference[fold != k], reading[fold == k], *plan) - reference[fold == k]
        for k in range(folds)
    ]
    return np.sqrt(np.mean(np.concatenate(errors) ** 2))


@pytest.mark.parametrize("method", ["factors", "select"])
def test_a_reduction_equals_its_dense_form_in_any_units(method):
    units = 10.0 ** np.linspace(-40, 40, Q)
    fit = fit_classical(READING * units, REFERENCE * 1e-40, **{method: 3})
    assert_allclose(fit.gls(NEW * units).value[:, 0] * 1e40, dense_gls(READING, REFERENCE, NEW, method, 3))
    assert_allclose(fit.reduction.cv_rmse * 1e40, held_out_error(READING, REFERENCE, N, method, 3))


def test_cross_validation_chooses_the_count_with_more_samples_than_channels_too():
    reading, reference = draw(3, 103)
    reading = reading[:, :6]
    fit = fit_classical(reading, reference, components="cv")
    errors = [held_out_error(reading, reference, 20, "components", count) for count in range(1, 7)]
    assert fit.reduction.count == 1 + np.argmin(errors)
    assert_allclose(fit.reduction.cv_rmse, min(errors))
    assert "the best of 1 to 6" in str(fit)


def test_simulation_confirms_the_cross_validated_uncertainty_and_the_false_alarm_rate():
    results = []
    for seed in range(10, 130):
        fit, (new, truth) = fit_classical(*draw(seed, N), factors=3), draw(seed + 1000, 100)
        gls, blp, test = jax.tree.map(np.asarray, (fit.gls(new), fit.blp(new, 0, 1), fit.test(new)))
        errors = [(estimate.value[:, 0] - truth) ** 2 for estimate in (gls, blp)]
        results.append([*errors, gls.cov_adjusted[:, 0, 0], blp.cov_adjusted[:, 0, 0], test.pvalue < 0.05])
    *squares, alarms = np.mean(results, axis=(0, 2))
    assert_allclose(squares[:2], squares[2:], rtol=0.15)
    assert 0.025 < alarms < 0.065


def test_a_new_interferent_is_flagged_and_the_region_is_refused():
    fit = fit_classical(READING, REFERENCE, factors=3)
    assert np.max(fit.test(NEW + 1.5 * np.sin(np.arange(Q))).pvalue_pattern) < 0.01
    with pytest.raises(jc.InputError, match="not exact when factors"):
        fit.region(NEW)


def test_a_reference_that_rests_on_one_sample_cannot_be_cross_validated():
    with pytest.raises(jc.FitError, match="without some sample the references are degenerate"):
        fit_classical(READING, np.arange(N) == 5, factors=3)


def test_the_gradient_matches_the_dense_form():
    direction = np.random.default_rng(4).normal(size=READING.shape)
    got = jax.jit(jax.grad(lambda t: fit_classical(READING + t * direction, REFERENCE, 2).gls(NEW[0]).value[0]))(0.0)
    ahead, behind = (dense_gls(READING + t * direction, REFERENCE, NEW[0], "factors", 2) for t in (1e-6, -1e-6))
    assert_allclose(got, (ahead - behind) / 2e-6, rtol=1e-5)


def test_the_leading_span_has_a_derivative_where_eigenvalues_repeat_or_vanish():
    matrix, change = np.diag([3.0, 3, 0, 0]), np.arange(16.0).reshape(4, 4) + np.arange(16.0).reshape(4, 4).T
    basis, moved = map(np.asarray, jax.jvp(lambda m: algebra.leading_basis(m, 2, 3), (matrix,), (change,)))
    ahead, behind = (np.linalg.eigh(matrix + t * change)[1][:, 2:] for t in (1e-7, -1e-7))
    assert_allclose(moved @ basis.T + basis @ moved.T, (ahead @ ahead.T - behind @ behind.T) / 2e-7, atol=1e-6)


def test_no_array_grows_with_the_square_of_the_channels():
    def use(reading, reference):
        fit = fit_classical(reading, reference, factors="cv")
        return fit.blp(reading[0], replicates=2, cov_object=0.01), fit.test(reading[0])

    program = str(jax.make_jaxpr(use)(np.zeros((N, 10_000)), REFERENCE))
    assert f"[{N},10000]" in program and "10000,10000" not in program
