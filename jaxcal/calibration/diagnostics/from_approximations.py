"""Where the approximations behind a fit's intervals give out: biases, bounds, skew and few degrees of freedom."""

from collections.abc import Iterator

import numpy as np

from jaxcal.base.findings import FROM_WRONG_WEIGHTS, MILD_LACK_OF_FIT, Finding, Kind
from jaxcal.base.messages import option
from jaxcal.calibration.diagnostics import biases
from jaxcal.calibration.diagnostics.remedies import usable, use_first
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import profiles
from jaxcal.calibration.inference.asking import ask

# A bias of 0.4 standard uncertainties takes a 95 % interval down to 93 %, and one of 1 down to 83 %.
BIAS_LIMIT = 0.4
GRAVE_BIAS = 1.0
# So do uncertainties that are too small by these factors.
WIDENING_LIMIT = 1.05
GRAVE_WIDENING = 1.4
# From this bend within one uncertainty on, simulated regions cover less than 93.5 % even to second order.
SHARPNESS_LIMIT = 0.7
# With fewer degrees of freedom for each object's u, simulated regions cover less than 92 %, and less than 87 %.
FEW_DOF = 9
GRAVELY_FEW_DOF = 4
# An end of a 95 % interval that is only this share as far out as it should be is passed 7 % of the time, not 2.5 %.
SKEW_LIMIT = 0.75
# Data contradict a bound if they pull the estimates this far beyond it, in standard uncertainties.
GRAVE_PULL = 3.0


def of_levels(solved: Solved, grave_only: bool) -> Iterator[Finding]:
    setup = solved.setup
    if not setup.is_relative or solved.solution.levels is not None:
        return
    if biases.most_from_observed_levels(solved) <= (GRAVE_BIAS if grave_only else BIAS_LIMIT):
        return
    bias = float(ask(biases.from_observed_levels, solved))
    if bias > BIAS_LIMIT:
        remedies = usable(setup, setup.option("relative_to", "fitted"))
        yield Finding(
            Kind.OBSERVED_LEVELS,
            "taking relative errors at the observed means biases the curve",
            f" by about {bias:.2g} times its uncertainty.",
            use_first(remedies),
            bias > GRAVE_BIAS,
            remedies,
            explains=MILD_LACK_OF_FIT,
        )


def _noisy_x(solved: Solved, fact: str, detail: str, grave: bool) -> Finding:
    remedies = usable(solved.setup, solved.setup.option("second_order", True))
    advice = use_first(remedies, "Read the objects more often, or spread them more widely.")
    return Finding(Kind.NOISY_X, fact, detail, advice, grave, remedies)


def of_slope(solved: Solved, grave_only: bool) -> Iterator[Finding]:
    if not solved.setup.has_noisy_line or solved.setup.options.second_order:
        return
    if biases.most_slope_widening(solved) <= (GRAVE_WIDENING if grave_only else WIDENING_LIMIT):
        return
    factor = float(ask(biases.slope_widening, solved))
    if factor > WIDENING_LIMIT:
        detail = f", so the slope's uncertainty is too small by a factor of {factor:.3g}."
        yield _noisy_x(solved, "x is noisy beside the spread of the objects", detail, factor > GRAVE_WIDENING)


def of_bend(solved: Solved) -> Iterator[Finding]:
    setup = solved.setup
    if not setup.is_curved:
        return
    bias, sharpness, widening = map(float, ask(biases.from_bend, solved))
    noisy = "x" if setup.is_curve else "the variables"
    is_corrected = solved.solution.offset is not None
    milder = None
    if bias > BIAS_LIMIT and not is_corrected:
        fact = f"noise in {noisy} and the curve's bend bias the estimates"
        milder = _noisy_x(solved, fact, f" by about {bias:.2g} times their uncertainty.", bias > GRAVE_BIAS)
    elif widening > WIDENING_LIMIT:
        fact = f"noise in {noisy} makes the uncertainties too small"
        milder = _noisy_x(solved, fact, f", by a factor of up to {widening:.3g}.", widening > GRAVE_WIDENING)
    if milder:
        yield milder
    if sharpness > SHARPNESS_LIMIT or (bias > BIAS_LIMIT and is_corrected):
        advice = f"Read {noisy} more often, or keep the objects away from the bend."
        if milder and milder.remedies:
            advice = use_first(milder.remedies, condition="To lessen the harm") + " " + advice
        yield Finding(
            Kind.SHARP_BEND,
            f"the curve bends within the uncertainty of {noisy}",
            f", by up to {sharpness:.2g} times an object's whole uncertainty, so the intervals are too narrow even to "
            "second order, and chi-square may have a lower minimum elsewhere.",
            advice,
            grave=bool(milder and milder.grave),
            explains=frozenset([Kind.NOISY_X, Kind.SKEW]),
        )


