"""What a fit's residuals show."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from jaxcal.base.findings import ANY_LACK_OF_FIT, Finding, Kind
from jaxcal.base.formatting import chance
from jaxcal.base.messages import joined, option, row_name
from jaxcal.calibration.data.type_b import POWER
from jaxcal.calibration.diagnostics.remedies import GRAVE, GRAVE_AMONG_MANY, is_accepted, usable, use_first
from jaxcal.calibration.diagnostics.replicate_tests import Evidence
from jaxcal.calibration.diagnostics.residual_faults import LEANING_LEVEL, faults_of, rest_fits
from jaxcal.calibration.diagnostics.residuals import LACK_OF_FIT_LEVEL, of_residuals
from jaxcal.calibration.estimation.components.base import EXCESS
from jaxcal.calibration.estimation.setup import SERIAL, Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.models.builtin import Polynomial, polynomial

# Wrong weights or correlated replicates seldom make chi-square more than this many times what it should be.
GROSS = 10
OF_UNEQUAL_REPLICATES = (Kind.UNEQUAL_REPLICATES, Kind.NOISY_BLANK, Kind.HYSTERESIS)


def _other_model(setup: Setup, degree: int) -> str:
    if isinstance(setup.model, Polynomial) and degree > setup.model.degree:
        flag = f"--model polynomial --degree {degree}"
        higher = option("model", polynomial(degree), code=f"model=polynomial({degree})", flag=flag)
        if is_accepted(higher, setup):
            return "Choose another model, such as " + higher + "."
    return "Choose another model."


def _of_bend(setup: Setup, bend: Evidence) -> Finding:
    degree = int(bend.size)
    term = f"a term of degree {degree} in {setup.labels[bend.place[0]]}" if degree else "a constant term"
    evidence = chance(bend.pvalue)
    if bend.f_test:
        statistic, dof = bend.f_test
        evidence = f"against the replicates, F(1, {dof:.3g}) = {statistic:.3g}, {evidence}"
    return Finding(
        Kind.BEND,
        "the residuals bend",
        f": {term} would fit them ({evidence}). So the curve has the wrong shape, or the readings drift, and no other "
        "weighting makes its intervals hold.",
        _other_model(setup, degree),
        bend.pvalue < GRAVE_AMONG_MANY,
        explains=ANY_LACK_OF_FIT | {Kind.DRIFT, Kind.UNEQUAL_RESIDUALS},
    )


def _of_wild(solved: Solved, wild: Evidence, is_serial: bool) -> Finding:
    first, *others = wild.place
    detail = ": " + row_name(first) + f" lies {wild.size:.3g} sd from what the others predict ({chance(wild.pvalue)})"
    detail += ", and pulls the curve towards it."
    if others:
        detail += " That also holds for " + joined(" and ", map(row_name, sorted(others))) + "."
    if is_serial:
        detail += " If the objects after it are shifted too, the instrument jumped there."
    return Finding(
        Kind.WILD_OBJECT,
        "an object is wild",
        detail,
        "If it is a slip, correct it or leave it out.",
        wild.pvalue < GRAVE_AMONG_MANY,
        explains=ANY_LACK_OF_FIT if rest_fits(solved, wild.place) else frozenset(),
    )


def _models_of_scatter(solved: Solved, grows: bool) -> list[str]:
    setup = solved.setup
    if setup.is_curve and solved.has_unassigned_scatter and not setup.has_replicates:
        has_one_sign = np.all(setup.y.mean > 0) or np.all(setup.y.mean < 0)
        if has_one_sign and setup.y.stated.variance_factors is None:
            return [setup.option("variance_factors", POWER, setup.response)]
    elif setup.variance_ratio is not None and not (setup.has_stated or setup.has_replicates or setup.options.excess):
        if grows and all(np.all(side.mean > 0) and not side.stated.is_relative for side in setup.sides):
            both = setup.option("variance_factors", "proportional", setup.predictor, setup.response)
            return [both + " with " + setup.option("relative_to", "fitted")]
    elif setup.is_curve and (grows or setup.options.excess):
        return [setup.option("excess", "relative" if grows else True)]
    return []


def _of_scatter(solved: Solved, scatter: Evidence) -> Finding:
    """A model of the scatter mends a new reading's interval too, so it comes before the sandwich."""
    setup = solved.setup
    remedies = usable(setup, *_models_of_scatter(solved, bool(scatter.size > 1)), setup.option("sandwich", True))
    ratio = float(f"{scatter.size:.2g}")
    intervals = "intervals for new readings" if setup.options.sandwich else "intervals"
    return Finding(
        Kind.UNEQUAL_RESIDUALS,
        "the scatter of the residuals changes with the level",
        f": the ratio of its sd at the top of the range to that at the bottom is about {ratio:g} times what the fit "
        f"assumes ({chance(scatter.pvalue)}), so the {intervals} are wrong at both ends.",
        use_first(remedies, "State each object's own u."),
        scatter.pvalue < GRAVE_AMONG_MANY and not setup.options.sandwich,
        remedies,
        ANY_LACK_OF_FIT,
    )


def _model_of_drift(setup: Setup) -> list[str]:
    if not setup.is_curve or setup.has_tying_function or "cov" in setup.y.stated.keywords():
        return []
    is_weighted = setup.y.stated.variance_factors is not None or setup.y.stated.rule or setup.variance_ratio is not None
    if is_weighted and setup.y.replicates is None:  # serial errors of one size would take the place of those weights
        return []
    return [setup.option("cov", SERIAL, setup.response)]


