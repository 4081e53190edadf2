"""Quantiles, kept values, labelled grids and tidy tables."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from samples import LEVELS
from scipy import stats

import jaxcal as jc
from jaxcal.simulation.sketches import Sketch, Thinned

PLAIN = jc.Experiment(LEVELS, [1, 2], y=jc.Instrument(0.5))
PROBABILITIES = np.linspace(0.01, 0.99, 50)


def pivots(fit, experiment, key):
    t = (fit.params - experiment.params) / fit.stderr
    return {"t": t, "high": t[1] > 1, "undefined": jnp.log(t[0])}


@pytest.fixture(scope="module")
def found():
    return jc.study(1, [PLAIN, PLAIN.replace(params=[0, 3])], pivots, 50_000, quantiles=PROBABILITIES, keep=True)


def test_quantiles_are_those_of_the_kept_values_and_of_students_t(found):
    values, quantiles = found.values["t"], found.quantiles["t"]
    assert values.shape == (2, 50_000, 2) and quantiles.shape == (50, 2, 2) and found.values["high"].dtype == bool
    assert_allclose(values.mean(axis=1), found.mean["t"], atol=1e-13)
    assert np.abs((values <= quantiles[:, :, None]).mean(axis=2) - PROBABILITIES[:, None, None]).max() < 1e-3
    assert np.abs(stats.t.cdf(quantiles, 8) - PROBABILITIES[:, None, None]).max() < 0.009
    assert_array_equal(found.nans["undefined"], np.sum(values[..., 0] < 0, axis=1))
    assert_allclose(found.mean["undefined"], np.nanmean(found.values["undefined"], axis=1))


@pytest.mark.parametrize("order", ["random", "rising", "falling", "sawtooth"])
def test_a_sketch_keeps_its_bound_however_the_stream_is_ordered_or_cut(order):
    rng, count = np.random.default_rng(0), 2_000_003
    ranks = np.arange(count, dtype=float)
    ranks = {"random": rng.permutation(ranks), "rising": ranks, "falling": ranks[::-1]}.get(order, ranks * 8191 % count)
    whole, pieces = Sketch(count), Sketch(count)
    whole.add(ranks)
    for piece in np.split(ranks, np.sort(rng.integers(0, count, 40))):
        pieces, before = Sketch(count), pieces
        assert not pieces.restore(before.count, None, np.concatenate(before.levels)).size
        pieces.add(piece)
    assert_array_equal(pieces.quantiles(PROBABILITIES), whole.quantiles(PROBABILITIES))
    assert np.abs(whole.quantiles(PROBABILITIES) / count - PROBABILITIES).max() < 1e-3
    assert sum(map(len, whole.levels)) < whole.most_held < 10**5 and Sketch(10**12).most_held < 10**6

    thinned = Sketch(count)
    for piece in np.array_split(ranks, 6):
        with_gaps = np.concatenate([piece, np.full(2**19 - len(piece), np.nan)])[None]
        own = jax.tree.map(lambda leaf: np.asarray(leaf)[0], jax.jit(Thinned.of)(with_gaps))
        assert own.suffices_for(count) and own.middles.size == 2**13
        thinned, before = Sketch(count), thinned
        assert not thinned.restore(before.count, before.arrived, np.concatenate(before.levels)).size
        thinned.add_thinned(own)
    assert thinned.count == count and np.abs(thinned.quantiles(PROBABILITIES) / count - PROBABILITIES).max() < 1e-3


@pytest.mark.thorough
def test_failed_fits_are_left_out_of_quantiles_and_under_jit_too():
    model = jc.models.formula("a * sqrt(x)")
    experiment = jc.Experiment(LEVELS - 0.95, [2.0], jc.Instrument(0.1), jc.Instrument(u=0.1), model)

    def run(key):
        return jc.study(key, experiment, lambda fit, *_: fit.params[0], 700, quantiles=[0.2, 0.5], keep=True)

    for each in (run(0), jax.jit(run)(0)):
        assert 0 < each.failures == np.isnan(each.values).sum()
        assert_allclose(each.quantiles, np.nanquantile(each.values, [0.2, 0.5]), rtol=1e-12)


def test_a_study_still_unpacks_as_five_and_keeps_the_rest_when_copied(found):
    mean, sd, stderr, failures, runs = found
    for copy in (found._replace(runs=runs), pickle.loads(pickle.dumps(found)), jax.tree.map(lambda leaf: leaf, found)):
        assert_array_equal(copy.table()["quantile 0.01"], found.table()["quantile 0.01"])


def test_the_distribution_is_drawn_from_values_or_from_quantiles(found):
    ax = jc.plot.distribution(found, "t[1]", Figure().subplots())
    density, edges, _ = ax.patches[1].get_data()
    assert_allclose(density, np.diff(stats.t.cdf(edges, 8)) / np.diff(edges), atol=0.03)
    ax = jc.plot.distribution(found._replace().extended(values=None), "t[1]", Figure().subplots())
    assert_allclose(stats.t.cdf(ax.lines[0].get_xdata(), 8), ax.lines[0].get_ydata(), atol=0.009)
    with pytest.raises(jc.InputError, match=r"name one of high, t\[0\]"):
        jc.plot.distribution(found)


def test_a_grid_has_the_runs_of_a_list_and_gives_a_tidy_table(found):
    grid = jc.Grid(PLAIN, {"params": {"null": [1, 2], "steep": [0, 3]}, "y.sd": [0.5]})
    table = jc.study(1, grid, pivots, 50_000, quantiles=PROBABILITIES).table()
    assert_array_equal(table["quantile 0.99"], found.table()["quantile 0.99"])
    frame = pd.DataFrame(table).set_index(["params", "statistic"])
    assert frame.loc[("steep", "t[0]"), "sd"] == found.sd["t"][1, 0] and set(frame["y.sd"]) == {0.5}
    assert pl.DataFrame(table).shape == (8, 59)
    rates = pl.DataFrame(jc.coverage(1, grid, 2000, interval="parameters").table())
    assert rates["interval"].to_list() == ["parameter a", "parameter b"] * 2 and rates["coverage"].min() > 0.93


@pytest.mark.thorough
def test_methods_see_the_same_data_though_one_needs_single_readings():
    experiment = jc.Experiment(LEVELS, [1, 2], jc.Instrument(0.2, 4), jc.Instrument(0.3, 4))
    grid = jc.Grid(experiment, {"fit": {"apart": {}, "paired": {"paired": True}}, "y.sd": [0.3, 0.4]})
    means = jc.study(0, grid, lambda fit, *_: fit.readings[0].mean, 100, keep=True).values
    assert_allclose(means[:2], means[2:], rtol=1e-14)
    assert np.abs(means[0] - means[1]).max() > 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Grid(PLAIN, {"x.sigma": [1]}), "'x.sigma' cannot be an axis"),
        (lambda: jc.Grid(PLAIN, {"second_order": [True]}), "Did you mean 'fit.second_order'"),
        (lambda: jc.Grid(PLAIN, {"x.sd": 0.1}), "must be a list"),
        (lambda: jc.Grid(PLAIN, {"x.sd": range(10**12)}), "the limit is 10,000"),
        (lambda: jc.coverage(0, jc.Grid(PLAIN, {"fit.excess": [True]}), 10, excess=False), "both by itself and in"),
        (lambda: jc.study(0, PLAIN, pivots, 10**13, keep=True), "GiB of memory.*ask for quantiles"),
        (lambda: jc.study(0, PLAIN, pivots, 10, quantiles=[5, 95]), "not a percentage"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
