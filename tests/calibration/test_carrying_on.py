"""Results as the input of what comes next: another calibration, a formula, or a comparison with last year's."""

import GTC
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose
from samples import LEVELS, replicated, thorough
from scipy import optimize, stats

import jaxcal as jc
from jaxcal.base.formatting import level_text
from jaxcal.calibration.arguments import setup_of_curve
from jaxcal.calibration.inference.differences import why_not_alike

X = np.array([0, 5, 10, 15, 20, 25, 30.0])
Y = np.array([0.32, 0.41, 0.51, 0.60, 0.70, 0.78, 0.88])


def test_a_calibrated_instrument_passes_on_its_whole_uncertainty():
    rng, p = np.random.default_rng(0), np.linspace(0, 100, 11)
    first = jc.fit(jc.Readings(p + 0.005 * rng.normal(size=11), u=0.005), jc.Readings(p, u=0.001, u_common=0.02))
    reference, second = first.predict(p), jc.Readings(p + 0.005 * rng.normal(size=11), u=0.005)
    chained, by_hand = jc.fit(second, reference), jc.fit(second, jc.Readings(reference.value, cov=reference.cov))
    assert_allclose(chained.cov, by_hand.cov)
    assert float(chained.predict(50.0, u=0).u) == pytest.approx(0.0202, abs=1e-4)


