"""Each answer of a fit against the textbook's formula for a weighted line, with its scale stated and estimated."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from changes import TRUE, N, noise
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcal as jc

AT, U = np.array([2.0, 5.5, 12.0]), 0.1
DESIGN = np.column_stack([np.ones(N), TRUE])


class Line(NamedTuple):
    """Least squares in NumPy."""

    y: np.ndarray
    params: np.ndarray
    sd: float
    dof: float

    @classmethod
    def of(cls, scale, seed):
        y = 0.5 + TRUE + noise(seed, U)
        params, (squares,), *_ = np.linalg.lstsq(DESIGN, y)
        return cls(y, params, *((U, np.inf) if scale == "stated" else (np.sqrt(squares / (N - 2)), N - 2)))

    def fit(self):
        return jc.fit(TRUE, self.y if np.isfinite(self.dof) else jc.Readings(self.y, u=U))

    @property
    def cov(self):
        return self.sd**2 * np.linalg.inv(DESIGN.T @ DESIGN)

    @property
    def residuals(self):
        return self.y - DESIGN @ self.params

    def at(self, x):
        return self.params[0] + self.params[1] * x

    def u(self, x):
        return self.sd * np.sqrt(1 / N + (x - TRUE.mean()) ** 2 / (N * TRUE.var()))

    def t(self, p=0.975):
        return stats.t.ppf(p, self.dof)

    def scheffe(self, level):
        return np.sqrt(2 * stats.f.ppf(level, 2, self.dof) if np.isfinite(self.dof) else stats.chi2.ppf(level, 2))

    def pvalue(self, statistic, rank, dof=None):
        dof = dof or self.dof
        return stats.f.sf(statistic, rank, dof) if np.isfinite(dof) else stats.chi2.sf(rank * statistic, rank)


@pytest.fixture(params=["stated", "estimated"])
def scale(request):
    return request.param


@pytest.fixture
def line(scale):
    return Line.of(scale, 0)


def assert_interval(found, value, u, factor, dof):
    for name, expected in {"value": value, "u": u, "lower": value - factor * u, "upper": value + factor * u}.items():
        assert_allclose(getattr(found, name), expected, rtol=1e-8, err_msg=name)
    assert_allclose(found.dof, dof, rtol=1e-8)


def test_parameters(line):
    fit = line.fit()
    assert_allclose(fit.cov, line.cov)
    for method in ("linearised", "profile"):
        assert_interval(fit.confint(method=method), line.params, np.sqrt(line.cov.diagonal()), line.t(), line.dof)


def test_a_hypothesis_and_chi_square(line):
    fit, null = line.fit(), np.array([0.45, 1.0])
    wald = (line.params - null) @ np.linalg.solve(line.cov, line.params - null)
    assert_allclose(fit.test(null), [wald / 2, line.dof, line.pvalue(wald / 2, 2)])
    assert_allclose(fit.chi2_at(null), np.sum((line.y - DESIGN @ null) ** 2) / line.sd**2)
    assert_allclose(fit.chi2_at(null) - fit.chi2_at(fit.params), wald)


def test_two_calibrations(line, scale):
    old = Line.of(scale, 1)
    change, shares = line.params - old.params, np.array([line.sd, old.sd]) ** 2 / (line.sd**2 + old.sd**2)
    statistic, welch = change @ np.linalg.solve(line.cov + old.cov, change) / 2, line.dof / np.sum(shares**2)
    assert_allclose(line.fit().test(old.fit()), [statistic, welch, line.pvalue(statistic, 2, welch)])
    of_slope = change[1] ** 2 / (line.cov + old.cov)[1, 1]
    assert_allclose(line.fit().test(old.fit(), [0, 1]), [of_slope, welch, line.pvalue(of_slope, 1, welch)])
    u, factor = np.hypot(line.u(AT), old.u(AT)), stats.t.ppf(0.975, welch)
    assert_interval(line.fit().difference(old.fit(), AT), line.at(AT) - old.at(AT), u, factor, welch)


def test_the_band_and_predictions(line):
    fit = line.fit()
    assert_interval(fit.band(AT), line.at(AT), line.u(AT), line.scheffe(0.95), line.dof)
    assert_interval(fit.band(AT, simultaneous=False), line.at(AT), line.u(AT), line.t(), line.dof)
    scatter = line.sd if np.isfinite(line.dof) else 0  # only the residuals' scatter may be that of x
    assert_interval(fit.predict(AT), line.at(AT), np.hypot(line.u(AT), scatter), line.t(), line.dof)
    step = fit.predict(AT, u=0).apply(lambda y: y[1] - y[0])
    assert_interval(step, 3.5 * line.params[1], 3.5 * np.sqrt(line.cov[1, 1]), line.t(), line.dof)


def test_multiple_use(line):
    """The 99 % band at the ends of the reading's 95 % interval."""
    found, reach = line.fit().predict_multiple(AT, u=0.05), 0.05 * stats.norm.ppf(0.975)
    assert_allclose(found.upper, line.at(AT + reach) + line.scheffe(0.99) * line.u(AT + reach))
    assert_allclose(found.lower, line.at(AT - reach) - line.scheffe(0.99) * line.u(AT - reach))


