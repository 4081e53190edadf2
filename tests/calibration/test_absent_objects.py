"""An absent object counts for nothing anywhere."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LEVELS, U_X, U_Y, X, Y, replicated, stated, thorough

import jaxcal as jc
from jaxcal.calibration.estimation.padding import padded_setup
from jaxcal.calibration.estimation.solved import solve
from jaxcal.calibration.result import solved_of
from jaxcal.runtime.sizes import FEWEST_ROWS

RX, RY = replicated(3, excess=0.4, unequal=True)
COV = 0.04 * 0.6 ** np.abs(np.subtract.outer(LEVELS, LEVELS))


def two_constraints(z, p):
    return jnp.stack([z[1] - p[0] - p[1] * z[0], z[2] - p[2] * z[0]])


FITS = {
    "rough line": lambda: stated(X, Y + 0.45 * X, 20 * U_X, corr_xy=np.linspace(-0.5, 0.5, 10), second_order=True),
    "residuals": lambda: jc.fit(X, Y, jc.models.exponential),
    "minque and excess": lambda: jc.fit(RX, jc.Readings(RY, u_rel_common=0.01), variances="minque", excess=True),
    "dense curve": lambda: jc.fit(
        jc.Readings(X, u=U_X), jc.Readings(Y, cov=COV), jc.models.polynomial(2), rescale=True
    ),
    "two constraints": lambda: jc.fit_implicit(
        two_constraints, [jc.Readings(X, u=U_X), jc.Readings(Y, u=U_Y, u_common=0.1), RX], [5, -0.5, 1]
    ),
}


def answers(fit, present):
    found = fit.diagnostics()
    per_object = [found.residuals, found.leverage, found.standardised_residuals, *fit.true_values]
    figures = [fit.params, fit.cov_adjusted, fit.dof, fit.scale, fit.chi2, fit.variances, fit.variances_cov, *found[:1]]
    figures += [found.max_weighted_deviation, found.second_order_factor, found.gain_bias]
    if len(fit.readings) == 2:
        new = fit.predict(np.array([-5.0, 3.0, 7.0, 20.0]))
        figures += [new.u, new.upper, new.extrapolated]
    return figures + [np.asarray(values)[present] for values in per_object]


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["dense curve", *thorough(*(name for name in FITS if name != "dense curve"))])
def test_padding_changes_nothing(name):
    fit = FITS[name]()
    setup, rows = solved_of(fit).setup, np.resize([3, 0, 1, 9, 2, 3, 4, 5, 6, 0, 0, 7, 8, 9, 4], FEWEST_ROWS)
    present = np.isin(np.arange(FEWEST_ROWS), [1, 2, 4, 5, 6, 7, 8, 11, 12, 13])
    spread = setup.take(rows)
    spoilt = tuple(replace(side, mean=np.where(present, side.mean, np.nan)) for side in spread.sides)
    want = answers(jc.Fit(solve(setup)), slice(None))  # solved with no padding at all
    masked = jc.Fit(solve(padded_setup(jax.device_get(replace(spread, sides=spoilt).only(present)))))
    for found in (answers(fit, slice(None)), answers(masked, present)):
        for got, expected in zip(found, want, strict=True):
            assert_allclose(got, expected, rtol=1e-7, atol=1e-10)
