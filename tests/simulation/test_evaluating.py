"""Scenarios, the comparison of estimators, and replaying a run."""

import copy
import pickle
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from samples import LEVELS
from scipy import stats

import jaxcal as jc
from jaxcal.runtime.compiling import jit_quickly
from jaxcal.simulation import batches, schedules

RUNS = 6000


def sample(key, n, sd):
    return 5 + sd * jax.random.normal(key, (n,))


def student(data, key):
    return {"value": data.mean(), "u": data.std(ddof=1) / len(data) ** 0.5, "dof": len(data) - 1}


def fragile(data, key):
    """It fails in one run of ten, whatever the data."""
    return jnp.where(jax.random.uniform(key) < 0.1, jnp.nan, data[0] + 0.5)


RNG = np.random.default_rng(0)
SCENARIO = jc.Scenario(sample, 5.0, {"n": [4, 9], "sd": [1, 2.5]})
ESTIMATORS = {"mean": student, "fragile": fragile}
LINE = jc.Experiment(LEVELS, [1.0, 2.0], jc.Instrument(0.1, 3), jc.Instrument(0.2, 3))


@pytest.fixture(scope="module")
def found():
    return jc.evaluate(0, SCENARIO, ESTIMATORS, RUNS, keep=True)


def rows_of(found, name):
    return pd.DataFrame(found.table()).query("estimator == @name")


def test_the_measures_agree_with_closed_forms(found):
    rows = rows_of(found, "mean")
    n, se = rows.n, rows.sd / np.sqrt(rows.n)
    width = 2 * stats.t.ppf(0.975, n - 1) * se * stats.chi.mean(n - 1) / np.sqrt(n - 1)
    expected = {"bias": 0, "empirical_se": se, "model_se": se, "rmse": se, "coverage": 0.95, "width": width}
    for name, value in expected.items():
        assert np.all(np.abs(rows[name] - value) < 3.5 * rows[f"{name}_mcse"]), name
    assert_allclose(rows.empirical_se_mcse, se / np.sqrt(2 * RUNS), rtol=0.07)
    assert list(rows.n) == [4, 4, 9, 9] and list(rows.sd) == [1, 2.5, 1, 2.5] and not rows.failures.any()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_measures_agree_with_numpy_on_the_kept_runs(found, name):
    for place, (_, row) in enumerate(rows_of(found, name).iterrows()):
        good = ~np.isnan(found.values[name]["value"][place])
        kept = {key: values[place][good] for key, values in found.values[name].items()}
        errors, sd = kept["value"] - 5, kept["value"].std(ddof=1)
        rmse = np.sqrt(np.mean(errors**2))
        expected = {
            "bias": (errors.mean(), stats.sem(errors)),
            "empirical_se": (sd, stats.sem((errors - errors.mean()) ** 2) / (2 * sd)),
            "rmse": (rmse, stats.sem(errors**2) / (2 * rmse)),
        } | dict.fromkeys(("model_se", "coverage", "width"), (np.nan, np.nan))
        if "u" in kept:
            covers, widths = (kept["lower"] <= 5) & (kept["upper"] >= 5), kept["upper"] - kept["lower"]
            model = np.sqrt(np.mean(kept["u"] ** 2))
            expected["model_se"] = model, stats.sem(kept["u"] ** 2) / (2 * model)
            expected |= {"coverage": (covers.mean(), stats.sem(covers)), "width": (widths.mean(), stats.sem(widths))}
        assert_allclose([(row[key], row[f"{key}_mcse"]) for key in expected], list(expected.values()), rtol=1e-9)
        assert row.failures == np.sum(~good) and (500 < row.failures < 700) == (name == "fragile")


def test_a_difference_is_paired_over_the_runs_that_both_have(found):
    first, second = (found.values[name]["value"] - 5 for name in ("fragile", "mean"))
    table = found.difference("fragile", "mean")
    for name, values in {"bias": first - second, "mse": first**2 - second**2}.items():
        assert_allclose(table[name], np.nanmean(values, axis=1), rtol=1e-9)
        assert_allclose(table[f"{name}_mcse"], stats.sem(values, axis=1, nan_policy="omit"), rtol=1e-9)
    assert table["runs"].tolist() == np.sum(~np.isnan(first), axis=1).tolist() and np.isnan(table["coverage"]).all()
    assert_allclose(found.difference("mean", "fragile")["bias"], -table["bias"])


