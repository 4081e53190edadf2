import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LEVELS
from scipy import stats

import jaxcal as jc
from jaxcal.runtime import lanes
from jaxcal.simulation import runner, schedules

KEY = jax.random.key(7)


def paper_like(sd=0.05, replicates=5, slope=3.0):
    reference = jc.Instrument(0.05, replicates, u_rel_common=0.005)
    return jc.Experiment(LEVELS + 10, [0, slope], jc.Instrument(sd, replicates), reference)


def regression(slope=2.0):
    return jc.Experiment(LEVELS, [1, slope], y=jc.Instrument(0.5))


@pytest.mark.thorough
def test_a_grid_covers_and_compiles_once():
    jc.coverage(KEY, [paper_like()] * 3, 10)
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event))
    found = jc.coverage(KEY, [paper_like(), paper_like(0.01, 2, 10), paper_like(0.1, 10, -1)], 10_000)
    assert not [event for event in compilations if "compile" in event]
    assert_allclose(found.rate, 0.95, atol=0.008)
    assert_allclose(found.stderr, np.sqrt(found.rate * (1 - found.rate) / 10_000))
    assert not found.failures.any()


@pytest.mark.thorough
def test_float32_gives_the_same_coverage():
    found = jc.coverage(KEY, paper_like(), 40_000, precision="float32")
    assert abs(found.rate - 0.95) < 4 * found.stderr and found.failures == 0


def least_squares(fit, experiment, key):
    interval = fit.confint()
    return {
        "params": fit.params,
        "width": interval.upper[1] - interval.lower[1],
        "power": fit.test([1.0, 2.0]).pvalue < 0.05,
        "draw": jax.random.normal(key),
    }


