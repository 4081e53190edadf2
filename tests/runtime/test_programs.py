"""Two functions share a compiled program only if they are surely the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LEVELS

import jaxcal as jc
from jaxcal.runtime.programs import freeze

NUMBER = jax.ShapeDtypeStruct((), float)
PLAIN = jc.Experiment(LEVELS, [2.0], y=jc.Instrument(u=0.2), model=jc.models.line_through_origin)


def with_rule(factor, inner=jnp.cos):
    sine = jax.custom_jvp(jnp.sin)
    sine.defjvp(lambda primals, tangents: (sine(*primals), factor * inner(*primals) * tangents[0]))
    return sine


def with_reverse_rule(factor):
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, pull: (factor * jnp.cos(x) * pull,))
    return sine


CHANGED = {
    "rule": with_rule,
    "rule of a rule": lambda k: with_rule(1.0, with_rule(k)),
    "array in a rule": lambda k: with_rule(1.0, lambda x: jnp.sum(x * np.full(2000, k))),
    "rule in a loop": lambda k: lambda x: jax.lax.fori_loop(0, 2, lambda _, x: with_rule(k)(x), x),
    "reverse rule": with_reverse_rule,
    "callback": lambda k: lambda x: jax.pure_callback(lambda x: k * x, NUMBER, x),
    "array in a nested jit": lambda k: jax.jit(lambda x: jnp.sum(x * np.r_[np.ones(2000), k, np.ones(2000)])),
}


@pytest.mark.parametrize("name", CHANGED)
def test_a_changed_function_is_another(name):
    first, second = (freeze(CHANGED[name](k), NUMBER, order=4) for k in (1.0, 2.0))
    assert first.code != second.code or not all(map(np.array_equal, first.constants, second.constants))


@pytest.mark.parametrize("make", [lambda: with_rule(1.0), lambda: lambda x: jax.nn.softplus(x) * jnp.sinc(x)])
def test_the_same_function_written_again_is_the_same(make):
    assert freeze(make(), NUMBER, order=4).code == freeze(make(), NUMBER, order=4).code


def test_a_corrected_rule_reaches_the_fit():
    def uncertainty(factor):
        sine = with_rule(factor)
        return jc.fit(LEVELS, jc.Readings(0.5 * LEVELS, u=0.1), lambda x, p: x * sine(p[0]), start=[0.5]).stderr[0]

    assert_allclose([1.25 * uncertainty(1.25), uncertainty(1.0)], 0.1 / np.linalg.norm(LEVELS) / np.sqrt(0.75))


def test_a_changed_callback_and_a_closed_over_key_reach_a_study():
    key = jax.random.key(3)

    def above(limit):
        def statistic(fit, *_):
            shape = jax.ShapeDtypeStruct((), bool)
            answer = jax.pure_callback(lambda b: np.asarray(b > limit), shape, fit.params[0], vmap_method="expand_dims")
            return answer, jax.random.normal(key)

        return jc.study(0, PLAIN, statistic, 64).mean

    assert_allclose([above(0), above(100)], [[1, jax.random.normal(key)], [0, jax.random.normal(key)]])


def test_a_closed_over_array_is_current_in_float32():
    def slope(factor):
        table = np.full(2, factor)

        def statistic(fit, *_):
            assert fit.params.dtype == np.float32
            return fit.params[0]

        options = {"model": lambda x, p: p[0] * x * jnp.mean(table), "start": [1.0], "precision": "float32"}
        return jc.study(0, PLAIN, statistic, 64, **options).mean

    assert_allclose([slope(1.0), 2 * slope(2.0)], 2, atol=0.01)
