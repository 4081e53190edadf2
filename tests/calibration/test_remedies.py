"""The tests of the residuals, the sandwich, runs with offsets and gains, ``remedied`` and Passing and Bablok's line."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import thorough
from scipy import linalg, stats

import jaxcal as jc
from jaxcal.runtime.compiling import jit_quickly

X = np.linspace(1, 10, 24)
NOISE = np.random.default_rng(0).normal(size=24)
GROWING = 2 * X * (1 + 0.05 * NOISE)
KINDS = {"bend": "residuals bend", "wild": "object is wild", "scatter": "changes with the level", "serial": "the next"}


def kinds_in(fit):
    return {kind for kind, words in KINDS.items() if any(words in warning for warning in fit.warnings())}


def test_each_fault_of_single_readings_is_named_alone():
    long = np.linspace(1, 10, 60)
    wave = np.sin(np.arange(60) / 2) + 0.3 * np.random.default_rng(1).normal(size=60)
    faults = {"bend": (X, X**2 + NOISE), "wild": (X, X + NOISE + 50 * (X == 10)), "scatter": (X, GROWING)}
    for kind, data in (faults | {"serial": (long, long + wave)}).items():
        assert kinds_in(jc.fit(*data)) == {kind}
    with pytest.warns(jc.CalibrationWarning, match=r"row 24 \(index 23\), labelled 'S23' lies"):
        jc.fit(X, pd.Series(faults["wild"][1], [f"S{k}" for k in range(24)]))
    assert "would not show" in str(jc.fit(X, X + NOISE))


def test_the_p_values_are_those_of_least_squares():
    import statsmodels.api as sm

    bent, wild = X + 0.25 * (X - 5) ** 2 + NOISE, X + NOISE + 6 * (np.arange(24) == 3)
    added = sm.OLS(bent, np.vander(X, 3)).fit().pvalues[0]
    assert f"degree 2 in x would fit them (p = {added / 0.8:.2g})" in jc.fit(X, bent).warnings()[0]
    size, _, pvalue = sm.OLS(wild, np.vander(X, 2)).fit().outlier_test()[3]
    assert f"lies {size:.3g} sd from what the others predict (p = {pvalue:.2g})" in jc.fit(X, wild).warnings()[0]


@pytest.mark.parametrize("objects", [6, 40])
def test_clean_single_readings_are_seldom_warned_of(objects):
    x, rng = np.geomspace(1, 100, objects), np.random.default_rng(objects)
    assert 0.015 < np.mean([bool(jc.fit(x, x + rng.normal(size=objects)).warnings()) for _ in range(400)]) < 0.08


@pytest.mark.thorough
def test_an_excess_does_not_hide_a_bend():
    y = (X + 0.1 * (X - 5) ** 2)[:, None] + 0.2 * np.random.default_rng(2).normal(size=(24, 3))
    fit = jc.fit(X, y).remedied()
    assert fit.options == {"excess": True} and kinds_in(fit) == {"bend"}


def bell_mccaffrey(design, y, labels, contrast):
    """The variance and its degrees of freedom, with all n x n matrices written out."""
    room = np.eye(len(y)) - design @ np.linalg.pinv(design)
    weights, groups = contrast @ np.linalg.pinv(design), [labels == label for label in np.unique(labels)]
    rows = np.array([room[:, g] @ linalg.inv(linalg.sqrtm(room[np.ix_(g, g)])) @ weights[g] for g in groups])
    return np.sum((rows @ y) ** 2), np.trace(rows @ rows.T) ** 2 / np.sum((rows @ rows.T) ** 2)


@pytest.mark.parametrize(
    ("sandwich", "labels"),
    [(True, np.arange(24)), (list("abcde" * 5)[:24], np.arange(24) % 5), ("serial", np.arange(24) // 3)],
)
def test_the_sandwich_is_bell_and_mccaffreys(sandwich, labels, tmp_path):
    fit, design = jc.fit(X, GROWING, sandwich=sandwich), np.vander(X, 2, increasing=True)
    jc.save(fit, tmp_path / "fit.json")
    for own in (fit, jc.load(tmp_path / "fit.json"), jc.fit(X, GROWING, **fit.options)):
        slope, curve = own.confint(), own.band(3.0, simultaneous=False)
        assert_allclose([slope.u[1] ** 2, slope.dof[1]], bell_mccaffrey(design, GROWING, labels, [0, 1]), rtol=1e-8)
        assert_allclose([curve.u**2, curve.dof], bell_mccaffrey(design, GROWING, labels, [1, 3]), rtol=1e-8)
    assert_allclose(fit.test([slope.upper[1]], [[0, 1]]).pvalue, 0.05, rtol=1e-7)


def test_the_sandwich_is_statsmodels_hc2_plus_the_stated_shared_error():
    import statsmodels.api as sm

    expected = sm.WLS(GROWING, np.vander(X, 2, increasing=True), 1 / X).fit().cov_HC2
    fit = jc.fit(X, jc.Readings(GROWING, u=0.1 * X**0.5, u_common=0.7), sandwich=True)
    assert_allclose(fit.cov, expected + np.diag([0.7**2, 0]), rtol=1e-8)
    assert_allclose(sum(fit.budget("a").variances.values()), fit.cov[0, 0])


def test_what_the_sandwich_cannot_do_is_refused():
    for y, sandwich, message in [
        (GROWING, np.arange(24) // 12, "more groups"),
        (GROWING, [1, 2], "a label for each"),
        (GROWING, [None] + list(range(23)), "no label at row 1"),
        (jc.Readings(GROWING, cov=np.eye(24)), True, "covariance matrix"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            jc.fit(X, y, sandwich=sandwich)
    with pytest.raises(jc.FitError, match="decides that parameter alone"):
        jc.fit([1, 1, 1, 2], [1, 1.1, 0.8, 2], sandwich=True)


def runs(rng, offset, gain):
    errors = 0.1 * rng.normal(size=(24, 5)) + offset * rng.normal(size=5) + gain * X[:, None] * rng.normal(size=5)
    return X[:, None] + errors


def test_each_runs_own_slope_gives_the_interval_under_a_gain():
    """With a large gain and a line through the origin, it is Student's interval of the five runs' slopes."""
    y = runs(np.random.default_rng(3), 0, 0.2)
    fit = jc.fit(X, jc.Readings(y, by_run="gain"), jc.models.line_through_origin, relative_to="fitted")
    slopes, found = X @ y / (X @ X), fit.confint()
    assert_allclose([found.value[0], found.u[0], found.dof[0]], [slopes.mean(), stats.sem(slopes), 4], rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["gain", *thorough("both", "offset")])
def test_remedied_finds_the_runs_error_and_says_so(kind, tmp_path):
    sizes = 0.5 * (kind != "gain"), 0.1 * (kind != "offset")
    plain = jc.fit(X, runs(np.random.default_rng(6), *sizes))
    fit = plain.remedied()
    assert f"by_run='{kind}' (--by-run-y {kind})" in plain.warnings()[0] and fit.readings[1].by_run == kind
    assert f"Remedy: for y, by_run='{kind}'" in str(fit) and "because the columns of y differ" in fit.remedies[0]
    assert not fit.warnings() and jc.fit(*fit.readings, **fit.options).confint() == fit.confint()
    jc.save(fit, tmp_path / "fit.json")
    assert str(jc.load(tmp_path / "fit.json")) == str(fit)


@pytest.mark.thorough
def test_offsets_and_gains_cover_beside_two_components():
    def generate(key):
        errors = jax.random.normal(key, (26, 5))
        return (
            X[:, None]
            + np.hypot(0.05, 0.03 * X)[:, None] * errors[2:]
            + 0.2 * errors[0]
            + 0.03 * X[:, None] * errors[1]
        )

    def estimator(y, key):
        return jc.fit(X, jc.Readings(y, by_run="both", variance_factors="two-component"))

    table = jc.evaluate(0, jc.Scenario(generate, [0.0, 1.0]), {"both": estimator}, 1500).table()
    assert np.all(np.abs(table["coverage"] - 0.95) < 0.02) and not table["failures"].any()


def test_remedied_weighs_a_constant_cv_and_keeps_a_wild_object():
    fit = jc.fit(X, GROWING).remedied()
    assert fit.readings[1].variance_factors == "power" and not fit.warnings()
    assert abs(fit.components["y power"] - 1) < 2 * np.sqrt(fit.linearised().theta_cov[-1, -1]) < 0.6
    wild = jc.fit(X, X + NOISE + 50 * (X == 10)).remedied()
    assert wild.remedies == [] and kinds_in(wild) == {"wild"}
    with pytest.raises(jc.InputError, match="remedied"):
        jax.eval_shape(lambda y: jc.fit(X, y).remedied(), GROWING)


def by_the_paper(x, y):
    pairs = [(x[j] - x[i], y[j] - y[i]) for i, j in itertools.combinations(range(len(x)), 2)]
    slopes = sorted(rise / run if run else np.sign(rise) * np.inf for run, rise in pairs if run != -rise)
    count, shift, n = len(slopes), sum(slope < -1 for slope in slopes), len(x)
    first = round((count - 1.959964 * np.sqrt(n * (n - 1) * (2 * n + 5) / 18)) / 2)
    middle = (slopes[(count - 1) // 2 + shift] + slopes[count // 2 + shift]) / 2
    low, high = slopes[first + shift - 1], slopes[count - first + shift]
    return [[np.median(y - other * x), b] for b, other in ((middle, middle), (low, high), (high, low))]


def test_passing_bablok_follows_the_paper_with_ties_and_agrees_with_theil_and_sen_without_steep_falls():
    x, y = np.round(2 * X + 2 * np.random.default_rng(1).normal(size=(2, 24))).astype(int) + 9
    for found in (jc.passing_bablok(x, y), jit_quickly(jc.passing_bablok)(x / 1, y / 1)):
        assert_allclose([found.params, found.lower, found.upper], by_the_paper(x, y), atol=1e-12)
    assert_allclose(jc.passing_bablok(x / 10, y / 10).upper[1], found.upper[1])
    assert_allclose(jc.passing_bablok(y, x).lower[1], 1 / found.upper[1])
    gentle = 2 * X + 0.2 * NOISE
    assert_allclose(jc.passing_bablok(X, gentle).params[1], stats.theilslopes(gentle, X).slope)
    assert "bend" in str(jc.passing_bablok(np.arange(1, 60), np.arange(1, 60) ** 2)) and "bend" not in str(found)
    assert np.isinf(jc.passing_bablok([1, 2, 3], [1, 2.2, 3]).upper).all()
    with pytest.raises(jc.InputError, match="rises with x"):
        jc.passing_bablok(X, -X)


def test_passing_bablok_covers_as_an_estimator():
    scenario = jc.Scenario(lambda key: X + 0.3 * jax.random.laplace(key, (2, 24)), [0.0, 1.0])
    table = jc.evaluate(0, scenario, {"median": lambda data, key: jc.passing_bablok(*data)}, 2000).table()
    assert abs(table["coverage"][1] - 0.95) < 0.02


@pytest.mark.thorough
def test_limits_are_refused_where_the_scatter_near_zero_is_unknown_and_equal_blanks_are_named():
    amounts = np.array([0, 0.5, 1, 2, 5, 10, 20, 50])
    y = np.array([[0.04, 0.52, 1, 1.74, 5.22, 8.82, 19.13, 58.7], [0.03, 0.43, 1.07, 2.08, 5.35, 9.34, 17.66, 47.52]]).T
    with pytest.raises(jc.InputError, match="replicates of a blank"):
        jc.fit(amounts, jc.Readings(y, variance_factors="two-component")).detection_limits()
    y = [[-0.05, 0.45, 0.98, 2.08, 5.05, 10.05, 19.66, 48.87], [-0.05, 0.58, 0.99, 1.98, 4.75, 10.04, 19.71, 51.85]]
    with pytest.raises(jc.FitError, match="lowest y, in row 1 .* identical"):
        jc.fit(amounts, jc.Readings(np.transpose(y), variance_factors="two-component"))
    assert "variances='minque'" in (text := str(jc.fit(amounts, np.transpose(y)).detection_limits()))
    assert "(ISO 11843-2)" not in text and "(ISO 11843-2)" in str(jc.fit(amounts, y[0]).detection_limits())


def test_passing_babloks_intercept_lies_in_its_interval_when_x_has_both_signs():
    found = jc.passing_bablok(np.arange(-4.0, 8), [-4.1, -2.8, -2.1, -0.9, 0.2, 0.9, 2.1, 2.8, 4.2, 5.1, 5.8, 7.1])
    assert found.contains(found.value).all()


@pytest.mark.parametrize("objects", [4, 6, 30])
def test_rounded_readings_that_happen_to_lie_on_a_line_do_not_make_another_wild(objects):
    x, rng = 10.0 * np.arange(1, objects + 1), np.random.default_rng(objects)
    readings = [np.round(x + 0.04 * rng.normal(size=objects), 1) for _ in range(100)]
    assert np.mean([bool(kinds_in(jc.fit(*pair))) for each in readings for pair in ((x, each), (each, x))]) < 0.08
    assert not kinds_in(jc.fit([1, 2, 3, 4], [2.1, 3.9, 6.0, 8.1]))
    assert kinds_in(jc.fit(x, readings[0] + 20 * (x == 30))) == {"wild"}


def test_wild_values_do_not_hide_each_other():
    slips = 50 * np.isin(np.arange(24), [4, 11, 19])
    (warning,) = jc.fit(X, X + NOISE + slips).warnings()
    assert all(f"(index {row})" in warning for row in (4, 11, 19)) and warning.count("(index") == 3
    y = 5 * X[:, None] + np.random.default_rng(3).normal(size=(24, 3)) + np.outer(slips, [0, 1, 0])
    found = [each for each in jc.fit(X, y).warnings() if "replicate" in each or "scatter of y" in each]
    places = [f"replicate 2 of the object in row {row} " for row in (5, 12, 20)]
    assert len(found) == 3 and all(any(place in each for each in found) for place in places)


def test_a_jump_of_the_instrument_is_not_only_called_a_slip():
    found = jc.fit(X, X + NOISE + 30 * NOISE.std() * (np.arange(24) % 16 > 7)).warnings()
    assert any("(index 8)" in each and "jumped" in each for each in found)
    assert "jumped" not in jc.fit(X, X + NOISE + 50 * (np.arange(24) == 8)).warnings()[0]


def test_logged_replicates_get_one_warning_and_not_those_of_their_symptoms():
    """Their means stray further than their scatter suggests, which looks like lack of fit or a wild object."""
    rng, x = np.random.default_rng(0), np.linspace(1, 10, 10)
    root = np.linalg.cholesky(0.04 * 0.6 ** np.abs(np.subtract.outer(np.arange(10), np.arange(10))))
    warned = [jc.fit(x, 1 + 2 * x[:, None] + rng.normal(size=(10, 10)) @ root.T).warnings() for _ in range(200)]
    assert np.mean([len(each) == 1 and "is correlated with the next" in each[0] for each in warned]) > 0.8


def test_two_findings_that_explain_each_other_do_not_both_vanish():
    """A relative excess shows as lack of fit and as scatter that grows, and either may be named for both."""
    rng, x = np.random.default_rng(0), np.linspace(1, 10, 50)
    for _ in range(50):
        y = (1 + 2 * x) * (1 + 0.1 * rng.normal(size=50))
        assert jc.fit(x, jc.Readings(y, u=0.05)).warnings()