def of_bounds(solved: Solved) -> Iterator[Finding]:
    setup = solved.setup
    params = solved.estimates.params
    if setup.bounds is None:
        return
    held = [
        (setup.model.names[k], side, float(ends[k]))
        for side, ends in zip(("lower", "upper"), setup.bounds, strict=True)
        for k in setup.free
        if params[k] == ends[k]
    ]
    if not held:
        return
    pull = float(ask(biases.pull_on_bounds, solved))
    advice = "If that distance is large, check the bound and the model."
    if len(held) < len(setup.free):
        advice += " If the value is known, give " + option("fixed") + " in place of the bound."
    yield Finding(
        Kind.PARAMETER_ON_BOUND,
        ", and ".join(f"{name} is on its {side} bound, {end:g}" for name, side, end in held),
        f". Without bounds the estimates would lie about {pull:.2g} uncertainties further out. The uncertainties are "
        "those without bounds, and the parameters' intervals are cut off at the bounds.",
        advice,
        pull > GRAVE_PULL,
    )


def _may_be_skewed(solved: Solved) -> bool:
    """Whether the linearised intervals are worth a look. A line's are skewed by at most their width over the slope."""
    setup = solved.setup
    estimates = solved.estimates
    if profiles.is_linear(setup) or not np.all(estimates.stderr[list(setup.free)] > 0):
        return False
    if setup.bounds is not None and np.any(estimates.params == setup.bounds):  # that has a warning of its own
        return False
    if not setup.model.straight or setup.corr_xy is not None or setup.cov_xy is not None:
        return True
    dof = estimates.reference.dof
    return bool((2 + 4 / dof + 8 / dof**2) * estimates.stderr[-1] > (1 - SKEW_LIMIT) / 2 * abs(estimates.params[-1]))


def of_skew(solved: Solved) -> Iterator[Finding]:
    setup = solved.setup
    if not _may_be_skewed(solved):
        return
    heights = ask(profiles.heights_at_linearised_ends, solved, 0.95)
    skewed = ~np.all(heights > SKEW_LIMIT, axis=0)  # an end outside the model's domain has NaN
    if names := [setup.model.names[k] for k in np.array(setup.free)[skewed]]:
        profile = option("method", "profile", flag="--profile" if setup.is_curve else "")
        yield Finding(
            Kind.SKEW,
            f"chi-square is far from a parabola in {', '.join(names)}",
            ", so the symmetric intervals are too short on one side, and may hide that there is no limit.",
            "For the parameters, quote the intervals that " + profile + " gives.",
        )


def _of_weights(solved: Solved) -> Iterator[Finding]:
    for label, side in zip(solved.setup.labels, solved.setup.sides, strict=True):
        for name, dofs in (side.stated.dofs or {}).items():
            if not (dofs.ndim and np.any(np.isfinite(dofs))):
                continue
            dof = len(dofs) / np.sum(1 / dofs)
            if dof < FEW_DOF - 1e-9:
                yield Finding(
                    Kind.NOISY_WEIGHTS,
                    f"each object's {name} of {label} has only about {dof:.2g} degrees of freedom",
                    ", so the weights are noisy and the intervals too narrow.",
                    "If they come from replicates, pool them with Readings.from_summary, or with columns of the mean, "
                    "SD and n.",
                    bool(dof < GRAVELY_FEW_DOF + 0.5),
                    explains=FROM_WRONG_WEIGHTS,
                )


def of_method(solved: Solved) -> Iterator[Finding]:
    setup = solved.setup
    solution = solved.solution
    estimates = solved.estimates
    yield from _of_weights(solved)
    has_other_errors = setup.has_replicates or any(side.stated.uncertainties() for side in setup.sides)
    rests_on_residuals = solution.from_residuals or (setup.has_function and not has_other_errors)
    if rests_on_residuals and (solution.exact or not setup.redundancy):
        detail = ", so the residuals say nothing about the uncertainty."
        yield Finding(Kind.EXACT_FIT, "the fit is exact", detail, "State u, or add objects.")
    is_exponential = setup.model.name == "exponential" and solved.frame is not None
    if is_exponential and abs(estimates.params[2]) < 4 * estimates.stderr[2]:
        yield Finding(
            Kind.NEARLY_STRAIGHT,
            "the exponential is close to a line",
            ", so b0 and b1 are far from normal and their intervals do not hold. The curve and its predictions are "
            "unaffected.",
            "A line or a quadratic describes it better.",
            explains=frozenset([Kind.SKEW]),
        )
    if estimates.reference.fallback:
        yield Finding(
            Kind.FEW_DEGREES,
            "Kenward and Roger's approximation has no valid answer with so few degrees of freedom",
            ", and a conservative one stands in for the joint region and the band.",
            "Add replicates or objects.",
        )
