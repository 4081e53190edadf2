"""XLA aborts the process on some single kernels, so a fault here ends its worker."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxcal.runtime import kernels
from jaxcal.runtime.compiling import compile_batch
from jaxcal.runtime.lanes import lanes_last

pytestmark = pytest.mark.optimised
KEY = jax.random.key(0)
ROWS = np.random.default_rng(0).normal(size=(3, 40))


def compiled_with(function, shared):
    """A loop over the rows, as a batch has one over its chunks."""

    def lower(in_one_kernel):
        def program(rows, shared):
            def of_row(row):
                return function(row, shared)

            return lax.map(lambda row: kernels.in_one_kernel_if_possible(of_row, row), rows)

        assert in_one_kernel
        return jax.jit(program).lower(ROWS, shared)

    return compile_batch(lower, "cpu")


@pytest.mark.parametrize(
    ("function", "shared", "is_one_kernel"),
    [
        (lambda row, shared: (jnp.sum(row * shared), row, shared), 2.0, True),
        (lambda row, shared: 1.5, 2.0, True),
        (lambda row, shared: jnp.where(False, shared, row[:0]), 2.0, True),
        (lambda row, shared: shared + jnp.sum(row > 0), 2**60, True),
        (lambda row, shared: row + jnp.sum(shared), np.ones(0), False),
        (lambda row, shared: row + jnp.sum(shared), np.ones(kernels.MOST_NUMBERS + 1), False),
        (lambda row, shared: jnp.sort(row), 2.0, False),
        (lambda row, shared: lanes_last(jnp.median, jax.device_put(row)[:, None] * shared), np.arange(4.0), True),
        (lambda row, shared: jax.random.key_data(jax.random.fold_in(KEY, shared)), 3, True),
    ],
    ids=["passed on", "constant", "unread", "large integer", "empty", "large", "sorted", "sorted across lanes", "keys"],
)
def test_a_chunk_is_one_kernel_where_it_can_be(function, shared, is_one_kernel):
    program = compiled_with(function, shared)
    assert ("reading_every_input" in program.as_text()) == is_one_kernel
    expected = jax.vmap(function, (0, None))(ROWS, jnp.asarray(shared))
    for got, want in zip(jax.tree.leaves(program(ROWS, shared)), jax.tree.leaves(expected), strict=True):
        assert_allclose(got - want, 0, atol=1e-13)


def test_what_xla_cannot_write_into_one_kernel_gets_many():
    def lower(in_one_kernel):
        if in_one_kernel:
            raise jax.errors.JaxRuntimeError("UNIMPLEMENTED")
        return jax.jit(jnp.sort).lower(ROWS)

    assert_allclose(compile_batch(lower, "cpu")(ROWS), np.sort(ROWS))