def test_an_interval_brings_its_degrees_of_freedom_and_takes_further_terms():
    found = jc.fit(X, Y).predict(X)
    readings = jc.Readings(found, u=0.01, u_dof=9)
    assert readings.u_dof == pytest.approx({"u": 9, "cov": 5}) and np.array_equal(readings.cov, found.cov)
    for call, message in [
        (lambda: jc.Readings(found, cov=np.eye(7)), "brings its own cov"),
        (lambda: jc.Readings(jc.fit(X, Y).predict(3.0)), "must hold n values"),
        (lambda: jc.fit(X, Y).predict(found), "takes plain values"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            call()


@pytest.mark.parametrize("formula", [lambda a, b: b - a, lambda a, b: b / a, lambda a, b: 10 * a])
def test_propagation_agrees_with_gtc(formula):
    line = GTC.type_a.line_fit(X, Y)
    expected = formula(*(line.x_from_y([y]) for y in (0.45, 0.8)))
    found = jc.fit(X, Y).inverse([0.45, 0.8]).apply(lambda x: formula(*x))
    assert_allclose([found.value, found.u, found.dof], [expected.x, expected.u, expected.df], rtol=1e-8)
    assert_allclose((found.upper - found.lower) / 2, stats.t.ppf(0.975, 5) * expected.u, rtol=2e-3)


def test_a_difference_that_cancels_the_well_known_error_is_left_with_the_few_degrees_of_freedom():
    y = jc.Readings(Y[:, None] + 0.004 * np.array([-1, 1]), u_common=0.5)
    values = jc.fit(X, y).predict([5, 25])
    step = values.apply(lambda y: y[1] - y[0])
    slope = jc.fit(X, y).confint()
    assert np.all(values.dof > 1e6) and step.dof == pytest.approx(7)
    assert_allclose([step.lower, step.upper], [20 * slope.lower[1], 20 * slope.upper[1]], rtol=1e-6)


def test_scaling_keeps_an_inverses_uneven_ends_and_two_steps_equal_one():
    found = jc.fit(X, Y).inverse([0.45, 0.8, 0.6])
    scaled = found.apply(lambda x: -10 * x)
    assert_allclose([scaled.lower, scaled.upper], [-10 * found.upper, -10 * found.lower], rtol=1e-8)
    assert_allclose(scaled.cov, 100 * found.cov)
    assert_allclose(found.apply(jnp.cumsum).apply(jnp.diff).cov, found.cov[1:, 1:])
    assert_allclose(jax.jit(lambda y: jc.fit(X, y).inverse(0.45).apply(jnp.log).u)(Y), found.u[0] / found.value[0])
    with pytest.raises(jc.InputError, match=r"by way of jax\.numpy"):
        found.apply(np.log)


def test_standard_addition_has_the_textbooks_uncertainty():
    line, found = stats.linregress(X, Y), jc.fit(X, Y).inverse(0, u=0).apply(lambda x: -x)
    squares = np.sum((X - X.mean()) ** 2)
    sd = line.stderr * np.sqrt(squares)
    expected = sd / line.slope * np.sqrt(1 / 7 + Y.mean() ** 2 / (line.slope**2 * squares))
    assert_allclose([found.value, found.u], [line.intercept / line.slope, expected])


def test_two_means_are_compared_as_by_welch():
    rng = np.random.default_rng(1)
    samples = rng.normal(1, 0.1, 6), rng.normal(1.2, 0.3, 9)
    first, second = (jc.fit(np.arange(len(y)), y, fixed={"b": 0}) for y in samples)
    expected, test, difference = (
        stats.ttest_ind(*samples, equal_var=False),
        first.test(second),
        first.difference(second, 2),
    )
    assert_allclose(test, [expected.statistic**2, expected.df, expected.pvalue], rtol=1e-6)
    assert_allclose([difference.lower, difference.upper], expected.confidence_interval(), rtol=1e-6)
    with pytest.raises(jc.InputError, match="do not fix the same parameters"):
        first.test(jc.fit(X, Y))


@pytest.mark.thorough
def test_a_stable_instrument_seems_to_drift_one_time_in_twenty():
    rng, runs, p = np.random.default_rng(2), 4000, np.linspace(0, 100, 5)[:, None]

    def compared(x, y):
        old, new = (jc.fit(x[k], y[k]) for k in range(2))
        return new.test(old).pvalue < 0.05, new.test(old, [0, 1]).pvalue < 0.05, ~new.difference(old, 80.0).contains(0)

    sizes = np.array([0.05, 0.15])[:, None, None]
    x, y = (p + size * rng.normal(size=(runs, 2, 5, 2)) for size in (sizes, 0.02))
    assert_allclose(np.mean(jax.jit(jax.vmap(compared))(x, y), axis=1), 0.05, atol=0.012)


def test_objects_with_a_gap_are_dropped_on_request():
    ys = np.array([Y, 2 * Y, 3 * Y])
    ys[1, 2] = ys[2, [0, 6]] = np.nan
    u = np.linspace(0.01, 0.02, 7)
    fits = jc.fit_many(jc.Readings(X, u=0.1), ys, u_y=u, corr_xy=10 * u, missing="drop")
    for y, params in zip(ys, fits.params, strict=True):
        kept = ~np.isnan(y)
        assert_allclose(
            params, jc.fit(jc.Readings(X[kept], u=0.1), jc.Readings(y[kept], u=u[kept]), corr_xy=10 * u[kept]).params
        )
    assert fits.dropped == {1: [2], 2: [0, 6]} and fits[1:].dropped == {0: [2], 1: [0, 6]} and "3 in all" in repr(fits)


def test_a_certificates_error_that_leaves_no_scatter_is_doubted():
    p = np.arange(0, 101, 10.0)
    x = jc.Readings(p + 0.002 * np.cos(p), u=0.002)
    assert "state it as u_common" in " ".join(jc.fit(x, jc.Readings(p, u=0.01)).warnings())
    assert not jc.fit(x, jc.Readings(p, u_common=0.01)).warnings()


def test_paired_readings_say_that_a_new_one_counts_the_shared_scatter():
    rng = np.random.default_rng(0)
    true = np.arange(0, 101, 20.0)[:, None] + 0.15 * rng.normal(size=(6, 4))
    fit = jc.fit(true + 0.01 * rng.normal(size=(6, 4)), true + 0.002 * rng.normal(size=(6, 4)), paired=True)
    (warning,) = fit.warnings()
    assert "counts the scatter that x and y share" in warning
    assert float(warning.split(", or ")[1].split(". ")[0]) == pytest.approx(0.01, rel=0.3)


@pytest.mark.thorough
def test_pairing_is_judged_at_the_objects_level_when_scatter_has_no_constant_part():
    errors, true = np.random.default_rng(3).normal(size=(3, 30, 4)), np.linspace(50, 100, 30)[:, None]
    sides = (true * (1 + 1e-4 * true * (errors[k] + 0.6 * errors[2])) for k in (0, 1))
    fit = jc.fit(*(jc.Readings(each, variance_factors="two-component") for each in sides), paired=True)
    assert str(fit).count("sd 0 and CV") == 2 and "x and y share" not in " ".join(fit.warnings())


def test_no_result_prints_a_raw_array():
    fit = jc.fit(X, jc.Readings(Y, u=0.01))
    model = fit.linearised()
    results = [fit.test([0.3, 0.02]), fit.diagnostics(), fit.influence(), model, fit.budget("b"), fit.confint()]
    results += [jc.kenward_roger(lambda theta: theta[0] * jnp.eye(2), [1.0], [[0.1]])]
    results += [
        jc.Study({"a": jnp.ones(2)}, jnp.ones(2), jnp.ones(2), np.array(0), 9),
        jc.Coverage(jnp.ones(2), 0, 0, 9),
    ]
    assert [text for text in map(repr, results) if "rray(" in text or "dtype" in text or "float64" in text] == []
    assert repr(jc.Test(jnp.array(2.0), jnp.inf, np.float64(0.25))) == "Test(statistic=2, dof=inf, pvalue=0.25)"


def test_apply_gives_no_false_certainty():
    found = jc.fit(X, jc.Readings(Y, u=0.01)).band([5.0, 9.0])
    with pytest.raises(jc.InputError, match="IndexError"):
        found.apply(lambda values: values[2] - values[1])
    with pytest.warns(jc.CalibrationWarning, match="comes out as zero"):
        found.apply(lambda values: jnp.round(values, 2))


def test_two_functions_are_compared_only_if_they_are_the_same():
    functions = lambda x, p: p[0] + p[1] * x, lambda x, p: x * p[1] + p[0], lambda x, p: p[0] * x + p[1]
    first, same, other = (setup_of_curve(X, Y, each, start=[1.0, 1.0]) for each in functions)
    assert why_not_alike(first, same) is None and "other values" in why_not_alike(first, other)


def test_a_level_keeps_six_digits_and_those_that_its_result_resolves():
    pairs = (26.466666667, 3.5), (1234.5, 200), (10_000_000.25, 0.1), (0, 1)
    assert [level_text(*pair) for pair in pairs] == ["26.4667", "1234.5", "10000000.25", "0"]


APPLIED = {
    "a common error": lambda: jc.fit(LEVELS, jc.Readings(2 * LEVELS, u=0.1, u_dof=3, u_common=0.15)),
    "replicates": lambda: jc.fit(*replicated(0, unequal=True)),
    "an excess": lambda: jc.fit(*replicated(0, excess=0.5), excess=True),
    "each object's dof": lambda: jc.fit(samples.X, jc.Readings(samples.Y, u=samples.U_Y, u_dof=np.arange(5.0, 15))),
    "a sandwich": lambda: jc.fit(samples.X, samples.Y, sandwich=True),
}


@pytest.mark.parametrize("kind", [*list(APPLIED)[:1], *thorough(*list(APPLIED)[1:])])
def test_apply_gives_what_the_fit_gives_when_asked_directly(kind):
    fit, ends = APPLIED[kind](), np.array([1.0, 8.0])
    pair, old = fit.band(ends, 0.9, simultaneous=False), jc.fit(*replicated(1, unequal=True))
    slope = jax.tree.map(lambda each: each[1], fit.confint(0.9))
    routes = [
        (pair.apply(jnp.mean), fit.band(4.5, 0.9, simultaneous=False)),
        (pair.apply(lambda y: y / 7).apply(lambda y: y[1] - y[0]), slope),
        (fit.confint(0.9).apply(lambda p: p[0] + 4.5 * p[1]), fit.band(4.5, 0.9, simultaneous=False)),
        (fit.difference(old, ends).apply(jnp.mean), fit.difference(old, 4.5)),
        (fit.predict(4.5).apply(lambda y: y), fit.predict(4.5)),
        (fit.inverse(4.5).apply(lambda x: x), fit.inverse(4.5)),
    ]
    for found, direct in routes:
        for name in ("value", "u", "lower", "upper", "dof"):
            assert_allclose(getattr(found, name), getattr(direct, name), rtol=1e-8, err_msg=name)
    assert_allclose(fit.band(ends).apply(jnp.mean).dof, fit.dof)


@jax.custom_vjp
def _doubled(values):
    return 2 * values


_doubled.defvjp(lambda values: (2 * values, None), lambda _, change: (2 * change,))


def _sum_of_low(values):
    return jax.lax.fori_loop(0, jnp.sum(values < 0.55), lambda k, total: total + values[k], 0.0)


def test_apply_takes_a_function_that_has_only_one_mode_of_derivative():
    predicted = jc.fit(X, jc.Readings(Y, u=0.01)).predict([5.0, 10.0, 20.0])
    assert_allclose(predicted.apply(_sum_of_low).u, predicted.cov[:2, :2].sum() ** 0.5)
    assert_allclose(predicted.apply(_doubled).u, 2 * predicted.u)
    with pytest.raises(jc.InputError, match="apply cannot differentiate"):
        predicted.apply(lambda values: jax.lax.while_loop(lambda v: v[0] < 9, _doubled, values))


def test_apply_takes_a_rule_that_calls_numpy():
    sine = jax.custom_jvp(jnp.sin)
    sine.defjvp(lambda given, changes: (sine(given[0]), np.cos(given[0]) * changes[0]))
    predicted = jc.fit(X, jc.Readings(Y, u=0.01)).predict([5.0, 10.0, 20.0])
    assert_allclose(predicted.apply(sine).u, np.cos(predicted.value) * predicted.u)


@pytest.mark.thorough
def test_apply_goes_through_the_inverse_of_a_fit():
    fit = jc.fit(X, jc.Readings(Y, u=0.01))
    predicted = fit.predict([5.0, 10.0, 20.0])
    back = predicted.apply(lambda y: fit.inverse(y).value)
    assert_allclose([back.value, back.u], [[5, 10, 20], predicted.u / fit.params[1]])


def test_in_a_chain_of_functions_a_value_without_a_slope_spoils_only_what_uses_it():
    predicted = jc.fit(X, Y).predict([5.0, 10.0, 20.0])
    roots = predicted.apply(lambda v: jnp.sqrt(v - 0.45))
    chained = roots.apply(lambda v: jnp.stack([v[0] + v[1], v[1], v[2]]))
    assert np.all(np.isnan([chained.lower[0], chained.dof[0]]))
    for field in ("lower", "upper", "dof"):
        assert_allclose(getattr(chained, field)[1:], getattr(roots, field)[1:], equal_nan=False)


def test_an_unknown_uncertainty_stays_unknown():
    doubled = jc.fit(X[:2], Y[:2]).predict([5.0, 10.0, 20.0]).apply(lambda v: 2 * v)
    assert np.all(np.isfinite(doubled.value)) and np.all(
        np.isnan([doubled.u, doubled.lower, doubled.upper, doubled.dof])
    )


def test_apply_follows_welch_and_satterthwaite_through_the_new_readings_errors():
    """A mean of two readings halves their own variance, and keeps the common one. A difference cancels that."""
    y = jc.Readings(2 * LEVELS, u=0.1, u_common=0.15, u_dof={"u": 3, "u_common": 5})
    both = jc.fit(LEVELS, y).inverse([11.0, 11.0])
    own, common = 0.1**2 * (1 / 10 + 1 / 2), 2 * 0.15**2
    assert_allclose(both.apply(jnp.mean).dof, (own + common) ** 2 / (own**2 / 3 + common**2 / 5))
    assert_allclose(both.apply(lambda x: x[1] - x[0]).dof, 3)


@pytest.mark.parametrize("offset", [0, 3e4, 1e7])
def test_a_test_of_drift_holds_far_from_zero(offset):
    x = np.arange(12.0)
    ys, design = 1 + 2 * x + 0.1 * np.random.default_rng(0).normal(size=(2, 12)), np.vander(x - x.mean(), 3)
    expected = np.sum((design @ np.linalg.lstsq(design, ys[0] - ys[1])[0]) ** 2) / 0.02 / 3
    new, old = (jc.fit(x + offset, jc.Readings(y, u=0.1), jc.models.polynomial(2)) for y in ys)
    assert_allclose([new.test(old).statistic, old.test(new, np.eye(3)).statistic], expected, rtol=1e-7)


def test_a_test_of_drift_against_an_exact_fit_is_that_of_its_parameters():
    fit, exact = jc.fit(samples.X, samples.Y), jc.fit(samples.X, 6 - 0.5 * samples.X)
    assert_allclose([fit.test(exact), exact.test(fit)], [fit.test([6, -0.5])] * 2, rtol=1e-9)
    for other, words in ((exact, "both are exact"), (jc.fit([1, 2], [3, 5]), "one has none")):
        with pytest.raises(jc.InputError, match=words):
            exact.test(other)


@pytest.mark.thorough
@pytest.mark.parametrize("written", [False, True], ids=["built in", "formula"])
def test_a_test_of_drift_is_the_likelihood_ratio_on_a_nearly_straight_exponential(written):
    rng, curve = np.random.default_rng(0), 15 * np.expm1(0.02 * LEVELS)
    model = {"model": jc.models.exponential}
    if written:
        model = {"model": jc.models.formula("a + b * exp(c * x)"), "start": [-15, 15, 0.02]}

    def chi2(x, y):
        def at(rate):
            return np.linalg.lstsq(np.column_stack([np.ones_like(x), np.expm1(rate * x) / rate]), y)[1][0] / 0.03**2

        return optimize.minimize_scalar(at, bounds=(-0.3, 0.31), method="bounded").fun

    for gain in [1, 1.03] * 10:
        ys = [each * curve + 0.03 * rng.normal(size=10) for each in (gain, 1)]
        new, old = (jc.fit(LEVELS, jc.Readings(y, u=0.03), **model) for y in ys)
        ratio = chi2(np.tile(LEVELS, 2), np.concatenate(ys)) - sum(chi2(LEVELS, y) for y in ys)
        assert_allclose(3 * new.test(old).statistic, ratio, rtol=0.02)
        assert_allclose(new.test(old), old.test(new))
