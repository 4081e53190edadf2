"""Whole fits as functions of two numbers, which move the readings and a stated uncertainty.

The suite checks some of their derivatives. Run as a script, this checks every mode of every case, which takes minutes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from samples import X, Y, replicated

import jaxcal as jc

RX, RY = replicated(5, excess=0.5, unequal=True)
WIGGLE = np.random.default_rng(0).normal(size=(2, 10, 4))
CORRELATION = 0.6 ** np.abs(np.subtract.outer(np.arange(10), np.arange(10)))


def moved(v):
    return RX + 0.1 * v[0] * WIGGLE[0], RY + 0.1 * v[0] * WIGGLE[1], 0.1 + 0.03 * v[1]


def diagonal_pooled(v):
    x, y, u = moved(v)
    fit = jc.fit(jc.Readings(x, u=u), y)
    return jnp.stack([*fit.params, *fit.variances, fit.dof, fit.scale, fit.predict(4.0).upper])


def low_rank_minque(v):
    x, y, u = moved(v)
    fit = jc.fit(x, jc.Readings(y, u_rel_common=u / 10), variances="minque")
    return jnp.stack([*fit.params, *fit.variances, fit.dof])


def dense_excess(v):
    x, y, u = moved(v)
    fit = jc.fit(x, jc.Readings(y, cov=u**2 * CORRELATION), excess=True)
    return jnp.stack([*fit.params, *fit.variances, fit.dof])


def curve_rescaled(v):
    x, y = X + 0.1 * v[0] * WIGGLE[0, :, 0], Y + 0.1 * v[0] * WIGGLE[1, :, 0]
    fit = jc.fit(
        jc.Readings(x, u=0.2 + 0.05 * v[1]), jc.Readings(y + 0.03 * X**2, u=0.2), jc.models.polynomial(2), rescale=True
    )
    return jnp.stack([*fit.params, fit.stderr[2], fit.inverse(4.8).lower])


def differences(function, step=1e-4):
    return np.stack([(function(step * e) - function(-step * e)) / (2 * step) for e in np.eye(2)], axis=-1)


def check_reverse(function):
    both = jax.jit(jax.jacrev(lambda v: (function(v),) * 2, has_aux=True))
    assert_allclose(both(np.zeros(2))[0], differences(lambda v: both(v)[1]), rtol=2e-5, atol=1e-9)


def check_forward_and_second(function, outer=jax.jacrev):
    def first(v):
        found = jax.jacfwd(lambda v: (function(v),) * 2, has_aux=True)(v)
        return found[0], found

    everything = jax.jit(outer(first, has_aux=True))
    second, (jacobian, _) = everything(np.zeros(2))
    assert_allclose(jacobian, differences(lambda v: everything(v)[1][1]), rtol=2e-5, atol=1e-9)
    assert_allclose(second, differences(lambda v: everything(v)[1][0]), rtol=2e-5, atol=1e-9)


if __name__ == "__main__":
    for case in (diagonal_pooled, low_rank_minque, dense_excess, curve_rescaled):
        check_reverse(case)
        check_forward_and_second(case, jax.jacfwd)
        print(f"{case.__name__}: reverse, forward and second derivatives agree", flush=True)
        jax.clear_caches()