def test_statistics_of_least_squares_have_their_exact_laws():
    found = jc.study(KEY, [regression(), regression(2.05)], least_squares, 20_000)
    design = np.column_stack([np.ones(10), LEVELS])
    sd = 0.5 * np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    want = {
        "params": [[1, 2], [1, 2.05]],
        "width": 2 * stats.t.ppf(0.975, 8) * sd[1] * stats.chi.mean(8) / np.sqrt(8),
        "power": [0.05, stats.ncf.sf(stats.f.ppf(0.95, 2, 8), 2, 8, 0.05**2 * LEVELS @ LEVELS / 0.25)],
        "draw": 0,
    }
    for name, value in want.items():
        assert_allclose((found.mean[name] - value) / found.stderr[name], 0, atol=4, err_msg=name)
    assert_allclose([*found.sd["params"][0], found.sd["draw"][0]], [*sd, 1], rtol=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("interval", ["parameters", "band", "pointwise", "predict", "inverse"])
def test_exact_intervals_cover(interval):
    at = {"band": 5 + 3 * np.tan(np.linspace(-1.55, 1.55, 60)), "parameters": None}.get(interval, 3.0)
    found = jc.coverage(KEY, regression(), 4096, 0.8, interval=interval, at=at)
    assert_allclose((found.rate - 0.8) / found.stderr, 0, atol=4)


@pytest.mark.thorough
def test_multiple_use_coverage_is_that_of_its_intervals_on_numpy_data():
    experiment = jc.Experiment(LEVELS, [1, 2], jc.Instrument(u=0.5), jc.Instrument(u=0.05))
    found = jc.coverage(KEY, experiment, 8192, 0.5, interval="multiple", at=3.0)
    rng, holds = np.random.default_rng(0), []
    for x, y in rng.normal(size=(300, 2, 10)):
        fit = jc.fit(jc.Readings(LEVELS + 0.5 * x, u=0.5), jc.Readings(1 + 2 * LEVELS + 0.05 * y, u=0.05))
        holds.append(np.mean(fit.predict_multiple(3 + 0.5 * rng.normal(size=50), alpha=0.5).contains(7.0)))
    assert 0.49 < found.rate < 0.99 and abs(found.rate - np.mean(holds)) < 4 * np.hypot(found.stderr, stats.sem(holds))


@pytest.mark.thorough
def test_second_order_restores_coverage_with_noisy_unequal_and_correlated_errors():
    u = np.tile([1.0, 1.8], 50)
    experiment = jc.Experiment(np.linspace(0, 5, 100), [0, 1], jc.Instrument(u=u), jc.Instrument(u=2.0), corr_xy=-0.3)

    def both(fit, experiment, key):
        plain = jc.fit(*fit.readings, corr_xy=-0.3)
        return [each.test(experiment.params).pvalue > 0.05 for each in (plain, fit)]

    plain, second = jc.study(KEY, experiment, both, 2048, second_order=True).mean
    assert plain < 0.9 and 0.935 < second < 0.965


def test_failed_runs_are_counted_and_not_covered():
    def lucky(fit, experiment, key):
        return jnp.array(True), fit.params[0]

    # The square root is not finite where a simulated x is negative.
    experiment = jc.Experiment(
        LEVELS - 0.9, [2], jc.Instrument(0.1), jc.Instrument(u=0.1), lambda x, p: p[0] * jnp.sqrt(x)
    )
    found = jc.study(KEY, experiment, lucky, 3000)
    assert_allclose(found.failures / 3000, stats.norm.cdf(-1), atol=0.025)
    assert_allclose(found.mean[0], 1 - found.failures / 3000, rtol=1e-12)
    assert_allclose(found.mean[1], 2, atol=0.01)


@pytest.mark.thorough
def test_the_batch_and_a_traced_study_give_the_same_runs():
    traced = jax.jit(lambda key: jc.study(key, [regression(), regression(2.05)], least_squares, 1500).mean)(KEY)
    direct = jc.study(KEY, [regression(), regression(2.05)], least_squares, 1500).mean
    for name in direct:
        assert_allclose(traced[name], direct[name], rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.optimised
def test_a_short_and_a_long_study_give_the_same_runs(monkeypatch):
    quick = jc.coverage(KEY, paper_like(), 20_000), jc.study(KEY, regression(), least_squares, 1500)
    monkeypatch.setattr(schedules, "SHORT", 0)
    thorough = jc.coverage(KEY, paper_like(), 20_000), jc.study(KEY, regression(), least_squares, 1500)
    assert quick[0].rate == thorough[0].rate
    for name, mean in quick[1].mean.items():
        assert_allclose(thorough[1].mean[name], mean, rtol=1e-9)


def test_checkpoints(tmp_path):
    grid, path = [regression(), regression(2.05)], tmp_path / "study.npz"
    whole = jc.study(KEY, grid, least_squares, 70_000)

    stopped, seen = [], []

    def interrupt(done, total):
        stopped.append(done)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jc.study(KEY, grid, least_squares, 70_000, checkpoint=path, progress=interrupt)
    resumed = jc.study(KEY, grid, least_squares, 70_000, checkpoint=path, progress=lambda done, _: seen.append(done))
    assert seen[0] > stopped[0] > 0 and seen[-1] == 140_000
    assert jax.tree.all(jax.tree.map(np.array_equal, resumed, whole))
    others = [(1, grid, least_squares), (KEY, grid[::-1], least_squares), (KEY, grid, lambda fit, *_: fit.params)]
    for other in others:
        with pytest.raises(jc.InputError, match="another study"):
            jc.study(*other, 70_000, checkpoint=path)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(jc.InputError, match="damaged"):
        jc.study(KEY, grid, least_squares, 70_000, checkpoint=path)


@pytest.mark.thorough
def test_a_gpus_plan_writes_out_the_objects_and_gives_the_same_runs(monkeypatch):
    """benchmarks/gpu_traffic.py compiles such programs for real GPUs; here one runs, on the CPU."""
    experiment = jc.Experiment([1, 2, 4, 8], [1, 2], jc.Instrument(u=0.1), jc.Instrument(cov=0.01 * (np.eye(4) + 1)))

    def values():
        return jc.study(KEY, experiment, lambda fit, *_: (fit.params, fit.cov), 2048, keep=True).values

    expected, plan = values(), runner.make_plan(runner.Size(32, 4), "gpu", memory=2**27)
    assert plan.style == lanes.GPU and plan.blocks_at_once == 2 and plan.block == runner.BLOCK
    monkeypatch.setattr(runner, "make_plan", lambda *_, **__: plan)
    monkeypatch.setattr(schedules, "SHORT", 0)
    for mine, theirs in zip(values(), expected, strict=True):
        assert_allclose(mine, theirs, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    "statistic",
    [lambda fit, *_: fit.readings[1].values[:, 0], lambda fit, *_: {"b": fit.params, "y": fit.readings[1].values}],
)
def test_a_statistic_that_asks_for_readings_which_were_not_drawn_is_told_how_to_get_them(statistic):
    experiment = jc.Experiment(np.linspace(1, 10, 5), [1, 2], y=jc.Instrument(0.1, 3))
    with pytest.raises(jc.InputError, match="has not drawn them.*Scenario"):
        jc.study(0, experiment, statistic, 10)
    scenario = jc.Scenario(lambda key: jc.simulate(key, experiment))
    assert_allclose(jc.study(0, scenario, lambda data, _, key: data[1].values[:, 0], 2000).sd, 0.1, rtol=0.07)
    with pytest.raises(ZeroDivisionError):
        jc.study(0, experiment, lambda *_: 1 / 0, 10)


@pytest.mark.filterwarnings("error::jaxcal.CalibrationWarning")
def test_a_noisy_x_with_single_readings_is_never_silently_taken_as_exact():
    experiment = jc.Experiment(np.linspace(1, 10, 10), [1, 2], jc.Instrument(0.5), jc.Instrument(0.5))
    ways = [
        lambda: jc.coverage(0, experiment, 10),
        lambda: jc.fit(*jc.simulate(0, experiment)),
        lambda: jc.evaluate(0, experiment, {"ours": lambda data, key: jc.fit(*data)}, 10),
        lambda: jax.eval_shape(lambda sd: jc.coverage(0, experiment.replace(x=jc.Instrument(sd)), 10).rate, 0.5),
    ]
    for way in ways:
        with pytest.raises((jc.CalibrationWarning, jc.InputError), match="give it as u.*variance_ratio"):
            way()
    x, y = jc.simulate(0, experiment)
    assert jc.fit(x, y, variance_ratio=1).params[1] > jc.fit(x.replace(u=0), y).params[1]


@pytest.mark.thorough
def test_the_derivative_of_a_joint_rate_is_the_same_in_all_units():
    """With known u and centred x, a and b are independent. So the rate is level^2, and its derivative 2 level."""

    def rate(level, unit):
        experiment = jc.Experiment(np.linspace(-4, 4, 8) * unit, jnp.stack([1.0, 2 / unit]), y=jc.Instrument(u=0.1))
        return jc.study(0, experiment, lambda fit, e, _: fit.confint(level).contains(e.params).all(), 100_000).mean

    derivative = jax.jit(jax.jacfwd(rate))
    found = [derivative(0.9, unit) for unit in (0.4, 1e9, 1e-9)]
    assert_allclose(found, found[0], rtol=1e-5)
    assert_allclose(found[0], 1.8, rtol=0.04)
