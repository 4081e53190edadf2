"""Whether two methods agree: the test of y = x, the bias at chosen levels, and limits of agreement.

The limits are for single readings, whatever the replicates, and every object counts equally, as in Zou (2013),
Statistical Methods in Medical Research 22, 630. They are those of Bland and Altman (1999), the same journal, 8, 135,
unless the readings are paired and unequal in number. Their intervals combine those of each variance.
"""

from dataclasses import replace
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.findings import Finding, Kind
from jaxcal.base.formatting import Listing, as_text, chance, degrees, interval_cells, level_text
from jaxcal.base.messages import option
from jaxcal.base.pytrees import static
from jaxcal.base.results import Result, result
from jaxcal.base.tracing import if_concrete, namespace
from jaxcal.base.types import Numbers, Values
from jaxcal.calibration.data.sides import Side
from jaxcal.calibration.estimation.setup import Setup
from jaxcal.calibration.estimation.solved import Solved
from jaxcal.calibration.inference import intervals
from jaxcal.calibration.inference.asking import ask
from jaxcal.calibration.inference.checks import probability, require_curve
from jaxcal.calibration.inference.intervals import Interval, Test, notes_of
from jaxcal.calibration.inference.questions import Shape, question
from jaxcal.calibration.models.builtin import LineThroughOrigin, Polynomial
from jaxcal.core.distributions import coverage_factor, mean_square_quantile
from jaxcal.core.numerics import safe_divide, safe_sqrt
from jaxcal.runtime.compiling import compiled
from jaxcal.runtime.devices import entry_point

# The chance that each test of the differences, of their trend and of their scatter, warns of good data.
TREND_LEVEL = 0.01
SHARED = {"u_common", "u_rel_common", "cov", "by_run"}
EXACT_X = Finding(
    Kind.EXACT_X,
    "x was taken as exact",
    ". If it is not, the slope is too low.",
    "Give " + option("variance_ratio") + ".",
)


@entry_point
@result
class Agreement(Result):
    """The result of ``Fit.agreement``. Every difference is y - x.

    Attributes:
        test: of y = x, which for a line is a = 0 and b = 1. None for a model that is no polynomial.
        at: the levels of x, (m,).
        bias: the fitted curve less x at those levels, with pointwise intervals.
        mean_difference: over the objects, with its interval.
        sd: of the difference of two single readings of an object.
        limits: (2,), between which the share ``level`` of such differences lie, each with its own interval.
        relative: ``sd`` is that of log(y / x), and the mean and the limits of that are given as y / x - 1.
    """

    test: Test | None
    at: Array
    bias: Interval
    mean_difference: Interval
    sd: Array
    limits: Interval
    _level: Array
    _points: tuple[Array, Array]  # each object's level and difference
    _lowest: Array  # of all readings. Their differences can be relative only if it is positive
    _heading: tuple[str, ...] = static()  # the hypothesis, if there is one
    relative: bool = static()
    _remark: str = static("")  # on the limits
    _x_is_exact: bool = static(False)  # and nobody said that it is

    def _text(self) -> str:
        return f"Agreement({np.size(self.sd)} fits)" if np.ndim(self.sd) else as_text(self)

    def _listings(self) -> list[Listing]:
        on_host = jax.device_get(self)
        percent = f"{100 * float(self._level):.10g} %"
        scale = 100 if on_host.relative else 1

        def cells(interval: Interval, index: int | tuple[()], scale: float = 1) -> list[str]:
            value, u, lower, upper = (
                scale * getattr(interval, name)[index] for name in ("value", "u", "lower", "upper")
            )
            return interval_cells(value, u, lower, upper, 0)[:4]

        test = ""
        if on_host.test is not None:
            hypothesis, rank = self._heading
            statistic, dof, pvalue = on_host.test
            test = f"Test of {hypothesis}: F({rank}, {degrees(dof)}) = {statistic:.3g}, {chance(pvalue)}. "
        header = ["u", f"{percent} from", "to"]
        notes = notes_of(on_host.bias)
        biases = [
            [level_text(x, on_host.bias.u[k]), *cells(on_host.bias, k), notes[k]] for k, x in enumerate(on_host.at)
        ]
        rows = [["mean difference", *cells(on_host.mean_difference, (), scale)]]
        rows += [[f"{side} limit", *cells(on_host.limits, k, scale)] for k, side in enumerate(("lower", "upper"))]
        caption = f"{percent} of single readings' differences lie between the limits. Their sd is {on_host.sd:.4g}."
        if on_host.relative:
            caption = (
                f"{percent} of single readings' differences lie between the limits. All are found from "
                f"log(y / x), whose sd is {on_host.sd:.4g}, so the mean is a geometric one."
            )
        return [
            Listing("Bias", f"{test}The bias is the curve less x.", ["x", "bias", *header, ""], biases),
            Listing(
                "Limits of agreement",
                caption + self._remark,
                ["", "y - x, in % of x" if on_host.relative else "y - x", *header],
                rows,
            ),
        ]

    def _findings(self) -> list[Finding]:
        return [EXACT_X] * self._x_is_exact + _of_differences(self)


