"""No answer of a fit depends on units, on an offset of x, or on the order of independent objects.

Each answer is a function of the fit and of the change, and gives its numbers as they would be without the change.
"""

import jax
import numpy as np
import pytest
from changes import KINDS, ONE_UNIT, ORDER, SAME, TRUE, UNITS, Change, fit_of
from numpy.testing import assert_allclose
from samples import thorough

import jaxcal as jc

AT = np.array([2.0, 5.5, 12.0])


def ends(found, back, unit):
    return [
        back(found.value),
        back(found.lower),
        back(found.upper),
        np.asarray(found.u) / unit,
        1 / np.asarray(found.dof),
    ]


def in_y(found, change):
    return [*ends(found, change.y_back, change.y_unit), np.asarray(found.cov) / change.y_unit**2, found.extrapolated]


def in_x(found, change):
    return [*ends(found, change.x_back, change.x_unit), np.asarray(found.cov) / change.x_unit**2, found.extrapolated]


def of_test(found):
    return [found.statistic, 1 / np.asarray(found.dof), found.pvalue]


def of_last(fit, found):
    """The last parameter is the same at any offset. In its own uncertainties it has no unit either."""
    u = np.asarray(fit.stderr)[-1]
    return [np.asarray(each)[..., -1] / u for each in (found.value, found.lower, found.upper)] + [1 / found.dof[-1]]


def other(kind, change):
    """The same calibration, made again."""
    return fit_of(kind, change, seed=2)


def attributes(fit, kind, change):
    units = [change.x_unit**2, change.y_unit**2, change.y_unit**2][: len(fit.variances)]
    units[1] /= change.y_unit ** (2 * fit.components.get("y power", 0))
    true = change.order_back(change.x_back(fit.x_true)), change.order_back(change.y_back(fit.y_true))
    chi2 = fit.chi2 / (change.y_unit**2 if kind in ("estimated", "Deming") else 1)
    widening = np.asarray(fit.cov_adjusted)[-1, -1] / np.asarray(fit.cov)[-1, -1]
    return [np.asarray(fit.variances) / units, *true, chi2, 1 / np.asarray(fit.dof), fit.scale, widening]


def hypotheses(fit, kind, change):
    again, last = other(kind, change), np.eye(len(fit.names))[-1]
    found = (
        fit.test(again.params),
        fit.test(np.asarray(again.params)[-1:], last),
        fit.test(again),
        fit.test(again, last),
    )
    return [of_test(each) for each in found]


def predictions(fit, kind, change):
    found = fit.predict(change.x(AT), u=change.x_unit * 0.03)
    step = found.apply(lambda y: y[1] - y[0])
    return [in_y(found, change), in_y(fit.predict(change.x(AT)), change), ends(step, change.y_back, change.y_unit)]


def linearised(fit, kind, change):
    model = fit.linearised()
    theta = np.asarray(model.theta)
    z = change.order_back(change.order_back(model.z(theta)).T) / change.y_unit**2
    moved = theta * [1 if name in ("y rho", "y power") else 2 for name in model.names]
    phi = np.asarray(model.phi(moved))[-1, -1] / np.asarray(fit.cov)[-1, -1]
    rise = float(model.loglik(moved)) - float(model.loglik(theta))
    return [change.order_back(change.y_back(model.misclosure)), z, phi, rise]


def diagnostics(fit, kind, change):
    found = jax.device_get(fit.diagnostics())
    each = found.standardised_residuals, found.leverage, found.bias_ratio, change.y_back(found.residuals)
    return [
        *map(change.order_back, each),
        found.lack_of_fit.pvalue,
        found.max_weighted_deviation,
        found.second_order_factor,
    ]


def influence(fit, kind, change):
    found = jax.device_get(fit.influence())
    return [change.order_back(found.cook), change.order_back(found.params[:, -1] / np.asarray(fit.stderr)[-1])]


def budgets(fit, kind, change):
    of_last, of_value = jax.device_get((fit.budget(-1), fit.budget(x=change.x(3.0))))
    shares = [[part / each.u**2 for part in each.variances.values()] for each in (of_last, of_value)]
    return [*shares, change.y_back(of_value.u), change.order_back(of_value.sensitivities["y"])]


