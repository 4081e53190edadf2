"""Drawing errors from a covariance with parameters, and planning with it."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import thorough

import jaxcal as jc
from jaxcal.simulation import schedules

X = np.linspace(1, 10, 12)
TIMES = np.random.default_rng(0).uniform(0, 12, 12)
LAGS = np.abs(TIMES[:, None] - TIMES)
DENSE = jc.Covariance(lambda t, level: t["sd"] ** 2 * t["rho"] ** LAGS, {"sd": 0.3, "rho": 0.6}, {"rho": (0, 0.995)})
INSTRUMENTS = {
    "serial": (jc.Instrument(cov=jc.Covariance.serial(TIMES, sd=0.3, rho=0.6)), 0.09 * 0.6**LAGS),
    "function": (jc.Instrument(cov=DENSE), 0.09 * 0.6**LAGS),
    "power": (jc.Instrument(0.1, 3, power=0.7, variance_factors="power"), np.diag(0.01 * (1 + 2 * X) ** 1.4 / 3)),
}


def experiment(kind):
    return jc.Experiment(X, [1.0, 2.0], y=INSTRUMENTS[kind][0])


@pytest.mark.parametrize("kind", INSTRUMENTS)
def test_the_errors_have_the_covariance_of_the_start(kind):
    scenario = jc.Scenario(lambda key: jc.simulate(key, experiment(kind))[1].mean)
    means, cov = jc.study(0, scenario, lambda means, *_: means, 8000, keep=True).values, INSTRUMENTS[kind][1]
    units = np.sqrt(np.outer(np.diagonal(cov), np.diagonal(cov)))
    assert_allclose(np.cov(means.T) / units, cov / units, atol=0.05)


@pytest.mark.parametrize("kind", thorough(*INSTRUMENTS))
def test_the_expected_fit_has_the_covariance_of_generalised_least_squares(kind):
    fit, design = jc.expected(experiment(kind)), np.column_stack([np.ones(12), X])
    assert_allclose(fit.cov, np.linalg.inv(design.T @ np.linalg.solve(INSTRUMENTS[kind][1], design)), rtol=1e-9)
    truth = {"y sd": 0.1, "y power": 0.7} if kind == "power" else {"y sd": 0.3, "y rho": 0.6}
    assert fit.components == pytest.approx(truth)


@pytest.mark.parametrize("kind", thorough("serial", "power"))
def test_a_run_is_the_fit_of_its_replay_in_a_short_and_a_long_study(kind, monkeypatch):
    def figures(fit, *_):
        return jax.numpy.concatenate([fit.params, fit.stderr, fit.confint().dof])

    short = jc.study(0, experiment(kind), figures, 300, keep=True)
    assert short.failures == 0
    assert_allclose(short.values[7], figures(jc.fit(*short.replay(7))), rtol=1e-7)
    monkeypatch.setattr(schedules, "is_short", lambda *_: False)
    assert_allclose(jc.study(0, experiment(kind), figures, 300, keep=True).values, short.values, rtol=1e-6)


@pytest.mark.parametrize("kind", thorough(*INSTRUMENTS))
def test_a_bootstrap_draws_with_the_estimates(kind):
    fit = jc.fit(*jc.simulate(3, experiment(kind)))
    truth = jc.Experiment.from_fit(fit)
    assert_allclose([*jc.expected(truth).components.values()], [*fit.components.values()], rtol=1e-6)
    # Estimating the weights adds a little to the scatter of known ones.
    ratios = np.std(jc.bootstrap(0, fit, 2000).params, axis=0) / fit.stderr
    assert np.all((ratios > 0.95) & (ratios < 1.25))


def test_a_design_is_not_searched():
    for search in partial(jc.design.optimize, bounds=(1, 10)), partial(jc.design.cheapest, width=0.1):
        with pytest.raises(jc.InputError, match="not searched with a Covariance"):
            search(experiment("serial"))
