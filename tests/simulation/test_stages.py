"""A short study runs in stages. An edit compiles only its own stage, and the runs are those of a long study."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import thorough

import jaxcal as jc
from jaxcal.simulation import bootstrapping, schedules

TWICE = jc.Instrument(0.1, replicates=2)
OF_ESTIMATOR = ["_search_one", "_describe_one"]


def line(objects):
    return jc.Experiment(np.linspace(1, 10, objects), [1.0, 2.0], TWICE, TWICE)


def stages_among(compilations):
    """The functions of the stages that were compiled or loaded."""
    keys = [entry[0] for entry in compilations if not isinstance(entry, str)]
    return [key[1].__name__ for key in keys if key[0] == "each"]


def test_one_estimator_serves_every_statistic_interval_and_size(compilations):
    jc.coverage(0, line(5), 100)
    assert [name for name in stages_among(compilations) if name in OF_ESTIMATOR] == OF_ESTIMATOR
    compilations.clear()
    jc.coverage(0, line(8), 3000, wald=True, interval="parameters")
    jc.study(0, [line(8), line(15)], lambda fit, *_: fit.params[1], 100)
    x, y = jc.simulate(0, line(8))
    jc.bootstrap(0, jc.fit(x, y), 100)
    jc.fit_many([x.values] * 20, [y.values] * 20)
    assert stages_among(compilations) and set(OF_ESTIMATOR).isdisjoint(stages_among(compilations))


def test_the_sets_that_need_the_safeguards_get_them_and_only_those_compile_them(compilations):
    noise = np.random.default_rng(0).normal(size=(2, 40, 7, 2))
    levels = np.linspace(1, 10, 7)[:, None]
    jc.fit_many(levels + 0.1 * noise[0], 2 * levels + 0.1 * noise[1])
    compilations.clear()
    sd = np.tile([0.1, 4.0], 20)[:, None, None]
    xs, ys = levels + sd * noise[0], 2 * levels + sd * noise[1]
    fits = jc.fit_many(xs, ys)
    assert stages_among(compilations) == ["_descend_one"]
    # Deming's slope, at the ratio of the pooled variances.
    for x, y, slope in zip(xs, ys, fits.params[:, 1], strict=True):
        ratio = y.var(axis=1).sum() / x.var(axis=1).sum()
        (xx, xy), (_, yy) = np.cov(x.mean(axis=1), y.mean(axis=1))
        gap = yy - ratio * xx
        assert_allclose(slope, (gap + np.sqrt(gap**2 + 4 * ratio * xy**2)) / (2 * xy), rtol=1e-7)


def test_a_few_sets_take_the_program_of_a_single_fit_and_get_the_numbers_of_many(compilations):
    x, y = (side.values for side in jc.simulate(0, line(8)))
    ys = [y + 0.01 * k * x**2 for k in range(20)]
    jc.fit(x, y)
    compilations.clear()
    few = jc.fit_many([x] * 3, ys[:3])
    assert [entry for entry in compilations if "estimate" in str(entry[0][:2])] == []
    assert set(OF_ESTIMATOR).isdisjoint(stages_among(compilations))
    many = jc.fit_many([x] * 20, ys)
    assert set(OF_ESTIMATOR) <= set(stages_among(compilations))
    assert_allclose([few.params, few.stderr], [many.params[:3], many.stderr[:3]], rtol=1e-9)


def test_an_estimator_that_is_added_or_dropped_leaves_the_others_compiled(compilations):
    estimators = {"mean": lambda data, key: data.mean(), "first": lambda data, key: data[0]}
    scenario = jc.Scenario(lambda key: jax.random.normal(key, (5,)), truth=0.0)
    jc.evaluate(0, scenario, estimators, 100)
    compilations.clear()
    jc.evaluate(0, scenario, {"first": estimators["first"]}, 100)
    assert stages_among(compilations) == []
    jc.evaluate(0, scenario, estimators | {"last": lambda data, key: data[-1]}, 100)
    assert stages_among(compilations) == ["_statistic_of_run"]


def test_a_fit_of_simulated_data_and_a_function_of_its_result_compile_few_programs(compilations):
    def count():
        return sum(isinstance(entry, str) for entry in compilations)

    jc.fit([1, 2, 3], [2, 4, 7])  # the first fit also tries which options XLA knows
    compilations.clear()
    fit = jc.fit(*jc.simulate(0, line(7)))
    assert count() <= 5
    prediction = fit.predict(3.0)
    compilations.clear()
    prediction.apply(lambda y: jax.numpy.log(y) ** 2 / 3)
    assert count() <= 2


NEIGHBOURS = 0.01 * 0.6 ** np.abs(np.subtract.outer(np.arange(7), np.arange(7)))
SIGNAL = jc.Instrument(0.02, 3, distribution="rectangular")
KINDS = {
    "line": (line(7), {}),
    "noisy": (line(7).replace(x=TWICE.replace(sd=2.5), y=TWICE.replace(sd=2.5)), {}),
    "matrix": (line(7).replace(y=TWICE.replace(cov=NEIGHBOURS)), {"wald": True}),
    "logistic": (jc.Experiment(np.geomspace(0.1, 99, 20), [2, 1.2, 3, 0.1], y=SIGNAL, model=jc.models.logistic(4)), {}),
}


@pytest.mark.parametrize("kind", thorough(*KINDS))
def test_a_short_and_a_long_study_agree_run_for_run(kind, monkeypatch):
    def statistic(fit, experiment, key):
        return fit.params, fit.confint().upper, fit.y_true, jax.random.uniform(key)

    experiment, options = KINDS[kind]
    in_stages = jc.study(3, experiment, statistic, 1100, keep=True, **options).values
    monkeypatch.setattr(schedules, "SHORT", 0)
    as_one = jc.study(3, experiment, statistic, 1100, keep=True, **options).values
    for short, long in zip(in_stages, as_one, strict=True):
        assert_allclose(short, long, rtol=1e-8, atol=1e-9)


@pytest.mark.thorough
def test_a_short_and_a_long_bootstrap_agree_refit_for_refit(monkeypatch):
    fit = jc.fit(*jc.simulate(0, line(7)))
    in_stages = jc.bootstrap(1, fit, 1100).params
    monkeypatch.setattr(bootstrapping, "VERY_SHORT", 0)
    assert_allclose(in_stages, jc.bootstrap(1, fit, 1100).params, rtol=1e-8, atol=1e-9)


def test_whole_numbers_beyond_those_of_a_float_pass_between_stages():
    scenario = jc.Scenario(lambda key: 2**60 + jax.random.randint(key, (), 0, 2))
    assert_allclose(jc.study(0, scenario, lambda number, *_: number % 2, 2000).mean, 0.5, atol=0.04)
