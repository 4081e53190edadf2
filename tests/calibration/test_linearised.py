"""The linearised model that users evaluate, and chi-square at any parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LEVELS, U_X, U_Y, X, Y, replicated, stated, thorough
from scipy import optimize

import jaxcal as jc
from jaxcal.runtime.compiling import jit_quickly
from jaxcal.runtime.walking import inner_programs

X4, Y4 = replicated(1, unequal=True)
COUNTS = [np.sum(~np.isnan(table), axis=1) for table in (X4, Y4)]
FITS = {
    "replicates": lambda: jc.fit(X4, jc.Readings(Y4, u_rel_common=0.01)),
    "an estimate of u for each object": lambda: jc.fit(
        jc.Readings(X, u=U_X, u_dof=np.arange(5, 15)), jc.Readings(Y, u=U_Y)
    ),
    "residuals alone": lambda: jc.fit(X, Y, jc.models.polynomial(2)),
    "minque": lambda: jc.fit(X4, Y4, variances="minque"),
    "runs": lambda: jc.fit(replicated(2)[0], jc.Readings(replicated(2)[1] + [0, 0.3, -0.2, 0.1], by_run=True)),
    "second order": lambda: jc.fit(X4, Y4, second_order=True),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", [*list(FITS)[:2], *thorough(*list(FITS)[2:])])
def test_kenward_roger_of_its_phi_is_the_fits_own(name):
    """For n separate estimates of u, this holds the fit's closed form to autodiff."""
    fit = FITS[name]()
    model = fit.linearised()
    found = jc.kenward_roger(model.phi, model.theta, model.theta_cov)
    assert len(model.names) == len(model.theta) == len(model.theta_cov)
    assert_allclose(model.phi(model.theta), fit.cov, rtol=1e-9)
    assert_allclose(found.cov_adjusted, fit.cov_adjusted, rtol=1e-8)
    assert_allclose([found.dof, found.scale], [fit.dof, fit.scale], rtol=1e-8)


def test_its_matrices_and_likelihood_are_the_papers():
    fit = FITS["replicates"]()
    model, (a, b), (x, y) = fit.linearised(), fit.params, (np.nanmean(table, axis=1) for table in (X4, Y4))
    theta, design, misclosure = np.array([0.03, 0.2]), np.column_stack([np.ones(10), fit.x_true]), a + b * x - y
    z = np.diag(b**2 * theta[0] / COUNTS[0] + theta[1] / COUNTS[1]) + 0.01**2 * np.outer(y, y)
    assert model.names == ("x type A", "y type A")
    assert_allclose(model.design, design)
    assert_allclose(model.slopes, np.tile([b, -1], (10, 1)))
    assert_allclose(model.misclosure, misclosure, atol=1e-8)
    assert_allclose(model.z(theta), z)
    weighted = np.linalg.solve(z, design)
    normal, dof = design.T @ weighted, np.array([count.sum() - 10 for count in COUNTS])
    q = np.linalg.inv(z) - weighted @ np.linalg.solve(normal, weighted.T)
    deviance = np.linalg.slogdet(z)[1] + np.linalg.slogdet(normal)[1] + misclosure @ q @ misclosure
    assert_allclose(model.loglik(theta), -(deviance + dof @ (np.log(theta) + fit.variances / theta)) / 2)
    with pytest.raises(jc.InputError, match="give the 2 variance components"):
        model.phi([1.0])


def test_the_score_vanishes_at_minque():
    model = FITS["minque"]().linearised()
    score = jit_quickly(jax.grad(model.loglik))
    assert np.all(np.abs(score(model.theta) * model.theta) < 1e-7)
    assert np.all(score(2 * model.theta) < 0)


