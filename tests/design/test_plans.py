"""The size of an experiment, against an exhaustive search over textbook formulas, and against NumPy's simulation."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcal as jc
from jaxcal.design import allocate, cheapest

# Objects scatter about the line by 0.1 however often they are read, so both numbers matter.
LINE = jc.Experiment([0.0, 5, 10], [0, 1], y=jc.Instrument(0.4, 2, u=0.1))
PLAIN = LINE.replace(y=jc.Instrument(0.4, 2))
OBJECTS, READINGS = np.arange(3, 101)[:, None], np.arange(2, 400)[None]
SPREAD = 100 * OBJECTS * (OBJECTS + 1) / (12 * (OBJECTS - 1))  # the sum of squares of even places from 0 to 10
VARIANCE = 0.01 + 0.16 / READINGS


def least(figures, allowed):
    return np.min(np.where(allowed, figures, np.inf))


@pytest.mark.parametrize(("budget", "object_cost"), [(60, 1), (500, 20), (3000, 150)])
def test_objects_against_readings(budget, object_cost):
    plan = allocate(LINE, budget, object_cost=object_cost)
    best = least(VARIANCE / np.sqrt(OBJECTS * SPREAD), OBJECTS * (object_cost + READINGS) <= budget)
    assert plan.value == pytest.approx(best, rel=1e-9)
    assert plan.cost == plan.objects * (object_cost + plan.readings[1]) <= budget
    np.testing.assert_allclose(plan.experiment.x_true, np.linspace(0, 10, plan.objects))


@pytest.mark.thorough
def test_runs_against_readings_within_a_run():
    days = LINE.replace(y=jc.Instrument(0.4, 2, run_sd=0.1))
    plan = allocate(days, 900, "A", object_cost=5, run_cost=30)
    runs, n = np.arange(2, 31)[:, None, None], OBJECTS
    within = 0.16 / (READINGS.clip(2) - 1) / runs
    trace = within * (1 / n + 26 / SPREAD) + 0.01 / runs
    best = least(trace, n * (5 + (READINGS - 1) * runs) + 30 * runs <= 900)
    assert plan.value == pytest.approx(best, rel=1e-9) and plan.runs > 2 and "runs" in str(plan)
    assert plan.experiment.y.replicates == plan.runs and plan.experiment.y.by_run


@pytest.mark.thorough
def test_the_cheapest_interval_of_a_given_width():
    plan = cheapest(LINE, width=0.05, of="b", object_cost=8, simulations=2000)
    dof = OBJECTS * (READINGS - 1) * (VARIANCE * READINGS / 0.16) ** 2  # Satterthwaite's
    width = 2 * stats.t.ppf(0.975, dof) * np.sqrt(VARIANCE / SPREAD)
    width = width * special.poch(dof / 2, 0.5) / np.sqrt(dof / 2)  # the mean of an estimated sd
    assert plan.cost == least(OBJECTS * (8 + READINGS), width <= 0.05)
    assert plan.value <= 0.05 and plan.simulated == pytest.approx(plan.value, rel=0.02)
    with pytest.raises(jc.InputError, match="no design reaches that width of b"):
        cheapest(LINE, width=0.005, of="b")


@pytest.mark.thorough
def test_a_width_is_the_mean_one_even_with_few_degrees_of_freedom():
    plan = cheapest(PLAIN, width=2.0, of="inverse", at=[5], objects=4, simulations=4000)
    assert plan.readings[1] < 10 and plan.simulated == pytest.approx(plan.value, rel=0.01)


@pytest.mark.thorough
def test_the_cheapest_test_of_a_given_power():
    plan = cheapest(PLAIN.replace(params=[0, 1.05]), power=0.8, null={"b": 1}, object_cost=3, simulations=4000)
    x, m = plan.experiment.x_true, plan.readings[1]
    y = 1.05 * x[:, None] + 0.4 * np.random.default_rng(0).normal(size=(20000, len(x), m))
    slope, spread = np.polyfit(x, y.mean(axis=2).T, 1)[0], np.sum((x - x.mean()) ** 2)
    t = (slope - 1) / np.sqrt(y.var(axis=2, ddof=1).mean(axis=1) / m / spread)
    power = np.mean(np.abs(t) > stats.t.ppf(0.975, len(x) * (m - 1)))
    assert 0.79 < power == pytest.approx(plan.value, abs=0.01) and plan.simulated == pytest.approx(power, abs=0.02)
    dof = OBJECTS * (READINGS - 1)
    powers = stats.ncf.sf(stats.f.ppf(0.95, 1, dof), 1, dof, np.minimum(0.05**2 * SPREAD * READINGS / 0.16, 100))
    assert plan.cost == least(OBJECTS * (3 + READINGS), powers >= 0.8)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: allocate(LINE, 5, object_cost=2), "the smallest design costs 12"),
        (lambda: allocate(LINE, 50, run_cost=2), "run_sd"),
        (lambda: allocate(LINE, 50, objects=(9, 4)), "the least and then the most"),
        (lambda: allocate(LINE.replace(y=jc.Instrument(0.4, 2, u=[1, 2, 3])), 50, objects=5), "for each object"),
        (lambda: cheapest(LINE, width=1, power=0.8), "either width"),
        (lambda: cheapest(LINE, width=1), "of"),
        (lambda: cheapest(LINE, power=0.8), "power needs null"),
        (lambda: cheapest(LINE, power=0.8, null={"b": 1}), "null is true"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()


@pytest.mark.thorough
def test_an_assay_keeps_its_even_ratios_and_is_judged_on_its_rise():
    doses, y = np.geomspace(0.001, 1000, 4), jc.Instrument(0.02, 2)
    assay = jc.Experiment(doses, [0.05, 1.2, 0.1, 2.0], y=y, model=jc.models.logistic(4))
    plan = cheapest(assay, width=0.03, of="pointwise", objects=7, simulations=100)
    np.testing.assert_allclose(plan.experiment.x_true, np.geomspace(0.001, 1000, 7))
    jacobian, x = jax.jit(jax.jacfwd(assay.model, 1)), plan.experiment.x_true
    design, at = (np.asarray(jacobian(each, assay.params)) for each in (x, np.geomspace(0.001, 1000, 400)))
    largest = np.einsum("ij,jk,ik->i", at, np.linalg.inv(design.T @ design), at).max() * 0.02**2 / plan.readings[1]
    dof = 7 * (plan.readings[1] - 1)
    width = 2 * stats.t.ppf(0.975, dof) * np.sqrt(largest) * stats.chi.mean(dof) / np.sqrt(dof)
    assert plan.value == pytest.approx(width, rel=0.005)


@pytest.mark.thorough
def test_readings_with_only_a_relative_error_are_replicated():
    y = jc.Instrument(0, 3, u=0.01, sd_rel=0.02, variance_factors="two-component")
    plan, x = allocate(jc.Experiment([1.0, 4, 7, 10], [1, 2], y=y), 100, objects=4), np.array([1.0, 4, 7, 10])
    weighted = np.vander(x, 2) / np.sqrt(0.01**2 + (0.02 * (1 + 2 * x)) ** 2 / 25)[:, None]
    assert plan.readings[1] == 25 and plan.value == pytest.approx(np.linalg.det(weighted.T @ weighted) ** -0.5)


METHODS = jc.Experiment(np.linspace(0, 10, 10), [0, 0.95], jc.Instrument(0.2), jc.Instrument(0.3))
SAMPLES = {"power": 0.9, "null": {"b": 1}, "cost": (0, 0), "object_cost": 1, "objects": (5, 100), "simulations": 4000}


def test_the_expected_fit_of_a_deming_comparison():
    fit, scatter = jc.expected(METHODS, variance_ratio=2.25), 0.3**2 + 0.95**2 * 0.2**2
    np.testing.assert_allclose([fit.stderr[1] ** 2, fit.dof], [scatter / (10 * METHODS.x_true.var()), 8])
    twice = METHODS.replace(x=jc.Instrument(0.2, 2))
    np.testing.assert_allclose(jc.expected(twice, variance_ratio=2.25).dof, 10)
    with pytest.raises(jc.InputError, match="make it 2.25"):
        jc.expected(METHODS, variance_ratio=1)
    with pytest.raises(jc.InputError, match="give both of them an sd"):
        jc.expected(METHODS.replace(x=None), variance_ratio=1)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::jaxcal.CalibrationWarning")
def test_how_many_samples_for_a_deming_comparison():
    """Against Pitman's exact test of a slope, on data drawn with NumPy."""
    plan = jc.design.cheapest(METHODS, variance_ratio=2.25, **SAMPLES)
    true, rng = plan.experiment.x_true, np.random.default_rng(0)
    x, y = true + 0.2 * rng.normal(size=(20_000, len(true))), 0.95 * true + 0.3 * rng.normal(size=(20_000, len(true)))
    r = stats.pearsonr(y - x, y + 2.25 * x, axis=1)
    assert plan.options == {"variance_ratio": 2.25} and plan.readings == (1, 1)
    np.testing.assert_allclose([plan.value, plan.simulated], np.mean(r.pvalue < 0.05), atol=0.02)


@pytest.mark.thorough
def test_a_plan_that_takes_an_sd_as_known_says_so_and_is_confirmed_so():
    with pytest.warns(jc.CalibrationWarning, match="sd of x and y.*as u.*variance_ratio"):
        plan = jc.design.cheapest(METHODS, **SAMPLES)
    assert (plan.experiment.x.sd, plan.experiment.x.u, plan.experiment.y.u) == (0, 0.2, 0.3)
    np.testing.assert_allclose(plan.simulated, plan.value, atol=0.02)


@pytest.mark.thorough
def test_a_plan_warns_if_its_test_rejects_a_true_null_too_often():
    noisy = jc.Experiment(np.linspace(0, 10, 10), [0, 0.5], jc.Instrument(u=2.5), jc.Instrument(u=2.5))
    with pytest.warns(jc.CalibrationWarning, match="rejects a true null in .*second_order"):
        jc.design.cheapest(noisy, **SAMPLES)
