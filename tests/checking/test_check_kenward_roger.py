import jax.numpy as jnp
import numpy as np
import pytest

import jaxcal as jc

# Crossed random effects, whose Q_ij are not symmetric, with correlated estimates of the components.
ROWS = np.arange(9)
PARTS = np.stack([np.eye(9), np.equal.outer(ROWS // 4, ROWS // 4), np.equal.outer(ROWS % 2, ROWS % 2)])
DESIGN = np.column_stack([np.ones(9), np.sqrt(ROWS)])
THETA, CONTRAST = np.array([1.0, 0.6, 0.3]), np.array([0.5, 1.0])
W = np.array([[0.2, -0.03, 0.01], [-0.03, 0.3, 0.02], [0.01, 0.02, 0.1]])


def cov_fn(theta):
    return jnp.linalg.inv(DESIGN.T @ jnp.linalg.solve(jnp.tensordot(theta, PARTS, 1), DESIGN))


def by_hand():
    precision = np.linalg.inv(np.tensordot(THETA, PARTS, 1))
    weighted = precision @ DESIGN
    phi = np.linalg.inv(DESIGN.T @ weighted)
    p = -weighted.T @ PARTS @ weighted
    q = weighted.T @ PARTS[:, None] @ precision @ PARTS[None] @ weighted
    adjusted = phi + 2 * phi @ np.tensordot(W, q - p[:, None] @ phi @ p[None], 2) @ phi
    t = CONTRAST @ phi @ p @ phi @ CONTRAST / (CONTRAST @ phi @ CONTRAST)
    return {
        "P": p,
        "Q": q,
        "cov_adjusted": adjusted,
        "A1": t @ W @ t,
        "A2": t @ W @ t,
        "dof": 2 / (t @ W @ t),
        "scale": 1,
    }


def test_agrees_with_the_matrix_formulas():
    hand = by_hand()
    assert not np.allclose(hand["Q"][1, 2], hand["Q"][2, 1])
    found = jc.check_kenward_roger(cov_fn, THETA, W, CONTRAST, **hand)
    assert found.ok and repr(found).count("agrees") == 7
    np.testing.assert_allclose(found.autodiff["Q"], (hand["Q"] + hand["Q"].swapaxes(0, 1)) / 2, rtol=1e-10)


def test_catches_a_slip_of_one_in_a_million_in_every_term():
    slipped = {name: value * (1 + 1e-6) for name, value in by_hand().items()}
    found = jc.check_kenward_roger(cov_fn, THETA, W, CONTRAST, **slipped)
    assert not found.ok and repr(found).count("WRONG") == 7


def test_one_variance_gives_the_residual_dof_and_zeros_pass():
    centred = np.column_stack([np.ones(5), np.linspace(0.1, 0.9, 5) - 0.5])
    inverse, information = np.linalg.inv(centred.T @ centred), np.diag([5, 0.4])
    arguments = lambda theta: theta[0] * inverse, 2.0, 2 * 2.0**2 / 3
    found = jc.check_kenward_roger(*arguments, P=information / 4, Q=[information / 8], dof=3, scale=1)
    assert found.slip == "sign" and repr(found).count("WRONG") == 1
    values = jc.check_kenward_roger(*arguments)
    assert not values.ok and values.autodiff["dof"] == pytest.approx(3) and "A2 = " in repr(values)
    with pytest.raises(jc.InputError, match="P has shape"):
        jc.check_kenward_roger(*arguments, P=np.ones(3))
    with pytest.raises(jc.InputError, match="Lambda is not"):
        jc.check_kenward_roger(*arguments, Lambda=1)