def test_nothing_of_the_size_n_by_n_is_built_until_z_is_asked_for():
    def largest(jaxpr):
        own = (variable.aval.size for equation in jaxpr.eqns for variable in equation.outvars)
        return max([0, *own, *(largest(inner) for equation in jaxpr.eqns for inner in inner_programs(equation))])

    def ask(x, y):
        fit = jc.fit(x, jc.Readings(y, u_rel_common=0.01))
        model = fit.linearised()
        return model.design, model.phi(model.theta), model.loglik(model.theta), fit.chi2_at(fit.params)

    table = np.ones((3000, 2))
    assert 3000 <= largest(jax.make_jaxpr(ask)(table, table)) < 100 * 3000


def test_chi2_of_a_line_at_any_parameters():
    fit = stated()
    assert_allclose(fit.chi2_at(fit.params), fit.chi2)
    assert_allclose(fit.chi2_at({"a": 5.0, "b": -0.4}), np.sum((5 - 0.4 * X - Y) ** 2 / (0.16 * U_X**2 + U_Y**2)))


@pytest.mark.thorough
def test_chi2_of_a_curve_refits_the_true_values_and_has_their_derivative():
    x, y = LEVELS + 0.1 * np.cos(7 * LEVELS), 1 + 0.2 * LEVELS**2 + 0.1 * np.sin(5 * LEVELS)
    fit = jc.fit(jc.Readings(x, u=0.2), jc.Readings(y, u=0.1, u_common=0.0), jc.models.polynomial(2))

    def nearest(params):
        def errors(true):
            return np.concatenate([(true - x) / 0.2, (np.polyval(params[::-1], true) - y) / 0.1])

        return 2 * optimize.least_squares(errors, x, xtol=1e-15, ftol=1e-15).cost

    params = np.array([0.9, 0.05, 0.21])
    value, gradient = jit_quickly(jax.value_and_grad(fit.chi2_at))(jnp.asarray(params))
    assert_allclose([fit.chi2_at(params), value], nearest(params), rtol=1e-9)
    steps = 1e-6 * np.eye(3)
    assert_allclose(gradient, [(nearest(params + step) - nearest(params - step)) / 2e-6 for step in steps], rtol=1e-5)


def test_a_z_that_no_memory_holds_is_refused():
    def z(x):
        model = jc.fit(x, jc.Readings(x, u=0.1)).linearised()
        return model.z(model.theta)

    with pytest.raises(jc.InputError, match="z for 10,000,000 rows needs"):
        jax.eval_shape(z, jax.ShapeDtypeStruct((10**7,), float))


@pytest.mark.thorough
def test_phi_is_the_covariance_in_a_float32_study():
    noisy = jc.Instrument(0.1, 3)

    def ratio(fit, *_):
        model = fit.linearised()
        return model.phi(model.theta) / fit.cov

    found = jc.study(0, jc.Experiment(np.linspace(1, 10, 6), [1, 2], noisy, noisy), ratio, 4, precision="float32")
    assert_allclose(found.mean, 1, rtol=1e-4)


def restricted_likelihood(design, readings, variances):
    normal = design.T @ (design / variances[:, None])
    residuals = readings - design @ np.linalg.solve(normal, design.T @ (readings / variances))
    return -(np.log(variances).sum() + np.linalg.slogdet(normal)[1] + residuals**2 @ (1 / variances)) / 2


def test_the_likelihood_has_every_term_that_depends_on_the_variance_factors():
    """Against that of all single readings. Only the constant log 3 of each mean is left out."""
    mean = 1 + 2 * LEVELS
    y = mean[:, None] + 0.05 * mean[:, None] ** 0.7 * np.random.default_rng(0).normal(size=(10, 3))
    design = np.repeat(np.column_stack([np.ones(10), LEVELS]), 3, axis=0)
    for power in (0, 1.4, 5):
        model = jc.fit(LEVELS, jc.Readings(y, variance_factors=mean**power)).linearised()
        expected = restricted_likelihood(design, y.ravel(), np.repeat(0.01 * mean**power, 3))
        assert_allclose(model.loglik([0.01]), expected + 5 * np.log(3))


