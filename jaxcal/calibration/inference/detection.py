"""The least x that can be told from a blank, by ISO 11843-2, and the limit of quantification of DIN 32645.

Here x is the amount, which is zero in a blank, and y the signal.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcal.base import validate
from jaxcal.base.errors import InputError, warn
from jaxcal.base.findings import Finding, Kind
from jaxcal.base.formatting import Listing, as_text, degrees
from jaxcal.base.messages import option
from jaxcal.base.pytrees import static
from jaxcal.base.results import Result, result
from jaxcal.base.tracing import if_concrete, surely
from jaxcal.base.types import Numbers, Values
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import at_point
from jaxcal.calibration.inference.checks import NewValues, in_precision, new_responses, probability, require_curve
from jaxcal.calibration.inference.questions import Asked, asked, question
from jaxcal.core.distributions import coverage_factor, noncentrality, t_quantile
from jaxcal.core.numerics import safe_sqrt
from jaxcal.core.roots import Scalar, brackets, follow, narrowed
from jaxcal.runtime.devices import entry_point

# Limits are sought at these multiples of the highest standard, and between them.
GRID = np.append(0, np.geomspace(1e-9, 1e3, 160))
# A blank's scatter is not known from fewer degrees of freedom than these. A duplicate blank gives one.
FEWEST_DOF = 0.9
FEWEST_DOF_OF_TWO_COMPONENTS = 1.5
NAMES = {"critical": "critical value", "detection": "detection limit", "quantification": "quantification limit"}
FAULTS = {
    1: "the curve is not finite at x = 0, or no standard lies above that: a blank has no signal to compare with",
    2: "the curve is flat: from x = 0 to the highest standard it does not change by more than its uncertainty",
    3: "a reading of y at a blank has no uncertainty in this fit. The amount must be x, and the signal y",
    4: "the curve turns: just above a blank it plainly moves the other way than it does over all the standards",
    5: "the data say too little of the scatter near zero. Add replicates of a blank, and of standards near the limit",
}
# How a fit departs from the standard's method. They are numbers, so that fits of different kinds can be stacked.
STANDARD, POOLED, EXTENDED = range(3)
DEPARTURES = {
    STANDARD: "",
    POOLED: " The scatter is that of the replicates alone. ISO 11843-2 takes it from the residuals of all readings.",
    EXTENDED: " They extend the definitions of ISO 11843-2 to this fit's curve and errors.",
}


def _swapped(sign: str) -> Finding:
    return Finding(
        Kind.SWAPPED_SIDES,
        f"detection limits take x as the amount and y as its signal, but here {sign}",
        ", as if it were the other way round. If it is, these limits are wrong.",
        "Then swap x and y.",
    )


@entry_point
@result
class DetectionLimits(Result):
    """The result of ``Fit.detection_limits``. A limit that the curve never reaches is infinite.

    Attributes:
        critical: a result above this x shows that the sample is no blank, with the risk alpha.
        detection: a sample with this true x gives such a result, but for the risk beta.
        quantification: the least x that is ``k`` times the half-width of its 1 - alpha interval.
        critical_response: the y at ``critical``.
        dof: the degrees of freedom of a blank's result.
    """

    critical: Array
    detection: Array
    quantification: Array
    critical_response: Array
    dof: Array
    _asked: Array  # alpha, beta, k and the replicates
    _range: Array  # the lowest standard above zero, and the highest
    _fault: Array
    _departure: Array
    _doubt: str = static("")  # a sign that x and y are swapped

    def _text(self) -> str:
        if np.ndim(self.dof):
            return f"DetectionLimits({', '.join(f'{name}={getattr(self, name)}' for name in NAMES)})"
        return as_text(self)

    def _listings(self) -> list[Listing]:
        alpha, beta, k, replicates = np.asarray(self._asked)
        lowest, highest = np.asarray(self._range)
        meanings = (
            f"a blank exceeds it with the probability {alpha:g}",
            f"it is missed with the probability {beta:g}",
            f"its {100 * (1 - alpha):g} % interval is +/- 1/{k:g} of that value",
        )
        rows = [
            [
                words,
                f"{getattr(self, name):.4g}",
                meaning + "; above the standards" * bool(float(getattr(self, name)) > highest),
            ]
            for (name, words), meaning in zip(NAMES.items(), meanings, strict=True)
        ]
        count = "one reading" if replicates == 1 else f"a mean of {replicates:g} readings"
        caption = (
            f"For {count}, on {degrees(self.dof)} degrees of freedom. A blank has x = 0, and the critical y is "
            f"{self.critical_response:.6g}."
        )
        if lowest > 10 * float(self.detection):
            caption += (
                " The lowest standard is over ten times the detection limit, so the scatter near zero is a guess."
            )
        departure = int(self._departure)
        caption += DEPARTURES[departure]
        advice = "For its figures, fit with " + option("variances", "minque") + "."
        title = "Detection limits (ISO 11843-2)" if departure == STANDARD else "Detection limits"
        return [Listing(title, caption, ["", "x", ""], rows, advice if departure == POOLED else "")]

    def _findings(self) -> list[Finding]:
        return [_swapped(self._doubt)] if self._doubt else []


def _first_root(function: Scalar, frozen: Scalar, highest: Array) -> Array:
    """Where a function that is negative at zero first is not. ``frozen`` is the same without derivatives."""
    grid = jnp.asarray(GRID, highest.dtype)
    first = brackets(grid, (grid > 0) & (jax.vmap(frozen)(highest * grid) >= 0), 1)
    root = highest * narrowed(jax.vmap(lambda share: -frozen(highest * share)), first).right[0]
    return follow(function, jnp.where(jnp.isnan(root), jnp.inf, root), elsewhere=highest * grid[1])


def _usual_digits(values: Numbers) -> float:
    return float(np.median([len(f"{abs(value):.9e}"[:11].replace(".", "").rstrip("0")) for value in values[:100]]))


@if_concrete(otherwise="")
def _doubt_of(setup: Setup) -> str:
    """Elsewhere x is the instrument and y the reference, so standards are often given as y."""
    if setup.y.replicates is not None:
        return ""
    if setup.x.replicates is not None:
        return "only x has replicates"
    if _usual_digits(setup.y.mean) <= 2 < _usual_digits(setup.x.mean):
        return "only y has round values"
    return ""


def _departure_of(setup: Setup, u: Values | None) -> int:
    """The standard's first case fits a line to exact amounts, and takes one sigma from all readings' residuals."""
    options = setup.options
    plain = setup.model.straight and len(setup.free) == 2 and setup.has_exact_x
    if not plain or u is not None or setup.y.stated.keywords() or options.excess or options.sandwich or options.wald:
        return EXTENDED
    if setup.y.replicates is None or options.variances == "minque":
        return STANDARD
    return POOLED


def _checked(solved: Solved, alpha: Values, beta: Values, u: Values | None, replicates: Values, k: Values) -> Asked:
    require_curve(solved, "detection_limits", predictors=1)
    risks = [probability(solved, name, risk) for name, risk in (("alpha", alpha), ("beta", beta))]
    for name, risk in zip(("alpha", "beta"), risks, strict=True):
        validate.require(name, risk, risk < 0.5, "it is a risk of error, such as 0.05, and must be below 0.5")
    k = validate.as_finite("k", k)
    _, new = new_responses(solved, "detection_limits", 0.0, u, replicates)
    validate.require("k", k, k > 0, "it must be positive")
    if new.shape or k.ndim:
        raise InputError("u, replicates and k must be single numbers")
    if doubt := _doubt_of(solved.setup):
        warn(_swapped(doubt).text)
    return asked(new, *risks, in_precision(solved, k))


def _with_remarks(answer: DetectionLimits, solved: Solved, *_: object) -> DetectionLimits:
    if surely(solved.solution.status == 0) and surely(answer._fault > 0):
        raise InputError(f"there is no detection limit: {FAULTS[int(answer._fault)]}")
    return replace(answer, _doubt=_doubt_of(solved.setup))


@question(check=_checked, finish=_with_remarks)
def limits(solved: Solved, new: NewValues, alpha: Array, beta: Array, k: Array) -> DetectionLimits:
    setup = solved.setup
    zero = jnp.zeros_like(alpha)
    standards = lax.stop_gradient(setup.x.mean)
    highest = jnp.max(standards)

    def response(solved: Solved, x: Array) -> Array:
        return solved.curve.origin[1] + at_point.height(solved, x - solved.curve.origin[0])

    def loadings(solved: Solved, x: Array) -> Array:
        return at_point.loadings(solved, x - solved.curve.origin[0])

    def of_sample(solved: Solved, new: NewValues, x: Array) -> at_point.Variance:
        level = response(solved, x)
        reading = at_point.new_reading(solved, setup.response, level, new.u[0], new.replicates[0])
        return reading.variance.plus(at_point.new_object(solved, level).variance)

    def whole(solved: Solved, new: NewValues, x: Array, curve_at: Array) -> at_point.Variance:
        return of_sample(solved, new, x).plus(at_point.variance_along(solved.solution, loadings(solved, curve_at)))

    blank = whole(solved, new, zero, zero)
    span = response(solved, highest) - response(solved, zero)
    dof = at_point.effective_dof(solved, blank)
    sign = jnp.sign(span)
    t = t_quantile(1 - alpha, dof)
    threshold = t * safe_sqrt(blank.adjusted)
    delta = noncentrality(t, beta, dof)

    def above_critical(solved: Solved, threshold: Array, x: Array) -> Array:
        return sign * (response(solved, x) - response(solved, zero)) - threshold

    def above_detection(solved: Solved, new: NewValues, delta: Array, x: Array) -> Array:
        return above_critical(solved, delta * safe_sqrt(whole(solved, new, x, zero).adjusted), x)

    def above_quantification(solved: Solved, new: NewValues, alpha: Array, k: Array, x: Array) -> Array:
        there = whole(solved, new, x, x)
        half_width = coverage_factor(1 - alpha, at_point.effective_dof(solved, there)) * safe_sqrt(there.adjusted)
        return sign * x * jax.grad(response, 1)(solved, x) - k * half_width

    def root(function: Callable[..., Array], *arguments: object) -> Array:
        frozen = lax.stop_gradient(arguments)
        return _first_root(lambda x: function(*arguments, x), lambda x: function(*frozen, x), highest)

    change = at_point.variance_along(solved.solution, loadings(solved, highest) - loadings(solved, zero))
    flat = ~(
        jnp.abs(span) > coverage_factor(1 - alpha, at_point.effective_dof(solved, change)) * safe_sqrt(change.adjusted)
    )
    critical = root(above_critical, solved, threshold)
    grid = highest * GRID.astype(alpha.dtype)
    against = jax.vmap(partial(above_critical, solved, -threshold))(grid) < 0
    detection = root(above_detection, solved, new, delta)
    quantification = root(above_quantification, solved, new, alpha, k)
    # With few degrees of freedom at the blank alone, their factor would be carried to levels that are well known.
    unknown = dof < (FEWEST_DOF_OF_TWO_COMPONENTS if setup.y.stated.two_component else FEWEST_DOF)
    unknown |= (detection < critical / 2) | (jnp.isinf(detection) & jnp.isfinite(quantification) & (dof < 3))
    fault = jnp.where(jnp.any(against & (grid < critical)), 4, jnp.where(unknown, 5, 0))
    fault = jnp.where(flat, 2, jnp.where(of_sample(solved, new, zero).value > 0, fault, 3))
    fault = jnp.where(jnp.isfinite(span) & (highest > 0), fault, 1)
    figures = (
        critical,
        detection,
        quantification,
        response(solved, zero) + sign * threshold,
        dof,
    )
    asked = jnp.stack([alpha, beta, k, new.replicates[0]])
    extent = jnp.stack([jnp.min(jnp.where(standards > 0, standards, highest)), highest])
    departure = jnp.asarray(_departure_of(setup, new.u[0]))
    return DetectionLimits(*(jnp.where(fault > 0, jnp.nan, each) for each in figures), asked, extent, fault, departure)  # type: ignore[call-arg, arg-type]