def detection(fit, kind, change):
    found = fit.detection_limits()
    limits = change.x_back([found.critical, found.detection, found.quantification])
    return [limits, change.y_back(found.critical_response), 1 / np.asarray(found.dof)]


def agreement(fit, kind, change):
    found = fit.agreement()
    bias = np.asarray(found.bias.value) / change.y_unit + change.offset
    limits = ends(found.limits, lambda each: change.y_back(each) + change.offset, change.y_unit)
    test = [] if change.offset or found.test is None else of_test(found.test)
    return [change.x_back(found.at), bias, change.y_back(found.bias.u), change.y_back(found.sd), limits, test]


def count_warnings(fit):
    """The parameters themselves change with an offset, and may then rightly be called skewed."""
    return sum("far from a parabola" not in text for text in fit.warnings())


def remedied(fit, kind, change):
    """With one object too far from the curve, so that there is something to say."""
    y = fit.readings[1]
    slip = change.y(1.5 * (TRUE[change.order] == 4)).reshape(-1, *(1,) * (y.values.ndim - 1))
    faulty = fit.refit(y=y.replace(values=y.values + slip))
    assert faulty.warnings()
    mended = faulty.remedied()
    return [
        count_warnings(fit),
        count_warnings(faulty),
        len(mended.remedies),
        change.y_back(mended.band(change.x(AT)).upper),
    ]


ANSWERS = {
    "attributes": attributes,
    "test": hypotheses,
    "confint": lambda fit, kind, change: [of_last(fit, fit.confint(0.9)), of_last(fit, fit.confint(method="profile"))],
    "band": lambda fit, kind, change: [
        in_y(fit.band(change.x(AT), simultaneous=each), change) for each in (True, False)
    ],
    "difference": lambda fit, kind, change: in_y(fit.difference(other(kind, change), change.x(AT)), change),
    "predict": predictions,
    "predict_multiple": lambda fit, kind, change: in_y(fit.predict_multiple(change.x(AT), tolerance=True), change),
    "inverse": lambda fit, kind, change: in_x(fit.inverse(change.y(AT)), change),
    "detection_limits": detection,
    "agreement": agreement,
    "linearised": linearised,
    "chi2_at": lambda fit, kind, change: [fit.chi2_at(fit.params), fit.chi2_at(other(kind, change).params)],
    "diagnostics": diagnostics,
    "influence": influence,
    "budget": budgets,
    "refit": lambda fit, kind, change: in_y(
        fit.refit(y=other(kind, change).readings[1]).band(change.x(AT), 0.9, False), change
    ),
    "remedied": remedied,
}


def changes_for(answer, kind):
    """A blank lies at x = 0, and two methods that agree have one unit."""
    offset = {} if answer == "detection_limits" else {"offset": Change(offset=KINDS[kind].offset)}
    return (ONE_UNIT if answer == "agreement" else UNITS) | ORDER | offset


def test_every_method_of_a_fit_is_held_to_this():
    methods = {name for name, member in vars(jc.Fit).items() if callable(member) and not name.startswith("_")}
    assert methods - set(ANSWERS) == {"warnings"}  # which ``remedied`` counts


@pytest.mark.parametrize("kind", [*list(KINDS)[:2], *thorough(*list(KINDS)[2:])])
@pytest.mark.parametrize("answer", ANSWERS)
def test_an_answer_stays(answer, kind):
    expected = jax.tree.leaves(ANSWERS[answer](fit_of(kind, SAME), kind, SAME))
    assert any(np.isfinite(each).any() for each in expected)
    for name, change in changes_for(answer, kind).items():
        found = jax.tree.leaves(ANSWERS[answer](fit_of(kind, change), kind, change))
        # Far from zero, a float holds x and the parameters only to about 1e-7 of their uncertainty.
        tolerance = 1e-5 if change.offset else 1e-7
        for place, (new, old) in enumerate(zip(found, expected, strict=False)):
            assert_allclose(new, old, rtol=tolerance, atol=tolerance / 10, err_msg=f"{name}, number {place}")
