"""What the data show to be wrong with a fit, each with its remedy. Only an option that mends a fault silences it."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from jaxcal.base.labelled import Labels
from jaxcal.calibration.diagnostics import biases, functions
from jaxcal.calibration.diagnostics.remedies import GRAVE, Caution, Remedy
from jaxcal.calibration.diagnostics.residuals import of_residuals
from jaxcal.calibration.estimation.components.base import EXCESS
from jaxcal.calibration.estimation.padding import on_host
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import profiles
from jaxcal.calibration.inference.asking import ask

LACK_OF_FIT_LEVEL = 0.05
# With more objects than this, the residuals are tested only when a fit is printed or asked for its warnings.
MOST_UNASKED = 10_000
# A bias of 0.4 standard uncertainties takes a 95 % interval down to 93 %, and one of 1 down to 83 %.
BIAS_LIMIT, GRAVE_BIAS = 0.4, 1.0
# So do uncertainties that are too small by these factors.
WIDENING_LIMIT, GRAVE_WIDENING = 1.05, 1.4
# From this bend within one uncertainty on, simulated regions cover less than 93.5 % even to second order.
SHARPNESS_LIMIT = 0.7
# With fewer degrees of freedom for each object's u, simulated regions cover less than 92 %, and less than 87 %.
FEW_DOF, GRAVELY_FEW_DOF = 9, 4
# An end of a 95 % interval that is only this share as far out as it should be is passed 7 % of the time, not 2.5 %.
SKEW_LIMIT = 0.75
# Data contradict a bound if they pull the estimates this far beyond it, in standard uncertainties.
GRAVE_PULL = 3.0


SECOND_ORDER = Remedy("second_order", True)


def _of_fit(solved: Solved, grave_only: bool) -> Iterator[Caution]:
    setup, solution = solved.setup, solved.solution
    if grave_only and not _may_fit_gravely(solved):
        return
    found, excess = ask(of_residuals, solved), solved.variance(EXCESS)
    pvalue = float(found.lack_of_fit.pvalue)
    if excess is not None and excess > 0:
        from scipy.special import chdtrc

        pvalue = max(pvalue, chdtrc(setup.redundancy, float(solution.chi2)))
    if pvalue < LACK_OF_FIT_LEVEL:
        from jaxcal.calibration.diagnostics.from_residuals import drift_for_lack_of_fit  # SciPy is slow to import

        mend = Remedy("excess" if setup.is_curve else "sandwich" if setup.has_replicates else "rescale", True)
        drift = drift_for_lack_of_fit(solved) if excess is None else ()
        remedy = "".join(f"{each.words(setup)} if y drifts, and otherwise " for each in drift) + mend.words(setup)
        if excess is not None:
            remedy = "larger uncertainties of the objects that stray: the excess does not explain them"
            mend = Remedy("excess", "relative")
            remedy += "" if setup.options.excess == "relative" else ", though excess='relative' (--excess relative) may"
        yield Caution(
            "lack of fit: the objects scatter about the curve more than their uncertainties explain, so the intervals "
            f"{'for new readings ' * bool(setup.options.sandwich)}are too narrow. Look at the residuals, then try "
            f"another model or {remedy}.",
            pvalue < GRAVE,
            (*drift, mend),
            "lack of fit",
        )
    elif excess == 0:
        yield Caution(
            "the excess variance is on its boundary, zero: the uncertainties explain the scatter. The intervals still "
            "allow for it; leave out excess if you know that there is none."
        )


def _may_fit_gravely(solved: Solved) -> bool:
    """Whether the test of fit is worth making for a fit that nobody has asked about."""
    setup, solution, rank = solved.setup, solved.solution, solved.setup.redundancy
    if not rank or solution.from_residuals:
        return False
    # Chi-square's quantile at 3 standard deviations, after Wilson and Hilferty; estimated variances only raise it.
    quantile = rank * (1 - 2 / 9 / rank + (2 / rank) ** 0.5) ** 3
    return setup.options.variances == "minque" or bool(solution.chi2 > quantile)


def _of_slope(solved: Solved, grave_only: bool) -> Iterator[Caution]:
    limit = GRAVE_WIDENING if grave_only else WIDENING_LIMIT
    if (
        not solved.setup.has_noisy_line
        or solved.setup.options.second_order
        or biases.most_slope_widening(solved) <= limit
    ):
        return
    if (factor := float(ask(biases.slope_widening, solved))) > WIDENING_LIMIT:
        yield Caution(
            "x is noisy beside the spread of the objects, so the slope's uncertainty is too small by a factor of "
            f"{factor:.3g}. Use {SECOND_ORDER.words(solved.setup)}.",
            factor > GRAVE_WIDENING,
            (SECOND_ORDER,),
        )


def _of_biases(solved: Solved, grave_only: bool) -> Iterator[Caution]:
    setup = solved.setup
    limit = GRAVE_BIAS if grave_only else BIAS_LIMIT
    observed = setup.is_relative and solved.solution.levels is None and biases.most_from_observed_levels(solved) > limit
    if observed and (bias := float(ask(biases.from_observed_levels, solved))) > BIAS_LIMIT:
        fitted = Remedy("relative_to", "fitted")
        yield Caution(
            f"taking relative errors at the observed means biases the curve by about {bias:.2g} times its "
            f"uncertainty. Use {fitted.words(setup)}.",
            bias > GRAVE_BIAS,
            (fitted,),
        )
    if setup.model.straight or setup.has_exact_x:
        return
    bias, sharpness, widening = map(float, ask(biases.from_bend, solved))
    noise = "x" if setup.is_curve else "the variables"
    remedy = f"Use {SECOND_ORDER.words(setup)}."
    if solved.solution.offset is None and bias > BIAS_LIMIT:
        text = f"noise in {noise} and the curve's bend bias the estimates by about {bias:.2g} times their uncertainty."
        yield Caution(f"{text} {remedy}", bias > GRAVE_BIAS, (SECOND_ORDER,))
    elif widening > WIDENING_LIMIT:
        text = f"noise in {noise} makes the uncertainties too small, by a factor of up to {widening:.3g}."
        yield Caution(f"{text} {remedy}", widening > GRAVE_WIDENING, (SECOND_ORDER,))
    if sharpness > SHARPNESS_LIMIT or (solved.solution.offset is not None and bias > BIAS_LIMIT):
        yield Caution(
            f"the curve bends within the uncertainty of {noise}, by up to {sharpness:.2g} times an object's whole "
            f"uncertainty, so the intervals are too narrow even to second order. Read {noise} more often, keep the "
            "objects away from the bend, or measure the loss with jaxcal.coverage."
        )


def _of_bounds(solved: Solved) -> Iterator[Caution]:
    setup, params = solved.setup, solved.estimates.params
    if setup.bounds is None:
        return
    sides = zip(("lower", "upper"), setup.bounds, strict=True)
    held = [
        f"{setup.model.names[k]} is on its {side} bound, {ends[k]:g}"
        for side, ends in sides
        for k in setup.free
        if params[k] == ends[k]
    ]
    if held:
        pull = float(ask(biases.pull_on_bounds, solved))
        yield Caution(
            f"{', and '.join(held)}. Without bounds the estimates would lie about {pull:.2g} uncertainties further "
            "out. The uncertainties are those without bounds, and the parameters' intervals are cut off at the bounds. "
            "If the value is known, use fixed. If that distance is large, check the bound and the model.",
            pull > GRAVE_PULL,
        )


def _may_be_skewed(solved: Solved) -> bool:
    """Whether the linearised intervals are worth a look. A line's are skewed by at most their width over the slope."""
    setup, estimates = solved.setup, solved.estimates
    if profiles.is_linear(setup) or not np.all(estimates.stderr[list(setup.free)] > 0):
        return False
    if setup.bounds is not None and np.any(estimates.params == setup.bounds):  # that has a warning of its own
        return False
    if not setup.model.straight or setup.corr_xy is not None or setup.cov_xy is not None:
        return True
    dof = estimates.reference.dof
    return bool((2 + 4 / dof + 8 / dof**2) * estimates.stderr[-1] > (1 - SKEW_LIMIT) / 2 * abs(estimates.params[-1]))


