"""Every kind of study beside a Numba loop and beside the plain line, and how long each compiles.

All data are simulated. Times are processor time, summed over the cores, so a loop on one core is compared fairly.
"""

import argparse
import functools
import os
import time
import warnings

os.environ["JAXCAL_CACHE"] = ""

import jax
import kinds
import loops
import numpy as np

import jaxcal as jc

RUNS, ROUNDS, RNG = 2**18, 5, np.random.default_rng(0)


def seconds(function):
    began = time.process_time()
    jax.block_until_ready(function())
    return time.process_time() - began


def coverage_of(experiment, keywords, runs=RUNS):
    return lambda: jc.coverage(0, experiment, runs, progress=False, **keywords)


def beside(ours, *rivals):
    """The time of compiling, that of a warm call, and its ratio to each rival: medians of rounds that time them all."""
    first = seconds(ours)
    mine, *others = np.array([[seconds(each) for each in (ours, *rivals)] for _ in range(ROUNDS)]).T
    return first - np.median(mine), np.median(mine), *(np.median(mine / theirs) for theirs in others)


def studies(objects):
    print("\n| `coverage` of | ns a run | Over the line | Over a Numba loop | Compiling |\n|---|---|---|---|---|")
    line = coverage_of(*kinds.studies(objects)["line"])
    for name, (experiment, keywords) in kinds.studies(objects).items():
        loop = loops.of_study(name, experiment)
        rivals = [line, functools.partial(loop, RNG, RUNS)] if loop else [line]
        compiling, warm, to_line, *to_loop = beside(coverage_of(experiment, keywords), *rivals)
        ratios = f"{to_line:.1f} | {f'{to_loop[0]:.2f}' if to_loop else ''}"
        print(f"| {name} | {warm / RUNS * 1e9:,.0f} | {ratios} | {compiling:.0f} s |", flush=True)


def nested(objects, runs=2048, refits=199):
    experiment, _ = kinds.studies(objects)["line"]
    fit = jc.fit(*jc.simulate(0, experiment))

    def covers(fit, truth, key):
        return jc.bootstrap(key, fit, refits).confint(method="studentised").contains(truth.params)

    *_, ratio = beside(lambda: jc.study(0, experiment, covers, runs), lambda: jc.bootstrap(0, fit, runs * refits))
    print(f"\nA bootstrap in each run of a study takes {ratio:.1f} times a plain one of as many refits.")


def scenario(objects, runs=16 * RUNS):
    """With more runs than the others, since each call traces the estimators anew."""
    experiment, _ = kinds.studies(objects)["line"]
    true = np.asarray(experiment.x_true)[:, None]

    def generate(key):
        errors = jax.random.normal(key, (2, objects, 3))
        return true + 0.1 * errors[0], 1 + 2 * true + 0.2 * errors[1]

    def ours(source):
        return lambda: jc.evaluate(0, source, {"line": lambda data, key: jc.fit(*data)}, runs, progress=False).runs

    for name, source in {"a scenario": jc.Scenario(generate, [1.0, 2.0]), "an experiment": experiment}.items():
        compiling, _, ratio = beside(ours(source), coverage_of(experiment, {}, runs))
        print(f"\nThe line as an estimator in {name}: {ratio:.1f} times `coverage`, after {compiling:.0f} s.")


def first_fits(objects):
    true = np.linspace(1, 10, objects)
    x, y = (slope * true[:, None] + 0.05 * RNG.normal(size=(objects, 4)) for slope in (1, 2))

    def implicit(count):
        sides = [jc.Readings(k * true + 0.05 * RNG.normal(size=objects), u=0.05) for k in (1, *range(1, count + 1))]
        return jc.fit_implicit(lambda z, slopes: z[1:] - slopes * z[0], sides, np.ones(count))

    richest = jc.Readings(x, by_run=True), jc.Readings(y, by_run=True)
    fits = {
        "A line": lambda: jc.fit(x, y),
        "With an excess": lambda: jc.fit(x, y, excess=True),
        "With `by_run`, `paired` and a relative excess": lambda: jc.fit(*richest, paired=True, excess="relative"),
        "Implicit, with one constraint": lambda: implicit(1),
        "Implicit, with 8 constraints": lambda: implicit(8),
    }
    print("\n| A first fit, printed | Compiling |\n|---|---|")
    for name, fit in fits.items():
        print(f"| {name} | {seconds(lambda fit=fit: str(fit())):.1f} s |", flush=True)


PARTS = {part.__name__: part for part in (first_fits, studies, nested, scenario)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--objects", type=int, default=10)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    _ = jc.fit, jc.coverage, jax.devices()
    print(f"JAX {jax.__version__}, {given.objects} objects")
    for name in given.parts:
        PARTS[name](given.objects)
