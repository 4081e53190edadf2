"""A GPU's plan, run on the CPU: its memory, the order of its calls, and what it sends back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from jaxcal.runtime import devices
from jaxcal.simulation import batches, runner, schedules, tally

SCENARIO = jc.Scenario(lambda key: jax.random.normal(key, (3,)))
RUNS = 40_000


def first_or_nan(data, *_):
    return jnp.where(data[1] > 3, jnp.nan, data[0])


@pytest.fixture
def gpu(monkeypatch):
    """Long studies get a GPU's plan, for the ``memory`` in this dict. It also gets the chunks that are compiled."""
    card, compiled = {"memory": 2**26, "chunks": []}, batches.Batch._compiled
    monkeypatch.setattr(schedules, "is_short", lambda *_: False)
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    monkeypatch.setattr(devices, "memory_of", lambda device: card["memory"])
    monkeypatch.setattr(batches.Batch, "_compiled", lambda own: card["chunks"].append(own.plan.chunk) or compiled(own))
    return card


def studied(runs=RUNS, **keywords):
    return jc.study(0, SCENARIO, first_or_nan, runs, **keywords)


@pytest.fixture(scope="module")
def on_the_cpu():
    return studied(keep=True)


def assert_the_same(result, expected):
    assert_allclose([result.mean, result.sd, result.nans], [expected.mean, expected.sd, expected.nans], rtol=1e-12)
    assert [each["run"] for each in result.failed_runs] == np.flatnonzero(np.isnan(expected.values))[:10].tolist()


def test_a_chunk_follows_the_statistic_and_never_exceeds_the_runs():
    size = runner.Size(20, 10)
    assert runner.make_plan(size, "gpu", 2**36).chunk == devices.MOST_RUNS
    assert runner.make_plan(size, "gpu", 2**36, blocks=3).chunk == 2 * runner.BLOCK
    assert runner.make_plan(size._replace(largest=10**6), "gpu", 2**36).chunk == 256


def test_a_program_that_needs_more_than_its_plan_gets_fewer_runs(on_the_cpu, gpu, monkeypatch):
    monkeypatch.setattr(batches, "memory_needed", lambda program: gpu["chunks"][-1] * 2**16)
    assert_the_same(studied(), on_the_cpu)
    assert gpu["chunks"] == [4096, 256]


def test_it_carries_on_when_memory_runs_out_and_keeps_one_call_ahead(on_the_cpu, gpu, monkeypatch):
    events, compiled = [], batches.Batch._compiled

    def failing(batch):
        program = compiled(batch)

        def call(*arguments):
            events.append("call")
            if events.count("call") == 3:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
            return program(*arguments)

        return call

    monkeypatch.setattr(batches.Batch, "_compiled", failing)
    monkeypatch.setattr(batches, "memory_needed", lambda program: 0)
    assert_the_same(studied(progress=lambda *_: events.append("tally")), on_the_cpu)
    assert gpu["chunks"] == [4096, 1024] and events[:4] == ["call", "call", "tally", "call"]


def test_quantiles_need_no_value_of_each_run(gpu, monkeypatch, tmp_path):
    gpu["memory"], runs, levels, pieces, add = 2**30, 2**19 + 5, [0.01, 0.5, 0.99], [], tally.Tally.add

    def spy(own, places, blocks, block, thinned):
        pieces.append(blocks.values is None)
        add(own, places, blocks, block, thinned)

    def stop(done, total):
        raise KeyboardInterrupt

    monkeypatch.setattr(tally.Tally, "add", spy)
    with pytest.raises(KeyboardInterrupt):
        studied(runs, quantiles=levels, checkpoint=tmp_path / "state", progress=stop)
    quantiles = studied(runs, quantiles=levels, checkpoint=tmp_path / "state").quantiles
    assert pieces == [True, True, False]  # the last call has five runs
    values = studied(runs, keep=True).values
    assert_allclose([np.mean(values[~np.isnan(values)] <= each) for each in quantiles], levels, atol=1e-3)


@pytest.mark.thorough
def test_a_study_under_jit_and_its_derivatives_are_the_same_by_a_gpus_plan(request):
    def rate_and_mean(slope):
        experiment = jc.Experiment(np.arange(4.0), jnp.stack([1.0, slope]), y=jc.Instrument(u=0.1))
        return jnp.stack(jc.study(0, experiment, lambda fit, *_: (fit.params[1] > 2, fit.params[1] ** 2), 3000).mean)

    def figures():
        return jax.jit(lambda slope: (rate_and_mean(slope), jax.jacrev(rate_and_mean)(slope)))(2.0)

    expected = figures()
    request.getfixturevalue("gpu")
    assert_allclose(figures(), expected, rtol=1e-9)