def test_the_likelihood_has_the_term_of_a_variance_ratio():
    """The same two variances must be as likely, whether or not their ratio is taken as known."""
    x, y = replicated(0)
    free = jc.fit(x, y)
    of_x, of_y = np.asarray(free.variances)
    tied = jc.fit(x, y, variance_ratio=of_y / of_x).linearised()
    assert_allclose(tied.loglik([2 * of_y]), free.linearised().loglik([2 * of_x, 2 * of_y]))


@pytest.mark.parametrize("options", [{"rescale": True}, {"variance_ratio": 1.0}], ids=str)
def test_chi2_is_in_the_scale_that_the_residuals_gave(options):
    fit = stated(**options) if "rescale" in options else jc.fit(X, Y, **options)
    u_x, u_y = (U_X, U_Y) if "rescale" in options else (1, 1)
    squares = np.sum((5 - 0.4 * X - Y) ** 2 / (0.16 * u_x**2 + u_y**2))
    assert_allclose([fit.chi2_at(fit.params), fit.chi2_at([5, -0.4])], [8, squares / (fit.chi2 / 8)])


PARABOLA = np.linspace(-2, 2, 7)


def nearest_on_parabola(params, x, y, u_y, correlation=0.0):
    """Chi-square for u(x) = 0.3. Each object's is a quartic in its true x, whose turning points are compared."""
    total = 0
    for own_x, own_y in zip(x, y, strict=True):
        dx, dy = np.polynomial.Polynomial([-own_x, 1]) / 0.3, (np.polynomial.Polynomial(params) - own_y) / u_y
        quartic = (dx**2 - 2 * correlation * dx * dy + dy**2) / (1 - correlation**2)
        total += quartic(quartic.deriv().roots().real).min()
    return total


@pytest.mark.thorough
@pytest.mark.parametrize(("u_y", "correlation"), [(0.1, 0.0), (0.1, 0.8), (0.005, 0.0)])
def test_chi2_takes_each_object_to_its_nearest_point_on_a_curve_that_turns(u_y, correlation):
    rng = np.random.default_rng(0)
    x, y = PARABOLA + 0.3 * rng.normal(size=7), (PARABOLA + 0.3) ** 2 + u_y * rng.normal(size=7)
    fit = jc.fit(jc.Readings(x, u=0.3), jc.Readings(y, u=u_y), jc.models.polynomial(2), corr_xy=correlation)
    for params in rng.multivariate_normal(fit.params, 9 * np.asarray(fit.cov), 100):
        assert_allclose(fit.chi2_at(params), nearest_on_parabola(params, x, y, u_y, correlation), rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["implicit", "common error"])
def test_chi2_finds_the_nearest_points_of_a_constraint_and_beside_a_common_error(kind):
    rng = np.random.default_rng(0)
    x, y = PARABOLA + 0.3 * rng.normal(size=7), PARABOLA**2 + 0.1 * rng.normal(size=7)
    if kind == "implicit":
        sides = [jc.Readings(x, u=0.3), jc.Readings(y, u=0.1)]
        fit = jc.fit_implicit(lambda z, p: p[0] + p[1] * z[0] + p[2] * z[0] ** 2 - z[1], sides, [0, 0, 1.0])
    else:
        fit = jc.fit(jc.Readings(x, u=0.3), jc.Readings(y, u=0.1, u_common=0.03), jc.models.polynomial(2))
    for params in rng.multivariate_normal(fit.params, 4 * np.asarray(fit.cov), 40):

        def with_offset(offset, params=params):
            return nearest_on_parabola(params, x, y + offset, 0.1) + (offset / 0.03) ** 2

        least = optimize.minimize_scalar(with_offset, (-0.1, 0.1)).fun
        assert_allclose(fit.chi2_at(params), with_offset(0) if kind == "implicit" else least, rtol=1e-7)
