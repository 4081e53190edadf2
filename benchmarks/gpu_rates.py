"""Long studies on a GPU, beside the same machine's CPU and the Numba loops, each on all cores.

All data are simulated, and times are by the clock. The first call includes compiling only if the cache is empty.
"""

import argparse
import contextlib
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import kinds
import loops
import numpy as np

import jaxcal as jc
from jaxcal.runtime.threads import cores

# The runs of a first call. They are enough for it to compile the program that any longer study uses.
FIRST_RUNS = 2**25
SECONDS = 0.5
ROUNDS = 3


def seconds_for(work, runs):
    began = time.perf_counter()
    work(runs)
    return time.perf_counter() - began


def rate_of(work, runs):
    """The median of a few calls of about SECONDS each. ``work(runs)`` has been compiled."""
    runs = max(runs, int(runs * SECONDS / seconds_for(work, runs)))
    return runs / np.median([seconds_for(work, runs) for _ in range(ROUNDS)])


def of_jaxcal(experiment, keywords, runs, place):
    """The time of the first call, and the rate of later ones."""

    def work(runs):
        with place():
            jc.coverage(0, experiment, runs, progress=False, **keywords)

    return seconds_for(work, runs), rate_of(work, runs)


def of_loop(loop):
    def work(runs):
        with ThreadPoolExecutor(cores()) as pool:
            list(pool.map(lambda random: loop(random, runs // cores()), np.random.default_rng(0).spawn(cores())))

    work(cores())
    return rate_of(work, 2**20)


def row(name, objects):
    experiment, keywords = kinds.studies(objects)[name]
    cpu = jax.devices("cpu")[0]
    first, rate = of_jaxcal(experiment, keywords, FIRST_RUNS, contextlib.nullcontext)
    cpu_first, cpu_rate = of_jaxcal(experiment, keywords, 2**20, lambda: jax.default_device(cpu))
    loop = loops.of_study(name, experiment)
    rates = [f"{each / 1e6:.3g}" if each else "" for each in (rate, cpu_rate, loop and of_loop(loop))]
    return f"| {name} | {' | '.join(rates)} | {first:.0f} s | {cpu_first:.0f} s |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(kinds.studies()), help=", ".join(kinds.studies()))
    parser.add_argument("--objects", type=int, default=10)
    given = parser.parse_args()
    if jax.default_backend() == "cpu":
        parser.error("JAX sees no GPU")
    warnings.simplefilter("ignore")
    print(f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, {cores()} cores, {given.objects} objects")
    print("| `coverage` of | Million runs a second | On the CPU | A Numba loop | First call | On the CPU |")
    print("|---" * 6 + "|")
    for name in given.kinds:
        print(row(name, given.objects), flush=True)
