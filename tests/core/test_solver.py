"""The solver on hard problems. These tests pin its empirical values, so a limit here is tight on purpose."""

import hard_problems as hard
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LEVELS, stated
from scipy.optimize import least_squares

import jaxcal as jc
from jaxcal.core.iteration import MAX_CURVED_ROUNDS


@pytest.mark.parametrize(
    ("name", "misses", "passes", "passes_from_the_truth"),
    [("growth", 20, 95, 6.2), ("rational", 18, 350, 7.2), ("decay", 38, 800, 57)],
)
def test_far_starts(name, misses, passes, passes_from_the_truth):
    far, near = hard.far_starts(name)
    assert not near.status.any()
    assert np.sum(~(far.chi2 <= near.chi2 * (1 + 1e-6))) <= misses
    assert far.passes.mean() < passes and near.passes.mean() < passes_from_the_truth


def test_noisy_parabolas():
    """The plain rounds come first, and most of these then need the descent."""
    found = hard.noisy_parabolas()
    assert not found.status.any() and found.passes.mean() - MAX_CURVED_ROUNDS < 11.5


@pytest.mark.parametrize("seed", [618, 648, 898, 1739, 2505, 2546, 2788, 2806, 2993])
def test_parabolas_with_a_point_near_the_centre_of_curvature(seed):
    from odrpack import odr_fit

    true, normal = np.linspace(-1, 1, 200), np.random.default_rng(seed).normal
    x, y = true + 0.1 * normal(size=200), true**2 + 0.02 * normal(size=200)
    fit = jc.fit(jc.Readings(x, u=0.1), jc.Readings(y, u=0.02), jc.models.polynomial(2))
    start = np.polyfit(x, y, 2)[::-1].copy()
    peer = odr_fit(lambda t, b: b[0] + b[1] * t + b[2] * t * t, x, y, start, weight_x=100.0, weight_y=2500.0, maxit=500)
    assert fit.chi2 < peer.sum_square * (1 + 1e-3) and np.all(np.abs(fit.params - peer.beta) < 0.5 * fit.stderr)


def test_true_values_near_the_edge_of_a_domain():
    found = hard.near_a_domains_edge()
    assert not found.status.any() and found.passes.max() <= 12


@pytest.mark.thorough
def test_a_model_that_loses_digits():
    found = hard.a_model_that_rounds(0.05, np.geomspace(1e3, 1e8, 200))
    assert not found.status.any()
    assert_allclose(found.params, hard.a_model_that_rounds(0.05, np.zeros(200)).params, rtol=1e-4)
    assert np.count_nonzero(hard.a_model_that_rounds(1e-12, np.geomspace(10, 1e3, 200)).status) < 30


def test_vertical_lines_are_refused():
    assert np.all(hard.vertical_lines().status == jc.Status.NOT_IDENTIFIED)


@pytest.mark.parametrize("unit", [1e-12, 1e-2, 1.0, 1e3, 1e12])
def test_only_a_vertical_line_is_refused_whatever_the_unknown_size_of_the_errors(unit):
    x = np.array([-0.02491, 0.1269, 0.2702, 0.5331, 0.847, 1.413])
    y = np.array([0.07758, -0.138, 0.05692, -0.04062, -0.09618, 0.03778])
    (xx, xy), (_, yy) = np.cov(x, y)
    gap = yy - 1e-6 * xx
    steep = jc.fit(unit * x, unit * y, variance_ratio=1e-6)
    assert_allclose(steep.params[1], (gap + np.hypot(gap, 2e-3 * xy)) / (2 * xy), rtol=1e-6)
    with pytest.raises(jc.FitError, match="vertical"):
        jc.fit(unit * np.array([-1, 1, -1, 1]), unit * np.array([-1.1, -1.1, 1.1, 1.1]), variance_ratio=1.0)


def rough_lines(count):
    """Six points on a nearly flat line, whose errors in x are as large as their range."""
    rng, true = np.random.default_rng(1), np.linspace(0, 1, 6)
    errors = rng.normal(size=(2, count, 6))
    u_x, u_y = np.reshape([2, 0.3], (2, 1, 1)) * 10 ** rng.uniform(-1.5, 0.5, (2, count, 6))
    return true + u_x * errors[0], 0.1 * true + u_y * errors[1], u_x, u_y


def least_chi2(slopes, x, y, u_x, u_y, correlation=0):
    slopes = slopes[:, None]
    weights, heights = 1 / (u_y**2 + (slopes * u_x) ** 2 - 2 * correlation * slopes * u_x * u_y), y - slopes * x
    heights -= np.average(heights, axis=1, weights=weights, keepdims=True)
    return np.min(np.sum(weights * heights**2, axis=1))


RISING = np.geomspace(1e-5, 1e5, 1000)


@pytest.mark.parametrize(("exact_x", "exact_y"), [([0, 1], []), ([], [4, 5]), ([0], [5])])
def test_lines_with_exact_values(exact_x, exact_y):
    x, y, u_x, u_y = rough_lines(3000)
    u_x[:, exact_x] = u_y[:, exact_y] = 0
    least = [least_chi2(np.append(RISING, -RISING), *row) for row in zip(x, y, u_x, u_y, strict=True)]
    assert np.all(jc.fit_many(x, y, u_x=u_x, u_y=u_y).chi2 <= np.multiply(least, 1 + 1e-6))


