"""The simulation study of Wimmer and Witkovský (2007): 486 designs, 10,000 simulated calibrations each."""

import argparse
import itertools
import time
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxcal as jc

OBJECTS, REPLICATES = (5, 10), (2, 5, 10)
GAINS, SDS_Y, SDS_X = (0.01, 0.005, 0.001), (0, 0.05, 0.1), (0.01, 0.05, 0.1)
SLOPES = {"10": 10, "√10": 10**0.5, "1": 1}


def designs():
    rng = np.random.default_rng(2007)
    true = {n: rng.uniform(n, 2 * n, n) for n in OBJECTS}
    grid = itertools.product(OBJECTS, REPLICATES, GAINS, SDS_Y, SDS_X, SLOPES.values())
    return [
        jc.Experiment(true[n], [0, slope], x=jc.Instrument(sd_x, m), y=jc.Instrument(sd_y, m, u_rel_common=gain))
        for n, m, gain, sd_y, sd_x, slope in grid
    ]


def draw(rates, runs, path):
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey=True)
    panels = rates.reshape(6, 27, 3)
    noise = 2 * np.sqrt(0.95 * 0.05 / runs)
    for ax, panel, (n, m) in zip(axes.flat, panels, itertools.product(OBJECTS, REPLICATES), strict=True):
        ax.axhspan(0.95 - noise, 0.95 + noise, color="0.9", label="0.95 ± 2 Monte Carlo errors")
        for column, name, marker in zip(panel.T, SLOPES, "ox+", strict=True):
            ax.plot(column, marker, fillstyle="none", markersize=5, label=f"b = {name}")
        for edge in (8.5, 17.5):
            ax.axvline(edge, color="0.7", linewidth=0.5)
        ax.set_xticks([4, 13, 22], [f"τ = {gain}" for gain in GAINS])
        ax.set_title(f"{n} objects, {m} replicates")
    figure.supylabel("Simulated coverage of the 95 % region")
    figure.supxlabel("Within each τ (the common relative error of y), σy rises, and within that σx")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--out", type=Path, default=Path())
    arguments = parser.parse_args()
    began = time.perf_counter()
    found = jc.coverage(jax.random.key(2007), designs(), arguments.runs, progress=True)
    print(f"{len(found.rate)} designs x {arguments.runs:,} runs in {time.perf_counter() - began:.1f} s")
    print(f"Coverage {found.rate.min():.4f} to {found.rate.max():.4f}, mean {found.rate.mean():.4f}")
    print("Published 0.9386 to 0.9579")
    print(f"Failed fits: {found.failures.sum()}")
    draw(found.rate, arguments.runs, arguments.out / "study_2007.png")


if __name__ == "__main__":
    main()