def points_of(agreement: Agreement) -> tuple[np.ndarray, np.ndarray]:
    return jax.device_get(agreement._points)


def _changes(levels: np.ndarray, differences: np.ndarray) -> dict[str, float]:
    """The p-values for a change of the differences, and of their scatter, with the level (Bland and Altman, 1999).

    Both tests go by the levels' ranks, since a few objects usually lie far above the others.
    """
    from scipy import stats

    if len(levels) < 5 or not np.ptp(levels) or np.ptp(differences) <= 1e-12 * np.abs(levels).max():
        return {}
    residuals = differences - np.polyval(np.polyfit(levels - levels.mean(), differences, 1), levels - levels.mean())
    pvalues = {"the differences change": stats.spearmanr(levels, differences).pvalue}
    if np.ptp(residuals) > 1e-9 * np.ptp(differences):
        pvalues["the differences' scatter changes"] = stats.spearmanr(levels, np.abs(residuals)).pvalue
    return {words: pvalue for words, pvalue in pvalues.items() if pvalue < TREND_LEVEL}


def _of_differences(agreement: Agreement) -> list[Finding]:
    """Limits of agreement take the differences to be alike at all levels."""
    levels, differences = points_of(agreement)
    changes = _changes(levels, differences)
    if not changes:
        return []
    advice = "Quote the bias at each level."
    if not agreement.relative and agreement._lowest > 0:
        ratios = (levels + differences / 2) / (levels - differences / 2)
        if not _changes(levels, ratios - 1):
            advice = "Use " + option("relative", True) + ", since their ratios show no such change."
    evidence = " and ".join(f"{words} with the level ({chance(pvalue)})" for words, pvalue in changes.items())
    return [Finding(Kind.UNEQUAL_DIFFERENCES, evidence, ", so no one pair of limits holds at all levels.", advice)]


class _Scatter(NamedTuple):
    """The means (n,) of some readings, and what single readings add to their variance, with its dof."""

    means: Numbers
    added: Numbers
    dof: Numbers


def _scatter(means: Numbers, squares: Numbers, counts: Numbers) -> _Scatter:
    dof = (counts - 1).sum()
    return _Scatter(means, (1 - (1 / counts).mean()) * squares.sum() / (dof + (dof == 0)), dof)


def _of_table(values: Numbers, xp: ModuleType) -> _Scatter:
    values = values.reshape(len(values), -1)
    read = ~xp.isnan(values)
    counts = read.sum(axis=1).astype(values.dtype)
    validate.require("the number of pairs", counts, counts > 0, "limits of paired readings need one of every object")
    means = xp.where(read, values, 0).sum(axis=1) / counts
    return _scatter(means, xp.where(read, values - means[:, None], 0) ** 2, counts)


def _readings(label: str, side: Side, relative: bool, xp: ModuleType) -> Numbers:
    values = side.mean if side.values is None else side.values
    if relative:
        validate.require(label, values, ~(values <= 0), "relative differences need positive readings")
    return xp.log(values) if relative else values


def _differences(setup: Setup, relative: bool, xp: ModuleType) -> tuple[Numbers, list[_Scatter]]:
    """Those of the objects' means, and the scatter within objects."""
    x, y = (_readings(label, side, relative, xp) for label, side in zip("xy", setup.sides, strict=True))
    if setup.options.paired:
        paired = _of_table(y - x, xp)
        return paired.means, [paired]
    scatters = []
    for values, side in zip((x, y), map(Side.by_object, setup.sides), strict=True):
        if side.replicates is None or side.values is not None:
            scatters.append(_of_table(values, xp))
            continue
        counts, squares, _ = side.replicates
        scatters.append(_scatter(values, squares / side.mean**2 if relative else squares, counts))
    return scatters[1].means - scatters[0].means, scatters


