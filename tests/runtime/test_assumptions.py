"""A JAX that differs from what we know gives an error or the same numbers, never other ones."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching
from numpy.testing import assert_allclose
from samples import stated

import jaxcal as jc
from jaxcal.base import host
from jaxcal.runtime import assumptions, cache
from jaxcal.runtime.lanes import lanes_last
from jaxcal.runtime.walking import all_equations


def test_lanes_leave_an_operation_with_a_new_parameter_to_jax():
    later = Primitive("reduce_sum")
    later.def_impl(lambda x, axes, factor: factor * jnp.sum(x, axes))
    later.def_abstract_eval(lambda x, axes, factor: jax.core.ShapedArray((), x.dtype))
    batching.primitive_batchers[later] = lambda xs, dims, axes, factor: (factor * jnp.sum(xs[0], 1 - dims[0]), 0)
    values = np.arange(12.0).reshape(3, 4)
    assert_allclose(lanes_last(lambda x: later.bind(x, axes=(0,), factor=2), values), 2 * values.sum(axis=0))


def test_every_operation_that_a_fit_gives_the_lanes_is_understood():
    """Otherwise studies would be right, and slow."""
    program = jax.make_jaxpr(lambda y: stated(y=y).confint().upper)(np.ones(10))
    unknown = {each.primitive.name for each in all_equations(program) if not assumptions.is_understood(each)}
    assert unknown <= {"cond", "gather", "platform_index", "rev", "bitcast_convert_type"}  # which have no rule


def test_a_renamed_operation_stops_a_fit(monkeypatch, compilations):
    monkeypatch.setenv("JAXCAL_CACHE", "")  # another release would find no stored program
    monkeypatch.setattr(lax.max_p, "name", "maximum")
    assumptions._renamed.cache_clear()
    try:
        with pytest.raises(RuntimeError, match="traces max in a way that jaxcal does not know"):
            stated()
    finally:
        assumptions._renamed.cache_clear()


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(jax.config, "jax_scan3"), reason="this JAX has no such flag")
def test_the_coming_form_of_loops_is_refused():
    command = [sys.executable, "-c", "import jaxcal; jaxcal.fit([1, 2, 3], [2, 4, 7])"]
    finished = subprocess.run(command, env=os.environ | {"JAX_SCAN3": "1"}, capture_output=True, text=True)
    assert finished.returncode and "traces scan in a way" in finished.stderr


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(jax.config, "jax_remat3"), reason="this JAX has no such flag")
def test_a_model_is_refused_if_a_call_hides_its_operations():
    script = "import jax, jaxcal; jaxcal.fit([1, 2, 3], [2, 4, 7], jax.checkpoint(lambda x, p: p[0] * x), start=[2])"
    command = [sys.executable, "-c", script]
    finished = subprocess.run(command, env=os.environ | {"JAX_REMAT3": "1"}, capture_output=True, text=True)
    assert finished.returncode and "cannot look into" in finished.stderr


def _through_a_table(x, p):
    return jnp.interp(p[0] + p[1] * x, np.array([-99.0, 0, 99]), np.array([-99.0, 0, 99]))


def _through_a_root(x, p):
    return lax.custom_root(lambda y: y - p[0] - p[1] * x, x, lambda f, y: y - f(y), lambda _, change: change)


def _through_its_exponent(x, p):
    return jnp.ldexp(*jnp.frexp(p[0] + p[1] * x))


@pytest.mark.thorough
@pytest.mark.parametrize("line", [_through_a_table, _through_a_root, _through_its_exponent])
def test_a_model_may_use_the_functions_that_jax_makes_opaque(line, as_long_studies):
    straight = jc.Experiment(np.linspace(1, 8, 6), [1.0, 2.0], jc.Instrument(u=0.1), jc.Instrument(u=0.2))
    data = jc.simulate(0, straight)
    fit, expected = jc.fit(*data, line, start=[0.5, 1.5]), jc.fit(*data)
    assert_allclose([fit.params, fit.stderr], [expected.params, expected.stderr], rtol=1e-6)
    roundabout = straight.replace(model=fit.model)
    slopes = [
        jc.study(0, each, lambda fit, *_: fit.params[1], 64, precision="float32") for each in (roundabout, straight)
    ]
    assert_allclose(slopes[0].mean, slopes[1].mean, rtol=1e-4)


def test_a_fit_does_not_need_the_flag_of_threefry(monkeypatch):
    monkeypatch.delattr(type(jax.config), "jax_threefry_partitionable")
    assert not hasattr(jax.config, "jax_threefry_partitionable")
    assert host.tracing_settings()[-1] is True and stated().converged


def test_any_flag_of_jax_is_in_the_key_of_the_cache():
    usual = cache._path("program")
    with jax.softmax_custom_jvp(not jax.config.jax_softmax_custom_jvp):
        assert cache._path("program") != usual
    with jax.default_device(jax.devices()[0]):
        assert cache._path(("program", host.tracing_settings())) is not None
