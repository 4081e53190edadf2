"""What jaxcal is timed against. The peers get their data ready drawn, and start at the true parameters."""

import numpy as np
import odrpack


def polynomial(x, params):
    total = params[-1]
    for coefficient in params[-2::-1]:
        total = total * x + coefficient
    return total


def odrpack_fit(x, y, u_x, u_y, start):
    return odrpack.odr_fit(polynomial, x, y, start, weight_x=u_x**-2, weight_y=u_y**-2)


def odrpack_loop(x, y, u_x, u_y, start):
    """One fit for each row of x and y, (runs, n). ODRPACK has no correlation between points."""
    return [odrpack_fit(*row, u_x, u_y, start).beta for row in zip(x, y, strict=True)]


def numpy_batch(x, y, variance_x, variance_y, gain, steps=4):
    """The 2007 iteration for a line on dense (runs, n, n) covariances, without Kenward-Roger."""
    identity = np.eye(x.shape[1])
    cov_y = variance_y * identity + gain**2 * y[:, :, None] * y[:, None]
    centred = x - x.mean(axis=1, keepdims=True)
    true, slope = x, np.sum(centred * y, axis=1, keepdims=True) / np.sum(centred**2, axis=1, keepdims=True)
    for _ in range(steps):
        columns = np.stack([np.ones_like(x), true, y - slope * x], axis=2)
        solved = np.linalg.solve(slope[:, :, None] ** 2 * variance_x * identity + cov_y, columns)
        products = columns[:, :, :2].mT @ solved
        change = np.linalg.solve(products[:, :, :2], products[:, :, 2:])
        true = x + slope * variance_x * (solved[:, :, 2:] - solved[:, :, :2] @ change)[:, :, 0]
        slope = slope + change[:, 1]
    return np.column_stack([change[:, 0], slope])
