"""No compiler option changes a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from samples import X, replicated

import jaxcal as jc
from jaxcal.runtime.compiling import QUICK_TO_COMPILE, QUICK_TO_RUN, supported
from jaxcal.runtime.evaluating import steady
from jaxcal.runtime.walking import inner_programs

pytestmark = pytest.mark.optimised


def extremes(v):
    """Each takes a product plus a number, which XLA computes more than once and may round in two ways."""
    a, b, c = v[0] + v[1] * v[2], v[1] - v[0] * v[2], v[2] * v[2] - 1.3 * v[0]
    looped = lax.fori_loop(0, 2, lambda _, last: jnp.hypot(last * v[0] + v[1], c) / (1 + v[0] ** 2), a)
    found = [jnp.hypot(a, b), jnp.maximum(a, b), jnp.minimum(b, c), jnp.clip(a, -0.5, 0.5), jnp.abs(b), looped]
    found += [jnp.max(jnp.stack([a, b + 0.1, c])), jnp.min(jnp.stack([a, c])), jax.nn.logsumexp(jnp.stack([a, b]))]
    return jnp.sum(jnp.sin(jnp.stack(found) / (1 + v[0] ** 2)) * np.arange(1, 10))


@pytest.mark.parametrize("options", [(), QUICK_TO_COMPILE, QUICK_TO_RUN], ids=["default", "compile", "run"])
def test_derivatives_match_differences_under_every_option(options, users_options):
    points, step = np.random.default_rng(0).normal(size=(300, 3)), 1e-7
    value = jax.jit(jax.vmap(extremes))
    want = np.stack([value(points + step * e) - value(points - step * e) for e in np.eye(3)], axis=1) / (2 * step)
    for gradient in (jax.vmap(jax.grad(steady(extremes))), steady(jax.vmap(jax.grad(extremes)))):
        assert_allclose(jax.jit(gradient, compiler_options=users_options | supported(options))(points), want, atol=1e-5)


def test_ties_are_shared_as_jax_shares_them():
    def tied(v):
        return jnp.maximum(v[0], v[1]) + 2 * jnp.max(v)

    assert_allclose(jax.grad(steady(tied))(np.ones(3)), jax.grad(tied)(np.ones(3)))


@pytest.mark.thorough
def test_every_circle_is_fitted():
    angle = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    for noise in 0.2 * np.random.default_rng(0).normal(size=(30, 2, 40)):
        points = [jc.Readings(values, u=0.2) for values in 3 * np.stack([np.cos(angle), np.sin(angle)]) + noise]
        fit = jc.fit_implicit(lambda z, p: jnp.hypot(z[0] - p[0], z[1] - p[1]) - p[2], points, [0.1, 0.1, 3.0])
        radii = np.hypot(points[0].mean - fit.params[0], points[1].mean - fit.params[1])
        assert_allclose(fit.params[2], radii.mean(), rtol=1e-9)


def test_a_right_derivative_of_hypot_is_called_right():
    a, b, c = np.random.default_rng(0).normal(size=(3, 100))

    def claimed(a):
        return (a + b * c - c * (b - a * c)) / np.hypot(a + b * c, b - a * c)

    assert jc.check_derivative(lambda a: jnp.sum(jnp.hypot(a + b * c, b - a * c)), claimed, a).ok


def comparisons_with_an_extremum(jaxpr):
    results = set()
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, {id(atom) for atom in equation.invars}
        if (
            name.removeprefix("reduce_") in ("max", "min")
            or name in ("reshape", "broadcast_in_dim")
            and inputs & results
        ):
            results.add(id(equation.outvars[0]))
        if name == "eq" and id(equation.invars[1]) in results:
            yield [
                f"{frame.file_name}:{frame.line_num}"
                for frame in equation.source_info.traceback.frames
                if "jaxcal/" in frame.file_name
            ][:3]
        for inner in inner_programs(equation):
            yield from comparisons_with_an_extremum(inner)


@pytest.mark.thorough
def test_our_own_derivatives_never_ask_whether_an_operand_equals_its_maximum():
    def everything(x, y, u):
        fit = jc.fit(jc.Readings(x, u=u), y, excess=True, second_order=True)
        found = fit.diagnostics()
        ends = [each.upper for each in (fit.predict(3.0), fit.predict_multiple(3.0), fit.inverse(9.0))]
        return sum(ends) + fit.dof + found.max_weighted_deviation + found.lack_of_fit.pvalue

    arguments = (*replicated(0), 0.1 + 0.01 * X)
    assert list(comparisons_with_an_extremum(jax.make_jaxpr(jax.grad(lambda a: jnp.max(a)))(X)))
    assert not list(comparisons_with_an_extremum(jax.make_jaxpr(lambda *a: jax.jvp(everything, a, a))(*arguments)))
