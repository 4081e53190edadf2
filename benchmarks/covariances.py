"""Print the table of docs/validation.md on covariances with parameters: how often each analysis holds the slope.

The data are drawn in plain NumPy, apart from jaxcal's simulator.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scenarios import LINE, drift

import jaxcal as jc

SERIAL = {"cov": jc.Covariance.serial()}, {"sandwich": "serial"}
POWER = {"variance_factors": "power"}, {"sandwich": True}


def with_noise_in_x(rng, x, u_x):
    return jc.Readings(x + u_x * rng.normal(size=len(x)), u=u_x) if u_x else x


def drifting(rng, n, rho, u_x):
    x = np.linspace(1, 10, n)
    return with_noise_in_x(rng, x, u_x), 1 + 2 * x + 0.2 * drift(rng, n, rho)


def growing(rng, n, power, u_x):
    x = np.geomspace(1, 100, n)
    return with_noise_in_x(rng, x, u_x), 1 + 2 * x + 0.05 * (1 + 2 * x) ** power * rng.normal(size=n)


# The title, the data, their number of objects, the fault's size, the u of x, and the two remedies.
CASES = [
    *(("Serial; rho", drifting, 50, rho, u_x, SERIAL) for u_x in (0, 0.05) for rho in (0.6, 0.9)),
    ("Serial; rho", drifting, 50, 0.9, 0.1, SERIAL),
    ("Serial; rho", drifting, 50, 0, 0, SERIAL),
    ("Serial; rho", drifting, 10, 0.6, 0, SERIAL),
    *(("Power;", growing, 24, 0.7, u_x, POWER) for u_x in (0, 0.05)),
    ("Power;", growing, 12, 1, 0, POWER),
    ("Power;", growing, 24, 0, 0, POWER),
]


def held(x, y, stated, sandwich):
    """Whether each analysis holds the truth. A fit that fails does not."""
    plain = jc.fit(x, y)

    def holds_slope(fit):
        return bool(fit.confint().contains(LINE)[1])

    try:
        modelled = jc.fit(x, jc.Readings(y, **stated))
        slope, region = holds_slope(modelled), float(modelled.test(LINE).pvalue) > 0.05
    except jc.FitError:
        slope = region = False
    return holds_slope(plain), holds_slope(plain.refit(**sandwich)), slope, holds_slope(plain.remedied()), region


def row(index, runs):
    warnings.simplefilter("ignore", jc.CalibrationWarning)
    title, draw, n, size, u_x, (stated, sandwich) = CASES[index]
    rng = np.random.default_rng(index)
    outcomes = [held(*draw(rng, n, size, u_x), stated, sandwich) for _ in range(runs)]
    plain, sandwiched, modelled, remedied, region = (f"{share:.3f}" for share in np.mean(outcomes, axis=0))
    return f"| {title} {size} | {n} | {u_x} | {plain} | {sandwiched} | {modelled} | {remedied} | {region} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs = parser.parse_args().runs
    print("| Errors of y | Objects | u of x | Plain | Sandwich | Estimated | `remedied()` | Estimated, joint region |")
    print("|---" * 8 + "|")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for line in pool.map(row, range(len(CASES)), [runs] * len(CASES)):
            print(line, flush=True)
