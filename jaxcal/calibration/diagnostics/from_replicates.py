"""What a fit's replicates show."""

from collections.abc import Collection, Iterator

import numpy as np

from jaxcal.base.findings import FROM_WRONG_WEIGHTS, MILD_LACK_OF_FIT, Finding, Kind
from jaxcal.base.formatting import chance
from jaxcal.base.messages import option, row_name
from jaxcal.calibration.data.type_b import POWER
from jaxcal.calibration.diagnostics import replicate_tests as tests
from jaxcal.calibration.diagnostics.remedies import GRAVE, GRAVE_AMONG_MANY, IF_RUNS, usable, use_first
from jaxcal.calibration.diagnostics.replicate_tests import NOTHING, Evidence, Scatter
from jaxcal.calibration.estimation.components.base import PROPORTIONAL, TYPE_A, name_of
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved

RUN_WORDS = {"offset": "in their offset", "gain": "in their gain", "both": "in their offset and their gain"}


def _factors(solved: Solved, variable: int) -> np.ndarray:
    """Each object's variance of one reading as the fit has it, up to a factor."""
    setup = solved.setup
    side = solved.setup.sides[variable]
    levels = np.asarray(solved.levels[variable])
    if side.stated.is_power:
        return np.abs(levels / levels[0]) ** (2 * solved.components[name_of(setup, variable, POWER)])
    if not side.stated.two_component:
        return side.stated.factors(levels)
    constant, slope = (float(solved.components[name_of(setup, variable, source)]) for source in (TYPE_A, PROPORTIONAL))
    return constant + slope * levels**2


def _of_blank(setup: Setup, k: int, blank: Evidence) -> Finding:
    remedies = usable(setup, setup.option("variance_factors", "two-component", k))
    return Finding(
        Kind.NOISY_BLANK,
        f"the lowest object of {setup.labels[k]} makes up {100 * blank.size:.0f} % of the squared coefficient of "
        "variation",
        ". That is " + row_name(blank.place[0]) + ". The intervals are too narrow near it, and too wide elsewhere.",
        use_first(remedies, "Leave that object out.", "For a constant error beside a proportional one"),
        blank.pvalue < GRAVE,
        remedies,
        FROM_WRONG_WEIGHTS | {Kind.OBSERVED_LEVELS},
    )


def _of_runs(setup: Setup, k: int, scatter: Scatter, runs: Evidence, errors: str) -> Finding:
    stated = setup.sides[k].stated
    remedies = usable(setup, setup.option("by_run", errors, k))
    otherwise = f"{IF_RUNS}, state the error of their mean as one that all objects share."
    advice = use_first(remedies, otherwise, IF_RUNS)
    if scatter.changes and errors == "gain" and not stated.rule:
        for remedy in usable(setup, setup.option("variance_factors", "two-component", k)):
            advice += " If not, the scatter changes with the level: use " + remedy + "."
    beyond = ", beyond what the fit allows for" if stated.by_run else ""
    return Finding(
        Kind.RUNS,
        f"the columns of {setup.labels[k]} differ as runs or days do",
        f", {RUN_WORDS[errors]}, by {runs.size:.2g} times the sd within a run ({chance(runs.pvalue)}){beyond}. "
        "Averaging over the objects does not remove that, so the curve's intervals are too narrow.",
        advice,
        runs.pvalue < GRAVE * scatter.level,
        remedies,
    )


def _of_trend(setup: Setup, k: int, trend: Evidence, grave: bool) -> Finding:
    """Two components lie between a constant and a proportional sd. A power of the level also goes beyond those."""
    lies_between = (trend.size > 1) != setup.sides[k].stated.proportional
    rules = ("two-component", POWER) if lies_between else (POWER,)
    remedies = usable(
        setup, *(setup.option("variance_factors", rule, k) for rule in rules), setup.option("sandwich", True)
    )
    intervals = "intervals for new readings" if setup.options.sandwich else "intervals"
    return Finding(
        Kind.UNEQUAL_REPLICATES,
        f"the scatter of {setup.labels[k]} changes with the level",
        f": the ratio of its sd at the top of the range to that at the bottom is {trend.size:.2g} times what the fit "
        f"assumes ({chance(trend.pvalue)}), so the {intervals} are wrong at both ends.",
        use_first(remedies, "Calibrate the low and the high levels apart."),
        grave,
        remedies,
        FROM_WRONG_WEIGHTS,
    )


def _of_wild(setup: Setup, k: int, wild: Evidence, grave: bool) -> Finding:
    side = setup.sides[k]
    row, column = wild.place
    which = f"replicate {column + 1}"
    if side.counts[row] == 2 and side.values is not None:
        which = "replicate {} or {}".format(*np.flatnonzero(~np.isnan(side.values[row])) + 1)
    return Finding(
        Kind.WILD_REPLICATE,
        f"a replicate of {setup.labels[k]} is wild",
        f": {which} of the object in " + row_name(row) + f" lies {wild.size:.3g} sd from the object's other readings "
        f"({chance(wild.pvalue)}).",
        "If it is a slip, correct it or leave it out.",
        grave,
        explains=FROM_WRONG_WEIGHTS,
        replicate=column,
    )


