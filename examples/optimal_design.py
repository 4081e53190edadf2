"""Improve an evenly spaced calibration at equal cost, and confirm the narrower band and its coverage by simulation.

Usage: python examples/optimal_design.py [--out FOLDER] [--runs N]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxcal as jc

BOUNDS, GRID = (0, 10), np.linspace(0, 10, 41)


def judge(fit, experiment, key):
    """Of one simulated calibration: its band's half-width, and whether the band holds the whole true line."""
    band = fit.band(GRID)
    half_width = (band.upper - band.lower) / 2
    holds = band.contains(experiment.model(GRID, experiment.params)).all()
    return {"half_width": half_width, "width": 2 * half_width.mean(), "holds": holds}


def main(out: Path, runs: int) -> None:
    # A reading of the reference is twice as precise as one of the instrument, and costs four times as much.
    even = jc.Experiment(
        np.linspace(*BOUNDS, 8),
        [0.2, 1.0],
        x=jc.Instrument(sd=0.1, replicates=np.full(8, 3)),
        y=jc.Instrument(sd=0.05, replicates=np.full(8, 3), u=0.01),
    )
    design = jc.design.optimize(even, BOUNDS, "band", at=GRID, cost=(1, 4), spacing=0.5)
    print(design)

    experiments = {"evenly spaced": even, "optimised": design.experiment}
    found = jc.study(0, list(experiments.values()), judge, runs)
    figure, (top, bottom) = plt.subplots(2, figsize=(7.5, 5.6), sharex=True, layout="constrained")
    print(f"\n{runs} simulated calibrations of each design")
    for k, (name, experiment) in enumerate(experiments.items()):
        width, rate = found.mean["width"][k], found.mean["holds"][k]
        print(
            f"{name:>14}: mean width {width:.4f} +- {found.stderr['width'][k]:.4f}, "
            f"coverage {rate:.4f} +- {found.stderr['holds'][k]:.4f}, {found.failures[k]} failed fits"
        )
        half, colour = found.mean["half_width"][k], f"C{k}"
        top.fill_between(GRID, -half, half, color=colour, alpha=0.3, label=f"{name}: coverage {100 * rate:.1f} %")
        top.plot(GRID, half, GRID, -half, color=colour)
        places = experiment.x_true + 0.12 * (k - 0.5)
        bottom.bar(places, experiment.x.replicates, 0.12, color=colour)
        bottom.bar(places, -experiment.y.replicates, 0.12, color=colour)
    top.set(title=f"The 95 % band, averaged over {runs} simulated calibrations", ylabel="Band less the fitted line")
    top.legend(loc="center")
    bottom.axhline(0, color="black", linewidth=0.6)
    bottom.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    bottom.set(title=f"Both designs cost {design.cost:g}", xlabel="x", ylabel="Readings of x (up) and y (down)")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "design.png", dpi=110)
    print("Wrote", out / "design.png")

    narrower = found.mean["width"][1] < found.mean["width"][0]
    covers = abs(found.mean["holds"][1] - 0.95) < 0.01 + 4 * (0.95 * 0.05 / runs) ** 0.5
    if not (narrower and covers):
        raise SystemExit("The simulation does not confirm the optimised design.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Optimise a calibration's design, and confirm it by simulation.")
    parser.add_argument("--out", type=Path, default=Path(), metavar="FOLDER", help="where to write the plot")
    parser.add_argument("--runs", type=int, default=20_000, metavar="N", help="simulated calibrations of each design")
    arguments = parser.parse_args()
    main(arguments.out, arguments.runs)
