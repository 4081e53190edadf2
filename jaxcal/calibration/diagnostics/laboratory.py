"""Warnings that come from how a calibration was made: a certificate's u, rising and falling series, paired readings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from jaxcal.base.findings import Finding, Kind
from jaxcal.base.messages import option, row_name
from jaxcal.calibration.diagnostics.hysteresis import hysteresis_of
from jaxcal.calibration.estimation.components.base import TYPE_A, name_of
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import intervals
from jaxcal.calibration.inference.asking import ask

# So seldom do independent errors of the stated size leave as little scatter as brings them into doubt.
TOO_CLOSE = 0.002
HYSTERESIS_LEVEL = 0.05
SIGN_LEVEL = 0.01
# From this correlation on, the scatter that paired readings share makes a new reading's sd half as large again.
MOSTLY_SHARED = 0.75


def _band(solved: Solved, x: np.ndarray) -> intervals.Interval:
    return ask(intervals.band, solved, x.clip(solved.setup.model.lowest), 0.95, simultaneous=False)


def _differs_from_zero(gaps: np.ndarray) -> bool:
    """Student's test of their mean; and the test of their signs, since one large gap inflates their scatter."""
    share = gaps.sum() ** 2 / len(gaps) / (gaps @ gaps)
    by_size = special.betainc((len(gaps) - 1) / 2, 0.5, max(1 - share, 0))
    by_sign = 2 * special.bdtr(min(np.sum(gaps > 0), np.sum(gaps < 0)), np.count_nonzero(gaps), 0.5)
    return bool(by_size < HYSTERESIS_LEVEL or by_sign < SIGN_LEVEL)


def of_hysteresis(solved: Solved) -> Iterator[Finding]:
    if (hysteresis := hysteresis_of(solved)) is None:
        return
    gaps = hysteresis.gaps[~np.isnan(hysteresis.gaps)]
    if len(gaps) > 1 and gaps.any() and _differs_from_zero(gaps):
        row = int(np.nanargmax(np.abs(hysteresis.gaps[hysteresis.levels])))
        yield Finding(
            Kind.HYSTERESIS,
            "there is hysteresis",
            f": falling and rising readings differ by up to {np.abs(gaps).max():.3g} in "
            f"{solved.setup.labels[hysteresis.variable]}, in "
            + row_name(row)
            + ". The curve lies between the two, so a "
            "single reading can be off by half of that.",
            "If the direction is known in use, fit each direction apart.",
        )


def _curve_over_stated(solved: Solved, variable: int) -> float:
    """The least ratio of the curve's uncertainty to that which is stated for one side, among the objects."""
    setup = solved.setup
    side = solved.setup.sides[variable]
    stated = np.sqrt(replace(side.stated, cov=None).independent_variance(side.mean))
    x = np.column_stack(solved.true_values[:-1])
    both = np.stack([x, x + stated[:, None] * (np.arange(x.shape[1]) == variable)])
    band = _band(solved, both if x.shape[1] > 1 else both[..., 0])
    value = np.asarray(band.value)
    u = np.asarray(band.u)
    stated = stated if variable == setup.response else np.abs(value[1] - value[0])
    return float(np.min(u[0, stated > 0] / stated[stated > 0], initial=np.inf))


def _as_shared(setup: Setup, variable: int) -> str:
    """How to make a variable's stated error one of all objects."""
    side = setup.sides[variable]
    end = setup.flag_side(variable)
    others = [other for other in setup.sides if other is not side]
    if side.origin.has_u_column and end:
        other_is_shared = any(other.origin.has_u_column and other.stated.u_common is not None for other in others)
        advice = "read the file with " + option("shared", "both" if other_is_shared else end)
    else:
        name = "u" if side.stated.u is not None else "u_rel"
        typed = name.capitalize() if side.origin.certified else name
        flag = f"--type-b-{end} {typed}_common=VALUE" if end else ""
        advice = "state it as " + option(f"{name}_common", code=f"{name}_common", flag=flag) + " instead"
    # Shared errors explain no scatter about the curve, so something else must.
    scatters = setup.has_replicates or setup.has_function or setup.options.excess
    if not (scatters or any(other.independent_variance().any() for other in others)):
        advice += ", and fit with " + setup.option("excess", True) + ", since a shared error explains no scatter"
    return advice


def of_averaging(solved: Solved) -> Iterator[Finding]:
    """A curve can be better known than its standards only if their errors are independent."""
    setup = solved.setup
    solution = solved.solution
    if not setup.is_curve:
        return
    tested = setup.redundancy > 0 and not solution.from_residuals and not (setup.has_replicates or setup.has_function)
    too_close = tested and special.chdtr(setup.redundancy, float(solution.chi2)) < TOO_CLOSE
    for k, side in enumerate(setup.sides):
        may_be_shared = side.origin.certified or (too_close and k == setup.response and side.origin.certified is None)
        if may_be_shared and (side.stated.u is not None or side.stated.u_rel is not None):
            label = setup.labels[k]
            ratio = _curve_over_stated(solved, k)
            why = (
                "a certificate's errors are seldom independent"
                if side.origin.certified
                else "the objects scatter far less than independent errors would make them"
            )
            if ratio < 1:
                yield Finding(
                    Kind.AVERAGED_AWAY,
                    f"the curve's uncertainty is as little as {ratio:.2g} times that stated for {label}",
                    f". The errors of {label} are taken as independent between objects, so that they average away, but "
                    f"{why}.",
                    "If the objects share one error, " + _as_shared(setup, k) + ".",
                )


def of_pairing(solved: Solved) -> Iterator[Finding]:
    setup = solved.setup
    pairing = next((each for each in setup.components if each.ties_instruments), None)
    if pairing and (correlation := float(pairing.correlation(solved.data, solved.components))) > MOSTLY_SHARED:
        own = np.sqrt(max(1 - correlation**2, 0))
        constant = setup.x.stated.rule is None and setup.x.stated.variance_factors is None
        size = f", or {own * np.sqrt(solved.components[name_of(setup, setup.predictor, TYPE_A)]):.2g}" * constant
        yield Finding(
            Kind.SHARED_SCATTER,
            "a new reading's uncertainty counts the scatter that x and y share",
            f", such as that of the set point. Apart from that, the sd of x is only about {100 * own:.2g} % as "
            f"large{size}.",
            "To leave the shared scatter out of a prediction, give the reading's own uncertainty with "
            + option("u")
            + ".",
        )