def _of_serial(setup: Setup, k: int, serial: Evidence) -> Finding:
    remedies = usable(setup, setup.option("excess" if setup.is_curve else "sandwich", True))
    return Finding(
        Kind.SERIAL_REPLICATES,
        f"each replicate of {setup.labels[k]} is correlated with the next",
        f" (r = {serial.size:.2f}, {chance(serial.pvalue)}), as when they are logged quickly or drift. Their mean is "
        "then more uncertain than their scatter suggests.",
        use_first(remedies, "Read them further apart in time.", "To take the extra uncertainty from the residuals"),
        serial.pvalue < GRAVE_AMONG_MANY,
        remedies,
        MILD_LACK_OF_FIT,
    )


def _of_scatter(setup: Setup, k: int, scatter: Scatter) -> Iterator[Finding]:
    """Each fault that is found is taken out of the ``scatter`` before the next is sought."""
    stated = setup.sides[k].stated
    if stated.proportional and (blank := scatter.lowest()) != NOTHING:
        yield _of_blank(setup, k, blank)
        return
    runs, errors = scatter.runs(stated.by_run)
    if runs != NOTHING:
        yield _of_runs(setup, k, scatter, runs, errors)
    trend, wild_ones = scatter.trend_and_wild()
    if trend != NOTHING:
        yield _of_trend(setup, k, trend, trend.pvalue < GRAVE * scatter.level)
    for wild in wild_ones:
        yield _of_wild(setup, k, wild, wild.pvalue < GRAVE * scatter.level)
    if not (wild_ones or setup.options.excess) and (serial := scatter.serial()) != NOTHING:
        yield _of_serial(setup, k, serial)


def _of_identical(setup: Setup, k: int) -> Finding:
    side = setup.flag_side(k)
    resolution = option("u", code="u=resolution / sqrt(12)", flag=f"--type-b-{side} resolution=STEP" if side else "")
    return Finding(
        Kind.IDENTICAL_REPLICATES,
        f"the replicates of {setup.labels[k]} are identical",
        ", so their variance is on its boundary, zero.",
        "If the display's resolution hides the scatter, state " + resolution + ".",
    )


def _of_unlike_columns(label: str) -> Finding:
    several = option("predictor", code="a list with one Readings for each, as in fit([x1, x2], y)")
    return Finding(
        Kind.UNLIKE_COLUMNS,
        f"the columns of {label} differ within an object about as much as the objects do",
        ", so they hardly are replicates of one quantity, yet they are averaged.",
        "If they are several predictors, give " + several + ".",
        grave=True,
        explains=FROM_WRONG_WEIGHTS | {Kind.NOISY_X, Kind.SKEW, Kind.BEND, Kind.WILD_OBJECT},
    )


def _of_loop(label: str, loop: Evidence) -> Finding:
    return Finding(
        Kind.HYSTERESIS,
        "there seems to be hysteresis",
        f": the columns of {label} differ by up to {loop.size:.3g}, in " + row_name(loop.place[0]) + ", and meet at an "
        f"end, as rising and falling series do ({chance(loop.pvalue)}). The curve lies between them, so a single "
        "reading can be off by half of that.",
        "If they are such series, put 'up' and 'down' in the file's headers, and the report will allow for it.",
        loop.pvalue < GRAVE,
    )


def _of_pairs(setup: Setup, x: Scatter, y: Scatter) -> Iterator[Finding]:
    paired = tests.correlation(x, y)
    if paired == NOTHING:
        return
    remedies = usable(setup, setup.option("paired", True), setup.option("sandwich", True))
    yield Finding(
        Kind.PAIRED,
        "the replicates of x and y in the same column are correlated",
        f" (r = {paired.size:.2f}, {chance(paired.pvalue)}), and the fit takes them as independent.",
        use_first(remedies, condition="If they were read together"),
        paired.pvalue < GRAVE,
        remedies,
        MILD_LACK_OF_FIT,
    )


def findings(solved: Solved, explained: Collection[int]) -> Iterator[Finding]:
    """The replicates of the ``explained`` variables differ for a known reason, and are not tested."""
    setup = solved.setup
    scatters = {}
    replicated = {k: side for k, side in enumerate(setup.sides) if side.replicates is not None and np.any(side.dof)}
    for k, side in replicated.items():
        if not np.any(side.replicates and side.replicates.squares):
            if side.stated.u is None:  # else that is taken to include the resolution
                yield _of_identical(setup, k)
        elif k in setup.predictors and tests.are_unalike(side):
            yield _of_unlike_columns(setup.labels[k])
        elif k in explained:
            continue
        elif side.origin.directions is None and (loop := tests.closed_loop(side)) != NOTHING:
            yield _of_loop(setup.labels[k], loop)
        else:
            scatters[k] = Scatter(side, _factors(solved, k), 1 / len(replicated))
            yield from _of_scatter(setup, k, scatters[k])
    is_paired = any(each.ties_instruments for each in setup.components)
    if len(setup.predictors) == 1 and len(scatters) == 2 and not is_paired:
        yield from _of_pairs(setup, scatters[setup.predictor], scatters[setup.response])
