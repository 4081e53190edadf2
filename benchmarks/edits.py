"""What each small edit of a study costs its author, in processor time and from an empty cache.

Each kind of fit runs in a process of its own. With --beside, so does another checkout of jaxcal, and the table gives
our time over its time. All data are simulated.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import jaxcal as jc

RUNS = 10_000
KINDS = ("line", "noisy", "safeguards", "quadratic", "logistic", "excess", "two-component", "matrix", "sandwich")


def planned(kind, objects):
    """An experiment, and the keywords of its fit."""
    x, twice = np.linspace(1, 10, objects), jc.Instrument(0.1, replicates=2)
    line = jc.Experiment(x, [1.0, 2.0], twice, twice)
    noisy = twice.replace(sd=0.7)
    if kind == "noisy":
        return line.replace(x=noisy, y=noisy), {}
    if kind == "safeguards":  # a quarter of the runs need them, since the errors are not in one ratio
        return line.replace(x=noisy, y=noisy.replace(u_rel=0.01)), {}
    if kind == "quadratic":
        model = jc.models.polynomial(2)
        return line.replace(params=[1.0, 2.0, 0.1], model=model), {"model": model}
    if kind == "logistic":
        model, signal = jc.models.logistic(4), jc.Instrument(0.02, replicates=3)
        return jc.Experiment(np.geomspace(0.1, 100, objects), [2, 1.2, 3, 0.1], y=signal, model=model), {"model": model}
    if kind == "matrix":
        return line.replace(y=twice.replace(cov=0.01 * 0.6 ** np.abs(x - x[:, None]))), {}
    if kind == "two-component":
        return line.replace(y=jc.Instrument(0.1, 3, sd_rel=0.02, variance_factors="two-component")), {}
    if kind == "excess":
        return line.replace(excess_sd=0.3), {"excess": True}
    return line, {"sandwich": True} if kind == "sandwich" else {}


def edits(kind):
    """In the order in which they are made."""
    (first, options), (second, _) = planned(kind, 7), planned(kind, 9)
    estimators = {
        "as planned": lambda data, key: jc.fit(*data, **options),
        "Wald": lambda data, key: jc.fit(*data, wald=True, **options),
        "the means alone": lambda data, key: jc.fit(data[0].mean, data[1].mean, first.model),
    }
    fewer = {name: estimator for name, estimator in estimators.items() if name != "Wald"}
    sizes = [planned(kind, objects)[0] for objects in (8, 11, 14)]

    def bootstrap():
        fit = jc.fit(*jc.simulate(1, second), **options)
        return jc.bootstrap(1, fit, 2000, resample=kind == "sandwich").confint(method="studentised")

    return {
        "A first study": lambda: jc.coverage(1, first, RUNS, **options),
        "Two more objects": lambda: jc.coverage(1, second, RUNS, **options),
        "With `wald`": lambda: jc.coverage(1, second, RUNS, wald=True, **options),
        "Each parameter's interval": lambda: jc.coverage(1, second, RUNS, interval="parameters", **options),
        "The estimates": lambda: jc.study(1, second, lambda fit, *_: fit.params, RUNS, **options),
        "A band's width": lambda: jc.study(1, second, lambda fit, *_: fit.band(5.0).u, RUNS, **options),
        "Three more sizes": lambda: jc.coverage(1, sizes, RUNS, **options),
        "A fit and its bootstrap": bootstrap,
        "Three estimators": lambda: jc.evaluate(1, second, estimators, RUNS),
        "One of them dropped": lambda: jc.evaluate(1, second, fewer, RUNS),
    }


def timed(kind):
    warnings.simplefilter("ignore")
    times = {}
    for name, edit in edits(kind).items():
        began = time.process_time()
        edit()
        times[name] = time.process_time() - began
    return times


def in_a_process(kind, checkout):
    environment = os.environ | {"JAXCAL_CACHE": "", "PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output([sys.executable, __file__, kind, "--here"], env=environment))


def table(kinds, beside):
    columns = []
    for kind in kinds:
        ours = in_a_process(kind, Path(__file__).resolve().parents[1])
        theirs = in_a_process(kind, beside) if beside else None
        ratios = {name: f" ({ours[name] / theirs[name]:.2f})" if theirs else "" for name in ours}
        columns.append([f"{ours[name]:.1f} s{ratios[name]}" for name in ours])
    print("| Edit |", " | ".join(kinds), "|\n|---|" + "---|" * len(kinds))
    for row in zip(ours, *columns, strict=True):
        print("|", " | ".join(row), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS, help=", ".join(KINDS))
    parser.add_argument("--beside", type=Path, help="the folder of another checkout")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.here:
        print(json.dumps(timed(*given.kinds)))
    else:
        table(given.kinds, given.beside)
