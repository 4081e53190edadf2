"""``fit_many`` gives each set what ``fit`` gives it, and what odrpack does."""

import json
import os
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import odrpack
import pandas as pd
import pytest

import jaxcal as jc

TRUE = np.linspace(10, 20, 10)
RNG = np.random.default_rng(4)
XS, YS = TRUE + 0.05 * RNG.normal(size=(40, 10)), 1 + 3 * TRUE + 0.1 * RNG.normal(size=(40, 10))


def replicated(n, m):
    true = np.linspace(10, 20, n)[:, None]
    y = jc.Readings(1 + 3 * true + 0.1 * RNG.normal(size=(n, m)), u_rel_common=0.002)
    return true + 0.05 * RNG.normal(size=(n, m)), y


def assert_same(many, k, one):
    for name in ("value", "u", "lower", "upper"):
        np.testing.assert_allclose(getattr(many, name)[k], getattr(one, name), rtol=1e-8)


def test_arrays_agree_with_odrpack():
    fits = jc.fit_many(XS, YS, u_x=0.05, u_y=0.1)
    assert len(fits) == 40 and fits.converged.all() and fits.failures == {}
    for k in (0, 17, 39):
        peer = odrpack.odr_fit(
            lambda x, b: b[0] + b[1] * x, XS[k], YS[k], np.array([1.0, 3]), weight_x=400.0, weight_y=100.0, sstol=1e-14
        )
        np.testing.assert_allclose(fits.params[k], peer.beta, atol=1e-5)
        np.testing.assert_allclose(fits.cov[k], peer.cov_beta, rtol=1e-3)


@pytest.mark.thorough
def test_lists_of_any_sizes_answer_as_fit_does():
    xs, ys = zip(*(replicated(n, m) for n, m in [(5, 3), (70, 2), (12, 4), (33, 9)]), strict=True)
    seen, new = [], np.array([[11.0, 12], [13, 14], [15, 16], [17, 18]])
    fits = jc.fit_many(xs, ys, progress=lambda done, total: seen.append((done, total)))
    assert seen[-1] == (4, 4)
    ends, values, sources = fits.confint(0.9), fits.predict(new, replicates=2), fits.inverse(40.0)
    for k in (0, 2, 3):
        one = jc.fit(xs[k], ys[k])
        assert_same(ends, k, one.confint(0.9))
        assert_same(values, k, one.predict(new[k], replicates=2))
        assert_same(sources, k, one.inverse(40.0))
        assert str(fits[k]) == str(one)
    assert fits[1].x_true.shape == (70,) and fits[-1].x_true.shape == (33,)
    np.testing.assert_allclose(fits.params[1], jc.fit(xs[1], ys[1]).params, rtol=1e-9)


@pytest.mark.thorough
def test_replicates_in_arrays_and_mapped_readings_and_a_shared_x():
    x = TRUE[:, None] + 0.05 * RNG.normal(size=(3, 10, 4))
    y = 1 + 3 * TRUE[:, None] + 0.1 * RNG.normal(size=(3, 10, 4))
    x[1, 2, 3] = np.nan
    mapped = jax.vmap(lambda values: jc.Readings(values, u_rel_common=0.002))(y)
    fits = jc.fit_many(x, mapped)
    one = jc.fit(x[1], jc.Readings(y[1], u_rel_common=0.002))
    np.testing.assert_allclose([fits.params[1], fits.stderr[1]], [one.params, one.stderr], rtol=1e-8)
    shared = jc.fit_many(TRUE, YS)
    np.testing.assert_allclose(shared.params, np.polynomial.polynomial.polyfit(TRUE, YS.T, 1).T, rtol=1e-9)


FAULTS = {
    "a missing reading": lambda x, y, u: y.__setitem__(3, np.nan),
    "an infinite reading": lambda x, y, u: x.__setitem__(3, np.inf),
    "all x equal": lambda x, y, u: x.fill(12),
    "a negative uncertainty": lambda x, y, u: u.__setitem__(3, -0.1),
    "a missing uncertainty": lambda x, y, u: u.__setitem__(3, np.nan),
    "an exact point": lambda x, y, u: u.__setitem__(3, 0),
}


