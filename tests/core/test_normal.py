"""The rules for a normal matrix's derivatives, against those of LAPACK's inverse and determinant."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxcal.core import normal
from jaxcal.runtime.compiling import jit_quickly

VECTORS = np.random.default_rng(0).normal(size=(4, 9))  # a design of three columns, and a misclosure
SHAPES = np.random.default_rng(1).uniform(size=(2, 9))


def ours(products):
    return jnp.append(normal.inverse(products[:-1, :-1]), jnp.stack(normal.logdet_and_chi2(products)))


def by_lapack(products):
    matrix = products[:-1, :-1]
    chi2 = 1 / jnp.linalg.inv(products)[-1, -1]
    return jnp.append(jnp.linalg.inv(matrix), jnp.stack([jnp.linalg.slogdet(matrix)[1], chi2]))


def test_values_and_two_derivatives():
    def orders(function):
        def of_theta(theta):
            return function((VECTORS / (theta @ SHAPES)) @ VECTORS.T)

        every = of_theta, jax.jacfwd(of_theta), jax.jacrev(jax.jacfwd(of_theta))
        return jit_quickly(lambda theta: [each(theta) for each in every])(np.array([0.7, 2.0]))

    for got, want in zip(orders(ours), orders(by_lapack), strict=True):
        assert_allclose(got, want, rtol=1e-9, atol=1e-13)