def test_a_replayed_run_reproduces_its_estimates_and_its_failure(found):
    data = found.replay(5000, n=9, sd=1)
    assert_allclose(data.mean(), found.values["mean"]["value"][2, 5000], rtol=1e-13)
    failed = [run for run in found.failed_runs["fragile"] if (run["n"], run["sd"]) == (9, 2.5)]
    assert [run["run"] for run in failed] == np.flatnonzero(np.isnan(found.values["fragile"]["value"][3]))[:10].tolist()
    assert np.isnan(fragile(found.replay(**failed[0]), found.replay_key(**failed[0])))
    assert found.failed_runs["mean"] == []
    for other in (copy.deepcopy(found), pickle.loads(pickle.dumps(found))):
        assert_allclose(other.replay(5000, n=9, sd=1), data)
    for wrong, message in [({"n": 9}, "which sd"), ({"n": 5, "sd": 1}, "n is 5"), ({"n": 9, "sdd": 1}, "mean 'sd'")]:
        with pytest.raises(jc.InputError, match=message):
            found.replay(0, **wrong)


def test_it_prints_and_plots(found):
    assert "fragile first failed in {'run'" in str(found) and "Array" not in str(found)
    ax = jc.plot.evaluation(found, "rmse", Figure().subplots())
    assert_allclose(ax.containers[0].lines[0].get_ydata().astype(float), rows_of(found, "mean").rmse)


def test_numbers_share_a_program_and_shapes_or_words_get_their_own(as_long_studies):
    def generate(key, n, shift, law):
        return shift + getattr(jax.random, law)(key, (n,))

    scenario = jc.Scenario(generate, conditions={"n": [2, 3], "shift": [0, 10, 20], "law": ["normal", "exponential"]})

    def statistic(data, condition, key):
        return data.sum() / condition["n"] - condition["shift"]

    with mock.patch.object(batches, "lower", wraps=batches.lower) as lower:
        found = jc.study(0, scenario, statistic, 3000)
    assert lower.call_count == 4
    assert np.all(np.abs(found.mean - np.tile([0, 1], 6)) < 4 * found.stderr)