@pytest.mark.parametrize("form", [np.array, list])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_harms_no_other_set_and_has_the_message_of_fit(form, fault):
    xs, ys, u = XS.copy(), YS.copy(), np.full(XS.shape, 0.1)
    clean = jc.fit_many(form(xs), form(ys), u_x=form(u), u_y=form(u))
    FAULTS[fault](xs[0], ys[0], u[0])
    with pytest.raises((jc.InputError, jc.FitError)) as refusal:
        jc.fit(jc.Readings(xs[0], u=u[0]), jc.Readings(ys[0], u=u[0]))
    with pytest.warns(jc.CalibrationWarning, match="1 of 40 fits failed.*index 0"):
        fits = jc.fit_many(form(xs), form(ys), u_x=form(u), u_y=form(u))
    assert fits.failures == {0: str(refusal.value)} and not fits[0].converged
    np.testing.assert_array_equal(fits.params[1:], clean.params[1:])
    assert (
        np.isnan(fits.params[0]).all() and np.isnan(fits.predict(15.0, u=0.1).upper).tolist() == [True] + [False] * 39
    )


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"excess": True}])
def test_a_set_with_too_few_objects_fails_alone(options):
    count = 2 if options else 1
    with pytest.warns(jc.CalibrationWarning):
        fits = jc.fit_many([XS[0], XS[1, :count]], [YS[0], YS[1, :count]], u_x=0.05, u_y=0.1, **options)
    assert list(fits.failures) == [1] and fits.converged.tolist() == [True, False]


def test_the_numbers_behind_a_mask_are_no_readings():
    spoilt = YS.copy()
    spoilt[3, 4] = 65535
    masked = np.ma.masked_equal(spoilt, 65535)
    assert list(jc.fit_many(XS, masked, u_x=0.05, u_y=0.1).failures) == [3]
    sizes = np.ma.array(np.full(YS.shape, 0.1), mask=masked.mask)
    assert list(jc.fit_many(XS, YS, u_x=0.05, u_y=sizes).failures) == [3]
    for rows in (masked, list(masked), [list(row) for row in masked]):
        assert jc.Readings(rows).mean[3] == pytest.approx(np.delete(YS[3], 4).mean())


def test_the_caller_may_reuse_its_arrays():
    xs, ys, u = XS.copy(), YS.copy(), np.full(YS.shape, 0.1)
    fits = jc.fit_many(xs, ys, u_x=0.05, u_y=u)
    before = str(fits[0]), fits[0].x_true.tolist(), fits.lack_of_fit().pvalue.tolist()
    xs[:], ys[:], u[:] = 1, 2, 3
    assert (str(fits[0]), fits[0].x_true.tolist(), fits.lack_of_fit().pvalue.tolist()) == before


@pytest.mark.parametrize("u", [[1, 2, 3], np.array([[1], [2], [3]]), [1, np.full(4, 2), [3]]])
def test_sets_of_different_sizes_each_take_their_own_u(u):
    xs = [TRUE[:n] for n in (3, 4, 5)]
    fits = jc.fit_many(xs, [YS[0, :n] for n in (3, 4, 5)], u_y=u)
    np.testing.assert_allclose(fits.stderr[:, 1], [k / np.sqrt(len(x) * x.var()) for k, x in enumerate(xs, 1)])


def test_a_missing_new_value_holds_up_no_other():
    fits, new = jc.fit_many(XS, YS, u_x=0.05, u_y=0.1), np.full((40, 1), 35.0)
    new[5] = np.nan
    for ask in (fits.predict, fits.inverse):
        found, whole = ask(new), ask([35.0])
        for name in ("value", "lower", "upper"):
            np.testing.assert_array_equal(getattr(found, name), getattr(whole, name) + 0 * new)


def test_sets_may_come_from_a_generator_or_a_dict():
    fits = jc.fit_many(iter(XS), dict(enumerate(YS)).values(), u_x=0.05, u_y=0.1)
    np.testing.assert_allclose(fits.params, jc.fit_many(XS, YS, u_x=0.05, u_y=0.1).params, rtol=1e-9)