def _of_skew(solved: Solved, grave_only: bool) -> Iterator[Caution]:
    if grave_only or not _may_be_skewed(solved):
        return
    heights = ask(profiles.heights_at_linearised_ends, solved, 0.95)
    skewed = ~np.all(heights > SKEW_LIMIT, axis=0)  # an end outside the model's domain has NaN
    if names := [solved.setup.model.names[k] for k in np.array(solved.setup.free)[skewed]]:
        yield Caution(
            f"chi-square is far from a parabola in {', '.join(names)}, so the symmetric intervals are too short on one "
            "side, and may hide that there is no limit. For the parameters, quote the intervals that "
            f"method='profile'{' (--profile)' * solved.setup.is_curve} gives."
        )


def _of_method(solved: Solved) -> Iterator[Caution]:
    """Where the approximations themselves give out."""
    setup, solution, estimates = solved.setup, solved.solution, solved.estimates
    for label, side in zip(setup.labels, setup.sides, strict=True):
        for name, dofs in (side.stated.dofs or {}).items():
            if dofs.ndim and np.any(np.isfinite(dofs)) and (dof := len(dofs) / np.sum(1 / dofs)) < FEW_DOF - 1e-9:
                yield Caution(
                    f"each object's {name} of {label} has only about {dof:.2g} degrees of freedom, so the weights are "
                    "noisy and the intervals too narrow. If they come from replicates, pool them with "
                    "Readings.from_summary, or with columns of the mean, SD and n.",
                    bool(dof < GRAVELY_FEW_DOF + 0.5),
                )
    has_others = setup.has_replicates or any(side.stated.uncertainties() for side in setup.sides)
    rests_on_residuals = solution.from_residuals or (setup.has_function and not has_others)
    if rests_on_residuals and (solution.exact or not setup.redundancy):
        yield Caution("the fit is exact, so the residuals say nothing about the uncertainty. State u, or add objects.")
    if (
        setup.model.name == "exponential"
        and solved.frame is not None
        and abs(estimates.params[2]) < 4 * estimates.stderr[2]
    ):
        yield Caution(
            "the exponential is close to a line, so b0 and b1 are far from normal and their intervals do not hold. "
            "The curve and its predictions are unaffected. A line or a quadratic describes it better."
        )
    if estimates.reference.fallback:
        yield Caution(
            "Kenward and Roger's approximation has no valid answer with so few degrees of freedom, and a conservative "
            "one stands in for the joint region and the band. Add replicates or objects."
        )


