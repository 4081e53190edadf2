"""Covariances with parameters of their own, against R's nlme, dense algebra and differences.

The data in covariance_cases.json are simulated. With exact x their params, stderr and theta are those of nlme's gls or
lme by REML; the other figures come from dense NumPy, which agrees with nlme to 2e-6.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import thorough

import jaxcal as jc
from jaxcal.runtime.compiling import jit_quickly

CASES = json.loads(Path(__file__).with_name("covariance_cases.json").read_text("utf-8"))
CORRELATIONS = {"rho": (0, 1), "corr": (-1, 1)}


def written(name):
    """The covariance of a case as a user would write it."""
    case = {key: np.array(value) for key, value in CASES[name].items()}
    x = case["x"]
    if name.startswith("serial"):
        times = case.get("time", np.arange(len(x), dtype=float))
        return lambda theta, level: theta["sd"] ** 2 * theta["rho"] ** np.abs(times[:, None] - times)
    if name.startswith("power"):
        return lambda theta, level: (theta["sd"] * jnp.abs(x if name == "power_of_x" else level) ** theta["power"]) ** 2

    def random_lines(theta, level):
        offset, gain = theta["offset"], theta["gain"]
        of_day = offset**2 + gain**2 * np.outer(x, x) + theta["corr"] * offset * gain * (x[:, None] + x)
        return theta["sd"] ** 2 * np.eye(len(x)) + (case["day"][:, None] == case["day"]) * of_day

    return random_lines


def covariance(name, factor=1):
    start = {key: value * factor for key, value in CASES[name]["theta"].items()}
    start |= {key: min(start[key], 0.99) for key in start.keys() & CORRELATIONS}
    return jc.Covariance(written(name), start, {key: CORRELATIONS[key] for key in start.keys() & CORRELATIONS})


def fit_of(name, y=None, **stated):
    case = CASES[name]
    x = jc.Readings(case["x"], u=case["u_x"]) if case["u_x"] else case["x"]
    return jc.fit(x, jc.Readings(case["y"] if y is None else y, **stated), jc.models.polynomial(case["degree"]))


def serial(name="serial"):
    return fit_of(name, cov=jc.Covariance.serial(CASES[name].get("time")))


def assert_is_the_case(fit, name):
    case = CASES[name]
    estimates = {
        "params": fit.params,
        "stderr": fit.stderr,
        "stderr_adjusted": np.sqrt(np.diagonal(fit.cov_adjusted)),
        "dof": fit.confint().dof,
    }
    for key, values in estimates.items():
        assert_allclose(values, case[key], rtol=1e-6, err_msg=key)
    assert fit.components == pytest.approx({f"y {key}": value for key, value in case["theta"].items()}, rel=1e-6)


@pytest.mark.parametrize("name", ["power_of_x", *thorough(*(name for name in CASES if name != "power_of_x"))])
def test_a_users_function_agrees_with_nlme_also_from_wrong_starts(name):
    for factor in (1, 10, 0.1):
        assert_is_the_case(fit_of(name, cov=covariance(name, factor)), name)


@pytest.mark.parametrize("name", ["serial", *thorough("serial_times", "serial_times_noisy_x")])
def test_serial_errors_need_no_start(name):
    assert_is_the_case(serial(name), name)


@pytest.mark.thorough
def test_the_unit_and_the_origin_of_the_times_change_only_rho():
    days = serial("serial_times")
    seconds = fit_of("serial_times", cov=jc.Covariance.serial(1.7e9 + 86400 * np.array(CASES["serial_times"]["time"])))
    assert_allclose(seconds.confint().upper, days.confint().upper, rtol=1e-9)
    assert_allclose(seconds.components["y rho"] ** 86400, days.components["y rho"], rtol=1e-8)


def test_a_power_needs_no_start_and_no_replicates():
    fit = fit_of("power_of_level", variance_factors="power")
    assert_is_the_case(fit, "power_of_level")
    sd, power = fit.components["y sd"], fit.components["y power"]
    assert_allclose(fit.variances, [0, sd**2])
    of_reading = (fit.inverse(30.0, replicates=4).u ** 2 - fit.inverse(30.0, u=0).u ** 2) * fit.params[1] ** 2
    assert_allclose(of_reading, (sd * 30**power) ** 2 / 4, rtol=1e-6)


@pytest.mark.thorough
def test_a_power_from_replicates_is_that_of_the_single_readings():
    """The likelihood of means and sums of squares is that of the readings, which nlme was given."""
    x, y = (np.array(CASES["power_of_level"][key]) for key in "xy")
    levels = np.unique(x)
    fit = jc.fit(levels, jc.Readings([y[x == level] for level in levels], variance_factors="power"))
    assert_is_the_case(fit, "power_of_level")
    assert 0.01 < fit.diagnostics().lack_of_fit.pvalue < 1


def answers(fit):
    tests, budget = fit.diagnostics(), fit.budget(-1)
    of_fit = fit.params, fit.cov_adjusted, fit.dof, fit.scale, fit.x_true, fit.y_true, fit.chi2_at(1.001 * fit.params)
    return *of_fit, tests.standardised_residuals, tests.leverage, tests.value_bias, budget.variances["y cov"]


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"second_order": True}, {"excess": True}], ids=str)
def test_the_fast_form_equals_the_dense_one_in_any_order_and_beside_other_errors(options):
    case, order = CASES["serial_times_noisy_x"], np.random.default_rng(0).permutation(40)
    x, y, times = (np.array(case[key])[order] for key in ("x", "y", "time"))
    dense = jc.Covariance(
        lambda theta, level: theta["sd"] ** 2 * theta["rho"] ** np.abs(times[:, None] - times),
        {"sd": 0.1, "rho": 0.5},
        {"rho": (0, 1)},
    )
    fast, slow = (
        jc.fit(jc.Readings(x, u=0.05), jc.Readings(y, cov=cov, u_common=0.03), jc.models.polynomial(2), **options)
        for cov in (jc.Covariance.serial(times), dense)
    )
    for mine, theirs in zip(answers(fast), answers(slow), strict=True):
        assert_allclose(mine, theirs, rtol=1e-6, atol=1e-9)


@pytest.mark.thorough
def test_serial_errors_of_both_instruments_equal_the_dense_ones():
    rng, lags = np.random.default_rng(3), np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    true = rng.uniform(-3, 3, 60)
    x, y = (z + 0.05 * np.linalg.cholesky(rho**lags) @ rng.normal(size=60) for z, rho in ((true, 0.3), (true**2, 0.7)))
    dense = jc.Covariance(lambda t, level: t["sd"] ** 2 * t["rho"] ** lags, {"sd": 0.1, "rho": 0.5}, {"rho": (-1, 1)})
    fast, slow = (
        jc.fit(jc.Readings(x, cov=cov), jc.Readings(y, cov=cov), jc.models.polynomial(2))
        for cov in (jc.Covariance.serial(), dense)
    )
    assert_allclose([*fast.components.values()], [*slow.components.values()], rtol=1e-6)
    assert_allclose(fast.confint().upper, slow.confint().upper, rtol=1e-7)


def test_kenward_roger_of_the_linearised_model_is_the_fits_own_inference():
    fit = serial()
    model = fit.linearised()
    assert_allclose(model.theta, [fit.components[name] for name in model.names])
    again = jit_quickly(lambda: jc.kenward_roger(model.phi, model.theta, model.theta_cov))()
    for name in ("cov_adjusted", "dof", "scale"):
        assert_allclose(getattr(again, name), getattr(fit, name), rtol=1e-7)

    def restricted_loglik(sd, rho):
        z = sd**2 * rho ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
        a, w = (np.linalg.solve(np.linalg.cholesky(z), each) for each in (model.design, model.misclosure))
        return -(np.linalg.slogdet(z)[1] + np.linalg.slogdet(a.T @ a)[1] + np.linalg.lstsq(a, w)[1][0]) / 2

    assert_allclose(model.loglik([0.5, 0.2]), restricted_loglik(0.5, 0.2), rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("name, stated", [("serial", "cov"), ("power_of_level", "variance_factors")])
def test_derivatives_in_the_readings_match_differences(name, stated):
    keywords = {stated: jc.Covariance.serial() if stated == "cov" else "power"}

    def figures(y):
        fit = fit_of(name, y, **keywords)
        return jnp.stack([fit.params[1], fit.confint().upper[1], *fit.components.values()])

    y = np.array(CASES[name]["y"])
    direction = 1e-5 * np.random.default_rng(0).normal(size=len(y))
    derivative = jit_quickly(jax.jacrev(figures))(y) @ direction
    assert_allclose(derivative, (figures(y + direction) - figures(y - direction)) / 2, rtol=1e-5)


def test_the_summary_gives_each_estimate_with_its_uncertainty():
    fit = serial()
    sd, rho = np.sqrt(np.diagonal(fit.linearised().theta_cov))
    assert f"y sd = 0.311 (u {sd:.2g}), y rho = 0.722 (u {rho:.2g})" in str(fit)
    assert fit.warnings() == []


def test_it_says_when_drift_cannot_be_told_from_the_curve():
    x = np.arange(12.0)
    walk = np.cumsum(np.cumsum(np.random.default_rng(4).normal(size=12)))
    fit = jc.fit(x, jc.Readings(2 * x + walk, cov=jc.Covariance.serial()))
    assert fit.components["y rho"] == pytest.approx(0.995)
    assert "y rho is on its bound" in str(fit) and any("too short to tell drift" in each for each in fit.warnings())
    assert np.all(fit.confint().dof >= 1)


def test_an_exact_fit_is_said_to_be_one():
    x = np.linspace(1, 10, 14)
    assert any("the fit is exact" in each for each in jc.fit(x, DRIFTING.replace(values=1 + 2 * x)).warnings())


@pytest.mark.thorough
def test_errors_that_are_not_there_are_estimated_as_zero():
    x, y = (
        CASES["serial"]["x"],
        1 + 2 * np.array(CASES["serial"]["x"]) + 0.01 * np.random.default_rng(0).normal(size=40),
    )
    plain = jc.fit(x, jc.Readings(y, u=0.1))
    for cov in jc.Covariance.serial(), covariance("serial"):
        fit = jc.fit(x, jc.Readings(y, u=0.1, cov=cov))
        assert_allclose([fit.params, fit.stderr], [plain.params, plain.stderr], rtol=1e-6)
        assert abs(fit.components["y sd"]) < 1e-5 and "is on its bound, zero" in fit.warnings()[0]
        assert np.all(fit.confint().upper > plain.confint().upper)


@pytest.mark.thorough
def test_a_new_reading_has_the_functions_variance_or_the_user_is_asked():
    fit = fit_of("power_of_level", cov=covariance("power_of_level"))
    built_in = fit_of("power_of_level", variance_factors="power")
    assert_allclose(fit.inverse(30.0).upper, built_in.inverse(30.0).upper, rtol=1e-8)
    relative = jc.Covariance(lambda theta, level: theta["v"] * level / level.mean(), {"v": 1.0})
    for cov in covariance("power_of_x"), relative:
        fit = fit_of("power_of_x", cov=cov)
        with pytest.raises(jc.InputError, match="gives no variance for a new reading.* as u"):
            fit.inverse(30.0)
        assert np.isfinite(fit.inverse(30.0, u=1).upper)


FAULTS = {
    "cannot be traced.*jax.numpy": lambda theta, level: np.exp(theta["a"]) * np.ones(30),
    "cannot be traced.*KeyError": lambda theta, level: theta["c"] * level,
    r"shape \(\): it must give the variances \(30,\)": lambda theta, level: theta["a"],
    "at its start is not positive definite.*negative": lambda theta, level: theta["a"] * (level - 20),
    "at its start is not positive definite.*indefinite": lambda theta, level: theta["a"] * (2 - jnp.eye(30)),
    "at its start is not positive definite.*asymmetric": lambda theta, level: theta["a"] * jnp.tri(30),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_function_is_refused(message):
    with pytest.raises(jc.InputError, match=message):
        fit_of("power_of_x", cov=jc.Covariance(FAULTS[message], {"a": 1.0}))


INSEPARABLE = {
    "a product": lambda theta, level: theta["a"] * theta["b"] * jnp.ones(30),
    "no effect": lambda theta, level: theta["a"] * jnp.ones(30),
    "the intercept's part": lambda theta, level: theta["a"] * jnp.eye(30) + theta["b"],
}


@pytest.mark.parametrize("kind", thorough(*INSEPARABLE))
def test_parameters_that_the_data_cannot_separate(kind):
    with pytest.raises(jc.FitError, match=r"cannot separate the parameters of the covariance \(y a, y b\)"):
        fit_of("power_of_x", cov=jc.Covariance(INSEPARABLE[kind], {"a": 1.0, "b": 1.0}))


X, Y = np.arange(1.0, 9), 2 * np.arange(1.0, 9) + np.cos(np.arange(8))
DRIFTING = jc.Readings(Y, cov=jc.Covariance.serial())
REFUSALS = {
    "must be a dict from name to value": lambda: jc.Covariance(jnp.add, [1.0]),
    "a in start is 2: it lies outside its bounds": lambda: jc.Covariance(jnp.add, {"a": 2}, {"a": (0, 1)}),
    "a dict from some of a": lambda: jc.Covariance(jnp.add, {"a": 2}, {"b": (0, 1)}),
    "give it as Covariance": lambda: jc.Readings(Y, cov=jnp.add),
    "times has 3 values": lambda: jc.Readings(Y, cov=jc.Covariance.serial([1, 2, 3])),
    "with times it cannot be negative": lambda: jc.Covariance.serial(X, rho=-0.2),
    "need the same times": lambda: jc.fit(jc.Readings(X, cov=jc.Covariance.serial(X)), DRIFTING),
    "rescale cannot be combined": lambda: jc.fit(X, DRIFTING, rescale=True),
    "sandwich cannot be combined": lambda: jc.fit(X, DRIFTING, sandwich=True),
    "only 1 degrees of freedom": lambda: jc.fit(X[:3], jc.Readings(Y[:3], variance_factors="power")),
    "With a blank": lambda: jc.Readings(X - 1, variance_factors="power"),
    "choice of a degree": lambda: jc.select_degree(X, DRIFTING),
    "their true sd and rho": lambda: jc.Instrument(cov=jc.Covariance.serial()),
    "leave resample out": lambda: jc.bootstrap(0, serial(), 10, resample=True),
    "Covariance": lambda: jc.kenward_roger(lambda theta: theta[None] ** 2, [1.0], [[0.1]]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(jc.InputError, match=message):
        REFUSALS[message]()


@pytest.mark.parametrize("name, remedy", [("serial", "Covariance.serial"), ("power_of_level", "'power'")])
@pytest.mark.thorough
def test_remedied_chooses_them_and_keeps_the_scatter_in_a_prediction(name, remedy):
    plain = fit_of(name)
    mended = plain.remedied()
    assert remedy in plain.warnings()[0] and remedy in mended.remedies[0] and mended.warnings() == []
    assert_is_the_case(mended, name)
    at = mended.band(5.0)
    sd = mended.components["y sd"] * at.value ** mended.components.get("y power", 0)
    assert_allclose(mended.predict(5.0).u, np.hypot(at.u, sd), rtol=1e-9)
    assert_allclose(sum(mended.budget(x=5.0).variances.values()), at.u**2 + sd**2, rtol=1e-9)


def test_a_drift_behind_noise_in_x_is_seldom_called_a_bend_and_a_bend_still_is():
    rng, x = np.random.default_rng(0), np.linspace(1, 10, 50)
    drift = np.linalg.cholesky(0.04 * 0.9 ** np.abs(np.subtract.outer(np.arange(50), np.arange(50))))

    def share_of_bends(errors):
        readings = (jc.Readings(x + 0.05 * rng.normal(size=50), u=0.05) for _ in range(200))
        warned = (jc.fit(each, 1 + 2 * x + errors()).warnings() for each in readings)
        return np.mean([any("the residuals bend" in warning for warning in each) for each in warned])

    bend = ((x - 5.5) / 4.5) ** 2
    assert share_of_bends(lambda: drift @ rng.normal(size=50)) < 0.06
    assert share_of_bends(lambda: 0.4 * bend) > 0.85
    assert share_of_bends(lambda: 2.4 * bend + 0.2 * rng.normal(size=50)) > 0.95


@pytest.mark.thorough
def test_a_drift_that_noise_in_x_hides_is_not_taken_for_an_excess():
    """Neither series is plain enough for the warning of drift."""
    rng, x = np.random.default_rng(1), np.linspace(1, 10, 50)
    errors = np.convolve(rng.normal(size=51), [0.2, 0.04], "valid")
    for signs, remedy in ((1, "Covariance.serial"), ((-1) ** np.arange(50), "excess=True")):
        plain = jc.fit(jc.Readings(x, u=0.05), 1 + 2 * x + signs * errors)
        (warning,) = plain.warnings()
        assert warning.startswith("lack of fit") and remedy in warning
        assert remedy in plain.remedied().remedies[0]