def test_an_evaluation_resumes(found, tmp_path):
    def stop(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    keywords = {"keep": True, "checkpoint": tmp_path / "state.npz"}
    with pytest.raises(KeyboardInterrupt):
        jc.evaluate(0, SCENARIO, ESTIMATORS, RUNS, progress=stop, **keywords)
    again = jc.evaluate(0, SCENARIO, ESTIMATORS, RUNS, **keywords)
    assert str(again) == str(found) and again.failed_runs == found.failed_runs
    with pytest.raises(jc.InputError, match="another study"):
        jc.evaluate(0, jc.Scenario(sample, 5.1, {"n": [4, 9], "sd": [1, 2.5]}), ESTIMATORS, RUNS, **keywords)


@pytest.mark.thorough
def test_fits_of_an_experiments_replicates_with_and_without_the_adjustment():
    estimators = {
        "adjusted": lambda data, key: jc.fit(*data),
        "Wald": lambda data, key: jc.fit(*data, wald=True),
        "first readings": lambda data, key: jnp.polyfit(data[0].values[:, 0], data[1].values[:, 0], 1)[::-1],
    }
    found = jc.evaluate(0, LINE, estimators, 4000, keep=True)
    table, wald = pd.DataFrame(found.table()), found.values["Wald"]
    assert list(table.parameter) == ["a", "b"] * 3 and np.all(np.abs(table.coverage[:2] - 0.95) < 0.012)
    assert_allclose(wald["upper"] - wald["value"], stats.norm.ppf(0.975) * found.values["adjusted"]["u"], rtol=1e-9)
    difference = found.difference("adjusted", "Wald")
    assert np.all(difference["coverage"] > 3 * difference["coverage_mcse"])
    assert_allclose(jc.fit(*found.replay(1234)).confint().upper, found.values["adjusted"]["upper"][1234], rtol=1e-8)


@pytest.mark.thorough
def test_implicit_and_multivariate_fits_are_estimators():
    angles, reference = np.linspace(0, 6, 12), np.linspace(-1, 1, 12)[:, None]

    def generate(key):
        errors = 0.02 * jax.random.normal(key, (13, 4))
        circle = 2 * np.column_stack([np.cos(angles), np.sin(angles)]) + errors[1:, :2]
        return circle, reference * np.array([1, 3]) + errors[1:, 2:], 2 * np.array([1, 3]) + errors[0, 2:]

    def radius(data, key):
        return jc.fit_implicit(lambda z, r: z @ z - r[0] ** 2, [jc.Readings(z, u=0.02) for z in data[0].T], [1.0])

    def amount(data, key):
        return jc.multivariate.fit_classical(data[1], reference).gls(data[2])

    table = jc.evaluate(0, jc.Scenario(generate, 2.0), {"radius": radius, "amount": amount}, 3000).table()
    assert np.all(np.abs(table["coverage"] - 0.95) < 0.015) and not table["failures"].any()


@pytest.mark.parametrize(
    ("scenario", "estimator", "message"),
    [
        (lambda: jc.Scenario(lambda key: np.random.default_rng(int(key)).normal(), 0), student, "generate cannot be"),
        (lambda: jc.Scenario(lambda key, rng=RNG: rng.normal(size=5), 0), student, "random numbers from NumPy"),
        (lambda: jc.Scenario(lambda key: None, 0), student, "generate returned nothing"),
        (lambda: jc.Scenario(sample, 5, {"n": [4], "sdd": [1]}), student, "no condition 'sdd'. Did you mean 'sd'"),
        (lambda: jc.Scenario(sample, 5, {"n": [4]}), student, "generate needs 'sd'"),
        (lambda: jc.Scenario(sample, lambda m: m, {"n": [4], "sd": [1]}), student, "truth needs 'm'"),
        (lambda: jc.Scenario(sample, conditions={"n": [4], "sd": [1]}), student, "no truth"),
        (lambda: jc.Scenario(lambda key, bias: bias, 0, {"bias": [1]}), student, "cannot be called 'bias'"),
        (lambda: SCENARIO, lambda data, key: data[:2], r"'own'.* shape \(2,\), and the truth has \(\)"),
        (lambda: SCENARIO, lambda data, key: float(data[0]), "'own' cannot be traced"),
        (lambda: SCENARIO, lambda data: data[0], "'own' raised TypeError: .* but 2 were given"),
        (lambda: SCENARIO, lambda data, key: {"estimate": data[0]}, "'own'.*dict of estimate"),
        (lambda: jc.Grid(LINE, {"fit.excess": [True]}), student, "no axis of the fit"),
    ],
)
def test_refusals_come_before_the_first_run(scenario, estimator, message):
    with mock.patch.object(schedules.Schedule, "run", None), pytest.raises(jc.InputError, match=message):
        jc.evaluate(0, scenario(), {"own": estimator}, 10)


@pytest.mark.thorough
def test_a_study_counts_its_own_nan_and_replays_the_readings_behind_their_statistics():
    def statistic(fit, experiment, key):
        return {"fit": jnp.append(fit.params, fit.variances), "own": jnp.sqrt(fit.params[1] - 1.97)}

    with pytest.warns(jc.CalibrationWarning, match="NaN in up to"):
        found = jc.study(0, jc.Grid(LINE, {"params.a": [0, 3]}), statistic, 2000, keep=True)
    lost = found.values["fit"][..., 1] < 1.97
    assert found.nans["own"].tolist() == lost.sum(axis=1).tolist() and not found.nans["fit"].any()
    assert_allclose(found.mean["own"], np.nanmean(found.values["own"], axis=1))
    assert_allclose(found.mean["fit"][:, 0], [0, 3], atol=0.02)
    run = found.failed_runs[-1]
    assert run == {"run": np.flatnonzero(lost[1])[9], "params.a": 3}
    fit = jc.fit(*(np.asarray(side.values) for side in found.replay(**run)))
    assert_allclose(np.append(fit.params, fit.variances), found.values["fit"][1, run["run"]], rtol=1e-8)


def test_a_grid_spreads_any_number_of_objects_as_the_given_ones_are():
    for spread in (np.linspace, np.geomspace):
        grid = jc.Grid(LINE.replace(x_true=spread(1, 100, 5)), {"objects": [3, 8]})
        for (experiment, _), count in zip(grid, [3, 8], strict=True):
            assert_allclose(experiment.x_true, spread(1, 100, count))
    ((from_the_ends, _),) = jc.Grid(LINE.replace(x_true=[1, 9]), {"objects": [3]})
    assert from_the_ends.x_true.tolist() == [1, 5, 9]
    with pytest.raises(jc.InputError, match="'c'"):
        jc.Grid(LINE, {"params.c": [1]})


def test_parameters_are_paired_by_name_or_with_a_warning():
    def generate(key):
        return np.arange(5.0), 1 + 2 * np.arange(5.0) + 1e-3 * jax.random.normal(key, (5,))

    line = {"own": lambda data, key: jc.passing_bablok(*data)}
    table = jc.evaluate(0, jc.Scenario(generate, {"slope": 2, "intercept": 1}), line, 10).table()
    assert np.abs(table["bias"]).max() < 0.01
    alone = jc.evaluate(0, jc.Scenario(generate, {"slope": 2}), line, 10).table()
    for name in ("parameter", "bias", "coverage", "width"):
        assert alone[name].tolist() == table[name][:1].tolist()
    with pytest.raises(jc.InputError, match="only some of a, b, name those"):
        jc.evaluate(0, jc.Scenario(generate, 2), line, 10)
    with pytest.warns(jc.CalibrationWarning, match="a, b are paired by position with the truth's gain, offset"):
        jc.evaluate(0, jc.Scenario(generate, {"gain": 2, "offset": 1}), line, 10)
    with pytest.warns(jc.CalibrationWarning, match="does not use its key"):
        jc.evaluate(0, jc.Scenario(lambda key: np.ones(3), 1), {"mean": lambda data, key: data.mean()}, 10)


def test_a_truth_in_a_series_goes_by_its_labels():
    scenario = jc.Scenario(lambda key: jax.random.normal(key), pd.Series({"b": 2.0, "a": 1.0}))
    table = jc.evaluate(0, scenario, {"exact": lambda data, key: {"a": 1.0, "b": 2.0}}, 8).table()
    assert table["parameter"].tolist() == ["b", "a"] and not table["bias"].any()


def test_a_whole_number_in_a_condition_has_the_arithmetic_of_python():
    def generate(key, k, place):
        return 10**-k + jnp.array([0.0, 1.0])[place] + 0 * jax.random.normal(key)

    found = jc.study(0, jc.Scenario(generate, conditions={"k": [-3, 2], "place": [1]}), lambda data, *_: data, 8)
    assert_allclose(found.mean, [1001, 1.01])


def test_a_condition_keeps_its_column_beside_a_figure_of_the_same_name():
    table = jc.study(0, jc.Scenario(sample, conditions={"n": [4], "sd": [1, 3]}), lambda x, *_: x.mean(), 4000).table()
    assert table["condition.sd"].tolist() == [1, 3] and table["n"].tolist() == [4, 4]
    assert_allclose(table["sd"], [0.5, 1.5], rtol=0.05)


def test_a_constant_width_is_printed_without_its_rounding_error():
    known = {"z": lambda data, key: {"value": data.mean(), "u": 0.5}}
    assert str(jc.evaluate(0, jc.Scenario(sample, 5, {"n": [4], "sd": [1]}), known, 3000)).endswith(" 1.96")


def test_a_derivative_in_a_chance_is_refused_wherever_the_data_are_drawn():
    def in_a_scenario(chance):
        return jc.study(0, jc.Scenario(lambda key: jax.random.bernoulli(key, chance)), lambda x, *_: x, 4000).mean

    def in_one_data_set(chance):
        return jc.simulate(0, LINE.replace(y=jc.Instrument(0.2, 3, outlier_rate=chance, outlier_sd=2)))[1].values.var()

    assert jax.jit(in_a_scenario)(0.3) == pytest.approx(0.3, abs=0.03)
    for function, words in ((in_a_scenario, "Scenario's generate"), (in_one_data_set, "outlier_rate")):
        with pytest.raises(jc.InputError, match=f"no derivative.*{words}"):
            jax.eval_shape(jax.grad(function), 0.3)


def test_a_rate_has_no_second_derivative_and_a_mean_beside_it_keeps_its_own():
    def means(scale, *names):
        def statistic(z, *_):
            return [{"rate": scale * z > 1, "cube": scale**3 + z}[name] for name in names]

        return jc.study(0, jc.Scenario(lambda key: jax.random.normal(key)), statistic, 100).mean

    with pytest.raises(jc.InputError, match="only a first derivative"):
        jax.eval_shape(jax.grad(jax.grad(lambda scale: means(scale, "rate")[0])), 2.0)
    with pytest.warns(jc.CalibrationWarning, match="only a first derivative"):
        rate, cube = jit_quickly(jax.jacfwd(jax.jacfwd(lambda scale: means(scale, "rate", "cube"))))(2.0)
    assert np.isnan(rate) and cube == pytest.approx(12)
