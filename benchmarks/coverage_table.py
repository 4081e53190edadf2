"""Simulated coverage of every kind of interval, as the tables of docs/validation.md."""

import argparse

import jax
import numpy as np

import jaxcal as jc

TRUE = np.linspace(1, 10, 10)
CURVES = {"line": (jc.models.line, [1, 2]), "quadratic": (jc.models.polynomial(2), [1, 2, 0.1])}
METHODS = {"pooled": {}, "minque": {"variances": "minque"}, "excess": {"excess": True}}
EXCESS_SDS = (1.0, 0.3, 0.0)
NEW_X = np.array([2.0, 5.5, 9.0])


def covered(fit, experiment, key):
    model, params = experiment.model, experiment.params
    reading, deviation = jax.random.normal(key, (2, 3))
    new, curve = NEW_X + experiment.x.sd * reading, model(NEW_X, params)
    true = curve if experiment.excess_sd is None else curve + experiment.excess_sd * deviation
    across = np.linspace(1, 10, 37)
    return [
        fit.test(params).pvalue >= 0.05,
        fit.confint().contains(params),
        fit.band(across).contains(model(across, params)).all(),
        fit.band(NEW_X, simultaneous=False).contains(curve),
        fit.predict(new).contains(true),
        fit.predict_multiple(new).contains(true),
    ]


def cell(rates):
    return " to ".join(dict.fromkeys(f"{rate:.3f}" for rate in (np.min(rates), np.max(rates))))


def intervals(runs):
    print("| Curve | Variances | Region | Each parameter | Band | Pointwise | Single use | Multiple use | Failed |")
    print("|---" * 9 + "|")
    instruments = jc.Instrument(0.1, 3), jc.Instrument(0.2, 3, u_rel_common=0.005)
    for curve, (model, params) in CURVES.items():
        for method, options in METHODS.items():
            sds = EXCESS_SDS if method == "excess" else [None]
            grid = [jc.Experiment(TRUE, params, *instruments, model, excess_sd=sd) for sd in sds]
            found = jc.study(1, grid, covered, runs, **options)
            for k, sd in enumerate(sds):
                name = method if sd is None else f"excess, true sd {sd:g}"
                print(
                    f"| {curve} | {name} | {' | '.join(cell(rates[k]) for rates in found.mean)} | {found.failures[k]} |"
                )


def few_objects(runs):
    print("| True excess sd | Region | Failed |\n" + "|---" * 3 + "|")
    sds, reference = (0, 0.1, 0.3, 1), jc.Instrument(u=np.geomspace(0.01, 1, 6))
    grid = [jc.Experiment(np.linspace(1, 10, 6), [1, 2], y=reference, excess_sd=sd) for sd in sds]
    found = jc.coverage(1, grid, runs, excess=True)
    for sd, rate, failed in zip(sds, found.rate, found.failures, strict=True):
        print(f"| {sd} | {rate:.3f} | {failed} |")


def noisy_x(runs):
    print("| Objects | sd | First order | `second_order=True` | Failed |\n" + "|---" * 5 + "|")
    cases = [(10, 1), (10, 2), (50, 1), (50, 2), (200, 2)]
    grid = [jc.Experiment(np.linspace(0, 5, n), [0, 1], jc.Instrument(sd, 2), jc.Instrument(sd, 2)) for n, sd in cases]
    u = np.tile([1.0, 1.8], 100)
    grid += [jc.Experiment(np.linspace(0, 5, 200), [0, 1], jc.Instrument(u=u), jc.Instrument(u=2), corr_xy=-0.3)]
    cases += [(200, "u(x) 1 and 1.8, u(y) 2, correlation -0.3")]
    first, second = (jc.coverage(1, grid, runs, second_order=flag) for flag in (False, True))
    for (n, sd), plain, mended, failed in zip(cases, first.rate, second.rate, second.failures, strict=True):
        print(f"| {n} | {sd} | {plain:.3f} | {mended:.3f} | {failed} |")


def robustness(runs):
    print("| Errors | Precision | Region | Failed |\n" + "|---" * 4 + "|")
    cases = [
        ("normal", None, "float64"),
        ("normal", None, "float32"),
        ("rectangular", None, "float64"),
        ("t", 5, "float64"),
    ]
    for distribution, dof, precision in cases:
        law = {"distribution": distribution, "dof": dof}
        instruments = jc.Instrument(0.1, 3, **law), jc.Instrument(0.2, 3, u_rel_common=0.005, **law)
        found = jc.coverage(1, jc.Experiment(TRUE, [1, 2], *instruments), 10 * runs, precision=precision)
        print(f"| {distribution}{f', {dof} dof' if dof else ''} | {precision} | {found.rate:.4f} | {found.failures} |")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (intervals, few_objects, noisy_x, robustness)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--runs", type=int, default=40_000)
    arguments = parser.parse_args()
    for name in arguments.tables:
        tables[name](arguments.runs)
        print(flush=True)
