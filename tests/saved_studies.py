"""The studies whose checkpoints, of each format, are in simulation/checkpoints. Each was stopped part way."""

from samples import LEVELS

import jaxcal as jc

RUNS = 100_000
GRID = [jc.Experiment(LEVELS, [1, slope], y=jc.Instrument(0.5)) for slope in (2.0, 2.05)]


def widths(fit, experiment, key):
    interval = fit.confint()
    return {"params": fit.params, "width": interval.upper[1] - interval.lower[1]}


def coverage(seed=3, runs=RUNS, **keywords):
    return jc.coverage(seed, GRID, runs, **keywords).rate.tolist()


def statistic(seed=3, runs=RUNS, function=widths, **keywords):
    return jc.study(seed, GRID, function, runs, **keywords).mean["width"].tolist()