@compiled(static=1)
def _limits(
    relative: bool, mean: Array, variances: Array, dofs: Array, level: Array
) -> tuple[Interval, Array, Interval]:
    """The first of the ``variances`` is that between the objects' differences."""
    count = dofs[0] + 1
    sd = safe_sqrt(jnp.sum(variances))
    z = ndtri((1 + level) / 2)
    dofs = jnp.where(dofs > 0, dofs, 1)
    u_mean = safe_sqrt(variances[0] / count)
    margin = coverage_factor(level, dofs[0]) * u_mean
    above, below = 1 / mean_square_quantile(jnp.stack([1 - level, 1 + level])[:, None] / 2, dofs[None]) - 1
    most, least = (
        safe_sqrt(sd**2 + sign * safe_sqrt(jnp.sum((variances * end) ** 2))) for sign, end in ((1, above), (-1, below))
    )
    reach = z * safe_sqrt(u_mean**2 + (jnp.stack([most, least]) - sd) ** 2)  # outwards and inwards
    u_sd = safe_divide(safe_sqrt(jnp.sum(variances**2 / dofs) / 2), sd)
    signs = jnp.array([-1, 1], mean.dtype)
    limits = mean + signs * z * sd
    shared = jnp.stack([u_mean + 0 * signs, signs * z * u_sd], axis=1)

    def interval(value: Array, lower: Array, upper: Array, shared: Array, labels: tuple[str, ...]) -> Interval:
        if relative:
            shared = shared * jnp.exp(value)[..., None]
            value, lower, upper = map(jnp.expm1, (value, lower, upper))
        u = safe_sqrt(jnp.sum(shared**2, axis=-1))
        return Interval(value, u, lower, upper, dofs[0] + 0 * u, jnp.zeros(u.shape, bool), shared, labels)

    of_limits = interval(limits, limits - reach, limits + reach[::-1], shared, ("lower limit", "upper limit"))
    return interval(mean, mean - margin, mean + margin, u_mean[None], ()), sd, of_limits


@if_concrete(otherwise="")
def _by_pairs(setup: Setup, relative: bool) -> str:
    """Bland and Altman's figures, from a one-way analysis of variance of the pairs' differences, where they differ."""
    if not setup.options.paired:
        return ""
    x, y = (_readings(label, side, relative, np) for label, side in zip("xy", setup.sides, strict=True))
    counts = np.sum(~np.isnan(y - x), axis=1)
    means, _, dof = _of_table(y - x, np)
    if not np.ptp(counts):
        return ""
    mean = np.nanmean(y - x)
    within = np.nansum((y - x - means[:, None]) ** 2) / dof
    total = counts.sum()
    between = (counts @ (means - mean) ** 2 - (len(counts) - 1) * within) / (total - counts @ counts / total)
    return (
        " Every object counts equally, as in Zou (2013). Bland and Altman (1999) count every pair equally, which gives "
        f"the mean {mean:.4g} and the sd {np.sqrt(max(between, 0) + within):.4g}."
    )


def _remark(setup: Setup, relative: bool) -> str:
    """What the limits leave out."""
    has_shared = any(SHARED & side.stated.keywords().keys() for side in setup.sides)
    left_out = " These figures leave out the errors that objects share, which the bias includes." if has_shared else ""
    return left_out + _by_pairs(setup, relative)


@question(Shape.COMPOSED)
def agreement(solved: Solved, at: Values | None, level: Values, relative: bool | None) -> Agreement:
    require_curve(solved, "agreement", predictors=1)
    setup = solved.setup
    level = probability(solved, "level", level)
    xp = namespace(solved)
    if setup.rows < 2:
        raise InputError("agreement needs at least two objects")
    proportional = all(side.stated.proportional for side in setup.sides)
    relative = proportional if relative is None else validate.as_flag("relative", relative)
    at = xp.quantile(setup.x.mean, xp.array([0, 0.5, 1])) if at is None else validate.as_finite("at", at).reshape(-1)
    band = ask(intervals.band, solved, at, level, simultaneous=False)
    bias = replace(band, value=band.value - at, lower=band.lower - at, upper=band.upper - at)

    test = None
    heading = tuple[str, ...]()
    model = setup.model
    if isinstance(model, LineThroughOrigin) or (isinstance(model, Polynomial) and model.degree):
        same = np.eye(len(model.names))[int(isinstance(model, Polynomial))]
        words = " and ".join(f"{name} = {value:g}" for name, value in zip(model.names, same, strict=True))
        test = ask(intervals.test, solved, same, None)
        heading = (words if model.straight else "y = x", str(len(setup.free)))  # type: ignore[assignment]
    differences, within = _differences(setup, relative, xp)
    variances = xp.stack([differences.var(ddof=1), *(each.added for each in within)])
    dofs = xp.stack([setup.rows - 1.0, *(each.dof for each in within)]).astype(variances.dtype)
    points = (setup.x.mean + setup.y.mean) / 2, xp.expm1(differences) if relative else differences
    limits = _limits(relative, differences.mean(), variances, dofs, cast(Array, level))
    x_is_exact = setup.x.replicates is None and not setup.x.stated.keywords() and setup.variance_ratio is None
    lowest = xp.minimum(*(xp.nanmin(side.mean if side.values is None else side.values) for side in setup.sides))
    notes = heading, relative, _remark(setup, relative), x_is_exact
    return Agreement(test, at, bias, *limits, level, points, lowest, *notes)  # type: ignore[call-arg, arg-type]
