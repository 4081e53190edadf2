"""The warnings that a fit's residuals give."""

from collections.abc import Collection, Iterator

import numpy as np

from jaxcal.base.errors import row_name
from jaxcal.base.formatting import chance
from jaxcal.calibration.data.type_b import POWER
from jaxcal.calibration.diagnostics.remedies import GRAVE_AMONG_MANY, SERIAL, Caution, Remedy
from jaxcal.calibration.diagnostics.residual_tests import faults_of
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved

# The level of the test that only chooses between two forms of an error that is known to be missing. A model of drift
# holds independent errors as a special case, so choosing it wrongly costs little.
LEANING_LEVEL = 0.25


def _for_scatter(solved: Solved, grows: bool) -> tuple[Remedy, ...]:
    """A model of the scatter mends a new reading's interval too, so it comes before the sandwich."""
    setup, remedies = solved.setup, []
    if setup.is_curve and solved.has_unassigned_scatter and not setup.has_replicates:
        has_one_sign = np.all(setup.y.mean > 0) or np.all(setup.y.mean < 0)
        if has_one_sign and setup.y.stated.variance_factors is None and not setup.y.stated.is_power:
            remedies.append(Remedy("variance_factors", POWER, (setup.response,)))
    elif setup.variance_ratio is not None and not (setup.has_stated or setup.has_replicates or setup.options.excess):
        if grows and all(np.all(side.mean > 0) and not side.stated.is_relative for side in setup.sides):
            both = setup.predictor, setup.response
            remedies.append(Remedy("variance_factors", "proportional", both, Remedy("relative_to", "fitted")))
    elif setup.is_curve and not setup.options.rescale and grows != (setup.options.excess == "relative"):
        remedies += [Remedy("excess", "relative" if grows else True)] * (grows or bool(setup.options.excess))
    if not (setup.options.sandwich or setup.has_tying_function):
        remedies.append(Remedy("sandwich", True))
    return tuple(remedies)


def _for_drift(setup: Setup) -> tuple[Remedy, ...]:
    """A model of the drift covers better than the sandwich, which is left for the fits that cannot have one."""
    if setup.has_tying_function:
        return ()
    sandwich = Remedy("sandwich", "serial")
    if not setup.is_curve or "cov" in setup.y.stated.keywords() or setup.options.sandwich or setup.options.rescale:
        return (sandwich,)
    is_weighted = setup.y.stated.variance_factors is not None or setup.y.stated.rule or setup.variance_ratio is not None
    if is_weighted and setup.y.replicates is None:  # serial errors of one size would take the place of those weights
        return (sandwich,)
    return Remedy("cov", SERIAL, (setup.response,)), sandwich


def drift_for_lack_of_fit(solved: Solved) -> tuple[Remedy, ...]:
    """That remedy, if y states no error at all and neighbouring residuals lean the same way.

    The stated noise of x hides much of a drift from the usual test, and an excess would take it for independent errors.
    """
    setup = solved.setup
    if not (setup.is_curve and setup.y.is_exact):
        return ()
    remedies = tuple(remedy for remedy in _for_drift(setup) if remedy.keyword == "cov")
    return remedies if remedies and "serial" in faults_of(solved, True, LEANING_LEVEL) else ()


def cautions(solved: Solved, known: Collection[str]) -> Iterator[Caution]:
    """``known`` holds the kinds of fault that the replicates have already shown."""
    # Hysteresis explains why neighbours are alike, and the turn from rising to falling would then look wild.
    setup, faults = solved.setup, faults_of(solved, serial="hysteresis" not in known)
    if bend := faults.get("bend"):
        term = f"a term of degree {bend.size} in {setup.labels[bend.place[0]]}" if bend.size else "a constant term"
        yield Caution(
            f"the residuals bend: {term} would fit them ({chance(bend.pvalue)}). So the curve has the wrong shape, or "
            "the readings drift, and no option makes its intervals hold. Choose another model, such as a polynomial "
            "of a higher degree.",
            bend.pvalue < GRAVE_AMONG_MANY,
            kind="bend",
        )
    if (wild := faults.get("wild")) and any(f"wild {row}" not in known for row in wild.place):
        others = " and ".join(map(row_name, sorted(wild.place[1:])))
        yield Caution(
            f"an object is wild: {row_name(wild.place[0])} lies {wild.size:.3g} sd from what the others "
            f"predict ({chance(wild.pvalue)}), and pulls the curve towards it. "
            + f"That also holds for {others}. " * bool(others)
            + "If the objects after it are shifted too, the instrument jumped there. " * ("serial" in faults)
            + "If it is a slip, correct it or leave it out.",
            wild.pvalue < GRAVE_AMONG_MANY,
            kind="wild",
        )
    if (scatter := faults.get("scatter")) and "scatter" not in known:
        remedies = _for_scatter(solved, bool(scatter.size > 1))
        advice = f"Use {', or '.join(each.words(setup) for each in remedies)}" if remedies else "State their u"
        ratio = float(f"{scatter.size:.2g}")
        affected = "intervals for new readings, which sandwich cannot mend," if setup.options.sandwich else "intervals"
        yield Caution(
            "the scatter of the residuals changes with the level: the ratio of its sd at the top of the range to that "
            f"at the bottom is about {ratio:g} times what the fit assumes ({chance(scatter.pvalue)}), so the "
            f"{affected} are wrong at both ends. {advice}.",
            scatter.pvalue < GRAVE_AMONG_MANY and not setup.options.sandwich,
            remedies,
            "scatter",
        )
    if (serial := faults.get("serial")) and isinstance(setup.options.sandwich, bool):
        remedies = _for_drift(setup)
        advice = f"use {remedies[0].words(setup)}" if remedies else "the fit's Covariance does not describe it"
        yield Caution(
            f"each residual is correlated with the next (r = {serial.size:.2f}, {chance(serial.pvalue)}), so the "
            "intervals are too narrow. If the objects are in the order in which they were read, that is drift: "
            f"{advice}. If they are only sorted, the curve may have the wrong shape.",
            serial.pvalue < GRAVE_AMONG_MANY,
            remedies,
        )
