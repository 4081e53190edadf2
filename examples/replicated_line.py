"""Calibrate a sensor from simulated replicates, with type A and type B uncertainties together.

Prints the fit and the multiple-use interval of a new reading, and draws them in calibration.png.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import jaxcal as jc

NEW_READING = 22.0

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path(), metavar="FOLDER", help="where the picture goes")
folder = parser.parse_args().out

# Four readings of each of eight objects by both instruments: their scatter gives the type A variances.
table = jc.read(Path(__file__).with_name("simulated_replicates.csv"))
# The reference's certificate states a gain error of 1 %, which all its readings share: type B.
fit = jc.fit(table.x, table.y.replace(u_rel_common=0.01))

print(fit, end="\n\n")
print(f"Multiple-use interval for a new reading of {NEW_READING}:", fit.predict_multiple(NEW_READING), sep="\n")
print("\nIts uncertainty budget:", fit.budget(x=NEW_READING), sep="\n")

figure, panels = plt.subplot_mosaic("AC;BC", figsize=(11, 5.2), layout="constrained", height_ratios=(3, 2))
jc.plot.curve(fit, panels["A"], table=table).set_xlabel("")
panels["B"].sharex(panels["A"])
jc.plot.residuals(fit, panels["B"], table=table).set_ylabel("residual (kPa)")
jc.plot.multiple_use(fit, NEW_READING, panels["C"], table=table)
figure.suptitle("Simulated data: 8 objects, 4 replicates on each instrument, and a common gain error of the reference")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "calibration.png", dpi=110)
