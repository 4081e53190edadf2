"""The warnings that a fit's replicates give."""

from collections.abc import Collection, Iterator

import numpy as np

from jaxcal.base.errors import row_name
from jaxcal.base.formatting import chance
from jaxcal.calibration.data.type_b import POWER
from jaxcal.calibration.diagnostics import replicate_tests as tests
from jaxcal.calibration.diagnostics.remedies import GRAVE, GRAVE_AMONG_MANY, Caution, Remedy
from jaxcal.calibration.estimation.components.base import PROPORTIONAL, TYPE_A, name_of
from jaxcal.calibration.estimation.solved import Solved

RUN_WORDS = {"offset": "in their offset", "gain": "in their gain", "both": "in their offset and their gain"}


def _factors(solved: Solved, variable: int) -> np.ndarray:
    """Each object's variance of one reading as the fit has it, up to a factor."""
    setup, side = solved.setup, solved.setup.sides[variable]
    levels = np.asarray(solved.levels[variable])
    if side.stated.is_power:
        return np.abs(levels / levels[0]) ** (2 * solved.components[name_of(setup, variable, POWER)])
    if not side.stated.two_component:
        return side.stated.factors(levels)
    constant, slope = (float(solved.components[name_of(setup, variable, source)]) for source in (TYPE_A, PROPORTIONAL))
    return constant + slope * levels**2


def _of_scatter(solved: Solved, k: int, scatter: tests.Scatter) -> Iterator[Caution]:
    setup, side, label = solved.setup, solved.setup.sides[k], solved.setup.labels[k]
    two_components = Remedy("variance_factors", "two-component", (k,))
    if side.stated.proportional and (blank := scatter.lowest()) != tests.NOTHING:
        yield Caution(
            f"the lowest object of {label}, in {row_name(blank.place[0])}, makes up {100 * blank.size:.0f} % of "
            "the squared coefficient of variation, so the intervals are too narrow near it and too wide elsewhere. "
            f"For a constant error beside a proportional one, use {two_components.words(setup)}.",
            blank.pvalue < GRAVE,
            (two_components,),
            "scatter",
        )
        return
    runs, kind = scatter.runs(side.stated.by_run)
    if runs != tests.NOTHING:
        remedy = Remedy("by_run", kind, (k,))
        beyond = f", beyond what by_run={side.stated.by_run!r} allows for" * bool(side.stated.by_run)
        otherwise = f" If not, the scatter changes with the level: use {two_components.words(setup)}."
        otherwise *= scatter.changes and kind == "gain" and not side.stated.rule
        yield Caution(
            f"the columns of {label} differ as runs or days do, {RUN_WORDS[kind]}, by {runs.size:.2g} times the sd of "
            f"a reading ({chance(runs.pvalue)}){beyond}. Averaging over the objects does not remove that, so the "
            f"intervals are too narrow. If each column is one run, use {remedy.words(setup)}.{otherwise}",
            runs.pvalue < GRAVE * scatter.level,
            (remedy,),
        )
    trend, wild_ones = scatter.trend_and_wild()
    if trend != tests.NOTHING:
        mends = not side.stated.two_component and (trend.size > 1) != side.stated.proportional
        advice = f"Use {two_components.words(setup)}" if mends else "Give variance_factors for each object"
        yield Caution(
            f"the scatter of {label} changes with the level: the ratio of its sd at the top of the range to that at "
            f"the bottom is {trend.size:.2g} times what the fit assumes ({chance(trend.pvalue)}), so the intervals "
            f"{'for new readings ' * bool(setup.options.sandwich)}are wrong at both ends. {advice}.",
            trend.pvalue < GRAVE * scatter.level,
            (two_components,) * bool(mends) + (Remedy("sandwich", True),),
            "scatter",
        )
    for wild in wild_ones:
        row, column = wild.place
        which = f"replicate {column + 1}"
        if side.counts[row] == 2 and side.values is not None:
            which = "replicate {} or {}".format(*np.flatnonzero(~np.isnan(side.values[row])) + 1)
        yield Caution(
            f"a replicate of {label} is wild: {which} of the object in {row_name(row)} lies {wild.size:.3g} sd from "
            f"the object's other readings ({chance(wild.pvalue)}). If it is a slip, correct it or leave it out.",
            wild.pvalue < GRAVE * scatter.level,
            kind=f"wild {row}",
        )
    if not (wild_ones or setup.options.excess) and (serial := scatter.serial()) != tests.NOTHING:
        remedy = Remedy("excess", True) if setup.is_curve else Remedy("sandwich", True)
        yield Caution(
            f"each replicate of {label} is correlated with the next (r = {serial.size:.2f}, {chance(serial.pvalue)}), "
            "as when they are logged quickly or drift. Their mean is then more uncertain than their scatter suggests. "
            f"Use {remedy.words(setup)}, which estimates the extra uncertainty from the residuals.",
            serial.pvalue < GRAVE_AMONG_MANY,
            (remedy,),
        )


def cautions(solved: Solved, explained: Collection[int]) -> Iterator[Caution]:
    """The replicates of the ``explained`` variables differ for a known reason, and are not tested."""
    setup, scatters = solved.setup, {}
    replicated = {k: side for k, side in enumerate(setup.sides) if side.replicates is not None and np.any(side.dof)}
    for k, side in replicated.items():
        label = setup.labels[k]
        if not np.any(side.replicates and side.replicates.squares):
            yield Caution(
                f"the replicates of {label} are identical, so their variance is on its boundary, zero. "
                "If the display's resolution hides the scatter, state u = resolution / sqrt(12)."
            )
        elif k in setup.predictors and tests.are_unalike(side):
            yield Caution(
                f"the columns of {label} differ within an object about as much as the objects do, so they hardly are "
                "replicates of one quantity, yet they are averaged. If they are several predictors, give a list with "
                "one Readings for each, as in fit([x1, x2], y), or in the command name the others with --predictor.",
                grave=True,
            )
        elif k not in explained:
            scatters[k] = tests.Scatter(side, _factors(solved, k), 1 / len(replicated))
            yield from _of_scatter(solved, k, scatters[k])
    if len(setup.predictors) != 1 or len(scatters) != 2 or any(each.ties_instruments for each in setup.components):
        return
    if (paired := tests.correlation(scatters[setup.predictor], scatters[setup.response])) != tests.NOTHING:
        remedy = Remedy("paired", True)
        yield Caution(
            f"the replicates of x and y in the same column are correlated (r = {paired.size:.2f}, "
            f"{chance(paired.pvalue)}), and the fit takes them as independent. If they were read together, use "
            f"{remedy.words(setup)}.",
            paired.pvalue < GRAVE,
            (remedy,),
        )
