"""What is drawn is read back from the axes, and compared with the fit or with plain NumPy."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.stats import t

import jaxcal as jc
from jaxcal.calibration.inference.uncertainties import error_bars
from jaxcal.calibration.result import solved_of
from jaxcal.report import figures
from jaxcal.simulation.covering import Coverage

V1 = Path(__file__).parents[1] / "io" / "saved_v1"


@pytest.fixture
def ax():
    return Figure().subplots()


def half_lengths(ax):
    bars = ax.containers[0].lines[2]
    return [np.array([np.linalg.norm(end - start) / 2 for start, end in each.get_segments()]) for each in bars]


def type_a(side):
    return side.values.var(axis=1, ddof=1).mean() / side.values.shape[1]


def test_the_curve_has_its_band_and_whole_uncertainties(fit, table, ax):
    assert jc.plot.curve(fit, ax, level=0.9, table=table) is ax
    u_x, u_y = half_lengths(ax)
    np.testing.assert_allclose(u_x**2, type_a(table.x))
    np.testing.assert_allclose(u_y**2, type_a(table.y) + (0.01 * table.y.mean) ** 2)
    band, outline = fit.band(ax.lines[0].get_xdata(), 0.9), ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (outline.min(), outline.max()) == (band.lower[0], band.upper[-1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x (mV)", "y (kPa)")


def test_residuals_carry_both_errors_but_not_the_common_one(fit, table):
    ax, (a, b) = jc.plot.residuals(fit), np.asarray(fit.params)
    pyplot.close(ax.figure)
    np.testing.assert_allclose(np.array(ax.containers[0][0].get_ydata(), float), table.y.mean - a - b * table.x.mean)
    np.testing.assert_allclose(half_lengths(ax)[0] ** 2, type_a(table.y) + b**2 * type_a(table.x))


def test_error_bars_follow_a_rescaling_and_a_covariance():
    fit = jc.load(V1 / "formula.json")
    (_, a, b), factor, bars = np.asarray(fit.params), float(fit.chi2) / 4, error_bars(solved_of(fit))
    slope = a * b / (b + np.asarray(fit.x_true)) ** 2
    np.testing.assert_allclose(bars.means[1] ** 2, factor * 0.05**2)
    np.testing.assert_allclose(bars.residuals**2, factor * (0.05**2 + (0.02 * slope) ** 2 - 2 * slope * 2e-4))


def test_the_ellipse_is_the_edge_of_the_test(fit, ax):
    jc.plot.ellipse(fit, ax, parameters=["b", "a"], level=0.8)
    pvalues = [fit.test(point[::-1]).pvalue for point in ax.patches[0].get_xy()[::17]]
    np.testing.assert_allclose(pvalues, 0.2, rtol=1e-7)


def test_the_construction_ends_at_the_multiple_use_interval(fit, table, ax):
    jc.plot.multiple_use(fit, 22.0, ax, alpha=0.1, gamma=0.05)
    expected, (*_, along_x, along_y) = fit.predict_multiple(22.0, 0.1, 0.05), ax.lines
    reach = t.ppf(0.95, 24) * np.sqrt(4 * type_a(table.x))
    np.testing.assert_allclose(along_x.get_xdata(), [22 - reach, 22 + reach])
    dashed = [line.get_ydata()[-1] for line in ax.lines if line.get_linestyle() == "--"]
    np.testing.assert_allclose([dashed, along_y.get_ydata()], [[expected.lower, expected.upper]] * 2)


def test_a_balance_is_drawn_as_deviations_and_no_axis_has_a_multiplier(ax):
    y = np.array([1, 10, 100, 500, 1000, 2000.0])
    fit = jc.fit(y + 1e-5 * np.array([1, -1, 2, 8, 22, 40]), jc.Readings(y, u=2e-5))
    jc.plot.curve(fit, ax, deviations=None)
    np.testing.assert_allclose(np.array(ax.containers[0][0].get_ydata(), float)[-1], -4e-4)
    for drawn in (ax, jc.plot.ellipse(fit, Figure().subplots()), jc.plot.residuals(fit, Figure().subplots())):
        drawn.figure.draw_without_rendering()
        for axis in (drawn.xaxis, drawn.yaxis):
            shown = [float(label.get_text().replace("−", "-")) for label in axis.get_ticklabels()]
            np.testing.assert_allclose(shown, axis.get_ticklocs(), rtol=0, atol=1e-3 * np.ptp(shown))


def test_names_are_not_read_as_mathematics(fit, table, ax):
    odd = dataclasses.replace(table, x_name=r"$\frac{$", labels=(r"$\oops$",) * 8)
    jc.plot.residuals(fit, ax, standardised=True, table=odd)
    text = figures.render(ax.figure, "svg").decode()
    assert r">$\frac{$ (mV)<" in text and r">$\oops$<" in text


def test_coverage_is_drawn_beside_what_chance_allows(ax):
    rate = np.array([[0.91, 0.89], [0.9, 0.8], [0.88, 0.9]])
    jc.plot.coverage(Coverage(rate, rate / 100, np.zeros(3), 900), ax, level=0.9, labels=["_a", "b"])
    assert [text.get_text() for text in ax.get_legend().get_texts()][-2:] == ["_a", "b"]
    assert [list(container[0].get_ydata()) for container in ax.containers] == rate.T.tolist()
    assert ax.patches[0].get_height() == pytest.approx(2 * 1.96 * 0.01)


def test_a_design_adds_up_the_readings_at_one_place(ax):
    jc.plot.design(jc.Experiment([5, 0, 5, 2], [0, 1], jc.Instrument(1, [2, 3, 4, 5]), jc.Instrument(u=1)), ax)
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0, 3], [2, 5], [5, 6]], [[0, 1], [2, 1], [5, 2]]]


def test_what_cannot_be_drawn_is_refused(fit, ax):
    implicit = jc.load(V1 / "implicit.json", lambda z, p: (z[0] - p[0]) ** 2 + z[1] ** 2 - p[1] ** 2)
    for draw, message in [
        (lambda: jc.plot.curve(implicit, ax), "implicit"),
        (lambda: jc.plot.curve(jc.load(V1 / "eiv.json"), ax), "not EivFit"),
        (lambda: jc.plot.ellipse(jc.load(V1 / "origin.json"), ax), "two fitted parameters"),
        (lambda: jc.plot.ellipse(fit, ax, parameters=["a", "a"]), "two fitted parameters"),
        (lambda: jc.plot.residuals(fit, ax, standardised=True, level=0.9), "leave it out"),
        (lambda: jc.plot.multiple_use(fit, [1, 2], ax), "one x at a time"),
        (lambda: jc.plot.coverage(fit, ax), "jaxcal.coverage"),
        (lambda: jc.plot.design(fit, ax), "not Fit"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            draw()