@pytest.mark.parametrize(
    ("correlation", "count", "number"), [(0.9, 6000, 5992), (0.99, 20_000, 18_001), (-0.999, 20_000, 11_447)]
)
def test_lines_with_correlated_errors(correlation, count, number):
    """The first has its best slope beyond all ratios u(y) / u(x), and the others between two that lie close."""
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=(2, count, 6))[:, number]
    u_x, u_y = 10 ** rng.uniform(-2, 0.5, (2, count, 6))[:, number]
    fit = jc.fit(jc.Readings(x, u=u_x), jc.Readings(y, u=u_y), corr_xy=correlation)
    assert fit.chi2 <= least_chi2(np.append(RISING, -RISING), x, y, u_x, u_y, correlation)


@pytest.mark.thorough
def test_a_line_that_may_only_rise_is_the_best_of_those_or_is_refused_as_vertical():
    x, y, u_x, u_y = rough_lines(1000)
    fits = jc.fit_many(x, y, u_x=u_x, u_y=u_y, bounds={"b": (0, None)})
    rows = list(zip(x, y, u_x, u_y, strict=True))
    least, vertical = (np.array([least_chi2(slopes, *row) for row in rows]) for slopes in (RISING, RISING[-1:]))
    is_refused = np.asarray(fits.status) > 0
    assert np.all(fits.chi2[~is_refused] <= least[~is_refused] * (1 + 1e-6))
    assert_allclose(vertical[is_refused], least[is_refused], rtol=1e-6)


def test_a_minimum_between_the_extreme_slopes():
    x, y = np.array([0.57445, 0.51636, -1.80703, -1.32215]), np.array([1.01598, -1.83114, 0.29, -1.51697])
    u_x, u_y = np.array([0.04708, 0.00751, 0.15177, 0.00133]), np.array([0.01095, 0.14019, 1.04545, 9.68799])
    slope = np.tan(np.linspace(-1.57, 1.57, 200_001))[:, None]
    weights, heights = 1 / (u_y**2 + (slope * u_x) ** 2), y - slope * x
    level = np.sum(weights * heights, axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    fit = stated(x, y, u_x, u_y)
    assert_allclose(fit.chi2, np.min(np.sum(weights * (heights - level) ** 2, axis=1)), rtol=1e-5)
    assert fit.restarts > 4


@pytest.mark.parametrize(("slope", "sd"), [(2, 0.7), (0, 0.3), (0.2, 3), (2, 6)])
def test_errors_in_one_ratio_give_demings_line(slope, sd):
    """Chi-square then has one minimum, so other slopes are tried only if the line is all but vertical."""
    rng, sizes = np.random.default_rng(0), np.linspace(1, 2, len(LEVELS))
    restarts = []
    for _ in range(40):
        x, y = np.array([LEVELS, slope * LEVELS]) + sd * sizes * rng.normal(size=(2, len(LEVELS))) * [[1], [0.5]]
        (xx, xy), (_, yy) = np.cov(x, y, aweights=sizes**-2)
        gap = yy - xx / 4
        fit = stated(x, y, sd * sizes, sd * sizes / 2)
        assert abs(fit.params[1] - (gap + np.hypot(gap, xy)) / (2 * xy)) < 1e-5 * fit.stderr[1]
        restarts.append(fit.restarts)
    assert not np.any(restarts) if sd < 1 else np.any(restarts)


def test_the_maximum_of_demings_chi_square_is_not_taken_for_its_minimum():
    """Least squares start at the slope zero, where chi-square is stationary. Its minimum is the vertical line."""
    x, y = np.array([-1.0, 1, -1, 1]), np.array([-1.1, -1.1, 1.1, 1.1])
    with pytest.raises(jc.FitError):
        stated(x, y, 1.0, 1.0)
    assert stated(y, x, 1.0, 1.0).params[1] == pytest.approx(0, abs=1e-6)


def test_scoring_steps_that_swing():
    assert not hard.swinging_excess().status.any()


def test_an_easy_fit_tells_its_few_passes():
    fit = stated(LEVELS, 2 * LEVELS + 0.1 * np.cos(LEVELS), 0.1, 0.1)
    assert 2 <= fit.passes <= 4 and fit.restarts == 0


def test_a_minimum_at_infinity_is_not_converged():
    y = 3 * LEVELS + 0.01 * LEVELS**2  # it bends the other way, so the best curve is the limit of a line

    def hyperbola(x, p):
        return p[0] * x / (p[1] ** 2 + x)

    with pytest.raises(jc.FitError, match="did not converge|cannot separate"):
        jc.fit(LEVELS, y, hyperbola, start=[10, 1])
    found = hard.each(
        lambda y: jc.fit(LEVELS, jc.Readings(y, u=1e-3), lambda x, p: 1 / jnp.log(p[0]), start=[9.0]), -y[None]
    )
    assert found.status == jc.Status.NOT_CONVERGED and np.isnan(found.params).all()


@pytest.mark.thorough
def test_the_cautious_restart_finds_what_the_first_descent_misses():
    model, true, x, sd, _ = hard.CURVES["rational"]
    y = np.asarray(model(x, np.array(true))) + sd * np.random.default_rng(0).normal(size=len(x))
    want = least_squares(lambda p: np.asarray(model(x, p)) - y, true, xtol=1e-14, ftol=1e-14)
    starts = true * 10 ** np.random.default_rng(1).uniform(-2.3, 2.3, (100, 4))
    found = hard.each(lambda start: jc.fit(x, y, model, start=start), starts)
    first = hard.first_descents(x, y, model, starts)
    rescued = ~np.isclose(first, 2 * want.cost, rtol=1e-6) & np.isclose(found.chi2, 2 * want.cost, rtol=1e-6)
    assert rescued.sum() >= 5 and np.all(found.restarts[rescued] == 1)
    assert_allclose(found.params[rescued], np.tile(want.x, (rescued.sum(), 1)), rtol=1e-4)
