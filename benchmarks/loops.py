"""The fastest peer: a loop in Numba for each study, with closed forms and a fixed critical value.

These have no safeguards, no small-sample inference and one global seed, so they compute far less than jaxcal does.
"""

import math

import numba
import numpy as np

compiled = numba.njit(fastmath=True, error_model="numpy", inline="always", nogil=True)
TOLERANCE = 1e-16  # of the squared step, in standard uncertainties


@compiled
def fit_line(x, y, variance_x, variance_y, with_excess):
    """For centred readings with equal variances: the slope, a point's variance about the line, and the spread of x."""
    xx = xy = 0.0
    for i in range(len(x)):
        xx, xy = xx + x[i] * x[i], xy + x[i] * y[i]
    slope, excess = xy / xx, 0.0
    for _ in range(100):
        variance = variance_y + excess + slope * slope * variance_x
        pull, gradient, spread, squares = slope * variance_x / variance, 0.0, 0.0, 0.0
        for i in range(len(x)):
            residual = y[i] - slope * x[i]
            true = x[i] + pull * residual
            gradient, spread, squares = gradient + true * residual, spread + true * true, squares + residual * residual
        change = max(squares / (len(x) - 2) - variance, -excess) if with_excess else 0.0
        slope, excess = slope + gradient / spread, excess + change
        if gradient * gradient / (spread * variance) + len(x) * (change / variance) ** 2 < TOLERANCE:
            break
    return slope, variance, spread


@compiled
def line(random, runs, true, a, b, sd_x, sd_y, replicates, excess, inverse):
    """The share of runs in which the joint region, or else Fieller's set for a new reading, holds the truth."""
    n, dof, middle, covered = len(true), len(true) * (replicates - 1), (true[0] + true[-1]) / 2, 0
    x, y = np.empty(n), np.empty(n)
    noise_x, noise_y = sd_x / math.sqrt(replicates), math.sqrt(sd_y**2 / replicates + excess**2)
    for _ in range(runs):
        for i in range(n):
            x[i] = true[i] + noise_x * random.standard_normal()
            y[i] = a + b * true[i] + noise_y * random.standard_normal()
        variance_x = sd_x**2 * random.chisquare(dof) / (dof * replicates)
        variance_y = sd_y**2 * random.chisquare(dof) / (dof * replicates)
        mean_x, mean_y = x.mean(), y.mean()
        for i in range(n):
            x[i], y[i] = x[i] - mean_x, y[i] - mean_y
        slope, variance, spread = fit_line(x, y, variance_x, variance_y, excess > 0)
        if inverse:
            reading, t = a + b * middle + sd_y * random.standard_normal(), middle - mean_x
            allowed = 4.2 * (replicates * variance_y + variance * (1 / n + t * t / spread))
            covered += (reading - mean_y - slope * t) ** 2 < allowed
        else:
            distance = n * (mean_y - a - b * mean_x) ** 2 + spread * (slope - b) ** 2
            covered += distance < (8.9 if excess else 6.5) * variance
    return covered / runs


@compiled
def solve_in_place(normal, right):
    """By elimination on the lower triangle. The solution replaces ``right``."""
    for j in range(4):
        for i in range(j + 1, 4):
            ratio = normal[i, j] / normal[j, j]
            right[i] -= ratio * right[j]
            for k in range(j + 1, i + 1):
                normal[i, k] -= ratio * normal[k, j]
    for j in range(3, -1, -1):
        for i in range(j + 1, 4):
            right[j] -= normal[i, j] * right[i]
        right[j] /= normal[j, j]


@compiled
def logistic(random, runs, amounts, params, noise):
    """The same for the region of a four-parameter logistic curve, by Gauss and Newton from a plain start."""
    logs, n, covered = np.log(amounts), len(amounts), 0
    true = params[3] + (params[0] - params[3]) / (1 + (amounts / params[2]) ** params[1])
    y, normal, step = np.empty(n), np.empty((4, 4)), np.empty(4)
    for _ in range(runs):
        for i in range(n):
            y[i] = true[i] + noise * random.standard_normal()
        top, rate, centre, bottom = y[0], 1.0, logs.mean(), y[-1]
        for _ in range(100):
            normal[:], step[:], distance = 0.0, 0.0, 0.0
            for i in range(n):
                share = 1 / (1 + math.exp(rate * (logs[i] - centre)))
                height, tilt = bottom + (top - bottom) * share, (top - bottom) * share * (share - 1)
                gradient = share, tilt * (logs[i] - centre), -tilt * rate, 1 - share
                distance += (height - true[i]) ** 2
                for j in range(4):
                    step[j] += gradient[j] * (y[i] - height)
                    for k in range(j + 1):
                        normal[j, k] += gradient[j] * gradient[k]
            solve_in_place(normal, step)
            top, rate, centre, bottom = top + step[0], rate + step[1], centre + step[2], bottom + step[3]
            if abs(step[0]) + abs(step[1]) + abs(step[2]) + abs(step[3]) < 1e-9:
                break
        covered += distance < 9.49 * noise**2
    return covered / runs


def of_study(name, experiment):
    """The loop for one of ``kinds.studies``, as a function of a generator and a number of runs; or None."""
    true, params = np.asarray(experiment.x_true), np.asarray(experiment.params)
    x, y = experiment.x, experiment.y
    if name == "logistic":
        noise = float(y.sd / y.replicates**0.5)
        return lambda random, runs: logistic(random, runs, true, params, noise)
    if name not in ("line", "excess", "inverse"):
        return None
    sizes = float(x.sd), float(y.sd), int(x.replicates), float(experiment.excess_sd or 0)
    return lambda random, runs: line(random, runs, true, *params, *sizes, name == "inverse")
