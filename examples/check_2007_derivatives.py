"""Check equations 19-27 of Wimmer and Witkovský (2007) against autodiff, and then catch a planted error.

The paper is "Linear comparative calibration with correlated measurements". The numbers here are made up.

Usage: python examples/check_2007_derivatives.py
"""

import jax.numpy as jnp
import numpy as np

import jaxcal as jc

MU, SLOPE = np.array([5.2, 6.1, 7.4, 8.8, 9.7]), 3.0
COUNTS_X, COUNTS_Y = np.array([2, 3, 5, 3, 2]), np.array([4, 2, 2, 3, 5])
DESIGN = np.column_stack([np.ones(5), MU])
# Z = KNOWN + theta[0] PARTS[0] + theta[1] PARTS[1] (eq. 20), with type B errors on both sides.
PARTS = np.stack([SLOPE**2 * np.diag(1 / COUNTS_X), np.diag(1 / COUNTS_Y)])
KNOWN = SLOPE**2 * np.diag((0.002 * MU) ** 2) + 0.005**2 * np.outer(SLOPE * MU, SLOPE * MU)
THETA = np.array([0.05, 0.1]) ** 2
W = np.diag(2 * THETA**2 / [COUNTS_X.sum() - 5, COUNTS_Y.sum() - 5])  # eq. 18


def cov_fn(theta):
    """All that autodiff needs: the covariance of (a, b) as a function of the two variances."""
    return jnp.linalg.inv(DESIGN.T @ jnp.linalg.solve(KNOWN + jnp.tensordot(theta, PARTS, 1), DESIGN))


def by_hand(power_in_q11: int = 4) -> dict:
    """The paper's formulas, in NumPy. Q11 carries the fourth power of the slope."""
    precision = np.linalg.inv(KNOWN + np.tensordot(THETA, PARTS, 1))
    weighted, w = precision @ DESIGN, W.diagonal()
    phi = np.linalg.inv(DESIGN.T @ weighted)  # eq. 19
    p = np.stack([-weighted.T @ part @ weighted for part in PARTS])
    q = np.stack([weighted.T @ part @ precision @ part @ weighted for part in PARTS])
    q[0] *= SLOPE ** (power_in_q11 - 4)
    adjusted = phi + 2 * phi @ np.tensordot(w, q - p @ phi @ p, 1) @ phi  # eq. 21, 22
    a1 = w @ np.trace(p @ phi, axis1=1, axis2=2) ** 2  # eq. 23
    a2 = w @ np.trace(p @ phi @ p @ phi, axis1=1, axis2=2)
    b, g = (a1 + 6 * a2) / 4, (3 * a1 - 6 * a2) / (4 * a2)  # eq. 23, 25
    c1, c2 = g / (8 - 2 * g), (2 - g) / (8 - 2 * g)  # eq. 24; its third constant, 1/2, gives the 2 - B below
    mean, variance = 1 / (1 - a2 / 2), 2 * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (2 - b))  # eq. 26
    rho = variance / (2 * mean**2)
    dof = 8 * rho / (2 * rho - 1)  # eq. 27
    scale = dof / (mean * (dof - 2))
    return {"P": p, "Q": q, "cov_adjusted": adjusted, "A1": a1, "A2": a2, "dof": dof, "scale": scale}


def main() -> None:
    published = jc.check_kenward_roger(cov_fn, THETA, W, **by_hand())
    print(f"The paper's equations\n{published}\n")
    planted = jc.check_kenward_roger(cov_fn, THETA, W, **by_hand(power_in_q11=2))
    print(f"With b^2 for b^4 in Q11\n{planted}")
    if not published.ok or planted.ok:
        raise SystemExit("The check did not tell the right formulas from the wrong ones.")


if __name__ == "__main__":
    main()
