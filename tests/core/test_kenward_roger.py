import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcal as jc
from jaxcal.core.kenward_roger import reference

BASE = np.array([[2.0, 0.3, 0.1], [0.3, 1.0, 0.2], [0.1, 0.2, 0.5]])
one_variance = jax.jit(lambda w, contrast: jc.kenward_roger(lambda t: t[0] * BASE, jnp.array([3.0]), w, contrast))


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("dof", [1, 2, 2.0001, 3, 4, 5, 30, 1e8, 1e20])
def test_one_variance_gives_its_own_degrees_of_freedom(dof, rank):
    found = one_variance(np.array([[2 * 9 / dof]]), np.eye(3)[:rank])
    assert_allclose([found.dof, found.scale], [dof, 1], rtol=1e-9)
    assert_allclose(found.cov_adjusted, 3 * BASE, rtol=1e-12)
    assert not found.fallback


def test_gradients_pass_through_the_singular_points():
    def law(dof):
        return jnp.stack(reference(8 / dof, 4 / dof, 2)[:2])

    slopes = jax.jit(jax.vmap(jax.jacrev(law)))(np.array([2.0, 4.0, np.inf]))
    assert_allclose(slopes, [[1, 0], [1, 0], [0, 0]], atol=1e-9)


def test_a_difference_of_means_gives_welch_and_satterthwaite():
    variances, sizes = np.array([4.0, 1.0]), np.array([5, 9])
    found = jc.kenward_roger(lambda t: jnp.diag(t / sizes), variances, np.diag(2 * variances**2 / (sizes - 1)), [1, -1])
    parts = variances / sizes
    assert_allclose(found.dof, parts.sum() ** 2 / np.sum(parts**2 / (sizes - 1)), rtol=1e-12)


def test_no_valid_answer_is_flagged_and_conservative():
    law = reference(jnp.array(2.0), jnp.array(2.0), 2)
    assert law.fallback and law.dof == 1 and law.scale == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0], [[-1.0]]), "theta_cov"),
        (([1.0], np.eye(2)), "wrong size"),
        (([1.0], [[1.0]], [1, 0]), "3 columns"),
        (([1.0], [[1.0]], [[1, 0, 0], [2, 0, 0]]), "depend on one another"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(jc.InputError, match=message):
        jc.kenward_roger(lambda t: t[0] * BASE, *arguments)


LAGS, TREND = np.abs(np.subtract.outer(np.arange(8), np.arange(8))), np.column_stack([np.ones(8), np.arange(8)])


@pytest.mark.parametrize(
    ("cov_fn", "theta"),
    [
        (lambda t: jnp.linalg.inv(TREND.T @ jnp.linalg.solve(t[0] * t[1] ** LAGS, TREND)), [1.0, 0.5]),
        (lambda t: t[0] ** 2 * BASE, [0.2]),
        (lambda t: jnp.exp(t[0]) * BASE, [0.0]),
    ],
    ids=["correlation", "standard deviation", "logarithm"],
)
def test_a_covariance_that_is_not_linear_in_theta_is_refused(cov_fn, theta):
    theta_cov = 0.1 * np.eye(len(theta))
    with pytest.raises(jc.InputError, match="not linear in theta"):
        jc.kenward_roger(cov_fn, theta, theta_cov)
    assert np.isnan(
        jax.jit(lambda theta: jc.kenward_roger(cov_fn, theta, theta_cov))(np.array(theta)).cov_adjusted
    ).all()