def each_caution(solved: Solved, grave_only: bool = False) -> Iterator[Caution]:
    """Of a concrete fit, in the order in which to mend them: the readings' errors, the weights, then what is left.

    A test is compiled only when it is reached. ``grave_only`` skips those that cannot give a grave warning.
    """
    from jaxcal.calibration.diagnostics import from_replicates, from_residuals, laboratory  # SciPy is slow to import

    solved = on_host(solved)
    if solved.solution.status:
        return
    of_readings = list(laboratory.of_hysteresis(solved))
    if solved.setup.has_replicates:
        in_series = [k for k, side in enumerate(solved.setup.sides) if side.origin.directions is not None]
        of_readings += from_replicates.cautions(solved, explained=in_series if of_readings else ())
    yield from of_readings
    if not grave_only:
        yield from chain(laboratory.of_averaging(solved), laboratory.of_pairing(solved), functions.cautions(solved))
    yield from _of_biases(solved, grave_only)
    if not (grave_only and solved.setup.rows > MOST_UNASKED):
        yield from from_residuals.cautions(solved, [each.kind for each in of_readings])
    yield from chain(_of_fit(solved, grave_only), _of_slope(solved, grave_only), _of_bounds(solved))
    yield from chain(_of_skew(solved, grave_only), _of_method(solved))


def cautions_of(solved: Solved, grave_only: bool = False) -> list[Caution]:
    return [caution for caution in each_caution(solved, grave_only) if caution.grave or not grave_only]


def in_words(cautions: list[Caution], labels: Labels) -> list[str]:
    """The most important first: the grave ones, and among equals those that no option mends, then causes."""

    def named(row: re.Match[str]) -> str:
        label = None if labels.rows is None else labels.rows[int(row[1])]
        return row[0] if label is None or label == int(row[1]) else f"{row[0]}, labelled {str(label)!r}"

    ordered = sorted(cautions, key=lambda each: (not each.grave, each.kind not in ("bend", "wild")))
    return [re.sub(r"row \d+ \(index (\d+)\)", named, each.text) for each in ordered]


def warnings_of(solved: Solved, labels: Labels, grave_only: bool = False) -> list[str]:
    return in_words(cautions_of(solved, grave_only), labels)
