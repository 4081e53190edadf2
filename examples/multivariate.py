"""Choose between the classical estimate and the best linear predictor, on simulated spectra.

Usage: python examples/multivariate.py [--out FOLDER]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxcal as jc

WAVELENGTHS = np.linspace(1000, 1600, 200)
MEAN, SD = 10.0, 1.0  # of the analyte in the population, in percent


def band(centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((WAVELENGTHS - centre) / width) ** 2)


def measure(rng: np.random.Generator, analyte: np.ndarray) -> np.ndarray:
    """Spectra (n, 200) in which a weak analyte band lies under two interferents and noise."""
    interferents = rng.normal([0.5, 0.4], 0.08, (len(analyte), 2)) @ [band(1220, 70), band(1420, 60)]
    return 0.01 * np.outer(analyte, band(1300, 40)) + interferents + 0.018 * rng.normal(size=interferents.shape)


def main(out: Path) -> None:
    rng = np.random.default_rng(0)
    analyte = rng.uniform(2, 18, 80)  # wider than the population, as a designed training set is
    spectra = measure(rng, analyte)
    fit = jc.multivariate.fit_classical(spectra, analyte, factors=2)
    print(fit)
    at_twelve = fit.compare(12.0, MEAN, SD**2)
    print("At 12 %:", at_twelve)

    grid, levels = np.linspace(6, 14, 161), np.linspace(6, 14, 9)
    stated = fit.compare(grid, MEAN, SD**2)
    new = np.stack([measure(rng, np.full(400, level)) for level in levels])
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    left.plot(WAVELENGTHS, spectra[:20].T, color="0.4", linewidth=0.4)
    left.set(title="Simulated training spectra (20 of 80)", xlabel="Wavelength / nm", ylabel="Absorbance")
    reach = float(at_twelve.crossover[0]) * SD
    right.axvspan(MEAN - reach, MEAN + reach, color="0.92", label="within the crossover")
    for name, mse, estimate in (
        ("gls", stated.gls_mse, fit.gls(new)),
        ("blp", stated.blp_mse, fit.blp(new, MEAN, SD**2)),
    ):
        (line,) = right.plot(grid, np.sqrt(mse[:, 0, 0]), label=name)
        errors = np.asarray(estimate.value)[..., 0] - levels[:, None]
        right.plot(levels, np.sqrt(np.mean(errors**2, axis=1)), "o", color=line.get_color())
    right.set(
        title="Lines: compare(). Dots: 400 new spectra each",
        xlabel="True analyte / % (population 10 ± 1)",
        ylabel="Root mean square error / %",
        ylim=(0, None),
    )
    right.legend(loc="upper center")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "multivariate.png", dpi=110)
    print("Wrote", out / "multivariate.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Compare two multivariate estimators on simulated spectra.")
    parser.add_argument("--out", type=Path, default=Path(), metavar="FOLDER", help="where to write the plot")
    main(parser.parse_args().out)