def test_the_table_is_a_data_frame():
    fits = jc.fit_many(XS, YS, u_x=0.05, u_y=0.1)
    frame, one = pd.DataFrame(fits.table()), jc.fit(jc.Readings(XS[5], u=0.05), jc.Readings(YS[5], u=0.1))
    slope = one.names[1]
    assert len(frame) == 40 and set(frame["fit status"]) == {"OK"}
    expected = [one.params[1], one.confint().upper[1], one.diagnostics().lack_of_fit.pvalue]
    np.testing.assert_allclose(frame.loc[5, [slope, f"upper({slope})", "lack of fit p"]].astype(float), expected)
    assert "40 fits" in repr(fits)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((XS[0], YS[0]), {}, "one data set"),
        ((XS, YS[1:]), {}, "must be the same"),
        (([], []), {}, "empty"),
        ((XS, YS), {"u_x": np.ones(40)}, "u_x has shape"),
        ((XS, YS), {"exess": True}, "exess is not an option"),
    ],
)
def test_faults_of_the_whole_call_are_raised(arguments, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit_many(*arguments, **options)


@pytest.mark.thorough
def test_many_sets_on_the_fast_path_need_little_beside_their_results():
    def extra(count):
        xs, ys = np.resize(XS, (count, 10)), np.resize(YS, (count, 10))
        tracemalloc.start()
        fits = jc.fit_many(xs, ys, u_x=0.05, u_y=0.1)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return fits, peak - held

    (fits, _), (_, small), (_, large) = extra(100_000), extra(100_000), extra(800_000)
    np.testing.assert_allclose(fits.params[-40:], jc.fit_many(XS, YS, u_x=0.05, u_y=0.1).params, rtol=1e-9)
    assert large < small + 4 * 700_000  # a few flags for each set, beside results of hundreds of bytes


@pytest.mark.thorough
def test_several_devices_give_the_same_fits():
    code = "import jax, json, sys, numpy as np, jaxcal as jc; assert jax.device_count() == 3; "
    code += "xs, ys = np.tile(json.load(sys.stdin), (1, 20, 1)); "
    code += "print(jc.fit_many(xs, ys, u_x=0.05, u_y=0.1).confint().upper.tolist())"
    flags = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    data = json.dumps([XS.tolist(), YS.tolist()])
    found = json.loads(subprocess.check_output([sys.executable, "-c", code], input=data, text=True, env=flags))
    expected = jc.fit_many(XS, YS, u_x=0.05, u_y=0.1).confint().upper
    np.testing.assert_allclose(found, np.tile(expected, (20, 1)), rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "x", "unit", "cause"),
    [(jc.models.line, 1, 1e80, "outside 1e-70 to 1e70"), (jc.models.power, -1, 1, "needs x >= 0")],
)
def test_a_set_in_an_array_is_refused_as_fit_refuses_it(model, x, unit, cause):
    t = np.linspace(1, 10, 6)
    xs, ys = np.stack([t, np.append(x, t[1:])]), np.stack([t**1.5, unit * t**1.5])
    fits = jc.fit_many(xs, ys, model, u_x=0.1, u_y=np.array([[0.1], [0.1 * unit]]))
    assert fits.status.tolist() == [0, jc.Status.INVALID_INPUT] and cause in fits.failures[1]


def test_sets_with_different_kinds_of_error_have_their_own_detection_limits():
    ys = [YS[0], jc.Readings(YS[0], u=0.1), YS[:2].T]
    limits = jc.fit_many([TRUE] * 3, ys).detection_limits()
    for k, y in enumerate(ys):
        alone = jc.fit(TRUE, y).detection_limits()
        np.testing.assert_allclose(limits.detection[k], alone.detection, rtol=1e-9)
        assert str(jax.tree.map(lambda leaf, k=k: leaf[k], limits)) == str(alone)


def test_a_gap_in_readings_from_vmap_is_dropped_or_named():
    ys = YS[:2].copy()
    ys[0, 2] = np.nan
    batch = jax.vmap(lambda y: jc.Readings(y, u=0.1))(ys)
    assert jc.fit_many(TRUE, batch).failures[0].startswith("y holds NaN")
    fits = jc.fit_many(TRUE, batch, missing="drop")
    assert fits.dropped == {0: [2]}
    np.testing.assert_allclose(fits.params[0], np.polyfit(np.delete(TRUE, 2), np.delete(ys[0], 2), 1)[::-1], rtol=1e-9)
