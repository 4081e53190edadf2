"""Each variance component against something independent of the estimator."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LEVELS, each_run, replicated
from scipy import optimize, stats

import jaxcal as jc
from jaxcal.calibration.estimation.components import choosing
from jaxcal.calibration.estimation.components.base import Component
from jaxcal.core.terms import Pointwise
from jaxcal.core.variances import KnownFrom

DESIGN = np.column_stack([np.ones(10), LEVELS])


def kenward_roger(cov_of, theta, theta_cov, contrast):
    """Phi, Phi_A and the degrees of freedom of one contrast, by differences of a dense covariance of the means."""

    def phi(theta):
        return np.linalg.inv(DESIGN.T @ np.linalg.solve(cov_of(theta), DESIGN))

    values, vectors = np.linalg.eigh(theta_cov)
    steps = 1e-3 * (vectors * np.sqrt(values.clip(0))).T
    slopes = np.array([contrast @ (phi(theta + step) - phi(theta - step)) @ contrast / 2e-3 for step in steps])
    bias = sum(phi(theta + step) + phi(theta - step) - 2 * phi(theta) for step in steps) / 1e-6
    return phi(theta), phi(theta) - bias, 2 * (contrast @ phi(theta) @ contrast) ** 2 / np.sum(slopes**2)


def assert_inference(fit, cov_of, theta, theta_cov):
    cov, adjusted, dof = kenward_roger(cov_of, np.asarray(theta), theta_cov, np.array([1, 0]))
    assert_allclose(fit.cov, cov, rtol=1e-7)
    assert_allclose(fit.cov_adjusted, adjusted, rtol=1e-5)
    assert_allclose(fit.confint().dof[0], dof, rtol=1e-4)


def days(seed, run_sd):
    rng = np.random.default_rng(seed)
    return 1 + 2 * LEVELS[:, None] + 0.2 * rng.normal(size=(10, 4)) + run_sd * rng.normal(size=4)


@pytest.mark.thorough
@pytest.mark.parametrize("run_sd", [0.5, 0.0])
def test_runs_are_the_two_way_analysis_of_variance(run_sd):
    y = days(3, run_sd)
    fit, columns = jc.fit(LEVELS, jc.Readings(y, by_run=True)), y.mean(axis=0)
    between = 10 * columns.var(ddof=1)
    within = np.sum((y - y.mean(axis=1, keepdims=True) - columns + y.mean()) ** 2) / 27
    assert (between < within) == (run_sd == 0)
    assert_allclose([fit.components["y type A"], fit.components["y runs"]], [within, (between - within) / 10])
    # At the centre, the interval is Student's for the mean of the four runs.
    centre = fit.band(5.5, simultaneous=False)
    assert_allclose([centre.lower, centre.upper], stats.ttest_1samp(columns, 0).confidence_interval(), rtol=1e-8)
    assert_allclose([fit.confint().dof[1], fit.stderr[1] ** 2], [27, within / 4 / 82.5], rtol=1e-8)
    new, runs = fit.inverse(12.0, replicates=2), max((between - within) / 10, 0)
    assert_allclose((new.u * fit.params[1]) ** 2, fit.band(new.value).u ** 2 + within / 2 + runs, rtol=1e-8)
    assert_allclose(fit.budget("a").variances["y runs"], (between - within) / 40, rtol=1e-8)


def test_runs_with_gaps_against_statsmodels():
    import pandas as pd
    from statsmodels.formula.api import ols
    from statsmodels.stats.anova import anova_lm

    y = days(4, 0.5)
    y[[0, 3, 3, 8], [1, 0, 2, 2]] = np.nan
    rows, columns = np.nonzero(read := ~np.isnan(y))
    table = anova_lm(ols("y ~ C(item) + C(run)", pd.DataFrame({"y": y[read], "item": rows, "run": columns})).fit())
    (_, between, within), (_, between_dof, within_dof) = table["mean_sq"], table["df"]
    shares, weight = read / read.sum(axis=1, keepdims=True), (36 - 10) / 3

    def cov_of(squares):
        return squares[0] * np.diag(1 / read.sum(axis=1)) + (squares[1] - squares[0]) / weight * shares @ shares.T

    fit = jc.fit(LEVELS, jc.Readings(y, by_run=True))
    assert_inference(
        fit, cov_of, [within, between], np.diag([2 * within**2 / within_dof, 2 * between**2 / between_dof])
    )
    weighted = np.linalg.solve(cov_of([within, between]), DESIGN)
    assert_allclose(fit.params, fit.cov @ weighted.T @ np.nanmean(y, axis=1), rtol=1e-9)


@pytest.mark.thorough
def test_pairing_is_the_pooled_covariance_with_wisharts_uncertainty():
    x, y = replicated(1)
    y = y + 1.2 * (x - x.mean(axis=1, keepdims=True))
    fit, pooled = jc.fit(x, y, paired=True), np.mean([np.cov(a, b) for a, b in zip(x, y, strict=True)], axis=0)
    assert_allclose([fit.components[name] for name in ("x type A", "pairing", "y type A")], pooled.ravel()[[0, 1, 3]])
    known = jc.fit(
        *(jc.Readings(z.mean(axis=1), u=(pooled[k, k] / 4) ** 0.5) for k, z in enumerate((x, y))),
        cov_xy=pooled[0, 1] / 4,
    )
    assert_allclose([fit.params, fit.stderr], [known.params, known.stderr], rtol=1e-8)
    # The variance of y - b x is then one mean square, with the replicates' 30 degrees of freedom.
    assert_allclose([fit.dof, fit.scale, *fit.confint().dof], [30, 1, 30, 30], rtol=1e-8)
    assert f"correlation {pooled[0, 1] / np.sqrt(pooled[0, 0] * pooled[1, 1]):.2f}" in str(fit)


@pytest.mark.thorough
def test_degrees_of_freedom_of_stated_terms_against_gtc():
    from GTC import ureal

    y = jc.Readings(2 * LEVELS + 0.1 * np.cos(LEVELS), u=0.2, u_common=0.1, u_dof={"u": 9, "u_common": 4})
    fit = jc.fit(LEVELS, y)
    found, curve = fit.band(3.0, simultaneous=False), 0.2 * np.sqrt(0.1 + 2.5**2 / 82.5)
    want = ureal(0, curve, 9) + ureal(0, 0.1, 4)
    assert_allclose([found.u, found.dof], [want.u, want.df], rtol=1e-8)
    # A new reading's uncertainties are the same two estimates, so they add before they count.
    new = fit.inverse(float(found.value))
    want = (ureal(0, np.hypot(curve, 0.2), 9) + ureal(0, 0.1 * np.sqrt(2), 4)) / float(fit.params[1])
    assert_allclose([new.u, new.dof], [want.u, want.df], rtol=1e-8)


def test_an_estimate_for_each_object_is_a_component_for_each():
    u, dof = np.linspace(0.1, 0.4, 10), np.array([5, 8, 12, 20, 6, 9, 30, 7, 11, np.inf])
    fit = jc.fit(LEVELS, jc.Readings(2 * LEVELS + 0.1 * np.cos(LEVELS), u=u, u_dof=dof))
    assert_inference(fit, np.diag, u**2, np.diag(2 * u**4 / dof))


def test_a_summary_gives_the_fit_of_its_replicates():
    x, y = replicated(2, unequal=True)
    counts = [np.sum(~np.isnan(z), axis=1) for z in (x, y)]
    sides = [
        jc.Readings.from_summary(np.nanmean(z, 1), np.ma.masked_invalid(z).std(axis=1, ddof=1).filled(np.nan), count)
        for z, count in zip((x, y), counts, strict=True)
    ]
    got, want = jc.fit(sides[0], sides[1].replace(u_rel_common=0.01)), jc.fit(x, jc.Readings(y, u_rel_common=0.01))
    assert min(counts[0]) == 1 and sides[0].values is None
    assert_allclose([*got.params, got.dof, got.predict(3.0).upper], [*want.params, want.dof, want.predict(3.0).upper])


@pytest.mark.thorough
def test_two_components_maximise_the_likelihood_of_the_scatter():
    rng = np.random.default_rng(5)
    true = 3 * (LEVELS - 1)
    y = true[:, None] + np.hypot(0.2, 0.04 * true)[:, None] * rng.normal(size=(10, 4))
    fit, spread = jc.fit(LEVELS, jc.Readings(y, variance_factors="two-component")), y.var(axis=1, ddof=1)
    basis = np.column_stack([np.ones(10), np.asarray(fit.y_true) ** 2])

    def deviance(logs):
        return np.sum(np.log(basis @ np.exp(logs)) + spread / (basis @ np.exp(logs)))

    theta = np.exp(optimize.minimize(deviance, [-3, -6], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 0}).x)
    assert fit.options == {"relative_to": "fitted"}
    assert_allclose([fit.components["y type A"], fit.components["y proportional"]], theta, rtol=1e-6)
    theta = np.array([fit.components["y type A"], fit.components["y proportional"]])
    rows = basis / (basis @ theta)[:, None]
    assert_inference(fit, lambda theta: np.diag(basis @ theta / 4), theta, np.linalg.inv(1.5 * rows.T @ rows))
    new = fit.inverse(20.0)
    assert_allclose((new.u * fit.params[1]) ** 2 - fit.band(new.value).u ** 2, theta @ [1, 400], rtol=1e-7)
    # Scatter that falls with the level leaves the constant part alone.
    falling = true[:, None] + (y - true[:, None])[::-1]
    found = jc.fit(LEVELS, jc.Readings(falling, variance_factors="two-component")).components
    assert_allclose([found["y type A"], found["y proportional"]], [falling.var(axis=1, ddof=1).mean(), 0])


def restricted_deviance(y, variances, design=DESIGN):
    """For variances (..., n)."""
    weighted = design / variances[..., None]
    information, pull = design.T @ weighted, y @ weighted
    fitted = np.sum(pull * np.linalg.solve(information, pull[..., None])[..., 0], axis=-1)
    return np.sum(y**2 / variances + np.log(variances), axis=-1) - fitted + np.linalg.slogdet(information)[1]


@pytest.mark.thorough
def test_a_relative_excess_maximises_the_restricted_likelihood_at_the_fitted_levels():
    y = (1 + 2 * LEVELS) * (1 + 0.05 * np.random.default_rng(0).normal(size=10))
    fit = jc.fit(LEVELS, jc.Readings(y, u=0.1), excess="relative")
    levels, grid = np.asarray(fit.y_true), np.linspace(0.01, 0.1, 9001)
    best = grid[np.argmin(restricted_deviance(y, 0.01 + (grid[:, None] * levels) ** 2))]
    assert_allclose(fit.variances[-1] ** 0.5, best, atol=1e-5)
    assert_allclose(fit.params, np.polyfit(LEVELS, y, 1, w=(0.01 + fit.variances[-1] * levels**2) ** -0.5)[::-1])
    new = fit.predict(4.0)
    assert_allclose(new.u**2, fit.band(4.0).u ** 2 + fit.variances[-1] * new.value**2)


@pytest.mark.parametrize(
    ("y", "sd"),
    [
        ([1.0, 1.98, 5.03, 10.19, 19.18, 50.32, 103.06, 198.51], 0.403),
        ([0.99, 2.03, 4.92, 9.91, 19.96, 49.43, 93.87, 200.11], 0.032),
    ],
)
def test_an_excess_with_two_optima(y, sd):
    x = np.array([1, 2, 5, 10, 20, 50, 100, 200.0])
    assert_allclose(jc.fit(x, jc.Readings(y, u=0.01 * x), excess=True).variances[-1] ** 0.5, sd, atol=6e-4)


@pytest.mark.thorough
def test_the_excess_reaches_its_global_optimum():
    rng, x = np.random.default_rng(0), np.array([1, 2, 5, 10, 20, 50, 100, 200.0])
    design, grid, misses = np.column_stack([np.ones(8), x]), np.r_[0, np.geomspace(1e-8, 1e3, 600)], 0
    for _ in range(600):
        y = x * (1 + 0.025 * rng.normal(size=8))
        found = float(jc.fit(x, jc.Readings(y, u=0.01 * x), excess=True).variances[-1])
        values = restricted_deviance(y - x, (0.01 * x) ** 2 + np.r_[found, grid][:, None], design)
        misses += values[0] > values.min() + 1e-6
    assert misses <= 1


@pytest.mark.thorough
def test_minque_reaches_its_global_optimum_when_either_instrument_may_be_blamed():
    ratios, misses, jumps = np.geomspace(0.3, 3000, 90), 0, 0
    for seed in range(150):
        x, y = replicated(seed, sd=(0.01, 0.02), excess=0.2)
        x[3:, 1:] = y[:7, 1:] = np.nan
        fit = jc.fit(x, y, variances="minque")
        slope, counts = float(fit.params[1]), [np.sum(~np.isnan(z), axis=1) for z in (x, y)]
        squares = np.array([np.nansum((z - np.nanmean(z, axis=1, keepdims=True)) ** 2) for z in (x, y)])
        sizes = np.vstack([fit.variances, np.stack(np.meshgrid(ratios, ratios), -1).reshape(-1, 2) * squares / 9])
        variances = slope**2 * sizes[:, :1] / counts[0] + sizes[:, 1:] / counts[1]
        design = np.column_stack([np.ones(10), fit.x_true])
        values = restricted_deviance(np.nanmean(y, 1) - slope * np.nanmean(x, 1), variances, design)
        values += np.sum(9 * np.log(sizes) + squares / sizes, axis=1)
        # After two jumps, each of two optima is the worse one in its own linearisation.
        misses, jumps = misses + (values[0] > values.min() + 1e-6 and fit.restarts < 2), jumps + int(fit.restarts)
    assert misses == 0 and jumps > 5


@pytest.mark.thorough
def test_no_better_optimum_is_left_unsought():
    """Chi-square lies on both sides of the limit below which no scan is made, and both instruments are to blame."""
    rng, ratios = np.random.default_rng(0), np.geomspace(0.3, 100, 60)
    x, y = (LEVELS[:, None] + 0.1 * rng.normal(size=(500, 10, 2)) for _ in "xy")
    y += rng.uniform(0, 0.3, (500, 1, 1)) * rng.normal(size=(500, 10, 1))
    x[:, 4:, 1] = y[:, 4:, 1] = np.nan
    fits, counts = each_run(lambda x, y: jc.fit(x, y, variances="minque"), x, y), np.where(np.arange(10) < 4, 2, 1)
    assert 20 <= np.sum(fits.chi2 < 6) <= 480
    for k in np.flatnonzero(fits.restarts == 0):
        slope, design = float(fits.params[k, 1]), np.column_stack([np.ones(10), fits.x_true[k]])
        squares = np.array([np.nansum((z[k] - np.nanmean(z[k], axis=1, keepdims=True)) ** 2) for z in (x, y)])
        sizes = np.vstack([fits.variances[k], np.stack(np.meshgrid(ratios, ratios), -1).reshape(-1, 2) * squares / 4])
        residuals = np.nanmean(y[k], 1) - slope * np.nanmean(x[k], 1)
        values = restricted_deviance(residuals, (slope**2 * sizes[:, :1] + sizes[:, 1:]) / counts, design)
        values += np.sum(4 * np.log(sizes) + squares / sizes, axis=1)
        assert values[0] < values.min() + 0.02, k


X, Y = replicated(0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Readings(LEVELS, by_run=True), "at least two runs"),
        (
            lambda: jc.Readings([[1, 2, np.nan, np.nan]] * 2 + [[np.nan, np.nan, 1, 2]] * 2, by_run=True),
            "share no object",
        ),
        (lambda: jc.Readings([[1, 2], [3, np.nan]], by_run=True), "no degrees of freedom"),
        (lambda: jc.Readings.from_summary(LEVELS, 0.1, 3, by_run=True), "single readings"),
        (lambda: jc.Readings.from_summary(LEVELS, -0.1, 3), "sd at row 1"),
        (lambda: jc.Readings.from_summary(LEVELS, 0.1, 2.5), "count at row 1"),
        (lambda: jc.Readings(LEVELS, u_rel=0.1, u_dof=4), "u_dof is for u, which is not given.*'u_rel'"),
        (lambda: jc.Readings(LEVELS, u=0.1, u_dof=0), "must be positive"),
        (lambda: jc.Readings(LEVELS, u=0.1, u_dof=[3, 4]), "u_dof has shape"),
        (lambda: jc.Readings(LEVELS, u_common=0.1, u_dof={"u_common": LEVELS}), "one estimate"),
        (lambda: jc.fit(LEVELS, jc.Readings(LEVELS, u=0.1, u_dof=4), rescale=True), "u_dof does not apply"),
        (lambda: jc.fit(LEVELS, Y, paired=True), "replicates of both"),
        (lambda: jc.fit(X[:, :3], Y, paired=True), "3 columns and y has 4"),
        (lambda: jc.fit(jc.Readings.from_summary(LEVELS, 0.1, 3), Y, paired=True), "summary has none"),
        (lambda: jc.fit(X, Y, paired=True, variances="minque"), "cannot be combined"),
        (lambda: jc.fit(X, jc.Readings(LEVELS, variance_factors="two-component")), "y has none"),
        (lambda: jc.fit(X, Y, excess="absolute"), "or 'relative'"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(jc.InputError, match=message):
        make()


@pytest.mark.thorough
def test_a_new_kind_of_variance_is_one_class(monkeypatch):
    """It is estimated, printed, and enters predictions and budgets. This one does what ``excess=True`` does."""
    x, y = (table[:9] for table in replicated(3, excess=0.8))

    def answers(**options):
        fit = jc.fit(x, y, fixed={"a": 1.0}, **options)
        return fit, [fit.params[1], fit.dof, fit.predict(4.0).upper]

    known, expected = answers(excess=True)
    excess = known.components["excess"]

    @dataclass(frozen=True)
    class Roughness(Component):
        def terms(self, data):
            return (Pointwise(self.in_object(data.levels[1]), 1, 1),)

        def in_object(self, level):
            return 1 + 0 * level

        def in_words(self, data, sizes):
            return f"The roughness is {sizes[self.name]:.3g}."

    monkeypatch.setattr(choosing, "_of_options", lambda setup: [Roughness("roughness", None, KnownFrom.RESIDUALS)])
    fit, found = answers()
    assert_allclose(found, expected, rtol=1e-8)
    assert f"The roughness is {excess:.3g}." in str(fit)
    assert "roughness" in str(fit.budget(x=4.0))
