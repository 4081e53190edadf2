"""What the data show is said, with its remedy; and the remedy ends the warning."""

import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from samples import LEVELS, replicated, stated

import jaxcal as jc

TRUE_X, TRUE_Y = LEVELS[:, None], 1 + 2 * LEVELS[:, None]
NOISE = np.random.default_rng(3).normal(size=(3, 10, 4))
X, Y = TRUE_X + 0.1 * NOISE[0], TRUE_Y + 0.2 * NOISE[1]
MANY, MANY_NOISE = np.linspace(-1, 1, 400), np.random.default_rng(4).normal(size=(2, 400))
QUADRATIC = jc.models.polynomial(2)


def relative(**options):
    return jc.fit(MANY, jc.Readings((5 + 4 * MANY) * (1 + 0.1 * MANY_NOISE[1]), u_rel=0.1), **options)


def parabola(u_y=0.1, **options):
    return stated(MANY + 0.1 * MANY_NOISE[0], MANY**2 + u_y * MANY_NOISE[1], 0.1, u_y, model=QUADRATIC, **options)


def circle(**options):
    sides = [jc.Readings(f(np.pi * MANY) + 0.15 * MANY_NOISE[k], u=0.15) for k, f in enumerate((np.cos, np.sin))]
    return jc.fit_implicit(lambda z, p: jnp.hypot(z[0] - p[0], z[1] - p[1]) - p[2], sides, [0, 0, 1], **options)


def runs(**keywords):
    return jc.fit(LEVELS, jc.Readings(Y + [0.5, -0.3, 0.0, 0.2], **keywords))


def growing(**keywords):
    return jc.fit(LEVELS, jc.Readings(TRUE_Y**3 * (1 + 0.02 * NOISE[1]), **keywords), jc.models.polynomial(3))


def blank(variance_factors="proportional"):
    true = TRUE_Y - 2.95
    return jc.fit(LEVELS, jc.Readings(true + np.hypot(0.05, 0.02 * true) * NOISE[1], variance_factors=variance_factors))


def paired(**options):
    return jc.fit(X, TRUE_Y + 0.2 * (0.6 * NOISE[1] - 0.8 * NOISE[0]), **options)


def wild(value=Y[6, 2] + 4):
    return jc.fit(X, np.where((np.arange(10)[:, None] == 6) & (np.arange(4) == 2), value, Y))


def few_dof(dof=3):
    return jc.fit(LEVELS, jc.Readings(Y[:, 1], u=0.2, u_dof=np.full(10, dof)))


@pytest.mark.parametrize(
    ("make", "message", "remedy"),
    [
        (relative, "observed means biases.*relative_to='fitted'", {"relative_to": "fitted"}),
        (parabola, "bend bias.*second_order=True", {"second_order": True}),
        (circle, r"bend bias.*second_order=True\.", {"second_order": True}),
        (runs, "columns of y differ.*by_run='offset'", {"by_run": "offset"}),
        (growing, "scatter of y changes with the level.*two-component", {"variance_factors": "two-component"}),
        (blank, r"lowest object of y .* row 1 .*two-component", {"variance_factors": "two-component"}),
        (paired, r"correlated \(r = -0\.[789].*paired=True", {"paired": True}),
        (wild, r"of y is wild: replicate 3 of the object in row 7 \(index 6\)", {"value": np.nan}),
        (few_dof, "only about 3 degrees of freedom.*from_summary", {"dof": 30}),
    ],
)
def test_a_grave_fault_is_a_python_warning_that_its_remedy_ends(make, message, remedy):
    with pytest.warns(jc.CalibrationWarning) as caught:
        fit = make()
    assert Path(__file__).parents[1] in Path(caught[0].filename).parents and str(caught[0].message) == fit.warnings()[0]
    with pytest.raises(jc.CalibrationWarning, match=message):
        raise caught[0].message
    assert [text for text in make(**remedy).warnings() if not text.startswith("lack of fit")] == []


def test_one_fault_is_not_taken_for_another():
    assert [len([text for text in fit.warnings() if "lack of fit" not in text]) for fit in (wild(), growing())] == [
        1,
        1,
    ]


def test_a_bend_within_one_uncertainty_is_said_whatever_the_options():
    for options in ({}, {"second_order": True}):
        assert any("bends within the uncertainty of x" in text for text in parabola(0.02, **options).warnings())


def test_scatter_that_grows_three_hundredfold_in_twelve_readings():
    y = np.array([[14, 20, 28], [150, 170, 190], [830, 900, 975], [21000, 23300, 25000.0]])
    for side in (jc.Readings(y), jc.Readings.from_summary(y.mean(axis=1), y.std(axis=1, ddof=1), 3)):
        assert "changes with the level" in jc.fit([5, 100, 600, 15000], side).warnings()[0]
    fit = jc.fit([5, 100, 600, 15000], jc.Readings(y, variance_factors="two-component"))
    alone = y.std(axis=1, ddof=1) / float(fit.params[1])
    assert np.all(np.abs(np.log(fit.inverse(y.mean(axis=1)).u / alone)) < np.log(2))


def test_an_excess_at_zero_does_not_hide_lack_of_fit():
    y = jc.Readings([1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 106, 194], u=[0.01] * 6 + [2, 2])
    fit = jc.fit([1, 2, 3, 4, 5, 6, 100, 200], y, excess=True)
    (text,) = (text for text in fit.warnings() if text.startswith("lack of fit"))
    assert fit.variances[-1] == 0 and "excess=True" not in text


@pytest.mark.thorough
def test_good_data_seldom_warn():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warned = [bool(jc.fit(*replicated(seed)).warnings()) for seed in range(1500)]
    assert 0.07 < np.mean(warned) <= 0.12 and len(caught) < 15


def test_a_coarse_display_makes_no_reading_wild():
    y = np.repeat(np.round(TRUE_Y), 4, axis=1)
    y[3, 1] += 1
    assert not [text for text in jc.fit(LEVELS, y).warnings() if "lack of fit" not in text]