def _of_drift(setup: Setup, serial: Evidence) -> Finding:
    """A model of the drift covers better than the sandwich, which is left for the fits that cannot have one."""
    remedies = usable(setup, *_model_of_drift(setup), setup.option("sandwich", "serial"))
    in_order = "If the objects are in the order in which they were read, that is drift"
    advice = f"{in_order}: use " + remedies[0] if remedies else f"{in_order}, which the fit's errors do not describe"
    return Finding(
        Kind.DRIFT,
        "each residual is correlated with the next",
        f" (r = {serial.size:.2f}, {chance(serial.pvalue)}), so the intervals are too narrow.",
        advice + ". If they are only sorted, the curve may have the wrong shape.",
        serial.pvalue < GRAVE_AMONG_MANY,
        remedies,
        ANY_LACK_OF_FIT,
    )


def findings(solved: Solved, of_readings: Sequence[Finding]) -> Iterator[Finding]:
    """``of_readings`` is what the replicates have already shown."""
    setup = solved.setup
    known = {finding.kind for finding in of_readings}
    with_wild_replicate = {row for each in of_readings if each.kind == Kind.WILD_REPLICATE for row in each.rows}
    # Hysteresis explains why neighbours are alike, and the turn from rising to falling would then look wild.
    faults = faults_of(solved, serial=Kind.HYSTERESIS not in known, is_size_wrong=Kind.SERIAL_REPLICATES in known)
    if bend := faults.get("bend"):
        yield _of_bend(setup, bend)
    if (wild := faults.get("wild")) and not with_wild_replicate.issuperset(wild.place):
        yield _of_wild(solved, wild, "serial" in faults)
    if (scatter := faults.get("scatter")) and known.isdisjoint(OF_UNEQUAL_REPLICATES):
        yield _of_scatter(solved, scatter)
    if (serial := faults.get("serial")) and not bend and isinstance(setup.options.sandwich, bool):
        yield _of_drift(setup, serial)


def may_fit_gravely(solved: Solved) -> bool:
    """Whether the test of fit is worth making for a fit that nobody has asked about."""
    setup = solved.setup
    solution = solved.solution
    rank = solved.setup.redundancy
    if not rank or solution.from_residuals:
        return False
    # Chi-square's quantile at 3 standard deviations, after Wilson and Hilferty; estimated variances only raise it.
    quantile = rank * (1 - 2 / 9 / rank + (2 / rank) ** 0.5) ** 3
    return setup.options.variances == "minque" or bool(solution.chi2 > quantile)


def _for_hidden_drift(solved: Solved) -> tuple[str, ...]:
    """The model of a drift, if y states no error at all and neighbouring residuals lean the same way.

    The stated noise of x hides much of a drift from the usual test, and an excess would take it for independent errors.
    """
    setup = solved.setup
    if not (setup.is_curve and setup.y.is_exact):
        return ()
    remedies = usable(setup, *_model_of_drift(setup))
    return remedies if remedies and "serial" in faults_of(solved, True, LEANING_LEVEL) else ()


def _lack_of_fit(solved: Solved, pvalue: float, bends: bool) -> Finding:
    setup = solved.setup
    if setup.options.excess:
        remedies = usable(setup, setup.option("excess", "relative"))
        advice = "The excess does not explain it. " + use_first(remedies, "State larger u for the objects that stray.")
    else:
        for_drift = () if bends else _for_hidden_drift(solved)
        name = "excess" if setup.is_curve else "sandwich" if setup.has_replicates else "rescale"
        for_scatter = usable(setup, setup.option(name, True))
        remedies = for_drift + for_scatter
        advice = use_first(for_scatter, "Check the model and the stated uncertainties.", "If the model is right")
        if for_drift:
            advice = use_first(for_drift, condition="If y drifts") + " " + use_first(for_scatter, condition="If not")
    intervals = "intervals for new readings" if setup.options.sandwich else "intervals"
    return Finding(
        Kind.GROSS_LACK_OF_FIT if solved.solution.chi2 > GROSS * setup.redundancy else Kind.LACK_OF_FIT,
        "the objects scatter about the curve more than their uncertainties explain",
        f", so the {intervals} are too narrow.",
        advice,
        pvalue < GRAVE,
        remedies,
        heading="lack of fit: ",
    )


def _with_its_form(lack: Finding, unequal: Finding) -> Finding:
    """The scatter that is missing may also change with the level, which is then no fault of its own."""
    remedies = unequal.remedies[:1] + lack.remedies
    return lack._replace(
        detail=lack.detail + " That scatter changes with the level.",
        advice=use_first(remedies, lack.advice, "If the model is right"),
        remedies=remedies,
        explains=frozenset([Kind.UNEQUAL_RESIDUALS]),
    )


def of_fit(solved: Solved, of_shape: Sequence[Finding]) -> Iterator[Finding]:
    """The residuals' size. ``of_shape`` is what their pattern has shown."""
    pvalue = float(ask(of_residuals, solved).lack_of_fit.pvalue)
    excess = solved.variance(EXCESS)
    if excess is not None and excess > 0:
        pvalue = max(pvalue, special.chdtrc(solved.setup.redundancy, float(solved.solution.chi2)))
    if pvalue < LACK_OF_FIT_LEVEL:
        shown = {finding.kind: finding for finding in of_shape}
        lack = _lack_of_fit(solved, pvalue, bends=Kind.BEND in shown)
        unequal = shown.get(Kind.UNEQUAL_RESIDUALS)
        yield _with_its_form(lack, unequal) if unequal and lack.grave and not unequal.grave else lack
    elif excess == 0:
        yield Finding(
            Kind.ERROR_ON_BOUND,
            "the excess variance is on its boundary, zero",
            ": the uncertainties explain the scatter. The intervals still allow for it.",
            "Fit without it if you know that there is none.",
        )
