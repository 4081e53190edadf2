"""The two line papers' own formulas in plain NumPy, sharing nothing with the package.

2007: Wimmer and Witkovský, Linear comparative calibration with correlated measurements.
2011: Wimmer and Witkovský, Note on a calibration problem.
"""

from types import SimpleNamespace

import numpy as np
from numpy.linalg import inv, pinv
from scipy import stats


def paper_2007(x, y, factors_x, factors_y, sigma_x, sigma_y):
    """Replicates padded with NaN, the variance factors, and the type B matrices."""
    means, deltas, variances, w = [], [], [], []
    for values, factors in ((x, factors_x), (y, factors_y)):
        counts, mean = np.sum(~np.isnan(values), axis=1), np.nanmean(values, axis=1)
        dof = counts.sum() - len(mean)
        variance = np.nansum((values - mean[:, None]) ** 2 / factors[:, None]) / dof  # (16), (17)
        means.append(mean), deltas.append(np.diag(factors / counts)), variances.append(variance)
        w.append(2 * variance**2 / dof)  # (18)
    mx, my = means
    vx, vy = variances[0] * deltas[0] + sigma_x, variances[1] * deltas[1] + sigma_y
    mu, b = mx, np.polyfit(mx, my, 1)[0]  # (14), (15)
    for _ in range(100):
        design = np.column_stack([np.ones_like(mu), mu])
        z = b**2 * vx + vy  # (12)
        m = np.eye(len(mu)) - design @ inv(design.T @ design) @ design.T  # (11)
        q = pinv(m @ z @ m, rcond=1e-10)  # (10)
        phi = inv(design.T @ inv(z) @ design)  # (13)
        a, change = phi @ design.T @ inv(z) @ (my - b * mx)  # (9)
        mu, nu = mx + b * vx @ q @ (my - b * mx), my - vy @ q @ (my - b * mx)  # (7), (8)
        b += change
    zi, gs = inv(z), [b**2 * deltas[0], deltas[1]]
    ps = [-design.T @ zi @ g @ zi @ design for g in gs]  # (19)
    qs = [design.T @ zi @ g @ zi @ g @ zi @ design for g in gs]
    lam = phi @ sum(wk * (qk - pk @ phi @ pk) for wk, qk, pk in zip(w, qs, ps, strict=True)) @ phi  # (21)
    a1 = sum(wk * np.trace(pk @ phi) ** 2 for wk, pk in zip(w, ps, strict=True))  # (23)
    a2 = sum(wk * np.trace(pk @ phi @ pk @ phi) for wk, pk in zip(w, ps, strict=True))
    big_b, g = (a1 + 6 * a2) / 4, (3 * a1 - 6 * a2) / (4 * a2)  # (25)
    c1, c2 = g / (8 - 2 * g), (2 - g) / (8 - 2 * g)  # (24)
    e, v = 1 / (1 - a2 / 2), 2 * (1 + c1 * big_b) / ((1 - c2 * big_b) ** 2 * (2 - big_b))  # (26)
    rho = v / (2 * e**2)
    dof = 8 * rho / (2 * rho - 1)  # (27)
    return SimpleNamespace(
        params=np.array([a, b]),
        x_true=mu,
        y_true=nu,
        cov=phi,
        cov_adjusted=phi + 2 * lam,  # (22)
        variances=np.array(variances),
        variances_cov=np.diag(w),
        dof=dof,
        scale=dof / (e * (dof - 2)),
    )


def paper_2011(x, y):
    """Equal replicates, (n, m)."""
    n, m = x.shape
    mx, my = x.mean(axis=1), y.mean(axis=1)
    within = np.array([np.sum((x - mx[:, None]) ** 2), np.sum((y - my[:, None]) ** 2)])
    mu, b, (sx, sy) = mx, np.polyfit(mx, my, 1)[0], within / (n * (m - 1))  # (11)
    for _ in range(300):
        design = np.column_stack([np.ones(n), mu])
        normal, z = design.T @ design, b**2 * sx + sy
        residual = (np.eye(n) - design @ inv(normal) @ design.T) @ (my - b * mx)
        a, change = inv(normal) @ design.T @ (my - b * mx)  # (7)
        mu, nu = mx + b * sx / z * residual, my - sy / z * residual  # (5), (6)
        c0 = (n - 2) / ((b**4 * sx**2 + sy**2) * (m * n - 2) + 2 * b**2 * sx * sy * (m - 1) * n)
        mix = (np.eye(2) - c0 * np.array([[b**4 * sx**2, b**2 * sx**2], [b**2 * sy**2, sy**2]])) / (n * (m - 1))
        w = 2 * mix @ np.diag([sx**2, sy**2])  # (9)
        sx, sy = mix @ (within + m * np.array([np.sum((mx - mu) ** 2), np.sum((my - nu) ** 2)]))  # (8)
        b += change
    dof = m * n - 2 + 2 * n * (m - 1) * b**2 * sx * sy / (b**4 * sx**2 + sy**2)  # (13)

    def statistic(params):  # (12)
        return m / (2 * z) * (np.array([a, b]) - params) @ normal @ (np.array([a, b]) - params)

    def half_width(at, level):  # (14)
        spread = 1 / n + (at - mu.mean()) ** 2 / (mu @ mu - n * mu.mean() ** 2)
        return np.sqrt(2 * stats.f.ppf(level, 2, dof) * z / m * spread)

    def multiple_use(at, alpha, gamma):  # (15), and (16) with its ends swapped for a falling line
        reach = np.sign(b) * np.sqrt(sx) * stats.t.ppf(1 - alpha / 2, 2 * sx**2 / w[0, 0])
        low, high = at - reach, at + reach
        return a + b * low - half_width(low, 1 - gamma), a + b * high + half_width(high, 1 - gamma)

    return SimpleNamespace(
        params=np.array([a, b]),
        x_true=mu,
        y_true=nu,
        cov=z / m * inv(normal),
        cov_adjusted=z / m * inv(normal),
        variances=np.array([sx, sy]),
        variances_cov=w,
        dof=dof,
        scale=1.0,
        statistic=statistic,
        half_width=half_width,
        multiple_use=multiple_use,
    )