def test_the_inverse_is_fiellers(line):
    def beyond(x):
        return abs(6.0 - line.at(x)) - line.t() * np.hypot(line.u(x), line.sd)

    found, root = line.fit().inverse(6.0), (6.0 - line.params[0]) / line.params[1]
    expected = [root, optimize.brentq(beyond, 0, root), optimize.brentq(beyond, root, 10)]
    assert_allclose([found.value, found.lower, found.upper], expected)


def test_detection_limits_are_those_of_iso_11843(line):
    found, blank = line.fit().detection_limits(), np.hypot(line.u(0), line.sd) / line.params[1]
    delta = 2 * line.t(0.95)
    if np.isfinite(line.dof):
        delta = optimize.brentq(lambda delta: stats.nct.cdf(line.t(0.95), line.dof, delta) - 0.05, 1, 9)
    assert_allclose([found.critical, found.detection], [line.t(0.95) * blank, delta * blank], rtol=1e-6)
    limit = float(found.quantification)
    assert_allclose(limit, 3 * line.t() * np.hypot(line.u(limit), line.sd) / line.params[1])


def test_agreement_is_bland_and_altmans(line):
    found, differences = line.fit().agreement(AT), line.y - TRUE
    sd = differences.std(ddof=1)
    assert_interval(found.bias, line.at(AT) - AT, line.u(AT), line.t(), line.dof)
    assert_interval(found.mean_difference, differences.mean(), sd / N**0.5, stats.t.ppf(0.975, N - 1), N - 1)
    assert_allclose(found.limits.value, differences.mean() + stats.norm.ppf([0.025, 0.975]) * sd)


def test_residuals_and_influence(line):
    fit, leverage = line.fit(), np.diag(DESIGN @ np.linalg.solve(DESIGN.T @ DESIGN, DESIGN.T))
    found, standardised = fit.diagnostics(), line.residuals / line.sd / np.sqrt(1 - leverage)
    assert_allclose(
        [found.residuals, found.leverage, found.standardised_residuals], [line.residuals, leverage, standardised]
    )
    chi2 = np.sum(line.residuals**2) / U**2
    assert_allclose(found.lack_of_fit.pvalue, np.nan if np.isfinite(line.dof) else stats.chi2.sf(chi2, N - 2))
    without = [np.polyfit(np.delete(TRUE, k), np.delete(line.y, k), 1)[::-1] for k in range(N)]
    assert_allclose(fit.influence().params, without)
    assert_allclose(fit.influence().cook, standardised**2 * leverage / (1 - leverage) / 2)


def test_the_budget(line):
    found = jax.device_get(line.fit().budget(x=3.0, u=0.05))
    assert_allclose(sorted(found.variances.values())[-2:], sorted([line.u(3.0) ** 2, (0.05 * line.params[1]) ** 2]))
    assert_allclose(found.sensitivities["y"], np.array([1, 3.0]) @ np.linalg.pinv(DESIGN))


def test_the_linearised_model(line):
    model = line.fit().linearised()
    assert_allclose(model.phi(model.theta), line.cov)
    assert_allclose(model.z(model.theta), line.sd**2 * np.eye(N))
    logdets = N * np.log(line.sd**2) - np.linalg.slogdet(line.cov)[1]
    assert_allclose(model.loglik(model.theta), -(logdets + np.sum(line.residuals**2) / line.sd**2) / 2)


def test_a_refit(line, scale):
    other = Line.of(scale, 1)
    again = line.fit().refit(y=other.fit().readings[1])
    assert_allclose([again.params, again.stderr], [other.params, np.sqrt(other.cov.diagonal())])


def test_the_expected_fit(line):
    instrument = jc.Instrument(sd=line.sd) if np.isfinite(line.dof) else jc.Instrument(u=U)
    found = jc.expected(jc.Experiment(TRUE, line.params, y=instrument)).band(AT, simultaneous=False)
    assert_interval(found, line.at(AT), line.u(AT), line.t(), line.dof)


def test_the_choice_of_a_degree(line):
    table = jc.select_degree(TRUE, line.fit().readings[1], 1, "AIC").table()
    squares = np.sum(line.residuals**2)
    assert_allclose(table["AIC"], N * np.log(squares / N) + 6 if np.isfinite(line.dof) else squares / U**2 + 4)
