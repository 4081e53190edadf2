"""Time fits with serial errors beside statsmodels' regression with AR(1) errors, and show how they grow.

All data are simulated. GLSAR estimates rho from the residuals and takes it as known, so it computes far less.
"""

import argparse
import resource
import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import signal

import jaxcal as jc

ROUNDS, OBJECTS, RUNS, LOOPED = 3, 50, 20_000, 200


def data(n, seed=0):
    x, noise = np.linspace(1, 10, n), np.random.default_rng(seed).normal(size=n)
    return x, 1 + 2 * x + 0.2 * signal.lfilter([0.8], [1, -0.6], noise)


def ours(x, y):
    return np.asarray(jc.fit(x, jc.Readings(y, cov=jc.Covariance.serial())).confint().upper)


def theirs(x, y):
    return sm.GLSAR(y, sm.add_constant(x), rho=1).iterative_fit(maxiter=50, rtol=1e-8).conf_int()


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def compare(title, our_work, our_count, their_work, their_count):
    our_work()  # this compiles
    rates = [(our_count / seconds(our_work), their_count / seconds(their_work)) for _ in range(ROUNDS)]
    mine, peers = map(statistics.median, zip(*rates, strict=True))
    print(f"| {title} | {mine:,.3g} / {peers:,.3g} | {statistics.median(a / b for a, b in rates):.3g} |", flush=True)


def beside_statsmodels():
    sets = [data(OBJECTS, seed) for seed in range(LOOPED)]
    drifting = jc.Instrument(cov=jc.Covariance.serial(sd=0.2, rho=0.6))
    experiment, large = jc.Experiment(sets[0][0], [1.0, 2.0], y=drifting), data(100_000)

    def loop(fit):
        return lambda: [fit(*each) for each in sets]

    print("| Work | Fits a second, jaxcal / statsmodels | Ratio |\n|---|---|---|")
    study = partial(jc.coverage, 0, experiment, RUNS, progress=False)
    compare(f"`coverage`, {RUNS:,} runs of {OBJECTS} objects", study, RUNS, loop(theirs), LOOPED)
    compare(f"`fit` and `confint`, {OBJECTS} objects", loop(ours), LOOPED, loop(theirs), LOOPED)
    compare("`fit` and `confint`, 100,000 objects", lambda: ours(*large), 1, lambda: theirs(*large), 1)


def one_size(n):
    x, y = data(n)
    ours(x, y)
    took = seconds(lambda: ours(x, y))
    print(f"| {n:,} | {took:.3g} s | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, help="time one fit of this size alone")
    if objects := parser.parse_args().objects:
        one_size(objects)
    else:
        beside_statsmodels()
        print("\n| Objects | A warm fit | The process's peak memory |\n|---|---|---|", flush=True)
        for n in (10_000, 100_000, 1_000_000):
            subprocess.run([sys.executable, __file__, "--objects", str(n)], check=True)
